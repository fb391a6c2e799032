"""Naming the setting in which another process differs."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pulm import load_experiment
from pulm.experiment.checksums import DATA, SettingChecksums


def checksums(settings, data="same"):
    return SettingChecksums(load_experiment(None, settings), {DATA: data})


@pytest.mark.parametrize(
    ("ours", "theirs", "named"),
    [
        ({}, {"seed": 1}, "seed (here 0)"),
        ({"seed": 1}, {}, "seed (here 1)"),
        ({"network.loss": 0.2}, {"network.loss": 0.3}, "network.loss (here 0.2)"),
        ({}, {"algorithm.bits": 8}, "algorithm.bits (here not set)"),
        ({"seed": 1}, {"network.kind": "ring"}, 'seed (here 1) and network.kind (here "latent")'),
    ],
)
def test_a_setting_that_differs_is_named_with_our_value(ours, theirs, named):
    said = checksums(ours).explain(checksums(theirs, "follows from the settings").encoded)
    assert said == f"has another {named}. Give every machine the same settings"


def test_data_is_blamed_only_where_the_settings_agree():
    assert "data with other columns" in checksums({}).explain(checksums({}, "other").encoded)
    assert checksums({}).explain(checksums({"steps": 7, "runtime.pace": 1}).encoded) is None


def test_the_coordinator_must_agree_on_being_optional():
    ours, theirs = (
        SettingChecksums.for_barrier(load_experiment(None, {"runtime.sync": it}))
        for it in ("auto", "barrier")
    )
    assert 'runtime.sync (here "auto")' in ours.explain(theirs.encoded)


@given(st.binary(max_size=40))
def test_any_bytes_give_a_sentence_or_nothing(encoded):
    assert (checksums({}).explain(encoded) or "has ").startswith("has ")
