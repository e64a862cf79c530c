"""The key of each step of a sweep. A step has the same one whichever others are taken."""

from collections.abc import Iterable

import jax
from jaxtyping import PRNGKeyArray

from protovar_jax.truncated import randomness


def keys_by_step(key: PRNGKeyArray, extra: Iterable[str]) -> dict[str, PRNGKeyArray]:
    """``extra`` names a user's own moves."""
    keys = randomness.split(key, 8)
    named = dict(zip(("shrinkage", "covariance", "volatility", "ties"), keys[3:7], strict=True))
    for names, shared in (
        (("binary_equation", "binary_scale", "cuts"), keys[1]),
        (("pairs", "coefficients", "blocks"), keys[2]),
        (tuple(extra), keys[7]),
    ):
        named |= dict(zip(names, randomness.split(shared, len(names)), strict=True))
    return named | {
        "latent": keys[0],
        # Below 8, a folded key can be one of those that were split off.
        "seasons": jax.random.fold_in(key, 8),
        "long_run": jax.random.fold_in(key, 1),
        "near_duplicates": jax.random.fold_in(keys[2], 1),
    }
