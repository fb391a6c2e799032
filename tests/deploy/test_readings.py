"""The swarm of sensors in containers, with the dashboard and a partition."""

import pytest

from tests.deploy.test_compose_life import SERVICES, Cluster
from tests.monitoring.drawing import ask
from tests.monitoring.watching import Prometheus, free_port
from tests.support import ROOT

pytestmark = [pytest.mark.docker, pytest.mark.timeout(600)]


def test_the_dashboard_shows_readings_through_a_partition(tmp_path):
    cluster, port, folder = Cluster(tmp_path), free_port(), ROOT / "examples/sensors"
    cluster.environment |= {"PULM_SCRIPT": str(folder / "swarm.py"), "PULM_NODES": "3"}
    cluster.environment |= {"PULM_EXPERIMENT": str(folder / "swarm.toml")}
    cluster.environment |= {"PULM_PROMETHEUS_PORT": str(port)}

    def hold(*counts):
        wanted = dict(enumerate(counts))
        cluster.until(lambda: prometheus.by_node("pulm_reading_nodes") == wanted, wanted)

    try:
        cluster.compose("up", "-d", *SERVICES, "prometheus")
        prometheus = Prometheus(port)
        hold(3, 3, 3)
        cluster.netem("partition", 0)
        hold(1, 2, 2)
        cluster.netem("heal")
        hold(3, 3, 3)
        for panel, least, most in (("mean", 19, 23), ("nodes", 1, 3), ("age", 0, 5)):
            drawn = ask(prometheus, f"timeseries Readings: {panel} A")
            (series,) = (it for it in drawn if it["metric"]["name"] == "temperature")
            assert all(least <= float(value) <= most for _, value in series["values"])
        assert prometheus.by_node("pulm:node_state:known") == {0: 3, 1: 3, 2: 3}
        assert not prometheus.query("ALERTS")
    finally:
        print(cluster.compose("logs", "--tail", 15))
        cluster.compose("down", "--volumes", "--timeout", 5)
