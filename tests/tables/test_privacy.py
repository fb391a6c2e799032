"""A site decides what leaves it, and can see that before and after."""

import json
import re
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from threading import Barrier

import numpy as np
import pytest

from pulm import InputError, load_experiment, predict
from pulm.loading.pool import read_sites
from pulm.tables.privacy import looks_personal
from pulm.tables.schema import Agreement
from tests.node.by_hand import ByHand, Tap
from tests.support import pulm
from tests.tables.sites import table, train, train_locally

NAMES = "Ann Lee", "Bo Dahl", "Cy O'Neil", "Di Faure-Roy", "Éva Kiss", "Flo Ng"


def clinic(path, wards, states=("well", "ill") * 30):
    """Sixty rows. Each person has ten, so only the look of that column keeps it at home."""
    x = np.random.default_rng(len(wards)).normal(size=60).round(2)
    wards = np.repeat([*wards], [*wards.values()])
    return table(path, who=NAMES * 10, ward=wards, age=[40, 50, 61] * 20, x=x, state=states)


@pytest.fixture
def clinics(tmp_path):
    wards = {"north": 48, "south": 9, "isolation": 3}, {"north": 40, "south": 20}
    return [clinic(tmp_path / f"{site}.csv", it) for site, it in enumerate(wards)]


def objects_in(stream):
    """Every JSON object in a capture."""
    text, found, end = stream.decode(errors="replace"), [], 0
    for start in re.finditer(r'\{"', text):
        if start.start() >= end:
            with suppress(ValueError):
                content, end = json.JSONDecoder().raw_decode(text, start.start())
                found.append(content)
    return found


def test_the_wire_has_what_sites_json_and_the_dry_run_say_and_no_more(clinics, tmp_path):
    with ByHand(tmp_path, {"nodes": 2}) as sites:
        taps = [Tap(sites, peer) for peer in sites.peers]
        for site, file in enumerate(clinics):
            peers = [sites.peers[i] if i == site else taps[i].address for i in range(2)]
            own = f"--index={site}", f"--out={tmp_path}/{site}", "--peers", ",".join(peers)
            sites.start(site, "train", file, *own)
        sites.finish()
    capture = b"".join(stream for tap in taps for stream in tap.streams)
    turns = json.loads((tmp_path / "0/node-0/sites.json").read_text())["turns"]
    logged = {json.dumps(it) for turn in turns for it in turn.values()}
    assert {*map(json.dumps, objects_in(capture))} == logged
    assert len(logged) == 8
    for secret in "isolation", *NAMES:
        assert secret.encode() not in capture
        assert not [
            it for it in (tmp_path / "1").rglob("*.*") if secret.encode() in it.read_bytes()
        ]

    # Site 0 has too few in the south to name it, and encodes it because site 1 does.
    assert [turns[1][site]["categories"]["ward"].get("south") for site in "01"] == [None, 20]
    features = json.loads((tmp_path / "0/model.json").read_text())["features"]
    assert features == ["ward=north", "ward=south", "age", "x"]
    assert '3 of 60 rows count as "other"' in sites.log(0)
    assert "task.min_count = 1" in sites.log(0)
    assert sites.log(0).index("waits up to 300 s") < sites.log(0).index("have agreed")

    dry = pulm("train", clinics[0], "--peers", "a.invalid,b.invalid", "--dry-run", "--json")
    assert json.loads(dry.stdout)["turns"] == [turn["0"] for turn in turns[:2]]


@pytest.mark.thorough
def test_a_dry_run_opens_no_connection_and_says_what_stays(clinics, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        peers = ",".join([f"127.0.0.1:{server.getsockname()[1]}"] * 2)
        done = pulm("train", clinics[0], "--peers", peers, "--index=0", "--dry-run", cwd=tmp_path)
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()
    assert (done.returncode, {it.suffix for it in tmp_path.iterdir()}) == (0, {".csv"})
    for words in (
        '{"ward": {"north": 48}}',
        'text or classes, also:\n    {"age": {"40": 20',
        "stay here: 12 in ward",
        "its gradient",
        'Left out column "who"',
    ):
        assert words in done.stdout
    assert not re.search("south|isolation|Ann", done.stdout)


def agree(files, *own, **shared):
    """Each site's agreement or error, from an exchange between threads."""
    barrier, board = Barrier(len(files)), {}

    def gather(kind, said):
        board.setdefault(kind, {}).update(said)
        barrier.wait()
        return dict(sorted(board[kind].items()))

    def site(node):
        given = shared | {"files": files} | (own[node] if own else {})
        experiment = load_experiment(None, {f"task.{key}": it for key, it in given.items()})
        agreement = Agreement(experiment, read_sites(experiment.task, [node]), gather)
        try:
            agreement.on_columns()
            agreement.sites[node].moments(agreement.experiment, node)
        except InputError as error:
            return str(error)
        return agreement

    with ThreadPoolExecutor(len(files)) as pool:
        return [*pool.map(site, range(len(files)))]


def test_each_site_has_its_own_threshold_and_names_leave_only_when_asked_for(clinics):
    first, second = agree(clinics, {"min_count": 3}, {"min_count": 30})
    assert first.task.categories == second.task.categories
    assert first.task.categories == {"ward": ["isolation", "north", "south"]}
    assert "who" not in agree(clinics, min_count=1)[0].task.features
    assert agree(clinics, features=["who"])[0].task.categories == {"who": sorted(NAMES)}


@pytest.mark.thorough
def test_a_threshold_of_one_gives_the_model_of_local_files(clinics, sites, tmp_path):
    sites.files = [*clinics, table(tmp_path / "none.csv", who=[], ward=[], age=[], x=[], state=[])]
    train(sites, "--peers", ",".join(sites.peers), "--set=task.min_count=1")
    local = train_locally(tmp_path / "local", *clinics, task_ignore=["who"]).folder
    ours, theirs = (predict(it, clinics[0]).probabilities for it in (tmp_path / "2", local))
    np.testing.assert_allclose(ours, theirs, atol=1e-6)
    assert "gave no scores" not in sites.log(0)


def test_a_rare_class_gets_a_choice(clinics, tmp_path):
    clinic(tmp_path / "0.csv", {"north": 60}, ["well", "ill"] * 28 + ["plague"] * 4)
    error, other = agree(clinics)
    assert "'plague' is a class of only 4 rows" in error
    assert other.task.classes == ["ill", "well"]
    choices = [*re.findall(r"--set task\.(\w+)=(\w+)", error)]
    assert choices == [("rare_classes", "skip"), ("min_count", "4")]
    skips, _ = agree(clinics, {"rare_classes": "skip"}, {})
    assert len(skips.sites[0].source(skips.task).samples) == 56
    assert agree(clinics, {"min_count": 4}, {})[1].task.classes == ["ill", "plague", "well"]


def test_a_small_site_gets_a_choice_and_a_misspelt_ignore_stops_before_anything_is_said(tmp_path):
    small = table(tmp_path / "a.csv", remarks=["a"] * 4, x=[1.5] * 4, y=[0, 1] * 2)
    assert "only 4 rows" in (error := agree([small])[0])
    assert "--set task.min_count=4" in error
    assert 'Did you mean "remarks"' in agree([small], min_count=1, ignore=["remark"])[0]


@pytest.mark.parametrize("others", [[""] * 10, [f"rare {it}" for it in range(10)]])
def test_only_the_rows_that_go_into_the_sums_make_a_site_large_enough(tmp_path, others):
    states = ["well", "ill"] * 30, ["well", "ill", *others]
    files = [
        table(tmp_path / f"{i}.csv", x=np.sin(range(len(it))), y=it) for i, it in enumerate(states)
    ]
    given = {"rare_classes": "skip", "classes": ["well", "ill"]}
    assert "only 2 rows to learn from" in agree(files[1:], **given)[0]
    assert isinstance(agree(files[:1], **given)[0], Agreement)


def test_sites_whose_last_columns_differ_disagree_on_the_label(tmp_path):
    columns = {"x": np.sin(range(20)), "y": [0, 1] * 10, "z": [1, 0] * 10}
    files = [table(tmp_path / it, **{name: columns[name] for name in it}) for it in ("xzy", "xyz")]
    for error in agree(files):
        assert 'the label is column "y" at node 0, but column "z" at node 1' in error


def test_a_first_row_does_not_leave_as_a_header(tmp_path):
    rows = [f"{name},{at}.5,{at % 2}" for at, name in enumerate(NAMES * 4)]
    (data := tmp_path / "a.csv").write_text("\n".join(["Eva Rossi,unknown,n.d.", *rows]))
    assert "may have no header: 'Eva Rossi'" in agree([str(data)])[0]
    assert agree([str(data)], header=True)[0].task.features == ["unknown"]


@pytest.mark.parametrize(
    ("header", "values", "personal"),
    [
        ("patient_id", ["a", "b"], True),
        ("Last Name", ["Lee", "Dahl"], True),
        ("customerID", ["7", "9"], True),
        ("c", NAMES, True),
        ("c", ["LEE, ANN", "DAHL, BO", "NG, FLO", "KISS, EVA", "ROY, DI"], True),
        ("c", ["ann@example.org", "bo@example.org"], True),
        ("c", [f"P{1000 + it}" for it in range(6)], True),
        ("c", ["+49 30 123456", "030 654321"], True),
        ("student", ["yes", "no"], False),
        ("valid", ["a", "b"], False),
        ("patient_age", ["40", "50"], False),
        ("town", ["New York", "Oslo", "Köln", "San José", "Rome", "Lyon"], False),
        ("shop", [f"s{it}" for it in range(400)], False),
        ("zip", ["01341", "09625", "80331", "04264", "05699"], False),
    ],
)
def test_what_looks_like_identifiers_or_names(header, values, personal):
    assert looks_personal(header, [*values]) == personal
