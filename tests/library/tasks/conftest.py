import pytest

from pulm.experiment import load_experiment
from pulm.experiment.file import to_toml
from pulm.tasks import build_task


@pytest.fixture
def build():
    """A task from the settings of [task]."""

    def build(nodes=3, held=None, **settings):
        settings = {f"task.{key}": value for key, value in settings.items()}
        return build_task(load_experiment(None, {"nodes": nodes} | settings), held)

    return build


@pytest.fixture
def as_node(tmp_path):
    """The task of one node's process, built from the file that a launcher would hand it."""

    def as_node(task, node):
        path = tmp_path / "resolved.toml"
        path.write_text(to_toml(task.experiment), encoding="utf-8")
        return build_task(load_experiment(path), [node])

    return as_node


@pytest.fixture
def assert_same_node():
    def check(whole, part, node):
        assert (part.experiment, part.signature) == (whole.experiment, whole.signature)
        assert part.digest(node) == whole.digest(node)
        x = whole.start(node)
        assert part.start(node).tobytes() == x.tobytes()
        x += 0.01
        (loss, gradient), (own_loss, own) = (task.gradient(node, x, 7) for task in (whole, part))
        assert (own_loss, own.tobytes()) == (loss, gradient.tobytes())
        assert part.accuracy(node, x) == whole.accuracy(node, x)

    return check
