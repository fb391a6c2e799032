"""The service's metrics, read from the injector at scrape time."""

from collections import Counter
from collections.abc import Iterator
from typing import get_args

from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from pulm_netem.plans.faults import BARRIER, KINDS
from pulm_netem.service.injector import Injector, Origin

MOST_LINKS = 500


class NetemCollector(Collector):
    """Reports the back end and the faults in force to Prometheus."""

    def __init__(self, injector: Injector) -> None:
        self.injector = injector

    def collect(self) -> Iterator[Metric]:
        backend = GaugeMetricFamily(
            "pulm_netem_backend", "1 for what makes the faults.", labels=["backend"]
        )
        backend.add_metric([self.injector.keeper.backend.name], 1)
        in_force = [active for active in self.injector.active if active.in_force]
        counts = Counter((active.fault.kind, active.origin) for active in in_force)
        faults = GaugeMetricFamily(
            "pulm_netem_faults", "Faults in force.", labels=["kind", "origin"]
        )
        for kind in KINDS:
            for origin in get_args(Origin):
                faults.add_metric([kind, origin], counts[kind, origin])
        links = GaugeMetricFamily(
            "pulm_netem_link_fault",
            f"1 for each fault in force on a link; at most {MOST_LINKS}, background faults last.",
            labels=["sender", "receiver", "kind"],
        )
        in_force.sort(key=lambda active: active.origin == "background")
        labels = dict.fromkeys(
            (*link, it.fault.kind) for it in in_force for link in it.links if link[1] != BARRIER
        )
        for sender, receiver, kind in list(labels)[:MOST_LINKS]:
            links.add_metric([str(sender), str(receiver), kind], 1)
        yield from (backend, faults, links)
