import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pulm import load_experiment
from pulm.network import channels


def network(nodes=10, seed=0, **settings):
    given = {f"network.{key}": value for key, value in settings.items()}
    return channels(load_experiment(None, {"nodes": nodes, "seed": seed} | given), range(nodes))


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


def test_a_trace_repeats_and_loses_nothing(tmp_path):
    (tmp_path / "t.csv").write_text("round,sender,receiver\n0,2,0\n0,1,0\n0,1,0\n2,1,0\n1,0,1\n")
    channel = network(3, trace=str(tmp_path / "t.csv"), loss=0.9)[0]
    assert [channel.expected(round) for round in range(5)] == [[1, 2], [], [1], [1, 2], []]
