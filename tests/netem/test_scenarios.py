"""Scenario files, and the plans that they give."""

import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pulm.errors import InputError
from pulm_netem.plans import units
from pulm_netem.plans.faults import KINDS
from pulm_netem.plans.scenario import load_scenario, shipped
from pulm_netem.service.player import PLAN
from tests.support import ROOT

FULL = '[experiment]\nnodes = 12\nsteps = 50\nnetwork.kind = "full"\n'


@pytest.fixture
def load(tmp_path):
    def loaded(fault, head=FULL, **options):
        lines = fault.replace("; ", "\n")
        (tmp_path / "mine.toml").write_text(f"{head}[[fault]]\n{lines}\n", encoding="utf-8")
        return load_scenario(tmp_path / "mine.toml", **options)

    return loaded


def test_the_scenarios_ship_and_reach_the_service_unchanged():
    names = "coordinator-crash crash flapping lossy moving no-coordinator one-way partition"
    names += " radio slow-links split-brain storm"
    assert list(shipped()) == names.split()
    for path in shipped().values():
        plan = load_scenario(path).plan
        assert PLAN.validate_json(PLAN.dump_json(plan)) == plan != []


def test_the_seed_decides_the_plan_and_a_storm_has_every_kind():
    first, again, other = (load_scenario(shipped()["storm"], seed=seed).plan for seed in (1, 1, 2))
    assert first == again != other
    assert {planned.fault.kind for planned in first} == set(KINDS) - {"move"}
    assert all(10 <= it.start.amount <= it.start.amount + it.lasts.amount <= 110 for it in first)


@pytest.mark.parametrize(
    ("where", "links"),
    [
        ('links = "1->10"', {(1, 10)}),
        ('links = ["1 <-> 0", "2→3"]', {(0, 1), (1, 0), (2, 3)}),
        ('links = "*->1"', {(sender, 1) for sender in range(12) if sender != 1}),
        ("nodes = 1", {link for n in range(12) if n != 1 for link in ((1, n), (n, 1))}),
    ],
)
def test_links_are_named_by_whole_indices(load, where, links):
    assert set(load(f'kind = "cut"; {where}').plan[0].fault.links) == links


def test_moving_links_are_down_as_often_as_was_asked_and_follow_the_seed(load):
    first, other = (
        load('kind = "move"; amount = "65%"; links = "all"', seed=seed).plan[0] for seed in (1, 2)
    )
    down = [first.fault.links_down(age) for age in range(50)]
    assert sum(map(len, down)) / 50 / 132 == pytest.approx(0.65, abs=0.02)
    assert down[0] == first.fault.links_down(0.99) != down[1] != other.fault.links_down(1)
    assert 0.35 < first.max_delivered < 0.6


def test_the_nodes_that_a_partition_leaves_out_make_one_more_group(load):
    fault = load('kind = "partition"; groups = [[0], [1, 2]]').plan[0].fault
    assert fault.target == "0 | 1,2 | 3,4,5,6,7,8,9,10,11"
    assert len(fault.links) == 2 * (1 * 2 + 1 * 9 + 2 * 9)


@pytest.mark.parametrize(
    ("fault", "complaint"),
    [
        ('kind = "kill"; nodes = [12]', "no node 12; use 0 to 11"),
        ('kind = "cut"; links = "3->12"', "no node 12"),
        ('kind = "cut"; nodes = "coordinator"', "no node coordinator"),
        ('kind = "cut"; nodes = [true]', "no node True"),
        ('kind = "cut"; links = "3->3"', "no link 3->3"),
        ('kind = "cut"; links = "3-5"', "is not a link"),
        ('kind = "cut"; links = [3, 5]', "write links as"),
        ('kind = "cut"; links = 500', "cannot draw 500"),
        ('kind = "cut"', "say where"),
        ('kind = "cutt"; links = 1', "'cut'"),
        ('kind = "cut"; link = "1->2"', "Did you mean fault.links?"),
        ('kind = "loss"; links = 1; amount = "150%"', "150% is out of range"),
        ('kind = "loss"; links = 1; amount = 0.1', "needs a number and a unit"),
        ('kind = "loss"; links = 1', "needs an amount"),
        ('kind = "loss"; links = 1; amount = "1%"; jitter = "1ms"', "jitter is for delay"),
        ('kind = "delay"; links = 1; amount = "-5ms"', "out of range"),
        ('kind = "partition"; groups = [[0, 1], [1]]', "node 1 is in two groups"),
        ('kind = "cut"; links = 1; start = "9s"; end = "4s"', "not after its start"),
        ('kind = "cut"; links = 1; start = "9s"; end = "step 20"', "both as times"),
        ('kind = "cut"; links = 1; start = 5', "needs a number and a unit"),
        ('kind = "cut"; links = 1; start = "step 40"; lasts = "10 steps"', "ends at 50"),
        ('kind = "kill"; nodes = "coordinator"; lasts = "3 steps"', "no step passes"),
    ],
)
def test_a_bad_fault_gets_one_line_that_names_it(load, fault, complaint):
    with pytest.raises(InputError, match=re.escape(complaint)) as raised:
        load(fault)
    assert "fault[1]" in str(raised.value)
    assert "\n" not in str(raised.value)


def test_an_experiment_file_is_found_beside_the_scenario_and_keeps_its_runtime(load, tmp_path):
    (tmp_path / "base.toml").write_text("nodes = 4\nruntime.pace = 0.0")
    cut, head = 'kind = "cut"; links = 1', 'experiment = "base.toml"\n'
    experiment = load(cut, head, settings={"steps": 7}).experiment
    assert (experiment.nodes, experiment.steps) == (4, 7)
    assert (experiment.runtime.pace, experiment.runtime.history_every) == (0, 1)
    with pytest.raises(InputError, match="a run that ends"):
        load(cut, head, settings={"steps": "forever"})


@given(st.from_regex(r"(step)? ?-?[0-9.e]{0,20} ?(%|ms|s|steps|mbit|x)?", fullmatch=True))
def test_an_amount_is_in_its_range_or_is_refused(text):
    for parse, most in (units.share, 1), (units.seconds, units.LONGEST), (units.rate, 1e11):
        try:
            value = parse(text)
        except ValueError:
            continue
        assert 0 <= value <= most


def test_the_scenarios_in_the_docs_are_valid(tmp_path):
    page = (ROOT / "docs/guides/chaos.md").read_text(encoding="utf-8")
    blocks = re.findall(r"```toml\n(.*?)```", page, re.DOTALL)
    assert blocks
    for block in blocks:
        (tmp_path / "mine.toml").write_text(block, encoding="utf-8")
        assert load_scenario(tmp_path / "mine.toml").plan
