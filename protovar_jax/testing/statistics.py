"""Whether paired draws, before and after a kernel, have one distribution."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from scipy import stats

from protovar_jax.gibbs import Panel, State, Sweep
from protovar_jax.running.runner import named_leaves
from protovar_jax.testing.joint import Data, Replicates

# A quantity stands still if it changes less than this share as often as fresh draws would.
_SELDOM = 0.02

Quantities = dict[str, Float[np.ndarray, "replicates *shape"]]


def quantities(sweep: Sweep, drawn: Replicates, states: State) -> tuple[Quantities, Quantities]:
    """The states' own fields, and functions that tie them to each other and to the data.

    They are in single precision, so that what is constant but for rounding counts as constant.
    """

    def joint(data: Data, state: State) -> dict[str, Array]:
        panel: Panel = data.within(drawn.panel)
        errors = state.weights * panel.residuals(panel.complete(state.latent), state.coefficients)
        deviations = state.coefficients - sweep.prior.mean(state.coefficients)
        return {
            "innovations": jnp.linalg.solve(jnp.linalg.cholesky(state.covariance), errors),
            "inverse of the covariance": jnp.linalg.inv(state.covariance),
            "prior deviations": state.global_scale * state.local_scale,
            "coefficients over their prior deviations": deviations[:, : panel.n_lagged]
            / (state.global_scale * state.local_scale),
        }

    both = named_leaves(states), jax.jit(jax.vmap(joint))(drawn.data, states)
    with np.errstate(over="ignore"):
        fields, tied = (
            {name: np.asarray(x, np.float32) for name, x in each.items()} for each in both
        )
    return fields, tied


def scores(before: Quantities, after: Quantities, weights: np.ndarray) -> pd.Series:
    """A paired z statistic for the level and for the spread of each quantity, the largest first.

    They are taken on ranks, so they need no moments.
    """
    found = {}
    for name, old in before.items():
        ranks = stats.rankdata(np.concatenate([old, after[name]]), axis=0) / (2 * len(old)) - 0.5
        for what, values in (("level", ranks), ("spread", np.abs(ranks))):
            for part, change in _parts(values[len(old) :] - values[: len(old)]):
                if size := np.linalg.norm(weights * change):
                    found[f"the {what} of {name}{part}"] = weights @ change / size
    return pd.Series(found, name="z", dtype=float).sort_values(key=np.abs, ascending=False)


def still(before: Quantities, after: Quantities) -> list[str]:
    """The quantities that differ between replicates, and that the kernel hardly ever changed."""
    names = []
    for name, old in before.items():
        changed, differ = ((old != x).sum(axis=0) for x in (after[name], np.roll(old, 1, axis=0)))
        stuck = np.asarray(changed < np.floor(_SELDOM * differ) - 1)
        names += [name] if stuck.all() else [f"{name}{at.tolist()}" for at in np.argwhere(stuck)]
    return names


def _parts(values: np.ndarray) -> Iterator[tuple[str, Float[np.ndarray, " replicates"]]]:
    """Each entry, and the means in which a bias that many of them share adds up."""
    for at in np.ndindex(values.shape[1:]):
        yield str(list(at)) if at else "", values[:, *at]
    if values.ndim > 1:
        yield " on average", values.reshape(len(values), -1).mean(axis=1)
    for row in range(values.shape[1] if values.ndim == 3 else 0):
        yield f" on average over row {row}", values[:, row].mean(axis=1)
