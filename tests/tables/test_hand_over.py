"""A launcher reads the data once, and its nodes get the shards that they would have read."""

import os
import resource
from contextlib import contextmanager

import numpy as np
import pytest
from scipy.sparse import csr_array, issparse

from pulm.loading.hand_over import HandOver, handed_over
from pulm.loading.shards import load_shards
from pulm_cli.trainer import local_experiment
from tests.tables.sites import table, write_sites


def wide(folder):
    rows = np.arange(900)
    return [table(folder / "wide.csv", kind=[f"k{it % 150}" for it in rows], y=rows % 2)]


def prices(folder):
    x = np.random.default_rng(0).normal(size=(2, 90))
    return [table(folder / "prices.csv", x=x[0], price=100 + 9 * x[0] + x[1])]


@pytest.mark.parametrize("write", [write_sites, wide, prices])
def test_a_node_gets_the_shard_that_it_would_read(write, tmp_path):
    experiment = local_experiment([*map(str, write(tmp_path))], {})
    with HandOver() as hand_over:
        hand_over.load(experiment, range(experiment.nodes))
        assert [*hand_over.places] == [*range(experiment.nodes)]
        for node, place in hand_over.places.items():
            given, read = handed_over(place, experiment, [node]), load_shards(experiment, [node])
            assert issparse(given.train[node].features) == (write is wide)
            assert (given.total, given.classes) == (read.total, read.classes)
            for ours, theirs in (given.train, read.train), (given.test, read.test):
                assert ours.keys() == theirs.keys()
                for key, samples in ours.items():
                    assert not (csr_array(samples.features) != csr_array(theirs[key].features)).nnz
                    np.testing.assert_array_equal(samples.labels, theirs[key].labels)
            for name in ("scaling", "label_scaling"):
                ours, theirs = (getattr(it, name) for it in (given, read))
                np.testing.assert_equal(ours and vars(ours), theirs and vars(theirs))


@contextmanager
def files_limited_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_with_no_room_for_a_copy_the_nodes_read_the_data_themselves(tmp_path):
    experiment = local_experiment([*map(str, write_sites(tmp_path))], {})
    with HandOver() as hand_over:
        total = hand_over.load(experiment, range(3)).total
        size = os.fstat(hand_over.places[0][0]).st_size
    with files_limited_to(size - 1), HandOver() as hand_over:  # The last byte stays in a buffer.
        assert hand_over.load(experiment, range(3)).total == total
        assert not hand_over.places
