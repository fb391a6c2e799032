"""Built-in tasks under seeded schedules of crashes, judged by their results."""

import shutil
from contextlib import nullcontext
from functools import partial
from unittest import mock

import numpy as np
import pytest

from pulm import load_experiment, simulate
from pulm.agent import Agent
from pulm.errors import RunIsOver
from pulm.replay import replay
from pulm.rules.base import Rule
from pulm.rules.codes import BLOCK
from pulm.rules.pulm import Pulm
from pulm.rules.pulm_dgd import PulmDgd
from pulm.rules.single_loop import SingleLoop
from pulm.runs.analysis import absences
from pulm.tasks import build_task
from pulm.tasks.base import Evaluation, Task
from pulm_coordinator.rounds import Vote
from pulm_node.training import Step
from tests.node.schedule import RUNTIME, BuiltIn, World
from tests.support import thorough

pytestmark = pytest.mark.usefixtures("on_schedule")
SMALL = {"nodes": 4, "steps": 12, "algorithm.rounds": 3, "network.density": 0.6}
SMALL |= {"task.dimension": 2, "task.samples": 8, "runtime.checkpoint_every": 3} | RUNTIME
PAPER, DGD, PULM = (
    {},
    {"algorithm.name": "dgd", "steps": 40},
    {"algorithm.name": "pulm", "steps": 40},
)
LOCAL = {"algorithm.local_steps": 4, "steps": 46, "algorithm.step_size": 0.03}
RULES = [
    PAPER,
    DGD,
    PULM,
    {"algorithm.schedule": "logarithmic", "steps": 6},
    {"algorithm.mixing": "least-squares"},
    {"algorithm.name": "pulm-single-loop", "steps": 50},
    PULM | {"algorithm.mixing": "least-squares"},
    PULM | {"steps": 90, "algorithm.tolerance": 0.01},
    {"algorithm.name": "gossip", "steps": 40},
    LOCAL,
    LOCAL | {"algorithm.mixing": "least-squares", "algorithm.bits": 16},
    LOCAL | {"algorithm.overlap": True, "algorithm.momentum": 0.1, "algorithm.bits": 8},
    PULM | {"algorithm.bits": 8},
]
# `make test` tries the paper's rule, averaging, and local steps with overlap and 8 bits.
TRIED_RULES = thorough([PAPER, PULM, RULES[-2]], RULES)


class Counting(Task):
    """x has three numbers that matter. The first goes up by one in every step, so it tells how many
    went into it. Node i pulls the second from 10 towards i / 10. The third is for
    `counting_whole_steps`. Where messages are rounded, each lies in a block with its own scale."""

    signature, notes = "", ()

    def __init__(self, experiment):
        self.experiment = experiment
        self.gap = [0.0] * (BLOCK - 1 if experiment.algorithm.bits else 0)

    def start(self, node):
        return np.array([0.0, *self.gap, 10.0, *self.gap, 0.0])

    def gradient(self, node, x, step):
        slope = x[len(x) // 2] - node / 10
        one_step = -1 / self.experiment.algorithm.step_size
        return slope**2, np.array([one_step, *self.gap, slope, *self.gap, 0])

    def digest(self, node):
        return ""

    def evaluate(self, x):
        return Evaluation()


def counting_whole_steps():
    """The paper's mixing weighs a gradient by w, so there x[0] gains less than one in a step.
    Within this block, x[-1] gains exactly one, and is then mixed like any parameter."""
    begin = PulmDgd.begin

    def counting(rule, step, g):
        begin(rule, step, g)
        rule.message[rule.d - 1] -= rule.algorithm.step_size * g[0]

    return mock.patch.object(PulmDgd, "begin", counting)


def small_task(settings):
    experiment = load_experiment(None, SMALL | settings)
    return build_task(experiment) if experiment.averages else Counting(experiment)


def world_of(task, folder, seed, faults):
    return World(task.experiment, partial(BuiltIn, task), folder, seed, faults)


def judge(world, task):
    """The oracle. A node that has no result says so, and some node has one."""
    assert all(isinstance(node.error, RunIsOver | None) for node in world.nodes)
    agents = [node.program.agent for node in world.nodes if not node.error]
    assert agents, "no node has a result"
    judge_agents(agents, task)


def judge_agents(agents, task, all_steps=True):
    """A model holds the steps that it claims. After a merge, it may also hold those that the
    other side took in the periods that were jumped over, and no more. Under the clock, a run
    ends on time, and so may lack some of `all_steps`."""
    experiment = task.experiment
    inputs = np.array([task.start(node) for node in range(experiment.nodes)])
    for agent in agents:
        if experiment.averages and agent.rule.w is None:
            assert (inputs.min(axis=0) - 1e-9 <= agent.x).all(), "not a mean of the inputs"
            assert (agent.x <= inputs.max(axis=0) + 1e-9).all(), "not a mean of the inputs"
        elif experiment.averages:
            z = agent.rule.split(agent.rule.message)["z"]
            off = np.linalg.norm(z - agent.rule.w @ inputs)
            assert off <= getattr(agent.rule, "bound", 0) + 1e-9, "z is not w · X"
            error = np.linalg.norm(agent.x - inputs[agent.participants() or ...].mean(axis=0))
            assert error <= agent.certificate() * np.linalg.norm(inputs, axis=1).max() + 1e-9
        else:
            (moved, value, counted), algorithm = agent.x[:: len(agent.x) // 2], experiment.algorithm
            papers = algorithm.rule is PulmDgd
            taken = counted if papers else moved
            error = {None: 1e-6, 16: 1e-3, 8: 0.08}[algorithm.bits]
            most = (agent.step + agent.skipped * algorithm.local_steps) / (1 - algorithm.momentum)
            assert agent.step == experiment.steps or not all_steps
            assert taken >= agent.step * (1 - error), "it claims steps that nobody took"
            assert taken <= most * (1 + error), "it holds more steps than anybody took"
            # The paper's mixing shortens a step while nodes are away, by at most their share.
            assert 1 / experiment.nodes <= moved / taken <= 1.2, "its steps have a wrong length"
            undisturbed = 0.15 + 9.85 * (1 - experiment.algorithm.step_size) ** moved
            near = 1 if experiment.algorithm.overlap else 0.3
            if algorithm.rule is SingleLoop:
                # Its corrections move single nodes apart, and cancel in their mean.
                middle = np.mean([it.x[1] for it in agents])
                assert middle == pytest.approx(undisturbed, abs=near), "the loss is not near"
                near += max(abs(it.rule.tracking.c[1]) for it in agents)
            assert value == pytest.approx(undisturbed, abs=near), "the loss is not near"


def judge_schedules(settings, seeds, folder):
    """Returns how many were disturbed, and how many went back to their checkpoints."""
    task, disturbed, went_back = small_task(settings), 0, 0
    for seed in seeds:
        try:
            with counting_whole_steps():
                world = world_of(task, folder / "run", seed, faults=1 + seed % 6).run()
                judge(world, task)
                assert replay(world.run_folder, task) > 0
        except BaseException as error:
            error.add_note(f"on the schedule with seed {seed}")
            raise
        disturbed += bool(absences(world.run_folder))
        went_back += any(
            node.program.journal.epoch > 0 < node.inner.pacer.epoch.previous for node in world.nodes
        )
        shutil.rmtree(folder / "run")
    return disturbed, went_back


@pytest.mark.parametrize("settings", TRIED_RULES, ids=str)
def test_every_schedule_of_crashes_gives_a_right_result_that_replays(settings, tmp_path):
    count = thorough(5, 200) if settings in (PAPER, DGD, PULM) else thorough(3, 30)
    disturbed, went_back = judge_schedules(settings, range(count), tmp_path)
    assert count < 20 or (disturbed > count / 4 and went_back)


def adopt_nonsense(rule, inbox):
    rule.restore({name: array + 7 for name, array in rule.state().items()})


def skip_every_third_period(open_period):
    return lambda agent, period, round: open_period(agent, period + (period % 3 == 1), round)


@pytest.mark.parametrize(
    ("settings", "target", "name", "mutant", "said"),
    [
        (PAPER, Rule, "adopt", adopt_nonsense, "not near|nobody took|more steps"),
        (PULM, Pulm, "adopt", adopt_nonsense, "z is not w"),
        (DGD, Rule, "adopt", lambda *_: None, "nobody took"),
        (PAPER, Agent, "_open", skip_every_third_period(Agent._open), "nobody took"),
    ],
    ids=["nonsense in training", "nonsense in averaging", "no adopting", "a third is not taken"],
)
def test_the_oracle_catches_a_mutant(settings, target, name, mutant, said, tmp_path, monkeypatch):
    monkeypatch.setattr(target, name, mutant)
    with pytest.raises(AssertionError, match=said):
        judge_schedules(settings, range(40), tmp_path)


@pytest.mark.parametrize("mutant", [False, True], ids=["as it is", "with no rollback"])
def test_when_only_a_recovering_node_is_left_all_roll_back(mutant, tmp_path, monkeypatch):
    """Node 0 comes back deaf, so it is still recovering when the other three are killed."""
    task = small_task(DGD | {"network.kind": "full"})
    world = world_of(task, tmp_path, seed=0, faults=0)
    world.at(2, lambda: world.kill(world.nodes[0], 1.2))
    world.at(2, world.cut, [1, 2, 3], [0], 4)
    for node in (1, 2, 3):
        world.at(5, lambda node=node: world.kill(world.nodes[node], 1.5))
    if mutant:
        monkeypatch.setattr(Step, "vote", lambda _: Vote(up_to_date=True))
    with pytest.raises(AssertionError, match=r"no node has|deadlock") if mutant else nullcontext():
        judge(world.run(), task)


@pytest.mark.parametrize("settings", TRIED_RULES, ids=str)
@pytest.mark.parametrize("faults", ["none", "all nodes killed", "the coordinator too"])
def test_reordering_and_the_death_of_all_change_no_bit(settings, faults, tmp_path):
    experiment = load_experiment(None, SMALL | settings)
    task, expected = build_task(experiment), simulate(experiment, tmp_path / "calm").parameters

    def kill_all(world):
        for victim in [*world.nodes, *[world.coordinator] * (faults == "the coordinator too")]:
            world.kill(victim, world.random.uniform(1.5, 3))

    for seed in range(thorough(1, 5)):
        world = world_of(task, tmp_path / str(seed), seed, faults=0)
        if faults != "none":
            world.at(2.5 + seed / 7, kill_all, world)
        found = [node.program.agent.x for node in world.run().nodes]
        assert np.array_equal(found, expected), f"seed {seed}"
        assert len(world.killed) == (0 if faults == "none" else 4)
        assert absences(world.run_folder) == []


def test_a_node_frozen_past_the_coordinators_limit_does_not_blame_it(tmp_path):
    task = small_task({"runtime.coordinator_timeout": 5.0, "steps": 60})
    for seed in range(5):
        world = world_of(task, tmp_path / str(seed), seed, faults=0)
        world.at(2 + seed / 35, lambda world=world: setattr(world.nodes[0], "frozen_until", 12))
        assert not world.run().nodes[0].error
        assert [absence.node for absence in absences(world.run_folder)] == [0]
