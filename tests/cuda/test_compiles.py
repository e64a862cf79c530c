"""Programs compiled for an H100. No GPU is needed, and nothing is run: `make test-cuda`."""

import pytest

import protovar_jax as pv
from benchmarks import accelerator, problems
from protovar_jax.evaluation import programs
from protovar_jax.model.model import VOLATILITIES
from tests import every_kind

pytestmark = pytest.mark.cuda


def problem(volatility):
    """Binary, censored, ordinal, count, aggregated, exogenous and missing cells, all in one."""
    table = every_kind.simulated()[0]
    table["GROWTH"] = table["GROWTH"].where(table.index.month % 3 == 0)
    process = pv.VolatilityBreak("2010-01") if volatility == "break" else volatility
    return every_kind.model(process, aggregated={"GROWTH": "growth"}), table


@pytest.mark.parametrize("volatility", [*VOLATILITIES, "stochastic-outliers"])
def test_the_batched_backtest_compiles(volatility):
    counts, planned = accelerator.backtest_counts(*problem(volatility), width=64, draws=40)
    assert counts["stretch"].launches < programs.STRETCH * 4000
    assert max(each.gigabytes for each in counts.values()) < planned


@pytest.mark.parametrize("volatility", ["outliers", "stochastic-outliers", "by-series"])
def test_the_sweep_compiles_with_all_its_moves(volatility):
    assert 1000 < accelerator.sweep_counts(*problem(volatility), width=8).launches < 8000


def test_a_batch_of_continuous_series_compiles():
    table = every_kind.simulated()[1]
    counts, _ = accelerator.backtest_counts(pv.Model(2), table, width=70, draws=40)
    assert counts["stretch"].launches < programs.STRETCH * 2000


def test_the_large_set_s_default_sweep_launches_at_most_3000_kernels(publishers):
    data = pv.datasets.paper("large", publishers)
    counts = accelerator.sweep_counts(problems.model_for(data), data, width=528)
    assert 1000 < counts.launches <= 3000
    assert counts.open_turn < 20


def test_a_sweep_that_measures_the_curvature_launches_at_most_6000_kernels(publishers):
    data = pv.datasets.paper("large", publishers)
    counts = accelerator.sweep_counts(problems.model_for(data), data, width=128, warming=True)
    assert 3000 < counts.launches <= 6000


@pytest.mark.parametrize("moves", [False, pv.Moves()], ids=["no moves", "all moves"])
def test_the_paper_s_exercise_fits_its_plan_and_has_a_short_summary(publishers, moves):
    data = pv.datasets.paper("large", publishers)
    model, calendar = problems.model_for(data), pv.datasets.us_calendar()
    counts, planned = accelerator.backtest_counts(model, data, 528, 3000, calendar, moves)
    assert max(each.gigabytes for each in counts.values()) < planned
    assert counts["summary"].launches <= 3000
