"""Ways to identify the impact δ of one structural shock."""

import abc
import dataclasses
import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from types import EllipsisType

import numpy as np
import pandas as pd
from jaxtyping import Float

from protovar_jax.alerts import DataWarning, names_of, series_position, whole_number
from protovar_jax.dates.frames import from_arrow
from protovar_jax.dates.matching import by_date, values_by_row
from protovar_jax.dates.timeline import Timeline
from protovar_jax.forecasts import dynamics
from protovar_jax.posterior.posterior import Batch, Posterior, batches

Impacts = Float[np.ndarray, "chain draw series"]
Horizons = str | Sequence[str] | Mapping[str, int | Iterable[int]]

_WEAK_INSTRUMENT = 10
_ROTATIONS_AT_ONCE = 500


class Shock(abc.ABC):
    """A structural shock. Unless it is an ``Impact``, its size is one standard deviation."""

    @property
    @abc.abstractmethod
    def label(self) -> str:
        """Its name in tables and plots."""

    @abc.abstractmethod
    def impacts(self, posterior: Posterior, rng: np.random.Generator) -> Impacts:
        """δ for each draw, in the data's units."""


def identify(posterior: Posterior, shock: Shock, seed: int, size: float = 1.0) -> Impacts:
    """Check the arguments that all structural analyses share, and give the impacts."""
    if not isinstance(shock, Shock):
        raise TypeError(f"shock={shock!r}: use Recursive, SignRestrictions, Instrument or Impact.")
    if not isinstance(size, int | float | np.number) or not math.isfinite(size):
        raise ValueError(f"size={size!r}: use a finite number, negative for the opposite shock.")
    return size * shock.impacts(posterior, np.random.default_rng(whole_number("seed", seed, 0)))


@dataclasses.dataclass(frozen=True)
class Recursive(Shock):
    """The orthogonalised innovation of ``shock``, which moves no series before it on impact.

    ``order`` names every series; one ``...`` in it stands for all that it does not name.
    """

    order: Sequence[str | EllipsisType]
    shock: str

    @property
    def label(self) -> str:
        return str(self.shock)

    def impacts(self, posterior: Posterior, rng: np.random.Generator) -> Impacts:
        names, several = (
            posterior.series,
            np.iterable(self.order) and not isinstance(self.order, str),
        )
        order = [x if x is ... else str(x) for x in (self.order if several else [self.order])]
        columns = [series_position(name, names) for name in order if name is not ...]
        if repeated := [name for name in order if order.count(name) > 1]:
            raise ValueError(f"The order names {repeated[0]!r} twice. Name each series once.")
        rest = [i for i in range(len(names)) if i not in columns]
        if rest and ... not in order:
            raise ValueError(
                f"The order leaves out {', '.join(names[i] for i in rest)}. Add them, or put ... "
                "where they belong."
            )
        if rest:
            columns[order.index(...) : order.index(...)] = rest
        place = columns.index(series_position(self.shock, names))
        root = np.linalg.cholesky(posterior.covariance.to_numpy()[..., columns, :][..., columns])
        return root[..., np.argsort(columns), place]


@dataclasses.dataclass(frozen=True)
class Impact(Shock):
    """Your own impact vector, in the data's units. Series that it does not name do not move."""

    values: Mapping[str, float]
    name: str = "impact"

    @property
    def label(self) -> str:
        return self.name

    def impacts(self, posterior: Posterior, rng: np.random.Generator) -> Impacts:
        vector = np.zeros(len(posterior.series))
        for name, value in self.values.items():
            vector[series_position(name, posterior.series)] = value
        if not np.isfinite(vector).all() or not vector.any():
            raise ValueError(f"Impact({dict(self.values)}): give finite values, not all zero.")
        return np.tile(vector, (*posterior.shape, 1))


@dataclasses.dataclass(frozen=True)
class SignRestrictions(Shock):
    """A shock drawn uniformly from those that meet sign and zero restrictions, for each draw.

    Each restriction is a list of series, for the impact, or maps series to horizons:
    ``positive={"EBP": range(6)}``. A draw for which ``tries`` rotations all fail is counted in a
    warning, and its results are NaN.
    """

    positive: Horizons = ()
    negative: Horizons = ()
    zero: Horizons = ()
    name: str = "sign-restricted"
    tries: int = 20_000

    @property
    def label(self) -> str:
        return self.name

    def impacts(self, posterior: Posterior, rng: np.random.Generator) -> Impacts:
        names, tries = posterior.series, whole_number("tries", self.tries, 1)
        positive, negative, zero = (
            _cells(x, names) for x in (self.positive, self.negative, self.zero)
        )
        for horizon, column in (positive & negative) | (zero & (positive | negative)):
            raise ValueError(
                f"{names[column]!r} has two restrictions at horizon {horizon}. Keep one."
            )
        if not positive | negative:
            raise ValueError(
                "Without a positive or negative restriction the shock has no sign. Add one."
            )
        if len(zero) >= len(names):
            raise ValueError(
                f"{len(zero)} zero restrictions leave no shock. Use at most {len(names) - 1}."
            )

        horizons, columns = np.array([*sorted(zero), *sorted(positive), *sorted(negative)]).T
        signs = np.repeat([1, 1, -1], [len(zero), len(positive), len(negative)])
        chosen, slots = np.unique(columns, return_inverse=True)
        result = np.empty((*posterior.shape, len(names)))
        for batch in batches(posterior, slice(0)):
            responses = dynamics.whitened_responses(batch, list(chosen), horizons.max() + 1)
            rows = responses[:, horizons, slots] * signs[:, None]
            directions = [_rotate(rng, row[: len(zero)], row[len(zero) :], tries) for row in rows]
            result[batch.where] = np.einsum(
                "dij,dj->di", np.linalg.cholesky(batch.covariance), directions
            )

        failed, total = int(np.isnan(result[..., 0]).sum()), int(np.prod(posterior.shape))
        message = f"For {failed} of {total} draws, none of {tries} rotations met the restrictions."
        if failed == total:
            raise ValueError(f"{message} Drop some of them, or raise tries.")
        if failed:
            warnings.warn(f"{message} Their results are NaN.", DataWarning, stacklevel=4)
        return result


def _cells(restriction: Horizons, names: list[str]) -> set[tuple[int, int]]:
    if not isinstance(restriction, Mapping):
        restriction = dict.fromkeys(names_of(restriction), 0)
    return {
        (whole_number(f"The horizon of {name}", horizon, 0), series_position(name, names))
        for name, horizons in restriction.items()
        for horizon in (horizons if isinstance(horizons, Iterable) else [horizons])
    }


def _rotate(
    rng: np.random.Generator, zero: np.ndarray, positive: np.ndarray, tries: int
) -> np.ndarray:
    """A uniform unit vector q with ``zero @ q == 0`` and ``positive @ q > 0``, or NaN."""
    free = np.linalg.qr(zero.T, mode="complete")[0][:, len(zero) :]
    for tried in range(0, tries, _ROTATIONS_AT_ONCE):
        candidates = rng.normal(size=(min(_ROTATIONS_AT_ONCE, tries - tried), free.shape[1]))
        values = candidates @ (positive @ free).T
        # A candidate that breaks every restriction is as good: its opposite meets them all.
        for i in np.flatnonzero((values > 0).all(axis=1) | (values < 0).all(axis=1)):
            return np.sign(values[i, 0]) * free @ candidates[i] / np.linalg.norm(candidates[i])
    return np.full(len(free), np.nan)


@dataclasses.dataclass(frozen=True, eq=False)
class Instrument(Shock):
    """The shock that an external series, indexed by date, is correlated with. It raises ``shock``.

    δ is proportional to the covariance of the innovations with the instrument, over the periods that
    have both. Each draw weights those periods by a Bayesian bootstrap, so the bands include the
    uncertainty of that covariance. The instrument does not update the VAR itself.
    """

    instrument: pd.Series
    shock: str

    @property
    def label(self) -> str:
        return str(self.shock)

    def impacts(self, posterior: Posterior, rng: np.random.Generator) -> Impacts:
        column, lags = series_position(self.shock, posterior.series), posterior.model.lags
        proxy = self._aligned(posterior)[lags:]
        known = np.isfinite(proxy)
        if known.sum() < 10 or np.ptp(proxy[known]) == 0:
            raise ValueError(
                f"The instrument has {known.sum()} values within the sample. It needs at least 10, "
                "not all the same, indexed by the same dates as the data."
            )
        result = np.empty((*posterior.shape, len(posterior.series)))
        strength = np.empty(posterior.shape)
        for batch in batches(posterior):
            result[batch.where], strength[batch.where] = _project(
                rng, batch, lags, proxy, known, column
            )
        if (median := np.median(strength)) < _WEAK_INSTRUMENT:
            warnings.warn(
                f"The instrument is weak for {self.shock}: its first-stage F is {median:.1f}, below "
                f"{_WEAK_INSTRUMENT}. The responses may be far off, and their bands too narrow.",
                DataWarning,
                stacklevel=4,
            )
        return result

    def _aligned(self, posterior: Posterior) -> np.ndarray:
        given, timeline = by_date(from_arrow(self.instrument)), Timeline(posterior.data.index)
        if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
            given = given.iloc[:, 0]
        if not isinstance(given, pd.Series | Mapping):
            if np.ndim(given) != 1:
                raise TypeError(
                    "The instrument must be one series, such as a pandas Series by date."
                )
            if len(given) != timeline.sample:
                raise ValueError(
                    f"The instrument has {len(given)} values, and the data have {timeline.sample} "
                    "rows. Give one for each row, with NaN where it is missing, or give them by date."
                )
        return values_by_row(
            timeline, given, "the instrument", range(timeline.sample), spread=False
        )


def _project(
    rng: np.random.Generator,
    batch: Batch,
    lags: int,
    proxy: np.ndarray,
    known: np.ndarray,
    column: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The unit-variance impacts, and the first-stage F statistics."""
    errors, precision = (
        dynamics.innovations(batch, lags)[:, known],
        1 / batch.outlier_scale[:, known],
    )

    def centred(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return values - (weights * values).sum(1, keepdims=True) / weights.sum(1, keepdims=True)

    x, y = centred(proxy[known], precision), centred(errors[..., column], precision)
    fit = (precision * x * y).sum(1) ** 2 / ((precision * x**2).sum(1) * (precision * y**2).sum(1))

    weights = precision * rng.exponential(size=precision.shape)
    impact = np.einsum("dt,dti->di", weights * centred(proxy[known], weights), errors)
    impact *= np.sign(impact[:, column, None])
    return unit_impact(impact, batch.covariance), (known.sum() - 2) * fit / (1 - fit)


def unit_impact(
    impact: Float[np.ndarray, "draws series"], covariance: Float[np.ndarray, "draws series series"]
) -> Float[np.ndarray, "draws series"]:
    """The impact rescaled to a shock of one standard deviation, so that δ'Σ⁻¹δ = 1."""
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), impact[..., None])
    return impact / np.linalg.norm(whitened, axis=1)
