import resource
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pulm import InputError, load_experiment, simulate
from pulm.network import Paths, channels, check_links_fit, link_bytes
from tests.support import flags, pulm


def network(nodes=10, seed=0, **settings):
    given = {f"network.{key}": value for key, value in settings.items()}
    return channels(load_experiment(None, {"nodes": nodes, "seed": seed} | given), range(nodes))


def capped(gigabytes):
    return lambda: resource.setrlimit(resource.RLIMIT_DATA, (int(gigabytes * 1e9),) * 2)


@given(st.integers(0, 1000), st.integers(1, 30), st.floats(0.01, 1))
def test_a_latent_graph_is_strongly_connected_and_has_its_share_of_links(seed, n, density):
    reach = np.eye(n)
    for node, channel in enumerate(network(n, seed, density=density)):
        assert node not in channel.senders
        reach[node, channel.senders] = 1
    assert reach.sum() - n == (max(n, round(density * n * (n - 1))) if n > 1 else 0)
    assert np.linalg.matrix_power(reach, n).all()


@pytest.mark.parametrize(
    ("kind", "senders", "up"),
    [("latent", 27, 0.6), ("ring", 10, 0.6), ("random", 90, 0.3), ("full", 90, 1)],
)
def test_links_are_up_and_messages_lost_as_often_as_was_asked(kind, senders, up):
    found = network(kind=kind, loss=0.2)
    assert sum(len(channel.senders) for channel in found) == senders
    linked = sum(len(channel.linked(round)) for channel in found for round in range(1000))
    expected = sum(len(channel.expected(round)) for channel in found for round in range(1000))
    assert linked / senders / 1000 == pytest.approx(up, abs=0.02)
    assert expected / linked == pytest.approx(0.8, abs=0.02)


def test_a_round_is_the_same_whenever_it_is_asked_for_and_whatever_the_loss():
    forwards, backwards, lossy = (network(loss=loss)[3] for loss in (0.1, 0.1, 0.5))
    rounds = [forwards.expected(round) for round in range(600)]
    assert [backwards.expected(round) for round in reversed(range(600))] == rounds[::-1]
    assert all(lossy.linked(round) == forwards.linked(round) for round in range(600))
    assert [network(seed=1)[3].expected(round) for round in range(9)] != rounds[:9]


@given(st.integers(0, 1000), st.floats(0.05, 1), st.floats(0, 0.2), st.integers(0, 10**9))
def test_mobile_nodes_move_at_their_speed_and_hear_those_in_range(seed, reach, speed, round):
    here, there = Paths(seed, 8, speed).at(np.array([round, round + 1]))
    assert ((here >= 0) & (here <= 1)).all()
    moved = np.linalg.norm(there - here, axis=1)
    inside = ((here > speed) & (here < 1 - speed)).all(axis=1)  # It cannot bounce in this round.
    assert (moved <= speed + 1e-6).all()
    assert moved[inside] == pytest.approx(speed, abs=1e-6)
    for node, channel in enumerate(network(8, seed, range=reach, speed=speed)):
        near = np.flatnonzero(np.linalg.norm(here - here[node], axis=1) < reach)
        assert channel.linked(round) == [other for other in near if other != node]
        assert set(channel.expected(round)) <= set(near)


def test_on_a_mobile_network_pulm_finds_the_exact_average_and_plain_gossip_does_not(tmp_path):
    settings = {"task.model": "average", "network.kind": "mobile", "steps": 3000}
    settings |= {"task.dimension": 4, "nodes": 6}
    exact, biased = (
        simulate(
            load_experiment(None, settings | {"algorithm.name": name}), tmp_path / name
        ).summary
        for name in ("pulm", "gossip")
    )
    assert exact["average_error"] < 1e-8 < 1e-2 < biased["average_error"]
    assert 0.5 < exact["links_down_share"] < 0.8
    assert exact["dropped_share"] == pytest.approx(0.1, abs=0.01)


def test_a_trace_repeats_and_loses_nothing(tmp_path):
    (tmp_path / "t.csv").write_text("round,sender,receiver\n0,2,0\n0,1,0\n0,1,0\n2,1,0\n1,0,1\n")
    channel = network(3, trace=str(tmp_path / "t.csv"), loss=0.9)[0]
    assert [channel.expected(round) for round in range(5)] == [[1, 2], [], [1], [1, 2], []]


@pytest.mark.parametrize("kind", ["full", "random", "latent"])
def test_links_that_cannot_fit_are_refused_before_anything_is_made(tmp_path, kind):
    settings = flags({"nodes": 10_000, "network.kind": kind})
    done = pulm("simulate", *settings, cwd=tmp_path, preexec_fn=capped(4))
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert f"have {29_997_000 if kind == 'latent' else 99_990_000:,} links" in done.stderr
    assert list(tmp_path.iterdir()) == []


def test_the_limit_is_on_all_nodes_links_and_not_on_one_nodes(monkeypatch):
    monkeypatch.setattr("pulm.network.memory_limit", lambda: 10**9)
    experiment = load_experiment(None, {"nodes": 10_000, "network.kind": "full"})
    assert len(channels(experiment, [7])[0].senders) == 9_999
    with pytest.raises(InputError, match="99,990,000 links"):
        channels(experiment, range(10_000))
    check_links_fit(load_experiment(None, {"nodes": 10_000, "network.kind": "ring"}), recorded=True)


@pytest.mark.thorough
def test_the_estimate_of_memory_is_near_what_a_simulation_takes(tmp_path):
    settings = {"nodes": 300, "steps": 1, "network.kind": "random", "network.density": 0.01}
    experiment = load_experiment(None, settings | {"algorithm.name": "gossip", "task.dimension": 1})
    tracemalloc.start()
    try:
        simulate(experiment, tmp_path)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 0.6 * peak < link_bytes(experiment, recorded=True)[1] < 1.1 * peak


def test_memory_that_runs_out_for_another_reason_is_an_error_in_words(tmp_path):
    settings = {"nodes": 10_000, "network.kind": "ring", "task.model": "average"}
    settings |= {"task.dimension": 1}
    done = pulm("simulate", *flags(settings), cwd=tmp_path, preexec_fn=capped(0.7))
    assert done.returncode == 1
    assert done.stderr.splitlines()[-1].startswith("error: out of memory")
