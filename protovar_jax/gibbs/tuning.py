"""What warm-up learns. Each part of the sweep has one entry, and its own rule to improve it."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from protovar_jax.gibbs.latent import latent_conditional
from protovar_jax.gibbs.moves import relevance
from protovar_jax.gibbs.moves.selection import Moves
from protovar_jax.gibbs.panel import Panel
from protovar_jax.gibbs.regression import for_learning
from protovar_jax.gibbs.state import State

if TYPE_CHECKING:
    from protovar_jax.gibbs.sweep import Info, Sweep


@jax.tree_util.register_pytree_with_keys_class
class Tuning(dict[str, Any]):
    """The entries by name, which are also attributes. A sweep reads them and never changes them."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(
                f"The state has no tuning for {name!r}. Call sweep.reset_tuning(panel, state)."
            )
        return self[name]

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[str, ...]]:
        names = tuple(sorted(self))
        return [(jax.tree_util.GetAttrKey(name), self[name]) for name in names], names

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], entries: Any) -> "Tuning":
        return cls(zip(names, entries, strict=True))


def initial(sweep: "Sweep", panel: Panel, state: State) -> Tuning:
    """That of a fresh chain: valid, but with small steps. It serves the moves that are off too."""
    moves, latent = Moves(extra=sweep.moves.extra).in_use(sweep, panel), None
    if panel.n_cells:
        target = latent_conditional(panel, sweep.prior, state)
        latent = sweep.latent_sampler.init(target, state.latent)
    tuning = Tuning(
        latent=latent,
        shrinkage=sweep.prior.scales.init_tuning(state),
        covariance=sweep.covariance_step.init(state.covariance, len(state.outlier_scale)),
        volatility=sweep.volatility.init_tuning(state.global_scale),
    )
    if any(move.reads_relevance for move in moves.values()):
        tuning["relevance"] = relevance.init_tuning(*for_learning(sweep, panel, state))
    state = replace(state, tuning=tuning)
    own = {name: move.init(sweep, panel, state) for name, move in moves.items()}
    return Tuning(tuning | jax.tree.map(jnp.asarray, own))


def only_in_use(sweep: "Sweep", panel: Panel, state: State) -> State:
    """Without the tuning of the moves that are off, which may be most of a state."""
    moves = sweep.moves.in_use(sweep, panel)
    kept = ["latent", "shrinkage", "covariance", "volatility", *moves]
    kept += ["relevance"] * any(move.reads_relevance for move in moves.values())
    return replace(state, tuning=Tuning({name: state.tuning[name] for name in kept}))


def adapted(sweep: "Sweep", panel: Panel, state: State, info: "Info") -> Tuning:
    """Better tuning, given the sweep that has just led to ``state``."""
    old, errors = state.tuning, panel.residuals(panel.complete(state.latent), state.coefficients)
    new = Tuning(
        old,
        shrinkage=sweep.prior.scales.adapt(state, old.shrinkage, info.global_scale_acceptance),
        covariance=sweep.covariance_step.adapt(old.covariance, info.covariance_acceptance),
        volatility=sweep.volatility.adapt(panel, errors, state),
    )
    if panel.n_cells:
        target = latent_conditional(panel, sweep.prior, state)
        new["latent"] = sweep.latent_sampler.adapt(target, state.latent, old.latent, info.latent)
    if "relevance" in old:
        new["relevance"] = relevance.adapt(old.relevance, *for_learning(sweep, panel, state))
    for name, move in sweep.moves.in_use(sweep, panel).items():
        new[name] = move.adapt(sweep, panel, state, getattr(old, name))
    return new
