"""From metrics to a status, on made-up clusters whose right answers are known."""

import json
from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from prometheus_client import generate_latest
from prometheus_client.core import GaugeMetricFamily

from pulm.errors import InputError
from pulm_lab.watch import history
from pulm_lab.watch.history import History, Point, fault_label
from pulm_lab.watch.observer import Observer
from pulm_lab.watch.samples import parse_metrics
from pulm_lab.watch.target import Look, find_target


def metrics(node, second, nodes=4, cut=(), steps=None, spread=0.0, more=""):
    """A node's metrics after so many seconds of ten rounds, with the links in `cut` always down."""
    own = f'node="{node}"'
    figures = {"state": 3, "seats": nodes, "step": second, "round": 10 * second, "loss": node}
    lines = [f"pulm_{name}{{{own}}} {value}" for name, value in figures.items()]
    for sender in set(range(nodes)) - {node}:
        fates = ("missed", "heard") if (sender, node) in cut else ("heard", "missed")
        for fate, count in zip(fates, (10 * second, 0), strict=True):
            lines.append(f'pulm_messages_total{{fate="{fate}",{own},sender="{sender}"}} {count}')
    for slot, step in enumerate(steps or [second]):
        lines.append(f'pulm_latch_step{{{own},slot="{slot}"}} {step}')
        lines.append(f'pulm_projection{{{own},slot="{slot}",k="0"}} {step + spread * node}')
    return "\n".join([*lines, more])


def observed(text_at, seconds=(1, 2), observer=None):
    observer = observer or Observer()
    return [observer.status(Look(parse_metrics(text_at(it), it))) for it in seconds][-1]


def cluster(nodes=4, present=None, **options):
    present = range(nodes) if present is None else present
    return lambda second: "\n".join(metrics(it, second, nodes, **options) for it in present)


def test_a_sound_cluster_gives_its_figures_and_no_warning():
    status = observed(cluster(spread=2))
    assert (status.ok, status.warnings, status.rounds_per_second) == (True, [], 10)
    assert (status.loss, status.delivered, status.step) == (1.5, 1, 2)
    assert status.consensus_error == pytest.approx(np.var([0, 2, 4, 6]))
    assert status.nodes[2].hears == {0: 1, 1: 1, 3: 1}


@pytest.mark.parametrize(
    ("cut", "ok", "words"),
    [
        ([(0, 1)], True, "Next to nothing is delivered on 0→1."),
        ([it for it in permutations(range(4), 2) if it[0] // 2 != it[1] // 2], False, "0-1 | 2-3"),
        ([(0, 1), (0, 2), (0, 3)], False, "the data of node 0 cannot reach all"),
        ([(0, 3), (1, 3), (2, 3)], False, "Node 3 hears nobody"),
    ],
)
def test_cut_links_are_a_problem_once_some_data_cannot_reach_all(cut, ok, words):
    status = observed(cluster(cut=cut))
    assert status.ok is ok
    assert words in str(status)


@given(st.sets(st.sampled_from([*permutations(range(5), 2)])))
def test_a_cluster_is_healthy_just_if_its_working_links_are_strongly_connected(cut):
    links = [[(i, j) not in cut for j in range(5)] for i in range(5)]
    assert observed(cluster(5, cut=cut)).ok == np.linalg.matrix_power(np.array(links, int), 5).all()


@pytest.mark.parametrize("publishing", [False, True])
def test_the_silence_of_a_node_that_holds_no_readings_is_no_cut(publishing):
    lines = 'pulm_state{node="I"} 3\npulm_silent_seconds{node="I",sender="J"} 9\n'
    lines += 'pulm_reading_nodes{node="I",name="heat"} 1\n' * publishing
    text = "".join(lines.replace("I", i).replace("J", j) for i, j in ("01", "10"))
    assert observed(lambda _: text).ok is not publishing


def test_a_node_that_was_seen_is_down_and_one_that_was_never_asked_is_unknown():
    status = observed(cluster(present=[0, 1]), observer=(observer := Observer()))
    assert ([it.state for it in status.nodes][1:3], status.ok) == (["taking part", "unknown"], True)
    status = observed(cluster(present=[0]), [3], observer)
    assert (status.nodes[1].state, status.ok, status.loss) == ("down", False, 0)


@pytest.mark.parametrize("answer", ["", 'pulm_state{node="3"} 1'])
@pytest.mark.parametrize(("needed", "ok"), [(4, False), (3, True)])
def test_a_node_that_hangs_outside_the_rounds_is_as_absent_as_a_dead_one(answer, needed, ok):
    more = "".join(f'pulm_min_nodes{{node="{it}"}} {needed}\n' for it in range(4)) + answer
    samples = parse_metrics(cluster(present=range(3), more=more)(1), 1)
    status = Observer().status(Look(samples, 4, processes=dict.fromkeys("0123", "running")))
    assert (status.nodes[3].state, status.ok) == ("starting", ok)
    assert "Node 3 is not in the rounds: still starting, or hung." in str(status)


@pytest.mark.parametrize("process", ["running", "exited"])
def test_a_node_that_has_saved_its_result_need_not_answer(process):
    processes = dict.fromkeys("012", "running") | {"3": process}
    samples = parse_metrics(cluster(present=range(3))(1), 1)
    status = Observer().status(Look(samples, 4, finished=[3], processes=processes))
    assert (status.nodes[3].state, status.ok) == ("finished", True)


def test_nodes_are_compared_at_one_step_until_the_sides_share_none():
    def at(steps_of_last):
        others = cluster(present=range(3), steps=[8, 4])
        return lambda second: others(second) + "\n" + metrics(3, second, steps=steps_of_last)

    assert observed(at([12, 8])).consensus_error == 0
    assert observed(at([40]), [1]).consensus_error == 0
    assert observed(at([40])).consensus_error == pytest.approx(np.var([8, 8, 8, 40]))


def test_a_restart_gives_no_negative_rate_and_no_share_out_of_range():
    status = observed(lambda second: cluster()({1: 50, 2: 1, 3: 2}[second]), [1, 2, 3])
    assert (status.rounds_per_second, status.delivered) == (10, 1)


@pytest.mark.parametrize(("seconds", "ok", "word"), [(20, True, "held up"), (70, False, "stalled")])
def test_a_long_wait_is_named_and_a_very_long_one_is_unhealthy(seconds, ok, word):
    waiting = f'pulm_waiting_seconds{{for="the coordinator",node="1"}} {seconds}'
    status = observed(cluster(more=waiting))
    assert status.ok is ok
    assert f"Node 1 is {word}, waiting for the coordinator." in str(status)


def test_a_loss_that_is_not_finite_is_unhealthy_and_the_json_is_still_json():
    status = observed(cluster(more='pulm_loss{node="3"} NaN'), [1])
    assert (status.ok, status.loss) == (False, 1)
    assert json.loads(status.to_json(), parse_constant=pytest.fail)["nodes"][3]["loss"] is None


def test_a_hundred_nodes_fit_one_screen_with_the_troubled_one_on_it():
    observer = Observer()
    observed(cluster(100), [1], observer)
    lines = str(observed(cluster(100, present=set(range(100)) - {77}), [2], observer)).splitlines()
    assert len(lines) <= 24
    assert max(map(len, lines)) <= 100
    assert ["77", "down"] in [line.split()[:2] for line in lines]


@given(st.text(max_size=40), st.floats(allow_nan=False))
def test_any_logged_name_is_read_as_the_library_wrote_it_and_printed_harmlessly(name, value):
    family = GaugeMetricFamily("pulm_logged", "", labels=["name", "node"])
    family.add_metric([name, "0"], value)
    text = generate_latest(type("One", (), {"collect": lambda _: [family]})()).decode()
    assert parse_metrics(metrics(0, 1, more=text), 0).nodes[0].logged == {name: value}
    assert str(observed(cluster(more=text))).replace("\n", "").isprintable()


@given(st.data())
def test_damaged_metrics_never_raise(data):
    more = 'pulm_position{axis="x",node="0"} 1\npulm_silent_seconds{node="0",sender="1"} 3'
    text = metrics(0, 2, more=more)
    for _ in range(data.draw(st.integers(1, 4))):
        at = data.draw(st.integers(0, len(text)))
        odd = st.sampled_from(["NaN", "-", "9999", "e999", "}", '"', "\n", " ", "²", ""])
        text = text[:at] + data.draw(odd) + text[at + data.draw(st.integers(0, 3)) :]
    status = observed(lambda second: text if second == 2 else metrics(0, 1))
    assert json.loads(status.to_json(), parse_constant=pytest.fail)["version"] == 1
    assert str(status)


def test_a_weeks_history_is_bounded_and_keeps_its_start_its_peak_and_its_last_minutes():
    kept, end = History([]), 30 * history.MOST_POINTS
    for second in range(end):
        kept.add(Point(second * 17, {"consensus_error": 1 if second == 777 else 1e-5}))
    for second in range(1, 1000):
        kept.note_troubles(["cut"] * (second % 2), second)
    times = [point.time // 17 for point in kept.points]
    assert len(times) <= history.MOST_POINTS
    assert len(kept.spans) == history.MOST_SPANS
    assert {0, 777, *range(end - 600, end)} <= set(times)
    assert max(np.diff(times)) < end / 50
    assert kept.edition > 0


def test_a_faults_nodes_are_written_as_ranges():
    assert (
        fault_label("partition", "0,1,2,4 | 3,5,coordinator")
        == "partition of 0-2,4 | 3,5,coordinator"
    )


def test_targets_are_addresses_urls_or_a_file_and_a_mistake_is_named(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "list").write_text("\ufeff127.0.0.1:1  # one\r\nhttp://[::1]:2/metrics\r\n")
    assert find_target(["@list", "localhost"]).name == "127.0.0.1:1, [::1]:2, localhost:8000"
    for given_, words in [
        ([], "no run under runs/"),
        (["runs/typo"], "is no run folder and no address"),
        (["."], "not a run folder"),
        ([".", "localhost"], "one run folder alone"),
        (["https://localhost"], "not plain HTTP"),
    ]:
        with pytest.raises(InputError, match=words):
            find_target(given_)
