"""The dashboard on a real Prometheus's replies, for clusters of many sizes and in many states."""

import math
import os
import re
import signal
import subprocess
import time
from contextlib import contextmanager

import pytest

from pulm.network import channels
from pulm.runs.folder import RunFolder
from tests.monitoring.drawing import ask, link_graph, place, timelines
from tests.monitoring.watching import dashboard_queries, local_prometheus, program, watched_run
from tests.support import wait_for

pytestmark = pytest.mark.prometheus
STATES, SYNCHRONIZED = "Each node's state", "How each node is synchronized"
SETTINGS = {"steps": "forever", "runtime.pace": 0.1, "runtime.restarts": 0}


def until(condition, what):
    return wait_for(lambda: condition() or time.sleep(0.3), what, limit=150)


def colours(rows):
    return {name: row["color"] for name, row in rows.items()}


def links_heard(prometheus):
    """By the rule that the link graph reads, which lags behind the nodes' own counters."""
    rates = prometheus.query('pulm:messages:rate{fate="heard"} > 0')
    return {(rate["metric"]["sender"], rate["metric"]["node"]) for rate in rates}


def places(prometheus):
    return {name: place(node) for name, node in link_graph(prometheus)[0].items()}


@contextmanager
def cluster(folder, nodes, settings):
    """A Prometheus that sees a whole run's nodes take part, and a way to kill one."""
    run = folder / "run"

    def kill(who):
        """The coordinator is only frozen, since its death would end the run."""
        where = run / who if who == "coordinator" else run / f"node-{who}"
        os.kill(
            int((where / "pid").read_text()),
            signal.SIGSTOP if who == "coordinator" else signal.SIGKILL,
        )

    with (
        watched_run(run, SETTINGS | {"nodes": nodes} | settings),
        local_prometheus(folder, run) as prometheus,
    ):
        green = {str(node): "green" for node in range(nodes)}
        until(lambda: colours(link_graph(prometheus)[0]) == green, "all nodes to take part")
        yield prometheus, kill


def test_no_panel_has_an_error_before_the_first_data_with_one_node_or_after_the_end(tmp_path):
    def shows_no_nodes():
        nodes, edges = link_graph(prometheus)
        rows = timelines(prometheus)
        assert rows["Alerts"] == {"none": "all quiet"}
        assert not edges
        titles = [node.get("title") for node in nodes.values()]
        return titles == ["no nodes"] and rows[STATES]["worst node"] == "no nodes"

    (run := tmp_path / "run").mkdir()
    with local_prometheus(tmp_path, run) as prometheus:
        assert shows_no_nodes()
        with watched_run(run, SETTINGS | {"nodes": 1}):
            rows = {"worst node": "taking part", "node 0": "taking part"}
            until(lambda: timelines(prometheus)[STATES] == rows, "the node")
            until(lambda: places(prometheus) == {"0": (0, 0, 26)}, "its place in the middle")
            assert not shows_no_nodes()
        until(shows_no_nodes, "the end")


def test_of_seven_nodes_a_dead_one_is_waited_for_and_keeps_its_place(tmp_path):
    settings = {"network.kind": "full", "runtime.death_timeout": 8}
    with cluster(tmp_path, 7, settings) as (prometheus, kill):
        links = {(str(i), str(j)): "gray" for i in range(7) for j in range(7) if i != j}
        until(lambda: colours(link_graph(prometheus)[1]) == links, "every link")
        assert timelines(prometheus)["Alerts"] == {"none": "all quiet"}
        assert {receiver for _, receiver in link_graph(prometheus, "(1|4)")[1]} == {"1", "4"}
        before = places(prometheus)

        kill(6)
        links = {(i, j): "red" if i == "6" else "gray" for i, j in links if j != "6"}
        until(lambda: colours(link_graph(prometheus)[1]) == links, "its links to turn red")
        until(lambda: "NodeDown 6" in timelines(prometheus)["Alerts"], "the alert")
        rows = {f"node {node}": "taking part" for node in range(6)}
        assert timelines(prometheus)[STATES] == rows | {"node 6": "down", "worst node": "down"}
        assert places(prometheus) == before
        peaks = {
            series["metric"]["node"]: max(float(value) for _, value in series["values"])
            for series in ask(prometheus, "timeseries Nodes that delay the barrier A")
        }
        assert peaks.pop("6") > max(0.5, 2 * max(peaks.values()))

        # With no coordinator to list it, a dead node is remembered.
        kill("coordinator")
        until(lambda: not prometheus.query("pulm_coordinator_round"), "the coordinator to be gone")
        (noted,) = prometheus.query('timestamp(pulm:node_state:known{node="6"})')
        later = f'timestamp(pulm:node_state:known{{node="6"}}) > {float(noted["value"][1]) + 2}'
        until(lambda: prometheus.query(later), "the next rules")
        assert "NodeDown 6" in timelines(prometheus)["Alerts"]
        synchronized = timelines(prometheus)[SYNCHRONIZED]
        assert synchronized == dict.fromkeys([*rows, "node 6", "worst node"], "barrier")
        assert places(prometheus) == before
        assert link_graph(prometheus)[0]["6"]["title"] == "down"


def test_nodes_that_go_by_the_clock_with_no_coordinator_fill_every_panel(tmp_path):
    def newest(name):
        series = ask(prometheus, name)
        return [float((one.get("value") or one["values"][-1])[1]) for one in series]

    def all_are_drawn():
        for name in sorted(empty):
            if (values := newest(name)) and all(0 <= value < math.inf for value in values):
                empty.remove(name)
        print("still empty:", empty)
        return not empty

    settings = {"runtime.sync": "clock", "runtime.transport": "udp", "network.kind": "full"}
    with cluster(tmp_path, 3, settings | {"algorithm.rounds": 4}) as (prometheus, kill):
        assert not prometheus.query("pulm_coordinator_round")
        # Faults need the netem service, and the link graph has a check of its own.
        empty = {it for it in dashboard_queries() if not re.search("[Ff]aults|nodeGraph", it)}
        until(all_are_drawn, "data in every panel")
        rows = timelines(prometheus)
        assert rows[SYNCHRONIZED] == {"worst node": "clock"} | {
            f"node {node}": "clock" for node in range(3)
        }
        assert rows["Alerts"] == {"none": "all quiet"}
        (delays,) = ask(prometheus, "timeseries Nodes that delay the barrier A")
        assert delays["metric"]["name"] == "no barrier in use"

        parts = [f"timeseries Where a round's time goes {it}" for it in "ABC"]
        pace = pytest.approx(SETTINGS["runtime.pace"], rel=0.2)
        until(lambda: sum(newest(it)[0] for it in parts) == pace, "the parts to make a round")
        until(lambda: newest("stat Rounds/s A") == [pytest.approx(10, rel=0.2)], "the pace")
        until(lambda: newest("stat Delivered A")[0] > 0.9, "messages in time")
        until(lambda: max(newest("timeseries Rounds behind the fastest node A")) < 4, "one round")

        kill(2)
        until(lambda: "NodeDown 2" in timelines(prometheus)["Alerts"], "the alert")
        links = {("0", "1"): "gray", ("1", "0"): "gray", ("2", "0"): "red", ("2", "1"): "red"}
        until(lambda: colours(link_graph(prometheus)[1]) == links, "its links to turn red")
        assert (newest("stat Nodes up A"), newest("stat Alerts A")) == ([2], [1])
        assert max(newest("Nodes down")) == 1
        assert prometheus.query("pulm:consensus_error:estimate")


def test_of_thirty_nodes_only_what_is_in_trouble_is_shown(tmp_path):
    settings = {"runtime.pace": 0.2, "runtime.death_timeout": 8}
    with cluster(tmp_path, 30, settings) as (prometheus, kill):
        network = channels(RunFolder(tmp_path / "run").experiment, range(30))
        links = {(str(i), str(j)) for j, channel in enumerate(network) for i in channel.senders}
        assert len(links) > 200
        until(lambda: links_heard(prometheus) == links, "every link")
        until(lambda: not link_graph(prometheus)[1], "none of them to be shown")
        assert timelines(prometheus)[STATES] == {"worst node": "taking part"}
        assert timelines(prometheus, "17")[STATES]["node 17"] == "taking part"
        assert link_graph(prometheus, "17")[1].keys() == {(i, j) for i, j in links if j == "17"}
        before = places(prometheus)

        kill(12)
        links = {(i, j): "red" for i, j in links if i == "12"}
        assert links
        until(lambda: colours(link_graph(prometheus)[1]) == links, "only the dead node's links")
        assert timelines(prometheus)[STATES] == {"worst node": "down", "node 12": "down"}
        assert places(prometheus) == before


@contextmanager
def remembering(folder, samples):
    """A Prometheus that holds these samples: a series, a value and a time."""
    lines = [
        f"{series} {value} {at}\n" for series, value, at in sorted(samples, key=lambda s: s[2])
    ]
    (folder / "samples.txt").write_text("".join(lines) + "# EOF\n")
    create = ["tsdb", "create-blocks-from", "openmetrics", "samples.txt", "samples"]
    subprocess.run([program("promtool"), *create], cwd=folder, check=True, capture_output=True)
    with local_prometheus(folder, folder) as prometheus:
        yield prometheus


def listed(nodes, at):
    for node in range(nodes):
        yield f'pulm:node_index:known{{node="{node}"}}', node, at
        yield f'pulm:node_state:known{{node="{node}"}}', 3, at


def test_any_number_of_nodes_up_to_a_hundred_fit_the_panel_without_touching(tmp_path):
    start, sizes = int(time.time()) - 86400, range(1, 101)
    with remembering(tmp_path, [s for n in sizes for s in listed(n, start + n)]) as prometheus:
        for n in sizes:
            assert link_graph(prometheus, at=start + n)[0].keys() == set(map(str, range(n)))


def test_of_too_many_links_in_trouble_the_worst_are_shown_from_all_over_the_cluster(tmp_path):
    start, samples = int(time.time()) - 86400, []
    links = [((node + step) % 100, node) for node in range(100) for step in range(1, 17)]
    # In percent: most links deliver 50, some 80, and one none.
    shares = {link: 50 if index % 8 else 80 for index, link in enumerate(links)} | {(5, 3): 0}
    for second in (0, 4, 8, 12):
        samples += listed(100, start + second)
        for (sender, node), share in shares.items():
            for fate, count in (("heard", share), ("missed", 100 - share)):
                series = f'pulm:messages:rate{{node="{node}",sender="{sender}",fate="{fate}"}}'
                samples.append((series, count, start + second))
    with remembering(tmp_path, samples) as prometheus:
        edges, later = (link_graph(prometheus, at=start + second)[1] for second in (8, 12))
    assert edges == later
    assert edges.pop(("5", "3"))["mainstat"] == "0%"
    assert [(edge["mainstat"], edge["color"]) for edge in edges.values()] == [
        ("50%", "orange")
    ] * 59
    assert {int(receiver) // 20 for _, receiver in edges} == set(range(5))
