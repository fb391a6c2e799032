"""A node's metrics, read from its parts at scrape time. Nothing flows back."""

from collections import Counter
from collections.abc import Iterator
from itertools import accumulate

from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from pulm_coordinator import protocol
from pulm_coordinator.metrics import by_reason
from pulm_node.journal import FolderJournal
from pulm_node.rounds import Histogram, Rounds

# Further senders are summed as sender="other", so that series grow with n and not with n².
MOST_SENDERS = 16
STARTING, LISTENING, RUNNING = 1, 2, 3


class NodeCollector(Collector):
    def __init__(self, rounds: Rounds, journal: FolderJournal) -> None:
        self.rounds, self.journal, self.agent = rounds, journal, journal.agent

    def collect(self) -> Iterator[Metric]:
        for family in (*self._gauges(), *self._latches(), *self._traffic(), *self._times()):
            for sample in family.samples:
                sample.labels["node"] = str(self.agent.node)
            yield family

    def _gauges(self) -> Iterator[Metric]:
        agent = self.agent
        begun = self.rounds.report.state == protocol.ARRIVED
        state = (LISTENING if agent.listening else RUNNING) if begun else STARTING
        for name, help, value in (
            ("state", "1 while starting, 2 while catching up, 3 while taking part.", state),
            ("step", "Steps done.", agent.step),
            ("round", "Rounds done.", agent.round),
            ("loss", "The node's own loss on its last batch.", agent.loss),
            ("gradient_norm", "The norm of the node's last gradient.", agent.gradient_norm),
            ("accuracy_ratio", "Accuracy on a sample of test data.", self.journal.history.accuracy),
            ("certificate", "The 1-norm of w - 1/n.", agent.rule.certificate()),
        ):
            yield GaugeMetricFamily(f"pulm_{name}", help, value)
        yield CounterMetricFamily("pulm_restarts", "Earlier processes.", self.journal.restarts)

    def _latches(self) -> Iterator[Metric]:
        steps = GaugeMetricFamily("pulm_latch_step", "The step of each latch.", labels=["slot"])
        w_errors = GaugeMetricFamily(
            "pulm_w_error_squared", "The squared 2-norm of w - 1/n at a latch.", labels=["slot"]
        )
        projections = GaugeMetricFamily(
            "pulm_projection", "A seeded projection of x at a latch.", labels=["slot", "k"]
        )
        for slot, latch in enumerate(reversed(self.journal.latches)):
            steps.add_metric([str(slot)], latch.step)
            if latch.w_error is not None:
                w_errors.add_metric([str(slot)], latch.w_error**2)
            for k, value in enumerate(latch.projections):
                projections.add_metric([str(slot), str(k)], value)
        yield from (steps, w_errors, projections)

    def _traffic(self) -> Iterator[Metric]:
        inbox = self.rounds.inbox
        counts: Counter[tuple[str, str]] = Counter()
        for rank, (node, sender) in enumerate(inbox.senders.items()):
            for fate in ("heard", "missed", "late"):
                counts[str(node) if rank < MOST_SENDERS else "other", fate] += getattr(sender, fate)
        messages = CounterMetricFamily(
            "pulm_messages",
            "Expected messages: heard in time or missed. Missed ones that came after all are late.",
            labels=["sender", "fate"],
        )
        for labels, count in counts.items():
            messages.add_metric(labels, count)
        yield messages
        yield by_reason("pulm_rejected_messages", "Bad frames, treated as lost.", inbox.rejected)
        yield CounterMetricFamily("pulm_sent_bytes", "Bytes broadcast.", self.rounds.bytes_sent)
        yield CounterMetricFamily("pulm_received_bytes", "Bytes from all senders.", inbox.bytes)

    def _times(self) -> Iterator[Metric]:
        bounds = [*map(str, Histogram.BOUNDS), "+Inf"]
        for name, help, histogram in (
            ("compute", "Time spent computing in a round.", self.rounds.computing),
            ("barrier_wait", "Time spent on pace and barrier in a round.", self.rounds.at_barrier),
            (
                "message_wait",
                "Time spent waiting for messages in a round.",
                self.rounds.for_messages,
            ),
        ):
            buckets = list(zip(bounds, accumulate(histogram.counts), strict=True))
            yield HistogramMetricFamily(f"pulm_{name}_seconds", help, buckets, histogram.sum)
