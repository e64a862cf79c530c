"""Whether two sets of chains can have one posterior."""

import numpy as np
from jaxtyping import Float
from scipy import stats

from protovar_jax.posterior.diagnostics import Groups
from protovar_jax.posterior.estimators import effective_size

_FALSE_ALARMS = 0.001
_AT_ONCE = 200
# A short chain overstates its effective draws, and most of all where they are fewest.
_MARGIN = 1.5

Draws = Float[np.ndarray, "chain draw quantities"]


def disagreement(first: Groups, second: Groups) -> str:
    """The quantity whose level or spread differs most, if that is beyond the Monte Carlo error."""
    names, found = [], []
    for group in (group for group in first if group in second):
        (ours, labels), (theirs, others) = first[group], second[group]
        shared, left, right = np.intersect1d(labels, others, return_indices=True)
        names += [f"{group} [{label}]" for label in shared]
        for part in (slice(at, at + _AT_ONCE) for at in range(0, len(shared), _AT_ONCE)):
            found.append(_tested(ours[..., left[part]], theirs[..., right[part]]))
    sizes, chances = np.concatenate(found, axis=-1)
    if chances.min() * chances.size > _FALSE_ALARMS:
        return ""
    kind, worst = np.unravel_index(chances.argmin(), chances.shape)
    what = ("level", "spread")[kind]
    return f"the {what} of {names[worst]} differs by {sizes[kind, worst]:.1f} standard errors"


def _tested(first: Draws, second: Draws) -> Float[np.ndarray, "2 2 quantities"]:
    """Welch's t and its p-value, on the pooled ranks and on their distances from the middle."""
    count = first.shape[0] * first.shape[1]
    pooled = np.concatenate([each.reshape(-1, each.shape[2]) for each in (first, second)])
    ranks = stats.rankdata(pooled.astype(np.float32), axis=0) / len(pooled) - 0.5
    results = []
    for values in (ranks, np.abs(ranks)):
        sides = values[:count].reshape(first.shape), values[count:].reshape(second.shape)
        draws = np.array([_effective(side) for side in sides])
        # Under one posterior both have the pooled variance, even if one of them is stuck.
        variances = values.var(axis=0) / draws + 1e-30
        size = np.abs(np.subtract(*(side.mean(axis=(0, 1)) for side in sides)))
        size = np.where(np.ptp(values, axis=0) > 0, size / np.sqrt(variances.sum(axis=0)), 0)
        degrees = variances.sum(axis=0) ** 2 / (variances**2 / draws).sum(axis=0)
        results.append((size, 2 * stats.t.sf(size, degrees)))
    return np.swapaxes(results, 0, 1)


def _effective(values: Draws) -> Float[np.ndarray, " quantities"]:
    chains, kept, count = values.shape
    halves = np.moveaxis(values[:, kept % 2 :], -1, 0).reshape(count, 2 * chains, -1)
    return np.clip(effective_size(halves) / _MARGIN, 1, chains * kept)
