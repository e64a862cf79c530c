"""The VAR's recursion, on NumPy's arrays or JAX's. Any leading axes are those of draws."""

from typing import Any, NamedTuple

from jaxtyping import Float

from protovar_jax.gibbs.volatility import Trend, Volatility
from protovar_jax.gibbs.volatility.base import Parameters
from protovar_jax.linalg.arrays import namespace, scan

Coefficients = Float[Any, "*draws series regressors"]
"""[A₁, ..., A_P, a]."""


def propagate(
    coefficients: Coefficients,
    inputs: Float[Any, "*draws horizon series paths"],
    history: Float[Any, "*draws lags series paths"] | None = None,
) -> Float[Any, "*draws horizon series paths"]:
    """y_t = A₁ y_{t-1} + ... + A_P y_{t-P} + input_t, from zeros unless there is a history.

    This is forward substitution in the paper's M, the block-banded root of the paths' precision.
    """
    xp, lagged = namespace(coefficients, inputs, history), coefficients[..., :-1]
    *draws, _, n, paths = inputs.shape
    shape = (*draws, lagged.shape[-1], paths)
    dtype = xp.result_type(coefficients, inputs)
    start = xp.zeros(shape, dtype) if history is None else history[..., ::-1, :, :].reshape(shape)

    def period(newest_first: Any, added: Any) -> tuple[Any, Any]:
        value = lagged @ newest_first + added
        return xp.concatenate([value, newest_first[..., :-n, :]], axis=-2), value

    return xp.moveaxis(scan(xp, period, start, xp.moveaxis(inputs, -3, 0)), 0, -3)


def simulate(
    coefficients: Coefficients,
    history: Float[Any, "*draws lags series"],
    errors: Float[Any, "*draws horizon series"],
) -> Float[Any, "*draws horizon series"]:
    """The path that follows ``history`` under the given innovations, intercept included."""
    inputs = errors + coefficients[..., None, :, -1]
    return propagate(coefficients, inputs[..., None], history[..., None])[..., 0]


def impulse(
    coefficients: Coefficients, impact: Float[Any, "*draws series paths"], horizon: int
) -> Float[Any, "*draws horizon+1 series paths"]:
    """Ψ_h times the impact, for h from 0 to ``horizon``."""
    later = [(0, 0)] * (impact.ndim - 2) + [(0, horizon), (0, 0), (0, 0)]
    return propagate(coefficients, namespace(impact).pad(impact[..., None, :, :], later))


def loadings(
    coefficients: Coefficients, columns: list[int], steps: int
) -> Float[Any, "*draws steps chosen regressors"]:
    """The mean of chosen series h = 0, 1, ... periods on, as a function of [y_t, y_{t-1}, ..., 1].

    Its first n entries are those series' rows of Ψ_h.
    """
    xp, (*draws, n, size) = namespace(coefficients), coefficients.shape
    start = xp.eye(n, size, dtype=coefficients.dtype)[xp.asarray(columns, int)]

    def period(rows: Any, _: Any) -> tuple[Any, Any]:
        older = [rows[..., n:-1], xp.zeros_like(rows[..., :n]), rows[..., -1:]]
        return rows[..., :n] @ coefficients + xp.concatenate(older, axis=-1), rows

    start = xp.broadcast_to(start, (*draws, *start.shape))
    return xp.moveaxis(scan(xp, period, start, xp.arange(steps)), 0, -3)


def forecast_variance(
    responses: Float[Any, "*draws steps chosen series"], scales: Float[Any, "*draws steps"]
) -> Float[Any, "*draws steps chosen"]:
    """The variance 1, 2, ... periods on, given each future period's factor on Σ.

    ``responses`` are those to uncorrelated unit shocks.
    """
    xp, squares = namespace(responses, scales), (responses**2).sum(axis=-1)

    def period(owed: Any, scale: Any) -> tuple[Any, Any]:
        owed = owed + scale[..., None, None] * squares
        rest = [owed[..., 1:, :], xp.zeros_like(owed[..., :1, :])]
        return xp.concatenate(rest, axis=-2), owed[..., 0, :]

    variance = scan(xp, period, xp.zeros_like(squares), xp.moveaxis(scales, -1, 0))
    return xp.moveaxis(variance, 0, -2)


def variance_ahead(
    rows: Float[Any, "*draws steps chosen series"],
    root: Float[Any, "*draws series shocks"],
    scales: Float[Any, "*draws steps #series"],
) -> Float[Any, "*draws steps chosen"]:
    """The same from the chosen rows of each Ψ_h and a root of Σ, with factors for all series or each."""
    xp, root = namespace(rows, root, scales), root[..., None, :, :]
    if scales.shape[-1] == 1:
        return forecast_variance(rows @ root, scales[..., 0])

    def period(owed: Any, scale: Any) -> tuple[Any, Any]:
        owed = owed + (((rows * scale[..., None, None, :] ** 0.5) @ root) ** 2).sum(axis=-1)
        rest = [owed[..., 1:, :], xp.zeros_like(owed[..., :1, :])]
        return xp.concatenate(rest, axis=-2), owed[..., 0, :]

    variance = scan(xp, period, xp.zeros_like(rows[..., 0]), xp.moveaxis(scales, -2, 0))
    return xp.moveaxis(variance, 0, -2)


class FutureScales(NamedTuple):
    """What makes up the future's factors on Σ. If they go by series, each array has that last axis."""

    trend: Trend
    noise: Float[Any, "draws horizon *series"]
    """The standard normal shocks to the trend."""
    jumps: Float[Any, "draws horizon *series"]

    def scales(self) -> Float[Any, "draws horizon #series"]:
        """With a last axis of one if all series share them."""
        xp = namespace(self.noise)
        shocks = (self.noise * self.trend.deviation[:, None]).swapaxes(0, 1)

        def period(last: Any, shock: Any) -> tuple[Any, Any]:
            return (shock + self.trend.persistence * last,) * 2

        start = xp.zeros(shocks.shape[1:], shocks.dtype)
        wandering = scan(xp, period, start, shocks).swapaxes(0, 1)
        return xp.atleast_3d(self.jumps * xp.exp(self.trend.level + wandering))


def draw_scales(
    rng: Any, process: Volatility, parameters: Parameters, trend: Trend
) -> FutureScales:
    """From their prior. ``rng`` is a NumPy generator, or acts like one."""
    jumps = process.draw_jumps(rng, parameters, trend.level.shape[1])
    noise = rng.normal(size=jumps.shape) if process.wanders else namespace(jumps).zeros_like(jumps)
    return FutureScales(trend, noise, jumps)
