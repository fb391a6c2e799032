"""A node's metrics, read from its parts at scrape time. Nothing flows back."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import accumulate

from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)

from pulm_coordinator import protocol
from pulm_coordinator.metrics import TextCollector, by_reason
from pulm_node.journal import FolderJournal
from pulm_node.rounds import Histogram, Rounds

# Further senders are summed as sender="other", so that series grow with n and not with n².
MOST_SENDERS = 16
STARTING, LISTENING, RUNNING, FINISHED = 1, 2, 3, 4


class NodeCollector(TextCollector):
    def __init__(self, rounds: Rounds, journal: FolderJournal) -> None:
        self.rounds, self.journal, self.agent = rounds, journal, journal.agent
        # Each node names the senders that follow it, so that no sender is left out by all.
        node, nodes = self.agent.node, self.agent.rule.n
        self._named = sorted(rounds.inbox.senders, key=lambda j: (j - node) % nodes)[:MOST_SENDERS]

    def collect(self) -> Iterator[Metric]:
        node = str(self.agent.node)
        for family in (*self._gauges(), *self._traffic(), *self._times()):
            for sample in family.samples:
                sample.labels["node"] = node
            yield family

    def text(self) -> str:
        """The latches. They are most of the series, and this way take a sixth of the time."""
        steps, w_errors, projections = (
            [f"# HELP pulm_{name} {help}\n# TYPE pulm_{name} gauge\n"]
            for name, help in (
                ("latch_step", "The step of each latch."),
                ("w_error_squared", "The squared 2-norm of w - 1/n at a latch."),
                ("projection", "A seeded projection of x at a latch."),
            )
        )
        for slot, latch in enumerate(reversed(self.journal.latches)):
            labels = f'node="{self.agent.node}",slot="{slot}"'
            steps.append(f"pulm_latch_step{{{labels}}} {latch.step}\n")
            if (norm := latch.w_error) is not None:
                w_errors.append(f"pulm_w_error_squared{{{labels}}} {norm * norm}\n")
            projections += [
                f'pulm_projection{{{labels},k="{k}"}} {value}\n'
                for k, value in enumerate(latch.projections)
            ]
        return "".join(steps + w_errors + projections)

    def _state(self) -> int:
        agent = self.agent
        # Once an average is exact enough, the barrier skips to the last round.
        if agent.finished or (agent.satisfied and self.rounds.open >= agent.last_step):
            return FINISHED
        if self.rounds.report.state < protocol.ARRIVED:
            return STARTING
        return LISTENING if agent.listening else RUNNING

    def _gauges(self) -> Iterator[Metric]:
        agent = self.agent
        for name, help, value in (
            ("state", "1 starting, 2 catching up, 3 taking part, 4 finished.", self._state()),
            ("step", "Steps done.", agent.step),
            ("round", "Rounds done.", agent.round),
            ("loss", "The node's own loss on its last batch.", agent.loss),
            ("gradient_norm", "The norm of the node's last gradient.", agent.gradient_norm),
            ("accuracy_ratio", "Accuracy on a sample of test data.", self.journal.history.accuracy),
            ("certificate", "The 1-norm of w - 1/n.", agent.rule.certificate()),
        ):
            yield GaugeMetricFamily(f"pulm_{name}", help, value)
        yield CounterMetricFamily(
            "pulm_restarts", "Earlier processes of this node in the run.", self.journal.restarts
        )

    def _traffic(self) -> Iterator[Metric]:
        inbox = self.rounds.inbox
        messages = CounterMetricFamily(
            "pulm_messages",
            "Messages that the channel model let through: heard in time, or missed.",
            labels=["sender", "fate"],
        )
        late = CounterMetricFamily(
            "pulm_late_messages", "Missed messages that came after all.", labels=["sender"]
        )
        groups = defaultdict(list)
        for node, sender in inbox.senders.items():
            groups[str(node) if node in self._named else "other"].append(sender)
        for name, senders in groups.items():
            messages.add_metric([name, "heard"], sum(sender.heard for sender in senders))
            messages.add_metric([name, "missed"], sum(sender.missed for sender in senders))
            late.add_metric([name], sum(sender.late for sender in senders))
        yield from (messages, late)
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
