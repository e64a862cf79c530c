"""The stored fit: versioned NetCDF in ArviZ's layout. docs/file-format.md describes it."""

import json
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from protovar_jax.dates.frequencies import timestamps
from protovar_jax.dates.stored import describe_index, describe_rule, rebuild_index
from protovar_jax.model.model import Model
from protovar_jax.writing import PatientFile, replacing

FORMAT = "protovar-jax posterior"
FORMAT_VERSION = 2


class Contents(NamedTuple):
    model: Model
    data: pd.DataFrame
    draws: xr.Dataset
    counts: xr.Dataset
    settings: dict[str, Any]
    states: dict[str, np.ndarray]


def to_datatree(contents: Contents) -> xr.DataTree:
    model, data, draws, counts, settings, states = contents
    time = timestamps(data.index)
    # Names are values of a coordinate, never names of variables, so any text is allowed.
    observed = xr.Dataset(
        {"data": (("time", "variable"), data.to_numpy())},
        coords={"time": time.to_numpy(), "variable": data.columns.to_numpy(object)},
    )
    attributes = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "model": json.dumps(model.to_dict()),
        "settings": json.dumps(settings),
        "index": json.dumps(describe_index(data.index)),
        "index_rule": json.dumps(describe_rule(data.index)),
    }
    groups = {
        "/": xr.Dataset(attrs=attributes),
        "posterior": draws.assign_coords(time=time[model.lags :].to_numpy()),
        "sample_stats": counts.sel(stage="sampling", drop=True).assign_coords(draw=draws["draw"]),
        "observed_data": observed,
        "sampler_counts": counts,
        "sampler_state": xr.Dataset(
            {
                name: (("chain", *(f"{name}_{axis}" for axis in range(1, leaf.ndim))), leaf)
                for name, leaf in states.items()
            }
        ),
    }
    return xr.DataTree.from_dict(groups)


def write(contents: Contents, path: Path, overwrite: bool) -> None:
    with replacing(path, overwrite) as draft, PatientFile(draft) as file:
        tree = to_datatree(contents)
        # Checksums let ``read`` notice damage within the draws. One chunk spans a few hundred.
        encoding = {
            node.path: {
                name: {"fletcher32": True, "chunksizes": _chunk(array)}
                for name, array in node.data_vars.items()
                if array.size
            }
            for node in tree.children.values()
        }
        tree.to_netcdf(file, engine="h5netcdf", encoding=encoding)


def _chunk(array: xr.DataArray) -> tuple[int, ...]:
    most = {"chain": 1, "draw": 250}
    return tuple(min(size, most.get(str(axis), size)) for axis, size in array.sizes.items())


def read(path: Path) -> Contents:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Give the path of a saved fit.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", decode_times=False) as tree:
            if tree.attrs["format"] != FORMAT:
                raise ValueError(f"its format is {tree.attrs['format']!r}")
            if (version := int(tree.attrs["format_version"])) <= FORMAT_VERSION:
                return _contents(tree.load())
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"{path} is damaged, or is not a fit saved by protovar-jax ({error}). Restore it from "
            "a copy, or fit again."
        ) from error
    raise ValueError(
        f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
        "Upgrade protovar-jax to open it."
    )


def _contents(tree: xr.DataTree) -> Contents:
    model = Model.from_dict(json.loads(tree.attrs["model"]))
    observed = tree["observed_data"]["data"]
    index = _index(tree.attrs, observed["time"].variable)
    data = pd.DataFrame(observed.to_numpy(), index, observed["variable"].to_numpy().tolist())
    draws = tree["posterior"].to_dataset().drop_encoding()
    text = {
        name: draws[name].to_numpy().astype(object)
        for name in ("equation", "variable", "cell", "regressor", "cut", "seasonal", "season")
        if name in draws.coords
    }
    draws = draws.assign_coords({"time": index[model.lags :].rename("time"), **text})
    counts = tree["sampler_counts"].to_dataset().drop_encoding()
    states = {str(name): leaf.to_numpy() for name, leaf in tree["sampler_state"].data_vars.items()}
    return Contents(model, data, draws, counts, json.loads(tree.attrs["settings"]), states)


def _index(attributes: dict[Any, Any], time: xr.Variable) -> pd.Index:
    described, clock = json.loads(attributes["index"]), None
    if described["kind"] == "timestamp":
        unit: Literal["ns", "us"] = "ns" if described["unit"] == "ns" else "us"
        clock = pd.DatetimeIndex(xr.coders.CFDatetimeCoder(time_unit=unit).decode(time).to_numpy())
    return rebuild_index(
        described, json.loads(attributes.get("index_rule", "{}")), len(time), clock
    )
