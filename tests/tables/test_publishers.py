"""The layouts of statistical offices and data vendors, imitated with made-up values, and real ones."""

import io
import re
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import protovar_jax as pv

pytestmark = pytest.mark.filterwarnings("error::protovar_jax.DataWarning")

MONTHS = pd.period_range("2019-11", periods=4, freq="M", name="date")
FIRST, SECOND = [1.5, 2.5, 3.5, 4.5], [1990.5, 1991.25, 1992.0, 1993.75]
NAMES = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split()  # noqa: SIM905


def down(row, spelling="%Y-%m"):
    """A line for each month: {d} is its date, and {a} and {b} are the two series."""
    cells = zip(MONTHS.strftime(spelling), FIRST, SECOND, strict=True)
    return "".join(row.format(d=d, a=a, b=b) + "\n" for d, a, b in cells)


def along(text, spelling="%Y-%m"):
    """The same with a column for each month."""
    cells = {"d": MONTHS.strftime(spelling), "a": FIRST, "b": SECOND}
    return text.format(**{key: ",".join(map(str, each)) for key, each in cells.items()})


BOTH, ONE = down("{d},{a},{b}"), down("{d},{a}")
LAYOUTS = {
    "start dates above the data": (
        ",Jobs ; Men,Jobs ; Women\nUnit,000,000\nFrequency,Month,Month\nCollection Month,1,1\n"
        "Series Start,1978-02-01,1984-12-01\nSeries End,2020-02-01,2020-01-01\nNo. Obs,1200,1300\n"
        "Series ID,A1K,A2K\n" + BOTH,
        ["A1K", "A2K"],
    ),
    "start dates under unknown labels": (
        "Kürzel,X,Y\nvon,1978-02,1984-12\nbis,2020-02,2020-01\n" + BOTH,
        ["X", "Y"],
    ),
    "codes above dotted labels": (
        "201911 202002,.excel_last,U@DB,P@DB\n.DESC,,Jobless,Output\n.T1,,Jan-1948,Jan-1921\n"
        ".AGG,,Average,Sum\n.MAG,,0,3\n.FRQ,,Monthly,Monthly\n"
        + "".join(
            f"{d.strftime('%Y%m')},{d.end_time:%Y-%m-%d},{a},{b}\n"
            for d, a, b in zip(MONTHS, FIRST, SECOND, strict=True)
        ),
        ["U@DB", "P@DB"],
    ),
    "a code above release dates": (
        'Title,Some rate: %\nCDID,ABCD\nSource dataset ID,LMS\nPreUnit,""\nUnit,%\n'
        "Release date,14-10-2025\nNext release,11 November 2025\nAsk,Our desk\n"
        + down("{d},{a}", "%Y %b").upper(),
        ["ABCD"],
    ),
    "a code above a title, with flags": (
        '"",BB.M.A,BB.M.A_FLAGS\n"",Some price,\nDecimals,2,\nTime format code,P1M,\nunit,USD,\n'
        "last update,2020-03-02 13:40:39,\n"
        + down("{d},{a},").replace("4.5,", "4.5,Provisional value")
        + '"",General: a remark,\n',
        ["BB.M.A"],
    ),
    "a title above a code of digits": (
        "Libellé;Production;Codes\nidBank;010537323;\nDernière mise à jour;05/04/2023 08:45;\n"
        "Période;;\n" + down("{d};{a};A"),
        ["Production"],
    ),
    "codes below a gap": (
        "F1 RATES\nTitle,Cash,Bills\nFrequency,Monthly,Monthly\nUnits,Per cent,Per cent\n\n\n"
        "Source,Bank,Market\nPublication date,02-Mar-2020,03-Mar-2020\nSeries ID,FC,FB\n" + BOTH,
        ["FC", "FB"],
    ),
    "only a release date": ("Release date,14-10-2025\n" + ONE, ["0"]),
    "a title, then an odd heading": ("Title,Our data\nEnd of month,X\n" + ONE, ["X"]),
    "a date as a title": ("March 2020\nSome table\nwhen,X,Y\n" + BOTH, ["X", "Y"]),
    "a date as a source": ("date,X,Y\n" + BOTH + "Downloaded\n2024-05-01\n", ["X", "Y"]),
    "a date above, in the dates' column": (
        "Updated,2024-05-01\nArea,Date,X\n" + down("AT,{d},{a}"),
        ["X"],
    ),
    "tickers above one field": (
        "Start Date,2019-11-01\nEnd Date,2020-02-01\n\n,A Index,B Index\n,Last,Last\n"
        "Dates,PX_LAST,PX_LAST\n" + BOTH,
        ["A Index", "B Index"],
    ),
    "a merged heading": (",Austria,\ndate,GDP,GDP\n,real,nominal\n" + BOTH, ["real", "nominal"]),
    "units below the names": (",Oil,Gas\n,($/bbl),% p.a.\n" + BOTH, ["Oil", "Gas"]),
    "row numbers and codes": (
        '"","Date","X","Y"\n1,Transform,5,2\n'
        + "".join(f"{i},{row}\n" for i, row in enumerate(BOTH.split(), 2)),
        ["X", "Y"],
    ),
    "side by side": (
        "A Index,,,B Index,\nDate,PX_LAST,,Date,PX_LAST\n"
        + "".join(
            f"{a},,{b}\n" for a, b in zip(ONE.split(), down("{d},{b}").split()[::-1], strict=True)
        ),
        ["A Index", "B Index"],
    ),
    "years written once": (
        ";;X\n2019;November;1,5\n;Dezember;2,5\n2020;Januar;3,5\n;Februar;4,5\n",
        ["X"],
    ),
    "year, month and day": ("year,month,day,X\n" + down("{d},{a}", "%Y,%m,01"), ["X"]),
    "the month before the year": ("Month,YYYY,X\n" + down("{d},{a}", "%B,%Y"), ["X"]),
    "years and months apart, with their codes": (
        "Area Code,Series,Year Code,Year,Months Code,Months,Unit,Value\n"
        + down("162,X,{d},,{a}", "%Y,%Y,70%m,%B"),
        ["X"],
    ),
    "long, with months as one of the dimensions": (
        "statistics,time_label,time,dimension,attribute_code,attribute,value,variable\n"
        + down("61111,Jahr,{d},{a},X", "%Y,MONAT,MONAT%m,%B")
        + down("61111,Jahr,{d},{b},Y", "%Y,MONAT,MONAT%m,%B"),
        ["X", "Y"],
    ),
    "long, with a magnitude": (
        "Series_reference,Period,Data_value,Suppressed,Magnitude\n"
        + down("X,{d},{a},,6", "%Y.%m")
        + down("Y,{d},{b},,6", "%Y.%m"),
        ["X", "Y"],
    ),
    "release dates first": (
        "Released,Covers,X\n"
        + "".join(f"{d + 1}-15,{d},{a}\n" for d, a in zip(MONTHS, FIRST, strict=True)),
        ["X"],
    ),
    "the dates again, as Excel's days": (
        "201911 202002,.excel_last,X\n" + down("{d},43799,{a}", "%Y%m"),
        ["X"],
    ),
    "Dutch months": ("Perioden,X\n" + down("{d},{a}", "%YMM%m"), ["X"]),
    "remarks on dates": ("date,X\n" + ONE.replace("02,", "02 (p),").replace("01,", "01*,"), ["X"]),
    "along, with units": (
        along(
            '"Prices"\n\nGeography,Canada,,,\nProducts,{d}\n,2002=100,,,\nAll,{a}\nFood,{b}\n\n'
            "Footnotes:\n1,A remark\n",
            "%B %Y",
        ),
        ["All", "Food"],
    ),
    "along, years above months": (
        along("Line,,2019,,2020,\nLine,,Nov,Dec,Jan,Feb\n1,Output,{a}\n2,Goods,{b}\n"),
        ["Output", "Goods"],
    ),
    "along, two labels": (
        along("Country,Indicator,{d}\nAT,GDP,{a}\nAT,CPI,{b}\n", "%YM%m [%YM%m]"),
        ["GDP", "CPI"],
    ),
    "along, with dates of updates": (
        along("Name,Last update,{d}\nX,2021-03-04,{a}\nY,2022-05-06,{b}\n"),
        ["X", "Y"],
    ),
    "along, dates repeated by region": (
        along("Geography,Canada,,,,Ontario,,,\nProducts,{d},{d}\nAll,{a},{b}\n"),
        ["Canada", "Ontario"],
    ),
    "along, flags in columns": (
        "TIME,2019-11,,2019-12,,2020-01,,2020-02,\nGEO (Labels),,,,,,,,\n"
        "Belgium,1.5,,2.5,f,3.5,p,4.5,\n",
        ["Belgium"],
    ),
    **{
        f"long, with the codes {a} and {b}": (
            "DATAFLOW,LAST UPDATE,freq,dim,TIME_PERIOD,OBS_VALUE,OBS_FLAG,UNIT_MULT\n"
            + down(f"E:X(1.0),16/03/23 23:00:00,M,{a},{{d}},{{a}},p,0")
            + down(f"E:X(1.0),16/03/23 23:00:00,M,{b},{{d}},{{b}},,3"),
            [a, b],
        )
        for a, b in [
            ("AT", "NO"),
            ("T", "F"),
            ("NA", "ZA"),
            ("111", "2020"),
            ("Y", "N"),
            ("1A", "3E"),
        ]
    },
    "long, one series": (
        "DATAFLOW,LAST UPDATE,geo,TIME_PERIOD,OBS_VALUE,OBS_STATUS,DECIMALS\n"
        + down("ESTAT:UNE(1.0),16/03/23 23:00:00,NO,{d},{a},F,1"),
        ["UNE NO"],
    ),
    "long, one vector": (
        "REF_DATE,GEO,DGUID,UOM,UOM_ID,SCALAR_ID,VECTOR,COORDINATE,VALUE,STATUS,DECIMALS\n"
        + down("{d},Canada,2016A11124,2002=100,17,0,v4169,2.2,{a},,1"),
        ["v4169"],
    ),
    "long, with an empty column of labels": (
        "REF_AREA,TIME_PERIOD,Time period,OBS_VALUE,Observation value\n"
        + down("AUT,{d},,{a},")
        + down("NOR,{d},,{b},"),
        ["AUT", "NOR"],
    ),
    "long, dated by starts and by ends": (
        "series,date,value\n" + down("X,{d}-01,{a}") + down("Y,{d}-28,{b}"),
        ["X", "Y"],
    ),
    "a panel with Norway": (
        "iso,date,v\n" + down("NO,{d},{a}") + down("SE,{d},{b}"),
        ["NO", "SE"],
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(read, layout):
    text, names = LAYOUTS[layout]
    expected = pd.DataFrame(dict(zip(names, (FIRST, SECOND), strict=False)), MONTHS)
    pd.testing.assert_frame_equal(read(text), expected)


def test_more_start_dates_than_observations_are_still_metadata(read):
    starts = ",".join(f"{1990 + i}-01" for i in range(9))
    names = [f"S{i}" for i in range(9)]
    table = read(f"Code,{','.join(names)}\nSince,{starts}\n" + down("{d}" + ",{a}" * 9))
    pd.testing.assert_frame_equal(table, pd.DataFrame(dict.fromkeys(names, FIRST), MONTHS))


def test_names_are_joined_where_no_one_row_or_column_tells_series_apart(read):
    names = ["AT GDP", "AT CPI", "DE GDP", "DE CPI"]
    table = read(",AT,,DE,\ndate,GDP,CPI,GDP,CPI\n" + down("{d},{a},{b},{b},{a}"))
    assert list(table) == names and list(table["DE GDP"]) == SECOND
    text = "geo,item,{d}\nAT,GDP,{a}\nAT,CPI,{b}\nDE,GDP,{b}\nDE,CPI,{a}\n"
    pd.testing.assert_frame_equal(read(along(text)), table)


def test_a_status_does_not_split_a_series(read):
    rows = [down(f"{geo},{unit},{{d}},{{a}},A") for geo in ("AT", "NO") for unit in ("PC", "NR")]
    text = "geo,unit,TIME_PERIOD,OBS_VALUE,OBS_STATUS\n" + "".join(rows).replace("4.5,A", "4.5,E")
    assert read(text).to_dict("list") == dict.fromkeys(["AT PC", "AT NR", "NO PC", "NO NR"], FIRST)


@pytest.mark.parametrize(
    ("parts", "frequency"),
    [
        (NAMES, "M"),
        ([f"M{i:02}" for i in range(1, 13)], "M"),
        (list(range(1, 13)), "M"),
        (["Qtr1", "Qtr2", "Qtr3", "Qtr4"], "Q"),
        (["I", "II", "III", "IV"], "Q"),
        (["1st Quarter", "2nd Quarter", "3rd Quarter", "4th Quarter"], "Q"),
    ],
)
def test_a_table_of_years_by_their_parts_is_one_series(read, parts, frequency):
    values = np.arange(3.0 * len(parts)) + 1990
    values[-2:] = np.nan
    years = pd.Index([2019, 2020, 2021], name="Year")
    table = pd.DataFrame(values.reshape(3, -1), years, parts)
    index = pd.period_range("2019-01", periods=len(values) - 2, freq=frequency, name="date")
    expected = pd.DataFrame({"LN1": values[:-2]}, index)
    preamble = "Labour force\nSeries Id:,LN1\nYears:,2019 to 2021\n\n"
    summed = table.assign(Annual=table.mean(axis=1), HALF1=1.0)
    pd.testing.assert_frame_equal(read(preamble + summed.to_csv()), expected)
    pd.testing.assert_frame_equal(read(table[::-1].to_csv()), expected.set_axis(["0"], axis=1))
    if parts[0] != 1:
        pd.testing.assert_frame_equal(read(preamble + table.T.to_csv()), expected)
    two = pd.concat({"A": table, "B": table + 1}, names=["Region"]).to_csv()
    np.testing.assert_array_equal(read(two)[["A", "B"]].T, [values[:-2], values[:-2] + 1])


@pytest.mark.parametrize("years", ["2010-11 2011-12", "2019/20 2020/21", "FY1999-2000 FY2000-2001"])
def test_fiscal_years_run_over_new_year(read, years):
    table = pd.DataFrame(np.arange(24.0).reshape(2, 12), years.split(), NAMES[3:] + NAMES[:3])
    first = re.search(r"\d{4}", years)[0]
    index = pd.period_range(f"{first}-04", periods=24, freq="M", name="date")
    pd.testing.assert_frame_equal(read(table.to_csv()), pd.DataFrame({"0": np.arange(24.0)}, index))
    with pytest.raises(ValueError, match="run from Apr to Mar, so 2019 could be"):
        read(table.set_axis([2019, 2020]).to_csv())


def test_years_that_are_written_as_floats(read):
    table = pd.DataFrame(np.arange(24.0).reshape(2, 12), [2019.0, 2020.0], NAMES)
    assert list(read(table.to_csv())["0"]) == list(range(24))


def test_the_date_of_an_update_does_not_stand_in_for_unknown_dates(read):
    with pytest.raises(ValueError, match="No column of dates"):
        read("geo,LAST UPDATE,TIME_PERIOD,OBS_VALUE\n" + down("AT,2023-03-16,{d},{a}", "%m of %Y"))


@pytest.mark.parametrize(
    "names", ["Q1 Q2 Q3 Q4 Q5", "M1 M2 M3", "M1 M2 M3 M4", "I II III", "MAR JUN SEP", "peak trough"]
)
def test_annual_series_with_names_that_pass_for_something_else(read, names):
    years = pd.period_range("2018", periods=3, freq="Y", name="date")
    table = pd.DataFrame({name: [1.5, 2.5, i] for i, name in enumerate(names.split())}, years)
    pd.testing.assert_frame_equal(read(table.to_csv()), table)
    pd.testing.assert_frame_equal(read(table.T.to_csv()), table)
    long = table.reset_index().melt("date", var_name="series" if "MAR" in table else "kind")
    pd.testing.assert_frame_equal(read(long.to_csv(index=False)), table)


def test_four_numbered_columns_are_quarters_with_a_warning(read):
    with pytest.warns(pv.DataWarning, match="read as the quarters of one series"):
        assert list(read("year,1,2,3,4\n2019,1,2,3,4\n2020,5,6,7,8\n")["0"]) == list(range(1, 9))


@pytest.mark.parametrize(
    "cell", ["3.2 b", "3.2 bep", "3.2p", "3.2E", "3.2(P)", "3.2 [r]", "3.2*", "3.2(1)", "3,2 p"]
)
def test_a_flag_is_taken_off_its_number(read, cell):
    with pytest.warns(pv.DataWarning, match=f"status flags.*{re.escape(cell)}"):
        table = read(f"date\tA\n2019\t{cell}\n2020\t: c\n2021\t#N/A N/A\n2022\t(D)\n2023\t4\n")
    np.testing.assert_array_equal(table["A"], [3.2, np.nan, np.nan, np.nan, 4])


@pytest.mark.parametrize("cell", ["3.2k", "3.2 m", "3.2 bn", "3.2B", "3.2 M", "1O", "F", "N"])
def test_multipliers_typing_errors_and_suppressed_values_are_no_flagged_numbers(read, cell):
    with pytest.raises(ValueError, match=f"has '{cell}' at 2020"):
        read(f"date,A\n2019,2.5\n2020,{cell}\n")


def test_a_workbook_with_sloppy_properties_and_an_index_sheet(read):
    book = openpyxl.Workbook()
    book.active.append(["Description", "Series ID", "Series Start", "No. Obs"])
    for row in (["Men", "X", "1978-02", 4], ["Women", "Y", "1984-12", 4]):
        book.active.append(row)
    sheet = book.create_sheet("Data1")
    for line in ("Series ID,X,Y\n" + BOTH).splitlines():
        sheet.append(line.split(","))
    book.save(clean := io.BytesIO())
    with zipfile.ZipFile(clean) as source, zipfile.ZipFile(sloppy := io.BytesIO(), "w") as target:
        for name in source.namelist():
            content = source.read(name)
            target.writestr(
                name, re.sub(rb"T\d\d:", b"T 8:", content) if "core" in name else content
            )
    with pytest.raises((TypeError, ValueError)):
        openpyxl.load_workbook(sloppy)
    assert read(sloppy.getvalue()).to_dict("list") == {"X": FIRST, "Y": SECOND}


PANEL = "year,country,ifs,crisis,lev\n" + "".join(
    f"{year},{country},{code},{year % 2},{lev}\n"
    for country, code, lev in (("A", 111, 1.5), ("B", 112, ""), ("NO", 113, 2.5))
    for year in (2000, 2001)
)


def test_one_country_is_picked_from_a_panel(read):
    assert read(PANEL, select={"Country": "NO"}).to_dict("list") == {
        "crisis": [0, 1],
        "lev": [2.5, 2.5],
    }
    assert list(read(PANEL, select={"ifs": 111})["lev"]) == [1.5, 1.5]
    assert list(read(PANEL, select={"country": ["A", "NO"]})) == [
        f"{country} {name}" for name in ("crisis", "lev") for country in ("A", "NO")
    ]
    with pytest.warns(pv.DataWarning, match="'lev' is empty in the rows selected"):
        table = read(PANEL, "year,world\n2000,1\n2001,2\n", select={"country": "B"})
    assert list(table) == ["crisis", "world"]
    with pytest.warns(pv.DataWarning, match="'B lev' is empty.*--select 'country=A'"):
        read(PANEL)
    with pytest.raises(ValueError, match=r"Unknown country 'C'.*A, B, NO"):
        read(PANEL, select={"country": "C"})
    with pytest.raises(ValueError, match="Did you mean 'country'"):
        read(PANEL, select={"county": "A"})


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (along("unit,geo\\TIME,{d}\nPC,AT,{b}\nPC,DE,{a}\n"), "DE"),
        (along('"unit,geo\\TIME",{d}\n"PC,AT",{b}\n"PC,DE",{a}\n'), "PC,DE"),
        (along("geo,Indicator,{d}\nAT,GDP,{b}\nDE,GDP,{a}\n"), "GDP"),
        (
            "GEO:Area,date,value\n" + down("AT:Austria,{d},{b}") + down("DE:Germany,{d},{a}"),
            "DE:Germany",
        ),
    ],
)
def test_select_in_other_layouts(read, text, name):
    assert read(text, select={"geo": "DE"}).to_dict("list") == {name: FIRST}


@pytest.mark.parametrize(
    ("name", "options", "shape", "series", "date", "value"),
    [
        ("publishers/abs_6202021.xlsx", {}, (148, 7), "A84426298K", "1984Q4", 2923556.4817),
        ("publishers/bls_series_report.xlsx", {}, (123, 1), "LNS11000000", "2015-02", 156644),
        ("publishers/statcan_1810000401.csv", {}, (47, 15), "All-items", "2022-02", 146.8),
        ("publishers/eurostat_tps00203_linear.csv", {}, (12, 111), "PC_ACT AT", "2012", 5.2),
        ("publishers/ons_unemployment.csv", {"frequency": "Y"}, (54, 1), "MGSX", "1972", 4.3),
        ("publishers/ons_unemployment.csv", {"frequency": "M"}, (654, 1), "MGSX", "2025-07", 4.8),
        (
            "publishers/eurostat_sdg_08_10_tabular.tsv",
            {"select": {"geo": "BE"}},
            (26, 2),
            "A,CLV20_EUR_HAB,B1GQ,BE",
            "2009",
            38740,
        ),
        ("rivals/spf_meanLevel.xlsx", {"sheet": "UNEMP"}, (218, 10), "UNEMP1", "2020Q3", 13.0),
    ],
)
def test_real_downloads(publishers, name, options, shape, series, date, value):
    if not (publishers / name).exists():
        pytest.skip(f"needs the download {name}")
    warnings.filterwarnings("ignore", ".*status flags")
    table = pv.read_table(publishers / name, **options)
    assert table.shape == shape
    assert table.loc[date, series] == pytest.approx(value, rel=1e-6)
