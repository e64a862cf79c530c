"""Get the publishers' files into a folder that ``datasets.paper`` reads."""

import os
import re
import time
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import platformdirs
import requests

from protovar_jax.alerts import unknown, whole_number
from protovar_jax.tables.options import ReadOptions, check_bytes
from protovar_jax.tables.series_file import read_file
from protovar_jax.writing import replacing


class Source(NamedTuple):
    url: str
    prefix: str
    """Of the file's name, which ends in a month."""
    column: str
    """A series that a good file has."""
    months_ahead: int
    """From the file's last row to the month in its name. FRED-MD is named by its vintage."""


_FRED_MD = "https://www.stlouisfed.org/-/media/project/frbstl/stlouisfed/research/fred-md/monthly"
SOURCES = {
    "fredmd": Source(_FRED_MD + "/{vintage}.csv", "fredmd_", "FEDFUNDS", 1),
    "usrec": Source(
        "https://fred.stlouisfed.org/graph/fredgraph.csv?id=USREC", "USREC_", "USREC", 0
    ),
    "ebp": Source(
        "https://www.federalreserve.gov/econres/notes/feds-notes/ebp_csv.csv", "ebp_", "ebp", 0
    ),
}
_FIRST_PAUSE_SECONDS = 1.0
_PASSING_STATUSES = (408, 429, 500, 502, 503, 504)
# A whole transfer may take this many time-outs, so that a trickle cannot go on for ever.
_TIMEOUTS_IN_ALL = 10


def cache_folder() -> Path:
    return platformdirs.user_cache_path("protovar-jax") / "data"


def download(
    folder: str | os.PathLike[str] | None = None,
    *,
    vintage: str | None = None,
    refresh: bool = False,
    timeout: float = 30,
    retries: int = 3,
    urls: Mapping[str, str] | None = None,
) -> dict[str, Path]:
    """Get FRED-MD, the recession indicator and the excess bond premium from their publishers.

    Args:
        folder: by default, the user's cache.
        vintage: of FRED-MD, such as ``"2024-02"``. By default the current one.
        refresh: ask again for files that are there. A later release is put beside the earlier
            one; a file that ends in the same month is replaced.
        timeout: seconds of silence after which an attempt is given up.
        retries: further attempts after a failure that may pass.
        urls: other addresses for ``"fredmd"``, ``"usrec"`` or ``"ebp"``.

    Returns:
        The newest file of each.

    Raises:
        ConnectionError: some file could not be had. The others are kept.
    """
    folder, urls = Path(folder or cache_folder()), dict(urls or {})
    for name in urls.keys() - SOURCES:
        raise unknown("source", name, SOURCES)
    if vintage is not None and not re.fullmatch(r"\d{4}-\d\d", vintage):
        raise ValueError(f"vintage={vintage!r} is not a month. Write it as '2024-02'.")
    if not timeout > 0:
        raise ValueError(f"timeout={timeout!r}: use a positive number of seconds.")
    retries = whole_number("retries", retries, 0)

    paths, failures = {}, []
    for name, source in SOURCES.items():
        month = vintage if name == "fredmd" else None
        present = sorted(folder.glob(f"{source.prefix}{month or '[12]???-??'}.csv"))
        url = urls.get(name, source.url).replace("{vintage}", month or "current")
        try:
            if present and not refresh:
                paths[name] = present[-1]
            else:
                paths[name] = _keep(_fetch(url, timeout, retries), source, folder, month)
        except ValueError as error:
            failures.append(f"{name} from {url}: {error}")
    if failures:
        raise ConnectionError(
            "\n".join(["Could not download", *failures])
            + "\nIf you are offline or behind a proxy, connect or set HTTPS_PROXY, and try again. If "
            "an address has moved, give the new one with --url NAME=ADDRESS, or save the file by "
            f"hand in {folder}."
        )
    return paths


def _fetch(url: str, timeout: float, retries: int) -> bytes:
    # urllib3's own retries would not cover a transfer that breaks off after the headers.
    for attempt in range(retries + 1):
        time.sleep(_FIRST_PAUSE_SECONDS * min(2**attempt - 1, 30))
        try:
            with requests.get(url, timeout=timeout, stream=True) as response:
                if response.ok:
                    return _body(response, time.monotonic() + _TIMEOUTS_IN_ALL * timeout)
                reason = f"the server answered {response.status_code} {response.reason}"
                if response.status_code not in _PASSING_STATUSES:
                    raise ValueError(f"{reason}.")
        except requests.Timeout:
            reason = f"no answer in time (timeout={timeout:g} seconds)"
        except requests.exceptions.SSLError:
            raise ValueError("its certificate is not trusted. Set REQUESTS_CA_BUNDLE.") from None
        except (requests.ConnectionError, requests.exceptions.ChunkedEncodingError):
            reason = "no connection, or a broken one"
        except requests.RequestException as error:
            raise ValueError(str(error)) from None
    raise ValueError(f"{reason}; attempts: {retries + 1}.")


def _body(response: requests.Response, deadline: float) -> bytes:
    body = bytearray()
    for chunk in response.iter_content(4096):
        body += chunk
        check_bytes(len(body))
        if time.monotonic() > deadline:
            raise requests.Timeout
    return bytes(body)


def _keep(body: bytes, source: Source, folder: Path, vintage: str | None) -> Path:
    """Only a file that reads, and holds what it should, takes a place in the folder."""
    trial = folder / f".{source.prefix}{os.getpid()}.trial"
    folder.mkdir(parents=True, exist_ok=True)
    try:
        trial.write_bytes(body)
        table = read_file(trial, ReadOptions()).table
    except ValueError as error:
        raise ValueError(str(error).removeprefix(f"{trial}: ")) from None
    finally:
        trial.unlink(missing_ok=True)
    if source.column not in table:
        raise ValueError(f"the file has no series {source.column}.")
    path = folder / f"{source.prefix}{vintage or table.index[-1] + source.months_ahead}.csv"
    with replacing(path, overwrite=True) as draft:
        draft.write_bytes(body)
    return path
