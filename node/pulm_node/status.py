"""A cluster at one moment, for `cluster.status()`, `pulm status` and the live page.

This is plain data. An observer fills it in for all nodes, and a script's node with what it hears.
"""

import json
import math
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Literal, NamedTuple

from pulm.errors import name_nodes

VERSION = 1
State = Literal[
    "starting", "catching up", "taking part", "finished", "stopped", "frozen", "down", "not heard",
    "unknown",
]  # fmt: skip
TAKING_PART: State = "taking part"
Phase = Literal["starting", "running", "ended", "unreachable"]
WINDOW_SECONDS = 3.0
"""Rates, and the shares that links deliver, are over so many seconds."""
WORKING_SHARE = 0.1
LONG_SECONDS, STALLED_SECONDS = 10.0, 60.0
"""A wait is worth a warning after the first, and is serious after the second."""
MOST_ROWS, MOST_WARNINGS, MOST_RANGES = 12, 5, 4


@dataclass
class NodeStatus:
    """One node in `ClusterStatus.nodes`. A figure is None if it does not apply or is unknown."""

    node: int
    """The node's index."""
    state: State
    """What the node is doing.

    A running node is `"starting"`, `"catching up"` or `"taking part"`, and at its end `"finished"`.
    A script sees a silent sender as `"not heard"`. `pulm status` can also see that a node is
    `"frozen"`, `"down"`, or `"stopped"` with its run. Any other node is `"unknown"`.
    """
    step: int | None = None
    """How many steps it has done."""
    round: int | None = None
    """How many rounds of messages it has done."""
    rounds_per_second: float | None = None
    """Its rounds in a second, over the last few seconds."""
    loss: float | None = None
    """Its loss on its last batch, or the last that its script gave to `Cluster.log`."""
    accuracy: float | None = None
    """Its latest accuracy, from 0 to 1."""
    sent_per_second: float | None = None
    """The bytes that it broadcasts in a second."""
    received_per_second: float | None = None
    """The bytes that it receives in a second, from all senders."""
    hears: dict[int, float | None] | None = None
    """For each sender's index, the share of its expected messages that came lately.

    The share is None if the sender is heard, but no message was expected of it.
    """
    hears_others: bool = False
    """Whether it hears further senders. In a large cluster, `hears` names only some."""
    waits_for: str | None = None
    """What it is waiting for, in words, if that wait has lasted over a second."""
    waited: float | None = None
    """How many seconds that wait has lasted."""
    position: tuple[float, float] | None = None
    """Its x and y in a simulated mobile network, each from 0 to 1."""

    @property
    def cut_from(self) -> list[int]:
        """The indexes of the senders from which at most a tenth of the messages come."""
        shares = (self.hears or {}).items()
        return [j for j, share in shares if share is not None and share <= WORKING_SHARE]

    @property
    def heard(self) -> list[int]:
        """The indexes of the senders in `hears` whose links work."""
        return sorted(set(self.hears or ()) - set(self.cut_from))


@dataclass(frozen=True)
class Notice:
    """A warning in plain words. A serious one means that the cluster is not healthy."""

    text: str
    """What is wrong and, where that is known, what to do about it."""
    serious: bool = False
    """Whether it makes `ClusterStatus.ok` false."""

    @classmethod
    def of_line(cls, line: str, serious: bool = False) -> "Notice":
        """Make a notice of a log line or an error, which begins in lower case."""
        return cls(line[:1].upper() + line[1:], serious)


@dataclass
class ClusterStatus:
    """A cluster at one moment, as `Cluster.status` returns it and `pulm status` shows it.

    Print it for one screen of text. A figure is None if it does not apply or is unknown.
    `pulm status` reads all nodes' metrics. `Cluster.status` has only one node's view: its figures
    are that node's own, and it leaves the fields after `accuracy` empty, except `logged`.
    """

    phase: Phase
    """`"starting"`, `"running"` or `"ended"`, or `"unreachable"` if no node answers."""
    nodes: list[NodeStatus]
    """The state and the figures of each node, in the order of their indexes."""
    warnings: list[Notice] = field(default_factory=list)
    """What needs attention. Each warning has a `text`, and may be `serious`."""
    step: int | None = None
    """The highest step of any node."""
    rounds_per_second: float | None = None
    """The median of the nodes' rounds in a second."""
    loss: float | None = None
    """The mean of the nodes' latest losses."""
    accuracy: float | None = None
    """The mean of the nodes' latest accuracies, from 0 to 1."""
    consensus_error: float | None = None
    """An estimate of how far apart the nodes' parameters are, as a mean squared distance."""
    delivered: float | None = None
    """The share of all expected messages that came in the last few seconds."""
    logged: dict[str, float] = field(default_factory=dict)
    """By name, the other numbers that scripts gave to `Cluster.log`, as means over the nodes."""
    readings: dict[str, dict[str, float]] = field(default_factory=dict)
    """For each name of a live reading, a dict of figures.

    `"nodes"` is the fewest values that any node holds, `"oldest"` is the age in seconds of the
    oldest one, and `"mean"` is their mean if they are single numbers.
    """
    faults: list[str] = field(default_factory=list)
    """The injected faults that are in force, in words."""
    result: list[tuple[str, str]] = field(default_factory=list)
    """Once the run has ended, the rows of its summary, each as a label and a text."""
    stopped: bool = False
    """Whether the run was stopped before its end, as by Ctrl-C."""
    updates_lacking: float | None = None
    """With `algorithm.top_k`, the largest share of the updates that any node lacks."""

    @property
    def has_problem(self) -> bool:
        """Whether any warning is serious."""
        return any(it.serious for it in self.warnings)

    @property
    def ok(self) -> bool:
        """Whether the run is under way or has reached its end, with no serious warning."""
        return self.phase in ("running", "ended") and not (self.has_problem or self.stopped)

    def as_dict(self) -> dict[str, Any]:
        """Return all fields, `ok` and a `version` as plain data, with None for NaN or infinity."""
        return {"version": VERSION, "ok": self.ok, **_finite(asdict(self))}

    def to_json(self) -> str:
        """Return `as_dict` as JSON, which is what `pulm status --json` prints."""
        return json.dumps(self.as_dict(), indent=2)

    def headline(self) -> str:
        """Return a summary in one line, such as `Running, and healthy: 3 taking part.`"""
        counts = Counter(node.state for node in self.nodes)
        states = ", ".join(f"{count} {state}" for state, count in counts.most_common())
        verdict = "healthy" if self.ok else "not healthy"
        lead = {
            "starting": "Starting",
            "running": f"Running, and {verdict}",
            "ended": "Ended badly" if self.has_problem else "Ended well" if self.ok else "Stopped",
            "unreachable": "No node answers",
        }[self.phase]
        return f"{lead}: {states}." if states else f"{lead}."

    def __str__(self) -> str:
        ordered = sorted(self.warnings, key=lambda it: not it.serious)
        warnings = [f"{'problem' if it.serious else 'warning'}: {it.text}" for it in ordered]
        if more := len(warnings[MOST_WARNINGS:]):
            warnings[MOST_WARNINGS:] = [f"and {more} more warnings"]
        faults = [f"faults in force: {'; '.join(self.faults)}"] if self.faults else []
        body = _columns(self.result) if self.result else [*self._figures(), *self._table()]
        lines = [self.headline(), *body, *faults, *warnings]
        return "\n".join("".join(c if c.isprintable() else " " for c in line) for line in lines)

    def _figures(self) -> list[str]:
        figures = [
            form.format(value)
            for form, value in (
                ("step {:,}", self.step),
                ("{:,.1f} rounds/s", self.rounds_per_second),
                ("loss {:.4g}", self.loss),
                ("accuracy {:.1%}", self.accuracy),
                ("consensus error {:.1e}", self.consensus_error),
                ("{:.0%} delivered", self.delivered),
                ("{:.1%} of updates lacking", self.updates_lacking),
            )
            if value is not None
        ]
        own = [f"{name} {value:.4g}" for name, value in self.logged.items()]
        own += [
            f"{name}{_shown(' {:.4g}', it.get('mean'), '')} from {it.get('nodes', 0):.0f} nodes"
            for name, it in self.readings.items()
        ]
        own[MOST_WARNINGS:] = [f"{len(own) - MOST_WARNINGS} more"] * bool(own[MOST_WARNINGS:])
        return [", ".join(each) for each in (figures, own) if each]

    def _table(self) -> list[str]:
        """Return a row for each node or, if they are many, for those that are worst off."""
        known = [node for node in self.nodes if node.state != "unknown"]
        known.sort(key=lambda it: (it.state == TAKING_PART, -len(it.cut_from), -(it.waited or 0)))
        shown = sorted(known[:MOST_ROWS], key=lambda it: it.node)
        head = "node", "state", "step", "sends", "hears", "misses", "waits for"
        rest = [f"and {len(known) - MOST_ROWS} more nodes, which are no worse off"]
        table = _columns([head, *map(_row, shown)]) + rest * bool(known[MOST_ROWS:])
        return ["", *table] if known else []


def _row(node: NodeStatus) -> tuple[str, ...]:
    heard = ", ".join(filter(None, [ranges(node.heard), "others" * node.hears_others]))
    return (
        str(node.node),
        node.state,
        _shown("{:,}", node.step),
        _shown("{:,.1f} kB/s", node.sent_per_second and node.sent_per_second / 1000),
        "-" if node.hears is None else heard or "nobody",
        ranges(node.cut_from) or "-",
        f"{node.waits_for}, for {node.waited:.0f} s" if node.waits_for else "-",
    )


def _shown(form: str, value: float | None, otherwise: str = "-") -> str:
    return otherwise if value is None else form.format(value)


def _columns(rows: Iterable[tuple[str, ...]]) -> list[str]:
    rows = list(rows)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def ranges(nodes: Iterable[int], most: int = MOST_RANGES) -> str:
    """Write nodes as `pulm netem partition` takes them, as in 0-4,7, and count what is too much."""
    runs: list[list[int]] = []
    for node in sorted(nodes):
        if runs and runs[-1][-1] == node - 1:
            runs[-1].append(node)
        else:
            runs.append([node])
    named = ",".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs[:most])
    return named + (f" +{sum(map(len, runs[most:]))}" if runs[most:] else "")


def _finite(value: Any) -> Any:
    """Put None in place of each number that JSON cannot hold."""
    if isinstance(value, dict):
        return {key: _finite(it) for key, it in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(it) for it in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Counts(NamedTuple):
    """A node's counters at one time. `messages` has those heard and missed, by sender."""

    at: float
    round: float | None
    sent: float | None
    received: float | None
    messages: Mapping[int, tuple[float, float]]


class Window:
    """Turns one node's counters into rates and shares over the last few seconds."""

    def __init__(self) -> None:
        self._counts: deque[Counts] = deque()

    def add(self, counts: Counts) -> None:
        kept = self._counts
        if kept and _was_reset(kept[-1], counts):
            kept.clear()
        if len(kept) > 1 and counts.at - kept[-2].at < WINDOW_SECONDS / 10:
            kept.pop()  # A script may ask in every step.
        if not kept or counts.at > kept[-1].at:
            kept.append(counts)
        while len(kept) > 2 and kept[1].at <= counts.at - WINDOW_SECONDS + 0.5:
            kept.popleft()

    def rate(self, counter: Literal["round", "sent", "received"]) -> float | None:
        first, last = self._counts[0], self._counts[-1]
        before, now = getattr(first, counter), getattr(last, counter)
        if before is None or now is None or last is first:
            return None
        return max(0.0, float(now - before)) / (last.at - first.at)

    def messages(self) -> dict[int, tuple[float, float]]:
        """Return the messages heard and missed in the window, by sender."""
        if not self._counts:
            return {}
        before, changes = self._counts[0].messages, {}
        for sender, (heard, missed) in self._counts[-1].messages.items():
            heard_before, missed_before = before.get(sender, (0, 0))
            changes[sender] = heard - heard_before, missed - missed_before
        return changes

    def shares(self, silent: Iterable[int]) -> dict[int, float | None]:
        """Return the share that each link delivers. That of a `silent` sender delivers nothing."""
        counts = self.messages().items()
        shares = {
            j: heard / due if (due := heard + missed) else None for j, (heard, missed) in counts
        }
        return shares | dict.fromkeys(silent, 0.0)


def _was_reset(before: Counts, now: Counts) -> bool:
    """Return whether the counters are a new process's."""
    fewer = (
        heard < (old := before.messages.get(sender, (0, 0)))[0] or missed < old[1]
        for sender, (heard, missed) in now.messages.items()
    )
    return (now.sent or 0) < (before.sent or 0) or any(fewer)


def own_troubles(node: NodeStatus) -> list[Notice]:
    """Return the warnings that follow from one node's status alone."""
    found = []
    if node.state == TAKING_PART and node.cut_from and not (node.heard or node.hears_others):
        found.append(Notice(f"Node {node.node} hears nobody. Check the links into it.", True))
    if node.loss is not None and not math.isfinite(node.loss):
        text = f"Node {node.node} has a loss that is not finite. Lower the step size."
        found.append(Notice(text, True))
    return found


def long_waits(nodes: Iterable[NodeStatus]) -> list[Notice]:
    """Return a warning for each thing that nodes have long been waiting for."""
    waiting = defaultdict(list)
    for node in nodes:
        if (waited := node.waited or 0) > LONG_SECONDS:
            waiting[node.waits_for, waited > STALLED_SECONDS].append(node.node)
    return [
        Notice(
            f"{subject(who)} {'stalled' if stalled else 'held up'}, waiting for {what}.", stalled
        )
        for (what, stalled), who in waiting.items()
    ]


def subject(nodes: list[int]) -> str:
    """Return the start of a sentence about these nodes, as in "Nodes 1, 2 are"."""
    return f"{name_nodes(nodes).capitalize()} {'are' if nodes[1:] else 'is'}"
