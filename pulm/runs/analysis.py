"""What a run's records say. The summary, reports and verdicts all read them through here."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pulm.measures import estimated_consensus_error
from pulm.runs.folder import RunFolder
from pulm.runs.history import Entry


class Delivery(NamedTuple):
    expected: int
    heard: int


class Absence(NamedTuple):
    """The node took no part from round `left` until round `back`; None if it never came back."""

    node: int
    left: int
    back: int | None


@dataclass(frozen=True)
class Point:
    """The cluster at one step, from the nodes that noted it."""

    step: int
    round: int
    time: float
    nodes: int
    loss: float | None  # the mean of the nodes' own losses
    accuracy: float | None  # likewise
    w_error: float | None  # ‖W − 1/n‖
    consensus_error: float  # estimated from projections


def delivery(
    run: RunFolder, first: int = 0, end: int | None = None
) -> dict[tuple[int, int], Delivery]:
    """Messages by (sender, receiver), over the rounds from `first` up to `end`."""
    links: dict[tuple[int, int], Delivery] = {}
    for node in range(run.experiment.nodes):
        for stay in run.stays(node):
            rows = slice(max(0, first - stay.first), end and max(0, end - stay.first))
            expected, heard = (bits[rows].sum(axis=0) for bits in stay.messages())
            for column in np.flatnonzero(expected):
                link = stay.senders[column], node
                so_far = links.get(link, Delivery(0, 0))
                links[link] = Delivery(
                    so_far.expected + int(expected[column]), so_far.heard + int(heard[column])
                )
    return links


def rounds_done(run: RunFolder) -> int:
    nodes = range(run.experiment.nodes)
    return max((stay.end for node in nodes for stay in run.stays(node)), default=0)


def round_times(run: RunFolder) -> np.ndarray:
    """When each round first ended on some node, in seconds since 1970; NaN where none ran it."""
    times = np.full(rounds_done(run), np.nan)
    for node in range(run.experiment.nodes):
        for stay in run.stays(node):
            part = times[stay.first : stay.end]
            np.fmin(part, stay.times()[: len(part)], out=part)
    return times


def rounds_per_second(run: RunFolder) -> float | None:
    """From the first round to the last, on the node that ran the most, while it ran."""
    by_node = [run.stays(node) for node in range(run.experiment.nodes)]
    fullest = max(by_node, key=lambda stays: sum(stay.end - stay.first for stay in stays))
    stays = [stay for stay in fullest if stay.end > stay.first]
    seconds = sum(float(stay.times()[-1]) - stay.began for stay in stays)
    return sum(stay.end - stay.first for stay in stays) / seconds if seconds else None


def absences(run: RunFolder) -> list[Absence]:
    found, last = [], rounds_done(run)
    for node in range(run.experiment.nodes):
        round = 0
        for stay in run.stays(node):
            # A process may be replaced without missing a round, and still have lost its state.
            if stay.first > round or stay.listening:
                found.append(Absence(node, round, stay.first))
            round = stay.end
        # When a run is stopped, some nodes have finished one round more than others.
        if round < last - 1:
            found.append(Absence(node, round, None))
    return found


def point(entries: Sequence[Entry]) -> Point:
    """The cluster at one step, from each node's entry for it."""

    def values(key: str) -> list[float]:
        return [value for entry in entries if (value := entry.get(key)) is not None]  # type: ignore[misc]

    losses, accuracies, w_errors = values("loss"), values("accuracy"), values("w_error")
    return Point(
        step=entries[0]["step"],
        round=entries[0]["round"],
        time=min(values("time")),
        nodes=len(entries),
        loss=float(np.mean(losses)) if losses else None,
        accuracy=float(np.mean(accuracies)) if accuracies else None,
        w_error=float(np.linalg.norm(w_errors)) if w_errors else None,
        consensus_error=estimated_consensus_error(np.array([e["projections"] for e in entries])),
    )


def curve(run: RunFolder) -> list[Point]:
    by_step = defaultdict(list)
    for node in range(run.experiment.nodes):
        for entry in run.history(node):
            by_step[entry["step"]].append(entry)
    return [point(by_step[step]) for step in sorted(by_step)]
