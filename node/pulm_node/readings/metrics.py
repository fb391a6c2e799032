"""The metrics of a node that shares readings. Those that any node has keep their names."""

import threading
from collections import Counter
from collections.abc import Callable, Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from pulm_net.addresses import Address
from pulm_net.metrics import (
    FINISHED,
    RUNNING,
    by_reason,
    named_senders,
    serve_metrics,
    silent_senders,
    warning_lines,
)
from pulm_node.common_metrics import mobile_position, with_node_label
from pulm_node.readings.node import ROUND_SECONDS, ReadingsNode

MOST_NAMES = 32


def serve_readings_metrics(
    address: Address,
    node: ReadingsNode,
    lock: threading.Lock,
    is_closed: Callable[[], bool],
    has_failed: Callable[[], bool],
) -> None:
    """Serve the node's metrics, beside those of a `join` in the same process."""
    collector = ReadingsCollector(node, lock, is_closed)
    serve_metrics(address, collector, alive=lambda: not has_failed(), rank=1)


class ReadingsCollector(Collector):
    """Reads the metrics from a `ReadingsNode` at scrape time, under its lock."""

    def __init__(
        self, node: ReadingsNode, lock: threading.Lock, is_closed: Callable[[], bool]
    ) -> None:
        self._node, self._lock, self._is_closed = node, lock, is_closed
        self._named = named_senders(node.senders, node.index, node.experiment.nodes)

    def collect(self) -> Iterator[Metric]:
        with self._lock:
            families = [*self._gauges(), *self._traffic()]
        return with_node_label([*families, *self._readings()], self._node.index)

    def _gauges(self) -> Iterator[Metric]:
        node = self._node
        for name, help, value in (
            ("state", "3 taking part, 4 finished.", FINISHED if self._is_closed() else RUNNING),
            ("seats", "The experiment's nodes.", node.experiment.nodes),
            ("min_nodes", "How many must be there.", node.experiment.runtime.min_nodes or 1),
            ("reading_backlog_seconds", "How long values wait for the budget.", node.topic.backlog),
        ):
            yield GaugeMetricFamily(f"pulm_{name}", help, value)
        place = mobile_position(node.channel, node.index, int(node.clock() / ROUND_SECONDS))
        # Among moving nodes, a silent sender is most likely out of range.
        silences = {} if place.samples else node.silences()
        yield silent_senders({j: it for j, it in silences.items() if j in self._named})
        yield from (place, warning_lines(node.notices.recent()))

    def _traffic(self) -> Iterator[Metric]:
        node, help = self._node, "Packets of readings: heard, or missed between two that were."
        messages = CounterMetricFamily("pulm_messages", help, labels=["sender", "fate"])
        counts = Counter[tuple[str, str]]()
        for fate, by_sender in (("heard", node.heard), ("missed", node.missed)):
            for sender, count in by_sender.items():
                counts[str(sender) if sender in self._named else "other", fate] += count
        for labels, count in counts.items():
            messages.add_metric(labels, count)
        yield messages
        yield by_reason("pulm_rejected_messages", "Bad packets, treated as lost.", node.rejected)
        for name, help, count in (
            ("sent_bytes", "Bytes broadcast.", node.sent_bytes),
            ("received_bytes", "Bytes from all senders.", node.received_bytes),
            (
                "reading_sent_bytes",
                "As the budget counts: with headers and copies.",
                node.link_bytes,
            ),
        ):
            yield CounterMetricFamily(f"pulm_{name}", help, count)

    def _readings(self) -> Iterator[Metric]:
        nodes, oldest, mean = (
            GaugeMetricFamily(f"pulm_reading_{name}", help, labels=["name"])
            for name, help in (
                ("nodes", "How many nodes' values this node holds."),
                ("oldest_seconds", "The age of the oldest of them."),
                ("mean", "Their mean, if they are single numbers."),
            )
        )
        with self._lock:
            names = sorted(self._node.topic.tables.names())[:MOST_NAMES]
        for name in names:
            with self._lock:
                latest = self._node.latest(name)
            if latest:
                nodes.add_metric([name.decode()], latest.count)
                oldest.add_metric([name.decode()], max(latest.ages.values()))
                if isinstance(next(iter(latest.values.values())), float):
                    mean.add_metric([name.decode()], latest.mean)
        yield from (nodes, oldest, mean)
