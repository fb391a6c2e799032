"""A run that outgrows the limit of its record, beside the same run with a whole one."""

import json
import shutil

import numpy as np
import pytest

from pulm import load_experiment, simulate
from pulm.errors import InputError
from pulm.replay import Mismatch, check
from pulm.runs import analysis, tally
from pulm.runs.folder import RunFolder
from pulm.runs.history import is_due, next_due
from pulm.runs.record import Limit, RecordWriter, cut_record, newest_round, read_record
from pulm.runs.summary import summarize
from pulm_lab.report.reading import read_run
from tests.support import pulm

LONG = {"nodes": 3, "steps": 6000, "algorithm.name": "gossip", "task.dimension": 2}
LONG |= {"network.density": 0.9}
TOTALS = "steps rounds links_down_share dropped_share delivered_share absences rounds_uncounted"


@pytest.fixture(scope="module")
def twins(tmp_path_factory):
    folder = tmp_path_factory.mktemp("long")
    for size in (0.03, "all"):
        simulate(
            load_experiment(None, LONG | {"runtime.record_megabytes": size}), folder / f"{size}"
        )
    return RunFolder(folder / "0.03"), RunFolder(folder / "all")


@pytest.fixture
def folded(twins, tmp_path):
    return RunFolder(shutil.copytree(twins[0].path, tmp_path / "run"))


def record_bytes(folder):
    return sum(path.stat().st_size for path in folder.glob("heard-*"))


def test_the_record_keeps_to_its_limit_and_the_totals_stay_exact(twins):
    folded, whole = twins
    for node in range(3):
        assert record_bytes(folded.node(node)) <= 30_000 < 42_000 < record_bytes(whole.node(node))
    for key in TOTALS.split():
        assert folded.summary()[key] == whole.summary()[key], key
    assert (folded.summary()["rounds"], folded.summary()["absences"]) == (6000, [])
    assert analysis.delivery(folded) == analysis.delivery(whole)
    times, rate = analysis.round_times(folded), folded.summary()["rounds_per_second"]
    assert rate == pytest.approx(6000 / (times[-1] - folded.segments(0)[0].began), rel=0.1)


def test_the_report_covers_every_round_and_says_which_are_only_counted(twins):
    folded, whole = (read_run(run.path) for run in twins)
    assert (folded.rounds, folded.links, folded.absences) == (6000, whole.links, [])
    for key in ("average_error", "delivered"):
        assert np.allclose(folded.curves[key], whole.curves[key], rtol=1e-12, atol=0)
    intervals = [twins[0].record(node).tally.intervals[0] for node in range(3)]
    span = f"{min(it.first for it in intervals):,} to {max(it.end for it in intervals):,}"
    (warning,) = folded.warnings
    assert warning.startswith(f"Rounds {span} are recorded only as counts")
    assert not whole.warnings


def test_replay_says_which_steps_it_checked_and_checks_the_last_of_them(twins, folded):
    assert "over 6,000 steps" in pulm("replay", twins[1].path).stdout
    last = min(folded.record(node).tally.intervals[0].first for node in range(3))
    said = pulm("replay", folded.path).stdout
    assert said.startswith(f"Steps 1 to {last:,} match, bit for bit. No other step was checked.")
    assert "Nor were the final parameters" in said
    (segment,) = (it for it in folded.segments(0) if it.first < last <= it.end)
    data = bytearray(segment.path.read_bytes())
    data[segment.offset + 7 * (last - 1 - segment.first)] ^= 1
    segment.path.write_bytes(data)
    with pytest.raises(Mismatch, match=f"round {last - 1} gives other bits.* Replay it there"):
        check(folded)


def test_a_file_that_a_crash_left_after_its_folding_counts_once(twins, folded):
    before, (interval,) = summarize(folded, None), folded.record(0).tally.intervals
    segment = folded.segments(0)[0]
    moved = segment.path.read_bytes().replace(b'"round": 0', b'"round": %d' % interval.first, 1)
    (left := folded.node(0) / f"heard-{interval.first}.bin").write_bytes(moved)
    assert summarize(folded, None) == before
    cut_record(folded.node(0), 6000)
    assert not left.exists()


def test_going_back_into_the_tally_is_no_absence_and_says_what_is_uncounted(folded):
    back = folded.record(0).tally.windows[1].first + 10
    for node in range(3):
        cut_record(folded.node(node), back)
    summary = summarize(folded, None)
    lost = max(back - folded.record(node).tally.windows[-1].end for node in range(3))
    assert (summary["rounds"], summary["absences"], summary["rounds_uncounted"]) == (back, [], lost)
    assert lost >= 10
    assert f"lack up to {lost} rounds" in read_run(folded.path).warnings[-1]


def test_many_restarts_leave_few_files_and_every_absence(tmp_path, monkeypatch):
    monkeypatch.setattr(tally, "MOST_WINDOWS", 8)
    run = RunFolder.create(tmp_path, load_experiment(None, {"nodes": 1}))
    run.node(0).mkdir()
    record = RecordWriter(run.node(0), [1], 1, False, Limit(50_000, lambda first, end: 0))
    for life in range(100):
        record.begin(5 * life, restored=0, recovering=life > 0)
        for heard in ([1], [1], []):
            record.add([1], heard, 0)
    record.close()
    assert len(list(run.node(0).glob("heard-*"))) == 11
    assert (len(run.record(0).tally.windows), newest_round(run.node(0))) == (8, 498)
    assert analysis.absences(run) == [(0, 5 * life - 2, 5 * life) for life in range(1, 100)]
    assert analysis.delivery(run) == {(1, 0): (300, 200)}


def test_what_the_release_recorded_is_never_folded(tmp_path):
    record = RecordWriter(tmp_path, [], 1, durable=False)
    for round in range(40):
        if round == 20:
            for path in tmp_path.iterdir():
                path.write_bytes(path.read_bytes().replace(b'"version": 4', b'"version": 1'))
            record = RecordWriter(tmp_path, [], 1, False, Limit(20_000, lambda first, end: 0))
        record.begin(round, restored=0, recovering=False)
        record.add([], [], 0)
        record.flush()
    assert [it.first for it in read_record(tmp_path).segments] == [*range(20), 39]


@pytest.mark.parametrize("change", [{"stays": [[1]]}, {"senders": []}, {"windows": [["a"] * 9]}])
def test_a_damaged_tally_is_named(folded, change):
    path = folded.node(1) / tally.NAME
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(InputError, match=r"tally\.json is damaged"):
        summarize(folded, None)


@pytest.mark.parametrize(("every", "period"), [(None, 1), (None, 3), (7, 1), (10, 4)])
def test_no_entry_of_the_history_is_due_before_the_step_that_is_named_next(every, period):
    for step in range(period, 300 * period, period):
        between = range(step + period, next_due(step, every, period), period)
        assert not any(is_due(it, every, period) for it in between)
