"""Where the St. Louis Fed keeps each vintage of FRED-MD, and how to tell that a file is one."""

import io
import re
import zipfile
import zlib
from urllib.parse import urljoin

import pandas as pd

from protovar_jax.tables.options import check_bytes

_EARLY_ARCHIVE = "historical_fred-md.zip"
_ARCHIVE = "historical-vintages-of-fred-md-2015-01-to-{year}-12.zip"
_FIRST_ARCHIVE_YEAR = 2024
# The federal shutdown of 2025 held back most releases, so these vintages may end earlier.
_DELAYED = ("2025-10", "2025-11", "2025-12")


def dated_addresses(url: str, vintage: str) -> list[str]:
    """Under each name that the publisher has used: ``2026-08``, ``2026-08-md`` and ``2026-rev-08-md``."""
    suffix = "" if "{vintage}-md" in url else "-md"
    names = (vintage, vintage + suffix, vintage.replace("-", "-rev-") + suffix)
    return list(dict.fromkeys(url.replace("{vintage}", name) for name in names))


def addresses(url: str, vintage: str) -> list[str]:
    """Those, and then the archives. All are on the server of ``url``, beside it or one folder up."""
    if "{vintage}" not in url:
        return [url]
    names, now = dated_addresses(url, vintage), pd.Period.now("M")
    if (year := int(vintage[:4])) < 2015:
        return [*names, urljoin(url, f"../{_EARLY_ARCHIVE}")]
    # The archive is renamed as years are added to it.
    years = range(max(year, _FIRST_ARCHIVE_YEAR), max(now.year, _FIRST_ARCHIVE_YEAR + 1))
    return [*names, *(urljoin(url, f"../{_ARCHIVE.format(year=last)}") for last in years)]


def unpacked(body: bytes, vintage: str) -> bytes:
    """The vintage's file from a zip archive. Anything else is returned as it is."""
    if not body.startswith(b"PK"):
        return body
    year, month = map(int, vintage.split("-"))
    wanted = re.compile(
        rf"(.*/)?(fred-?md[_-])?{year}(-rev)?[-m]0?{month}(-md)?\.csv", re.IGNORECASE
    )
    try:
        with zipfile.ZipFile(io.BytesIO(body)) as archive:
            for member in archive.infolist():
                if wanted.fullmatch(member.filename):
                    check_bytes(member.file_size)
                    return archive.read(member)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise ValueError(f"the archive cannot be read ({error}).") from None
    raise ValueError(f"the archive has no file for the vintage {vintage}.")


def check_last_row(last: pd.Period, vintage: str) -> None:
    """A vintage ends in the month before its own."""
    expected = pd.Period(vintage, "M") - 1
    allowed = [expected - back for back in range(3 if vintage in _DELAYED else 1)]
    if str(last) not in map(str, allowed):
        raise ValueError(f"the file ends in {last}, and the vintage {vintage} ends in {expected}.")
