import re
import socket
import subprocess
from collections import Counter
from types import SimpleNamespace

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from pulm import load_experiment
from pulm.agent import Agent
from pulm.tasks import build_task
from pulm_net.addresses import Address
from pulm_net.metrics import MOST_SENDERS
from pulm_node import Readings
from pulm_node.journal import AgentJournal
from pulm_node.metrics import FINISHED, RUNNING, NodeCollector
from pulm_node.node import Node, Setup
from tests.monitoring.watching import RULES, dashboard_queries, free_port, get, program, watched_run
from tests.support import ROOT, wait_for

DOCS = (ROOT / "docs/reference/metrics.md").read_text()
SETTINGS = {"nodes": 2, "network.kind": "full", "runtime.death_timeout": 60}


def values(text, name, /, **labels):
    return [
        sample.value
        for family in text_string_to_metric_families(text or "")
        for sample in family.samples
        if sample.name == name and sample.labels.items() >= labels.items()
    ]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The addresses of a coordinator and two nodes that have made a few steps."""
    settings = SETTINGS | {"steps": "forever", "runtime.pace": 0.005}
    settings |= {"runtime.transport": "multicast"}  # It has every metric.
    with watched_run(tmp_path_factory.mktemp("run"), settings) as addresses:
        for node in addresses[1:]:
            wait_for(lambda a=node: values(get(a, "/metrics"), "pulm_packet_loss_ratio"), "steps")
        yield addresses


def test_a_node_tells_what_it_does(cluster):
    text = get(cluster[2], "/metrics")
    assert values(text, "pulm_state", node="1") == [RUNNING]
    assert 0 < values(text, "pulm_loss")[0] < 1
    assert values(text, "pulm_messages_total", sender="0", fate="heard")[0] > 10
    assert values(text, "pulm_barrier_wait_seconds_sum")[0] > 0.1
    assert values(text, "pulm_restarts_total") == values(text, "pulm_packet_loss_ratio") == [0]
    assert values(text, "pulm_received_datagrams_total")[0] >= 400


def test_the_coordinator_lists_every_node(cluster):
    text = get(cluster[0], "/metrics")
    assert values(text, "pulm_coordinator_live") == [1, 1]
    assert len(values(text, "pulm_coordinator_waiting_for")) == 2
    assert values(text, "pulm_coordinator_round")[0] > 30


def test_a_scraper_that_stalls_keeps_nobody_else_waiting(cluster):
    with socket.create_connection(Address.parse(cluster[1], 0)) as stalled:
        stalled.sendall(b"GET /metr")
        assert values(get(cluster[1], "/metrics"), "pulm_round")


def test_the_docs_list_every_metric_and_rule_once_and_queries_use_no_other(cluster):
    served = "".join(get(address, "/metrics") for address in cluster[:2])
    with Readings(metrics=(address := f"127.0.0.1:{free_port()}")):
        served += "".join(re.findall(r"(?m)^# TYPE pulm_reading_.*\n", get(address, "/metrics")))
    (group,) = yaml.safe_load(RULES.read_text())["groups"]
    known = re.findall(r"^# TYPE (\S+)", served, re.M)
    known += [rule.get("record") or rule["alert"] for rule in group["rules"]]
    listed = Counter(re.findall(r"^\| `(pulm[_:][\w:]+|[A-Z]\w+)", DOCS, re.M))
    netem = [name for name in listed if name.startswith("pulm_netem_")]  # See test_compose.py.
    assert listed == Counter(known + netem)
    promql = [expr for expr, _ in dashboard_queries().values()]
    promql += [rule["expr"] for rule in group["rules"]]
    used = re.findall(r"pulm[_:][\w:]+", " ".join(promql))
    assert {re.sub(r"_(sum|count)$", "", name) for name in used} <= listed.keys()


@pytest.mark.prometheus
@pytest.mark.parametrize("process", [0, 1], ids=["coordinator", "node"])
def test_promtool_accepts_the_metrics(cluster, process):
    command, text = [program("promtool"), "check", "metrics"], get(cluster[process], "/metrics")
    result = subprocess.run(command, input=text, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")


@pytest.mark.thorough
def test_a_node_that_is_being_scraped_is_seen_to_finish(tmp_path):
    with watched_run(tmp_path, SETTINGS | {"steps": 10, "runtime.pace": 0.02}) as (_, node, _):
        wait_for(
            lambda: values(get(node, "/metrics"), "pulm_state") == [FINISHED], "the last scrape"
        )


def series_of(folder, node, nodes):
    """The samples of a node that has heard each other node once."""
    settings = {"nodes": nodes, "network.kind": "full", "runtime.sync": "neighbours"}
    agent = Agent(build_task(load_experiment(None, settings), [node]), node)
    senders = [sender for sender in range(nodes) if sender != node]
    (folder := folder / f"{node}-of-{nodes}").mkdir()
    transport = SimpleNamespace(seconds_for=lambda _: 0)
    links = SimpleNamespace(
        incarnation=0, on_loopback=True, clock=float, open_transport=lambda *_: transport
    )
    setup = Setup(agent.task.experiment, node, "", agent.frame_bytes)
    built = Node(setup, AgentJournal(folder, agent, senders, 1), links)
    for peer in built.inbox.peers.values():
        peer.heard = 1
    collector = NodeCollector(built)
    return [sample for family in collector.collect() for sample in family.samples]


@pytest.mark.thorough
def test_a_nodes_series_stop_growing_with_the_cluster_and_still_count_every_message(tmp_path):
    samples = series_of(tmp_path, 90, 100)
    assert len(samples) == len(series_of(tmp_path, 0, 20))
    heard = {s.labels["sender"]: s.value for s in samples if s.labels.get("fate") == "heard"}
    named = {str((91 + rank) % 100): 1 for rank in range(MOST_SENDERS)}
    assert heard == named | {"other": 99 - MOST_SENDERS}
