"""Telling titles and the header from the first row of data."""

import re
from dataclasses import dataclass
from pathlib import Path

from pulm.decoding import tidy
from pulm.errors import InputError
from pulm.tables.cells import is_number, is_word
from pulm.tables.rows import Row, usual_width

SAMPLED_COLUMNS = 100
MAX_TITLES = 50
WHOLE = re.compile(r"\s*[-+]?\d*(\.0*)?\s*")


@dataclass(frozen=True)
class Layout:
    """A table's width, where its data starts, and its header if it has one."""

    width: int
    start: int
    """The number of rows above the data."""
    header: Row | None


class _Body:
    """The column types in the later half of some rows, to compare the first rows with."""

    def __init__(self, head: list[Row]) -> None:
        later = [row for _, row in head[len(head) // 2 :]]
        self.width, _ = usual_width(later)
        rows = [row[:SAMPLED_COLUMNS] for row in later if len(row) == self.width]
        columns = list(zip(*rows, strict=True))
        self.used = sum(bool("".join(column).strip()) for column in columns)
        self.numeric = [
            index
            for index, column in enumerate(columns)
            if sum(map(is_number, column)) > sum(map(is_word, column))
        ]
        self.whole = all(WHOLE.fullmatch(row[i]) for row in rows for i in self.numeric)

    def is_full(self, row: list[str]) -> bool:
        filled = sum(bool(cell.strip()) for cell in row[:SAMPLED_COLUMNS])
        return filled >= max(self.used - 1, min(self.used, 2))

    def numbers_over_words(self, row: list[str]) -> int:
        cells = [row[index] for index in self.numeric if index < len(row)]
        return sum(map(is_number, cells)) - sum(map(is_word, cells))

    def is_wordy(self, row: list[str]) -> bool:
        return self.numbers_over_words(row) < 0


def find_layout(head: list[Row], path: Path, has_header: bool | None, every_row: bool) -> Layout:
    """Detect the layout of a table that begins with the rows `head`."""
    body = _Body(head)
    rows = [row for _, row in head]
    # The table begins at its first full row of the right width, or at any sign of data before it.
    candidates = range(min(len(rows), MAX_TITLES))
    fitting = (i for i in candidates if body.is_full(rows[i]) and _fits(rows[i], body.width))
    top = next(fitting, 0)
    if not body.is_wordy(rows[top]):
        top = next((i for i in range(top) if _is_data(rows[i], body)), top)
        if top and has_header is not False and (names := _irregular_header(head, top, body, path)):
            return Layout(body.width, top, names)
    if has_header is None:
        has_header = _is_header(head[top:], body, path)
    if not has_header:
        return Layout(body.width, top, None)
    # Rows of units or group names may adjoin the header: the row with the most distinct names.
    end = top + 1
    while end < min(len(rows), top + 3) and not every_row and body.is_wordy(rows[end]):
        end += 1
    line, names_found = max(head[top:end], key=lambda row: len({*row[1]} - {""}))
    return Layout(body.width, end, (line, _names(names_found, body.width)))


def is_second_header(rows: list[list[str]]) -> bool:
    """Return whether the first row is only words that never recur, above values that do."""
    columns = [it for it in zip(*rows, strict=True) if it[0].strip()]
    is_new = all(is_word(it[0]) and it[0] not in it[1:] for it in columns)
    return is_new and len(rows[0]) > 1 and any(len({*it[1:]}) <= len(it) / 5 for it in columns)


def _fits(row: list[str], width: int) -> bool:
    return len(row) >= width and not "".join(row[width:]).strip()


def _is_data(row: list[str], body: _Body) -> bool:
    cells = [cell for cell in row[:SAMPLED_COLUMNS] if cell.strip()]
    if not any(map(is_word, cells)):
        return True
    if len(cells) < 2 or body.is_wordy(row):
        return False
    # "Rows: 344" is a title. A row of data has text only where the other rows have it too.
    texts = [i for i, cell in enumerate(row[:SAMPLED_COLUMNS]) if is_word(cell)]
    in_place = not set(texts) & set(body.numeric)
    return in_place and (len(row) == body.width or len(row) > max(2, body.width / 2))


def _names(row: list[str], width: int) -> list[str]:
    names = [tidy(cell) for cell in row[:width]]
    names[0] = names[0].removeprefix("# ")  # As numpy.savetxt writes a header.
    return names + [""] * (width - len(names))


def _irregular_header(head: list[Row], top: int, body: _Body, path: Path) -> Row | None:
    """Return the row just above the data, if it is a header with empty cells or another width."""
    line, row = head[top - 1]
    row = row[1:] if row[0] == "#" else row
    words = sum(map(is_word, row[:SAMPLED_COLUMNS]))
    if line + 1 != head[top][0] or words < 2 or words <= body.used / 2 or row[0].startswith("#"):
        return None
    data = [cells for _, cells in head[top:]]
    if len(row) == body.width or not any("".join(cells[len(row) :]).strip() for cells in data):
        if len(row) <= body.width:
            return line, _names(row, body.width)
    elif len(row) == body.width - 1 and [cells[0] for cells in data[:2]] == ["1", "2"]:
        return line, _names(["", *row], body.width)  # R writes no name over its row numbers.
    raise InputError(
        f"{path}, line {line} has {len(row)} names, but line {head[top][0]} has {body.width} "
        "cells. Correct or remove that line, and put quotes around cells that hold the separator."
    )


def _is_header(head: list[Row], body: _Body, path: Path) -> bool:
    (line, first), rest = head[0], [row for _, row in head[1:] if len(row) == body.width]
    if body.is_wordy(first):
        return True
    counting = [cell.strip() for cell in first if cell.strip()]
    if counting == [str(i) for i in range(len(counting))] and len(rest) > 1:
        # pandas names columns 0, 1, 2, … by default, but among integers such a row may be data.
        if body.whole and len(counting) > 3:
            raise _ambiguous_header(path, line, "it counts from 0")
        return len(counting) > 2 and not body.whole
    texts = [i for i, cell in enumerate(first[: min(body.width, SAMPLED_COLUMNS)]) if is_word(cell)]
    if any(row[i] == first[i] for i in texts for row in rest):
        return False
    if not body.numeric:
        return True
    columns = [[row[i] for row in rest] for i in texts]
    if len(rest) >= 20 and any(min(map(column.count, column)) >= 5 for column in columns):
        raise _ambiguous_header(path, line, "it has numbers, but its text occurs nowhere below")
    return False


def _ambiguous_header(path: Path, line: int, reason: str) -> InputError:
    return InputError(
        f"{path}, line {line} could be a header or data: {reason}. "
        "Give the columns names in words. Or set task.header to true or false."
    )
