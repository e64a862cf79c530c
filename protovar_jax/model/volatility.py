"""A model's volatility on the time axis of a table."""

import pandas as pd

from protovar_jax.dates.frequencies import periods_per_year
from protovar_jax.dates.timeline import Timeline
from protovar_jax.gibbs.volatility import Volatility
from protovar_jax.model.model import Model


def dated_volatility(model: Model, index: pd.Index) -> Volatility:
    return model.volatility.dated(
        periods_per_year(index), lambda date: int(Timeline(index).overlap(date).start)
    )
