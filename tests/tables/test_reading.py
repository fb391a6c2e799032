"""One reading for `run`, `train` and `predict`, in which nothing changes the data unannounced."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pulm_cli
from pulm import InputError, load_experiment, predict, simulate
from pulm.arrays import dense
from pulm.experiment.task import TaskSettings
from pulm.loading import sources
from pulm.loading.shards import load_shards
from pulm.replay import replay
from pulm.runs.folder import RunFolder
from pulm.tables import cells, encode, read
from pulm.tasks import build_task
from pulm_cli.commands.tables import train
from pulm_cli.trainer import local_experiment
from tests.library.data.test_tables import CLEAN, WAYS
from tests.support import ROOT, also
from tests.tables.sites import table, train_locally

ROWS = np.arange(60)
X, Y = np.sin(ROWS).round(3), ROWS % 2
RELEASED = ROOT / "tests/fixtures/0.2/tables"


def chosen(*files, **given):
    """The task's settings under `train`, and the notes on reading by them."""
    experiment = local_experiment(files, {f"task.{key}": it for key, it in given.items()})
    return experiment.task, " ".join(build_task(experiment).notes)


@pytest.mark.parametrize(
    ("rows", "given", "values"),
    [
        ((30, 30), {}, ["AaBb", "aabb"]),
        ((50, 10), {}, ["AaBb", "aabb"]),
        ((58, 2), {}, ["AaBb"]),
        ((30, 30), {"merge_case": True}, ["AaBb"]),
        ((59, 1), {"merge_case": False}, ["AaBb", "aabb"]),
    ],
)
def test_spellings_stay_apart_if_in_earnest_and_each_choice_is_told(
    tmp_path, said, rows, given, values
):
    data = table(tmp_path / "a.csv", gene=np.repeat(["AaBb", "aabb"], rows), x=X, y=Y)
    task, notes = chosen(data, **given)
    assert task.categories == {"gene": values}
    assert ("read 'aabb' as 'AaBb' (see task.merge_case)" in notes) == (len(values) == 1)
    assert ("kept 'AaBb', 'aabb' apart" in said()) == (len(values) == 2)


def test_sites_that_each_have_one_spelling_share_the_value(tmp_path):
    spelled = ("Yes", "No thanks"), ("YES", "no thanks")
    files = [table(tmp_path / f"{i}.csv", x=X, y=it * 30) for i, it in enumerate(spelled)]
    task, notes = chosen(*files)
    assert task.classes == ["No thanks", "Yes"]
    assert "read 'YES' as 'Yes', 'no thanks' as 'No thanks'" in notes


def test_a_class_is_not_scored_as_its_twin(tmp_path):
    data = table(tmp_path / "a.csv", x=X + 9 * Y, y=np.array(["AABB", "aabb"])[Y])
    folder = train_locally(tmp_path / "run", data).folder
    assert predict(folder, {"x": [0, 9], "y": ["aabb", "aabb"]}).scores["labelled"] == 0.5


@pytest.mark.parametrize(
    ("others", "given", "is_class"),
    [
        (["EU", "SA"], {}, True),
        (["EU", "SA"], {"missing": ["NA"]}, False),
        (["YES", "NO"], {}, False),
        (["EMEA", "APAC"], {}, False),
        (["EMEA", "APAC"], {"missing": []}, True),
    ],
)
def test_na_can_be_a_class_also_at_a_site_that_has_no_other(
    tmp_path, said, others, given, is_class
):
    files = [table(tmp_path / "a.csv", x=X, y=[*others, "NA"] * 20)]
    files += [table(tmp_path / "b.csv", x=X, y=["NA"] * 60)] * is_class
    task, notes = chosen(*files, **given)
    assert task.classes == sorted(others + ["NA"] * is_class)
    assert ("read 'NA' as a gap (see task.missing)" in notes) != is_class
    assert ("'NA' is a value" in said()) == (is_class and not given)


def test_codes_are_categories_also_where_a_spreadsheet_dropped_the_zeros(tmp_path, said):
    files = [
        table(tmp_path / f"{i}.csv", zip=codes * 20, x=X, y=[0, 1, 0] * 20)
        for i, codes in enumerate((["01341", "09625", "80331"], ["1341", "9625", "80331"]))
    ]
    task, notes = chosen(*files)
    assert task.categories == {"zip": ["01341", "09625", "80331"]}
    assert 'For a quantity, set task.numbers = ["zip"]' in said()
    assert "read '1341' as '01341'" in notes
    folder = train_locally(tmp_path / "run", *files).folder
    assert [*predict(folder, {"zip": [1341.0, 9625], "x": [0, 0]}).values] == [0, 1]
    assert chosen(*files, numbers=["zip"])[0].categories == {}


def test_a_second_header_and_totals_are_skipped_unless_overruled(tmp_path):
    (data := tmp_path / "a.csv").write_text(
        "who,bike,walks\n,Answer,Answer\n" + "ann,Yes,No\nbo,No,Yes\n" * 15 + "Total,,Sum\n"
    )
    task, notes = chosen(str(data))
    assert task.classes == ["No", "Yes"]
    assert "a.csv, line 2, 33 (see task.every_row)" in notes
    assert chosen(str(data), every_row=True)[0].classes == ["Answer", "No", "Sum", "Yes"]
    data = table(data, grade=["good", "poor"] * 5 + ["average"], x=X[:11], y=[*"ABABABABABA"])
    assert "11 rows" in chosen(data)[1]


@pytest.mark.parametrize(
    ("first", "second", "outcome"),
    [
        (["Aster", "Cedar", "700"] * 20, ["700"] * 3, ["700", "Aster", "Cedar"]),
        (["M", "F"] * 30, [0, 1] * 6, '"c" is text at node 0, but numbers at node 1'),
        (X, [1.5, "n.d.", "n.d."], "1.csv, line 3, column \"c\": 'n.d.' is not a plain number"),
        ([f"t{it % 20}" for it in ROWS], [f"t{it}" for it in range(20)], 20),
    ],
)
def test_a_columns_kind_follows_from_all_sites(tmp_path, first, second, outcome):
    files = [
        table(tmp_path / f"{i}.csv", c=it, x=X[: len(it)], y=Y[: len(it)])
        for i, it in enumerate((first, second))
    ]
    if isinstance(outcome, str):
        with pytest.raises(InputError, match=outcome):
            chosen(*files)
    else:
        assert outcome in (found := chosen(*files)[0].categories["c"], len(found))


def test_labels_of_two_kinds_are_refused_and_two_vocabularies_get_a_warning(tmp_path, said):
    labels = ["ok", "bad"], [1, 0], ["good", "faulty"]
    files = [table(tmp_path / f"{i}.csv", x=X, y=it * 30) for i, it in enumerate(labels)]
    with pytest.raises(InputError, match='"y" is text at node 0, but numbers at node 1'):
        chosen(*files[:2])
    chosen(*files[::2])
    assert "good, faulty at node 1, and no value in common" in said()


@pytest.mark.parametrize(("factor", "warns"), [(1000, True), (20, False)])
def test_grams_beside_kilograms_get_a_warning(tmp_path, factor, warns):
    files = [table(tmp_path / f"{it}.csv", x=X, mass=it * (70 + X), y=Y) for it in (1, factor)]
    warning = '"mass" are about 1,000 times as large at node 1 as at node 0'
    assert (warning in (notes := chosen(*files)[1]), "Warning" in notes) == (warns, warns)


def test_columns_whose_names_differ_only_in_spacing_both_count(tmp_path):
    data = table(tmp_path / "a.csv", **{"a b": X, "a_b": X[::-1], "y": Y})
    assert chosen(data)[0].features == ["a b", "a_b"]


@pytest.mark.parametrize("files", [1, also(3)])
def test_every_ordinary_way_of_saving_gives_the_same_predictions(tmp_path, files):
    """The way is that of the only file, or of the second of three, and that of the new data."""
    clean, saved = tmp_path / "clean.csv", tmp_path / "saved.csv"
    clean.write_text(CLEAN)
    found = {}
    for way, content in WAYS.items():
        saved.write_bytes(content.encode() if isinstance(content, str) else content)
        data = [saved] if files == 1 else [clean, saved, clean]
        try:
            run = train_locally(tmp_path / way, *data, nodes=files, task_test_fraction=0).folder
        except InputError as error:
            found[way] = str(error)
            continue
        chances = predict(run, saved).probabilities[:, 1]
        found[way] = chances.round(6).tolist()
    refused = {way for way, it in found.items() if isinstance(it, str)}
    without_names = {way for way in WAYS if "no header" in way} | {"pandas' default names"}
    assert refused == (set() if files == 1 else without_names)
    longer = {"totals": 1, "blank rows": 5}  # They get predictions too.
    for way in WAYS.keys() - refused:
        assert len(found[way]) == 4 + longer.get(way, 0), way
        assert [it for it in found[way] if it in found["clean"]] == found["clean"], way


@given(
    st.lists(st.lists(st.text("01.a-#é\t '\"", max_size=3), min_size=2, max_size=3), max_size=6),
    st.sampled_from(",;\t"),
)
def test_numpys_parser_and_the_careful_one_agree(rows, separator):
    lines = [["a", "b", "c"], *[["1", "2", "3"]] * 8, *rows]
    data, outcomes = "\n".join(map(separator.join, lines)).encode(), []
    for parser in read.plain_grid, lambda *_: None:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(read, "plain_grid", parser)
            try:
                found = read.parse_table(data, Path("t"), TaskSettings(), keep_rows=True)
                outcomes.append((found.cells.tolist(), found.lines.tolist(), found.notes))
            except InputError as error:
                outcomes.append(str(error))
    assert outcomes[0] == outcomes[1]


def test_a_plain_file_goes_through_numpy():
    grid, lines = read.plain_grid("a,b\n1,O'Neil\n2,x y\n\n", 2, ",", 2)
    assert (grid.tolist(), lines.tolist()) == ([["1", "O'Neil"], ["2", "x y"]], [2, 3])


@given(
    st.lists(st.text("019.,-+e_ aé", max_size=5) | st.sampled_from(sorted(cells.MISSING_NUMBER))),
    st.sampled_from(".,"),
    st.sampled_from([0, 4094]),
)
def test_a_column_is_parsed_as_its_cells_are_one_by_one(column, decimal, above):
    values, texts = cells.numbers(np.array(["7"] * above + column, cells.TEXT), decimal)
    each = [7] * above + [cells.number(cell, decimal) for cell in column]
    np.testing.assert_array_equal(values, np.array(each, float))
    np.testing.assert_array_equal(texts, [it is None for it in each])


def test_gaps_leave_the_other_cells_of_a_column_to_numpy(monkeypatch):
    one_by_one = []
    monkeypatch.setattr(cells, "number", lambda cell, _: one_by_one.append(cell) or np.nan)
    values, _ = cells.numbers(np.array(["1,5", "", "-2", "NA", "#N/A", "?"], cells.TEXT), ",")
    assert values[[0, 2]].tolist() == [1.5, -2]
    assert sorted(one_by_one) == ["", "#N/A", "?", "NA"]


def wide(tmp_path):
    rows = np.arange(600)
    x = ["" if it % 50 == 0 else 5 + np.sin(it).round(2) for it in rows]
    shops = ["" if it % 70 == 0 else f"s{it % 150}" for it in rows]
    return table(tmp_path / "a.csv", shop=shops, x=x, y=(rows % 150 < 70) ^ (rows % 11 == 0))


def test_sparse_features_are_the_dense_ones(tmp_path, monkeypatch):
    experiment, found = local_experiment([wide(tmp_path)], {"nodes": 1}), []
    for most in encode.DENSE, 1000:
        monkeypatch.setattr(encode, "DENSE", most)
        shards = load_shards(experiment, [0])
        found.append(shards.scaling.apply(shards.train[0].features, float))
    assert [isinstance(it, np.ndarray) for it in found] == [False, True]
    np.testing.assert_allclose(dense(found[0]), found[1])
    assert {*found[1][:, :150].ravel()} == {0, 1}


def test_train_reads_a_file_once_and_its_nodes_compute_what_a_replay_does(tmp_path, monkeypatch):
    """The file is moved away as soon as it has been opened."""
    data, opened = Path(wide(tmp_path)), sources.open_data
    monkeypatch.setattr(sources, "open_data", lambda it: (opened(it), it.rename(f"{it}.gone"))[0])
    train([str(data)], nodes=2, out=tmp_path / "run")
    monkeypatch.undo()
    Path(f"{data}.gone").rename(data)
    assert replay(run := RunFolder(tmp_path / "run")) == run.summary()["steps"]
    assert run.summary()["accuracy"] > 0.8


@pytest.mark.parametrize("name", ["one", "each"])
def test_a_released_experiment_file_reads_as_it_did_until_it_asks_for_todays_rules(name):
    """The table has twins in case, padded codes, NA, 150 categories and a last row "average"."""
    then = json.loads((RELEASED / "read.json").read_text())[name]
    task = build_task(load_experiment(RELEASED / f"{name}.toml"))
    assert [task.signature, task.digest(0), task.digest(1)] == then
    today = build_task(load_experiment(RELEASED / f"{name}.toml", {"task.reading": 2}))
    assert today.experiment.task.classes == ["EU", "NA", "SA"]
    assert today.start(0).size > task.start(0).size + 3 * 150


@pytest.mark.thorough
def test_a_released_run_goes_on_by_its_own_reading_when_given_by_flags(tmp_path):
    data = shutil.copy(RELEASED / "table-0.csv", tmp_path)
    flags = {"task.data": data, "nodes": 2, "steps": 3}
    pulm_cli.run(load_experiment(None, flags | {"task.reading": 1}), tmp_path / "run")
    stored = tmp_path / "run/experiment.toml"
    stored.write_text(stored.read_text().replace("reading = 1\n", ""))
    resumed = pulm_cli.run(load_experiment(None, flags | {"steps": 6}), stored.parent, resume=True)
    unbroken = simulate(load_experiment(stored), tmp_path / "unbroken")
    assert resumed.parameters.tobytes() == unbroken.parameters.tobytes()
