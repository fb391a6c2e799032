"""The tables on which release 0.2 failed. They lie beside the real data."""

import csv
import json
import subprocess
import sys

import numpy as np
import pytest

from pulm import InputError, predict
from tests.node.by_hand import ByHand
from tests.tables.sites import train_locally

pytestmark = pytest.mark.data
ALL = {"task_test_fraction": 0}


@pytest.fixture
def case(real_data, tmp_path):
    def train(name, *files, test=None, **given):
        folder = real_data.parent / "faults/tables" / name
        result = train_locally(tmp_path / files[0], *(folder / it for it in files), **given)
        assert result.ok
        return result.summary, predict(result.folder, folder / (test or files[0]))

    train.folder = real_data.parent / "faults/tables"
    return train


def test_values_that_differ_in_case_stay_apart(case):
    _, found = case("case-merges-values", "labels.csv", nodes=2)
    assert found.classes == ["AABB", "AaBb", "aabb", "wild"]
    _, found = case("case-merges-values", "plants.csv", test="test.csv", nodes=2, **ALL)
    assert found.scores["labelled"] == 1


def test_counts_are_a_number(case):
    summary, _ = case("counts-taken-for-classes", "trips.csv", nodes=2)
    assert summary["r2"] == pytest.approx(0.90, abs=0.005)


def test_na_is_a_class(case):
    summary, found = case("na-as-a-class", "regions.csv", nodes=2, **ALL)
    assert (found.classes, summary["test_samples"]) == (["EU", "NA", "SA"], 150)


def test_padded_codes_are_categories(case):
    _, found = case("padded-codes-read-as-numbers", "s0.csv", "s1.csv", test="test.csv", **ALL)
    assert found.scores["labelled"] == pytest.approx(0.94, abs=0.005)


def test_rare_categories_do_not_overfit(case):
    _, found = case("rare-categories-overfit", "s0.csv", "s1.csv", test="test.csv", **ALL)
    rows = csv.DictReader((case.folder / "rare-categories-overfit/test.csv").read_text().split())
    labels = [found.classes.index(row["y"]) for row in rows]
    assert found.scores["labelled"] == pytest.approx(0.771, abs=0.001)
    log_loss = -np.log(found.probabilities[np.arange(len(labels)), labels]).mean()
    assert log_loss == pytest.approx(0.48, abs=0.005)


def test_a_row_named_average_is_predicted(case):
    assert len(case("row-taken-for-totals", "train.csv", test="new.csv", nodes=2)[1].values) == 3


def test_a_second_header_is_no_class(case):
    assert case("second-header-row", "s0.csv", "s1.csv")[1].classes == ["No", "Yes"]


def test_labels_of_two_kinds_are_refused(case):
    with pytest.raises(InputError, match='"y" is text at node 0, but numbers at node 1'):
        case("sites-spell-labels-differently", "s0.csv", "s1.csv", **ALL)


def test_a_small_site_gives_the_model_of_the_pooled_rows(case):
    name, options = "small-site-misjudges-column", ALL | {"test": "pooled.csv"}
    apart, pooled = case(name, "s0.csv", "s1.csv", **options), case(name, "pooled.csv", **options)
    np.testing.assert_allclose(apart[1].probabilities, pooled[1].probabilities, atol=1e-6)


def test_wide_tables_converge(case, tmp_path):
    maker = case.folder / "wide-tables-stop-early/make.py"
    subprocess.run([sys.executable, maker], cwd=tmp_path, check=True)
    scores = {}
    for name in "kinds", "sales":
        result = train_locally(tmp_path / name, tmp_path / f"{name}.csv", nodes=2, **ALL)
        scores[name] = predict(result.folder, tmp_path / f"{name}-test.csv").scores["labelled"]
        assert result.ok
    sold = np.loadtxt(tmp_path / "sales-test.csv", delimiter=",", skiprows=1, usecols=3)
    assert scores["kinds"] == pytest.approx(0.975, abs=0.005)
    assert 1 - scores["sales"] ** 2 / sold.var() == pytest.approx(0.982, abs=0.001)


@pytest.mark.parametrize("name", ["peers-prints-pydantic-warnings", "repeated-ids-leave-the-site"])
def test_two_machines_have_a_clean_log_and_keep_their_identifiers(case, tmp_path, name):
    with ByHand(tmp_path, {"nodes": 2}) as sites:
        for site in range(2):
            own = case.folder / name / f"s{site}.csv", f"--index={site}", f"--out={tmp_path}/{site}"
            sites.start(site, "train", *own, "--peers", ",".join(sites.peers))
        sites.finish()
    assert "Warning" not in sites.log(0) + sites.log(1)
    assert json.loads((tmp_path / "1/model.json").read_text())["features"] == ["u", "v"]
    assert not [it for it in tmp_path.rglob("*.*") if b"P1003" in it.read_bytes()]
