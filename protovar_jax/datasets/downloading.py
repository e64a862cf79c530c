"""Get the publishers' files into a folder that ``datasets.paper`` reads."""

import contextlib
import email.utils
import os
import re
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import platformdirs
import requests

from protovar_jax.alerts import unknown, whole_number
from protovar_jax.datasets import vintages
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
_LONGEST_PAUSE_SECONDS = 120


class _UnreachableError(ValueError):
    """The server gives nothing at present, so its other addresses are not worth trying."""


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
        vintage: of FRED-MD, such as ``"2024-02"``. By default the current one. It is looked for
            under its known names and then in the archives, and its last row must fit it.
        refresh: ask again for files that are there. A later release is put beside the earlier
            one; a file that ends in the same month is replaced.
        timeout: seconds of silence after which an attempt is given up.
        retries: further attempts after a failure that may pass. They wait as long as the server
            asks, up to two minutes.
        urls: other addresses for ``"fredmd"``, ``"usrec"`` or ``"ebp"``. The first may be that of a
            zip archive, or hold ``{vintage}``.

    Returns:
        The newest file of each.

    Raises:
        ConnectionError: some file could not be had. The others are kept.
    """
    folder, urls = Path(folder or cache_folder()), dict(urls or {})
    for name in urls.keys() - SOURCES:
        raise unknown("source", name, SOURCES)
    if vintage is not None and not re.fullmatch(r"[12]\d{3}-(0[1-9]|1[0-2])", str(vintage)):
        raise ValueError(f"vintage={vintage!r} is not a month. Write it as '2024-02'.")
    vintage = None if vintage is None else str(vintage)
    if not timeout > 0:
        raise ValueError(f"timeout={timeout!r}: use a positive number of seconds.")
    retries = whole_number("retries", retries, 0)

    paths, failures = {}, []
    for name, source in SOURCES.items():
        month = vintage if name == "fredmd" else None
        present = sorted(folder.glob(f"{source.prefix}{month or '[12]???-??'}.csv"))
        if present and not refresh:
            paths[name] = present[-1]
            continue
        url, reasons = urls.get(name, source.url), []
        others = vintages.other_addresses(url, month) if name == "fredmd" else []
        for address in (url.replace("{vintage}", month or "current"), *others):
            try:
                paths[name] = _keep(_fetch(address, timeout, retries), source, folder, month)
                break
            except ValueError as error:
                reasons.append(f"{name} from {address}: {error}")
                if isinstance(error, _UnreachableError):
                    break
        failures += [] if name in paths else reasons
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
    asked = 0.0
    for attempt in range(retries + 1):
        time.sleep(max(asked, _FIRST_PAUSE_SECONDS * min(2**attempt - 1, 30)))
        asked = 0.0
        try:
            with requests.get(url, timeout=timeout, stream=True) as response:
                if response.ok:
                    return _body(response, time.monotonic() + _TIMEOUTS_IN_ALL * timeout)
                reason = f"the server answered {response.status_code} {response.reason}"
                if response.status_code not in _PASSING_STATUSES:
                    raise ValueError(f"{reason}.")
                if (asked := _pause_asked(response)) > _LONGEST_PAUSE_SECONDS:
                    raise _UnreachableError(
                        f"{reason}, and asks for a wait of {asked:,.0f} seconds."
                    )
        except requests.Timeout:
            reason = f"no answer in time (timeout={timeout:g} seconds)"
        except requests.exceptions.SSLError:
            raise _UnreachableError(
                "its certificate is not trusted. Set REQUESTS_CA_BUNDLE."
            ) from None
        except (requests.ConnectionError, requests.exceptions.ChunkedEncodingError):
            reason = "no connection, or a broken one"
        except requests.RequestException as error:
            raise ValueError(str(error)) from None
    raise _UnreachableError(f"{reason}; attempts: {retries + 1}.")


def _pause_asked(response: requests.Response) -> float:
    """Retry-After holds seconds or a date. A date is set against the server's own clock."""
    stated = response.headers.get("Retry-After", "").strip()
    if stated.isdecimal():
        return float(stated)
    with contextlib.suppress(ValueError):
        now = response.headers.get("Date") or email.utils.formatdate()
        first, last = map(email.utils.parsedate_to_datetime, (now, stated))
        return last.timestamp() - first.timestamp()
    return 0.0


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
    if vintage is not None:
        body = vintages.unpacked(body, vintage)
    with tempfile.TemporaryDirectory() as scratch:
        trial = Path(scratch, "download")
        trial.write_bytes(body)
        try:
            table = read_file(trial, ReadOptions()).table
        except ValueError as error:
            raise ValueError(str(error).removeprefix(f"{trial}: ")) from None
    if source.column not in table:
        raise ValueError(f"the file has no series {source.column}.")
    if vintage is not None:
        vintages.check_last_row(table.index[-1], vintage)
    path = folder / f"{source.prefix}{vintage or table.index[-1] + source.months_ahead}.csv"
    with replacing(path, overwrite=True) as draft:
        draft.write_bytes(body)
    return path
