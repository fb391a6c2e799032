"""Bytes and text from a user's file, whatever its compression and encoding."""

import codecs
import importlib
import io
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from pulm.errors import InputError

MAX_BYTES = 2**30
ZIP = b"PK\x03\x04"
COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh91AY": "bz2", b"\xfd7zXZ": "lzma"}
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
NOT_DATA = {
    r"(?i)\s*<(!doctype|!--|\?xml|html|head|body|title|h1|div|p>)": "is an HTML or XML page, not "
    "data. If a download failed, get the raw file again.",
    r'\s*(\{\s*"|\[\s*[\[{])': "is JSON. Save the data as CSV.",
    r"version https://git-lfs": "is a Git LFS pointer, not the data. Run git lfs pull.",
}


@contextmanager
def reading(path: object, kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a broken file into a message that names the file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from None
        raise InputError(
            f"{path} is cut short or damaged as {kind} ({str(error)[:200]}). Save or copy it again."
        ) from None


def check_bytes(count: int, path: object) -> None:
    if count > MAX_BYTES:
        raise InputError(
            f"{path} holds more than the limit of {MAX_BYTES // 2**20:,} MiB. "
            "Use a part of it, or give each node its own file."
        )


def read_bytes(path: Path) -> bytes:
    with reading(path, "a file"):
        check_bytes(path.stat().st_size, path)
        with path.open("rb") as file:
            return unpacked(_read_bounded(file, path), path)


def is_archive(data: bytes) -> bool:
    """Return whether the bytes are a zip or a tar archive. A workbook is a zip archive too."""
    return data.startswith(ZIP) or data[257:262] == b"ustar"


def unpacked(data: bytes, path: object) -> bytes:
    start = re.sub(rb"^BZh\d", b"BZh9", data[:8])
    for magic, module in COMPRESSIONS.items():
        if start.startswith(magic):
            with reading(path, module):
                return _read_bounded(importlib.import_module(module).open(io.BytesIO(data)), path)
    return data


def _read_bounded(file: IO[bytes], path: object) -> bytes:
    content = io.BytesIO()
    while block := file.read(2**20):
        content.write(block)
        check_bytes(content.tell(), path)
    return content.getvalue()


def decode(data: bytes, path: Path, encoding: str | None) -> tuple[str, list[str]]:
    """Return the text with line feeds as line ends, and a note if its encoding was a guess."""
    notes = []
    chosen = encoding or _unicode_kind(data)
    try:
        text = data.decode(chosen)
    except LookupError:
        raise InputError(f'task.encoding = "{encoding}" is unknown. Try "cp1252".') from None
    except UnicodeError as error:
        if encoding or chosen != "utf-8":
            raise InputError(
                f"{path} is not valid {chosen} ({error}). Save it as UTF-8. Or set task.encoding."
            ) from None
        # Windows-1252 leaves five bytes undefined. Reading those as Latin-1 keeps them distinct.
        letters = "".join(bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(256))
        text = data.removeprefix(codecs.BOM_UTF8).decode("latin-1").translate(letters)
        notes.append("It is not Unicode, and was read as Windows-1252 (see task.encoding).")
    start = text[:2000].lstrip("\ufeff")
    if len(re.findall(r"[\0-\x08\x0e-\x19]", start)) > 2 + len(start) // 20:
        raise InputError(f"{path} is in no format that pulm reads. Save it as CSV, xlsx or npz.")
    for pattern, complaint in NOT_DATA.items():
        if re.match(pattern, start):
            raise InputError(f"{path} {complaint}")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\0", "").replace("\ufeff", "")
    return text.rstrip("\x1a"), notes


def _unicode_kind(data: bytes) -> str:
    for mark, kind in MARKS.items():
        if data.startswith(mark):
            return kind
    even, odd = data[0:200:2], data[1:200:2]
    if odd.count(0) > len(odd) / 2 and 0 not in even:
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and 0 not in odd:
        return "utf-16-be"
    return "utf-8"


def lines_of(text: str) -> Iterator[str]:
    """Yield the text's lines lazily, with their line ends, splitting only at line feeds."""
    return (match.group() for match in re.finditer(r".*\n|.+", text))


def tidy(cell: str) -> str:
    """Normalize the cell's Unicode and white space, removing differences a reader cannot see."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("\u200b", "")
    return " ".join(cell.split())
