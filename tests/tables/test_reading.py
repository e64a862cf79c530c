"""Each way of saving a table gives the clean table, a warning about a guess, or a clear error."""

import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

import protovar_jax as pv
from protovar_jax.tables import options

pytestmark = pytest.mark.filterwarnings("error::protovar_jax.DataWarning")

MONTHS = pd.period_range("2019-09", periods=14, freq="M", name="date")
CLEAN = pd.DataFrame(
    {
        "Zinssätze": [0.1, -1.25, np.nan, 1234.5, *np.arange(10) / 4],
        "REC": [0.0, 1.0] * 7,
        "Index": np.arange(1995.0, 2009),
    },
    MONTHS,
)
TEXT = CLEAN.astype({"REC": int}).to_csv(lineterminator="\n")
HEADER, *ROWS = TEXT.splitlines()
GERMAN = TEXT.replace(",", ";").replace(".", ",")
LONG = CLEAN.reset_index().melt("date", var_name="series")


def dated(texts):
    return "date,A\n" + "".join(f'"{text}",{i}.5\n' for i, text in enumerate(texts))


SAVED = {
    **{name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "windows lines": TEXT.replace("\n", "\r\n"),
    "old mac lines": TEXT.replace("\n", "\r"),
    "tabs": TEXT.replace(",", "\t"),
    "bars": TEXT.replace(",", "|"),
    "spaces": TEXT.replace(",,", ",NA,").replace(",", "   "),
    "semicolons": TEXT.replace(",", ";"),
    "decimal commas": GERMAN,
    "grouped, decimal commas": GERMAN.replace("1234,5", "1.234,5"),
    "declared delimiter": "sep=;\n" + GERMAN,
    "grouped": TEXT.replace("1234.5", '"1,234.5"'),
    "grouped by spaces": TEXT.replace("1234.5", "1\u202f234.5"),
    "minus sign": TEXT.replace("-1.25", "−1.25"),
    "accounting": TEXT.replace("-1.25", "(1.25)"),
    "exponent": TEXT.replace("1234.5", "1.2345E+03"),
    "padded": TEXT.replace(",", " ,\xa0 "),
    "titles": f"Rates, 2019 to 2020\n2019\n\n{TEXT}\nSource: a bank, of sorts\n2020\n",
    "comments": f"# made on 2021-01-01, 12\n{TEXT}",
    "units": "\n".join([HEADER, ",percent,flag,points", *ROWS]),
    "empty rows and columns": "".join(f",{row},,\n,,,,,,\n\n" for row in (HEADER, *ROWS)),
    "header again": "\n".join([HEADER, *ROWS[:5], HEADER, *ROWS[5:]]),
    "newest first": "\n".join([HEADER, *ROWS[::-1]]),
    "yes and no": TEXT.replace(",0,", ",No,").replace(",1,", ",yes,"),
    "true and false": TEXT.replace(",0,", ",FALSE,").replace(",1,", ",True,"),
    "FRED's dot": TEXT.replace(",,", ",.,"),
    "FRED-QD's rows": "\n".join([HEADER, "factors,0,1,1", "transform,5,1,2", *ROWS, ",,,"]),
    "row numbers": CLEAN.reset_index().to_csv(),
    "dates last": CLEAN.assign(when=MONTHS).to_csv(index=False),
    "year and month": CLEAN.assign(Year=MONTHS.year, Month=MONTHS.month).to_csv(index=False),
    "a constant label": CLEAN.assign(country="Austria").to_csv(),
    "dates along a row": CLEAN.T.to_csv(),
    "long": LONG.to_csv(index=False),
    "long, with labels": LONG.assign(unit=LONG["series"].str[1], area="AT", decimals=2)[
        ["area", "unit", "series", "date", "value", "decimals"]
    ].to_csv(index=False),
}


@pytest.mark.parametrize("way", SAVED)
def test_text_files(read, way):
    pd.testing.assert_frame_equal(read(SAVED[way]), CLEAN)


SPELLINGS = {
    "M": "%Y-%m-%d|%Y-%m-%dT00:00:00+01:00|%Y/%m|%Y%m|%Y%m%d|%YM%m|%Y m%m|%Y:%m|%Y.%m|%m/%Y|%m/%d/%Y"
    "|%d/%m/%Y|%d.%m.%Y 00:00|%b %Y|%b%Y|%B %d, %Y|%d%b%Y|%d-%b-%Y|%Y %b|%Y年%m月",
    "Q": "%YQ%q|%Y-Q%q|%Y q%q|Q%q %Y|%qQ%Y|%Y:%q|%Y.%q|%Y:0%q|%q. Quartal %Y|%Y-%m-%d|%d/%m/%Y|%m/01/%Y",
    "Y": "%Y|%Y-01-01|%Y-12-31|01/07/%Y|%Y.0",
}


@pytest.mark.parametrize("frequency", SPELLINGS)
def test_date_spellings(read, frequency):
    index = pd.period_range("1998-07", periods=20, freq=frequency, name="date")
    for spelling in SPELLINGS[frequency].split("|"):
        table = read(dated(index.strftime(spelling)))
        pd.testing.assert_index_equal(table.index, index, obj=spelling)


@pytest.mark.parametrize(
    ("texts", "first"),
    [
        (["1959.917", "1960", "1960.083"], "1959-12"),
        (["1959.75", "1960", "1960.25"], "1959Q4"),
        (["1871.09", "1871.1", "1871.11"], "1871-09"),
        (["43831", "43862", "43891"], "2020-01"),
        (["2020-III", "2020-IV", "2021-I"], "2020Q3"),
        (["Mär 2020", "avril 2020", "mayo 2020"], "2020-03"),
        (["1960m9", "1960m10", "1960m11"], "1960-09"),
        (["01/01/2020", "01/02/2020", "01/03/2020"], "2020-01"),
    ],
)
def test_dates_of_statistics_packages(read, texts, first):
    assert list(read(dated(texts)).index) == list(pd.period_range(pd.Period(first), periods=3))


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "dta"])
def test_binary_formats(tmp_path, suffix):
    table = CLEAN.astype({"Zinssätze": "float32", "REC": bool}).to_timestamp()
    path = tmp_path / f"data.{suffix}"
    if suffix == "xlsx":
        with pd.ExcelWriter(path) as book:
            pd.DataFrame({"Notes": ["Read me"]}).to_excel(book, sheet_name="README")
            CLEAN.to_timestamp().to_excel(book, sheet_name="Monthly", startrow=3, startcol=1)
    elif suffix == "parquet":
        table.to_period().to_parquet(path)
    else:
        table.to_stata(path, convert_dates={"date": "tm"}, version=118)
    pd.testing.assert_frame_equal(pv.read_table(path), CLEAN, check_exact=True)
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(ValueError, match="may be damaged"):
        pv.read_table(path)


def test_workbooks_are_read_as_shown_and_sheets_are_chosen(tmp_path):
    old, new = xlwt.Workbook(), openpyxl.Workbook()
    for name in ("one", "two"):
        legacy, sheet = old.add_sheet(name), new.create_sheet(name)
        rows = [("date", name), (pd.Timestamp("2020-01"), 0.0525), (pd.Timestamp("2020-02"), 0.07)]
        for i, row in enumerate(rows):
            for j, style in enumerate(["mmm-yy", "0.00%"]):
                legacy.write(i, j, row[j], xlwt.easyxf(num_format_str=style))
                sheet.cell(i + 1, j + 1, row[j]).number_format = style
    for book, path in ((old, tmp_path / "a.xls"), (new, tmp_path / "a.xlsx")):
        book.save(path)
        with pytest.raises(ValueError, match=r"'one', 'two' all hold dates.*--sheet"):
            pv.read_table(path)
        with pytest.raises(ValueError, match="Did you mean 'two'"):
            pv.read_table(path, sheet="twoo")
        assert list(pv.read_table(path, sheet="two").loc["2020-01":, "two"]) == [5.25, 7]


def test_files_are_joined_by_date(read):
    table = read("DATE,A\n2020-03-01,3\n2020-01-01,1\n", "t,B,A\n2020-03,2,3\n2020-05,5,4\n")
    assert table.index.equals(pd.period_range("2020-01", "2020-05", freq="M"))
    np.testing.assert_array_equal(table.fillna(0).T, [[1, 0, 3, 0, 4], [0, 0, 2, 0, 5]])


@pytest.mark.parametrize(
    ("content", "warning", "first", "values"),
    [
        ("date,Zä\n2020,1\n2021,2".encode("cp1252"), "gives 'Zä'.*--encoding", "2020", [1, 2]),
        (dated(["Dec-59", "Jan-60"]), "read as 1959 to 1960", "1959-12", [0.5, 1.5]),
        (dated(["12/31/99", "1/31/00"]), "read as 1999 to 2000", "1999-12", [0.5, 1.5]),
        ("date,A\n2020,-\n2021,2", "'-' at 2020, read as missing", "2020", [np.nan, 2]),
        ("date,A\n2020,-999\n2021,2", "--missing '-999'", "2020", [-999, 2]),
        ("date,A,note\n2020,1,old\n2021,2,new", "'note' holds text", "2020", [1, 2]),
        ("date,A\n2020,1\n2021,2\nTotal,3", "'Total', was left out", "2020", [1, 2]),
        ("date,A,B\n2020,1,1\n2021,2", "Row 3 has fewer cells", "2020", [1, 2]),
        ("202001,1,3\n202002,2,4", "no header", "2020-01", [1, 2]),
    ],
)
def test_guesses_are_announced(read, content, warning, first, values):
    with pytest.warns(pv.DataWarning, match=warning):
        table = read(content)
    assert str(table.index[0]) == first
    np.testing.assert_array_equal(table.iloc[:, 0], values)


@pytest.mark.parametrize(
    ("content", "option", "first", "value"),
    [
        ("date,Ставка\n2020,1\n2021,2".encode("cp1251"), {"encoding": "cp1251"}, "2020", 1),
        ("date;A\n2020;1.234\n2021;2.345", {"decimal": ","}, "2020", 1234),
        ('date,A\n2020,"1,234"\n2021,12', {"decimal": ","}, "2020", 1.234),
        (dated(["01/02/2020", "03/04/2020"]), {"date_format": "%d/%m/%Y"}, "2020-02", 0.5),
        (dated(["2020:1", "2020:2"]), {"date_format": "%Y:%q"}, "2020Q1", 0.5),
        (dated(["43861", "43890"]), {"date_format": "excel"}, "2020-01", 0.5),
        ("date,A\n2020,1\n2021,x", {"missing": "x"}, "2020", 1),
        ("A,JJ\n1,2020\n5,2021", {"date_column": "JJ"}, "2020", 1),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, content, option, first, value):
    with pytest.raises(ValueError, match=f"--{next(iter(option)).replace('_', '-')}"):
        read(content)
    table = read(content, **option)
    assert (str(table.index[0]), table.iloc[0, 0]) == (first, value)


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["date,A\n2020-01,1\n2020-02,high\n"], "'A' has 'high' at 2020-02"),
        (["date,A\n2020-01,1\n2020-02,1e999\n"], "not a number"),
        (["date,A\n2020-01,1\n2020-02,2\n2020-13,2\n"], "Row 4 .* '2020-13' is not a date"),
        (["date,A\nsoon,1\n2020-01,2\n2020-02,2\n"], "Row 2 .* 'soon' is not a date"),
        (["date,A\n2020-01,1\n,2\n2020-03,2\n"], "Row 3 .* has no date"),
        (["date,A\n2020-01-02,1\n2020-01-03,2\n"], "more than one row for 2020-01"),
        (["date,A\n2020,1\n2020 Q1,2\n"], "different frequencies"),
        (["date,A,A\n2020-01,1,1\n2020-02,2,2\n"], "two columns named 'A'"),
        (["date,A\n2020-01,1,5\n2020-02,2\n"], "has no name"),
        (["date;A\n2020-01;1,5\n2020-02;2.5\n"], "one decimal mark"),
        (["date,A\n2020-01,5%\n2020-02,0.05\n"], "percent sign"),
        (['date,A\n2020-01,1\n2020-02,"1\n2020-03,1\n'], "Line 3 .* quote"),
        (["<!DOCTYPE html><html>"], "web page"),
        ([b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256))], "neither text"),
        ([""], "No column of dates"),
        (["date,A\n2020-01,1\n2020-02,2\n", "date,B\n2020,1\n2021,2\n"], "annual and .* monthly"),
        (["date,A\n2020,1\n2021,2\n", "date,A\n2021,3\n2022,2\n"], "differ at 2021"),
    ],
)
def test_bad_files(read, texts, message):
    with pytest.raises(ValueError, match=message):
        read(*texts)


def test_limits(read, tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="10,000 columns"):
        read("date" + ",A" * 20_000)
    monkeypatch.setattr(options, "MOST_BYTES", 2000)
    with pytest.raises(ValueError, match="beyond the limit"):
        read(TEXT * 10)
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", " " * 100_000)
    with pytest.raises(ValueError, match="beyond the limit"):
        pv.read_table(tmp_path / "a.xlsx")


@pytest.mark.parametrize(
    ("name", "shape", "first", "skipped"),
    [
        ("fredmd_2020-01.csv", (732, 127), "1959-01", [1]),
        ("fredmd_2026-01.csv", (804, 126), "1959-01", [1]),
        ("fredqd_2025Q2.csv", (266, 245), "1959Q1", [1, 2]),
        ("USREC_DATE.csv", (2034, 1), "1854-12", []),
        ("USREC_1990_2026.csv", (436, 1), "1990-01", []),
        ("RECPROUSM156N.csv", (687, 1), "1967-06", []),
        ("ebp_csv_2019_oldformat.csv", (556, 3), "1973-01", []),
        ("CCMMshadowrates.csv", (200, 9), "2006-01", []),
        ("stress_2025_baseline_domestic.csv", (13, 16), "2025Q1", []),
        ("wuxia_shadowrate_US.csv", (386, 1), "1990-01", None),
    ],
)
def test_publishers_files(publishers, name, shape, first, skipped):
    table = pv.read_table(publishers / name)
    plain = pd.read_csv(publishers / name, skiprows=skipped, header=None if skipped is None else 0)
    assert (table.shape, str(table.index[0])) == (shape, first)
    np.testing.assert_allclose(table, plain.iloc[: shape[0], -shape[1] :].astype(float), rtol=1e-10)
