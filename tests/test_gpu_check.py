"""The command that checks a card must notice a wrong figure, and lose nothing to a failed part."""

import json

import numpy as np
import pandas as pd
import pytest

from benchmarks.gpu_check import __main__ as command
from benchmarks.gpu_check import reference


@pytest.mark.parametrize("kind", ["fit", "backtest"])
def test_a_biased_or_lacking_figure_fails_the_comparison(kind):
    stored = pd.DataFrame(json.loads(reference._PATH.read_text())[kind])
    noise = np.random.default_rng(0).normal(size=(32, stored.shape[1]))
    figures = pd.DataFrame(
        stored.iloc[0].to_numpy() + stored.iloc[1].to_numpy() * noise, None, list(stored)
    )
    assert reference.compare(kind, figures)["passed"]
    name = stored.columns[3]
    for wrong in (figures[name] + 3 * stored.loc[1, name], np.nan):
        found = reference.compare(kind, figures.assign(**{name: wrong}))
        assert (found["passed"], found["at"]) == (False, name)


def test_each_result_is_written_at_once_and_a_later_call_goes_on(tmp_path):
    def crashing():
        yield {"ms": 1.5}
        assert "| 1.5 |" in (tmp_path / "README.md").read_text()
        raise RuntimeError("no kernel")

    report = command._Report(tmp_path, {"device": "one card"})
    report.run("sweep", crashing())
    report.run("fit", iter([{"passed": True}, {"passed": False}]))
    report.run("joint", iter([{"passed": True}]))
    later = command._Report(tmp_path, {"device": "one card"})
    statuses = [later.status(name) for name in ("sweep", "fit", "joint", "chains")]
    assert statuses == ["failed", "failed", "passed", "not run"]
    assert "RuntimeError: no kernel" in (tmp_path / "README.md").read_text()
    with pytest.raises(ValueError, match="differ in: device"):
        command._Report(tmp_path, {"device": "another"})
