"""The command that races variants of the sampler."""

from typing import Annotated, Any

import typer

import protovar_jax as pv
from protovar_jax.alerts import unknown
from protovar_jax.cli import options
from protovar_jax.cli.inputs import stated_spec
from protovar_jax.cli.options import assignments, given, split_names
from protovar_jax.cli.session import running, write_tables
from protovar_jax.writing import replacing

_FILES = ("race.csv", "seeds.csv", "race.png")
_USUAL = ["default=harmonic", "paper=zigzag,px-mh,no-moves"]


@options.taking(options.MODEL, options.READING, options.SHAPING)
def race(
    context: typer.Context,
    out: options.Out,
    data: options.Data = None,
    spec: options.SpecFile = None,
    variant: Annotated[
        options.Names,
        typer.Option(
            metavar="NAME=WORDS",
            help="A latent sampler, a covariance step, and no-moves or moves as for --moves. Repeatable.",
            show_default=" and ".join(_USUAL),
        ),
    ] = None,
    seeds: Annotated[int, typer.Option(min=1, help="Chains of each variant.")] = 4,
    draws: options.Draws = None,
    warmup: options.Warmup = None,
    thin: options.Thin = None,
    seed: options.FitSeed = None,
    device: options.Device = None,
    progress: options.Progress = True,
    overwrite: options.Overwrite = False,
) -> None:
    """Race variants of the sampler, and check that they agree on the posterior.

    By default each seed has 500 warm-up sweeps and 1,000 draws. A spec's [fit] is not used.
    """
    with running(out, _FILES, overwrite):
        from matplotlib.figure import Figure

        words = assignments("--variant", variant or _USUAL, str, _USUAL[1])
        variants = {name: _options_of(split_names([each])) for name, each in words.items()}
        stated = stated_spec(context)
        chosen = given(context, ("seeds", "draws", "warmup", "thin", "seed", "device", "progress"))
        result = pv.compare_samplers(stated.model, stated.data, variants, **chosen)
        tables = (result.table.reset_index(), result.by_seed.reset_index())
        write_tables(out, dict(zip(_FILES, tables, strict=False)))
        figure = Figure(figsize=(9, 2 + 0.4 * result.by_seed.shape[1]), layout="constrained")
        result.plot(ax=figure.add_subplot())
        with replacing(out / _FILES[2], overwrite=True) as draft:
            figure.savefig(draft, format="png", dpi=150)
        typer.echo(repr(result))


def _options_of(words: list[str]) -> dict[str, Any]:
    from protovar_jax.fitting.variants import MOVE_NAMES, PART_OF
    from protovar_jax.spec.stated_moves import build_moves

    known = [*PART_OF, "no-moves", *MOVE_NAMES, *(f"no-{name}" for name in MOVE_NAMES)]
    chosen: dict[str, Any] = {}
    for word in words:
        if word not in known:
            raise unknown("word of --variant:", word, known)
        if word in PART_OF and chosen.setdefault(PART_OF[word], word) != word:
            raise ValueError(f"--variant has both {chosen[PART_OF[word]]} and {word}. Keep one.")
    moves = ["none" if word == "no-moves" else word for word in words if word not in PART_OF]
    return chosen | ({"moves": build_moves(moves)} if moves else {})
