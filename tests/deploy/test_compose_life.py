"""Small compose clusters through their life: the start, other sizes, deaths and bad input."""

import json
import os
import re
import secrets
import subprocess
import time

import docker
import pytest

from benchmarks.packet_loss import OLDER
from tests.support import ROOT, wait_for

pytestmark = [pytest.mark.docker, pytest.mark.timeout(600)]
SERVICES = "node", "coordinator", "netem"
EXPERIMENT = """
steps = "forever"
network = {kind = "full", loss = 0}
runtime = {pace = 0.05}
"""
# It answers the health check, which is all that the signpost asks of Grafana.
STAND_IN = (
    "mkdir -p /tmp/api && echo ok >/tmp/api/health && exec python -m http.server -d /tmp 3000"
)


class Cluster:
    def __init__(self, folder):
        self.project, self.engine = f"pulm-life-{secrets.token_hex(3)}", docker.from_env()
        self.experiment, self.override = folder / "experiment.toml", folder / "override.json"
        self.environment = {k: v for k, v in os.environ.items() if k[:5] != "PULM_"} | {
            "PULM_IMAGE": os.environ.get("PULM_IMAGE") or "pulm:local",
            "PULM_EXPERIMENT": str(self.experiment),
            "PULM_NETEM_STRENGTH": "0",
            "PULM_GRAFANA_PORT": "0",
        }
        folder.chmod(0o755)
        self.experiment.write_text(EXPERIMENT)
        self.configure()

    def configure(self, **services):
        self.override.write_text(json.dumps({"services": services}))

    def compose(self, *arguments):
        files = ["-f", ROOT / "docker-compose.yml", "-f", self.override]
        command = ["docker", "compose", "-p", self.project, *files, *map(str, arguments)]
        done = subprocess.run(command, env=self.environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def up(self, nodes, *arguments):
        self.environment["PULM_NODES"] = str(nodes)
        self.compose("up", "-d", *(arguments or SERVICES))

    def until(self, condition, what):
        return wait_for(lambda: condition() or time.sleep(0.5), what, limit=180)

    def says(self, service, text):
        self.until(lambda: text in self.compose("logs", service), f"{service} to say {text!r}")

    def containers(self, service):
        labels = [
            f"com.docker.compose.{it}" for it in (f"project={self.project}", f"service={service}")
        ]
        found = self.engine.containers.list(all=True, filters={"label": labels})
        return {int(it.labels["com.docker.compose.container-number"]): it for it in found}

    def metrics(self, container):
        get = "exec 3<>/dev/tcp/127.0.0.1/8000; printf 'GET / HTTP/1.0\r\n\r\n' >&3; cat <&3"
        return container.exec_run(["bash", "-c", get]).output.decode()

    def counts(self, container, fate):
        series = rf'^pulm_messages_total{{fate="{fate}",.*sender="(\d+)".*}} (\S+)'
        found = re.findall(series, self.metrics(container), re.M)
        return {int(sender): float(count) for sender, count in found}

    def all_hear_all(self, nodes):
        """The containers by their nodes' indices, once new messages have come on every link."""
        by_index = {}
        for container in self.containers("node").values():

            def hears_all(container=container, before=self.counts(container, "heard")):  # noqa: B008
                now = self.counts(container, "heard")
                return sum(n > before.get(s, 0) for s, n in now.items()) == nodes - 1 and now

            (index,) = set(range(nodes)) - set(self.until(hears_all, f"{container.name} to hear"))
            by_index[index] = container
        assert sorted(by_index) == list(range(nodes))
        return by_index

    def netem(self, *arguments):
        self.says("netem", "background faults are off")
        return self.compose("exec", "-T", "netem", "pulm", "netem", *arguments)


@pytest.fixture
def cluster(tmp_path):
    cluster = Cluster(tmp_path)
    if not os.environ.get("PULM_IMAGE"):
        cluster.compose("build", "node")
    try:
        yield cluster
    finally:
        print(cluster.compose("logs", "--tail", 20))
        cluster.compose("down", "--volumes", "--remove-orphans")


def test_pulm_nodes_is_lowered_and_raised_without_down_and_netem_follows(cluster):
    cluster.up(4)
    assert {i: it.name[-1] for i, it in cluster.all_hear_all(4).items()} == dict(enumerate("1234"))
    # Which replicas Compose keeps is chance. With the first gone, it cannot keep the first two.
    cluster.containers("node")[1].remove(force=True)
    cluster.up(2)
    assert max(cluster.containers("node")) > 2
    cluster.says("coordinator", "2 of 2 nodes begin")
    nodes = cluster.all_hear_all(2)

    index = max(nodes, key=lambda index: nodes[index].name)
    cluster.netem("cut", 1 - index, index)
    missed = cluster.counts(nodes[index], "missed")[1 - index]
    cluster.until(
        lambda: cluster.counts(nodes[index], "missed")[1 - index] > missed + 20, "the cut"
    )
    cluster.netem("kill", index)
    states = {i: cluster.engine.containers.get(it.id).status for i, it in nodes.items()}
    assert states == {index: "exited", 1 - index: "running"}
    cluster.netem("heal")
    assert cluster.all_hear_all(2) == nodes

    cluster.up(3)
    cluster.says("coordinator", "3 of 3 nodes begin")
    cluster.all_hear_all(3)


def test_the_start_is_short_and_ends_with_where_to_look_and_a_dead_node_returns(cluster):
    image = cluster.environment["PULM_IMAGE"]
    quietly = ["sh", "-c", f"{STAND_IN} >/dev/null 2>&1"]
    grafana = {"image": image, "command": quietly, "init": True, "healthcheck": {"test": "true"}}
    cluster.configure(grafana=grafana)
    cluster.environment["PULM_PROMETHEUS_PORT"] = "0"
    cluster.up(2, "--wait")
    cluster.says("signpost", "Break it")
    logged = cluster.compose("logs", "--no-log-prefix", "--timestamps").splitlines()
    lines = [line.partition(" ")[2] for line in sorted(logged)]
    # How often they say whom they wait for depends on the machine's speed.
    assert len([line for line in lines if " waiting for " not in line]) <= 10, lines
    watch = lines.index("Watch the cluster at http://127.0.0.1:0")
    assert any("2 of 2 nodes begin" in line for line in lines[:watch])

    node = cluster.containers("node")[2]
    node.exec_run(["bash", "-c", "kill -9 $(grep -lx pulm /proc/*/comm | cut -d/ -f3)"])
    cluster.says("node", "ended with status 137: starting again")
    cluster.until(
        lambda: re.search(r"pulm_restarts_total.* 1", cluster.metrics(node)), "its return"
    )
    assert cluster.all_hear_all(2)[1] == node


def test_a_cluster_with_no_coordinator_is_scaled_up_and_down(cluster):
    cluster.experiment.write_text(
        EXPERIMENT.replace("pace", 'sync="neighbours", min_nodes=2, pace')
    )
    cluster.up(5, "--scale", "node=2", "node", "coordinator")
    assert cluster.containers("coordinator")[1].wait(timeout=120)["StatusCode"] == 0
    first = cluster.all_hear_all(2)[0]
    cluster.up(5, "--scale", "node=4", "--no-recreate", "node")
    assert cluster.all_hear_all(4)[0] == first
    cluster.up(5, "--scale", "node=3", "--no-recreate", "node")
    cluster.all_hear_all(3)


def test_netem_gives_the_nodes_of_an_older_kernel_quick_routes(cluster):
    cluster.configure(netem={"command": ["python", "-c", OLDER, "netem"]})
    cluster.up(1, "node", "netem")
    (node,) = cluster.containers("node").values()
    cluster.until(lambda: b"rto_min lock 5ms" in node.exec_run("ip route").output, "the route")


def test_a_bad_experiment_is_named_once_and_the_containers_end_with_its_status(cluster):
    cluster.experiment.write_text("stepz = 3")
    cluster.up(2)
    for service in SERVICES:
        for container in cluster.containers(service).values():
            assert container.wait(timeout=120)["StatusCode"] == 2
            assert container.logs().count(b"error: ") == 1


def test_a_run_that_finishes_incomplete_ends_with_status_1_and_is_not_started_again(cluster):
    cluster.experiment.write_text(
        'steps = 2\nalgorithm = {name = "pulm-newton", tolerance = 1e-12}'
    )
    cluster.up(2, "node", "coordinator")
    for container in cluster.containers("node").values():
        assert container.wait(timeout=120)["StatusCode"] == 1
        assert container.logs().count(b"has not converged") == 1
        assert b"starting again" not in container.logs()
