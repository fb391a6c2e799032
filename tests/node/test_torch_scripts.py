"""Scripts as people write them, with real torch, each as a cluster of its own."""

import json
import re

import numpy as np
import pytest

from pulm import InputError
from pulm_net import wire
from pulm_node import join
from tests.node.copies import FULL, figures
from tests.support import ROOT, also, wait_for

LOSSY = {}
RELEASED = ROOT / "tests/fixtures/0.1/scripts"
END = r"ends .*with w (\S+)"
STEP = r"ends at step (\d+)"


@pytest.mark.thorough
@pytest.mark.parametrize(
    "script", [also("compiled_model"), "frozen_int8_base", "frozen_optimizer", "sparse_unused"]
)
def test_unusual_models_train(copies, script):
    assert copies(f"{script}.py", 2, settings=LOSSY).finish() == ["done\n"] * 2


@pytest.mark.libraries
@pytest.mark.parametrize("order", ["first", "last"])
def test_opacus_s_optimizer_trains_with_the_cluster(copies, order):
    logs = copies("opacus_optimizer.py", 2, order).finish()
    assert min(figures(r"moved by (\S+)", logs)) > 0.1
    first, second = figures(r" to (\S+)", logs)
    assert first == pytest.approx(second, abs=1e-6)  # Their data and their noise differ.


def test_a_step_that_the_scaler_skips_does_not_mix_two_networks(copies):
    logs = copies("amp_skipped_step.py", 2, settings=LOSSY).finish()
    assert figures(r"\b[ab] (-?\d\S+)", logs) == pytest.approx([0.4, -0.2] * 2, abs=0.005)


@pytest.mark.thorough
def test_a_fused_optimizer_under_the_scaler_matches_plain_torch(copies):
    plain, *others = figures(r"bias (\S+)", copies("amp_fused.py", 2).finish())
    assert others == pytest.approx([plain] * 3, abs=1e-6)


@pytest.mark.thorough
def test_a_skipped_step_does_not_meet_an_average(copies):
    logs = copies("skipped_step.py", 3, "skip", "log").finish()
    assert figures(r"step 58 w (\S+)", logs) == [1.0] * 3


@pytest.mark.thorough
def test_a_step_may_be_served_between_the_forward_and_the_backward_pass(copies):
    logs = copies("average_before_backward.py", 2).finish()
    assert figures(END, logs) == pytest.approx([2, 2], abs=1e-4)


@pytest.mark.thorough
def test_after_a_skipped_step_all_end_with_the_same_weights(copies):
    logs = copies("ends.py", 3, "skip").finish()
    assert figures(STEP, logs) == [59] * 3
    assert figures(END, logs) == pytest.approx([1 - 0.8**59] * 3, abs=3e-7)


@pytest.mark.thorough
def test_unequal_batches_meet_at_an_average(copies):
    logs, w, expected = copies("uneven_batches.py", 2).finish(), 5, []
    for _ in range(8):
        for batch in range(6):  # Node 1 gives a gradient of zero to the last three.
            w -= 0.2 * (w + (w - 10) * (batch < 3))
        expected.append(w)
    assert figures(r"w (\S+)", logs) == pytest.approx(expected * 2, abs=1e-5)
    own = [figures(r"own (\S+)", [log]) for log in logs]
    means = [(a + b) / 2 for a, b in zip(*own, strict=True)]
    assert figures(r"mean (\S+)", logs) == pytest.approx(means * 2, abs=1e-9)


def test_unequal_batches_end_at_the_same_weights_with_agree(copies):
    logs = copies("ends.py", 3, "break", "cluster.agree()").finish()
    assert figures(STEP, logs) == [60] * 3
    (w,) = set(figures(END, logs))
    assert w == pytest.approx(0.5, abs=1e-3)


def test_unequal_batches_without_agree_are_an_error_that_names_it(copies):
    for log in copies("ends.py", 3, "break").finish(1, 1, 0)[:2]:
        assert "error: node 2 ended after 10 steps" in log
        assert "cluster.agree()" in log
        assert "Traceback" not in log


@pytest.mark.parametrize(
    ("event", "status"),
    [
        ("sys.exit(1)", 1),
        also("1 / 0", 1),
        ("raise SystemExit(3)", 3),
        also("exit(3)", 3),
        ("cluster.close(); sys.exit()", 0),
    ],
)
@pytest.mark.thorough
def test_the_others_go_on_after_a_failure_or_a_close(copies, event, status):
    logs = copies("ends.py", 3, event).finish(0, 0, status)
    assert figures(STEP, logs) == [60] * 2
    assert figures(END, logs) == pytest.approx([0.5] * 2, abs=0.02)


@pytest.mark.parametrize("last", [also("sys.exit()"), "raise SystemExit(0)"])
def test_scripts_that_all_exit_at_their_end_finish_without_a_word(copies, last):
    cluster = copies("ends.py", 3, "pass", last)
    assert cluster.finish() == [""] * 3
    assert len(list(cluster.folder.glob("run/node-*/parameters.npy"))) == 3


@pytest.mark.thorough
def test_a_script_ends_where_exit_handlers_may_start_no_thread(copies):
    as_in_python_3_12 = """
import atexit, threading
from pulm_net.addresses import Lookup
def refuse(_):
    raise RuntimeError("can't create new thread at interpreter shutdown")
lookup = Lookup("localhost")
atexit.register(lambda: (lookup.refresh(), print("found", lookup.ip)))
atexit.register(setattr, threading.Thread, "start", refuse)
"""
    for log in copies("ends.py", 3, "pass", as_in_python_3_12).finish():
        assert log.splitlines()[1:] == ["found 127.0.0.1"]


def test_the_averaged_gradient_is_clipped(copies):
    assert figures(r"w = (\S+)", copies("clip_before_average.py", 3).finish()) == [3.0] * 3


def test_models_that_differ_stop_with_the_tensor_s_name(copies):
    for log in copies("mismatched_models.py", 2, settings=LOSSY).finish(1, 1):
        assert "weight has the shape (4, 3) on one node, and (3, 3) on node 0" in log


@pytest.mark.thorough
def test_a_checkpoint_that_one_node_loads_is_that_of_all(copies):
    logs = copies("resume_on_node_0.py", 2, settings=FULL | {"algorithm.rounds": 2}).finish()
    assert figures(r"differs by (\S+)", logs) == pytest.approx([0, 0], abs=1e-6)
    assert "lr is 0.1 here and 0.001 on node 0" in logs[1]


@pytest.mark.thorough
def test_calls_send_what_the_manual_says(copies):
    logs = copies("frozen_bytes.py", 3, settings=FULL | {"algorithm.rounds": 4}).finish()
    head, tensors, frozen = 1001, 2, 4_001_000
    assert 4 * head < max(figures(r"wrap sent (\S+)", logs)) < 4 * frozen / 100
    message = 4 * (2 * head + 2 * tensors + 3) + 40 + wire.HEADER.size
    for log in logs:  # Statuses and signs of life come on top in some steps.
        assert min(figures(r"step sent (\S+)", [log])) == 4 * message
    assert figures(r"step sent \S+ in (\S+)", logs) == [4] * 60
    assert figures(r"log sent \S+ in (\S+)", logs) == [0] * 3


@pytest.mark.thorough
def test_spread_is_the_distance_from_the_mean_and_agree_ends_it(copies):
    logs = copies("spread.py", 3, settings=LOSSY).finish()
    assert figures(r"spread (\S+)", logs) == pytest.approx([6**0.5, 0] * 3, abs=1e-6)
    (w,) = set(figures(END, logs))
    assert w == pytest.approx(3, abs=1e-3)


def test_average_takes_tensors_dicts_and_lists_and_may_stand_in_both_branches(copies):
    assert all(log.endswith("done\n") for log in copies("averages.py", 2).finish())


@pytest.mark.thorough
def test_averages_of_one_shape_on_different_lines_never_mix_in_silence(copies):
    logs = copies("two_averages.py", 2).finish(0, 0)
    for log in logs:
        assert log.count("the averages at two_averages.py:7 and at two_averages.py:8 have met") == 1
        assert "name=" in log
    assert "is not ok" in logs[0]


@pytest.mark.parametrize("arguments", [also(""), "resume", also("follow"), "resume follow"])
@pytest.mark.thorough
def test_a_restarted_script_takes_the_cluster_s_weights(copies, arguments):
    cluster = copies("restart_by_hand.py", 3, *arguments.split())
    cluster.hand.says(2, "ready to die")
    cluster.kill(2)
    cluster.hand.says(0, "far ahead")
    cluster.start(2)
    logs = cluster.finish()
    assert figures(r"starts .* w (\S+)", logs[2:]) == pytest.approx([0.5], abs=0.03)
    (first,) = figures(r"starts at step (\d+)", logs[2:])
    assert first >= 50 if "follow" in arguments else first == 20 * ("resume" in arguments)
    assert figures(STEP, logs) == [120] * 3
    assert figures(END, logs) == pytest.approx([1] * 3, abs=1e-3)


@pytest.mark.thorough
def test_a_script_that_is_back_after_the_end_does_not_train_alone(copies):
    settings = FULL | {"runtime.start_timeout": 5}
    cluster = copies("restart_by_hand.py", 3, "resume", "follow", "late", settings=settings)
    cluster.hand.says(2, "ready to die")
    cluster.kill(2)
    wait_for(lambda: cluster.status(0) and cluster.status(1), "the others to end")
    cluster.start(2)
    assert "error: " in cluster.finish(0, 0, 1)[2]


@pytest.mark.thorough
def test_the_released_sensors_print_what_they_did(copies):
    logs = copies(RELEASED / "sensors.py", 3, settings=LOSSY).finish()
    assert "".join(logs) == (RELEASED / "sensors.txt").read_text(encoding="utf-8")


@pytest.mark.parametrize("optimizer", [also("sgd"), "adam"])
def test_the_released_loop_gives_the_released_numbers(copies, optimizer):
    script, settings = str(RELEASED / "decentralized.py"), {"algorithm.rounds": 2}
    logs = copies("with_weights.py", 3, script, optimizer, settings=settings).finish()
    found, released = (
        sorted(json.loads(bias) for bias in re.findall(r"bias (.*)", text))
        for text in ("".join(logs), (RELEASED / f"{optimizer}.txt").read_text())
    )
    assert len(found) == 3
    np.testing.assert_allclose(found, released, atol=1e-4)  # Processors round differently.


@pytest.mark.thorough
def test_the_second_releases_calls_give_its_numbers(copies):
    settings = FULL | {"algorithm.local_steps": 3}
    logs = copies(ROOT / "tests/fixtures/0.2/scripts/every_call.py", 2, settings=settings).finish()
    assert all("scale 1.5 of 2, spread 0.0\nends at step 12" in log for log in logs)
    assert figures(END, logs) == pytest.approx([0.5 * (1 - 0.9**12)] * 2)


def test_a_node_without_peers_does_not_train_alone():
    with pytest.raises(InputError, match="the index 2 but no peers"):
        join(index=2, coordinator="127.0.0.1:5556")


@pytest.mark.parametrize("local_steps", [1, 2])
def test_a_step_that_calls_its_parents_is_one_step(copies, local_steps):
    settings = FULL | {"algorithm.local_steps": local_steps}
    logs = copies("subclassed_optimizer.py", 2, settings=settings).finish()
    assert figures(r"step (\d+) with", logs) == [4, 4]
    assert figures(r"with w (\S+)", logs) == pytest.approx([0.5 * (1 - 0.8**4)] * 2)
