"""What a table's cell means: a number, a text, or nothing."""

import math
import re
import unicodedata

import numpy as np

from pulm.arrays import Vector

TEXT = np.dtypes.StringDType()
NO_TEXT = {"", "?", "na", "n/a", "nan", "null", "<na>", "#n/a", "\\n"}
# Texts such as "none" or "-" may be categories, but in a numeric column they are missing values.
NO_NUMBER = NO_TEXT | {"-", "--", "–", "—", ".", "..", "none", "nil", "missing", "n.a."}
NO_NUMBER |= {"#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([, '’]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([. '’]\d{3})+(,\d*)?"),
}


def tidy(cell: str) -> str:
    """Normalize the cell's Unicode and white space, removing differences a reader cannot see."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("\u200b", "")
    return " ".join(cell.split())


def spelling(text: str) -> str:
    """Return a key under which variant spellings of a text compare equal.

    `Biscoe`, `BISCOE` and `Biscoe.` share a key, but short codes like `a` and `A` do not.
    """
    return text.casefold().removesuffix(".") if len(text) > 2 else text


def number(cell: str, decimal: str = ".") -> float | None:
    """Parse the cell as a number. Return NaN for a missing value, and None for text."""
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
    """Return whether the cell is a number with either decimal mark."""
    values = number(cell, "."), number(cell, ",")
    return any(value is not None and not math.isnan(value) for value in values)


def is_word(cell: str) -> bool:
    return number(cell, ".") is None and number(cell, ",") is None


def numbers(cells: Vector, decimal: str) -> tuple[Vector, Vector]:
    """Parse a row or column, and return its values and a mask of the cells that hold text.

    Missing values and text both become NaN.
    """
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
