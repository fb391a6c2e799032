"""Sensors on hosts that share a thin, lossy radio whose links move."""

import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack
from itertools import product

import pytest

from pulm_netem.plans.faults import Fault
from pulm_node.readings.latest import Latest
from tests.netem.lan import interface_bytes
from tests.netem.radio import hosts, play, radio_faults
from tests.readings.air import check_statistics
from tests.support import wait_for

pytestmark = pytest.mark.root
TICKS = 300
# The budget is the link's whole rate, so it is not what keeps a node at 10 kbit/s.
EXPERIMENT = """
nodes = 10
runtime = {transport = "multicast", interface = "eth1", megabits = 0.05}
"""
SENSOR = """
import itertools, json, random, time
from pulm_node import Readings
with Readings("radio.toml") as readings:
    began = time.monotonic()
    for tick in itertools.count(1):
        value, before = random.gauss(20, 5), time.monotonic()
        readings.publish("temperature", value)
        published = time.monotonic()
        now = readings.latest("temperature")
        fields = "values", "ages", "sum", "mean", "min", "max", "median"
        times = {"published": [before, published], "asked": time.monotonic(), "own": value}
        print(json.dumps({it: getattr(now, it) for it in fields} | times), flush=True)
        time.sleep(max(0, began + tick / 10 - time.monotonic()))
"""


class Sensors(ExitStack):
    def __init__(self, lan, folder):
        super().__init__()
        self.lan, self.folder, self.running = lan, folder, {}
        self._logs, self._ticks = {}, {}
        (folder / "radio.toml").write_text(EXPERIMENT)

    def start(self, node):
        path = self.folder / f"{node}.log"
        words = [*self.lan.inside(node), sys.executable, "-c", SENSOR]
        own, log = os.environ | {"PULM_INDEX": str(node)}, self.enter_context(path.open("w"))
        process = self.enter_context(subprocess.Popen(words, cwd=self.folder, env=own, stdout=log))
        self.callback(process.kill)
        self.running[node], self._ticks[node] = process, []
        self._logs[node] = self.enter_context(path.open())

    def ticks(self, node):
        while (line := self._logs[node].readline()).endswith("\n"):
            self._ticks[node].append(json.loads(line))
        self._logs[node].seek(self._logs[node].tell() - len(line))
        return self._ticks[node]

    def wait_for_groups(self, *groups):
        def holds(node, group):
            return any([*map(int, it["values"])] == group for it in self.ticks(node)[-1:])

        wait_for(lambda: all(holds(node, it) for it in groups for node in it), groups)

    def check_results(self):
        """Each value is one that its node published, at about the time that its age says."""
        published = {
            (str(i), it["own"]): it["published"] for i in self._logs for it in self.ticks(i)
        }
        for tick in (it for node in self._logs for it in self._ticks[node][:-5]):
            latest = Latest(tick["values"], tick["ages"], {}, {})
            vars(latest).update({it: tick[it] for it in ("sum", "mean", "min", "max", "median")})
            check_statistics(latest)
            for node, value in tick["values"].items():
                earliest, last = published[node, value]
                since = tick["published"][1] - last, tick["asked"] - earliest
                assert since[0] - 1 < tick["ages"][node] < since[1] + 1
                assert tick["ages"][node] <= 5


def test_six_hosts_have_all_readings_on_a_thin_moving_radio_and_then_the_group_changes(tmp_path):
    with hosts(7) as lan, Sensors(lan, tmp_path) as sensors:
        for host in lan.address:
            lan.shell(host, "ip link set eth1 mtu 250")
            lan.shell(host, "tc qdisc add dev eth1 root tbf rate 50kbit burst 1600 latency 500ms")
        for node in range(6):
            sensors.start(node)
        play(lan, radio_faults(7, up=0.35, loss=0.1))
        sensors.wait_for_groups([*range(6)])
        began, first = time.monotonic(), [len(sensors.ticks(node)) for node in range(6)]
        before = [interface_bytes(sensors.running[node].pid)["sent"] for node in range(6)]
        wait_for(lambda: len(sensors.ticks(0)) >= first[0] + TICKS, "the ticks")
        sent = [interface_bytes(sensors.running[i].pid)["sent"] - before[i] for i in range(6)]
        kilobits = max(sent) * 8e-3 / (time.monotonic() - began)
        counts = [len(it["values"]) for i in range(6) for it in sensors.ticks(i)[first[i] :]]
        print(f"{counts.count(6) / len(counts):.2%} of {len(counts)}, {kilobits:.2f} kbit/s")
        assert counts.count(6) >= 0.99 * len(counts)
        assert kilobits <= 10

        sensors.running[2].kill()
        sensors.wait_for_groups([0, 1, 3, 4, 5])
        sensors.start(6)
        sensors.wait_for_groups([0, 1, 3, 4, 5, 6])
        sides = [0, 1, 3], [4, 5, 6]
        across = Fault("cut", "", (*product(*sides), *product(*reversed(sides))))
        play(lan, [*radio_faults(7, up=0.35, loss=0.1), across])
        sensors.wait_for_groups(*sides)
        play(lan, radio_faults(7, up=0.35, loss=0.1))
        sensors.wait_for_groups([0, 1, 3, 4, 5, 6])
        sensors.check_results()
