"""What every command shares: plain errors and warnings, the compile cache and the output folder."""

import atexit
import contextlib
import functools
import gc
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

import protovar_jax as pv
from protovar_jax.alerts import DataWarning, with_warnings
from protovar_jax.cli.invocations import current
from protovar_jax.cli.options import given
from protovar_jax.locking import held
from protovar_jax.writing import remove_drafts, replacing

if TYPE_CHECKING:
    import pandas as pd

_FORMULA = r"^(?=[=+\-@\t\r])"
_UNFINISHED = ".unfinished-"
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


@contextlib.contextmanager
def plain_errors() -> Iterator[None]:
    """Show warnings and bad input as one line each, without a traceback."""

    @functools.cache
    def show_once(message: str) -> None:
        typer.echo(f"Warning: {message}", err=True)

    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: show_once(str(message))
        try:
            repeats = current.get().repeats
            while repeats:
                warnings.warn(repeats.pop(0), DataWarning, stacklevel=1)
            yield
        except (ValueError, OSError, MemoryError) as error:
            typer.echo(f"Error: {error}", err=True)
            raise typer.Exit(1) from None


@contextlib.contextmanager
def running(out: Path, files: tuple[str, ...], overwrite: bool) -> Iterator[None]:
    """Hold the folder, and check first that it can be written, so that no finished work is refused."""
    with plain_errors(), _rare_collections():
        existing = next(folder for folder in (out, *out.absolute().parents) if folder.exists())
        if not existing.is_dir() or not os.access(existing, os.W_OK):
            raise PermissionError(
                f"{existing} is not a folder that can be written. Choose another --out."
            )
        try:
            with held(out), _finishing(out, files, overwrite):
                _use_compile_cache()
                yield
        except KeyboardInterrupt:
            typer.echo("Interrupted. The same command goes on from here.", err=True)
            raise typer.Exit(130) from None
    typer.echo(f"Wrote {', '.join(files)} to {out}")


@contextlib.contextmanager
def _finishing(out: Path, files: tuple[str, ...], overwrite: bool) -> Iterator[None]:
    """Replace no result unasked, but for those that this very command left when it was cut short."""

    def taken() -> list[Path]:
        return [out / name for name in files if (out / name).exists()]

    mark = out / f"{_UNFINISHED}{current.get().digest}"
    if not overwrite:
        if taken() and not mark.exists():
            raise FileExistsError(
                f"{taken()[0]} exists. Choose another --out, or pass --overwrite."
            )
        mark.touch()
    for name in files:
        remove_drafts(out / name)
    try:
        yield
    except BaseException:
        if not taken():
            mark.unlink(missing_ok=True)
        raise
    for each in out.glob(f"{_UNFINISHED}*"):
        each.unlink()


def warned_of() -> list[str]:
    """All that this command has shown as a warning so far."""
    return list(current.get().warned.messages)


def write_report(out: Path, posterior: "pv.Posterior", *results: Any, **more: Any) -> None:
    """With every warning that the command has shown."""
    with_warnings(posterior, warned_of())
    pv.write_report(out / "report.html", posterior, *results, **more, overwrite=True)


def warn_of_unused(context: typer.Context, names: Iterable[str], reason: str) -> None:
    """Of those options, the ones that were given."""
    if flags := [f"--{name.replace('_', '-')}" for name, x in given(context, names).items() if x]:
        warnings.warn(f"No use is made of {', '.join(flags)} {reason}.", DataWarning, stacklevel=2)


def load_fit(saved: Path) -> "pv.Posterior":
    return pv.load(saved / "posterior.nc" if saved.is_dir() else saved)


@contextlib.contextmanager
def _rare_collections() -> Iterator[None]:
    """Imports and plots make objects by the million, and Python would search them for a second."""
    usual = gc.get_threshold()
    atexit.register(gc.freeze)
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def _use_compile_cache() -> None:
    """Fits and backtests keep their own programs. This is for the others, such as a scenario's."""
    import jax

    from protovar_jax.running import compile_cache

    if jax.config.values["jax_compilation_cache_dir"] is None and (place := compile_cache.folder()):
        compile_cache.trim(place, "*-cache")
        jax.config.update("jax_compilation_cache_dir", str(place))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)


def write_tables(out: Path, tables: Mapping[str, "pd.DataFrame"]) -> None:
    for name, table in tables.items():
        # A spreadsheet would run a name such as "=A1" as a formula; an apostrophe keeps it text.
        text = [
            column
            for column in table
            if table[column].dtype.kind == "O" and column not in ("time", "origin")
        ]
        safe = table.assign(
            **{column: table[column].replace(_FORMULA, "'", regex=True) for column in text}
        )
        with replacing(out / name, overwrite=True) as draft:
            safe.to_csv(draft, index=False, float_format="%.10g")
