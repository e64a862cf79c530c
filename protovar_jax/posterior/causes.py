"""Plain causes of chains that do not converge."""

import itertools
import math

import numpy as np
import pandas as pd
from jaxtyping import Float

from protovar_jax.model.model import Model, probit_series
from protovar_jax.posterior.estimators import rhat_and_ess

# A separation is named only if one so clean would arise by chance in fewer tables than this.
_CHANCE = 0.01
# A part of a chain that is worth fewer draws may be drifting, and says nothing of modes.
_SETTLED_ESS = 15
# Among many short parts, one of a slow chain would reach that by chance.
_SETTLED_ESS_OF_SHORT_PARTS = 50
_NAMED = 3
_SHORTEST_PART = 100


def perfect_predictions(model: Model, data: pd.DataFrame) -> list[str]:
    """For each binary or ordinal series whose levels one regressor separates, a sentence."""
    regressors = [
        (name, lag)
        for lag in range(model.lags + 1)
        for name in data
        if not (lag and name in model.exogenous)
    ]
    sentences = []
    for target in probit_series(model):
        levels = model.ordinal.get(target) or ()
        outcome = data[target].to_numpy()[model.lags :]
        if levels and not isinstance(levels[0], str):
            outcome = pd.Series(outcome).map({v: k for k, v in enumerate(levels)}).to_numpy(float)
        for name, lag in regressors:
            values = data[name].to_numpy()[model.lags - lag : len(data) - lag]
            if (name, lag) != (target, 0) and _separates(values, outcome, len(regressors)):
                when = f"at lag {lag}" if lag else "in the same period"
                sentences.append(
                    f"{name} {when} predicts {target} perfectly, so the data put no limit on the "
                    "strength of that link, and a longer run helps little. Drop one of the two."
                )
                break
    return sentences


def _separates(values: np.ndarray, outcome: np.ndarray, candidates: int) -> bool:
    known = ~np.isnan(values)
    groups = [values[known & (outcome == level)] for level in np.unique(outcome[known])]
    groups = [group for group in groups if len(group)]
    sizes = [len(group) for group in groups]
    log_orders = math.lgamma(sum(sizes) + 1) - sum(math.lgamma(size + 1) for size in sizes)
    return log_orders > math.log(2 * candidates / _CHANCE) and any(
        all(low.max() < high.min() for low, high in itertools.pairwise(order))
        for order in (groups, groups[::-1])
    )


def separate_modes(draws: Float[np.ndarray, "chain draw coefficients"], names: list[str]) -> str:
    """A sentence on those of the coefficients that tell modes apart, or nothing if none does.

    One does if two parts of the chains have each settled, and their 80% bands of it do not overlap.
    The parts are halves, and then shorter ones, for a mode that a chain has entered and left.
    """
    counts = [2, *(count for count in (4, 8, 16) if draws.shape[1] >= count * _SHORTEST_PART)]
    return next(filter(None, (_modes_of_parts(draws, names, count) for count in counts)), "")


def _modes_of_parts(draws: np.ndarray, names: list[str], count: int) -> str:
    chains, kept, _ = draws.shape
    parts = draws[:, kept % count :].reshape(count * chains, kept // count, -1)
    ess = rhat_and_ess(parts.swapaxes(0, 1)[None])[:, 1].reshape(len(parts), -1)
    settled = ess > (_SETTLED_ESS if count == 2 else _SETTLED_ESS_OF_SHORT_PARTS)
    low, median, high = np.quantile(parts, [0.1, 0.5, 0.9], axis=1)
    bottom = np.where(settled, high, np.inf).argmin(axis=0)
    top = np.where(settled, low, -np.inf).argmax(axis=0)

    def place(part: int, column: int) -> str:
        own = median[:, column].reshape(chains, count)[part // count]
        whole = ((low[part, column] <= own) & (own <= high[part, column])).all()
        when = "" if whole else ("early ", "late ")[2 * (part % count) // count]
        return f"{median[part, column]:.2g} {when}in chain {part // count}"

    found = [
        (
            (low[b, column] - high[a, column]) / (high[b, column] - low[a, column]),
            f"{name} ({place(min(a, b), column)}, {place(max(a, b), column)})",
        )
        for column, (name, a, b) in enumerate(zip(names, bottom, top, strict=True))
        if settled[a, column] and high[a, column] < low[b, column]
    ]
    if not found:
        return ""
    clearest = [text for _, text in sorted(found, reverse=True)[:_NAMED]]
    return (
        "The posterior has several modes, and the chains have not spent like shares of their time "
        f"in them. These coefficients tell them apart: {'; '.join(clearest)}."
    )
