import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load

from pulm.errors import InputError, RunError
from pulm.tasks import neural
from pulm.tasks.base import Unavailable
from pulm.tasks.models import lenet, resnet18
from tests.library.tasks.own_models import Awkward

OWN = f"{Path(__file__).with_name('own_models.py')}:"


def descend(task, steps):
    x, nodes = task.start(0), range(task.experiment.nodes)
    for step in range(steps):
        x = x - 0.1 * np.mean([task.gradient(node, x, step)[1] for node in nodes], axis=0)
    return x


def exported(task, x, folder):
    task.export(x, folder)
    return load((folder / "model.safetensors").read_bytes())


@pytest.fixture
def images(tmp_path):
    pixels = np.random.default_rng(0).integers(0, 256, (15, 12, 12), np.uint8)
    np.savez(tmp_path / "images.npz", x=pixels, y=np.arange(15) % 3)
    return tmp_path / "images.npz"


def test_the_built_in_networks_have_the_known_sizes():
    with torch.device("meta"):
        models = lenet((1, 28, 28), 10), resnet18((3, 32, 32), 10)
    assert [sum(p.numel() for p in m.parameters()) for m in models] == [61_706, 11_173_962]


@pytest.mark.thorough
@pytest.mark.parametrize("model", ["mlp", "lenet", "resnet18", "awkward", "lazy", "line", "tokens"])
def test_a_node_alone_computes_the_same_bits(build, as_node, assert_same_node, images, model):
    built_in = model in ("mlp", "lenet", "resnet18")
    settings = {"model": model, "data": images} if built_in else {"model": OWN + model}
    whole = build(batch_size=3, **settings)
    assert_same_node(whole, as_node(whole, 1), 1)


def test_the_gradient_depends_on_its_arguments_alone(build):
    task = build(model=OWN + "awkward", samples=20)
    x = task.start(0)
    x.flags.writeable = False
    first = task.gradient(0, x, 3)[1]
    kept, shard = first.copy(), task.digest(0)
    task.evaluate(x + 1)
    assert not np.array_equal(task.gradient(0, x, 4)[1], kept), "dropout must differ by step"
    with torch.no_grad():
        assert task.gradient(0, x, 3)[1].tobytes() == kept.tobytes() == first.tobytes()
    assert (first.dtype, task.digest(0)) == (np.float32, shard)


def test_the_callers_random_state_is_left_alone(build):
    before = torch.get_rng_state(), np.random.get_state()[1:3]
    task = build(model=OWN + "awkward", samples=20)
    task.evaluate(descend(task, 1))
    assert torch.equal(torch.get_rng_state(), before[0])
    assert all(map(np.array_equal, np.random.get_state()[1:3], before[1]))


def test_only_what_changes_travels_and_the_export_loads_into_the_users_module(build, tmp_path):
    task = build(model=OWN + "awkward", samples=50)
    weights, statistics = 3 + 8 + 16 + 10, 1 + 4 + 4
    assert task.start(0).size == weights + statistics
    before, after = (exported(task, x, tmp_path) for x in (task.start(0), descend(task, 5)))
    for name in ("frozen.weight", "unused", "calls", "keep", "floor"):
        assert torch.equal(before[name], after[name])
    for name in ("first.weight", "level", "norm.running_mean", "norm.running_var"):
        assert not torch.equal(before[name], after[name])
    assert torch.equal(after["first.weight"], after["second.weight"])
    assert (after["calls"].shape, after["calls"].item()) == ((), 2**40 + 1)
    assert after["keep"].dtype == torch.bool
    Awkward(30, 2).load_state_dict(after)


def test_on_one_node_a_step_is_torchs_own_with_its_running_statistics(build, tmp_path):
    rows = np.random.default_rng(0).normal(5, 3, (20, 2)).astype(np.float32)
    labels = np.arange(20) % 2
    np.savez(tmp_path / "d.npz", x=rows, y=labels)
    task = build(1, model=OWN + "lazy", data=tmp_path / "d.npz", standardize=False, test_fraction=0)
    module = torch.nn.Sequential(torch.nn.BatchNorm1d(2), torch.nn.Linear(2, 1))
    module.load_state_dict(exported(task, task.start(0), tmp_path))
    optimizer = torch.optim.SGD(module.parameters(), lr=0.1)

    def backward():
        optimizer.zero_grad()
        scores = module(torch.tensor(rows))[:, 0]
        torch.nn.BCEWithLogitsLoss()(scores, torch.tensor(labels).float()).backward()

    for _ in range(5):
        backward()
        optimizer.step()
    x = descend(task, 5)
    for name, value in exported(task, x, tmp_path).items():
        if value.is_floating_point():
            assert torch.allclose(value, module.state_dict()[name], atol=1e-5), name
    module.eval()
    backward()
    norm = torch.cat([p.grad.flatten() for p in module.parameters()]).norm().item()
    assert task.evaluate(x).gradient_norm == pytest.approx(norm, rel=1e-4)


@pytest.mark.parametrize("value", [-1e30, -5, 0, 1e30])
def test_any_finite_vector_gives_valid_variances(build, tmp_path, value):
    task = build(model=OWN + "awkward", samples=20)
    x = task.start(0)
    x[-4:] = value
    variance = exported(task, x, tmp_path)["norm.running_var"]
    assert (variance > 0).all()
    assert variance.isfinite().all()
    assert np.isfinite(task.gradient(0, x, 0)[1]).all()


def test_float64_weights_stay_float64(build):
    task = build(model=OWN + "double")
    assert task.gradient(0, task.start(0), 0)[1].dtype == task.start(0).dtype == np.float64


def test_a_model_with_its_own_loss_and_data_learns(build):
    task = build(model=OWN + "line")
    x = descend(task, 150)
    assert np.allclose(x, [2, 1], atol=0.01)
    assert task.evaluate(x).accuracy is None


@pytest.mark.thorough
def test_each_node_can_be_given_its_own_data_or_none(build):
    task = build(model=OWN + "tokens")
    assert [task.samples(node) for node in range(3)] == [0, 20, 40]
    assert task.evaluate(descend(task, 400)).accuracy >= 0.9


def test_a_tables_label_can_be_a_number_to_predict(build, tmp_path):
    x = np.random.default_rng(0).normal(size=(90, 2))
    np.savetxt(tmp_path / "t.csv", np.column_stack([x, x @ [1, -0.5]]))
    task = build(model="mlp", data=tmp_path / "t.csv", regression=True)
    assert task.evaluate(descend(task, 40)).loss < 0.05 * task.evaluate(task.start(0)).loss


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"model": "lenet"}, r"needs images.*\(30,\)"),
        ({"model": "mlp", "device": "gpu"}, 'device = "gpu" cannot be used'),
        ({"model": "mlp", "device": "cuda:99"}, "cannot be used"),
        ({"model": "gone.py:f"}, "no Python file .*gone.py"),
        ({"model": OWN + "akward"}, "Did you mean awkward"),
        ({"model": OWN + "half"}, "0.weight has the type torch.bfloat16"),
        ({"model": OWN + "narrow"}, r"(?s)batch of shape \(4, 30\).*cannot be multiplied"),
        ({"model": OWN + "forgets_to_return"}, "gave model: NoneType"),
        ({"model": OWN + "needs_more"}, "takes the argument depth"),
        ({"model": OWN + "unreduced_loss"}, "one number"),
        ({"model": OWN + "line", "data": "t.csv"}, "gives its own data"),
        ({"model": OWN + "awkward", "samples": 1}, "more than 1 value per channel"),
    ],
)
def test_a_model_that_cannot_work_is_refused_before_launch(build, settings, cause):
    with pytest.raises(InputError, match=cause):
        build(**settings)


def test_too_few_outputs_are_found_whichever_classes_the_first_batch_has(build, tmp_path):
    np.savez(tmp_path / "d.npz", x=np.ones((60, 2)), y=[0, 1] * 25 + [2] * 10)
    with pytest.raises(InputError, match="Target 2 is out of bounds"):
        build(2, model=OWN + "two_outputs", data=tmp_path / "d.npz", split="by-label")


def test_an_error_in_the_users_file_shows_their_lines_and_none_of_ours(build, tmp_path):
    with pytest.raises(InputError) as caught:
        build(model=OWN + "raises")
    assert 'return {}["width"]' in str(caught.value)
    assert str(caught.value).count('File "') == 1
    assert str(caught.value).endswith("KeyError: 'width'")
    (tmp_path / "m.py").write_text("\ndef f(:\n")
    with pytest.raises(InputError, match=r'(?s)m.py", line 2.*SyntaxError'):
        build(model=f"{tmp_path}/m.py:f")


def test_an_error_in_a_later_step_names_the_node_and_the_step(build):
    task = build(model=OWN + "fragile")
    with pytest.raises(RunError, match=r"(?s)node 2 in step 9.*too large"):
        task.gradient(2, task.start(2) + 1000, 9)


def test_a_recurrent_model_is_evaluated_without_cudnn_and_trains_with_it(build):
    task = build(model=OWN + "recurrent", samples=20)
    x = task.start(0)
    assert task.evaluate(x).gradient_norm > 0
    assert task.held_out_loss(0, x) > 0
    assert torch.backends.cudnn.enabled
    with pytest.raises(RunError):
        task.evaluate(x[:1])
    assert torch.backends.cudnn.enabled


def test_the_users_loss_goes_to_the_device_with_the_model(build, monkeypatch):
    monkeypatch.setattr(neural, "_device", torch.device)
    with pytest.raises(NotImplementedError, match="meta"):  # That device has no values to read.
        build(model=OWN + "class_weighted", device="meta")
    assert sys.modules["pulm_own_model"].CLASS_WEIGHTED.weight.is_meta


def test_a_missing_device_names_the_setting_for_the_cpu(build):
    with pytest.raises(Unavailable, match=r"--set task\.device=cpu"):
        build(model="mlp", device="cuda:99")


@pytest.mark.parametrize("settings", [{}, {"standardize_label": True}])
def test_a_test_set_beside_each_nodes_own_data_is_scored_in_the_labels_units(build, settings):
    task = build(model=OWN + "line_at_each_node", regression=True, **settings)
    scores = task.scores(x := descend(task, 60)).summary()
    assert scores["test_samples"] == 20
    assert scores["rmse"] < 1
    assert task.held_out_loss(0, x) < 1
