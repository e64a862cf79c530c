"""What users read off a fit, draw by draw: nowcasts, forecast probabilities and forecast quantiles."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from protovar_jax.dates.frequencies import label
from protovar_jax.model.kinds.binary import Probit
from protovar_jax.model.links import Links
from protovar_jax.model.model import Model
from protovar_jax.posterior import nowcasts, recursion
from protovar_jax.posterior.batches import walk

GROUPS = ("nowcast probabilities", "forecast probabilities", "forecast quantiles")
_HORIZON = 24
_QUANTILE_HORIZONS = (1, 6, 12, 24)
_QUANTILES = (0.05, 0.5, 0.95)
_PROBABILITY_GAP = 0.05
_QUANTILE_GAP = 0.1

Quantities = dict[str, Float[np.ndarray, "chain draw"]]


class Gap(NamedTuple):
    """The most by which two chains differ in one kind of answer."""

    size: float
    quantity: str


class Agreement(NamedTuple):
    """How far apart the chains' answers lie, or those of the halves of a single chain."""

    probability: Gap | None
    quantile: Gap | None
    """As a share of the width of the 90% band."""

    @property
    def close(self) -> bool:
        limits = (_PROBABILITY_GAP, _QUANTILE_GAP)
        return all(gap.size <= limit for gap, limit in zip(self, limits, strict=True) if gap)

    def describe(self, chains: int) -> str:
        who = "The chains" if chains > 1 else "The two halves of the chain"
        wordings = ("{:.2f} in a probability", "{:.0%} of the 90% band in a quantile")
        gaps = [
            wording.format(gap.size) + ("" if self.close else f" [{gap.quantity}]")
            for gap, wording in zip(self, wordings, strict=True)
            if gap
        ]
        if self.close:
            return f"{who} agree on the nowcasts and forecasts, to {' and '.join(gaps)}."
        return f"{who} disagree on the nowcasts or forecasts, by up to {' and '.join(gaps)}."


def answers(
    model: Model, data: pd.DataFrame, draws: xr.Dataset, links: Links
) -> tuple[dict[str, Quantities], Agreement]:
    """The draws behind each answer, by group and name, and how well the chains agree on them.

    The draws behind a quantile say whether each path lies below it.
    """
    probit = {name: link for name, link in links.items() if isinstance(link, Probit)}
    paths, centre, deviation = _forecast(model, data, draws, [*map(list(links).index, probit)])
    now: Quantities = {}
    ahead: Quantities = {}
    for slot, (name, link) in enumerate(probit.items()):
        chances = link.probability(centre[..., slot], deviation[..., slot])
        ahead |= _named(link, chances, [f"{h + 1} ahead" for h in range(_HORIZON)])
        rows = np.arange(max(np.flatnonzero(data[name].notna())[-1] + 1, model.lags), len(data))
        if len(rows := rows[-_HORIZON:]):
            chances = nowcasts.probabilities(model, data, draws, link, rows)
            now |= _named(link, chances, [f"in {label(date)}" for date in data.index[rows]])

    below: Quantities = {}
    quantile_gaps = []
    for column, name in enumerate(links):
        for step, horizon in enumerate(() if name in probit else _QUANTILE_HORIZONS):
            values = paths[..., step, column]
            pooled = np.quantile(values, _QUANTILES)
            apart = np.ptp(np.quantile(_sides(values), _QUANTILES, axis=1), axis=1)
            for share, point, gap in zip(_QUANTILES, pooled, apart / np.ptp(pooled), strict=True):
                quantity = f"{name} {horizon} ahead, {share:.0%} quantile"
                below[quantity] = 1.0 * (values <= point)
                quantile_gaps.append(Gap(float(np.nan_to_num(gap, nan=np.inf)), quantity))
    probability_gaps = [
        Gap(float(np.ptp(_sides(values).mean(axis=1))), quantity)
        for quantity, values in (now | ahead).items()
    ]
    agreement = Agreement(max(probability_gaps, default=None), max(quantile_gaps, default=None))
    return dict(zip(GROUPS, (now, ahead, below), strict=True)), agreement


def _forecast(
    model: Model, data: pd.DataFrame, draws: xr.Dataset, probit: list[int]
) -> list[np.ndarray]:
    """Paths at the quantiles' horizons, and the normal distribution of the ``probit`` columns.

    Exogenous series stay at their last values. Every chain meets the same fixed shocks, so a fit has
    one verdict, and a gap between chains is not the noise of the simulation.
    """
    parts = []
    for batch in walk(model, data, draws, slice(-model.lags, None), 100):
        rng = np.random.default_rng(batch.where[1].start)
        scales = recursion.scales_after(rng, model, data.index, batch, _HORIZON).scales()
        held = batch.exogenous[[-1] * _HORIZON, : batch.n_exogenous]
        drift = batch.effect(batch.ahead(held)) + batch.coefficients[:, None, :, -1]
        errors = recursion.coloured(batch, rng.normal(size=drift.shape), scales)
        inputs = np.stack([drift, drift + errors], axis=-1)
        both = recursion.propagate(batch.coefficients, inputs, batch.values[..., None].repeat(2, 3))
        responses = recursion.whitened_responses(batch, probit, _HORIZON)
        parts.append(
            (
                both[..., 1][:, np.subtract(_QUANTILE_HORIZONS, 1)],
                both[..., 0][..., probit],
                np.sqrt(recursion.whitened_variance(batch, responses, scales)),
            )
        )
    shape = draws.sizes["chain"], draws.sizes["draw"]
    return [np.concatenate(p).reshape(*shape, *p[0].shape[1:]) for p in zip(*parts, strict=True)]


def _named(link: Probit, chances: np.ndarray, periods: list[str]) -> Quantities:
    """All that are not the same in every draw, as a certain event's is."""
    levels = [f" at {level}" for level in link.axes.get("level", ())] or [""]
    names = [f"{link.name}{level} {period}" for period in periods for level in levels]
    columns = np.moveaxis(chances.reshape(*chances.shape[:2], -1), -1, 0)
    return {name: values for name, values in zip(names, columns, strict=True) if np.ptp(values)}


def _sides(values: np.ndarray) -> np.ndarray:
    """The chains, or the halves of the only one."""
    chains, kept = values.shape
    return values if chains > 1 or kept < 2 else values[0, kept % 2 :].reshape(2, -1)
