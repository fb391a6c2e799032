"""The examples for libraries that are not our dependencies, and a pretrained model from the hub."""

import re
import signal
import subprocess

import pytest

from tests.node.copies import FULL, figures
from tests.support import PULM, ROOT, flags, pulm

pytestmark = pytest.mark.libraries
EXAMPLES = ROOT / "examples"
ADAPTER_BYTES = 4 * 6 * 4 * (768 + 2304)  # float32, six layers, rank 4


def test_scikit_learn_learns_the_digits_of_all_nodes(copies):
    cluster = copies(EXAMPLES / "scikit-learn/train.py", 3, settings={})
    accuracies = figures(r"accuracy (\S+)", cluster.finish())
    assert len(accuracies) == 3
    assert min(accuracies) > 0.9  # Alone, a node would know four digits in ten.
    assert len(list(cluster.folder.glob("run/scikit-learn-*/model.joblib"))) == 3


def test_lightning_saves_the_same_weights_on_nodes_with_unequal_batches(copies):
    import torch

    cluster = copies(EXAMPLES / "lightning/train.py", 3, settings={"algorithm.rounds": 4})
    assert min(figures(r"accuracy (\S+)", cluster.finish())) > 0.95
    saved = [torch.load(path) for path in cluster.folder.glob("run/lightning-*/*/*.ckpt")]
    assert len({checkpoint["global_step"] for checkpoint in saved}) == 3
    for checkpoint in saved[1:]:
        torch.testing.assert_close(checkpoint["state_dict"], saved[0]["state_dict"], rtol=0, atol=0)


def test_an_adapter_is_fine_tuned_while_a_node_is_killed_and_comes_back(tmp_path):
    done = pulm(
        *("launch", "-n", 3, "--restarts", 1, "--metrics", "--out", "run"),
        *("--set=algorithm.rounds=4", ROOT / "tests/node/scripts/with_a_kill.py"),
        EXAMPLES / "lora/train.py",
        cwd=tmp_path,
    )
    print(done.stdout)
    assert done.returncode == 0, done.stderr
    starts = figures(r"\[node 2\] starts at step (\d+)", [done.stdout])
    assert len(starts) == 2
    assert starts[0] == 0 < 10 <= starts[1] < 25

    before, after = (
        [[*map(float, line.split())] for line in re.findall(rf"losses {when}: (.*)", done.stdout)]
        for when in ("before", "after")
    )
    assert len(after) == 3
    assert min(map(min, before)) > 5
    assert max(map(max, after)) < 4  # A fact that a node has not learned ends above 9.
    adapters = [path.read_bytes() for path in tmp_path.glob("run/lora-*/adapter_model.safetensors")]
    assert len(adapters) == 3
    assert len(set(adapters)) == 1
    assert len(adapters[0]) == pytest.approx(ADAPTER_BYTES, rel=0.01)

    sent = figures(r"the start sent (\S+)", [done.stdout])
    assert len(sent) == 3  # Only a quarter of an adapter is random, and the rest starts at zero.
    assert ADAPTER_BYTES / 4 < sum(sent) < 10 * ADAPTER_BYTES
    (received,) = figures(r"the return received (\S+)", [done.stdout])
    # With Adam's state it is three adapters, which are sent again until they get through.
    overheard = 2 * 4 * 2 * (starts[1] - 10)  # the steps meanwhile: senders, rounds, adapters
    assert 3 < received / ADAPTER_BYTES < overheard + 20  # The model is 1,100 adapters.


def run_the_full_loop(folder, *disturbances):
    """Return the output of one launch. It is sent Ctrl-C once the scripts wait for that."""
    folder.mkdir(exist_ok=True)
    for name in disturbances:
        (folder / name).touch()
    scripts = ROOT / "tests/node/scripts/disturbed.py", EXAMPLES / "full-loop/train.py"
    command = [*PULM, "launch", "-n", "3", "--restarts=1", *flags(FULL), *scripts]
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, cwd=folder, **streams) as process:
        output = ""
        for line in process.stdout:
            output += line
            if "Ctrl-C" in line and output.count("waiting for Ctrl-C") == 3:
                process.send_signal(signal.SIGINT)
    for name in disturbances:
        (folder / name).unlink()
    assert process.returncode == (130 if disturbances else 0), output
    assert "Traceback" not in output
    return output


def test_the_full_loop_survives_a_kill_and_ctrl_c_and_stops_early_at_its_best(tmp_path):
    import torch
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    first = run_the_full_loop(tmp_path, "kill", "interrupt")
    assert figures(r"\[node 2\] starts at step (\d+)", [first])[1] >= 70
    assert re.search(r"\[node 0\] epoch 3: .* on nodes \(0, 1\)", first)
    assert re.search(r"\[node 2\] epoch 6: .* on nodes \(0, 1, 2\)", first)
    assert first.count("interrupted. The same command goes on") == 3
    second = run_the_full_loop(tmp_path)
    assert figures(r"starts at step (\d+)", [second]) == [120] * 3

    losses = figures(r"\[node 0\] epoch \d+: validation loss (\S+)", [first, second])
    best = losses.index(min(losses)) + 1
    assert min(losses) < 0.25
    assert figures(r"stops at step (\d+)", [second]) == [20 * (best + 5)] * 3
    folders = sorted(tmp_path.glob("runs/full-loop/node-*"))
    drawn = EventAccumulator(str(folders[0])).Reload().Scalars("validation loss")
    assert [it.value for it in drawn] == pytest.approx(losses, abs=1e-4)
    last = [torch.load(it / "last.pt") for it in folders]
    for other in last[1:]:
        torch.testing.assert_close(other, last[0], rtol=0, atol=0)
    assert not torch.equal(torch.load(folders[0] / "best.pt")["0.weight"], last[0]["0.weight"])
