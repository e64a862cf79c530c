"""A limit on the size of files stands in for a full disk: the system refuses the write alike."""

import contextlib
import errno

import numpy as np
import pandas as pd
import pytest

import protovar_jax as pv
from protovar_jax.cli.session import write_tables
from protovar_jax.report.pages import write_page
from tests.support import MODEL, simulated_table, true_posterior

resource = pytest.importorskip("resource")


@contextlib.contextmanager
def full_after(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(OSError, match="Could not write") as caught:
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.errno == errno.EFBIG


def test_a_fit_outlives_a_disk_that_fills_at_any_point(tmp_path):
    posterior, path = true_posterior(draws=20), tmp_path / "fit.nc"
    posterior.save(path)
    whole = path.read_bytes()
    for size in (0, 5000, len(whole) // 2, len(whole) - 1):
        with full_after(size):
            posterior.save(path, overwrite=True)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == whole
    posterior.save(path, overwrite=True)
    np.testing.assert_array_equal(pv.load(path).latent("RATE"), posterior.latent("RATE"))


def test_a_backtest_that_could_not_be_saved_can_be_saved_again(tmp_path):
    result, folder = pv.rival(MODEL, simulated_table()[0], "2010"), tmp_path / "new" / "run"
    with full_after(7000):
        result.save(folder)
    assert not list(tmp_path.iterdir())
    result.save(folder)
    pd.testing.assert_frame_equal(pv.load_backtest(folder).summary(), result.summary())


def test_tables_and_pages_leave_nothing_behind(tmp_path):
    with full_after(100):
        write_tables(tmp_path / "out", {"table.csv": simulated_table()[0]})
    with full_after(100):
        write_page(tmp_path / "out" / "page.html", False, "page.html")
    assert not list(tmp_path.iterdir())
