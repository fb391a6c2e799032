"""The shipped examples: a swarm, an information filter, and a serial line."""

import json
import os
import random
import re
import runpy
import select
import subprocess
import sys
import threading
import tty
from contextlib import ExitStack

import numpy as np
import pytest

from tests.monitoring.watching import free_port
from tests.support import ROOT, pulm, wait_for

EXAMPLES = ROOT / "examples"


def start(stack, log, index, *command, **variables):
    own = os.environ | {"PULM_INDEX": str(index)} | variables
    output = stack.enter_context(log.open("w"))
    process = subprocess.Popen([sys.executable, *command], stdout=output, stderr=output, env=own)
    stack.enter_context(process)
    stack.callback(process.kill)
    return process


@pytest.mark.thorough
def test_the_swarm_follows_the_sensors_that_come_and_go(tmp_path):
    place = {"interface": "127.0.0.1", "port": free_port(), "max_age": 2}

    def switch_on(node):
        script, settings = EXAMPLES / "sensors/swarm.py", json.dumps({"runtime": place})
        sensors[node] = start(stack, tmp_path / f"{node}.log", node, script, PULM_SETTINGS=settings)

    def all_name_all():
        last = rf"(\S+) °C .* from nodes {re.escape(str(sorted(sensors)))}, .* old\n\Z"
        for log in (tmp_path / f"{node}.log" for node in sensors):
            said = wait_for(lambda log=log: re.search(last, log.read_text("utf-8")), log.name)
            assert abs(float(said[1]) - 20 - np.mean([*sensors])) <= 1.05

    with ExitStack() as stack:
        sensors = {}
        switch_on(1), switch_on(4), switch_on(9)
        all_name_all()
        sensors.pop(1).kill()
        all_name_all()


@pytest.mark.thorough
def test_the_information_filter_matches_a_central_kalman_filter(tmp_path):
    folder = EXAMPLES / "tracking"
    done = pulm(
        "launch", "--experiment", folder / "tracking.toml", folder / "track.py", cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    model = runpy.run_path(str(folder / "track.py"))
    for node in range(4):
        lines = re.findall(
            rf"node {node}\] step (\d+): sensors (.*) put it at (.*\]),", done.stdout
        )
        assert len(lines) == 40
        assert sum(sensors == "[0, 1, 2, 3]" for _, sensors, _ in lines) >= 25
        x, covariance, errors = np.zeros(4), 100 * np.eye(4), []
        for step, sensors, position in (map(json.loads, line) for line in lines):
            x = model["MOTION"] @ x
            covariance = model["MOTION"] @ covariance @ model["MOTION"].T + model["DISTURBANCE"]
            for direction, z in (model["measure"](sensor, step) for sensor in sensors):
                h = np.r_[direction, 0, 0]
                gain = covariance @ h / (h @ covariance @ h + model["NOISE"] ** 2)
                x, covariance = x + gain * (z - h @ x), covariance - np.outer(gain, h @ covariance)
            assert position == pytest.approx(x[:2], abs=1e-6)
            errors.append(np.linalg.norm(position - model["target"](step)))
        assert np.median(errors) < 0.1


def noisy_line(ends, over, damaged):
    """Pass bytes between the terminals in small pieces, and damage or drop some."""
    draw = random.Random(0)
    while not over.is_set():
        for end in select.select(ends, [], [], 0.05)[0]:
            piece = bytearray(os.read(end, draw.randint(1, 16)))
            if draw.random() < 0.05:
                damaged.append(piece)
                piece[draw.randrange(len(piece)) :] = draw.randbytes(draw.randrange(3))
            os.write(ends[1 - ends.index(end)], piece)


def test_readings_cross_a_noisy_serial_line(tmp_path):
    with ExitStack() as stack:
        terminals, over, damaged = [os.openpty() for _ in range(2)], threading.Event(), []
        for controller, device in terminals:
            tty.setraw(device)
            stack.callback(os.close, controller), stack.callback(os.close, device)
        line = threading.Thread(target=noisy_line, args=([a for a, _ in terminals], over, damaged))
        line.start()
        stack.callback(line.join), stack.callback(over.set)
        logs = [tmp_path / f"{node}.log" for node in (0, 1)]
        for log, index, (_, device) in zip(logs, (0, 7), terminals, strict=True):
            start(stack, log, index, EXAMPLES / "serial-line/modem.py", os.ttyname(device))
        both = "volts by node: {0: 3.3, 7: 4.0}"
        wait_for(lambda: damaged and all(both in it.read_text() for it in logs), "both values")
    for log, alone in zip(logs, ("{0: 3.3}", "{7: 4.0}"), strict=True):
        assert set(log.read_text().splitlines()) <= {both, f"volts by node: {alone}"}


def test_slip_carries_any_bytes():
    import serial

    line = runpy.run_path(str(EXAMPLES / "serial-line/modem.py"))["SerialLine"]
    line, draw = line(serial.serial_for_url("loop://", timeout=0.01)), random.Random(0)
    packets = [bytes(draw.choices(b"\xc0\xdb\xdc\xdda", k=draw.randint(1, 9))) for _ in range(99)]
    for packet in packets:
        line.send(packet)
    assert [*iter(lambda: line.receive(0), None)] == packets
