"""Rounds by the clock: the timetable, and real processes on loopback."""

import math
import re
import signal
import tomllib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pulm import load_experiment, simulate
from pulm.agent import Agent
from pulm.experiment.file import barrier_fingerprint
from pulm.replay import replay
from pulm.tasks import build_task
from pulm_net import wire
from pulm_net.frames import Identity
from pulm_node.contributions import Contributions
from pulm_node.sync.clock_inbox import ClockInbox
from pulm_node.sync.timetable import Timetable, rounded_up
from tests.cli.running import Running
from tests.support import ROOT, also, flags, pulm

SMALL = {"nodes": 3, "network.kind": "full", "network.loss": 0, "algorithm.rounds": 2}
SMALL |= {"runtime.sync": "clock", "runtime.pace": 0.1}
GROWING = SMALL | {"algorithm.schedule": "logarithmic", "steps": "forever"}


def timetable(frame_bytes=1000, **settings):
    given = {key.replace("_", ".", 1): value for key, value in settings.items()}
    return Timetable(load_experiment(None, given), frame_bytes)


def test_the_pace_follows_from_the_message_and_the_link():
    assert timetable(nodes=6).pace == 0.02
    assert timetable(nodes=50).pace == 0.1
    assert timetable(nodes=6, runtime_round_trip=0.2).pace == 0.22
    assert timetable(10**6 - 48, nodes=6, runtime_megabits=5).pace == 1.5 * 5 * 8 / 5
    coded = timetable(10**6, nodes=6, runtime_megabits=5, runtime_transport="udp").pace
    assert 1.15 * 12 < coded < 1.5 * 12
    assert timetable(10**6, runtime_pace=0.3).pace == 0.3
    assert "chosen for messages of 1,048 bytes at runtime.megabits = 100" in str(timetable(nodes=6))


@given(st.floats(1e-4, 1e4))
def test_a_value_that_is_named_is_short_and_never_too_small(seconds):
    assert seconds * (1 - 1e-6) <= rounded_up(seconds) <= 1.1 * seconds
    assert len(f"{rounded_up(seconds):e}".partition("e")[0].rstrip("0")) <= 3


@given(st.sampled_from(["constant", "logarithmic"]), st.integers(1, 9), st.integers(0, 2000))
def test_every_round_lies_in_the_exchange_that_the_rule_gives(schedule, rounds, round):
    settings = {"algorithm.schedule": schedule, "algorithm.rounds": rounds}
    table = Timetable(experiment := load_experiment(None, settings), 0)
    exchange = table.exchange_of(round)
    first = sum(map(experiment.algorithm.rounds_in, range(exchange)))
    assert first == table.first_round(exchange) <= round < table.first_round(exchange + 1)
    assert table.opens(round) == (round == first)


@pytest.mark.parametrize("exchange", [2**40, 2**48 - 1])
def test_a_message_that_names_a_far_exchange_is_counted_and_lost(exchange):
    """Walking through all the exchanges before it would never end."""
    experiment = load_experiment(None, GROWING)
    identity = Identity.of(barrier_fingerprint(experiment), "")
    stamp = wire.Stamp(1, 5, exchange.to_bytes(8, "little"), flags=wire.SELF_PACED)
    inbox = ClockInbox(identity, [1], lambda: 0.0, Timetable(experiment, 0), lambda _: None)
    inbox.put(wire.encode(identity, 1, stamp, np.ones(3)), 0.0)
    assert (inbox.rejected["other_exchange"], inbox.leaders()) == (1, [])


def test_an_agent_skips_to_a_far_round_at_once():
    agent = Agent(build_task(experiment := load_experiment(None, GROWING)), 0)
    agent.skip_to(2**46)
    rounds = experiment.algorithm.rounds_in(agent.period)
    assert 0 < agent.next_period_round - 2**46 <= rounds
    # The mean of ⌈R (1 + ln(1 + k))⌉ over the first K periods is near R ln K + 1/2.
    assert 2**46 / agent.period == pytest.approx(2 * math.log(agent.period) + 0.5, abs=0.05)


def assert_is_near_the_simulated(summary, settings, folder):
    simulated = simulate(load_experiment(None, settings), folder / "simulated").summary
    assert summary["loss"] == pytest.approx(simulated["loss"], rel=0.01)


@pytest.mark.parametrize("transport", ["zmq", also("multicast"), also("udp")])
def test_a_run_on_a_mobile_network_needs_no_coordinator_and_replays(transport, tmp_path):
    settings = SMALL | {"steps": 20, "runtime.transport": transport}
    settings |= {"network.kind": "mobile", "network.range": 0.7, "network.speed": 0.1}
    with Running(tmp_path / "run", settings) as running:
        summary = running.finish()
    assert "By the clock, a round lasts 0.1 s. All rounds take 4 s." in running.errors
    assert not (tmp_path / "run/coordinator").exists()
    assert 0.05 < summary["links_down_share"] < 0.95
    assert (summary["steps"], summary["rounds"], replay(running.run)) == (20, 40, 20)
    assert_is_near_the_simulated(summary, settings, tmp_path)


@pytest.mark.thorough
def test_a_killed_node_and_a_frozen_one_adopt_and_a_stopped_run_resumes(tmp_path):
    settings = SMALL | {"steps": 110}
    with Running(tmp_path / "run", settings) as running:
        running.reach(10)
        running.signal(signal.SIGKILL, 1)
        running.reach(50)
        running.signal(signal.SIGSTOP, 2)
        running.reach(80)
        running.signal(signal.SIGCONT, 2)
        running.reach(120)
        running.process.send_signal(signal.SIGINT)
        running.finish(130)
    assert running.run.summary()["stopped"]
    with Running(tmp_path / "run", {}, "--resume") as running:
        summary = running.finish()
    assert {absence["node"] for absence in summary["absences"]} >= {1, 2}
    assert summary["steps"] + (summary["skipped_steps"] or 0) == 110
    assert summary["contributions"][2] < summary["contributions"][0] - 10
    assert replay(running.run)
    assert_is_near_the_simulated(summary, settings, tmp_path)


@pytest.mark.thorough
def test_a_pace_that_the_link_cannot_keep_is_named_during_the_run_and_in_its_summary(tmp_path):
    settings = SMALL | {"steps": 25, "runtime.transport": "udp", "runtime.megabits": 0.1}
    fitting = Timetable(load_experiment(None, settings), 64 + 8 * (31 + 3)).fitting_pace
    done = pulm("run", *flags(settings | {"runtime.min_nodes": 2}), "--out", tmp_path / "run")
    for shown in (done.stdout, done.stderr):
        assert re.search(r"node \d cannot send a message in each round", shown), shown
        assert f"Set runtime.pace = {fitting:g} on every node" in shown


def test_train_gives_newtons_method_exchanges_that_outlast_an_outage():
    table = ROOT / "examples/table/pumps.csv"
    chosen = tomllib.loads(pulm("train", table, "--dry-run", "--set=runtime.sync=clock").stdout)
    assert chosen["algorithm"]["rounds"] * 0.02 == 8


def test_a_trailer_with_an_impossible_count_changes_nothing():
    task = build_task(load_experiment(None, SMALL))
    contributions = Contributions(Agent(task, 0), [1, 2])
    contributions.merge([np.array([1, 2, 3], "u8"), np.array([2**64 - 1, 9, 9], "u8")])
    contributions.end_exchange(0, contributed=True)
    assert np.frombuffer(contributions.trailer(), "u8").tolist() == [2, 2, 3]
