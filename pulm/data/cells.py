"""What a table's cell means: a number, a text, or nothing."""

import math
import re
import unicodedata

import numpy as np

from pulm.arrays import Vector

TEXT = np.dtypes.StringDType()
NO_TEXT = {"", "?", "na", "n/a", "nan", "null", "<na>", "#n/a", "\\n"}
# These may well be categories, such as "none" or "-", but among numbers they are gaps.
NO_NUMBER = NO_TEXT | {"-", "--", "–", "—", ".", "..", "none", "nil", "missing", "n.a."}
NO_NUMBER |= {"#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([, '’]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([. '’]\d{3})+(,\d*)?"),
}


def tidy(cell: str) -> str:
    """The cell without the differences that a reader cannot see."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("\u200b", "")
    return " ".join(cell.split())


def spelling(text: str) -> str:
    """The same for `Biscoe`, `BISCOE` and `Biscoe.`, but not for short codes like `a` and `A`."""
    return text.casefold().removesuffix(".") if len(text) > 2 else text


def number(cell: str, decimal: str = ".") -> float | None:
    """The cell's value: NaN for a gap, and None for a text."""
    if (value := _plain_number(cell, decimal)) is not None:
        return value
    cell = tidy(cell)
    if cell.lower() in NO_NUMBER:
        return math.nan
    if GROUPED[decimal].fullmatch(cell):
        cell = re.sub(rf"[^-+\d{decimal}]", "", cell)
    return _plain_number(cell, decimal)


def _plain_number(cell: str, decimal: str) -> float | None:
    if "_" in cell or (decimal == "," and "." in cell):
        return None
    try:
        return float(cell.replace(decimal, "."))
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    values = number(cell, "."), number(cell, ",")
    return any(value is not None and not math.isnan(value) for value in values)


def is_word(cell: str) -> bool:
    return number(cell, ".") is None and number(cell, ",") is None


def numbers(cells: Vector, decimal: str) -> tuple[Vector, Vector]:
    """The values of a row or column, with NaN for gaps and texts, and where the texts are."""
    values, texts = np.empty(len(cells)), np.zeros(len(cells), bool)
    for start in range(0, len(cells), 4096):
        block = slice(start, start + 4096)
        try:
            values[block] = _plain_numbers(cells[block], decimal)
        except ValueError:
            strings = cells[block].tolist()
            meaning = {cell: number(cell, decimal) for cell in set(strings)}
            found = [meaning[cell] for cell in strings]
            values[block], texts[block] = found, [value is None for value in found]
    return values, texts


def _plain_numbers(cells: Vector, decimal: str) -> Vector:
    for stray in "_" if decimal == "." else "_.":
        if (np.strings.find(cells, stray) >= 0).any():
            raise ValueError(stray)
    with np.errstate(over="ignore"):
        plain = cells if decimal == "." else np.strings.replace(cells, ",", ".")
        return plain.astype(np.float64)
