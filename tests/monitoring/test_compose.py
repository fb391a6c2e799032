"""The default compose cluster, as a user starts it. The tests share it and go in order."""

import json
import math
import os
import re
import secrets
import subprocess
import time

import docker
import pytest

from tests.deploy.test_files import FILL_SHARED_MEMORY
from tests.monitoring.drawing import ask, link_graph
from tests.monitoring.watching import DASHBOARD, Prometheus, dashboard_queries, free_port
from tests.support import ROOT, pulm, wait_for
from tests.watch.watched import states, warnings, watched

pytestmark = pytest.mark.docker
NODES = set(range(10))
KILLED = 3


class Cluster:
    def __init__(self):
        self.project, self.port = f"pulm-watch-{secrets.token_hex(3)}", free_port()
        self.engine = docker.from_env()
        self.ours = {"label": f"com.docker.compose.project={self.project}"}

    def compose(self, *arguments):
        kept = {k: v for k, v in os.environ.items() if k == "PULM_IMAGE" or k[:5] != "PULM_"}
        result = subprocess.run(
            ["docker", "compose", "-p", self.project, *map(str, arguments)],
            cwd=ROOT,
            env=kept | {"PULM_PROMETHEUS_PORT": str(self.port)},
            capture_output=True,
            text=True,
        )
        assert result.returncode == 0, result.stderr
        return result.stdout

    def node(self, node):
        return self.engine.containers.get(f"{self.project}-node-{node + 1}")

    def until(self, condition, what):
        """Like `wait_for`, but leaves the cores to the cluster."""
        return wait_for(lambda: condition() or time.sleep(0.5), what, limit=120)


@pytest.fixture(scope="module")
def cluster():
    cluster = Cluster()
    build = [] if os.environ.get("PULM_IMAGE") else ["--build"]
    try:
        cluster.compose("up", "-d", *build, "node", "coordinator", "netem", "prometheus")
        cluster.prometheus = Prometheus(cluster.port)
        yield cluster
    finally:
        print(cluster.compose("logs", "--tail", 15))
        cluster.compose("down", "--volumes", "--remove-orphans")


def test_every_query_of_the_dashboard_returns_data_within_a_minute(cluster):
    queries = dashboard_queries()
    assert len(queries) >= 12
    empty = set(queries)

    def all_answered():
        for name in sorted(empty):
            series = ask(cluster.prometheus, name)
            points = [point for one in series for point in one.get("values") or [one["value"]]]
            if any(math.isfinite(float(value)) for _, value in points):
                empty.remove(name)
        print("still empty:", empty)
        return not empty

    cluster.until(all_answered, "data in every panel")
    # The minute is by Prometheus's own clock, so that a busy machine cannot fail the test.
    first = min(cluster.prometheus.history("pulm:latch_step:common"))
    for name, (expr, _) in queries.items():
        options = {"query": expr.replace("$node", ".*"), "start": first, "end": first + 60}
        assert cluster.prometheus.api("query_range", step=1, **options)["result"], name


def test_the_selector_offers_every_node_and_narrows_the_panels(cluster):
    (selector,) = DASHBOARD["templating"]["list"]
    metric, label = re.fullmatch(r"label_values\((.*), (\w+)\)", selector["query"]).groups()
    offered = cluster.prometheus.api(f"label/{label}/values", **{"match[]": metric})
    assert set(map(int, offered)) == NODES
    cluster.until(lambda: len(cluster.prometheus.query("pulm_loss")) == len(NODES), "ten losses")
    series = ask(cluster.prometheus, "timeseries Loss by node A", node="(1|7)")
    assert sorted(one["metric"]["node"] for one in series) == ["1", "7"]


def test_each_nodes_loss_falls_while_links_really_fail(cluster):
    prometheus = cluster.prometheus
    fallen = "max by (node) (max_over_time(pulm_loss[10m]) - pulm_loss) > 0.005"
    cluster.until(lambda: prometheus.by_node(fallen).keys() == NODES, "ten losses to fall")
    # A link that netem has cut delivers nothing, and the cut is seen from both sides.
    dead = """sum by (node, sender) (increase(pulm_messages_total{fate="heard"}[4s])) == 0
        and sum by (node, sender) (increase(pulm_messages_total{fate="missed"}[4s])) >= 3
        and on (node, sender)
        label_replace(pulm_netem_link_fault{kind="cut"}, "node", "$1", "receiver", "(.*)")"""
    cluster.until(lambda: prometheus.query(f"({dead})[5m:1s]"), "a cut link to go silent")
    heard = 'sum by (node) (pulm_messages_total{fate="heard"}) > 0'
    cluster.until(lambda: prometheus.by_node(heard).keys() == NODES, "every node to hear another")


def test_the_docs_list_netems_metrics(cluster):
    served = cluster.prometheus.api("label/__name__/values")
    listed = re.findall(
        r"^\| `(pulm_netem_\w+)", (ROOT / "docs/reference/metrics.md").read_text(), re.M
    )
    assert sorted(listed) == [name for name in served if name.startswith("pulm_netem_")]


def test_nodes_have_no_privileges_and_ports_are_on_loopback_only(cluster):
    for node in NODES:
        status = cluster.node(node).exec_run(["cat", "/proc/1/status"]).output.decode()
        fields = {key: value.split() for key, value in re.findall(r"^(\w+):(.*)", status, re.M)}
        assert "0" not in fields["Uid"]
        assert [int(fields[key][0], 16) for key in ("CapEff", "CapBnd")] == [0, 0]
    containers = cluster.engine.containers.list(filters=cluster.ours, ignore_removed=True)
    published = [port for one in containers for ports in one.ports.values() for port in ports or ()]
    assert published == [{"HostIp": "127.0.0.1", "HostPort": str(cluster.port)}]
    # Grafana is not started here.
    services = json.loads(cluster.compose("config", "--format", "json"))["services"]
    assert [port["host_ip"] for port in services["grafana"]["ports"]] == ["127.0.0.1"]


def test_a_node_has_room_in_shared_memory(cluster):
    assert cluster.node(0).exec_run(["sh", "-c", FILL_SHARED_MEMORY]) == (0, b"")


def test_a_partition_by_hand_shows_in_the_loss_the_consensus_error_and_the_graph_and_heals(cluster):
    prometheus = cluster.prometheus

    def recent(panel):
        """The median of a headline figure over ten seconds, since single steps are noisy."""
        expr, _ = dashboard_queries()[f"stat {panel} A"]
        (series,) = prometheus.query(f"quantile_over_time(0.5, ({expr})[10s:1s])")
        return float(series["value"][1])

    def across():
        edges = link_graph(prometheus)[1]
        return {edge["color"] for (i, j), edge in edges.items() if (int(i) < 5) != (int(j) < 5)}

    # By then the loss has stopped falling, so that what moves it is the partition.
    cluster.until(lambda: prometheus.query("min(pulm_step) > 90"), "the run to converge")
    loss, error = recent("Loss"), recent("Consensus")

    cluster.compose("exec", "-T", "netem", "pulm", "netem", "partition", "0-4")
    cluster.until(lambda: across() == {"red"}, "the links across to turn red")
    cluster.until(lambda: recent("Consensus") > 100 * error, "the sides to disagree")
    cluster.until(lambda: recent("Loss") < 0.85 * loss, "each side to fit its own data")
    shades = {one["metric"]["kind"]: one["values"][-1][1] for one in ask(prometheus, "Faults")}
    assert shades["partition"] == "1"

    cluster.compose("exec", "-T", "netem", "pulm", "netem", "heal")
    cluster.until(lambda: "gray" in across(), "links across to deliver")
    cluster.until(lambda: recent("Consensus") < 5 * error, "the sides to agree")
    cluster.until(lambda: recent("Loss") == pytest.approx(loss, rel=0.05), "the loss to be back")


def test_the_live_page_and_status_read_this_cluster_and_break_it(cluster, tmp_path):
    inside = "exec", "-T", "netem", "sh", "-c", "pulm status node coordinator netem --json || true"
    cluster.until(
        lambda: states(json.loads(cluster.compose(*inside))) == ["taking part"] * 10, "all"
    )
    with watched(tmp_path, "watch", cluster.prometheus.address, "-p", cluster.project) as page:
        page.until(lambda now: now["consensus_error"] and now["rounds_per_second"], "figures")
        assert "is in force" in page.do("partition", groups="0-4")["notes"][0]
        split = page.until(lambda now: "are split" in warnings(now), "the split")
        assert (split["faults"], split["ok"]) == (["partition of 0-4 | 5-9"], False)
        page.do("heal")
        page.until(lambda now: now["ok"] and not now["faults"], "the healing")


def test_a_killed_node_fires_the_alert_and_stays_in_the_graph(cluster):
    prometheus = cluster.prometheus
    cluster.until(lambda: not prometheus.firing("NodeDown"), "no node to be down")
    cluster.node(KILLED).kill()

    def alerted():
        link_graph(prometheus)  # It must hold all along.
        return str(KILLED) in [alert["node"] for alert in prometheus.firing("NodeDown")]

    def drawn():
        nodes, edges = link_graph(prometheus)
        colours = {edge["color"] for (sender, _), edge in edges.items() if sender == str(KILLED)}
        return nodes[str(KILLED)].get("title") == "down" and colours == {"red"}

    cluster.until(alerted, "the alert")
    cluster.until(drawn, "the dead node's links to turn red")


def test_the_run_copied_out_replays_bit_for_bit_and_gets_a_report(cluster, tmp_path):
    cluster.compose("stop", "node")
    inside = cluster.compose("exec", "-T", "coordinator", "sh", "-c", "pulm replay 10-nodes-*")
    cluster.compose("cp", "coordinator:/runs/.", tmp_path)
    (run,) = tmp_path.glob("10-nodes-*")
    result = pulm("replay", run)
    assert (result.returncode, result.stderr) == (0, "")
    assert "All 10 nodes match" in result.stdout
    assert inside == result.stdout
    assert pulm("report", run).returncode == 0
    assert f"node {KILLED} absent" in (run / "report.html").read_text()


def test_down_leaves_nothing_behind(cluster):
    def containers():
        """Also netem's helpers, which Compose did not start."""
        found = cluster.engine.api.containers(all=True)
        return [one["Names"] for one in found if cluster.project in str(one)]

    cluster.compose("start", "node")
    cluster.until(lambda: len(containers()) > len(NODES) + 3, "netem's helpers")
    cluster.compose("down", "--volumes")
    assert containers() == []
    assert cluster.engine.networks.list(filters=cluster.ours) == []
    assert cluster.engine.volumes.list(filters=cluster.ours) == []
