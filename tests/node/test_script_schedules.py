"""Scripts whose nodes make different calls, under seeded schedules of crashes and loss."""

import itertools
import json
import random
import shutil
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from pulm import PulmError, load_experiment
from pulm_node.api.adapter import Slot
from pulm_node.api.callers import Caller
from pulm_node.api.calls import Call, Kind
from pulm_node.api.member import HAND_BACK, HAND_OVER
from pulm_node.api.script import Script
from pulm_node.journal import FolderJournal
from tests.node.schedule import RUNTIME, World
from tests.support import thorough

pytestmark = pytest.mark.usefixtures("on_schedule")
NODES = 3
SYNCS = ["barrier", *thorough([], ["neighbours", "auto", "barrier", "barrier"])]
SETTINGS = RUNTIME | {"nodes": NODES, "algorithm.rounds": 2, "runtime.pace": 0.02}
CLEAR = (
    "different calls|has ended|many more batches|run ended before|cannot catch up|heard no other"
)


class Counter:
    """x[0] counts the steps that went into it, and x[1] is its optimizer's mark for good."""

    gradient_norm = 1.0

    def __init__(self, mark, local_steps):
        self.x, self.local_steps = np.array([0, mark], float), local_steps

    def hand_in(self):
        pass

    take_back = hand_in

    def describe(self, mask):
        return "two numbers", 16

    def trained(self):
        return 1

    def open_step(self, mask, own):
        return self.x, np.array([-self.local_steps, 0.0])

    def close_step(self, mask, own, x):
        self.x = x

    def weights(self):
        return self.x

    def set_weights(self, x):
        self.x = x

    def manifest(self):
        return {"x": self.x.tolist()}

    def lacking(self, theirs, source, returning):
        return int(theirs != self.manifest()), 16

    def pack(self, mask):
        return json.dumps(self.x.tolist()).encode()

    def unpack(self, packed, mask):
        self.x = np.array(json.loads(packed))


class Plan:
    """One script, and how each node strays from it."""

    def __init__(self, seed):
        draw = random.Random(seed)
        optimizers, self.strays = draw.choice([0, 1, 1, 2]), draw.random() < 0.3
        self.mixing = draw.choice(["uniform", "least-squares", "least-squares"])
        epoch = [("step", slot) for _ in range(3) for slot in range(optimizers)]
        epoch += [("average", line) for line in range(2, 2 + draw.randrange(not optimizers, 3))]
        calls = [("average", 1)] * draw.randrange(2) + [("wrap", s) for s in range(optimizers)]
        calls += epoch * 6 + [("agree", 0)] * (optimizers and draw.random() < 0.5)
        self.calls = []
        for _ in range(NODES):
            skips = draw.choice([0, 0.1, 0.4])
            own = [(*call, turn) for turn, call in enumerate(calls)]
            own = [call for call in own if call[0] != "step" or draw.random() >= skips]
            if self.strays and draw.random() < 0.6:
                at = draw.randrange(optimizers + 1, len(own))
                own[at : at + draw.randrange(2)] = [("average", 9, -1)] * draw.randrange(2)
            self.calls.append(own)
        self.local_steps, self.overlap = draw.choice([1, 1, 2, 4]), draw.random() < 0.3
        self.by_turn = self.unsure = False
        self.means, self.saved = [], {}

    def value(self, node, line, turn):
        """Unless a restart may pair different passes through a loop, each has its own values."""
        return np.random.default_rng([node, line, turn + 1 if self.by_turn else 0]).normal(size=2)


class Program:
    def __init__(self, plan, experiment, node, folder, senders):
        self.plan, self.node, self.script = plan, node, Script(experiment, node, 10**6)
        self.journal = FolderJournal(folder, experiment, self.script, senders, 1)
        self.agreed = None

    def life(self, node):
        for wait in self.calls(node.engine):
            self.plan.unsure |= self.script.progress.unsure
            yield wait

    def calls(self, engine):
        script, plan = self.script, self.plan
        script.engine = engine
        try:
            yield from script.start()
            for kind, which, turn in plan.calls[self.node]:
                call = Call(Kind(kind), caller=Caller("train.py", 1, "main", which))
                if kind == "wrap":
                    yield from script.wrap(Slot(Counter(100 * which, plan.local_steps), 0), call)
                elif kind == "step":
                    if script.count_step(script.slots[which]):
                        for wait in script.take_step(script.slots[which]):
                            pause = 0.001 * (wait is HAND_OVER) + 0.03 * (wait is HAND_BACK)
                            yield (
                                replace(wait, deadline=engine.pacer.clock() + pause)
                                if pause
                                else wait
                            )
                elif kind == "agree":
                    yield from script.agree(call)
                    self.agreed = script.x.copy()
                else:
                    x = plan.value(self.node, which, turn)
                    call = call._replace(layout="shape (2,)", rounds=30)
                    plan.means.append((which, turn, (yield from script.average(x, call, 1e-3))))
            yield from script.end(Kind.END)
        except PulmError:
            engine.leave()
            raise
        engine.leave()


def judge(seed, folder, sync):
    """Returns what happened, for a census."""
    plan, faults = Plan(seed), seed % 4
    chosen = {f"algorithm.{it}": getattr(plan, it) for it in ("mixing", "local_steps", "overlap")}
    experiment = load_experiment(None, SETTINGS | chosen | {"runtime.sync": sync})
    world = World(experiment, partial(Program, plan, experiment), folder, seed, faults)
    if freezes_only := seed % 3 == 0:
        world.kill = lambda victim, pause: setattr(victim, "frozen_until", world.now + 2 * pause)
    for _ in range(faults and world.self_paced and seed % 5):
        world.at(world.random.uniform(0.5, 4), world.break_links)
    plan.by_turn = freezes_only and not plan.strays
    world.run()
    for line, turn, mean in plan.means:
        # A node that misses its first call is as one that was restarted, and may pair other passes.
        passes = {it for kind, at, it in plan.calls[0] if (kind, at) == ("average", line)}
        loose = plan.by_turn and plan.unsure
        pairings = itertools.product(passes, repeat=NODES) if loose else [[turn] * NODES]
        inputs = np.array([[plan.value(i, line, it) for i, it in enumerate(p)] for p in pairings])
        bounds = mean.certificate * np.linalg.norm(inputs, axis=2).max(axis=1) + 1e-9
        errors = np.linalg.norm(mean.value - inputs.mean(axis=1), axis=1)
        assert (errors <= bounds).any(), "a certificate is false"
    for node in world.nodes:
        for number, slot in enumerate(node.program.script.slots):
            taken, mark = slot.adapter.x
            assert mark == pytest.approx(100 * number), "two optimizers' weights were mixed"
            if plan.mixing == "least-squares":
                # This counter leaves out the period that `agree` cuts short.
                # Sides that merge go on with the count of one, and with the mean of their weights.
                claimed = round(slot.steps - taken, 6)
                assert (world.self_paced and faults) or 0 <= claimed < 2 * plan.local_steps - 1, (
                    "it claims steps that nobody took"
                )
    errors = [node.error for node in world.nodes if node.error]
    for error in errors:
        with pytest.raises(PulmError, match=CLEAR):
            raise error
    if not (faults or plan.strays):
        assert all("many more batches" in str(error) for error in errors), errors
        assert all(mean.certificate <= 1e-3 or mean.rounds == 30 for *_, mean in plan.means)
        agreed = [node.program.agreed for node in world.nodes]
        assert agreed[0] is None or (not errors and len({x.tobytes() for x in agreed}) == 1)
    lagged = any(node.program.script.progress.lag for node in world.nodes)
    return {"error": bool(errors), "caught up": lagged and not errors, "killed": bool(world.killed)}


def judge_all(seeds, folder, sync="barrier"):
    census = []
    for seed in seeds:
        try:
            census.append(judge(seed, folder / "run", sync))
        except BaseException as error:
            error.add_note(f"on the schedule with seed {seed}")
            raise
        shutil.rmtree(folder / "run")
    return {key: np.mean([each[key] for each in census]) for key in census[0]}


@pytest.mark.parametrize(("part", "sync"), [*enumerate(SYNCS)])
def test_every_outcome_is_the_right_value_or_a_clear_error(part, sync, tmp_path):
    count = thorough(30, 100)
    shares = judge_all(range(part * count, (part + 1) * count), tmp_path, sync)
    assert 0 < shares["error"] < 0.45, shares
    assert shares["caught up"] > 0, shares
    assert shares["killed"] > 0.1, shares


def test_a_restarted_script_goes_on_in_the_channel_model_where_the_others_are(tmp_path):
    plan, experiment = Plan(0), load_experiment(None, SETTINGS)
    plan.local_steps, plan.calls = 1, [[("wrap", 0, 0), *[("step", 0, 0)] * 60]] * NODES
    world = World(experiment, partial(Program, plan, experiment), tmp_path, 0, 0)
    world.at(2, lambda: world.kill(world.nodes[2], 1.5))
    assert len({node.program.script.channel_round for node in world.run().nodes}) == 1
    assert world.nodes[2].program.script.progress.lag


def test_a_source_that_is_restarted_during_a_fetch_does_not_send_its_first_weights():
    script = Script(load_experiment(None, SETTINGS), 0, 10**6)
    script.slots.append(Slot(Counter(0, 1), 0))

    def sent(fetch):
        operation = script._fetching(fetch, needed=False)
        operation.begin(0, 0, up_to_date=False)
        operation.hear([])
        return operation.send()

    # Its former self offered the weights of step 7. This process has offered those of step 0.
    script._offered[0] = 0
    assert sent(Call(Kind.FETCH, number=7, mask=1, node=0)) is None
    assert sent(Call(Kind.FETCH, number=0, mask=1, node=0)).tobytes() == b"[0.0, 0.0]"


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("target", "name", "mutant", "said"),
    [
        (Caller, "may_be", lambda *_, **__: True, "certificate is false"),
        (Counter, "unpack", lambda *_: None, "nobody took"),
    ],
    ids=["any two averages meet", "a returning node keeps its weights"],
)
def test_the_oracle_catches_a_mutant(target, name, mutant, said, tmp_path, monkeypatch):
    monkeypatch.setattr(target, name, mutant)
    with pytest.raises(AssertionError, match=said):
        judge_all([seed for seed in range(120) if seed % 4], tmp_path)


def test_scripts_end_together_after_the_fast_side_has_taken_the_slow_sides_count(tmp_path):
    """A freeze gives the slow side more epoch changes, so it is the fast side that jumps."""
    plan = Plan(0)
    plan.local_steps, plan.calls = 1, [[("wrap", 0, 0), *[("step", 0, 0)] * 200]] * 4
    settings = {"nodes": 4, "network.kind": "full", "runtime.sync": "neighbours"}
    experiment = load_experiment(None, SETTINGS | settings | {"algorithm.mixing": "least-squares"})
    world = World(experiment, partial(Program, plan, experiment), tmp_path, 0, 0)
    world.computing[0] = 0.08
    world.at(2, world.partition, [0, 1], 8)
    world.at(4, lambda: setattr(world.nodes[1], "frozen_until", 6))
    scripts = [node.program.script for node in world.run().nodes if not node.error]
    assert [script.step for script in scripts] == [scripts[0].step] * 4
    assert all(script.step < script.x[0] < 200 for script in scripts)
