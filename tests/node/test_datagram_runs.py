"""Whole runs on multicast and udp, all on loopback."""

import json
import os
import signal
import subprocess
import sys
import threading
from contextlib import ExitStack, closing, suppress

import pytest

from pulm.runs.folder import RunFolder
from pulm_net.addresses import Address
from pulm_net.datagrams.sockets import Group, join_group
from pulm_net.keys import write_keys
from tests.cli.running import Running, assert_same_bits_as_simulated
from tests.net.on_a_group import GROUP
from tests.node.by_hand import by_hand  # noqa: F401
from tests.support import ROOT, also, flags, pulm, wait_for

SMALL = {"nodes": 3, "steps": 20, "network.density": 0.7}


@pytest.fixture
def listener():
    with join_group(Address(GROUP, 0), "127.0.0.1") as joined:
        yield joined


@pytest.fixture
def group(listener):
    place = {"group": GROUP, "port": listener.getsockname()[1], "interface": "127.0.0.1"}
    return {f"runtime.{key}": it for key, it in (place | {"transport": "multicast"}).items()}


def start(cluster, node, *arguments, name=None):
    """With an index, and no peers."""
    name, out = node if name is None else name, cluster.run.path
    return cluster.start(name, "node", "--index", node, "--out", out, *arguments)


@pytest.mark.parametrize(
    ("transport", "sync"),
    [
        ("udp", "neighbours"),
        ("multicast", "barrier"),
        also("multicast", "auto"),
    ],
)
def test_a_clean_network_gives_the_simulators_bits(tmp_path, transport, sync):
    write_keys(tmp_path / "keys", 3)
    chosen = SMALL | {"runtime.transport": transport, "runtime.sync": sync}
    with Running(tmp_path / "run", chosen, "--keys", tmp_path / "keys") as running:
        running.finish()
    assert_same_bits_as_simulated(tmp_path / "run", SMALL)


@pytest.mark.thorough
def test_messages_that_take_longer_to_leave_than_a_node_may_be_silent_arrive(tmp_path):
    chosen = {"nodes": 2, "steps": 4, "task.model": "average", "task.dimension": 20_000}
    slow = {"transport": "multicast", "megabits": 1, "death_timeout": 1, "grace": 0.1}
    slow = {f"runtime.{key}": it for key, it in (slow | {"sync": "neighbours"}).items()}
    with Running(tmp_path / "run", chosen | slow) as running:
        running.finish()
    assert_same_bits_as_simulated(tmp_path / "run", chosen)


@pytest.mark.thorough
def test_two_runs_on_one_group_never_mix(by_hand, group):  # noqa: F811
    """They have one experiment and one start, so only their names tell their messages apart."""
    clusters, shared = {}, {"nodes": 2, "steps": 200, "task.model": "average"}
    for name, factor in ("a", 1), ("b", 100):
        cluster = clusters[name] = by_hand(shared | group | {"runtime.pace": 0.01}, name)
        (cluster.folder / "x.csv").write_text(f"{factor},{2 * factor}\n{3 * factor},{factor}\n")
        cluster.settings["task.data"] = cluster.folder / "x.csv"
        for node in range(2):
            start(cluster, node, "--run", name)
    for cluster in clusters.values():
        cluster.finish()
        own = shared | {"task.data": cluster.folder / "x.csv"}
        assert_same_bits_as_simulated(cluster.run.path, own)
        assert "belongs to another run" in cluster.log(0)


@pytest.mark.thorough
def test_a_second_node_with_a_taken_index_stops_and_changes_nothing(by_hand, group):  # noqa: F811
    chosen = SMALL | {"nodes": 2, "steps": 60}
    first, second = (by_hand(chosen | group | {"runtime.pace": 0.01}, name) for name in "ab")
    start(first, 0)
    first.says(0, "waiting for node 1")
    start(second, 0)
    second.finish(0, status=2)
    assert "another node 0 of this run" in second.log(0)
    assert "Traceback" not in second.log(0)
    start(first, 1)
    first.finish()
    assert_same_bits_as_simulated(first.run.path, chosen)


@pytest.mark.thorough
def test_replayed_damaged_and_forged_datagrams_change_no_result(tmp_path, listener, group):
    def meddle():
        recorded, made = [], set()
        with closing(Group(listener, 0)) as outlet:
            while not done.is_set():
                with suppress(TimeoutError):
                    if (heard := listener.recv(2000)) in made:
                        continue
                    recorded.append(heard)
                    later = heard[:43] + b"\x7f" + heard[44:]  # a far later serial
                    old, junk = recorded[len(recorded) // 2], heard[:62] + os.urandom(90)
                    for each in heard, later, old, junk, heard[:30]:
                        made.add(each)
                        outlet.send(each)
        counts.append(len(recorded))

    write_keys(tmp_path / "keys", 3)
    listener.settimeout(0.05)
    done, counts, meddler = threading.Event(), [], threading.Thread(target=meddle)
    meddler.start()
    chosen = SMALL | group | {"runtime.sync": "neighbours", "runtime.pace": 0.005}
    try:
        with Running(tmp_path / "run", chosen, "--keys", tmp_path / "keys") as running:
            running.finish()
    finally:
        done.set()
        meddler.join()
    assert counts[0] > 600
    assert_same_bits_as_simulated(tmp_path / "run", SMALL)


@pytest.mark.thorough
@pytest.mark.parametrize("transport", ["multicast", "udp"])
def test_a_killed_node_comes_back_and_the_run_replays(tmp_path, transport):
    write_keys(tmp_path / "keys", 3)
    runtime = {"transport": transport, "sync": "neighbours", "pace": 0.01, "death_timeout": 1}
    chosen = SMALL | {"steps": 60, "network.kind": "full"}
    chosen |= {f"runtime.{key}": it for key, it in runtime.items()}
    with Running(tmp_path / "run", chosen, "--keys", tmp_path / "keys") as running:
        running.reach(50)
        running.signal(signal.SIGKILL, 1)
        summary = running.finish()
    assert (summary["nodes_at_end"], [it["node"] for it in summary["absences"]]) == (3, [1])
    assert summary["consensus_error"] < 1e-6
    assert pulm("replay", tmp_path / "run").returncode == 0


@pytest.mark.thorough
def test_a_script_joins_a_group_with_no_peers(tmp_path):
    (tmp_path / "mean.py").write_text(
        "import pulm_node\ncluster = pulm_node.join()\n"
        "print('mean', round(float(cluster.average([float(cluster.index)]).value[0]), 5))\n"
    )
    chosen = flags({"runtime.transport": "multicast", "runtime.sync": "neighbours"})
    done = pulm("launch", "-n", 3, *chosen, "mean.py", cwd=tmp_path)
    assert done.stdout.count("mean 1.0") == 3, done.stdout + done.stderr
    assert RunFolder(next((tmp_path / "runs").iterdir())).summary()["nodes_at_end"] == 3


@pytest.mark.thorough
def test_the_swarms_mean_follows_the_sensors_that_come_and_go(tmp_path, group):
    def switch_on(node):
        own = {"PULM_INDEX": str(node), "PULM_SETTINGS": json.dumps(group)}
        with (tmp_path / f"{node}.log").open("w") as log:
            command = [sys.executable, ROOT / "tests/node/scripts/swarm.py"]
            sensors[node] = subprocess.Popen(
                command, stdout=log, cwd=tmp_path, env=os.environ | own
            )
        stack.callback(sensors[node].wait)
        stack.callback(sensors[node].kill)

    def all_say(line):
        logs = [tmp_path / f"{node}.log" for node in sensors]
        wait_for(lambda: all(it.read_text("utf-8").endswith(f"{line}\n") for it in logs), line)

    with ExitStack() as stack:
        sensors = {}
        switch_on(1), switch_on(4)
        all_say("22.500 °C is the mean of 2: nodes (1, 4)")
        switch_on(7)
        all_say("24.000 °C is the mean of 3: nodes (1, 4, 7)")
        sensors.pop(1).kill()
        all_say("25.500 °C is the mean of 2: nodes (4, 7)")
        switch_on(1)
        all_say("24.000 °C is the mean of 3: nodes (1, 4, 7)")


def test_a_node_that_hears_nobody_names_udp(tmp_path, group):
    done = pulm("node", "--index=0", *flags(group | {"runtime.start_timeout": 0.2}), cwd=tmp_path)
    assert done.returncode == 1
    assert 'runtime.transport = "udp"' in done.stderr


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ([], "Give its index"),
        (["--index=0", "--set=runtime.interface=nowhere0"], "no interface nowhere0"),
        (["--index=0", "--set=runtime.group=10.0.0.1"], "multicast address"),
        (["--index=0", "--listen=127.0.0.1"], "runtime.interface"),
        (["--index=0", "--set=runtime.transport=udp"], "--peers is missing"),
        (["--index=0", "--set=runtime.transport=udp", "--peers=[::1]:1,[::1]:2"], "IPv4"),
        (["--index=0", "--keys=released.key"], "no key for datagrams"),
    ],
)
def test_bad_input_gives_one_line(tmp_path, group, arguments, complaint):
    write_keys(tmp_path / "keys", 2)
    stored = json.loads((tmp_path / "keys/node-0.key").read_text())
    del stored["shared"]
    (tmp_path / "released.key").write_text(json.dumps(stored))
    done = pulm("node", *flags(group | {"nodes": 2}), *arguments, cwd=tmp_path)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1), done.stderr
    assert complaint in done.stderr


def test_the_coordinator_is_not_given_the_key_to_the_models(tmp_path):
    write_keys(tmp_path, 2)
    shared = {it.stem: json.loads(it.read_text()).get("shared") for it in tmp_path.iterdir()}
    assert shared.pop("coordinator") is None
    assert [len(it) for it in set(shared.values())] == [64]
