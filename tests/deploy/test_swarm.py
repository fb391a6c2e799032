"""The project's own stack file. PULM_TEST_SWARM lists the engines' addresses, the manager first."""

import json
import os
import subprocess
from contextlib import contextmanager
from urllib.parse import urlencode

import pytest

from pulm_net.keys import write_keys
from tests.deploy.test_files import FILL_SHARED_MEMORY
from tests.support import ROOT, wait_for

pytestmark = [pytest.mark.swarm, pytest.mark.timeout(600)]
STACK = f"pulmtest{os.getpid()}"
NODES = 4


def engines():
    return os.environ["PULM_TEST_SWARM"].split(",")


def docker(*arguments, engine=None, check=True, **options):
    command = ["docker", "-H", engine or engines()[0], *arguments]
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0 or not check, done.stdout + done.stderr
    return done.stdout + done.stderr * (arguments[0] == "logs")


def tasks(service):
    """(engine, container) by the task's slot, or for a global service by its host."""
    found, label = {}, f"label=com.docker.swarm.service.name={STACK}_{service}"
    for engine in engines():
        for name in docker("ps", "-f", label, "--format", "{{.Names}}", engine=engine).split():
            found[name.split(".")[1]] = engine, name
    return found


def query(expression):
    for engine, name in tasks("prometheus").values():
        url = f"http://127.0.0.1:9090/api/v1/query?{urlencode({'query': expression})}"
        if text := docker("exec", name, "wget", "-qO-", url, engine=engine, check=False):
            return [float(each["value"][1]) for each in json.loads(text)["data"]["result"]]
    return []


def holds(expression):
    return wait_for(lambda: query(expression), expression, limit=180)


@contextmanager
def deployed(folder, experiment):
    write_keys(folder, NODES)
    (folder / "full.toml").write_text(experiment)
    settings = {"NODES": NODES, "KEYS": folder / "cluster.key", "EXPERIMENT": folder / "full.toml"}
    settings |= {"NETEM_STRENGTH": 0, "PROMETHEUS_PORT": 19091}
    environment = os.environ | {f"PULM_{name}": str(value) for name, value in settings.items()}
    deploy = ["--detach", "--resolve-image", "never", "-c", ROOT / "docker-stack.yml", STACK]
    try:
        docker("stack", "deploy", *deploy, env=environment)
        docker("service", "rm", f"{STACK}_grafana")  # Nothing here needs its image.
        yield
    finally:
        docker("stack", "rm", STACK)
        label = f"label=com.docker.stack.namespace={STACK}"
        for engine in engines():
            wait_for(lambda: not docker("ps", "-aqf", label, engine=engine), "the stack to go")  # noqa: B023
            for volume in docker("volume", "ls", "-qf", label, engine=engine).split():
                docker("volume", "rm", volume, engine=engine, check=False)


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    # Small steps on like data, so that every node's loss keeps falling while the tests last.
    experiment = (
        'steps = "forever"\nalgorithm.step_size = 0.01\nnetwork.kind = "full"\n'
        "runtime = { pace = 0.05, round_trip = 0.02 }\n"
    )
    with deployed(tmp_path_factory.mktemp("stack"), experiment):
        holds(f"count(pulm_state == 3) == {NODES}")
        yield


def test_a_run_that_finishes_incomplete_stays_in_its_first_tasks(tmp_path):
    """It comes before the tests that share a stack, since it needs the stack's name."""

    def stayed():
        logs = [docker("logs", name, engine=at, check=False) for at, name in tasks("node").values()]
        return sum("Finished, but incomplete" in log for log in logs) == NODES

    with deployed(tmp_path, 'steps = 2\nalgorithm = {name = "pulm-newton", tolerance = 1e-12}'):
        wait_for(stayed, "all nodes to finish", limit=180)
        holds(f"count(pulm_state == 4) == {NODES}")
        assert len(docker("service", "ps", "--quiet", f"{STACK}_node").split()) == NODES
    wait_for(lambda: f"{STACK}_" not in docker("network", "ls"), "the stack's network to go")


def test_a_node_has_room_in_shared_memory(stack):
    engine, name = tasks("node")["1"]
    docker("exec", name, "sh", "-c", FILL_SHARED_MEMORY, engine=engine)


def test_nodes_on_both_hosts_train_encrypted_and_prometheus_sees_them_all(stack):
    nodes = tasks("node")
    assert {engine for engine, _ in nodes.values()} == set(engines())
    for engine, name in (*nodes.values(), *tasks("coordinator").values()):
        assert "without keys" not in docker("logs", name, engine=engine)
    holds(f"count(pulm_loss < 0.68) == {NODES}")
    holds(f'count(pulm_messages_total{{fate="heard"}} > 50) == {NODES * (NODES - 1)}')
    holds(f'sum(up{{job="netem"}}) == {len(engines())}')


def test_a_cut_between_two_hosts_bites_and_heals(stack):
    sender, receiver = (
        {engine: int(slot) - 1 for slot, (engine, _) in tasks("node").items()}[e]
        for e in engines()[:2]
    )

    def heard(sender, receiver):
        return f'rate(pulm_messages_total{{fate="heard",sender="{sender}",node="{receiver}"}}[4s])'

    def on_every_host(*arguments):
        return "".join(
            docker("exec", name, "pulm", "netem", *map(str, arguments), engine=engine, check=False)
            for engine, name in tasks("netem").values()
        )

    holds(f"{heard(sender, receiver)} > 0")
    print(on_every_host("cut", sender, receiver))
    holds(f"{heard(sender, receiver)} == 0 and on() {heard(receiver, sender)} > 0")
    on_every_host("heal")
    holds(f"{heard(sender, receiver)} > 0")


def test_a_killed_task_comes_back(stack):
    engine, name = tasks("node")["2"]
    (step,) = query('max(pulm_step{node="1"})')
    docker("kill", name, engine=engine)
    wait_for(lambda: tasks("node").get("2", (0, name))[1] != name, "a new task")
    holds(f'pulm_step{{node="1"}} > {step + 10} and pulm_state == 3 and pulm_loss < 0.68')
    holds('min(rate(pulm_messages_total{fate="heard",sender="1"}[4s])) > 0')


def test_a_task_that_moves_rejoins_without_its_checkpoint(stack):
    manager, worker = engines()[:2]
    moving = [slot for slot, (engine, _) in tasks("node").items() if engine == worker]
    host = docker("info", "-f", "{{.Swarm.NodeID}}", engine=worker).strip()
    (loss,) = query("max(pulm_loss)")
    docker("node", "update", "--availability", "drain", host)
    try:
        wait_for(lambda: all(tasks("node").get(s, [0])[0] == manager for s in moving), "the move")
        (step,) = query("max(pulm_step)")
        holds(
            f"count(pulm_step > {step + 10} and pulm_state == 3 and pulm_loss < {loss}) == {NODES}"
        )
        holds('min(rate(pulm_messages_total{fate="heard"}[4s])) > 0')
    finally:
        docker("node", "update", "--availability", "active", host)
