"""The named data sets, downloaded once into a cache and checked at every use.

A download goes into a hidden partial file, which survives a stall or an interruption. The next
request asks only for the rest. The file gets its real name once it has the right checksum.

The library pooch does the same job, but has no lock for nodes that start together, and no limit on
the size of a download.
"""

import functools
import hashlib
import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote, urlsplit

from pulm.errors import InputError
from pulm.files import cache_folder

if TYPE_CHECKING:
    import requests

MAX_DOWNLOAD = 256 * 2**20
BLOCK = 2**16
TIMEOUT = 20  # seconds without a byte


@dataclass(frozen=True)
class Published:
    """Where to download a named data set, and the checksums of its files."""

    addresses: tuple[str, ...]
    """The base URLs of the mirrors, each of which holds all the files."""
    checksums: dict[str, str]
    """Each file's checksum, as `algorithm:digest`, by the file's name."""


CATALOGUE = {
    "mnist": Published(
        (
            "https://ossci-datasets.s3.amazonaws.com/mnist",
            "https://storage.googleapis.com/cvdf-datasets/mnist",
        ),
        {
            "train-images-idx3-ubyte.gz": "sha256:"
            "440fcabf73cc546fa21475e81ea370265605f56be210a4024d2ca8f203523609",
            "train-labels-idx1-ubyte.gz": "sha256:"
            "3552534a0a558bbed6aed32b30c495cca23d567ec52cac8be1a0730e8010255c",
            "t10k-images-idx3-ubyte.gz": "sha256:"
            "8d422c7b0a1c1c79245a5bcf07fe86e33eeafee792b84584aec276f5a2dbc4e6",
            "t10k-labels-idx1-ubyte.gz": "sha256:"
            "f7ae60f92e00ec6debd23a6088c31dbd2371eca3ffa0defaefb259924204aec6",
        },
    ),
    "cifar10": Published(
        ("https://www.cs.toronto.edu/~kriz",),
        {"cifar-10-binary.tar.gz": "md5:c32a1d4ab5d03f1284b67883e8d87530"},
    ),
    "har": Published(
        ("https://archive.ics.uci.edu/ml/machine-learning-databases/00240",),
        {"UCI HAR Dataset.zip": "md5:53e099237392e0b9602f8c38f578bd8f"},
    ),
}


def is_cached(name: str) -> bool:
    """Return whether all files of a named data set are in the cache, without reading them."""
    return all(os.path.isfile(cache_folder() / name / file) for file in CATALOGUE[name].checksums)


def fetch(name: str) -> Path:
    """Download the data set if needed. Return its archive, or the folder of its files."""
    folder, checksums = cache_folder() / name, CATALOGUE[name].checksums

    def wanted() -> list[str]:
        return [file for file in checksums if not _has_checksum(folder / file, checksums[file])]

    if wanted():
        from filelock import FileLock

        try:
            folder.mkdir(parents=True, exist_ok=True)
            # Nodes start together. One of them downloads, and the others then find the files.
            with FileLock(folder / ".lock"):
                for file in wanted():
                    _download(name, folder / file)
        except OSError as error:
            raise InputError(
                f"cannot get {name}: {error}.\nPut {' and '.join(map(repr, wanted()))} from "
                f"{CATALOGUE[name].addresses[0]}/ into {folder}, or set task.data to a copy. "
                "PULM_CACHE chooses another folder, and PULM_MIRROR another server."
            ) from None
    return folder if len(checksums) > 1 else folder.joinpath(*checksums)


def _has_checksum(path: Path, checksum: str) -> bool:
    algorithm, _, expected = checksum.partition(":")
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, algorithm).hexdigest() == expected
    except OSError:
        return False


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


def _download(name: str, target: Path) -> None:
    """Try the mirrors in turn. Each continues the partial file that the one before it left."""
    mirror = os.environ.get("PULM_MIRROR")
    partial = target.with_name(f".{target.name}.partial")
    failures = [f"{target} has the wrong checksum"] if target.exists() else []
    for address in [f"{mirror.rstrip('/')}/{name}"] if mirror else CATALOGUE[name].addresses:
        url = f"{address}/{quote(target.name)}"
        try:
            _complete(url, partial, CATALOGUE[name].checksums[target.name], target.name)
            partial.replace(target)
            return
        except OSError as error:
            failures.append(f"{url}: {error}")
    if kept := _size(partial):
        failures.append(f"{kept:,} bytes are kept, and the next attempt continues from there")
    raise OSError("; ".join(failures))


def _complete(url: str, partial: Path, checksum: str, title: str) -> None:
    """Download until `partial` has the checksum, reconnecting for as long as the file grows."""
    may_start_again = True
    while not _has_checksum(partial, checksum):
        before = _size(partial)
        try:
            _transfer(url, partial, title)
        except OSError:
            if _size(partial) <= before:
                raise
            continue
        if not _has_checksum(partial, checksum):
            partial.unlink(missing_ok=True)
            if not (before and may_start_again):
                raise OSError("the download has the wrong checksum")
            may_start_again = False  # The bytes that were kept may have been the damaged ones.


def _transfer(url: str, partial: Path, title: str) -> None:
    """Ask for the bytes that `partial` lacks, and write those that come. Raise only `OSError`."""
    from http.client import HTTPException

    from rich.console import Console
    from rich.progress import DownloadColumn, Progress
    from urllib3.exceptions import HTTPError

    columns = *Progress.get_default_columns(), DownloadColumn()
    try:
        with (
            _opened(url, _size(partial)) as (body, start, length),
            # Not truncated yet: if the server starts from 0 and then stalls, nothing is lost.
            partial.open("r+b" if partial.exists() else "wb") as file,
            Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as progress,
        ):
            bar = progress.add_task(title, completed=start, total=length and start + length)
            file.seek(start)
            while block := body.read(BLOCK):
                if file.tell() + len(block) > MAX_DOWNLOAD:
                    partial.unlink()
                    raise OSError("the download is far too large")
                progress.advance(bar, file.write(block))
            if length and file.tell() < start + length:
                raise OSError("the connection closed early")
            file.truncate()
    except (OSError, ValueError, HTTPException, HTTPError) as error:
        cause: BaseException = error  # The libraries wrap the plain reason in several long ones.
        while isinstance(inner := cause.__cause__ or cause.__context__, OSError | HTTPError):
            cause = inner
        raise OSError(str(cause)) from None


@contextmanager
def _opened(url: str, offset: int) -> Iterator[tuple[Any, int, int | None]]:
    """Ask for the file from `offset` on. Yield the body, the offset that it has, and its length."""
    if urlsplit(url).scheme not in ("http", "https"):
        from urllib.request import urlopen

        with urlopen(url, timeout=TIMEOUT) as body:  # requests knows neither file nor ftp.
            yield body, 0, int(body.headers["Content-Length"] or 0) or None
        return
    with _get(url, {"Range": f"bytes={offset}-"} if offset else {}) as response:
        if offset and response.status_code == 416:  # The file has no bytes beyond the offset.
            yield io.BytesIO(), offset, None
            return
        response.raise_for_status()
        length = int(response.headers.get("Content-Length") or 0) or None
        # The raw bytes, since some servers declare a .gz file as an encoding, to be undone.
        yield response.raw, offset if response.status_code == 206 else 0, length


def _get(url: str, headers: dict[str, str]) -> "requests.Response":
    """Trust the certificates of requests, or else the system's, which may know a private mirror."""
    import ssl

    import requests

    headers = headers | {"Accept-Encoding": "identity"}
    get = functools.partial(requests.get, url, headers=headers, stream=True, timeout=TIMEOUT)
    system = ssl.get_default_verify_paths()
    trusted: list[bool | str] = [True, *filter(None, (system.cafile, system.capath))]
    for certificates in trusted:
        try:
            return get(verify=certificates)
        except requests.exceptions.SSLError as error:
            refusal = error
    raise refusal
