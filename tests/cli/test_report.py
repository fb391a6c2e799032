import contextlib
import html
import json
import os
import re
import shutil
import subprocess
import tracemalloc
from html.parser import HTMLParser

import numpy as np
import pytest
from PIL import Image, ImageColor

from pulm import load_experiment, simulate
from pulm.errors import InputError, RunError
from pulm.runs.analysis import round_times
from pulm.runs.folder import RunFolder
from pulm.runs.history import cut_history
from pulm_lab.plots import COLOURS
from pulm_lab.report import charts
from pulm_lab.report.page import differing_settings, run_labels, write_report
from pulm_lab.report.reading import read_run
from pulm_netem.verdicts.timeline import Episode, write_timeline
from pulm_netem.verdicts.verdict import Check, Verdict, write_verdict
from tests.support import ROOT, pulm

SMALL = {"nodes": 4, "steps": 20, "network.kind": "full", "task.samples": 50}
AVERAGING = {"nodes": 4, "steps": 20, "network.kind": "full", "task.model": "average"}
AWKWARD = '<img src=x>"$\\x{{7}}$&lt;_'


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(source)
        self.text = " ".join(" ".join(self.texts).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data)

    def attribute(self, *names):
        return [found[name] for _, found in self.tags for name in names if name in found]


def simulated(folder, settings):
    return simulate(load_experiment(None, settings), folder).folder


def page_of(*runs):
    write_report(runs, out := runs[0] / "report.html")
    return Page(out.read_text())


def stop_at(node, round):
    """Leave a node's files as if it had died."""
    RunFolder(node.parent).segments(int(node.name.removeprefix("node-")))[0].cut(round)
    (node / "parameters.npy").unlink()


@pytest.fixture
def run(tmp_path):
    return simulated(tmp_path / "first", SMALL)


@pytest.fixture
def chaos(tmp_path):
    """A run with two faults and a verdict, and awkward text wherever a user can put some."""
    data = tmp_path / f"{AWKWARD}.csv"
    data.write_text("".join(f"{row},{row % 3},{row % 2}\n" for row in range(40)))
    run = simulated(
        tmp_path / AWKWARD, {"nodes": 4, "steps": 20, "network.kind": "full", "task.data": data}
    )
    times = round_times(RunFolder(run))
    stop_at(run / "node-2", 150)
    faults = [
        Episode("partition", AWKWARD, times[49], times[99], 50, 100),
        Episode("kill", "node 2", times[149], None, 150, None),
    ]
    write_timeline(run, faults)
    checks = [Check("rounds go on", True, "200 rounds"), Check(AWKWARD, False, AWKWARD)]
    write_verdict(run, Verdict(AWKWARD, False, checks))
    return run


def test_the_command_writes_one_page_that_needs_nothing_else(run):
    result = pulm("report", run)
    assert (result.returncode, result.stdout) == (0, f"{run / 'report.html'}\n")
    source = (run / "report.html").read_text()
    page, loss = Page(source), json.loads((run / "summary.json").read_text())["loss"]
    assert {"Loss", "Accuracy", "Consensus error", "sender", f"{loss:.6g}"} <= set(page.texts)
    assert "step_size = 0.1" in page.text
    assert "not finished" not in page.text
    targets = page.attribute("src", "href", "xlink:href") + re.findall(r"url\((.*?)\)", source)
    assert all(target.startswith(("#", "data:")) for target in targets)
    ids = page.attribute("id")
    assert len(ids) == len(set(ids))
    assert {target[1:] for target in targets if target.startswith("#")} <= set(ids)


@pytest.mark.parametrize("name", ["pulm", "gossip"])
def test_the_averaging_curve_ends_at_the_summarys_error(tmp_path, name):
    run = simulated(tmp_path, AVERAGING | {"task.dimension": 8, "algorithm.name": name})
    rounds, errors = read_run(run).curves["average_error"]
    assert (rounds[0], errors[0], rounds[-1]) == (0, 1, 20)
    assert errors[-1] == pytest.approx(RunFolder(run).summary()["average_error"], rel=1e-6)


def test_the_curves_leave_out_an_ignored_node_as_the_summary_does(tmp_path):
    run = simulated(tmp_path, AVERAGING | {"task.dimension": 8, "network.ignore": [1]})
    errors = read_run(run).curves["average_error"].values
    assert errors[-1] == pytest.approx(RunFolder(run).summary()["average_error"], abs=1e-9)


def test_the_matrix_has_a_row_for_each_receiver(tmp_path):
    trace = tmp_path / "trace.csv"
    trace.write_text("round,sender,receiver\n0,0,1\n1,0,1\n0,1,0\n")
    settings = {"nodes": 2, "steps": 10, "task.model": "average", "network.trace": trace}
    heard, delivered, _ = charts.links(read_run(simulated(tmp_path / "run", settings))).axes
    assert heard.images[0].get_array().tolist() == [[None, 0.5], [1, None]]
    assert delivered.images[0].get_array().tolist() == [[None, 1], [1, None]]


def test_faults_and_absences_lie_where_they_happened(chaos):
    run, times = read_run(chaos), round_times(RunFolder(chaos))
    assert [span.rounds for span in run.faults + run.absences] == [
        (50, 100),
        (150, 200),
        (150, 200),
    ]
    loss, lanes = charts.curves([run], [""], ["loss"]).axes
    assert lanes.get_xlabel() == "seconds"
    for shade in (loss.patches[0], lanes.patches[0]):
        assert shade.get_x() == pytest.approx(run.seconds[50], abs=1e-6)
        assert shade.get_width() == pytest.approx(times[99] - times[49], abs=1e-6)
    assert [label.get_text() for label in lanes.get_yticklabels()][1:] == [
        "kill: node 2",
        "node 2 absent",
    ]


def assert_text_stayed_text(page):
    assert not {"img", "script"} & {tag for tag, _ in page.tags}
    assert page.texts.count(AWKWARD) >= 3
    assert f"The scenario {AWKWARD} failed" in page.text
    assert any(text.startswith('1: partition: <img src=x>"$\\x') for text in page.texts)


def test_users_text_stays_text(chaos, run):
    assert_text_stayed_text(page_of(chaos, run))


def test_runs_are_labelled_by_what_differs_and_else_by_their_folders(run, tmp_path):
    lossy = simulated(tmp_path / "lossy", SMALL | {"network.loss": 0.5})
    runs = [read_run(path) for path in (run, lossy, shutil.copytree(run, tmp_path / "again"))]
    assert run_labels(runs, differing_settings(runs)) == [
        "1: network.loss=0.1, first",
        "2: network.loss=0.5",
        "3: network.loss=0.1, again",
    ]
    (loss,) = charts.curves(runs, "abc", ["loss"]).axes
    assert len({(line.get_color(), line.get_linestyle()) for line in loss.lines}) == 3


def test_long_settings_are_shortened_and_still_compared_whole(tmp_path):
    towns = [f"town {number}" for number in range(500)]
    for name, last in ("a", "Aachen"), ("b", "Bonn"):
        categories = {"town": [*towns, last], "sex": ["F", "M"], "note": ["x" * 5000]}
        RunFolder.create(tmp_path / name, load_experiment(None, {"task.categories": categories}))
    page = page_of(tmp_path / "a", tmp_path / "b")
    assert '"town 4", "… 496 more"] sex = ["F", "M"]' in page.text
    assert "task.categories" in page.texts
    assert "Long values are shortened" in page.text
    assert not re.search("town 5|x{100}", page.text)


def test_a_stopped_run_from_containers_needs_no_summary_and_no_data(chaos, tmp_path):
    (tmp_path / f"{AWKWARD}.csv").unlink()
    (chaos / "experiment.toml").rename(chaos / "node-1/experiment.toml")
    shutil.rmtree(chaos / "node-0")
    for file in (chaos / "summary.json", *chaos.glob("*/parameters.npy")):
        file.unlink()
    for node, step in ((1, 16), (2, 15), (3, 16)):
        cut_history(chaos / f"node-{node}", "step", step)
    history = chaos / "node-3/history.jsonl"
    history.write_bytes(history.read_bytes()[:-50])
    (chaos / "node-3/log.txt").write_text("error: the disk is full\n")
    text = page_of(chaos).text
    for words in ("step 15 of 20", "1 of 4 nodes are missing", "disk is full", "nodes' own loss"):
        assert words in text


@pytest.mark.parametrize("step_size", [1e60, 1e200, 1.7e308])
@pytest.mark.thorough
def test_a_run_that_diverged_gets_a_report(tmp_path, step_size):
    with contextlib.suppress(RunError):
        simulated(tmp_path, SMALL | {"algorithm.step_size": step_size})
    assert "Loss" in page_of(tmp_path).texts


def test_a_run_that_never_began_gets_a_report(tmp_path):
    RunFolder.create(tmp_path, load_experiment())
    assert "records no round" in page_of(tmp_path).text


def rewrite_histories(run, change):
    for path in run.glob("*/history.jsonl"):
        header, *lines = path.read_text().splitlines()
        entries = change([json.loads(line) for line in lines])
        path.write_text("\n".join([header, *map(json.dumps, entries)]) + "\n")
        path.with_name("latest.jsonl").unlink()


def sending(run, each):
    rewrite_histories(run, lambda own: [it | {"bytes_sent": each * it["round"]} for it in own])
    return run


@pytest.mark.thorough
def test_loss_and_accuracy_are_drawn_against_bytes(run, tmp_path):
    folders = [sending(shutil.copytree(run, tmp_path / "thrifty"), 10), sending(run, 1000)]
    runs = [read_run(folder) for folder in folders]
    for axes in charts.curves(runs, "ab", ["loss", "accuracy"], in_bytes=True).axes:
        assert [line.get_xdata()[-1] for line in axes.lines] == [2000, 200_000]
        assert axes.get_xscale() == "log"
    (loss,) = charts.curves(runs[1:], "b", ["loss"], in_bytes=True).axes
    assert (loss.get_xscale(), loss.get_xlim()) == ("linear", (0, 200_000))
    assert loss.lines[0].get_xdata().tolist() == list(range(10_000, 200_001, 10_000))
    assert pulm("report", *folders, "--against", "bytes", "--out", tmp_path).returncode == 0
    assert "bytes broadcast by a node" in (tmp_path / "report.html").read_text()


def test_a_folder_without_bytes_is_refused_by_name(tmp_path):
    released = ROOT / "tests/fixtures/0.1/run"
    result = pulm("report", released, "--against=bytes", "--out", tmp_path)
    assert result.returncode == 2
    assert result.stderr.startswith(f"error: {released} does not say how many bytes")
    assert not list(tmp_path.iterdir())


@pytest.mark.thorough
def test_a_long_run_of_the_release_is_read_whole_in_little_memory(tmp_path):
    """Two million more rounds on one node, and 2,101 steps in each history."""
    run = RunFolder(shutil.copytree(ROOT / "tests/fixtures/0.1/run", tmp_path / "run"))
    (segment,), before = run.segments(0), read_run(run.path)
    with segment.path.open("ab") as file:  # A millisecond each, in which one message is missed.
        file.write((1000 << 16 | 1 << 48).to_bytes(7, "little") * 2_000_000)
    for node in range(3):
        entry = run.history(node)[-1]
        with (run.node(node) / "history.jsonl").open("a") as file:
            file.writelines(
                json.dumps(entry | {"step": i, "round": i}) + "\n" for i in range(41, 2102)
            )
    tracemalloc.start()
    try:
        found, peak = read_run(run.path), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 15e6
    link = segment.senders[0], 0
    assert found.rounds == before.rounds + 2 * 10**6
    assert found.links[link] == (before.links[link].expected + 2 * 10**6, before.links[link].heard)
    assert found.seconds[-1] == pytest.approx(before.seconds[-1] + 2000, abs=0.1)
    rounds = found.curves["average_error"].rounds
    assert (rounds[0], rounds[-1]) == (0, 2101)
    assert 500 <= len(rounds) <= 1002


def test_a_single_node_has_no_links_and_no_consensus_to_show(tmp_path):
    texts = page_of(simulated(tmp_path, SMALL | {"nodes": 1, "steps": 1})).texts
    assert "Loss" in texts
    assert not {"Links", "Consensus error"} & set(texts)


def test_a_folder_that_is_no_run_is_refused_by_name(tmp_path):
    result = pulm("report", tmp_path / "typo")
    assert result.returncode == 2
    assert re.fullmatch(r"error: \S+typo is not a run folder.*\n", result.stderr)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("summary.json", {"loss": "low"}),
        ("faults.json", {"faults": [{"kind": "cut", "target": "", "start_time": "noon"}]}),
        ("verdict.json", {"checks": 3}),
    ],
)
def test_a_damaged_file_is_named(chaos, name, change):
    (chaos / name).write_text(json.dumps(json.loads((chaos / name).read_text()) | change))
    with pytest.raises(InputError, match=f"{name} is damaged"):
        page_of(chaos)


def test_only_an_earlier_page_is_overwritten(tmp_path):
    run = RunFolder.create(tmp_path, load_experiment())
    assert page_of(run.path).text == page_of(run.path).text
    with pytest.raises(InputError, match="Choose another --out"):
        write_report([run.path], run.experiment_file())
    assert run.experiment == load_experiment()


def in_chromium(file, folder):
    """The document as the browser built it, what its console said, and the page's pixels."""
    quiet = "--disable-gpu --disable-quic --no-first-run --disable-background-networking"
    quiet += " --disable-component-update --disable-sync" + " --no-sandbox" * (os.geteuid() == 0)
    command = [shutil.which("chromium"), "--headless", *quiet.split(), "--enable-logging=stderr"]
    command += [f"--user-data-dir={folder}", "--window-size=1100,1600", "--dump-dom"]
    command += [f"--screenshot={folder / 'page.png'}", file.as_uri()]
    result = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120)
    console = [line for line in result.stderr.splitlines() if ":CONSOLE" in line]
    return Page(result.stdout), console, np.array(Image.open(folder / "page.png").convert("RGB"))


@pytest.mark.browser
def test_chromium_draws_each_runs_curves_and_asks_for_nothing(chaos, run, tmp_path):
    write_report([chaos, run], out := tmp_path / "report.html")
    page, console, pixels = in_chromium(out, tmp_path / "browser")
    assert console == []
    assert_text_stayed_text(page)
    for colour in COLOURS[:2]:
        drawn = (pixels == ImageColor.getrgb(colour)).all(axis=2)
        assert drawn.any(axis=0).sum() > 300, "a curve spans much of the page's width"

    # Had the text become markup, both the document and the console would have shown it.
    out.write_text(html.unescape(out.read_text()))
    page, console, _ = in_chromium(out, tmp_path / "browser")
    assert "img" in {tag for tag, _ in page.tags}
    assert console
