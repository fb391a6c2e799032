"""Readings beside `average`, for one number on 6, 30 and 100 nodes.

First as local processes over ZeroMQ, where each node hears about four others and 10% of messages
are lost. Then readings alone on the tests' made-up radio, where the budget binds and cores do not.
"""

import json
import statistics
import subprocess
import sys
import threading
import time
from typing import Any

import numpy as np

SIZES = {6: 10, 30: 10, 100: 1}  # nodes: ticks a second. Two cores carry no more.
SECONDS, LIMIT = 15, 600


def share_readings(rate: float) -> dict[str, Any]:
    """Publish the time, so that each value shows its true age."""
    from pulm_node import Readings

    table, lock = {}, threading.Lock()
    calls, floors, ages, whole = [], [], [], []
    with Readings() as readings:

        def tick() -> None:
            began = time.perf_counter()
            readings.publish("time", time.monotonic())
            now = readings.latest("time")
            assert now.mean
            calls.append((done := time.perf_counter()) - began)
            with lock:  # The floor: a dict that some other thread is taken to fill.
                table.update(now.values)
                statistics.fmean(table.values())
            floors.append(time.perf_counter() - done)
            ages.append(time.monotonic() - now.min)
            whole.append(now.count == readings.nodes)
            time.sleep(1 / rate)

        while not any(whole):
            tick()
        for seconds in (SECONDS, SECONDS):  # The first lets every process finish starting.
            first, sent, began = len(calls), readings._node.sent_bytes, time.monotonic()
            used = time.process_time()
            while time.monotonic() < began + seconds:
                tick()
        ticks = len(calls) - first
        result = {"calls": calls[first:], "floors": floors[first:], "ages": ages[first:]}
        result |= {"whole": whole[first:], "bytes": [(readings._node.sent_bytes - sent) / ticks]}
        result |= {"cpu": [(time.process_time() - used) / SECONDS]}
        while time.monotonic() < began + SECONDS + 8:  # Others are still measuring.
            tick()
    return result


def average() -> dict[str, Any]:
    from pulm_node import join

    calls, ages, whole = [], [], []
    with join() as cluster:
        cluster.average(0.0, tolerance=2)  # The nodes only meet.
        averages = 3 if cluster.nodes < 100 else 1
        assert cluster._session
        outbox = cluster._session.connection.node.outbox
        sent = outbox.bytes_sent
        for _ in range(averages):
            began = time.monotonic()
            mean = cluster.average(began)
            calls.append(time.monotonic() - began)
            ages.append(calls[-1])
            whole.append(mean.ok and len(mean.members) == cluster.nodes)
        sent = (outbox.bytes_sent - sent) / averages
    return {"calls": calls, "ages": ages, "whole": whole, "bytes": [sent]}


def launched(way: str, nodes: int) -> dict[str, list[float]]:
    from benchmarks.common import PULM, flags, scratch

    settings = {"network.density": min(1, 4 / (nodes - 1)), "network.disconnect": 0}
    settings |= {"algorithm.mixing": "least-squares"}
    settings |= {
        "runtime.death_timeout": max(2.5, nodes / 4),
        "runtime.max_age": max(5, nodes / 10),
    }
    with scratch() as folder:
        command = [*PULM, "launch", f"--nodes={nodes}", f"--out={folder / 'run'}", *flags(settings)]
        errors = folder / "errors"
        with errors.open("w") as log:
            launcher = subprocess.Popen([*command, __file__, way, folder], stdout=log, stderr=log)
        try:
            if launcher.wait(LIMIT):
                sys.exit(errors.read_text())
        except subprocess.TimeoutExpired:
            launcher.terminate()
            launcher.wait()
            return {}
        results = [json.loads(path.read_text()) for path in folder.glob("*.json")]
    return {key: [it for result in results for it in result[key]] for key in results[0]}


def on_processes() -> None:
    print("nodes  way       call ms (99%)      floor  oldest s (95%)  all n  bytes a call  core")
    for nodes in SIZES:
        calls = {}
        for way in ("readings", "average"):
            if not (found := launched(way, nodes)):
                print(f"{nodes:>5}  {way:<8}  no result within {LIMIT} s", flush=True)
                continue
            calls[way], slow = 1000 * np.percentile(found["calls"], [50, 99])
            age, old = np.percentile(found["ages"], [50, 95])
            floor = f"{1000 * np.median(found['floors']):.3f}" if "floors" in found else ""
            core = f"{np.mean(found['cpu']):.1%}" if "cpu" in found else ""
            print(
                f"{nodes:>5}  {way:<8}  {calls[way]:>7.2f} ({slow:>7.2f})  {floor:>5}  {age:>6.2f} "
                f"({old:.2f})  {np.mean(found['whole']):>6.1%}  {np.mean(found['bytes']):>12,.0f}"
                f"  {core}",
                flush=True,
            )
        if "average" in calls:
            print(
                f"{'':7}`average` takes {calls['average'] / calls['readings']:,.0f} times as long"
            )


def on_a_made_up_radio() -> None:
    from tests.readings.air import Air, moving

    print("\nMoving links, of which a node hears four, with 10% loss, an MTU of 250 and 10 Hz")
    print("nodes  budget kbit/s  sent  oldest s (95%)  values held  backlog s")
    for nodes, kilobits in ((6, 10), (30, 10), (100, 10), (100, 50)):
        settings = {"runtime.megabits": kilobits / 1000, "runtime.mtu": 250, "runtime.max_age": 10}
        air, seen = Air(nodes, moving(4 / (nodes - 1)), 0.1, settings=settings), []
        air.every(0.1, lambda node, air=air: air.publish(node, "heat", air.random.random()))
        air.run(12)
        air.every(1, lambda node, air=air, seen=seen: seen.append(air.nodes[node].latest(b"heat")))
        air.run(15)
        age, old = np.percentile([max(it.ages.values()) for it in seen], [50, 95])
        held = np.mean([it.count for it in seen]) / nodes
        backlog = np.mean([it.topic.backlog for it in air.nodes.values()])
        print(
            f"{nodes:>5}  {kilobits:>13}  {air.kilobits(12):>4.1f}  {age:>6.2f} ({old:.2f})  "
            f"{held:>11.1%}  {backlog:>9.2f}",
            flush=True,
        )


if __name__ == "__main__":
    if sys.argv[1:]:
        import os

        way, index, nodes = sys.argv[1], os.environ["PULM_INDEX"], int(os.environ["PULM_NODES"])
        result = share_readings(SIZES[nodes]) if way == "readings" else average()
        with open(f"{sys.argv[2]}/{index}.json", "w") as file:
            json.dump(result, file)
    else:
        on_processes()
        on_a_made_up_radio()
