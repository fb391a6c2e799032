"""`pulm predict`, and the model's part of a report."""

import csv
import gzip
import io
import json
import shutil

import numpy as np
import openpyxl
import pytest
from PIL import Image

from pulm import InputError, load_experiment, predict, simulate
from pulm_cli.trainer import local_experiment
from pulm_lab.report.page import write_report
from tests.support import ROOT, pulm
from tests.tables.sites import COLUMNS, site_rows

RELEASED = ROOT / "tests/fixtures/0.1/tables"
ROWS = [[*COLUMNS], *site_rows(2)]


def as_csv(rows, **options):
    csv.writer(text := io.StringIO(), **options).writerows(rows)
    return text.getvalue()


def trained(folder, data, **given):
    given = {key.replace("_", ".", 1): value for key, value in given.items()}
    return simulate(local_experiment([str(data)], given), folder / "run")


def written(predictions):
    predictions.write_csv(text := io.StringIO())
    return [*csv.DictReader(io.StringIO(text.getvalue()))]


@pytest.fixture(scope="module")
def pumps(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pumps")
    (folder / "pumps.csv").write_text(as_csv(ROWS))
    return trained(folder, folder / "pumps.csv")


def test_the_training_file_gives_its_rows_back_and_the_summarys_accuracy(pumps):
    done = pulm("predict", pumps.folder / "node-1", pumps.folder.parent / "pumps.csv")
    assert f"Accuracy {pumps.summary['accuracy']:.2%} on the 18 held-out samples" in done.stderr
    head, *rows = csv.reader(io.StringIO(done.stdout))
    assert head[5:] == ["prediction", *(f"probability_{it}" for it in ("leaking", "sound", "worn"))]
    assert [row[:5] for row in rows] == ROWS[1:]
    right = np.mean([row[4] == row[5] for row in rows])
    assert f"Accuracy {right:.2%} on the 90 labelled samples" in done.stderr
    assert right > 0.65


def workbook():
    book = openpyxl.Workbook()
    for row in ROWS:
        book.active.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize(
    "saved",
    [
        lambda: as_csv(ROWS, delimiter=";").replace(".", ",").encode("utf-8-sig"),
        lambda: as_csv(ROWS, delimiter="\t", quoting=csv.QUOTE_ALL).encode("utf-16"),
        lambda: gzip.compress(as_csv(row[3:0:-1] for row in ROWS).upper().encode()),
        lambda: ("Pumps\n\n" + as_csv([ROWS[0], ["", "l/s", "°C", "", ""], *ROWS[1:]])).encode(),
        lambda: as_csv([ROWS[0], *([*row[:4], ""] for row in ROWS[1:])]).encode(),
        workbook,
    ],
)
def test_other_ways_of_saving_give_the_same(pumps, tmp_path, saved):
    (tmp_path / "new").write_bytes(saved())
    found, usual = (
        predict(pumps.folder, it) for it in (tmp_path / "new", pumps.folder.parent / "pumps.csv")
    )
    np.testing.assert_array_equal(found.probabilities, usual.probabilities)
    assert [row.get("heat", row.get("HEAT")) for row in written(found)] == [
        it[2] for it in ROWS[1:]
    ]


def test_what_is_missing_or_new_is_named(pumps, tmp_path):
    with pytest.raises(InputError, match='lacks the column "place"'):
        predict(pumps.folder, {"Flow Rate": [1], "heat": [2]})
    with pytest.raises(InputError, match="'hot' is not a finite number"):
        predict(pumps.folder, {"Flow Rate": [1], "heat": ["hot"], "place": ["quarry"]})
    found = predict(pumps.folder, {"flow_rate": [9, 9], "heat": [None] * 2, "place": ["moon", ""]})
    assert "values that the model lacks, in 1 row from line 0: moon" in found.notes[0]
    assert "Filled 2 missing numbers" in found.notes[1]
    np.testing.assert_array_equal(*found.probabilities)
    (tmp_path / "one.csv").write_text(as_csv(ROWS[:2]))
    assert len(predict(pumps.folder, tmp_path / "one.csv").values) == 1


def test_formulas_stay_text_and_labels_keep_their_spelling(tmp_path):
    x = np.arange(60) % 3
    rows = [
        ["=x", "y"],
        *zip(x + np.sin(np.arange(60)) / 9, np.array(["007", "010", "+1"])[x], strict=True),
    ]
    (tmp_path / "a.csv").write_text(as_csv(rows))
    notes = ["=1+1", " @SUM(A1)", "-2+3"]
    found = predict(
        trained(tmp_path, tmp_path / "a.csv").folder, {"=x": [-0.1, 1, 2], "prediction": notes}
    )
    rows = written(found)
    assert [row["prediction"] for row in rows] == ["007", "010", "+1"]
    assert [row["prediction (input)"] for row in rows] == ["'" + it for it in notes]
    assert rows[0]["'=x"] == "-0.1"


@pytest.mark.parametrize("model", ["linear", "mlp", "own"])
def test_numbers_come_back_in_their_own_units(tmp_path, model):
    area = np.random.default_rng(0).uniform(30, 150, 100).round()
    np.savetxt(data := tmp_path / "a.csv", np.c_[300 + 11 * area, area, area % 7], "%d", ",")
    (tmp_path / "m.py").write_text(
        "import torch\nbuild = lambda features: torch.nn.Linear(features, 1)"
    )
    model = f"{tmp_path}/m.py:build" if model == "own" else model
    result = trained(tmp_path, data, task_model=model, task_label=0, steps=150, nodes=2)
    assert predict(result.folder, data).scores["held-out"] == pytest.approx(
        result.summary["rmse"], rel=1e-3
    )
    (tmp_path / "new.csv").write_text("100,3\n50,1\n")  # With no header, and no label before them.
    assert predict(result.folder, tmp_path / "new.csv").values == pytest.approx(
        [1400, 850], rel=0.05
    )
    (tmp_path / "new.csv").write_text("1,100,3,4\n")
    with pytest.raises(InputError, match="4 columns, and the training file had 3"):
        predict(result.folder, tmp_path / "new.csv")


def test_images(tmp_path):
    draw = np.random.default_rng(0)
    for name, level in ("dark", 60), ("light", 190):
        (folder := tmp_path / "images" / name).mkdir(parents=True)
        for number in range(15):
            Image.fromarray(np.uint8(level + draw.integers(50, size=(12, 12)))).save(
                folder / f"{number}.png"
            )
    result = trained(tmp_path, tmp_path / "images", task_model="lenet", steps=40, nodes=1)
    assert (
        predict(result.folder, tmp_path / "images").scores["held-out"]
        == result.summary["accuracy"]
        == 1
    )
    (row,) = written(predict(result.folder, tmp_path / "images/light/3.png"))
    assert (row["file"], row["prediction"]) == ("3.png", "light")
    assert predict(result.folder, np.full((1, 12, 12), 80, np.uint8)).values == ["dark"]
    Image.new("RGB", (40, 30), "white").save(photo := tmp_path / "photo.jpg")
    with pytest.raises(InputError, match="image_size"):
        predict(result.folder, photo)
    assert predict(result.folder, photo, {"task.image_size": 12}).values == ["light"]
    with pytest.raises(InputError, match="pixels up to 1"):
        predict(result.folder, np.full((1, 1, 12, 12), 0.8))


@pytest.mark.parametrize("name", ["named", "bare", "sizes"])
def test_what_the_first_release_trained_predicts_and_trains_as_then(tmp_path, name):
    shutil.copytree(RELEASED, tmp_path / "old")
    folder, data = tmp_path / "old" / name, tmp_path / f"old/{name}.csv"
    (folder / "model.json").touch()
    found, summary = predict(folder, data), json.loads((folder / "summary.json").read_text())
    if name == "sizes":
        assert found.scores["held-out"] < 0.3
    else:
        assert found.scores["held-out"] == summary["accuracy"]
    again = simulate(load_experiment(folder / "experiment.toml"), tmp_path / "again").summary
    assert again["loss"] == pytest.approx(summary["loss"], rel=1e-4)


@pytest.mark.parametrize("file", ["model.json", "model.safetensors"])
def test_a_damaged_model_is_named(pumps, tmp_path, file):
    path = shutil.copytree(pumps.folder, tmp_path / "run") / file
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match=f"{file} is .*damaged"):
        predict(path.parent, pumps.folder.parent / "pumps.csv")


def test_the_report_shows_errors_and_weights(pumps, tmp_path):
    shutil.copy(RELEASED / "sizes.csv", tmp_path)
    numbers = trained(tmp_path, tmp_path / "sizes.csv")
    write_report([pumps.folder, numbers.folder], page := tmp_path / "report.html")
    for words in "Confusion on held-out samples", "Residuals of 20 held-out", "Flow Rate → leaking":
        assert words in page.read_text()


def test_every_row_gets_a_row_whatever_it_looks_like(pumps, tmp_path):
    lines = ["Flow Rate,heat,place,state", "120,1,quarry,worn", ",,,", "", "150,0,harbour,leaking"]
    (tmp_path / "new.csv").write_text("\n".join([*lines, "Total,1,,"]))
    found = predict(pumps.folder, tmp_path / "new.csv")
    assert [row["Flow Rate"] for row in written(found)] == ["120", "", "150", "Total"]
    assert "Line 3, 6 is empty, or may be a second header or totals" in " ".join(found.notes)
    assert "on the 2 labelled samples" in found.notes[-1]


def test_other_units_than_in_training_get_a_warning(pumps):
    new = {"Flow Rate": np.arange(100, 120) * 1000, "heat": np.ones(20), "place": ["quarry"] * 20}
    (warning,) = predict(pumps.folder, new).notes
    assert '"Flow Rate" are about 800 times as large in the new data as in training' in warning


def test_a_single_row_in_other_units_and_an_unknown_class_get_warnings(pumps):
    new = {"Flow Rate": [120_000], "heat": [1e-6], "place": ["quarry"], "state": ["burst"]}
    units, unknown, score = predict(pumps.folder, new).notes
    assert ('"Flow Rate" are about' in units, "lacks the class burst" in unknown) == (True, True)
    assert "Accuracy 0.00%" in score


def test_skipped_classes_are_in_no_score_of_the_training_file(tmp_path):
    draw, labels = np.random.default_rng(0), np.arange(100) % 3
    np.savez(data := tmp_path / "a.npz", x=draw.normal(size=(100, 2)) + labels[:, None], y=labels)
    result = trained(tmp_path, data, task_classes=[0, 1], task_rare_classes="skip")
    assert result.summary["test_samples"] == 13
    assert predict(result.folder, data).scores["held-out"] == result.summary["accuracy"]
