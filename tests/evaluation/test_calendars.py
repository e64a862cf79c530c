import numpy as np
import pandas as pd
import pytest

import protovar_jax as pv

DATA = pv.datasets.us_macro("core")


@pytest.mark.parametrize(
    ("origin", "last_known"),
    [
        ("1980-05", "1979-05"),
        ("1980-06", "1980-02"),
        ("1981-06", "1980-02"),
        ("1981-07", "1980-08"),
        ("2008-11", "2007-11"),
        ("2008-12", "2008-01"),
        ("2010-08", "2008-01"),
        ("2010-09", "2009-09"),
    ],
)
def test_the_papers_rule(origin, last_known):
    for table in (DATA[:origin], DATA[:origin].to_timestamp(how="end")):
        known = pv.datasets.us_calendar().published(table)
        last = {name: str(known[name].last_valid_index())[:7] for name in known}
        assert last.pop("NBERREC") == last_known
        assert last.pop("CMRMTSPLx") == str(pd.Period(origin) - 1)
        assert set(last.values()) == {origin}


def test_the_announcements_are_the_nbers(publishers):
    listed = pd.read_csv(publishers / "nber_announcements.csv").to_numpy()
    np.testing.assert_array_equal(pv.datasets.us_calendar().announcements["NBERREC"], listed)


def test_mistakes_that_would_leak():
    with pytest.raises(ValueError, match="Did you mean 'INDPRO'"):
        pv.Calendar({"INDPROD": 1}).published(DATA)
    with pytest.raises(ValueError, match="cannot be read"):
        pv.Calendar(announcements={"REC": [("peak", "2008-12-01", "2007-12")]})
    renamed = DATA.rename(columns={"NBERREC": "USREC"})
    with pytest.warns(pv.DataWarning, match="'USREC', so it counts as known"):
        pv.rival(pv.Model(1, "USREC"), renamed, "2000-01", calendar=pv.datasets.us_calendar())
