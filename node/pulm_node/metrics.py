"""A node's metrics, read from its parts at scrape time. Nothing flows back."""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import accumulate

from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)

from pulm_coordinator.protocol import State
from pulm_net.addresses import Address
from pulm_net.datagrams.transport import Datagrams
from pulm_net.metrics import (
    FINISHED,
    RECOVERING,
    RUNNING,
    STARTING,
    TextCollector,
    by_reason,
    named_senders,
    serve_metrics,
    silent_senders,
    warning_lines,
)
from pulm_net.wire import GATED
from pulm_node.common_metrics import mobile_position, with_node_label
from pulm_node.engine import Histogram
from pulm_node.node import Node

SETTLE_SECONDS, STUCK_SECONDS = 5, 60
CERTIFICATE = (
    "The 1-norm of w - 1/n, which assumes honest senders. "
    "With top_k, the share of the updates that it lacks."
)


def serve_node_metrics(address: Address, node: Node) -> None:
    collector = NodeCollector(node)
    serve_metrics(address, collector, collector.is_ready, collector.is_alive)


class NodeCollector(TextCollector):
    """Makes a node's metrics, and answers the probes for readiness and liveness."""

    def __init__(self, node: Node) -> None:
        self.node, self.journal = node, node.engine.journal
        self.learner = self.journal.learner
        self.nodes, self._began = node.pacer.parts.nodes, node.clock()
        self._named = named_senders(node.inbox.peers, self.learner.node, self.nodes)

    def collect(self) -> Iterator[Metric]:
        parts = self._gauges, self._problems, self._traffic, self._datagrams, self._times
        return with_node_label((it for part in parts for it in part()), self.learner.node)

    def text(self) -> str:
        """Format the snapshots, which are most series, six times as fast as prometheus_client."""
        steps, w_errors, projections = (
            [f"# HELP pulm_{name} {help}\n# TYPE pulm_{name} gauge\n"]
            for name, help in (
                ("latch_step", "The step of each snapshot."),
                ("w_error_squared", "The squared 2-norm of w - 1/n at a snapshot."),
                ("projection", "A seeded projection of x at a snapshot."),
            )
        )
        for slot, snapshot in enumerate(reversed(self.journal.snapshots.held)):
            labels = f'node="{self.learner.node}",slot="{slot}"'
            steps.append(f"pulm_latch_step{{{labels}}} {snapshot.step}\n")
            if (norm := snapshot.w_error) is not None:
                w_errors.append(f"pulm_w_error_squared{{{labels}}} {norm * norm}\n")
            projections += [
                f'pulm_projection{{{labels},k="{k}"}} {value}\n'
                for k, value in enumerate(snapshot.projections)
            ]
        return "".join(steps + w_errors + projections)

    def _state(self) -> int:
        if self.journal.finished:
            return FINISHED
        if self.node.outbox.state < State.RECOVERING:
            return STARTING
        return RECOVERING if self.learner.recovering else RUNNING

    def is_ready(self) -> bool:
        """Whether the node takes part, or only waits for nodes that may await its readiness."""
        waits = self._state() == STARTING and self.node.clock() - self._began > SETTLE_SECONDS
        return waits or self._state() >= RUNNING

    def is_alive(self) -> bool:
        """Whether the node has served its sockets lately. While it computes, a thread does."""
        return self.node.clock() - self.node.ticked_at < STUCK_SECONDS

    def _min_nodes(self) -> int:
        return self.node.pacer.timing.runtime.min_nodes or self.nodes

    def _gated(self) -> bool:
        return not self.node.pacer.self_paced or bool(self.node.outbox.flags & GATED)

    def _gauges(self) -> Iterator[Metric]:
        learner, updates = self.learner, self.learner.update_counts()
        lacking = updates["lacking"] / max(1, updates["known"]) if updates else None
        for name, help, value in (
            ("state", "1 starting, 2 catching up, 3 taking part, 4 finished.", self._state()),
            ("seats", "The experiment's nodes.", self.nodes),
            ("min_nodes", "How many of them must be there.", self._min_nodes()),
            ("by_barrier", "1 while the barrier paces it, and otherwise 0.", self._gated()),
            ("by_clock", "1 if the clock paces it.", self.node.timing.runtime.sync == "clock"),
            ("step", "Steps done, local ones too.", learner.newest_step),
            ("local_steps", "With local_seconds, its own steps so far.", learner.local_steps),
            ("round", "Rounds done.", learner.round),
            ("loss", "The node's own loss on its last batch.", learner.loss),
            ("gradient_norm", "The norm of the node's last gradient.", learner.gradient_norm),
            ("accuracy_ratio", "Accuracy on a sample of test data.", self.journal.history.accuracy),
            ("certificate", CERTIFICATE, learner.certificate()),
            ("updates_lacking_ratio", "With top_k, the share of updates that it lacks.", lacking),
        ):
            yield GaugeMetricFamily(f"pulm_{name}", help, value)
        logged = GaugeMetricFamily("pulm_logged", "A script's own numbers.", labels=["name"])
        for name, value in list(learner.logged.items()):
            logged.add_metric([name], value)
        yield logged
        yield mobile_position(self.node.channel, learner.node, self.node.engine.channel_round)
        yield CounterMetricFamily(
            "pulm_restarts", "Earlier processes of this node in the run.", self.journal.restarts
        )

    def _problems(self) -> Iterator[Metric]:
        """Yield the metrics that have no sample while all is well."""
        waiting = GaugeMetricFamily(
            "pulm_waiting_seconds", "How long a wait of over a second has lasted.", labels=["for"]
        )
        if (wait := self.node.long_wait) and not self.journal.finished:
            waiting.add_metric([wait[0]], wait[1])
        silences = {j: it for j, it in self.node.silences().items() if j in self._named}
        yield from (waiting, silent_senders(silences), warning_lines(self.node.warnings()))

    def _traffic(self) -> Iterator[Metric]:
        inbox = self.node.inbox
        messages = CounterMetricFamily(
            "pulm_messages",
            "Messages that the channel model let through: heard in time, or missed.",
            labels=["sender", "fate"],
        )
        late = CounterMetricFamily(
            "pulm_late_messages", "Missed messages that came after all.", labels=["sender"]
        )
        groups = defaultdict(list)
        for node, sender in inbox.peers.items():
            groups[str(node) if node in self._named else "other"].append(sender)
        for name, senders in groups.items():
            messages.add_metric([name, "heard"], sum(sender.heard for sender in senders))
            messages.add_metric([name, "missed"], sum(sender.missed for sender in senders))
            late.add_metric([name], sum(sender.late for sender in senders))
        yield from (messages, late)
        yield by_reason("pulm_rejected_messages", "Bad frames, treated as lost.", inbox.rejected)
        yield CounterMetricFamily(
            "pulm_sent_bytes", "Bytes broadcast.", self.node.outbox.bytes_sent
        )
        yield CounterMetricFamily("pulm_received_bytes", "Bytes from all senders.", inbox.bytes)

    def _datagrams(self) -> Iterator[Metric]:
        if not isinstance(transport := self.node.transport, Datagrams):
            return
        reception, links = transport.reception, transport.reader.links.values()
        for name, help, ratio in (
            ("packet_loss", "The network's, on the worst link in.", reception.worst_loss),
            ("expected_loss", "The loss that messages are coded for.", reception.expected_loss),
        ):
            if not math.isnan(ratio):
                yield GaugeMetricFamily(f"pulm_{name}_ratio", help, ratio)
        for name, help, count in (
            ("due_datagrams", "Those that its senders sent.", sum(it.due for it in links)),
            ("received_datagrams", "Those of them that came.", sum(it.came for it in links)),
            ("overflowed_datagrams", "Dropped by its own full buffer.", reception.overflowed),
            ("sent_datagram_bytes", "With parity, headers and copies.", transport.bytes_sent),
        ):
            yield CounterMetricFamily(f"pulm_{name}", help, count)

    def _times(self) -> Iterator[Metric]:
        times, bounds = self.node.engine.times, [*map(str, Histogram.BOUNDS), "+Inf"]
        for name, help, histogram in (
            ("compute", "Time spent computing in a round.", times.computing),
            ("barrier_wait", "Time spent on pace and barrier in a round.", times.at_barrier),
            ("message_wait", "Time spent waiting for messages in a round.", times.for_messages),
        ):
            buckets = list(zip(bounds, accumulate(histogram.counts), strict=True))
            yield HistogramMetricFamily(f"pulm_{name}_seconds", help, buckets, histogram.sum)
