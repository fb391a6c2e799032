"""What the metrics of a node that runs rounds and of one that shares readings have in common."""

from collections.abc import Iterable, Iterator

import numpy as np
from prometheus_client.core import GaugeMetricFamily, Metric

from pulm.network import Channel, MobileChannel


def with_node_label(families: Iterable[Metric], node: int) -> Iterator[Metric]:
    for family in families:
        for sample in family.samples:
            sample.labels["node"] = str(node)
        yield family


def mobile_position(channel: Channel | None, node: int, round: int) -> Metric:
    help = "The node's place in a simulated mobile network, from 0 to 1."
    family = GaugeMetricFamily("pulm_position", help, labels=["axis"])
    if isinstance(channel, MobileChannel):
        for axis, value in zip("xy", channel.paths.at(np.array([round]))[0, node], strict=True):
            family.add_metric([axis], value)
    return family
