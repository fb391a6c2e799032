"""What a table's cell means: a number, a text, or nothing."""

import math
import re

import numpy as np

from pulm.arrays import Vector
from pulm.decoding import tidy

TEXT = np.dtypes.StringDType()
BLOCK_CELLS = 4096
# The spellings of a missing value, which the manual and the messages call a gap.
MISSING_TEXT = {"", "?", "na", "n/a", "nan", "null", "<na>", "#n/a", "\\n"}
# Texts such as "none" or "-" may be categories, but in a numeric column they are missing values.
MISSING_NUMBER = MISSING_TEXT | {"-", "--", "–", "—", ".", "..", "none", "nil", "missing", "n.a."}
MISSING_NUMBER |= {"#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([, '’]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([. '’]\d{3})+(,\d*)?"),
}
WITH_UNIT = re.compile(r"[^\w]{0,3}\d[\d.,]*\D{0,8}")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DATE = re.compile(
    r"(?i)([a-z]{3,9},? )?"
    rf"(\d{{1,4}}[-/.](\d\d?|{_MONTH})[-/.]\d{{1,4}}|\d{{4}}[-/]\d\d"
    rf"|\d\d?\.? {_MONTH},? \d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})"
    r"(,?[ t]\d\d?:\d\d[\d:.,]* ?([ap]m|z|utc|[-+][\d:]+)?)?"
)


def number(cell: str, decimal: str = ".") -> float | None:
    """Parse the cell as a number. Return NaN for a missing value, and None for text."""
    if (value := _plain_number(cell, decimal)) is not None:
        return value
    cell = tidy(cell)
    if cell.lower() in MISSING_NUMBER:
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


def are_dates(texts: list[str]) -> bool:
    some = texts[:: len(texts) // 200 + 1]
    return sum(bool(DATE.fullmatch(text)) for text in some) > 0.9 * len(some)


def with_point(cell: str) -> str:
    """Rewrite a number that has a decimal comma."""
    if math.isnan(number(cell, ",") or 0):
        return cell
    return "".join(it for it in tidy(cell) if it not in ". '’").replace(",", ".")


def numbers(cells: Vector, decimal: str) -> tuple[Vector, Vector]:
    """Parse a row or column, and return its values and a mask of the cells that hold text.

    Missing values and text both become NaN.
    """
    values, texts = np.empty(len(cells)), np.zeros(len(cells), bool)
    for start in range(0, len(cells), BLOCK_CELLS):
        block = cells[start : start + BLOCK_CELLS]
        # numpy gets only the cells that begin like a number, since one gap would make it give up.
        by_numpy = np.isin(block.astype("U1"), [*" +-.,0123456789"])
        try:
            values[start + np.flatnonzero(by_numpy)] = _plain_numbers(block[by_numpy], decimal)
        except ValueError:
            by_numpy[:] = False
        strings, rest = block[~by_numpy].tolist(), start + np.flatnonzero(~by_numpy)
        meaning = {cell: number(cell, decimal) for cell in set(strings)}
        found = [meaning[cell] for cell in strings]
        values[rest], texts[rest] = found, [value is None for value in found]
    return values, texts


def _plain_numbers(cells: Vector, decimal: str) -> Vector:
    for stray in "_" if decimal == "." else "_.":
        if (np.strings.find(cells, stray) >= 0).any():
            raise ValueError(stray)
    with np.errstate(over="ignore"):
        plain = cells if decimal == "." else np.strings.replace(cells, ",", ".")
        return plain.astype(np.float64)
