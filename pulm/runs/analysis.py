"""Statistics from a run's records. Summaries, reports and verdicts all read them through here."""

import math
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pulm.arrays import Vector
from pulm.measures import estimated_consensus_error
from pulm.network import Channel, channels
from pulm.runs import history
from pulm.runs.folder import PARAMETERS, RunFolder
from pulm.runs.history import Entry
from pulm.runs.record import Record


class Delivery(NamedTuple):
    """How many messages the channel model let through on a link, and how many were heard."""

    expected: int
    heard: int


class Absence(NamedTuple):
    """A node took no part from round `left` until round `back`, which is None if it stayed away."""

    node: int
    left: int
    back: int | None


@dataclass(frozen=True)
class Point:
    """The cluster's measurements at one step, from the nodes that have a history entry for it."""

    step: int
    round: int
    time: float
    nodes: int
    loss: float | None  # the mean of the nodes' own losses
    accuracy: float | None  # the mean of the nodes' own accuracies
    w_error: float | None  # ‖W − 1/n‖
    consensus_error: float  # estimated from projections
    bytes_sent: float | None  # by a node so far, on average
    logged: dict[str, float] = field(default_factory=dict)  # the means of a script's own numbers
    updates_lacking: float | None = None  # the largest share of sparse updates that a node lacks


def records(run: RunFolder) -> Iterator[Record]:
    return map(run.record, range(run.experiment.nodes))


def delivery(
    run: RunFolder, first: int = 0, end: int | None = None
) -> dict[tuple[int, int], Delivery]:
    """Count the messages on each (sender, receiver) link, over the rounds from `first` up to `end`.

    A tally's window counts only if it lies wholly within those rounds.
    """
    links: dict[tuple[int, int], Delivery] = {}
    for node, record in enumerate(records(run)):
        for senders, expected, heard in _counts(record, first, end):
            for column in np.flatnonzero(expected):
                link = senders[column], node
                so_far = links.get(link, Delivery(0, 0))
                links[link] = Delivery(
                    so_far.expected + int(expected[column]), so_far.heard + int(heard[column])
                )
    return links


def _counts(
    record: Record, first: int, end: int | None
) -> Iterator[tuple[list[int], list[int], list[int]]]:
    for window in record.tally.windows:
        if first <= window.first and (end is None or window.end <= end):
            yield record.tally.senders, window.expected, window.heard
    for chunk in record.chunks():
        rows = slice(max(0, first - chunk.first), end and max(0, end - chunk.first))
        expected, heard = (bits[rows].sum(axis=0).tolist() for bits in chunk.messages())
        yield chunk.senders, expected, heard


def messages_between(run: RunFolder, edges: Vector) -> Vector:
    """Count the messages that all nodes expected, and heard, between consecutive rounds in `edges`.

    A window of a tally is spread evenly over its rounds.
    """
    before = np.zeros((2, len(edges)))
    for record in records(run):
        for window in record.tally.windows:
            share = np.interp(edges, (window.first, window.end), (0, 1))
            before += np.outer((sum(window.expected), sum(window.heard)), share)
        for chunk in record.chunks():
            rows = (edges - chunk.first).clip(0, chunk.end - chunk.first)
            before += [np.append(0, bits.sum(axis=1).cumsum())[rows] for bits in chunk.messages()]
    return np.diff(before)


def simulated_links(run: RunFolder, network: Sequence[Channel] | None = None) -> tuple[int, int]:
    """Count the links that existed, and those that were up, summed over the recorded rounds.

    The record holds only what the channel model let through, so this draws the model again. Both
    counts are 0 for a trace, which does not say what it left out, and with elastic membership,
    since a record does not say which nodes were absent.
    """
    settings = run.experiment.network
    if (settings.trace is not None and not settings.is_graph) or run.experiment.elastic:
        return 0, 0
    if settings.is_graph:  # Its links are always up, and its file may be on another machine.
        links = sum(len(senders_in(record)) * _rounds_counted(record) for record in records(run))
        return links, links
    possible = up = 0
    network = network or channels(run.experiment, range(run.experiment.nodes))
    for channel, record in zip(network, records(run), strict=True):
        possible += len(channel.senders) * _rounds_counted(record)
        up += sum(window.linked for window in record.tally.windows)
        up += sum(channel.count_linked(it.first, it.end) for it in record.segments)
    return possible, up


def senders_in(record: Record) -> list[int]:
    """Return the nodes that a record's node could ever hear."""
    return record.segments[0].senders if record.segments else record.tally.senders


def _rounds_counted(record: Record) -> int:
    folded = sum(window.rounds for window in record.tally.windows)
    return folded + sum(segment.end - segment.first for segment in record.segments)


def rounds_uncounted(run: RunFolder) -> int:
    """Return the most rounds for which any one node was present but has no message counts.

    Counts are lost when the cluster rolls back into a window of a tally, which cannot be split.
    """
    return max(
        sum(interval.end - interval.first for interval in record.intervals)
        - _rounds_counted(record)
        for record in records(run)
    )


def rounds_done(run: RunFolder) -> int:
    """Return the most rounds that any node's record reaches."""
    return max(
        (interval.end for record in records(run) for interval in record.intervals), default=0
    )


def rounds_with_averages(run: RunFolder) -> int:
    """Return the rounds done, including those of a script's averages, which are in no record."""
    ends = run.last_entries() if run.experiment.task.script else {}
    return rounds_done(run) + max((it.get("averaging", [0])[0] for it in ends.values()), default=0)


def has_begun(run: RunFolder) -> bool:
    """Return whether any node has ended a round or, as a script can without one, a step."""
    return bool(rounds_done(run)) or any(entry["step"] for entry in run.last_entries().values())


def round_times(run: RunFolder, rounds: Vector | None = None) -> np.ndarray:
    """Return when each round first ended on any node, as Unix time, or NaN if no node ran it.

    `rounds` must be sorted, and defaults to all. Within a tally's window, times are interpolated.
    """
    rounds = np.arange(rounds_done(run)) if rounds is None else rounds
    times = np.full(len(rounds), np.nan)
    for record in records(run):
        for window in record.tally.windows:
            at = slice(*np.searchsorted(rounds, (window.first, window.end)))
            ends = np.interp(
                rounds[at] + 1, (window.first, window.end), (window.began, window.ended)
            )
            times[at] = np.fmin(times[at], ends)
        for chunk in record.chunks():
            at = slice(*np.searchsorted(rounds, (chunk.first, chunk.end)))
            times[at] = np.fmin(times[at], chunk.times()[rounds[at] - chunk.first])
    return times


def rounds_per_second(run: RunFolder) -> float | None:
    """Return the round rate of the node that ran the most rounds, not counting its downtime."""
    fullest = max(records(run), key=_rounds_counted)
    seconds = sum(float(chunk.times()[-1]) - chunk.began for chunk in fullest.chunks())
    seconds += sum(window.seconds for window in fullest.tally.windows)
    return _rounds_counted(fullest) / seconds if seconds else None


def absences(run: RunFolder) -> list[Absence]:
    """Return each stretch of rounds that a node missed, from the gaps in its record."""
    found, last, experiment = list[Absence](), rounds_done(run), run.experiment
    self_paced = experiment.runtime.sync != "barrier"
    for node, record in enumerate(records(run)):
        round = 0
        for interval in record.intervals:
            # A process may be replaced without missing a round, and still have lost its state.
            # In round 0 there is no state to lose.
            # A node that jumps ahead to a later round has kept training, and was not absent.
            jumped = self_paced and round and not interval.recovering and interval.restored is None
            if (interval.first > round and not jumped) or (interval.recovering and interval.first):
                # A node that misses the round at which it rejoined has one long absence. So has a
                # process that ran that round, but came too late for the others to wait for it.
                brief = 2 if interval.restored is None else 1
                back = found[-1].back if found and found[-1].node == node else None
                again = back is not None and round - back < brief
                found.append(Absence(node, found.pop().left if again else round, interval.first))
            round = interval.end
        # When a run is stopped, some nodes have finished more rounds than others.
        empty = experiment.elastic and not record.intervals
        ended = self_paced and (run.node(node) / PARAMETERS).exists()
        if round < last - (experiment.nodes if self_paced else 1) and not (empty or ended):
            found.append(Absence(node, round, None))
    return found


def point(entries: Sequence[Entry]) -> Point:
    """Combine the nodes' history entries for one step into a `Point`."""

    def values(key: str) -> list[float]:
        return [value for entry in entries if (value := entry.get(key)) is not None]  # type: ignore[misc]

    losses, accuracies, w_errors = values("loss"), values("accuracy"), values("w_error")
    sent = values("bytes_sent")
    logged: dict[str, list[float]] = defaultdict(list)
    for entry in entries:
        for name, value in entry.get("logged", {}).items():
            logged[name] += [] if value is None else [value]
    return Point(
        step=entries[0]["step"],
        round=entries[0]["round"],
        time=min(values("time")),
        nodes=len(entries),
        loss=float(np.mean(losses)) if losses else None,
        accuracy=float(np.mean(accuracies)) if accuracies else None,
        w_error=float(np.linalg.norm(w_errors)) if w_errors else None,
        consensus_error=estimated_consensus_error(np.array([e["projections"] for e in entries])),
        bytes_sent=float(np.mean(sent)) if sent else None,
        logged={name: float(np.mean(known)) for name, known in logged.items() if known},
        updates_lacking=max(values("certificate"), default=None)
        if "updates" in entries[0]
        else None,
    )


def noted_steps(
    run: RunFolder, most: float = math.inf, nodes: Sequence[int] | None = None
) -> list[list[Entry]]:
    """Return the history entries of these nodes, or of all, grouped by step.

    If there are more than `most` steps, keep only the multiples of a power of two and the last two.
    """
    taken: dict[int, dict[int, Entry]] = defaultdict(dict)
    ends: dict[int, dict[int, Entry]] = defaultdict(dict)
    every = 1
    for node in nodes or range(run.experiment.nodes):
        last: deque[Entry] = deque(maxlen=3)  # The very last step may be there twice.
        for entry in history.entries(run.node(node) / history.NAME):
            last.append(entry)
            if entry["step"] % every == 0:
                taken[entry["step"]][node] = entry
            if len(taken) > most:
                every *= 2
                taken = defaultdict(dict, {at: it for at, it in taken.items() if at % every == 0})
        for entry in last:
            ends[entry["step"]][node] = entry
    newest = newest_step(run, [entry for own in ends.values() for entry in own.values()])
    for step in sorted(at for at in ends if at <= newest)[-2:]:
        taken[step] |= ends[step]
    return [list(taken[step].values()) for step in sorted(taken) if step <= newest]


def newest_step(run: RunFolder, entries: Sequence[Entry]) -> int:
    """Return the step that the run has reached, according to these history entries.

    Without a barrier, merging partitions can lower the step count, while a node that died earlier
    keeps a higher one. An unfinished run then takes the step of the entry with the latest round.
    """
    steps, experiment = [(it["round"], it["step"]) for it in entries], run.experiment
    highest = max((step for _, step in steps), default=0)
    if experiment.runtime.sync == "barrier" or highest >= experiment.last_step or not steps:
        return highest
    return max(steps)[1]


def curve(run: RunFolder) -> list[Point]:
    """Return the cluster's measurements at each step that the histories have."""
    return [point(entries) for entries in noted_steps(run)]


def latest(run: RunFolder, nodes: Sequence[int] | None = None) -> list[Entry]:
    """Return the entries of these nodes, or of all, for one step of the last few seconds.

    It is the step that the most nodes have an entry for, and the newest such step. Only the first
    `WATCHED_NODES` nodes are read.
    """
    watched = (it for it in nodes or range(run.experiment.nodes) if it < history.WATCHED_NODES)
    files = [list(history.entries(run.node(node) / history.LATEST)) for node in watched]
    # Take the steps from the freshest file, so dead nodes' stale files cannot outvote the others.
    freshest = max(filter(None, files), key=lambda own: own[-1]["time"], default=[])
    noted = [{entry["step"]: entry for entry in own} for own in files]
    steps = [[own[it["step"]] for own in noted if it["step"] in own] for it in freshest]
    return max(reversed(steps), key=len, default=[])
