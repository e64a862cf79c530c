"""A sweep compiled for one shape of panel: from memory, from the disk, or afresh."""

import dataclasses
import os
import uuid
from collections.abc import Callable, Hashable, Mapping
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.stages import Compiled

from protovar_jax import runtime
from protovar_jax.fitting import compile_cache, stretches
from protovar_jax.fitting.chains import Batch
from protovar_jax.fitting.states import named_leaves
from protovar_jax.gibbs import Panel, Sweep
from protovar_jax.linalg.loops import forms_forced

# JAX's settings that change a program, other than those that ``double_precision`` fixes.
_SETTINGS = (
    "jax_default_matmul_precision",
    "jax_disable_most_optimizations",
    "jax_high_dynamic_range_gumbel",
    "jax_optimization_level",
    "jax_random_seed_offset",
    "jax_threefry_partitionable",
)

_loaded: dict[Hashable, list[Compiled]] = {}


class Program(NamedTuple):
    """The chains' two steps on one device. States go in and out as named arrays."""

    compiled: list[Compiled]
    arrays: list[Any]
    """Those of the panel, and any of the sweep."""
    seed: np.int64
    stored: bool
    """It was compiled just now, and has gone to the disk."""
    width: int
    """The chains under ``vmap``."""
    device: Any

    @runtime.double_precision()
    def start(self, chain: int) -> dict[str, Any]:
        return self.compiled[0](self.arrays, self.seed, np.int64(chain))

    @runtime.double_precision()
    def gather(self, states: Mapping[int, Mapping[str, Any]]) -> Batch:
        """As ``chains.Steps`` says."""
        lanes = [(np.int64(chain), dict(state)) for chain, state in states.items()]
        if self.width == 1:
            return lanes[0]
        # Copies of the last chain fill the batch, so that one program serves all.
        lanes += lanes[-1:] * (self.width - len(lanes))
        return jax.device_put(jax.tree.map(lambda *x: np.stack(x), *lanes), self.device)

    @runtime.double_precision()
    def advance(self, batch: Batch, edges: np.ndarray, warmup: int) -> tuple[Batch, Any, Any]:
        span = edges.astype(np.int64), np.int64(warmup)
        states, draws, counts = self.compiled[1](self.arrays, self.seed, *batch, *span)
        return (batch[0], states), draws, counts

    @runtime.double_precision()
    def scatter(self, results: Any, first: int | None = None) -> list[Any]:
        if self.width == 1:
            return [results]
        if first is not None:
            results = jax.tree.map(lambda leaf: leaf[:, :first], results)
        results = jax.device_get(results)
        return [jax.tree.map(itemgetter(lane), results) for lane in range(self.width)]


@runtime.double_precision()
def program_for(sweep: Sweep, panel: Panel, seed: int, device: Any, width: int = 1) -> Program:
    """One program serves every seed and length of run."""
    foreign: list[type] = []
    settings = [jax.config.values.get(name) for name in _SETTINGS]
    options = (settings, os.environ.get("XLA_FLAGS"), runtime.compiler_options(), forms_forced())
    description = _describe((sweep, panel, options, width), foreign)
    arrays, rest = eqx.partition((sweep, panel), eqx.is_array)
    arrays, structure = jax.tree.flatten(jax.device_put(arrays, device))
    stored = False
    if (description, device) not in _loaded:
        # Nothing tells whether a user's own code has changed since another process compiled it.
        path = None if foreign else compile_cache.path_for(repr(description), device)
        compiled = compile_cache.load(path, device) if path else None
        if compiled is None:
            compiled = _compile(
                lambda leaves: eqx.combine(jax.tree.unflatten(structure, leaves), rest),
                arrays,
                device,
                path,
                width,
            )
            stored = path is not None
        _loaded[description, device] = compiled
    return Program(_loaded[description, device], arrays, np.int64(seed), stored, width, device)


def _describe(value: Any, foreign: list[type]) -> Any:
    """All but the values of arrays. Any type that is not this package's is added to ``foreign``."""
    kind = type(value)
    if eqx.is_array(value):
        return value.shape, str(value.dtype)
    if kind in (list, tuple, dict):
        return tuple(
            _describe(each, foreign) for each in (value.items() if kind is dict else value)
        )
    if not kind.__module__.startswith("protovar_jax.") or not dataclasses.is_dataclass(value):
        foreign += [kind] * (kind not in (bool, int, float, str, type(None)))
    if isinstance(value, eqx.Module):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return kind, _describe(fields, foreign)
    leaves, structure = jax.tree.flatten(value)
    if jax.tree_util.treedef_is_leaf(structure):
        return kind, value
    return structure, _describe(leaves, foreign)


def _compile(
    whole: Callable[[list[Any]], tuple[Sweep, Panel]],
    arrays: list[Any],
    device: Any,
    path: Path | None,
    width: int,
) -> list[Compiled]:
    structures = []

    def keys(seed: Any, chain: Any) -> Any:
        return jax.random.split(jax.random.fold_in(runtime.random_key(seed), chain))

    def start(arrays: list[Any], seed: Any, chain: Any) -> dict[str, Any]:
        sweep, panel = whole(arrays)
        state = sweep.init(keys(seed, chain)[0], panel)
        structures.append((jax.tree.structure(state), list(named_leaves(state))))
        return named_leaves(state)

    def advance(arrays: list[Any], seed: Any, chain: Any, leaves: Any, *span: Any) -> Any:
        (sweep, panel), (structure, names) = whole(arrays), structures[0]
        state = jax.tree.unflatten(structure, [leaves[name] for name in names])
        state, draws, counts = stretches.advance(sweep, keys(seed, chain)[1], panel, state, *span)
        return named_leaves(state), draws, counts

    def compiled(function: Any, options: dict[str, Any], *arguments: Any) -> Compiled:
        if path:
            # A program that comes from JAX's own cache loses its kernels when it is stored again.
            # A name of its own keeps it from being found there.
            function.__name__ += f"_{uuid.uuid4().hex}"
        placed = jax.sharding.SingleDeviceSharding(device)
        shapes = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=placed), arguments
        )
        with runtime.forms_for(device):
            return jax.jit(function, compiler_options=options).lower(*shapes).compile()

    number, edges = np.int64(0), np.zeros(stretches.STRETCH + 1, np.int64)
    first = compiled(start, stretches.START_OPTIONS, arrays, number, number)
    lanes, step = (number, first.out_info), advance
    if width > 1:
        lanes = jax.tree.map(lambda x: jax.ShapeDtypeStruct((width, *x.shape), x.dtype), lanes)
        step = jax.vmap(advance, (None, None, 0, 0, None, None))
    both = [
        first,
        compiled(step, runtime.compiler_options(), arrays, number, *lanes, edges, number),
    ]
    if path:
        compile_cache.save(path, both)
    return both
