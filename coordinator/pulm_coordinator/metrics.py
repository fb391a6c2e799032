"""The coordinator's metrics, read from the barrier at scrape time."""

from collections.abc import Iterator, Mapping

from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from pulm_coordinator.addresses import Address, cannot_listen
from pulm_coordinator.barrier import Barrier

MOST_AWAITED = 100


def serve_metrics(address: Address, collector: Collector) -> None:
    """Answer scrapes from a thread, for as long as the process lives."""
    registry = CollectorRegistry()
    registry.register(collector)
    try:
        start_http_server(address.port, address.host, registry)
    except OSError as error:
        raise cannot_listen(address, error) from None


def by_reason(name: str, help: str, counts: Mapping[str, int]) -> Metric:
    family = CounterMetricFamily(name, help, labels=["reason"])
    for reason, count in list(counts.items()):
        family.add_metric([reason], count)
    return family


class BarrierCollector(Collector):
    def __init__(self, barrier: Barrier) -> None:
        self.barrier = barrier

    def collect(self) -> Iterator[Metric]:
        barrier = self.barrier
        yield GaugeMetricFamily("pulm_coordinator_round", "The round that is open.", barrier.round)
        yield GaugeMetricFamily("pulm_coordinator_nodes", "Nodes in the experiment.", barrier.nodes)
        yield GaugeMetricFamily(
            "pulm_coordinator_live_nodes", "Nodes whose heartbeats arrive.", len(barrier.members)
        )
        awaited = GaugeMetricFamily(
            "pulm_coordinator_waiting_for",
            "1 for each node that holds up the round.",
            labels=["node"],
        )
        for node in barrier.waiting_for()[:MOST_AWAITED]:
            awaited.add_metric([str(node)], 1)
        yield awaited
        yield by_reason(
            "pulm_coordinator_rejected_messages", "Bad frames on the barrier.", barrier.rejected
        )
