"""Scripts on a seeded schedule. They make their calls on `Script`, as a `Session` does."""

import json
import math
import random
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pulm import PulmError, load_experiment
from pulm.experiment.file import with_script
from pulm.pieces import count_pieces, cut
from pulm_node.api import ending, weights
from pulm_node.api.adapter import Slot, StepVectors
from pulm_node.api.calls import Average, Call, State, Status
from pulm_node.api.learner import ScriptJournal
from pulm_node.api.script import Script
from pulm_node.api.steps import HAND_BACK, HAND_OVER
from pulm_node.waits import Source, Wait
from tests.node.schedule import RUNTIME, World

SETTINGS = RUNTIME | {"nodes": 3, "algorithm.rounds": 2, "runtime.pace": 0.02}
REAL_LINKS = {"network.kind": "full", "network.loss": 0}


class Counter:
    """An optimizer whose x[0] counts the steps that went into it. x[1] is its mark for good."""

    gradient_norm = 1.0
    training_weights = nullcontext

    def __init__(self, mark, local_steps, size):
        self.x, self.local_steps = np.zeros(size), local_steps
        self.x[1] = mark

    def submit(self, *_):
        pass

    discard_work = settle = compare_settings = submit

    def watched(self):
        return []

    def describe(self, mask):
        return "numbers", self.x.nbytes

    def trained(self):
        return 1

    def open_step(self, mask, own):
        g = np.eye(1, len(self.x))[0] * -self.local_steps
        return StepVectors(self.x, lambda part, _: g[part], True, self.draft())

    def close_step(self, mask, own, vectors):
        self.take_draft()

    def adopt(self, mask, vectors):
        self.take_draft()

    def weights(self):
        return self.x

    def draft(self):
        self.drafted = np.full_like(self.x, np.nan)
        return self.drafted

    def take_draft(self):
        self.x = self.drafted

    def manifest(self):
        return {"x": self.x[:2].tolist()}

    def lacking(self, theirs, source, returning):
        return int(returning or theirs != self.manifest()), self.x.nbytes

    def pack(self, mask, nodes):
        parts = cut(len(self.x), count_pieces(self.x.nbytes, nodes))
        return [json.dumps(self.x[part].tolist()).encode() for part in parts]

    def unpack(self, mask):
        self.fetched = []
        return self

    def add(self, piece):
        self.fetched += json.loads(piece)
        return True

    def finish(self):
        assert len(self.fetched) == len(self.x)
        self.x = np.array(self.fetched)
        return True


class Result(NamedTuple):
    node: int
    line: int
    turn: int
    mean: Average
    began: float
    seconds: float


@dataclass
class Plan:
    """One script: epochs of steps, each followed by averages on these lines.

    Its `loop` goes "straight" from step 0, begins at the cluster's step ("range"), or reads that
    before every step ("while"). A node that `strays` has other lines in one epoch.
    """

    optimizers: int = 1
    epochs: int = 6
    batches: int = 3
    lines: tuple[int, ...] = (2,)
    first_average: bool = False
    agrees: bool = True
    named: bool = False
    loop: str = "while"
    size: int = 2
    numbers: int = 2  # in an average
    rounds: int = 500  # the most for an average
    weights: tuple[float | None, ...] = (None,) * 9
    slowness: tuple[float, ...] = (1,) * 9
    apart: bool = False  # whether each node adds its index to its weights before it agrees
    seconds: float = 0.0  # that a batch takes, or an epoch without batches
    timeout: float = math.inf
    program: type | None = None  # a subclass of Program
    skips: dict[int, set[int]] = field(default_factory=dict)
    strays: dict[tuple[int, int], tuple[int, ...]] = field(default_factory=dict)
    results: list[Result] = field(default_factory=list)
    steps_at: dict[int, list[float]] = field(default_factory=dict)

    @classmethod
    def draw(cls, seed, optimizers=(0, 1, 1, 2)):
        draw = random.Random(seed)
        plan = cls(draw.choice(optimizers), first_average=draw.random() < 0.5)
        plan.lines = tuple(range(2, 2 + draw.randrange(not plan.optimizers, 3)))
        plan.agrees, plan.named = draw.random() < 0.6, draw.random() < 0.5
        plan.loop = draw.choice(["straight", "range", "while"])
        plan.seconds = draw.choice([0, 0.1, 0.2]) if plan.optimizers else draw.choice([0.3, 0.8])
        for node in range(3 * (plan.loop != "while")):
            share = draw.choice([0, 0, 0.1, 0.4])
            plan.skips[node] = {step for step in range(18) if draw.random() < share}
        if draw.random() < 0.15:
            plan.strays[draw.randrange(3), draw.randrange(6)] = draw.choice([(), (9,), (9, 2)])
        return plan

    def value(self, node, line, turn):
        return np.random.default_rng([node, line, turn + 1]).normal(size=self.numbers)

    def world(self, folder, seed=0, faults=0, settings=None, starts=None):
        experiment = with_script(
            load_experiment(None, SETTINGS | (settings or {})), folder / "a.py"
        )
        program = partial(self.program or Program, self, experiment)
        return World(experiment, program, folder, seed, faults, starts)


class Program:
    def __init__(self, plan, experiment, node, folder, senders):
        self.plan, self.node, self.experiment = plan, node, experiment
        self.journal = ScriptJournal(folder, experiment, node, senders)
        self.agreement = self.agreed = None

    def life(self, node):
        own = Status(random.Random(node.clock()).getrandbits(32), 0)
        self.script = self.journal.learner.script = Script(self.experiment, node, own, 10**6)
        self.clock = node.clock
        return self._life(node)

    def _life(self, node):
        try:
            yield from self.script.start()
            yield from self._calls(self.script, self.plan)
            yield from self.script.guarded(ending.end(self.script.recovery, is_last=True))
        except PulmError:
            self.script.board.update(state=State.LEFT, waiting=False)
            node.engine.leave()
            raise
        node.engine.leave()

    def cluster_step(self):
        return self.script.recovery.read_step()

    def _calls(self, script, plan):
        if plan.first_average:
            yield from self._average(1, 0)
        for number in range(plan.optimizers):
            slot = self._slot(number)
            yield from script.guarded(weights.wrap(script.recovery, slot, Call("wrap")))
        follows = plan.optimizers and plan.loop != "straight"
        step = self.cluster_step() if follows else 0
        while step < plan.epochs * plan.batches:
            if step not in plan.skips.get(self.node, ()):
                yield from self._batch(script, plan)
            step = self.cluster_step() if follows and plan.loop == "while" else step + 1
            if step % plan.batches == 0:
                turn = step // plan.batches - 1
                for line in plan.strays.get((self.node, turn), plan.lines):
                    yield from self._average(line, turn)
        if plan.agrees and plan.optimizers:
            self._move_apart(plan.apart * self.node)
            self.agreement = yield from script.guarded(script.agree(Call("agree")))
            self.agreed = script.weights()[:].copy()

    def _slot(self, number):
        counter = Counter(100 * number, self.experiment.algorithm.local_steps, self.plan.size)
        counter.slot, counter.node = Slot(counter, 0, 1, self.plan.weights[self.node]), self.node
        return counter.slot

    def _move_apart(self, distance):
        self.script.slots[0].adapter.x = self.script.slots[0].adapter.x + distance

    def _step(self, slot):
        if self.script.count_step(slot):
            yield from self.script.guarded(self.script.take_step(slot))

    def _pause(self, seconds):
        until = self.clock() + seconds
        while self.clock() < until:
            yield Wait(Source.NOTHING, until)

    def _batch(self, script, plan):
        seconds = plan.seconds * plan.slowness[self.node]
        yield from self._pause(seconds if script.slots else seconds / plan.batches)
        for slot in script.slots:
            for wait in self._step(slot):
                pause = 0.001 * (wait is HAND_OVER) + 0.03 * (wait is HAND_BACK)
                yield replace(wait, deadline=self.clock() + pause) if pause else wait
        plan.steps_at.setdefault(self.node, []).append(self.clock())

    def _average(self, line, turn):
        plan, began = self.plan, self.clock()
        call = Call("average", f"{line} {turn}" * plan.named, "shape (2,)", f"a.py:{line}")
        x = plan.value(self.node, line, turn)
        averaging = self.script.means.average(
            x, call, 1e-3, plan.rounds, plan.timeout, plan.weights[self.node]
        )
        mean = yield from self.script.guarded(averaging)
        plan.results.append(Result(self.node, line, turn, mean, began, self.clock() - began))
