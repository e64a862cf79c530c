"""The count of explosive draws, which forecasts and responses report."""

import warnings
import weakref
from typing import NamedTuple

import numpy as np

from protovar_jax.alerts import NumericalWarning
from protovar_jax.posterior.posterior import Batch, Posterior, batches, thinned
from protovar_jax.posterior.roots import are_explosive
from protovar_jax.runtime import in_threads

# Beyond about 1,500 draws of 25 series at 6 lags, a spaced sample of the draws is checked.
_ROOT_BUDGET = 1500 * 150**3
_ENTRIES_AT_ONCE = 100_000


class Explosive(NamedTuple):
    """How many of the draws checked have a root on or outside the unit circle."""

    draws: int
    checked: int


_counted: weakref.WeakKeyDictionary[Posterior, Explosive] = weakref.WeakKeyDictionary()


def count_explosive(posterior: Posterior) -> Explosive:
    """They are counted once for each posterior."""
    if posterior not in _counted:
        _counted[posterior] = _count_explosive(posterior)
    return _counted[posterior]


def report_explosive(posterior: Posterior, stacklevel: int = 3) -> Explosive:
    """Count the explosive draws, and warn if there are any."""
    count = count_explosive(posterior)
    if count.draws:
        warnings.warn(
            f"{count.draws} of the {count.checked} draws checked are explosive. They are kept, as "
            "the posterior does not exclude them. Series in levels often have a root just above "
            "one; at long horizons, read medians and bands, not means. Prior(stable=True) excludes them.",
            NumericalWarning,
            stacklevel=stacklevel,
        )
    return count


def _count_explosive(posterior: Posterior) -> Explosive:
    lags, scale = posterior.model.lags, posterior.data[posterior.series].std().to_numpy()
    size = len(scale) * lags
    stride = -(-int(np.prod(posterior.shape)) * size**3 // _ROOT_BUDGET)
    verdicts: list[bool] = []

    def check(batch: Batch) -> None:
        lagged = batch.coefficients[..., :-1] * np.tile(scale, lags) / scale[:, None]
        verdicts.extend(are_explosive(lagged).tolist())

    in_threads(
        check, batches(thinned(posterior, stride), slice(0), -(-_ENTRIES_AT_ONCE // size**2))
    )
    return Explosive(sum(verdicts), len(verdicts))
