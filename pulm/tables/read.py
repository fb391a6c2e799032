"""A table as people save it, read into a grid of cells."""

import difflib
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from pulm.arrays import Vector
from pulm.data.samples import counted, listed
from pulm.decoding import ZIP, decode, tidy
from pulm.errors import InputError
from pulm.experiment.task import TaskSettings
from pulm.experiment.unused import Format
from pulm.tables.cells import TEXT, is_word, number, numbers, with_point
from pulm.tables.header import find_layout, is_second_header
from pulm.tables.rows import SEPARATORS, Row, check_cells, plain_grid, sheet_rows, text_rows

Column = str | int
TOTAL = re.compile(r"(?i)((grand |sub)?totals?|summ?e?|mean|average):?")


@dataclass
class Table:
    """A grid of text cells, with its column names and the line that each row came from."""

    path: Path
    names: list[str] | None
    cells: Vector
    lines: Vector
    decimal: str = "."
    notes: list[str] = field(default_factory=list)
    row_word: str = "line"
    doubtful: Vector = field(default_factory=lambda: np.zeros(0, int))
    """The rows that may be no samples, if they were kept: empty ones, a second header, totals."""
    format: Format = "text"
    _numbers: dict[int, tuple[Vector, Vector]] = field(default_factory=dict)
    _texts: dict[tuple[int, bool], tuple[dict[str, int], Vector]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def width(self) -> int:
        return int(self.cells.shape[1])

    @cached_property
    def _places(self) -> dict[str, int]:
        return _unique_places(self.names or [])

    @cached_property
    def _key_places(self) -> dict[str, int]:
        return _unique_places([*map(name_key, self.names or [])])

    @cached_property
    def columns(self) -> list[Column]:
        """Each column's name, or its position if the name is empty or not unique."""
        names = self.names or [""] * self.width
        return [name if name and name in self._places else i for i, name in enumerate(names)]

    def look_for(self, column: Column) -> int | None:
        """Return the index of a column given by name or position, or None. `find` raises."""
        if isinstance(column, str):
            if column and column in self._places:
                return self._places[column]
            if name_key(column) in self._key_places:
                return self._key_places[name_key(column)]
        if re.fullmatch(r"-?\d{1,9}", str(column)) and -self.width <= int(column) < self.width:
            return int(column) % self.width
        return self._places.get(str(column))

    def find(self, column: Column) -> int:
        if (index := self.look_for(column)) is not None:
            return index
        names = self.names or []
        remedy = f"Give a position from 0 to {self.width - 1}"
        if names:
            nearest = difflib.get_close_matches(str(column), names, 1, cutoff=0)[0]
            remedy = f'Did you mean "{nearest}"? {remedy}, or one of {listed(names)}'
        raise InputError(f"{self.path} has no single column {column!r}. {remedy}.")

    def title(self, index: int) -> str:
        return title_of((self.names and self.names[index]) or index)

    def cell_error(self, row: int, index: int, complaint: str) -> InputError:
        place = f"{self.path}, {self.row_word} {self.lines[row]}, {self.title(index)}"
        return InputError(f"{place}: {self.cells[row, index][:40]!r} {complaint}")

    def numbers(self, index: int) -> tuple[Vector, Vector]:
        """Return the column's values, and a mask of the cells that hold text."""
        if index not in self._numbers:
            self._numbers[index] = numbers(self.cells[:, index], self.decimal)
        return self._numbers[index]

    def texts(self, index: int, is_label: bool = False) -> tuple[dict[str, int], Vector]:
        """Count the column's distinct texts, and return also each row's index among them."""
        if (key := (index, is_label and self.has_commas(index))) not in self._texts:
            cells, places = self.cells[:, index].tolist(), dict[str, int]()
            clean = with_point if key[1] else tidy
            place_of = {
                it: places.setdefault(clean(it), len(places)) for it in dict.fromkeys(cells)
            }
            rows = np.fromiter(map(place_of.__getitem__, cells), np.int32, len(cells))
            self._texts[key] = dict(zip(places, np.bincount(rows).tolist(), strict=True)), rows
        return self._texts[key]

    def has_commas(self, index: int) -> bool:
        """Return whether the column holds numbers with decimal commas."""
        return self.decimal == "," and not self.numbers(index)[1].any()

    def is_blank(self, index: int) -> bool:
        return not any(cell.strip() for cell in self.cells[:, index])

    def note_skipped(self, rows: Vector, why: str) -> None:
        if lines := self.lines[rows].tolist():
            self.notes.append(f"Skipped {why}: {self.path.name}, {self.row_word} {listed(lines)}.")


def _unique_places(names: list[str]) -> dict[str, int]:
    """Return the index of each name that occurs once."""
    counts = Counter(names)
    return {name: index for index, name in enumerate(names) if counts[name] == 1}


def title_of(column: Column) -> str:
    return f'column "{column}"' if isinstance(column, str) else f"column {column}"


def no_rows(path: object) -> InputError:
    return InputError(f"{path} is empty: it has no rows of data. Check the path, or save it again.")


def name_key(name: str) -> str:
    """Return a key under which `Body Mass`, `body_mass` and `body-mass` compare equal."""
    return re.sub(r"[\s_-]", "", tidy(name).casefold())


def parse_table(data: bytes, path: Path, task: TaskSettings, keep_rows: bool = False) -> Table:
    """Parse a file's bytes as a table, which has no rows if the file is empty or only a header.

    With `keep_rows`, the rows that may be no samples stay, and are listed in `doubtful`.
    """
    if data.startswith(ZIP):
        rows, sheet = sheet_rows(data, path, task.sheet)
        text, separator, form, notes = "", "", f'sheet "{sheet}"', list[str]()
    else:
        text, notes = decode(data, path, task.encoding)
        rows, separator = text_rows(text, path, task.separator, task.decimal)
        form = f"separated by {SEPARATORS[separator]}"
    rows, again = itertools.tee(rows)
    if not (head := _head(row for row in again if "".join(row[1]).strip())):
        return Table(path, None, np.empty((0, 0), TEXT), np.empty(0, np.int64))
    del again
    layout = find_layout(head, path, task.header, bool(task.every_row))
    header_line, names = layout.header or (0, None)
    skipped = [line for line, _ in head[: layout.start] if line != header_line]
    above = head[layout.start - 1][0] if layout.start else 0
    first, _ = row = next((row for row in rows if row[0] > above), (0, []))
    grid = first and plain_grid(text, first, separator, layout.width)
    table = Table(path, names, *grid or _grid(itertools.chain([row], rows), layout.width, path))
    table.format = "text" if separator else "workbook"
    named = max((at + 1 for at, name in enumerate(names or ()) if name), default=1)
    while len(table) and table.width > named and table.is_blank(-1):  # after trailing separators
        table.cells, table.names = table.cells[:, :-1], table.names and table.names[:-1]
    empty, no_samples = _doubtful_rows(table, task)
    if keep_rows:
        table.doubtful = np.array([*empty, *no_samples], int)
    elif len(gone := [*empty, *no_samples]):
        skipped += table.lines[no_samples].tolist()
        table.cells, table.lines = (np.delete(it, gone, 0) for it in (table.cells, table.lines))
    has_no_commas = grid and separator == ","
    table.decimal = task.decimal or ("." if has_no_commas else _decimal_mark(table, separator))
    facts = [counted(len(table), "row"), counted(table.width, "column")]
    facts += [form] * (table.width > 1) + ["decimal commas"] * (table.decimal == ",")
    facts += [f"header on line {header_line}" if names else "no header"]
    settings = "task.separator, decimal and header" if separator else "task.sheet and header"
    table.notes = [f"{path.name}: {', '.join(facts)} (see {settings}).", *notes]
    if skipped:
        where = f"{path.name}, line {listed(skipped)}"
        table.notes.append(f"Skipped as titles, units or totals: {where} (see task.every_row).")
    return table


def _head(rows: Iterator[Row]) -> list[Row]:
    head, cells = [], 0
    for row in rows:
        head.append(row)
        cells += len(row[1])
        if len(head) >= 200 or (cells > 50_000 and len(head) >= 8):
            break
    return head


def _grid(rows: Iterable[Row], width: int, path: Path) -> tuple[Vector, Vector]:
    """Return the cells and the line numbers of the rows, as arrays.

    Cells are packed block by block, since Python's strings take four times the memory.
    """
    blocks: list[Vector] = [np.empty((0, width), TEXT)]
    line_blocks = [np.empty(0, np.int64)]
    even, count = _of_width(rows, width, path), 0
    while block := list(itertools.islice(even, max(1, 4096 // width))):
        lines, cells = zip(*block, strict=True)
        blocks.append(np.array(cells, TEXT))
        line_blocks.append(np.array(lines))
        count += len(block) * width
        check_cells(count, path)
    return np.concatenate(blocks), np.concatenate(line_blocks)


def _of_width(rows: Iterable[Row], width: int, path: Path) -> Iterator[Row]:
    for line, row in rows:
        if len(row) == width:
            yield line, row
        elif len(row) > width and not "".join(row[width:]).strip():
            yield line, row[:width]
        elif "".join(row).strip() and not row[0].startswith("# ") and row[0] != "#":
            raise InputError(
                f"{path}, line {line} has {counted(len(row), 'cell')}, but other rows have "
                f"{width}. Correct that line, and put quotes around cells that hold the separator. "
                "Or set task.separator, if it was detected wrongly."
            )


def _doubtful_rows(table: Table, task: TaskSettings) -> tuple[list[int], list[int]]:
    """Return the rows whose cells are all empty, and those that look like a header or totals."""
    empty = np.arange(len(table))
    for column in table.cells.T:
        empty = empty[np.strings.strip(column[empty]) == ""]
    rows, found = np.delete(np.arange(len(table)), empty), []
    if task.every_row or len(rows) < 3:
        return empty.tolist(), []
    last = table.cells[rows[-1]].tolist()
    if TOTAL.fullmatch(tidy(last[0])) and (table.cells[:, 0] == last[0]).sum() == 1:
        words = [at for at, cell in enumerate(last) if is_word(cell) and task.reading > 1]
        # If one of its texts occurs above in the same column, the row is a sample after all.
        if not any(last[at] in table.cells[: rows[-1], at] for at in words):
            found.append(int(rows[-1]))
    if table.names and task.reading > 1 and is_second_header(table.cells[rows[:200]].tolist()):
        found.insert(0, int(rows[0]))
    return empty.tolist(), found


def _decimal_mark(table: Table, separator: str) -> str:
    """Infer the decimal mark from the cells. `1,5` proves a comma, but `1,500` proves nothing."""
    commas = np.strings.find(table.cells, ",") >= 0
    if not commas.any() and separator != ";":
        return "."
    points = np.strings.find(table.cells, ".") >= 0
    (comma, unsure), (point, unsure_point) = _evidence(table, commas), _evidence(table, points)
    proved = comma | point
    if len(proved) == 1:
        return next(iter(proved))
    remedy = 'Write all numbers like 1234.5. Or set task.decimal to "." or ",".'
    if proved:
        complaint = f"has a decimal comma, but line {table.lines[proved['.'][0]]} has a point."
        raise table.cell_error(*proved[","], f"{complaint} {remedy}")
    if doubt := unsure or (unsure_point if separator == ";" else None):
        raise table.cell_error(*doubt, f"could have a decimal mark or a thousands mark. {remedy}")
    return "."


Spot = tuple[int, int]  # a row and a column


def _evidence(table: Table, marked: Vector) -> tuple[dict[str, Spot], Spot | None]:
    """Find the first marked cell that proves a decimal mark, and the first ambiguous one before it.

    The proof is returned as {mark: position}, and is empty if no cell proves a mark.
    """
    unsure = None
    for row in np.flatnonzero(marked.any(axis=1)):
        for index in np.flatnonzero(marked[row]):
            cell, place = table.cells[row, index], (int(row), int(index))
            with_point, with_comma = number(cell, "."), number(cell, ",")
            if (with_point is None) != (with_comma is None):
                return {"," if with_point is None else ".": place}, unsure
            if with_point is not None and not np.isnan(with_point):
                unsure = unsure or place
    return {}, unsure
