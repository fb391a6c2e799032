import pytest

import pulm
from pulm.tasks import build_task

pytestmark = pytest.mark.data

# For each table: its label, its rows and features, and the share of its commonest class.
TABLES = {
    "banknote.csv": (None, 1372, 4, 0.56),
    "heart_scale": (None, 270, 13, 0.56),
    "iris.csv": (None, 150, 4, 0.34),
    "penguins.csv": ("species", 344, 9, 0.45),
    "winequality-red.csv": (None, 1599, 11, 0.43),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_real_table_trains_as_well_as_on_one_machine(real_data, tmp_path, name):
    label, rows, features, guessing = TABLES[name]
    settings = {"task.data": real_data / "tables" / name, "task.label": label}
    notes = build_task(pulm.load_experiment(None, settings)).notes
    assert f"{rows:,} rows" in notes[0]
    assert f"; {features} features" in notes[-1]
    ten, one = (
        pulm.simulate(pulm.load_experiment(None, settings | {"nodes": n}), tmp_path / str(n))
        for n in (10, 1)
    )
    assert ten.summary["accuracy"] == pytest.approx(one.summary["accuracy"], abs=0.03)
    assert ten.summary["accuracy"] > guessing + 0.1


def test_lenet_learns_mnist(real_data, tmp_path):
    settings = {"task.model": "lenet", "task.data": real_data / "mnist", "nodes": 2, "steps": 200}
    settings["task.batch_size"] = 40
    result = pulm.simulate(pulm.load_experiment(None, settings), tmp_path / "run")
    assert result.summary["accuracy"] > 0.85


def test_the_cifar_images_are_read_from_their_archive(real_data):
    settings = {"task.data": real_data / "cifar10-images.tar.gz", "task.split": "by-label"}
    task = build_task(pulm.load_experiment(None, settings))
    assert "(500 a node) and 1,000 to test; 3×32×32 features, classes airplane," in task.notes[-1]
