"""Responses at stated horizons, as linear functions of a shock's direction q, where δ = chol(Σ) q."""

import math
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from protovar_jax.alerts import NumericalWarning, names_of, series_position, whole_number
from protovar_jax.posterior import recursion
from protovar_jax.posterior.explosive import count_explosive
from protovar_jax.posterior.posterior import Batch, Posterior
from protovar_jax.runtime import require_memory

LONG_RUN = "long-run"
When = int | str | Iterable[int | str]
Horizons = str | Sequence[str] | Mapping[str, When]
# A response with a smaller share of its own, in every draw, is a combination of others but for rounding.
_ROUNDING = 1e-11
# In its series' deviations. Only coefficients that the prior fixes at zero make a response so small.
_FIXED_AT_ZERO = 1e-50
# For each horizon: a few rows for each draw of a batch.
_LEAST_BYTES = 10_000


class Cell(NamedTuple):
    """One response. At an infinite horizon it is the sum over all horizons."""

    horizon: float
    column: int

    def in_words(self) -> str:
        return f"at horizon {self.horizon}" if self.horizon < math.inf else "in the long run"


def horizons_of(what: str, given: When) -> list[float]:
    if isinstance(given, range) and given:
        # A range holds no memory until it is listed, and its responses will hold far more.
        last = whole_number(f"The horizon of {what}", max(given[0], given[-1]), 0)
        require_memory(_LEAST_BYTES * last, f"Restricting {what} to horizon {last}", "Shorten it.")
    listed = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    horizons: list[float] = []
    for each in listed:
        if isinstance(each, str) and each != LONG_RUN:
            raise ValueError(
                f"The horizon of {what} is {each!r}. Use whole numbers, or {LONG_RUN!r}."
            )
        horizons.append(
            math.inf if each == LONG_RUN else whole_number(f"The horizon of {what}", each, 0)
        )
    if not horizons:
        raise ValueError(f"{what} is given no horizon. Name one, such as 0 for the impact.")
    return horizons


def cells_of(restriction: Horizons, names: list[str]) -> list[Cell]:
    """Those of a list of series, for the impact, or of horizons by series."""
    if not isinstance(restriction, Mapping):
        restriction = dict.fromkeys(names_of(restriction), 0)
    return sorted(
        {
            Cell(horizon, series_position(name, names))
            for name, given in restriction.items()
            if not isinstance(given, Collection) or any(True for _ in given)
            for horizon in horizons_of(name, given)
        }
    )


def responses_through(
    batch: Batch, columns: list[int], last: int
) -> Float[np.ndarray, "draws steps chosen series"]:
    """Those series' responses to n uncorrelated unit shocks, unless they would not fit in memory."""
    draws, n, regressors = batch.coefficients.shape
    needed = 24.0 * draws * (last + 1) * max(len(columns) * regressors, n * n)
    require_memory(needed, f"Identifying a shock at horizon {last}", "Shorten it.")
    return recursion.whitened_responses(batch, columns, last + 1)


def response_rows(batch: Batch, cells: Sequence[Cell]) -> Float[np.ndarray, "draws cells series"]:
    """Each cell's response to each of n uncorrelated unit shocks."""
    rows = np.empty((len(batch.covariance), len(cells), batch.covariance.shape[1]))
    horizons, columns = np.reshape(cells, (-1, 2)).T
    finite, columns = np.isfinite(horizons), columns.astype(int)
    if finite.any():
        chosen, slots = np.unique(columns[finite], return_inverse=True)
        steps = horizons[finite].astype(int)
        responses = responses_through(batch, list(chosen), steps.max())
        rows[:, finite] = responses[:, steps, slots]
    if not finite.all():
        rows[:, ~finite] = long_run_responses(batch)[:, columns[~finite]]
    return rows


def needed_zeros(batch: Batch, zero: Sequence[Cell]) -> list[Cell]:
    """Without those that the earlier ones imply, as when the prior fixes coefficients at zero."""
    needed = _add_to_span(batch, zero, [])
    return [cell for cell, adds in zip(zero, needed, strict=True) if adds]


def held_at_zero(batch: Batch, zero: Sequence[Cell], others: Sequence[Cell]) -> list[Cell]:
    """Those of the other responses that are zero for every shock that meets the zeros."""
    free = _add_to_span(batch, zero, others)[len(zero) :]
    return [cell for cell, adds in zip(others, free, strict=True) if not adds]


def _add_to_span(
    batch: Batch, zero: Sequence[Cell], others: Sequence[Cell]
) -> Bool[np.ndarray, " cells"]:
    """For each cell, whether in some draw its row lies outside the span of the zeros before it."""
    cells, variances = [*zero, *others], batch.covariance.diagonal(axis1=1, axis2=2)
    # Correlations change no rank, and without them a zero block stays exact.
    plain = batch._replace(covariance=variances[..., None] * np.eye(variances.shape[1]))
    rows, adds = response_rows(plain, cells).swapaxes(0, 1), np.zeros(len(cells), bool)
    basis = plain.covariance[..., :0]
    for i, (cell, row) in enumerate(zip(cells, rows, strict=True)):
        own = np.linalg.norm(row - (row[:, None] @ basis @ basis.mT)[:, 0], axis=1)
        least = _FIXED_AT_ZERO * np.sqrt(variances[:, cell.column])
        adds[i] = not (own <= np.maximum(_ROUNDING * np.linalg.norm(row, axis=1), least)).all()
        if adds[i] and i < len(zero):
            basis = np.linalg.qr(np.dstack([basis, row]))[0]
    return adds


def long_run_responses(batch: Batch) -> Float[np.ndarray, "draws series series"]:
    """(I − A₁ − ... − A_P)⁻¹ chol(Σ)."""
    draws, n, _ = batch.covariance.shape
    total = batch.coefficients[..., :-1].reshape(draws, n, -1, n).sum(axis=2)
    try:
        return np.linalg.solve(np.eye(n) - total, np.linalg.cholesky(batch.covariance))
    except np.linalg.LinAlgError:
        raise ValueError(
            "A draw has a unit root, so its responses have no finite sum. For a long-run "
            "restriction, fit the trending series in differences."
        ) from None


def warn_of_no_long_run(posterior: Posterior) -> None:
    if (count := count_explosive(posterior)).draws:
        warnings.warn(
            f"In {count.draws} of the {count.checked} draws checked the responses have no finite "
            "sum, and the long-run restriction holds only for the formula of that sum. If they are "
            "many, fit the trending series in differences.",
            NumericalWarning,
            stacklevel=6,
        )
