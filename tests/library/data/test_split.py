import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pulm.data.split import hold_out, partition
from pulm.experiment import load_experiment

LABELS = np.arange(1200) % 4


def dealt(labels, nodes, split, alpha=0.5):
    settings = {"nodes": nodes, "task.split": split, "task.alpha": alpha}
    return partition(labels, load_experiment(None, settings))


@given(
    st.lists(st.integers(0, 5), min_size=1, max_size=60),
    st.integers(1, 12),
    st.sampled_from(["random", "by-label", "sorted", "dirichlet"]),
    st.sampled_from([5e-324, 1e-30, 1e-3, 0.5, 1e6, 1e308]),
)
def test_each_sample_lands_on_exactly_one_node(labels, nodes, split, alpha):
    parts = dealt(np.array(labels), nodes, split, alpha)
    assert len(parts) == nodes
    assert sorted(np.concatenate(parts)) == list(range(len(labels)))


@pytest.mark.parametrize(
    ("nodes", "held"),
    [(4, [{0}, {1}, {2}, {3}]), (3, [{0, 3}, {1}, {2}]), (6, [{0}, {1}, {2}, {3}, {0}, {1}])],
)
def test_by_label_gives_node_c_class_c_and_wraps_around(nodes, held):
    assert [set(LABELS[rows]) for rows in dealt(LABELS, nodes, "by-label")] == held


def test_sorted_cuts_the_ordered_samples_into_equal_shares():
    counts = [
        np.bincount(LABELS[rows], minlength=4).tolist() for rows in dealt(LABELS, 3, "sorted")
    ]
    assert counts == [[300, 100, 0, 0], [0, 200, 200, 0], [0, 0, 100, 300]]


def test_a_small_alpha_gathers_a_class_and_a_large_one_spreads_it():
    def largest_share(alpha):
        return max(np.sum(LABELS[rows] == 0) for rows in dealt(LABELS, 5, "dirichlet", alpha)) / 300

    assert largest_share(1e-4) == 1
    assert largest_share(1e4) < 0.3


@given(st.integers(1, 50), st.floats(0, 0.999))
def test_held_out_samples_are_never_trained_on_and_one_is_left_to_train(count, fraction):
    train, test = hold_out(count, 0, fraction, 0)
    assert sorted([*train, *test]) == list(range(count))
    assert len(train) >= 1
