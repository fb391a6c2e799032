"""Turning successive looks at a cluster into its status: states, rates, shares and consensus."""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Mapping
from itertools import compress
from statistics import median

import numpy as np

from pulm.errors import name_nodes
from pulm.experiment.settings import MAX_NODES
from pulm.measures import estimated_consensus_error
from pulm_lab.watch.diagnosis import PRESENT, diagnose
from pulm_lab.watch.history import fault_label
from pulm_lab.watch.samples import MOST_NAMES, OTHERS, NodeSample, mean
from pulm_lab.watch.target import Look
from pulm_net.metrics import FINISHED, RECOVERING, RUNNING
from pulm_node.status import ClusterStatus, Counts, NodeStatus, Phase, State, Window

STATES: dict[float, State] = {
    RECOVERING: "catching up",
    RUNNING: "taking part",
    FINISHED: "finished",
}
ERRORS_KEPT = 600


class Observer:
    """Makes a status of each look. It keeps the earlier counters, from which rates follow."""

    def __init__(self) -> None:
        self._windows: dict[int, Window] = defaultdict(Window)
        self._last: dict[int, NodeSample] = {}
        self._out_of_step = Counter[int]()
        self._errors: deque[float] = deque(maxlen=ERRORS_KEPT)
        self._nodes, self._has_begun = 0, False

    def status(self, look: Look) -> ClusterStatus:
        samples = look.samples.nodes
        self._last |= samples
        told = [int(sample.figures.get("nodes", 0)) for sample in samples.values()]
        seen = [node + 1 for node in (*samples, *look.samples.live)]
        self._nodes = min(MAX_NODES, max([look.nodes, *told, *seen]) or self._nodes)
        self._has_begun |= any(it.figures["state"] >= RUNNING for it in samples.values())
        states = [self._state(node, look) for node in range(self._nodes)]
        nodes = [self._node(node, states, look) for node in range(self._nodes)]
        counted = {
            node: sample
            for node, sample in self._last.items()
            if node < self._nodes
            if states[node] in ("taking part", "finished") or look.is_over
        }
        status = ClusterStatus(self._phase(states, look), nodes, result=look.result)
        status.stopped = look.was_stopped
        status.faults = [
            fault_label(it["fault"], it.get("target"))
            for it in look.faults
            if it["origin"] != "background"
        ]
        self._add_figures(status, counted)
        status.warnings = diagnose(status, look, self._errors)
        return status

    def _state(self, node: int, look: Look) -> State:
        process, sample = look.processes.get(str(node)), look.samples.nodes.get(node)
        last = sample or self._last.get(node)
        state = STATES.get(last.figures["state"], "starting") if last else None
        if node in look.finished and not sample:
            state = "finished"
        if process == "paused":
            return "frozen"
        if process == "running":
            return state if state and (sample or state == "finished") else "starting"
        if state == "finished":
            return state
        if process or (look.is_over and node in look.expected):
            return "stopped" if look.was_stopped else "down"
        if state and sample:
            return state
        if look.samples.live.get(node):
            return "unknown"
        elastic = any(
            it.figures.get("min_nodes", math.inf) < self._nodes for it in self._last.values()
        )
        missed = node in look.expected or (node in look.samples.live and not elastic)
        return ("down" if self._has_begun else "starting") if last or missed else "unknown"

    def _phase(self, states: list[State], look: Look) -> Phase:
        if look.is_over or ("finished" in states and not {*PRESENT, "starting"} & set(states)):
            return "ended"
        if not (look.samples.nodes or look.samples.live or look.processes or look.expected):
            return "starting" if look.nodes else "unreachable"
        by_barrier = any(look.samples.live.values()) and not look.samples.nodes
        return "running" if self._has_begun or by_barrier else "starting"

    def _node(self, index: int, states: list[State], look: Look) -> NodeStatus:
        node = NodeStatus(index, states[index])
        if not (sample := self._last.get(index)):
            return node
        figures, window = sample.figures, self._windows[index]
        node.step, node.round = (
            int(figures[it]) if it in figures else None for it in ("step", "round")
        )
        node.loss, node.accuracy = figures.get("loss"), figures.get("accuracy")
        if {"x", "y"} <= sample.position.keys():
            node.position = sample.position["x"], sample.position["y"]
        if look.is_over:  # The links are those of the whole run.
            node.hears = {
                j: heard / (heard + missed)
                for j, (heard, missed) in sample.messages.items()
                if heard + missed and j != OTHERS
            }
        if (
            look.is_over
            or node.state not in (*PRESENT, "starting")
            or index not in look.samples.nodes
        ):
            return node
        traffic = figures.get("round"), figures.get("sent"), figures.get("received")
        window.add(Counts(sample.at, *traffic, sample.messages))
        node.rounds_per_second = window.rate("round")
        node.sent_per_second, node.received_per_second = (
            window.rate("sent"),
            window.rate("received"),
        )
        # A node that shares readings is silent while it holds none, and that is no cut.
        is_due = (node.round is not None or self._holds_readings(j) for j in sample.silent)
        shares = window.shares(compress(sample.silent, is_due))
        if node.position:  # A sender from which nothing was due is out of range.
            shares = {j: share for j, share in shares.items() if share is not None}
        node.hears_others = shares.pop(OTHERS, 0.0) != 0
        # A link from a node that is not there is no link. One that is unknown may be there.
        there = (*PRESENT, "unknown")
        node.hears = {j: it for j, it in shares.items() if j < len(states) and states[j] in there}
        node.waits_for, node.waited = sample.wait or (None, None)
        late = look.samples.holding_up
        if node.waits_for and late and "slower node" in node.waits_for:  # The barrier knows which.
            node.waits_for = f"{name_nodes(sorted(late))} to reach the barrier"
        return node

    def _holds_readings(self, node: int) -> bool:
        return node in self._last and bool(self._last[node].readings)

    def _add_figures(self, status: ClusterStatus, samples: Mapping[int, NodeSample]) -> None:
        nodes = [status.nodes[node] for node in samples]
        status.step = max((it.step for it in nodes if it.step is not None), default=None)
        rates = [it.rounds_per_second for it in nodes if it.rounds_per_second is not None]
        status.rounds_per_second = median(rates) if rates else None
        status.loss = mean([it.loss for it in nodes])
        status.accuracy = mean([it.accuracy for it in nodes])
        lacking = (it.figures.get("updates_lacking") for it in samples.values())
        status.updates_lacking = max((it for it in lacking if it is not None), default=None)
        windows = [self._windows[it.node] for it in nodes if it.state == "taking part"]
        counts = [pair for window in windows for pair in window.messages().values()]
        if status.step is None:  # Readings learn of a missed packet only from a later one.
            status.delivered = mean([share for it in nodes for share in (it.hears or {}).values()])
        elif due := sum(map(sum, counts)):
            status.delivered = sum(heard for heard, _ in counts) / due
        for name in _first_names(it.logged for it in samples.values()):
            if (value := mean([it.logged.get(name) for it in samples.values()])) is not None:
                status.logged[name] = value
        for name in _first_names(it.readings for it in samples.values()):
            held = [sample.readings.get(name, {}) for sample in samples.values()]
            status.readings[name] = {
                "nodes": min(it.get("nodes", 0) for it in held),
                "oldest": max(it.get("oldest", 0) for it in held),
            }
            if (value := mean([it.get("mean") for it in held])) is not None:
                status.readings[name]["mean"] = value
        status.consensus_error = self._consensus_error(samples)
        if status.consensus_error is not None and math.isfinite(status.consensus_error):
            self._errors.append(status.consensus_error)

    def _consensus_error(self, samples: Mapping[int, NodeSample]) -> float | None:
        """Compare the nodes at the newest step that most of them hold a snapshot of.

        The sides of a partition may come to share no step. So a node that lacks the step at two
        looks in a row is compared by its newest snapshot.
        """
        held = {node: sample.snapshots for node, sample in samples.items() if sample.snapshots}
        holders = Counter(step for snapshots in held.values() for step in snapshots)
        step = max(holders, key=lambda step: (holders[step], step), default=0)
        lacking = (node for node, snapshots in held.items() if step not in snapshots)
        self._out_of_step = Counter({node: self._out_of_step[node] + 1 for node in lacking})
        compared = [
            snapshots.get(step) or snapshots[max(snapshots)]
            for node, snapshots in held.items()
            if self._out_of_step[node] != 1
        ]
        alike = len({len(it) for it in compared}) == 1 and any(map(any, compared))
        if not alike or len(compared) <= max(1, len(held) / 2):
            return None
        return estimated_consensus_error(np.array(compared))


def _first_names(by_node: Iterable[Iterable[str]]) -> list[str]:
    """Return the names that any node uses, each once, up to the limit."""
    return [*dict.fromkeys(name for names in by_node for name in names)][:MOST_NAMES]
