"""What is saved when a run ends, and which machine may summarize it."""

import numpy as np
import pytest
from safetensors.numpy import load_file

from pulm import InputError, RunError, load_experiment, simulate
from pulm.experiment.file import decided
from pulm.files import replacing, write_text
from pulm.runs.checkpoint import save_checkpoint, task_digest
from pulm.runs.folder import RunFolder, save_experiment
from pulm.runs.gathered import conclude_gathered, last_node_concludes
from pulm.simulator import make_agents
from pulm.tasks import build_task

SMALL = {"nodes": 2, "steps": 3, "network.kind": "full", "task.samples": 20}
MODEL = """
import torch


class TrainsOnly(torch.nn.Linear):
    def forward(self, x):
        if not self.training and torch.is_grad_enabled():
            raise RuntimeError("backward can only be called in training mode")
        return super().forward(x)


def build(features, classes):
    return TrainsOnly(features, classes)
"""


@pytest.mark.thorough
def test_a_model_whose_evaluation_fails_is_saved_with_a_summary_that_says_so(tmp_path, caplog):
    (tmp_path / "model.py").write_text(MODEL)
    experiment = load_experiment(None, SMALL | {"task.model": f"{tmp_path}/model.py:build"})
    run = RunFolder(tmp_path / "run")
    with pytest.raises(RunError, match=r"(?s)in training mode.*The model is saved in"):
        simulate(experiment, run.path)
    saved = load_file(run.path / "model.safetensors")
    mean = np.mean([run.parameters(node) for node in range(2)], axis=0)
    assert np.append(saved["weight"], saved["bias"]) == pytest.approx(mean)
    summary = run.summary()
    assert (summary["steps"], summary["loss"], summary["incomplete"]) == (3, None, [])
    assert summary["accuracy"] is not None
    assert "Evaluating the mean model failed" in summary["warnings"][0]

    (run.path / "summary.json").unlink()
    with last_node_concludes(run, experiment):
        pass
    assert "The model is saved in" in caplog.text
    assert "no summary" not in caplog.text


def test_a_run_on_a_gpu_is_summarized_on_the_cpu_and_other_settings_name_that_remedy(tmp_path):
    task = build_task(load_experiment(None, SMALL))
    loss = simulate(task.experiment, tmp_path).summary["loss"]
    save_checkpoint(tmp_path / "node-0", make_agents(task, [])[0].snapshot(), task_digest(task, 0))
    save_experiment(tmp_path, decided(task.experiment, {"device": "cuda"}))
    assert conclude_gathered(RunFolder(tmp_path), task).summary["loss"] == loss
    other = build_task(load_experiment(None, SMALL | {"seed": 1}))
    with pytest.raises(InputError, match=r"other settings.*task\.device"):
        conclude_gathered(RunFolder(tmp_path), other)


def test_two_files_of_one_folder_may_be_written_at_once(tmp_path):
    with replacing(tmp_path / "summary.json") as partial:
        partial.write_text("summary")
        write_text(tmp_path / "faults.json", "faults")
    written = {path.name: path.read_text() for path in tmp_path.iterdir()}
    assert written == {"summary.json": "summary", "faults.json": "faults"}


def test_a_file_that_cannot_be_written_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(RunError, match=r"cannot write .*summary\.json"):
        write_text(tmp_path / "file/summary.json", "")
