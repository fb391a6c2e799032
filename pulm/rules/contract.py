"""Checks of the contract that built-in and users' rules must meet. They need no test framework."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pulm.arrays import Heard, Vector
from pulm.errors import InputError, RunError
from pulm.experiment.file import declaration_fault
from pulm.experiment.settings import AlgorithmSettings
from pulm.experiment.toml import checked
from pulm.rules import with_bits
from pulm.rules.base import Rule
from pulm.rules.guard import Guard


def check_rule(rule: type[Rule], within: float = 1.0, **settings: Any) -> None:
    """Test a subclass of `Rule` on small simulated clusters. It needs no test framework.

    `rule` is the class itself. `settings` are keys of `[algorithm]`, pulm's or the rule's own, as
    in `check_rule(Momentum, beta=0.7)`; `rounds` is 3 unless it is given. The checks are:

    - `x` and the messages keep their size and type, in float32 and in float64. Neither they nor the
      arrays that the rule `remembers` are changed in place.
    - Two equal runs give the same bits, and so does a run that is restored from `Rule.state`.
    - A lone node keeps its vector, or finds its own optimum.
    - Six nodes that lose half their messages end at most `within` away from their common optimum
      or mean. Nodes that ignored each other would end up to 2.5 away.
    - A node that has missed rounds takes the others' parameters by `Rule.adopt`.

    Returns `None` if all checks pass, and otherwise raises an `AssertionError` that lists each
    failure. Raises `InputError` if a setting is wrong.
    """
    if fault := declaration_fault(rule):
        raise AssertionError(f"{getattr(rule, '__name__', rule)} {fault}.")
    given = {"name": f"rule.py:{rule.__name__}", "rounds": 3, "mixing": rule.mixings[0]} | settings
    algorithm = checked(AlgorithmSettings, given, "check_rule", rule, rule.Settings.model_fields)
    bench, faults = Bench(rule, algorithm, within), []
    for check in CHECKS:
        try:
            with np.errstate(all="ignore"):
                fault = check(bench)
        except (RunError, InputError) as error:
            fault = str(error)
        faults += [fault] if fault else []
    if faults:
        lines = "".join(f"\n- {fault}" for fault in dict.fromkeys(faults))
        raise AssertionError(f"{rule.__name__} breaks the contract:{lines}")


@dataclass(frozen=True)
class Bench:
    """A small simulated cluster for checking a rule.

    Node i minimises ‖x − i‖²/2, or averages its input. The links depend only on the step.
    """

    rule: type[Rule]
    algorithm: AlgorithmSettings
    within: float

    def guards(self, inputs: Vector) -> list[Guard]:
        return [Guard(self.rule, i, len(inputs), x, self.algorithm) for i, x in enumerate(inputs)]

    def rounded(self, guards: list[Guard]) -> list[Rule]:
        return [with_bits(guard, 0) for guard in guards]

    def nodes(self, inputs: Vector) -> list[Rule]:
        return self.rounded(self.guards(inputs))

    def begin(self, nodes: list[Rule], step: int) -> None:
        for node in nodes:
            g = np.empty(0) if self.rule.averages else node.x - node.i
            if self.rule.second_order:
                g = np.concatenate([g, [g @ g / 2], np.eye(len(g)).ravel()])
            elif self.rule.takes_loss:
                g = np.append(g, g @ g / 2)
            node.begin(step, g)

    def turns(self, nodes: list[Rule], steps: range) -> Iterator[bool]:
        """Run the steps, yielding False before each round and True after each step."""
        for step in steps:
            draw = np.random.default_rng(step)
            self.begin(nodes, step)
            for _ in range(self.algorithm.rounds if self.rule.several_rounds else 1):
                yield False
                messages = [node.speak() for node in nodes]
                for node in nodes:
                    heard = np.flatnonzero(draw.random(len(nodes)) < 0.5)
                    senders = heard[heard != node.i].tolist()
                    node.hear(Heard([messages[j] for j in senders], senders))
            for node in nodes:
                node.end()
            yield True

    def advance(self, nodes: list[Rule], steps: range) -> Vector:
        for _ in self.turns(nodes, steps):
            pass
        return np.array([node.x for node in nodes])


def _keeps_types_and_changes_nothing_in_place(bench: Bench) -> str | None:
    for dtype in (np.float32, np.float64):
        guards = bench.guards(np.arange(12, dtype=dtype).reshape(4, 3))
        nodes, inner, shown = bench.rounded(guards), guards[1].inner, []
        for ended in bench.turns(nodes, range(45)):
            # A message of `Part`s is shown to nobody: only its bytes are.
            sent = {} if guards[1].layout else {"message": inner.message}
            arrays = {"x": inner.x} | inner.state() if ended else sent
            shown += [(name, array, np.array(array)) for name, array in arrays.items()]
        for name, array, then in shown:
            if not np.array_equal(array, then):
                return f"It changes its {name} in place, as by +=. Make a new array instead."
        if bench.rule.tracks_w and (nodes[1].w_error() is None or nodes[1].certificate() is None):
            return "It declares tracks_w, but leaves self.w unset."
    return None


def _repeats_and_resumes_bit_for_bit(bench: Bench) -> str | None:
    inputs = np.random.default_rng(0).normal(size=(5, 3))
    unbroken = bench.advance(bench.nodes(inputs), range(50))
    if not np.array_equal(unbroken, bench.advance(bench.nodes(inputs), range(50))):
        return "Two equal runs differ, so none would replay. Seed what is random by node and step."
    for stop in (0, 7, 20, 33):
        nodes, restored = bench.nodes(inputs), bench.nodes(inputs)
        bench.advance(nodes, range(stop))
        for node, other in zip(nodes, restored, strict=True):
            other.restore(node.state())
        if not np.array_equal(unbroken, bench.advance(restored, range(stop, 50))):
            return f"Restored at step {stop}, it gives other bits. Name all state in `remembers`."
    return None


def _works_alone(bench: Bench) -> str | None:
    x = bench.advance(bench.nodes(np.full((1, 2), 3.0)), range(200))
    goal = 3 if bench.rule.averages else 0
    return f"A lone node ends at {x[0, 0]:.3g}, not {goal}." if abs(x - goal).max() > 0.3 else None


def _comes_near_the_mean(bench: Bench) -> str | None:
    error = abs(bench.advance(bench.nodes(np.arange(6.0)[:, None]), range(500)) - 2.5).max()
    if error > bench.within:
        return (
            f"With half of all messages lost, a node ends {error:.3g} from the common goal, and "
            f"not within {bench.within:g}. If the rule is not made for loss, raise `within`."
        )
    return None


def _adopts_the_others_parameters(bench: Bench) -> str | None:
    inputs = np.arange(6.0)[:, None] if bench.rule.averages else np.full((6, 1), -100.0)
    if not bench.guards(inputs)[0].adopts:
        return None
    nodes, stale = bench.nodes(inputs), bench.nodes(inputs)[0]
    others = bench.advance(nodes, range(200))[2:4]
    bench.begin(nodes, 200)
    stale.adopt(Heard([nodes[2].speak(), nodes[3].speak()], (2, 3)))
    if abs(stale.x - others.mean()).max() > 0.5:
        return "After missing rounds, it does not take the others' x. Define adopt(inbox)."
    return None


CHECKS: list[Callable[[Bench], str | None]] = [
    _keeps_types_and_changes_nothing_in_place,
    _repeats_and_resumes_bit_for_bit,
    _works_alone,
    _comes_near_the_mean,
    _adopts_the_others_parameters,
]
