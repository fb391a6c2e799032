"""Rounds by the clock on hosts whose real links move."""

import threading
import time
from contextlib import contextmanager

import numpy as np
import pytest

from pulm.experiment.file import dotted
from pulm.experiment.toml import read_toml
from pulm.replay import replay
from pulm.runs.folder import RunFolder
from pulm_netem.plans.faults import Fault
from pulm_netem.plans.scenario import load_scenario, shipped
from pulm_netem.rules import NetemDatagramBackend
from tests.netem.radio import hosts, one_machines_loss, radio, radio_faults, run_on
from tests.support import ROOT


@pytest.mark.root
def test_six_hosts_keep_their_rate_and_reach_one_machines_loss(tmp_path):
    settings = dotted(read_toml(ROOT / "examples/swarm/logistic.toml"))
    with radio(6, radio_faults(6, up=0.35, loss=0.1)) as lan:
        assert run_on(lan, tmp_path, settings) == [0] * 6, (tmp_path / "log").read_text()
    run, log = RunFolder(tmp_path / "run"), (tmp_path / "log").read_text()
    summary = run.summary()
    assert log.count("a round lasts 0.02 s, chosen for") == 6
    assert 0.28 < summary["delivered_share"] < 0.42, "the links did not move"
    assert summary["rounds_per_second"] >= 0.95 / 0.02
    assert summary["loss"] == pytest.approx(one_machines_loss(settings), rel=0.005)
    assert replay(run) >= summary["steps"]
    assert "Raise runtime.expected_loss" not in log, "an outage was taken for lost packets"


@pytest.mark.root
def test_sparse_updates_reach_all_hosts_while_their_links_move(tmp_path):
    settings = dotted(read_toml(ROOT / "examples/swarm/logistic.toml"))
    settings |= {"nodes": 4, "steps": 150, "task.dimension": 100}
    sparse = {"algorithm.top_k": 0.2, "algorithm.local_steps": 10, "algorithm.rounds": 50}
    sparse |= {"algorithm.repeats": 2}
    with radio(4, radio_faults(4, up=0.7, loss=0.1)) as lan:
        statuses = run_on(lan, tmp_path, settings | sparse)
    run = RunFolder(tmp_path / "run")
    assert statuses == [0] * 4, (tmp_path / "log").read_text()
    assert run.summary()["delivered_share"] < 0.85, "the links did not move"
    assert run.summary()["loss"] == pytest.approx(one_machines_loss(settings), rel=0.01)
    assert replay(run)


@contextmanager
def applied_every_second(lan, faults):
    """Change the hosts' rules as the links move, which is what the netem service does."""
    over, began, failures = threading.Event(), time.monotonic(), []

    def apply():
        try:
            while not over.wait(1 - (time.monotonic() - began) % 1):
                lan.apply(*faults, age=time.monotonic() - began)
        except Exception as error:
            failures.append(error)

    lan.apply(*faults)
    (thread := threading.Thread(target=apply)).start()
    try:
        yield
    finally:
        over.set()
        thread.join()
    assert not failures


@pytest.mark.netem
def test_the_scenarios_links_move_under_netem_and_late_messages_are_mixed(tmp_path):
    nodes = 3
    move = load_scenario(shipped()["moving"], {"nodes": nodes}).plan[0].fault
    settings = {"nodes": nodes, "steps": 30, "network.kind": "full", "network.loss": 0}
    settings |= {"runtime.transport": "multicast", "runtime.sync": "clock", "runtime.pace": 0.1}
    settings |= {"algorithm.mixing": "least-squares", "runtime.min_nodes": 2}
    delay = Fault("delay", "", move.links, amount=0.15)
    with hosts(nodes, NetemDatagramBackend) as lan, applied_every_second(lan, [move, delay]):
        assert run_on(lan, tmp_path, settings) == [0] * nodes, (tmp_path / "log").read_text()
    run = RunFolder(tmp_path / "run")
    # With elastic membership, the summary's share leaves out a sender that has long been silent.
    segments = [it for node in range(nodes) for it in run.segments(node)]
    assert 0.15 < np.concatenate([it.messages()[1] for it in segments]).mean() < 0.5
    assert any((it.mixed() > 0).any() for it in segments)
    assert run.summary()["loss"] == pytest.approx(one_machines_loss(settings), rel=0.02)
    assert replay(run)
