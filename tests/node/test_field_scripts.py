"""Scripts whose nodes die, sleep, restart and resume, each against its right value."""

import re

import pytest

from tests.node.copies import FULL, figures
from tests.support import ROOT, also

LOCAL = FULL | {"algorithm.local_steps": 10}
QUICK = {"runtime.death_timeout": 2}
COMPRESSING = f"{ROOT}/examples/compression/rule.py:LargestChanges"


def run_again(cluster, *arguments):
    """Start all copies again in their folder, with other arguments."""
    cluster.command[1:] = arguments
    for node in cluster.nodes:
        cluster.start(node)
    return cluster.finish()


@pytest.mark.parametrize("sync", ["barrier", "neighbours", "clock"])
@pytest.mark.thorough
def test_with_a_dead_node_means_are_of_the_living_and_agree_costs_no_more(copies, sync):
    settings = FULL | QUICK | {"runtime.sync": sync}
    logs = copies("dead_node.py", 3, "2", settings=settings).finish(0, 0, 1)[:2]
    for log in logs:
        assert log.count("mean 0.900000 of (0, 1), ok True") == 2
        assert "w 1.5000 of (0, 1)" in log
    assert max(figures(r"(\d+) rounds", logs)) <= 2
    # With all alive, a node sends its weights once, and one of them also sends the mean.
    assert sum(figures(r"sent (\S+) models", logs)) < 3.1


@pytest.mark.thorough
def test_without_a_quorum_no_mean_is_ok_and_agree_is_an_error(copies):
    log = copies("dead_node.py", 3, "1", "2", settings=FULL | QUICK).finish(1, 1, 1)[0]
    assert log.count("of (0,), ok False") == 2
    assert re.search(r"error: node 0: agree at dead_node.py:\d+ needs 2 nodes, and lacks", log)
    assert "Traceback" not in log


@pytest.mark.thorough
@pytest.mark.parametrize("loop", ["for", "while"])
def test_a_node_that_wakes_joins_at_the_present(copies, loop):
    settings = LOCAL | QUICK | {"runtime.sync": "neighbours", "runtime.min_nodes": 2}
    logs = copies("sleeps_and_wakes.py", 3, loop, settings=settings).finish()
    for log in logs[:2]:
        assert figures(r"step (\d+): mean .* ok True", [log]) == [*range(49, 300, 50)]
        assert "step 49: mean 0.50 of (0, 1)" in log
    means = set(re.findall(r"mean (.*), ok True", "".join(logs)))
    assert means <= {"0.50 of (0, 1)", "1.00 of (0, 1, 2)"}
    if loop == "while":
        assert "step 299: mean 1.00 of (0, 1, 2)" in logs[2]
    else:
        assert "step 49: mean 2.00 of (2,), ok False" in logs[2]
        assert "node 2 has missed the others' average named 'validation 49'" in logs[2]
    assert len(set(figures(r"ends with w (\S+)", logs))) == 1


@pytest.mark.parametrize("names", ["named", "unnamed"])
@pytest.mark.thorough
def test_a_restart_at_an_epochs_end_mixes_no_two_epochs(copies, names):
    cluster = copies("restart_at_epoch_end.py", 3, names, settings=FULL | QUICK)
    cluster.hand.says(0, "validating")
    cluster.start(2)
    logs = cluster.finish()
    means = [re.findall(r"epoch (\d): mean (\S+) of .*, ok (\w+)", log) for log in logs]
    assert means[0] == means[1] == [(f"{it}", f"{it}.0", "True") for it in range(4)]
    assert means[2] == means[0][2:]
    assert "epoch 3: mean 3.0 of (0, 1, 2)" in logs[0]


@pytest.mark.parametrize(
    "links", [FULL, also(FULL | {"network.loss": 0.1})], ids=["gossip", "pulm"]
)
def test_a_mean_whose_sum_overflows_is_finite(copies, tmp_path, links):
    (script := tmp_path / "overflow.py").write_text("""
import numpy as np
from pulm_node import join
cluster = join()
print("mean", cluster.average([np.finfo(float).max if cluster.index < 2 else 1.0, 1.0]).value[0])
""")
    logs = copies(script, 3, settings=links).finish()
    assert figures(r"mean (\S+)", logs) == pytest.approx([1.198462e308] * 3, rel=1e-6)


@pytest.mark.parametrize(("settings", "right"), [(LOCAL, 9.784), also(FULL, 9.842)])
def test_weights_that_are_swapped_in_for_validation_never_enter_training(copies, settings, right):
    logs = copies("ema_swap.py", 2, "unequal", settings=settings).finish()
    assert figures(r"at the end (\S+)", logs) == [right] * 2


@pytest.mark.thorough
def test_rates_that_differ_are_named_with_local_steps_too(copies):
    for log in copies("own_rates.py", 2, settings=LOCAL).finish():
        assert log.count("the optimizers differ: lr") == 1


@pytest.mark.thorough
def test_the_optimizers_checkpoint_holds_pulms_momentum(copies):
    cluster = copies("resume_momentum.py", 2, settings=LOCAL | {"algorithm.momentum": 0.7})
    assert figures(r"weight (\S+)", cluster.finish()) == [2.9317] * 2
    assert figures(r"weight (\S+)", run_again(cluster, "resume")) == [2.9317] * 2


@pytest.mark.parametrize(
    ("settings", "step"),
    [
        also({}, 17),
        (LOCAL | {"algorithm.momentum": 0.7}, 17),
        also(LOCAL | {"algorithm.momentum": 0.7, "algorithm.bits": 8}, 20),
        also(LOCAL | {"algorithm.overlap": True}, 20),
        also(LOCAL | {"algorithm.overlap": True, "algorithm.momentum": 0.5}, 23),
        also(
            LOCAL
            | {"algorithm.top_k": 0.2, "algorithm.momentum": 0.5, "algorithm.head_start": 0.5},
            23,
        ),
        also(FULL | {"algorithm.name": COMPRESSING, "algorithm.bits": 8}, 17),
    ],
    ids=["lossy", "momentum", "bits", "overlap", "overlap and momentum", "sparse", "own rule"],
)
def test_a_resumed_run_has_an_unbroken_ones_bits(copies, settings, step):
    cluster = copies("resume_with_state.py", 2, str(step), settings=settings)
    (unbroken,) = set(re.findall("weights (.*)", "".join(cluster.finish())))
    for log in run_again(cluster, "resume"):
        assert f"starts at step {step}\n" in log
        assert f"weights {unbroken}\n" in log
    if "algorithm.overlap" not in settings:  # There, saving waits for the exchange under way.
        assert all(f"weights {unbroken}\n" in log for log in run_again(cluster))


def test_a_script_that_joins_again_waits_for_one_that_is_still_leaving(copies):
    logs = copies("joins_twice.py", 2, settings=FULL | {"runtime.sync": "neighbours"}).finish()
    assert figures(r"weight (\S+)", logs) == [-1, -1]


@pytest.mark.parametrize("sync", ["barrier", also("neighbours")])
def test_a_script_may_close_and_join_again_and_a_second_thread_is_refused(copies, sync):
    logs = copies("good_guest.py", 2, settings=FULL | {"runtime.sync": sync}).finish()
    assert figures(r"mean (\S+)", logs) == [0.5] * 2
    assert "Make all from one thread" in logs[0]


@pytest.mark.thorough
def test_a_quantization_aware_model_can_restart(copies):
    cluster = copies("quantization_aware.py", 3, settings=FULL | QUICK)
    cluster.hand.says(2, "ready to die")
    cluster.kill(2)
    (cluster.folder / "killed").touch()
    cluster.start(2)
    logs = cluster.finish()
    assert figures(r"starts at step (\d+) finite True", logs)[0] >= 10
    assert len(set(re.findall("bias (.*)", "".join(logs)))) == 1


@pytest.mark.thorough
def test_a_node_does_not_give_up_on_a_member_that_still_waits_for_a_dead_node(copies):
    settings = FULL | {"runtime.sync": "neighbours"}
    for log in copies("begins_late.py", 3, settings=settings).finish(1, 0, 0)[1:]:
        assert "mean 1.500000 of (1, 2), ok True" in log
        assert figures(r"in (\d+) rounds", [log])[0] < 500  # 50 a second, for one timeout of 5 s


@pytest.mark.thorough
@pytest.mark.parametrize(("frozen_at", "share"), [(5, 1), (39, 0.2), (40, 0)])
def test_agree_says_if_the_models_were_trained_apart(copies, frozen_at, share):
    log = copies("trains_alone.py", 2, str(frozen_at), settings=FULL | QUICK).finish()[0]
    assert figures(r"alone (\d\S+)", [log]) == pytest.approx([share], abs=0.01)
    assert ("models that were trained apart" in log) == (share > 0.5)
