"""The coordinator's metrics, read from the barrier at scrape time."""

from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from pulm_coordinator.roster import Roster
from pulm_net.metrics import by_reason


class BarrierCollector(Collector):
    """Reports the barrier's round, members, delays and rejected frames to Prometheus."""

    def __init__(self, barrier: Roster) -> None:
        self.barrier = barrier

    def collect(self) -> Iterator[Metric]:
        barrier = self.barrier
        yield GaugeMetricFamily("pulm_coordinator_round", "The round that is open.", barrier.round)
        for name, help, nodes in (
            ("live", "1 while a node's heartbeats arrive, else 0.", set(barrier.members)),
            ("waiting_for", "1 while a node holds up the round, else 0.", barrier.waiting_for()),
        ):
            family, ones = GaugeMetricFamily(f"pulm_coordinator_{name}", help), set(nodes)
            for node in range(barrier.nodes):
                family.add_sample(family.name, {"node": str(node)}, float(node in ones))
            yield family
        held_up = CounterMetricFamily(
            "pulm_coordinator_held_up_seconds",
            "How long a node kept the barrier waiting once half of the nodes had arrived.",
            labels=["node"],
        )
        for node, seconds in enumerate(barrier.held_up):
            held_up.add_metric([str(node)], seconds)
        yield held_up
        yield by_reason(
            "pulm_coordinator_rejected_messages", "Bad frames on the barrier.", barrier.rejected
        )
