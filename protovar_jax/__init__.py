"""Large Bayesian VARs with binary, censored and missing series (Chan and Pfarrhofer, 2025).

Names are imported on first use, so that the command line answers without loading JAX.
"""

import importlib
import time
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from protovar_jax import datasets, gibbs, linalg, testing, truncated
    from protovar_jax.alerts import ConvergenceWarning, DataWarning, NumericalWarning
    from protovar_jax.dates.arrays import with_timestamps
    from protovar_jax.evaluation.backtesting import backtest
    from protovar_jax.evaluation.calendars import Calendar
    from protovar_jax.evaluation.pooled_forecast import PooledForecast
    from protovar_jax.evaluation.pooling import pool
    from protovar_jax.evaluation.results import Backtest, load_backtest
    from protovar_jax.evaluation.rivals import rival
    from protovar_jax.evaluation.side_by_side import Comparison, compare
    from protovar_jax.fitting.fitting import extend, fit
    from protovar_jax.forecasts.forecasting import Forecast, forecast
    from protovar_jax.forecasts.news.result import News
    from protovar_jax.forecasts.news.updating import news
    from protovar_jax.forecasts.scenarios.events import Event
    from protovar_jax.forecasts.scenarios.scenario import Scenario
    from protovar_jax.forecasts.why.breakdown import Breakdown
    from protovar_jax.forecasts.why.decomposing import forecast_decomposition
    from protovar_jax.forecasts.why.drivers import drivers
    from protovar_jax.forecasts.why.revising import revision
    from protovar_jax.gibbs import (
        Moves,
        Outliers,
        Prior,
        StochasticVolatility,
        StudentT,
        VolatilityBreak,
        VolatilityBySeries,
    )
    from protovar_jax.model.measures import Measure
    from protovar_jax.model.model import Model
    from protovar_jax.posterior.posterior import Posterior, load
    from protovar_jax.racing.race import Race, compare_samplers
    from protovar_jax.report import plots
    from protovar_jax.report.backtests import write_backtest_report
    from protovar_jax.report.html import write_report
    from protovar_jax.report.workbooks import write_workbook
    from protovar_jax.spec.spec import Spec, read_spec
    from protovar_jax.structural.counterfactuals import Counterfactual, counterfactual
    from protovar_jax.structural.generalized import GeneralizedResponses, generalized_responses
    from protovar_jax.structural.history import historical_decomposition, shock_series
    from protovar_jax.structural.identification import Impact
    from protovar_jax.structural.instruments import Instrument
    from protovar_jax.structural.jointly import Identification, Jointly
    from protovar_jax.structural.max_share import MaxShare
    from protovar_jax.structural.narrative import Narrative
    from protovar_jax.structural.orders import LongRun, Recursive
    from protovar_jax.structural.responses import (
        Responses,
        impulse_responses,
        variance_decomposition,
    )
    from protovar_jax.structural.restrictions import Larger, SignRestrictions
    from protovar_jax.tables.reading import read_table

__version__ = "0.1.0"

__all__ = [
    "Backtest",
    "Breakdown",
    "Calendar",
    "Comparison",
    "ConvergenceWarning",
    "Counterfactual",
    "DataWarning",
    "Event",
    "Forecast",
    "GeneralizedResponses",
    "Identification",
    "Impact",
    "Instrument",
    "Jointly",
    "Larger",
    "LongRun",
    "MaxShare",
    "Measure",
    "Model",
    "Moves",
    "Narrative",
    "News",
    "NumericalWarning",
    "Outliers",
    "PooledForecast",
    "Posterior",
    "Prior",
    "Race",
    "Recursive",
    "Responses",
    "Scenario",
    "SignRestrictions",
    "Spec",
    "StochasticVolatility",
    "StudentT",
    "VolatilityBreak",
    "VolatilityBySeries",
    "backtest",
    "compare",
    "compare_samplers",
    "counterfactual",
    "datasets",
    "drivers",
    "extend",
    "fit",
    "forecast",
    "forecast_decomposition",
    "generalized_responses",
    "gibbs",
    "historical_decomposition",
    "impulse_responses",
    "linalg",
    "load",
    "load_backtest",
    "news",
    "plots",
    "pool",
    "read_spec",
    "read_table",
    "revision",
    "rival",
    "shock_series",
    "testing",
    "truncated",
    "variance_decomposition",
    "with_timestamps",
    "write_backtest_report",
    "write_report",
    "write_workbook",
]

# For the compile cache, which must know whether the files have changed under this process.
IMPORTED_AT = time.time()

_MODULES = {
    "datasets": "datasets",
    "gibbs": "gibbs",
    "linalg": "linalg",
    "plots": "report.plots",
    "testing": "testing",
    "truncated": "truncated",
}
_MEMBERS = {
    "forecasts.forecasting": ("Forecast", "forecast"),
    "forecasts.news.result": ("News",),
    "forecasts.news.updating": ("news",),
    "forecasts.why.breakdown": ("Breakdown",),
    "forecasts.why.decomposing": ("forecast_decomposition",),
    "forecasts.why.drivers": ("drivers",),
    "forecasts.why.revising": ("revision",),
    "structural.generalized": ("GeneralizedResponses", "generalized_responses"),
    "structural.identification": ("Impact",),
    "structural.responses": ("Responses", "impulse_responses", "variance_decomposition"),
    "forecasts.scenarios.scenario": ("Scenario",),
    "tables.reading": ("read_table",),
    "spec.spec": ("Spec", "read_spec"),
    "alerts": ("ConvergenceWarning", "DataWarning", "NumericalWarning"),
    "fitting.fitting": ("extend", "fit"),
    "model.measures": ("Measure",),
    "dates.arrays": ("with_timestamps",),
    "model.model": ("Model",),
    "posterior.posterior": ("Posterior", "load"),
    "evaluation.backtesting": ("backtest",),
    "evaluation.calendars": ("Calendar",),
    "evaluation.results": ("Backtest", "load_backtest"),
    "evaluation.pooled_forecast": ("PooledForecast",),
    "evaluation.pooling": ("pool",),
    "evaluation.side_by_side": ("Comparison", "compare"),
    "evaluation.rivals": ("rival",),
    "report.workbooks": ("write_workbook",),
    "report.backtests": ("write_backtest_report",),
    "gibbs": (
        "Moves",
        "Outliers",
        "Prior",
        "StochasticVolatility",
        "StudentT",
        "VolatilityBreak",
        "VolatilityBySeries",
    ),
    "racing.race": ("Race", "compare_samplers"),
    "report.html": ("write_report",),
    "structural.orders": ("LongRun", "Recursive"),
    "structural.instruments": ("Instrument",),
    "structural.max_share": ("MaxShare",),
    "structural.restrictions": ("Larger", "SignRestrictions"),
    "structural.narrative": ("Narrative",),
    "structural.jointly": ("Identification", "Jointly"),
    "structural.history": ("historical_decomposition", "shock_series"),
    "structural.counterfactuals": ("Counterfactual", "counterfactual"),
    "forecasts.scenarios.events": ("Event",),
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{_MODULES[name]}")
    for module, members in _MEMBERS.items():
        if name in members:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
