"""`Readings` as a user calls it, on real sockets and threads."""

import asyncio
import json
import os
import queue
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pytest

from pulm import InputError, RunError, load_experiment
from pulm_net.keys import write_keys
from pulm_node import Readings
from tests.monitoring.test_metrics import values
from tests.monitoring.watching import free_port, get, program
from tests.net.on_a_group import GROUP
from tests.readings.air import check_statistics
from tests.support import PULM, also, flags, pulm, wait_for

# A node keeps publishing until files show that all have the mean. Readings could not tell it that:
# a last value may be lost in every repeat before it drops out.
UNTIL_ALL = """
import time
from pathlib import Path
from pulm_node import Readings
with Readings() as readings:
    done = [Path(f"done-{it}") for it in range(readings.nodes)]
    while not all(it.exists() for it in done):
        readings.publish("heat", 20.0 + readings.index)
        now = readings.latest("heat")
        if now.count == readings.nodes and not done[readings.index].exists():
            print("the mean is", now.mean)
            done[readings.index].touch()
        time.sleep(0.02)
"""


@pytest.fixture(autouse=True)
def untouched(monkeypatch):
    monkeypatch.setattr(sys, "excepthook", sys.excepthook)
    monkeypatch.setenv("PULM_JOINED", "0 1")


def on_a_group(nodes):
    place = {"transport": "multicast", "group": GROUP, "port": free_port()}
    place |= {"interface": "127.0.0.1"}
    return {"nodes": nodes} | {f"runtime.{key}": it for key, it in place.items()}


class Wire:
    """One end of a user's transport."""

    def __init__(self):
        self.incoming, self.other, self.sizes = queue.SimpleQueue(), None, []

    def send(self, packet):
        self.sizes.append(len(packet))
        if self.other:
            self.other.incoming.put(bytearray(packet))

    def receive(self, timeout):
        try:
            return self.incoming.get(timeout=timeout)
        except queue.Empty:
            return None


@pytest.fixture
def pair():
    wires, experiment = (Wire(), Wire()), load_experiment(None, {"runtime.mtu": 60})
    wires[0].other, wires[1].other = wires[1], wires[0]
    with ExitStack() as stack:
        yield [
            stack.enter_context(Readings(experiment, transport=wires[i], index=i)) for i in (0, 1)
        ]
    assert max(wires[0].sizes) <= 60


@pytest.mark.parametrize("keys", [False, True])
@pytest.mark.parametrize("transport", ["zmq", "udp", "multicast"])
def test_three_nodes_share_their_readings_and_one_returns(tmp_path, transport, keys):
    experiment = load_experiment(None, on_a_group(3) | {"runtime.transport": transport})
    peers = ",".join(f"127.0.0.1:{free_port()}" for _ in range(3))
    options = {"peers": None if transport == "multicast" else peers}
    if keys:
        write_keys(tmp_path, 3)
        options["keys"] = tmp_path

    def all_hold(expected):
        for node, value in zip(nodes, expected, strict=True):
            node.publish("heat", value)
        return all([*it.latest("heat").values.values()] == expected for it in nodes)

    with ExitStack() as stack:
        nodes = [stack.enter_context(Readings(experiment, index=i, **options)) for i in range(3)]
        wait_for(lambda: all_hold([0.1, 0.2, 21.3]), "three values")
        check_statistics(nodes[0].latest("heat"))
        nodes[2].close()
        nodes[2] = stack.enter_context(Readings(experiment, index=2, **options))
        wait_for(lambda: all_hold([0.1, 0.2, -5]), "the restarted node's value")


def test_a_node_alone_has_its_own_readings():
    with Readings() as readings:
        assert (readings.index, readings.nodes, readings.names()) == (0, 1, [])
        assert not readings.latest("place").ok
        readings.publish("place", place := np.array([1.0, 2.0]))
        place += 1
        now = readings.latest("place")
        assert (now.count, now.mean.tolist(), readings.names()) == (1, [1, 2], ["place"])
        with pytest.raises(ValueError, match="read-only"):
            now.values[0] += 1
    with pytest.raises(RunError, match="closed"):
        readings.publish("place", 1)


def test_threads_and_asyncio_publish_at_once_through_a_users_transport(pair):
    def work(name):
        for count in range(200):
            pair[0].publish(name, count)
            assert pair[0].latest(name).values == {0: count}

    async def tasks():
        async def task(name):
            work(name)

        await asyncio.gather(task("task 0"), task("task 1"), asyncio.to_thread(work, "task 2"))

    with ThreadPoolExecutor(4) as pool:
        threads = pool.map(work, [f"thread {it}" for it in range(4)])
        asyncio.run(tasks())
        assert [*threads] == [None] * 4
    wait_for(lambda: [pair[1].latest(it).sum for it in pair[1].names()] == [199] * 7, "the last")


def test_the_last_value_leaves_before_closing(pair):
    for count in range(5):
        pair[0].publish("goodbye", count)
    pair[0].close()
    wait_for(lambda: pair[1].latest("goodbye").values == {0: 4}, "the last value", limit=4)


def test_no_call_waits_for_a_transport_that_hangs():
    entered, release = threading.Event(), threading.Event()

    class Stuck:
        def send(self, packet):
            entered.set()
            release.wait()

        def receive(self, timeout):
            release.wait()

    with Readings(transport=Stuck(), index=3) as readings:
        readings.publish("heat", 1)
        assert entered.wait(60)
        readings.publish("heat", 2)
        assert readings.latest("heat").values == {3: 2}
        release.set()


@pytest.mark.parametrize("error", [OSError("unplugged"), KeyError("a bug")])
def test_a_transport_that_keeps_failing_fails_the_next_call(error):
    class Broken(Wire):
        def receive(self, timeout):
            raise error

    experiment = load_experiment(None, {"runtime.max_age": 0.5})
    with (
        Readings(experiment, transport=Broken(), index=0) as readings,
        pytest.raises(RunError, match=f"transport of node 0 has failed.*{error}"),
    ):
        wait_for(lambda: readings.publish("heat", 1), "the failure")


def test_a_transport_that_fails_once_loses_only_a_packet(pair, monkeypatch, caplog):
    def busy(packet):
        monkeypatch.setattr(pair[0]._link, "send", send)
        raise OSError("busy")

    send = pair[0]._link.send
    monkeypatch.setattr(pair[0]._link, "send", busy)
    pair[0].publish("heat", 1)
    wait_for(lambda: pair[1].latest("heat") and "OSError: busy" in caplog.text, "a repeat")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda it: it.publish("heat", float("nan")), "'heat' is not finite"),
        (lambda it: it.publish("heat", "warm"), "must be a number"),
        (lambda it: it.publish("heat", None), "must be a number"),
        (lambda it: it.publish("heat", 1j), "must be a number"),
        (lambda it: it.publish("heat", []), "must be a number"),
        (lambda it: it.publish("heat", [1, [2, 3]]), "cannot read the value of 'heat'"),
        (lambda it: it.publish("heat", np.ma.masked_all(2)), "masked"),
        (lambda it: it.publish("time", 2**60 + 1), "would round it"),
        (lambda it: it.publish("map", np.zeros((100, 100))), "use `average`"),
        (lambda it: it.publish(21.5, "heat"), "name must be text"),
        (lambda it: it.publish("", 1), "name must be text"),
        (lambda it: it.publish("heat", 1, step=0.5), "whole number"),
        (lambda it: it.latest("heat", step=-1), "whole number"),
        (lambda it: it.latest("heat", max_age="2"), "number of seconds"),
        (lambda _: Readings(transport=socket.socket, index=0), "is no transport"),
        (lambda _: Readings(transport=Wire()), "Give index="),
        (lambda _: Readings(transport=Wire(), index=10), "there is no node 10"),
        (lambda _: Readings(index=1), "no peers"),
        (lambda _: Readings("missing.toml"), "missing.toml"),
        (lambda _: Readings(max_megabytes="2"), "max_megabytes"),
    ],
)
def test_bad_input_is_named_and_nothing_is_lost(call, words):
    with Readings() as readings:
        readings.publish("heat", 21.5)
        with pytest.raises(InputError, match=words):
            call(readings)
        assert readings.latest("heat").values == {0: 21.5}


def test_bad_input_shows_no_traceback():
    program = "from pulm_node import Readings\nwith Readings() as it: it.publish('heat', 'warm')"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 1
    assert done.stderr == "error: 'heat' must be a number or an array of numbers, not 'warm'.\n"


@pytest.mark.thorough
def test_a_listener_that_was_frozen_does_not_take_its_backlog_for_fresh():
    listen = """
import sys, time
from pulm_node import Readings
with Readings("") as readings:
    while not readings.latest("time"):
        time.sleep(0.01)
    print(flush=True)
    sys.stdin.readline()
    while (now := readings.latest("time")).values.get(0) != 0:
        for node, value in now.values.items():
            assert now.ages[node] > time.monotonic() - value - 1.5, (now, time.monotonic())
        print(flush=True)
        time.sleep(0.01)
"""
    settings = on_a_group(2)
    own = {"PULM_INDEX": "1", "PULM_SETTINGS": json.dumps(settings)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with ExitStack() as stack:
        readings = stack.enter_context(Readings(load_experiment(None, settings), index=0))
        other = subprocess.Popen([sys.executable, "-c", listen], env=os.environ | own, **pipes)
        stack.enter_context(other), stack.callback(other.kill)
        started = stack.enter_context(ThreadPoolExecutor(1)).submit(other.stdout.readline)
        wait_for(lambda: readings.publish("time", time.monotonic()) or started.done(), "it")
        other.send_signal(signal.SIGSTOP)
        readings.publish("time", time.monotonic())
        wait_for(lambda: not readings.latest("time", max_age=3), "the value to grow old")
        other.send_signal(signal.SIGCONT)
        other.stdin.write(b"\n"), other.stdin.flush()
        assert [other.stdout.readline() for _ in range(10)] == [b"\n"] * 10
        wait_for(lambda: readings.publish("time", 0) or other.poll() is not None, "its end")
        assert other.returncode == 0


def scraped_with_a_peer():
    experiment, address = load_experiment(None, on_a_group(2)), f"127.0.0.1:{free_port()}"
    with (
        Readings(experiment, index=0, metrics=address) as own,
        Readings(experiment, index=1) as other,
    ):

        def both():
            own.publish('a "name"\n', 1), other.publish('a "name"\n', 2), own.publish("xy", [1, 2])
            return own.latest('a "name"\n').count == 2

        wait_for(both, "two values")
        assert get(address, "/ready") == get(address, "/alive") == ""
        return get(address, "/metrics")


def test_it_exports_metrics_like_any_node():
    text = scraped_with_a_peer()
    assert values(text, "pulm_state", node="0") == [3]
    assert values(text, "pulm_messages_total", sender="1", fate="heard")[0] >= 1
    assert values(text, "pulm_reading_mean", name='a "name"\n') == [1.5]
    assert values(text, "pulm_reading_nodes") == [2, 1]
    assert values(text, "pulm_reading_sent_bytes_total") > values(text, "pulm_sent_bytes_total")


@pytest.mark.prometheus
def test_promtool_accepts_the_metrics():
    command = [program("promtool"), "check", "metrics"]
    done = subprocess.run(command, input=scraped_with_a_peer(), capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("transport", ["zmq", also("udp"), also("multicast")])
def test_it_runs_under_pulm_launch(tmp_path, transport):
    (tmp_path / "script.py").write_text(UNTIL_ALL)
    settings = flags({"runtime.transport": transport, "runtime.start_timeout": 0.1})
    done = pulm("launch", "-n", 3, *settings, "script.py", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("the mean is 21.0") == 3
    assert len(done.stderr.splitlines()) == 2, done.stderr  # the network and the run folder


@pytest.mark.thorough
def test_it_runs_under_pulm_node(tmp_path):
    (tmp_path / "script.py").write_text(UNTIL_ALL)
    settings = flags(on_a_group(2) | {"task.script": "script.py", "network.kind": "full"})
    with ThreadPoolExecutor(2) as pool:
        ends = [*pool.map(lambda it: pulm("node", "--index", it, *settings, cwd=tmp_path), (0, 1))]
    for done in ends:
        assert (done.returncode, done.stdout) == (0, "the mean is 20.5\n"), done.stderr
        assert "summar" not in done.stderr


@pytest.mark.thorough
def test_a_script_may_average_and_share_readings_at_once_on_a_group(tmp_path):
    both = UNTIL_ALL.replace("import Readings", "import Readings, join\ncluster = join()")
    both += '    print(f"and by PULM {cluster.average(cluster.index).value:.1f}")\n'
    (tmp_path / "script.py").write_text(both)
    command = [*PULM, "launch", "-n", "2", "--metrics", "--set=network.kind=full"]
    options = {"cwd": tmp_path, "capture_output": True, "text": True}
    done = subprocess.run([*command, "--set=runtime.transport=multicast", "script.py"], **options)
    assert done.stdout.count("the mean is 20.5") == done.stdout.count("by PULM 0.5") == 2
    done = subprocess.run([*command, "script.py"], **options)
    assert "Readings cannot open while join has this node's port" in done.stderr
