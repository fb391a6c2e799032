"""A user's graph: an edge list as networkx or pandas writes it, or an object from Python.

A line names a sender and a receiver. Whatever follows them, such as a weight, is not used.
"""

import csv
import hashlib
import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from pulm.decoding import decode, is_archive, lines_of, read_bytes, tidy
from pulm.errors import InputError
from pulm.files import cache_folder

SENDER = ("sender", "source", "src", "from")
RECEIVER = ("receiver", "destination", "dst", "to", "target")
TIME = ("round", "time", "t", "timestamp", "step", "slot", "tick", "epoch", "iteration", "frame")
INDEX, FRACTION = re.compile(r"(\d{1,18})(\.0*)?"), re.compile(r"-?\d*\.\d*[1-9]\d*|\S*\de-\d+")
REMEDY = (
    "Write a sender and a receiver on each line. For nodes that are tuples or have spaces in their "
    "names, use networkx.convert_node_labels_to_integers first."
)
Link = tuple[int, int]  # a sender and a receiver


class Line(NamedTuple):
    """One line's cells, without networkx's dictionary of data."""

    number: int
    cells: list[str]
    has_dictionary: bool
    is_trace_header: bool


@dataclass(frozen=True)
class EdgeList:
    """The lines of a file, each as the labels of its two nodes."""

    path: Path
    edges: list[tuple[Any, Any]]
    """The labels are all whole numbers, or all names."""

    @property
    def labels(self) -> list[Any]:
        return sorted({label for edge in self.edges for label in edge})

    @property
    def nodes(self) -> int:
        """How many nodes the file implies. Numbers that begin at 0 are indexes, even with gaps."""
        labels = self.labels
        return int(labels[-1]) + 1 if labels[0] == 0 else len(labels)

    @property
    def has_cycle(self) -> bool:
        """Whether the lines form a directed cycle. Those of networkx's `Graph` never do."""
        senders = defaultdict(set)
        for sender, receiver in self.edges:
            if sender != receiver:
                senders[receiver].add(sender)
        try:
            TopologicalSorter(senders).prepare()
        except CycleError:
            return True
        return False

    def links(self, nodes: int, directed: bool) -> set[Link]:
        """Return the links by node index. Labels that are not indexes are numbered in order."""
        labels = self.labels
        if isinstance(labels[-1], int) and labels[-1] < nodes:
            labels = [*range(nodes)]
        if len(labels) != nodes:
            raise InputError(
                f"{self.path} is a graph of {self.nodes:,} nodes, but nodes = {nodes:,}. "
                f"Set nodes = {self.nodes}."
            )
        index = {label: at for at, label in enumerate(labels)}
        links = {(index[one], index[other]) for one, other in self.edges if one != other}
        return links if directed else links | {(other, one) for one, other in links}


def is_edge_list(path: Path) -> bool:
    """Return whether the file is an edge list, and not a trace with rounds.

    Three whole numbers on a line could be either. They are a trace.
    """
    head = _lines(path, most=200)
    if not head or any(line.is_trace_header for line in head):
        return False
    return bool(_columns(head[0])) or 2 * sum(map(_is_only_an_edge, head)) > len(head)


def _is_only_an_edge(line: Line) -> bool:
    has_weight = len(line.cells) == 3 and FRACTION.fullmatch(line.cells[2])
    return bool(len(line.cells) == 2 or line.has_dictionary or has_weight)


def read_edge_list(path: Path) -> EdgeList:
    lines = _lines(path)
    columns = _columns(lines[0]) if lines else None
    if lines and lines[0].is_trace_header:
        raise InputError(
            f"{path} has a column of rounds or times, but an edge list is a fixed graph. "
            "Remove network.directed, or that column."
        )
    has_header = columns or (len(lines) > 1 and _is_named(lines[0]) and not _is_named(lines[1]))
    if not (lines := lines[1:] if has_header else lines):
        raise InputError(f"{path} is no edge list as text, or is empty. {REMEDY}")
    (sender, receiver), widths = columns or (0, 1), Counter(len(it.cells) for it in lines)
    if not has_header and [*widths] == [len(lines)] and len(lines) > 3:
        raise InputError(
            f"{path} looks like an adjacency matrix. Save it with networkx.write_edgelist, or give "
            "the matrix itself from Python."
        )
    usual_width, edges = widths.most_common(1)[0][0], list[tuple[Any, Any]]()
    for number, cells, has_dictionary, _ in lines:
        width = 2 if has_dictionary and not columns else usual_width
        fits = len(cells) == width > max(sender, receiver)
        if not (fits and cells[sender] and cells[receiver]) or cells[sender].startswith("("):
            raise InputError(f"{path}, line {number} is no edge. {REMEDY}")
        edges.append((_label(cells[sender]), _label(cells[receiver])))
        if len({*map(type, (*edges[0], *edges[-1]))}) > 1:
            raise InputError(
                f"{path}, line {number}: some nodes are whole numbers from 0, and others are not. "
                "Number all nodes, or name all."
            )
    return EdgeList(path, edges)


def _lines(path: Path, most: int | None = None) -> list[Line]:
    """Return the lines that are not empty or comments. A workbook or an archive has none."""
    data = read_bytes(path)
    if is_archive(data):
        return []
    try:
        text = decode(data, path, None)[0]
    except InputError as error:  # The settings of the task's table do not apply here.
        cause = str(error).partition(". ")[0]
        raise InputError(f"{cause}. Save it in UTF-8, as an edge list or a trace.") from None
    found = (_line(number, line) for number, line in enumerate(lines_of(text), 1))
    return [*islice((line for line in found if any(line.cells)), most)]


def _line(number: int, text: str) -> Line:
    words = {*re.findall("[a-z]+", text.casefold())}
    is_trace_header = not any(words.isdisjoint(it) for it in (TIME, SENDER, RECEIVER))
    text, brace, _ = re.sub(r"#.*|^%.*|^sep=.*", "", text).partition("{")
    text = text.removesuffix('"') if brace else text
    separator = next((it for it in "\t;|," if it in text), None)
    try:
        cells = next(csv.reader([text.strip(" \n")], delimiter=separator or " "), [])
    except csv.Error:
        cells = [text]
    cells = [tidy(cell) for cell in cells if separator or cell]
    while cells and not cells[-1]:
        cells.pop()
    return Line(number, cells, bool(brace), is_trace_header)


def _columns(header: Line) -> tuple[int, int] | None:
    """Return where the header names the sender and the receiver, if it names both."""
    words = [cell.casefold() for cell in header.cells]
    found = [[at for at, it in enumerate(words) if it in names] for names in (SENDER, RECEIVER)]
    return (found[0][0], found[1][0]) if all(found) else None


def _is_named(line: Line) -> bool:
    return all(isinstance(_label(cell), str) for cell in line.cells[:2])


def _label(cell: str) -> int | str:
    return int(found[1]) if (found := INDEX.fullmatch(cell)) else cell


def saved_graph(graph: Any) -> Path:
    """Write a networkx graph or an adjacency matrix into the cache, as a directed edge list.

    Other processes, and a later replay, find it there. The file is named by its content.
    """
    nodes, links = _of_networkx(graph) if hasattr(graph, "adj") else _of_matrix(graph)
    loops = {(node, node) for node in range(nodes)}  # They keep the nodes that have no link.
    text = "".join(f"{sender} {receiver}\n" for sender, receiver in sorted(links | loops))
    name = hashlib.sha256(text.encode()).hexdigest()[:16]
    path = cache_folder() / "graphs" / f"{name}.edgelist"
    try:
        if not (path.is_file() and path.read_text() == text):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)
    except OSError as error:
        raise InputError(
            f"cannot keep the graph in {path.parent}: {error.strerror}. "
            "Set PULM_CACHE to another folder."
        ) from None
    return path


def _of_networkx(graph: Any) -> tuple[int, set[Link]]:
    labels = [*graph.adj]
    if not labels:
        raise InputError("network.trace is a graph with no node. Add some.")
    try:
        labels = sorted(labels)
    except TypeError:
        labels = sorted(labels, key=str)
    index = {label: at for at, label in enumerate(labels)}
    return len(labels), {(index[one], index[other]) for one in labels for other in graph.adj[one]}


def _of_matrix(given: Any) -> tuple[int, set[Link]]:
    import numpy as np
    from scipy.sparse import coo_array, issparse

    try:
        matrix = coo_array(given if issparse(given) else np.asarray(given, float))
    except (TypeError, ValueError):
        matrix = coo_array((1, 2))
    rows, *columns = matrix.shape
    if [rows] != columns or not rows or not np.isfinite(matrix.data).all():
        raise InputError(
            "network.trace must be a file's path, a networkx graph, or a square matrix of numbers "
            "that is not zero at [i, j] where node i sends to node j."
        )
    senders, receivers = matrix.nonzero()
    return rows, set(zip(senders.tolist(), receivers.tolist(), strict=True))
