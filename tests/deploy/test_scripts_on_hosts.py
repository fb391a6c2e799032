"""Scripts on hosts whose real links are slow, one-way or moving."""

import json
import os
import re
import subprocess
import sys
from contextlib import ExitStack, contextmanager

import pytest

from pulm_netem.plans.faults import Fault
from tests.netem.lan import Lan
from tests.netem.radio import hosts, play, radio, radio_faults
from tests.node.copies import FULL, figures
from tests.support import ROOT, wait_for

pytestmark = pytest.mark.root
SWARM = FULL | {"runtime.transport": "multicast", "runtime.min_nodes": 2}
# Unbuffered, `print` writes piece by piece, and a log line from another thread can come between.
WHOLE_LINES = "import sys; sys.stdout.reconfigure(line_buffering=True, write_through=False)"
SENSOR = (
    WHOLE_LINES
    + """
import time
from pulm_node import join
cluster = join()
while True:
    mean = cluster.average(20.0 + cluster.index, tolerance=1e-6)
    print(mean.ok, mean.value, *mean.members)
    time.sleep(0.1)
"""
)
TRAINER = (
    WHOLE_LINES
    + """
import torch
from pulm_node import join
cluster = join()
w = torch.nn.Parameter(torch.zeros(1))
optimizer = cluster.wrap(torch.optim.SGD([w], lr=0.02))
for epoch in range(1, 4):
    while cluster.step < 100 * epoch:
        optimizer.zero_grad()
        (w - cluster.index).square().sum().backward()
        optimizer.step()
    mean = cluster.average(cluster.index, name=f"epoch {epoch}", timeout=10)
    print(mean.ok, 20 + mean.value, *mean.members)
print("own", w.item())
cluster.agree()
print("w", w.item())
"""
)


@contextmanager
def scripts_on(lan, folder, program, settings):
    """Run a script on every host. Yields the processes, and a function that reads their output."""
    (folder / "script.py").write_text(program)
    settings = {"nodes": len(lan.address), "runtime.interface": "eth1"} | settings
    variables = {"PULM_SETTINGS": json.dumps(settings), "PULM_EXPERIMENT": "empty.toml"}
    (folder / "empty.toml").touch()
    if settings.get("runtime.transport") != "multicast":
        variables["PULM_PEERS"] = ",".join(lan.address.values())
    with ExitStack() as stack:
        processes = []
        for node in lan.address:
            log = stack.enter_context((folder / f"{node}.log").open("w"))
            own = os.environ | variables | {"PULM_INDEX": str(node), "OMP_NUM_THREADS": "1"}
            words = [*lan.inside(node), sys.executable, "-u", "script.py"]
            process = subprocess.Popen(words, cwd=folder, env=own, stdout=log, stderr=log)
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
        yield processes, lambda: [(folder / f"{node}.log").read_text() for node in lan.address]


def ok_means(log):
    """Return the members of each mean that was ok, having checked its value against them."""
    found = []
    for value, members in re.findall(r"(?m)^True (\S+) (.*)\n", log):
        found.append([int(it) for it in members.split()])
        assert float(value) == pytest.approx(20 + sum(found[-1]) / len(found[-1]), abs=1e-9)
    return found


def wait_for_means(logs, nodes, count):
    """Wait for so many more means on these nodes, and return their members."""
    before = [len(ok_means(log)) for log in logs()]

    def more():
        new = [ok_means(log)[earlier:] for log, earlier in zip(logs(), before, strict=True)]
        return min(len(new[node]) for node in nodes) >= count and new

    return wait_for(more, f"{count} more means")


def test_two_megabits_need_no_setting(tmp_path):
    program = (ROOT / "tests/node/scripts/slow_link.py").read_text()
    settings = FULL | {"algorithm.local_steps": 5, "algorithm.bits": 8}
    with Lan(range(2)) as lan:
        for host in lan.address:
            lan.throttle(host, 2, "16k")
        with scripts_on(lan, tmp_path, program, settings) as (processes, logs):
            assert [it.wait(200) for it in processes] == [0, 0], logs()
            assert figures(r"weights (\S+)", logs()) == [-3, -3]


@pytest.mark.parametrize("sync", ["neighbours", "clock"])
def test_sensors_keep_getting_means_while_one_is_deaf(tmp_path, sync):
    deaf = Fault("cut", "", tuple((sender, 3) for sender in range(3)))
    settings = SWARM | {"runtime.sync": sync}
    with hosts(4) as lan, scripts_on(lan, tmp_path, SENSOR, settings) as (_, logs):
        wait_for(lambda: all([0, 1, 2, 3] in ok_means(log) for log in logs()), "all to meet")
        lan.apply(deaf)
        new = wait_for_means(logs, range(3), 40)
        assert all(members[:3] == [0, 1, 2] for own in new[:3] for members in own)
        assert len(new[3]) <= 2


def test_under_the_clock_sensors_keep_getting_means_while_the_links_move(tmp_path):
    settings = SWARM | {"runtime.sync": "clock"}
    with hosts(6) as lan, scripts_on(lan, tmp_path, SENSOR, settings) as (_, logs):
        wait_for_means(logs, range(6), 1)
        play(lan, radio_faults(6, up=0.35, loss=0.1))
        new = wait_for_means(logs, range(6), 12)
    assert sum(map(len, new[0])) / len(new[0]) > 4


def test_under_the_clock_a_script_trains_while_the_links_move(tmp_path):
    settings = FULL | {"runtime.transport": "multicast", "runtime.sync": "clock"}
    with (
        radio(4, radio_faults(4, up=0.5, loss=0.1)) as lan,
        scripts_on(lan, tmp_path, TRAINER, settings | {"algorithm.rounds": 4}) as (processes, logs),
    ):
        assert [it.wait(200) for it in processes] == [0] * 4, "\n".join(logs())
        assert sum(len(ok_means(log)) for log in logs()) >= 6
        (w,) = set(figures(r"(?m)^w (\S+)", logs()))
        own = figures(r"(?m)^own (\S+)", logs())
    assert w == pytest.approx(1.5, abs=0.5)
    assert own == pytest.approx([1.5] * 4, abs=1)  # Alone, the nodes would be at 0, 1, 2 and 3.


def test_a_machine_that_nobody_can_reach_is_named_and_no_mean_is_wrong(tmp_path):
    settings = FULL | {"runtime.start_timeout": 5, "runtime.death_timeout": 2}
    with Lan(range(3)) as lan:
        lan.shell(
            2,
            "nft -f - <<END\ntable ip nat_like { chain input { type filter hook input priority 0\n"
            "tcp flags & (syn | ack) == syn drop\n}\n}\nEND",
        )
        with scripts_on(lan, tmp_path, SENSOR, settings) as (_, logs):
            new = wait_for_means(logs, range(2), 10)
            wait_for(lambda: all("behind NAT" in log for log in logs()), "all to name NAT")
            assert "VPN" in logs()[0]
    assert all(members == [0, 1] for own in new[:2] for members in own)
