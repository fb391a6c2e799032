"""`pulm train` on one machine, against scikit-learn."""

import json

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression

from pulm import InputError, load_experiment, simulate
from pulm.loading.shards import load_shards
from pulm.tasks import build_task
from pulm_cli.trainer import local_experiment
from tests.support import pulm, write_classes
from tests.tables.sites import assert_is_the_pooled_model, table, write_sites

MLP = {"task.model": "mlp", "task.regression": True}


def pooled(experiment):
    shards = load_shards(experiment, range(experiment.nodes))
    for parts in shards.train.values(), shards.test.values():
        features = shards.scaling.apply(np.concatenate([it.features for it in parts]), float)
        yield features, np.concatenate([it.labels for it in parts]).ravel()


def test_three_files_give_the_pooled_model_and_a_run_like_any_other(tmp_path):
    done = pulm("train", *write_sites(tmp_path), "--label=state", "--out=run", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "Predicting classes (leaking, sound, worn)" in done.stderr
    assert 'Left out column "serial"' in done.stderr
    accuracy = assert_is_the_pooled_model(tmp_path / "run")
    assert f"{accuracy:.2%}     on 60 held-out samples" in done.stdout
    assert "at node 2" in done.stdout
    assert "bit for bit" in pulm("replay", tmp_path / "run").stdout


@pytest.mark.data
@pytest.mark.parametrize(
    "name", ["banknote.csv", "heart_scale", "iris.csv", "penguins.csv", "winequality-red.csv"]
)
def test_real_tables_are_classified_as_well_as_by_scikit_learn(real_data, tmp_path, name):
    given = {"task.label": "species"} if name == "penguins.csv" else {}
    experiment = local_experiment([str(real_data / "tables" / name)], given)
    summary, (train, test) = simulate(experiment, tmp_path).summary, pooled(experiment)
    theirs = LogisticRegression(max_iter=1000).fit(*train).score(*test)
    print(name, summary["accuracy"], theirs, summary["rounds"])
    assert summary["accuracy"] == pytest.approx(theirs, abs=0.01)
    assert summary["rounds"] <= 40


@pytest.mark.data
@pytest.mark.parametrize(
    ("name", "given"),
    [
        ("tables/winequality-red.csv", {"task.model": "linear"}),
        ("tables/penguins.csv", {"task.label": "body_mass_g"}),
        ("tables/iris.csv", {"task.label": "petal_width"}),
    ],
)
def test_real_numbers_are_fitted_as_by_least_squares(real_data, tmp_path, name, given):
    judge_regression(real_data / name, given, tmp_path)


@pytest.mark.thorough
def test_rents_in_the_thousands_are_fitted_as_by_least_squares(tmp_path):
    random = np.random.default_rng(0)
    area, year = random.uniform(30, 150, 600).round(), random.integers(1900, 2020, 600)
    rent = (300 + 11 * area + 2 * (year - 1900) + random.normal(0, 90, 600)).round(2)
    judge_regression(table(tmp_path / "rents.csv", area=area, year=year, rent=rent), {}, tmp_path)


def judge_regression(path, given, tmp_path):
    experiment = local_experiment([str(path)], given)
    summary, (train, test) = simulate(experiment, tmp_path / "a").summary, pooled(experiment)
    theirs = LinearRegression().fit(*train).score(*test)
    assert summary["r2"] == pytest.approx(theirs, abs=0.01)
    network = local_experiment([str(path)], given | MLP)
    by_network = simulate(network, tmp_path / "b").summary["r2"]
    print(path, summary["r2"], theirs, by_network)
    assert by_network > theirs - 0.1


def test_a_label_in_the_thousands_trains_with_the_papers_defaults(tmp_path):
    area = np.random.default_rng(0).uniform(30, 150, 100).round()
    data = table(tmp_path / "rents.csv", area=area, rent=300 + 11 * area)
    experiment = load_experiment(None, MLP | {"task.data": data, "nodes": 2, "steps": 60})
    summary = simulate(experiment, tmp_path / "run").summary
    assert summary["r2"] > 0.98
    assert summary["guess_rmse"] == pytest.approx(11 * area.std(), rel=0.3)


@pytest.mark.parametrize(
    ("labels", "given", "model"),
    [
        (np.arange(60) % 3, {}, "logistic"),
        (np.arange(60) % 2 / 2, {}, "logistic"),
        (np.arange(60) % 3, {"task.model": "linear"}, "linear"),
        (np.arange(60) % 7 / 3, {}, "linear"),
        (np.arange(60) * 17, {}, "linear"),
    ],
)
def test_it_tells_classes_from_numbers(tmp_path, labels, given, model):
    data = table(tmp_path / "a.csv", x=np.sin(np.arange(60)), y=labels)
    assert local_experiment([data], given).task.model == model


@pytest.mark.parametrize(
    ("second", "words"),
    [
        ({"a": ["hot", "cold"] * 5}, 'column "a" is numbers at nodes 0, 2, but text at node 1'),
        ({"a": None}, 'column "a" is numbers at nodes 0, 2, but missing at node 1'),
        ({"z": [0, 1] * 5}, 'column "z" is missing at nodes 0, 2, but numbers at node 1'),
    ],
)
def test_a_disagreement_names_the_column_and_the_nodes(tmp_path, second, words):
    usual = {"a": np.arange(10) / 7, "b": np.arange(10) / 3, "y": [0, 1] * 5}
    odd = {key: it for key, it in (usual | second).items() if it is not None}
    files = [table(tmp_path / f"{i}.csv", **it) for i, it in enumerate((usual, odd, usual))]
    with pytest.raises(InputError, match=words):
        local_experiment(files, {})


def test_dates_many_categories_and_a_giveaway_are_called_what_they_are(tmp_path, caplog):
    rows, draw = np.arange(1000), np.random.default_rng(0)
    days, labels = np.datetime64("2020-01-01") + rows, draw.integers(2, size=1000)
    towns, codes = [f"town {it % 200}" for it in rows], np.array(["ok", "bad"])[labels]
    data = table(tmp_path / "a.csv", day=days, town=towns, code=codes, y=labels)
    with caplog.at_level("INFO", "pulm"):
        experiment = local_experiment([data], {})
    assert 'Left out column "day": it holds dates' in caplog.text
    assert len(experiment.task.categories["town"]) == 200
    warnings = [it for it in build_task(experiment).notes if "gives the label away" in it]
    assert ['"code"' in it for it in warnings] == [True]

    by_run = build_task(load_experiment(None, {"task.data": data}))
    assert by_run.signature.partition(";")[0] == build_task(experiment).signature.partition(";")[0]
    assert by_run.start(0).size == 203


def test_a_model_that_has_not_converged_is_no_success(tmp_path):
    data = write_classes(tmp_path / "a.csv", 3)
    done = pulm("train", data, "-n", 2, "--set=steps=2", "--json", "--out", tmp_path / "run")
    assert done.returncode == 1
    assert "has not converged in 2 steps" in done.stderr
    assert json.loads(done.stdout)["accuracy"] > 0.9


def test_it_converges_through_lost_messages_and_on_separable_classes(tmp_path):
    data = str(write_classes(tmp_path / "a.csv", 4))
    clean = simulate(local_experiment([data], {"task.split": "by-label"}), tmp_path / "a")
    lossy = simulate(local_experiment([data], {"network.loss": 0.4}), tmp_path / "b")
    assert max(clean.summary["steps"], lossy.summary["steps"]) < 30
    np.testing.assert_allclose(lossy.parameters[:, :-4], clean.parameters[:, :-4], atol=1e-5)


def test_rows_of_units_and_no_break_spaces(tmp_path):
    (tmp_path / "v.csv").write_text("wind,heat\nm/s,°C\n1,20\n3,22\n")
    (tmp_path / "t.csv").write_text("round,sender,receiver\nno.,node,node\n0,0,1\n0,1,0\n")
    settings = {"task.model": "average", "task.data": tmp_path / "v.csv", "nodes": 2, "steps": 60}
    trace = {"network.kind": "trace", "network.trace": tmp_path / "t.csv"}
    result = simulate(load_experiment(None, settings | trace), tmp_path / "run")
    np.testing.assert_allclose(result.parameters, [[2, 21]] * 2)
    (tmp_path / "e.toml").write_text("nodes\u00a0= 3\n")
    with pytest.raises(InputError, match="no-break space"):
        load_experiment(tmp_path / "e.toml")
