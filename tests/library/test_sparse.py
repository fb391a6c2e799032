"""Sparse updates: their codes, their names, the relay, and what they do in the simulator."""

import struct
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pulm import InputError, RunError, load_experiment, simulate
from pulm.errors import Rejected
from pulm.replay import replay
from pulm.runs.folder import RunFolder
from pulm.sparse import codes
from pulm.sparse.codes import Layout, check_update, read_content, subtract_updates, take_update
from pulm.sparse.holdings import Holdings, UpdateId
from pulm.sparse.message import Update, read_holdings, read_message, write_message
from pulm.sparse.relay import Relay

seeds = st.integers(0, 2**32)
names = st.builds(UpdateId, st.integers(0, 2), st.sampled_from([0, 2**32 - 1]), st.integers(0, 12))
LAYOUT = Layout((300, 5, 2), frozenset([2]))


def as_vectors(content, layout):
    tensors = [np.zeros(size) for size in layout.sizes]
    subtract_updates([read_content(content, layout)], tensors)
    return [-it for it in tensors]


def an_update(seed=0):
    draw = np.random.default_rng(seed)
    return take_update({0: draw.normal(size=300), 1: draw.normal(size=5)}, {2: np.ones(2)}, 0.1, 1)


@given(seeds, st.integers(1, 3000), st.floats(0.001, 1), st.sampled_from(["normal", "few", "tied"]))
def test_an_update_has_the_largest_entries_and_the_residual_keeps_the_rest(seed, size, share, kind):
    draw = np.random.default_rng(seed)
    progress = draw.normal(size=size) * 10.0 ** draw.integers(-20, 20)
    progress = {"normal": progress, "few": progress * (draw.random(size) < 0.01)}.get(
        kind, np.sign(progress)
    )
    residual, layout = progress.copy(), Layout((size,))
    content = take_update({0: residual}, {}, share, 1.0)
    (sent,) = as_vectors(content, layout)
    count = min(np.count_nonzero(progress), max(codes.FEWEST, round(share * size)))
    assert np.count_nonzero(sent) == count
    assert np.abs(progress[sent != 0]).min(initial=np.inf) >= np.abs(progress[sent == 0]).max(
        initial=0
    )
    assert len(set(np.abs(sent[sent != 0]))) <= 2
    assert (np.sign(sent) == np.sign(progress))[sent != 0].all()
    assert residual / codes.DECAY + sent == pytest.approx(progress, rel=1e-9, abs=0)
    assert len(content) <= codes.most_bytes(layout, share)


def test_an_entry_takes_under_ten_bits_at_a_sixty_fourth():
    size = 10**6
    residual = np.random.default_rng(0).normal(size=size).astype("f4")
    assert 8 * len(take_update({0: residual}, {}, 1 / 64, 1)) / (size / 64) < 9.7


def test_a_large_tensor_neither_crowds_out_a_small_one_nor_sets_its_sizes():
    draw, layout = np.random.default_rng(0), Layout((10_000, 6))
    bias = np.array([1, -1, 1, 3, -3, 3]) * 1e-6
    content = take_update({0: 1e3 * draw.normal(size=10_000), 1: bias.copy()}, {}, 0.01, 0.5)
    assert as_vectors(content, layout)[1] == pytest.approx(bias / 2)


def block(entries=1, small=1.0, large=2.0, rice=0, bits=b"\x20", tensor=1, factor=1.0):
    head = struct.pack("<f", factor) + bytes([tensor, entries])
    return head + codes.HEAD.pack(small, large, rice) + bytes([len(bits)]) + bits


def fault_of(content):
    update = Update(UpdateId(1, 0, 0), 0, content)
    return relays(2)[0].fault(np.frombuffer(write_message(1, 0, [update], b"", b"", b""), "u1"))


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (block(), None),
        (block(bits=b"\x02"), None),  # the last of five entries
        (block(bits=b"\x01"), "bad_index"),
        (block(bits=b"\x30"), "bad_index"),
        (block(bits=b""), "bad_index"),
        (block(entries=6), "bad_index"),
        (block(rice=200), "bad_index"),
        (block(tensor=3), "bad_index"),
        (block() + block()[4:], "bad_index"),
        (block(large=np.inf), "bad_scale"),
        (block(small=np.nan), "bad_scale"),
        (block(small=-1), "bad_scale"),
        (block(small=3), "bad_scale"),
        (block(factor=np.nan), "bad_scale"),
        (block(factor=1e30, large=1e30), "bad_scale"),
        (struct.pack("<fBff", 1, 2, 0, np.nan), "not_finite"),
        (block()[:-1], "cut_short"),
    ],
)
def test_a_bad_index_or_scale_is_rejected_by_name(content, reason):
    assert fault_of(content) == reason


@given(seeds)
def test_a_damaged_message_is_rejected_or_can_be_applied(seed):
    draw, (sender, receiver) = np.random.default_rng(seed), relays(2)
    sender.publish(an_update())
    for _ in range(20):
        message = sender.speak()[: draw.choice([None, None, draw.integers(1, 99)])].copy()
        message[draw.integers(len(message), size=2)] = draw.integers(256, size=2)
        if not receiver.fault(message):
            receiver.hear([message])
            for update in receiver.take_arrived():
                assert np.isfinite(np.concatenate(as_vectors(update.content, LAYOUT))).all()
            assert not sender.fault(receiver.speak())


@given(st.binary(max_size=40))
def test_any_bytes_are_read_or_rejected(data):
    for read in (read_message, read_holdings):
        with suppress(Rejected):
            assert read(data, 3) is not None
    with suppress(Rejected):
        check_update(data, LAYOUT)


@given(st.sets(names), st.sets(names), names)
def test_holdings_are_sets(first, second, name):
    one, other = Holdings.of(first), Holdings.of(second)
    assert one | other == Holdings.of(first | second)
    assert one - other == Holdings.of(first - second)
    assert (one.count(), name in one) == (len(first), name in first)
    assert read_holdings(one.encode(), 3) == one
    assert (one - other).outweighs(other - one) + (other - one).outweighs(one - other) == (
        first != second
    )


def relays(nodes, **settings):
    given = {f"algorithm.{key}": it for key, it in ({"top_k": 0.1} | settings).items()}
    experiment = load_experiment(None, given | {"nodes": nodes})
    return [Relay(experiment, node, LAYOUT) for node in range(nodes)]


def run_rounds(nodes, rounds, hears):
    """Returns, for each node, the rounds in which it sent node 0's first update."""
    sent = [[] for _ in nodes]
    for round in range(rounds):
        messages = [it.speak() for it in nodes]
        for node, relay in enumerate(nodes):
            updates = read_message(messages[node].tobytes(), len(nodes)).updates
            sent[node] += [round for it in updates if it.name == (0, 0, 0)]
            relay.hear([it for j, it in enumerate(messages) if j != node and hears(j, node, round)])
    return sent


@pytest.mark.parametrize("repeats", [0, 2])
def test_the_blind_sends_are_fixed_and_reach_a_node_that_nobody_hears(repeats):
    chain = relays(3, repeats=repeats)
    chain[0].publish(an_update())
    sent = run_rounds(chain, 30, lambda sender, node, _: node == sender + 1)
    assert [len(it) for it in sent] == [1 + repeats, repeats, repeats]
    assert len(chain[2].take_arrived()) == bool(repeats)
    assert chain[2].certificate() == (not repeats)


def test_a_repair_does_not_depend_on_how_many_lack_the_update_or_hear_it():
    def repairs(deaf):
        nodes = relays(6)
        for node in nodes:
            node.publish(an_update())
        hears = {0, 1, 2, 3, 4, 5} - deaf
        return run_rounds(nodes, 40, lambda sender, node, _: node in hears and 0 in (sender, node))[
            0
        ]

    assert repairs(set()) == [0]
    assert repairs({1}) == repairs({1, 2}) == repairs({1, 2, 3, 4, 5}) == [0, 2]


@given(seeds)
def test_each_update_is_applied_once_however_late_and_often_it_comes(seed):
    draw, nodes = np.random.default_rng(seed), relays(3, memory=2, rounds=1)
    air, applied = [], [[] for _ in nodes]
    for period in range(12):
        for node in nodes:
            node.publish(an_update(period))
            air.append(node.speak())
        for node, own in zip(nodes, applied, strict=True):
            node.hear([air[it] for it in draw.integers(len(air), size=3)])
            own += [it.name for it in node.take_arrived()]
            node.restore(node.state())
    for node, own in zip(nodes, applied, strict=True):
        assert len(own) == len(set(own))
        assert Holdings.of(own) == node.applied
        assert len(node.store.kept) <= 3 * 2 * 8
        assert node.certificate() == pytest.approx(1 - len(own) / node.known.count())


def test_running_statistics_are_the_mean_of_each_nodes_newest_and_a_dead_nodes_drop_out():
    nodes = relays(3, rounds=1)
    found = []
    for period in range(8):
        for node in nodes[: 3 if period < 2 else 2]:
            node.publish(take_update({}, {2: np.array([period, 30.0 * node.node])}, 0.1, 1))
        run_rounds(nodes, 1, lambda *_: True)
        nodes[0].take_arrived()
        found.append(nodes[0].store.statistics(LAYOUT)[2].tolist())
    assert found[1] == [1, 30]
    assert found[2] == pytest.approx([5 / 3, 30])
    assert found[-1] == [7, 15]


SPARSE = {"nodes": 4, "steps": 200, "algorithm.top_k": 0.2, "algorithm.local_steps": 5}
SPARSE |= {"task.dimension": 100, "network.kind": "full"}


def test_the_simulator_learns_with_few_bytes_and_replays(tmp_path):
    sparse = simulate(load_experiment(None, SPARSE | {"algorithm.rounds": 5}), tmp_path / "sparse")
    whole = {key: it for key, it in SPARSE.items() if key != "algorithm.top_k"}
    dense = simulate(load_experiment(None, whole | {"algorithm.rounds": 5}), tmp_path / "dense")
    assert sparse.ok
    assert sparse.summary["loss"] == pytest.approx(dense.summary["loss"], rel=0.02)
    assert sparse.summary["bytes_sent"] < dense.summary["bytes_sent"] / 4
    assert (sparse.summary["updates"], sparse.summary["certificate"]) == (160, 0)
    assert np.ptp(sparse.parameters, axis=0).max() < 1e-12
    assert replay(RunFolder(sparse.folder)) == 200


def test_a_node_that_cannot_ask_for_repairs_makes_the_run_incomplete(tmp_path):
    """Node 2 hears node 1 alone, and nobody hears it."""
    (trace := tmp_path / "links.csv").write_text("round,sender,receiver\n0,0,1\n0,1,0\n0,1,2\n")
    settings = SPARSE | {"nodes": 3, "steps": 50, "network.kind": "trace", "network.trace": trace}
    result = simulate(load_experiment(None, settings), tmp_path / "alone")
    assert "weights of node 2 lack" in result.summary["incomplete"][0]
    assert result.summary["certificate"] == pytest.approx(1 / 3)
    repeated = simulate(load_experiment(None, settings | {"algorithm.repeats": 1}), tmp_path / "b")
    (cause,) = repeated.summary["incomplete"]  # Node 2 has all updates, but its own reach nobody.
    assert "not strongly connected" in cause


def test_a_run_that_diverges_says_so(tmp_path):
    with pytest.raises(RunError, match="too large to send"):
        simulate(
            load_experiment(
                None, SPARSE | {"algorithm.step_size": 1e42, "algorithm.local_steps": 1}
            ),
            tmp_path,
        )


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"top_k": 0}, "top_k"),
        ({"top_k": 1.6}, "top_k"),
        ({"top_k": 0.1, "bits": 8}, "remove bits"),
        ({"top_k": 0.1, "name": "dgd"}, "dgd takes no top_k"),
        ({"top_k": 0.1, "schedule": "logarithmic"}, "remove schedule"),
        ({"top_k": 0.1, "memory": 0}, "raise memory"),
        ({"top_k": 0.1, "head_start": 0.5, "overlap": True}, "remove head_start"),
        ({"repeats": 2}, "set top_k"),
        ({"head_start": 0.5}, "set top_k"),
    ],
)
def test_settings_that_do_not_go_together_are_refused(settings, said):
    with pytest.raises(InputError, match=said):
        load_experiment(None, {f"algorithm.{key}": it for key, it in settings.items()})
