"""A cluster as a user's own script sees it."""

import inspect
import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self, SupportsFloat, TypeVar

from pulm.arrays import is_finite
from pulm.errors import InputError, RunError
from pulm.experiment.settings import AlgorithmSettings
from pulm_node.api.adapter import Slot
from pulm_node.api.callers import Caller, caller_of
from pulm_node.api.calls import Call, Kind
from pulm_node.api.session import Session
from pulm_node.api.values import Values

if TYPE_CHECKING:
    import torch

log = logging.getLogger("pulm")
Optimizer = TypeVar("Optimizer", bound="torch.optim.Optimizer")
MOST_LOGGED = 32


@dataclass(frozen=True)
class Average:
    """The result of `Cluster.average`: the mean, a bound on its error, and the rounds taken."""

    value: Any
    """The mean over all nodes: numpy arrays of float64, in the shapes and dicts that were given."""
    certificate: float
    """The error is at most this times the largest norm of any node's values, plus rounding."""
    rounds: int
    nodes: int = 1
    """How many nodes the mean covers: all, or with `runtime.min_nodes` those that took part."""


class Cluster:
    """A script's handle on the cluster, which `join` returns.

    All nodes must call `wrap`, `average`, `agree` and `spread` in the same order. They may take
    different numbers of steps in between.
    """

    def __init__(self, index: int, nodes: int, session: Session | None) -> None:
        self.index = index
        """This node's index, from 0."""
        self.nodes = nodes
        """How many nodes there are."""
        self._session = session
        self._slots: dict[Any, Slot] = {}  # by optimizer

    @property
    def step(self) -> int:
        """How many steps the cluster has taken. A restarted script learns it in `wrap`."""
        return max((slot.newest_step for slot in self._slots.values()), default=0)

    def wrap(
        self,
        optimizer: Optimizer,
        model: "torch.nn.Module | None" = None,
        *,
        step: int = 0,
        max_grad_norm: float | None = None,
    ) -> Optimizer:
        """Make the optimizer's steps those of the whole cluster, and return the optimizer.

        Give the `model` too where it has buffers or weights that the optimizer does not hold. A
        script that has loaded a checkpoint gives its `step`. All nodes take the weights of the node
        with the highest step, which at a fresh start is node 0. A restarted node takes the
        cluster's weights. `max_grad_norm` clips the averaged gradient.
        """
        import torch

        from pulm_node.api.local import LocalStepsAdapter
        from pulm_node.api.optimizer import TorchAdapter, after_each_step, innermost

        inner = innermost(optimizer)
        algorithm = self._session.script.algorithm if self._session else AlgorithmSettings()
        # L-BFGS takes many gradients in one step, so there is no one gradient to average.
        by_updates = isinstance(inner, torch.optim.LBFGS) or algorithm.averages_updates
        if not 0 <= int(step) < 2**40:
            raise InputError(f"wrap got step={step}. Give the number of steps that were taken.")
        if max_grad_norm is not None and not max_grad_norm > 0:
            raise InputError("max_grad_norm must be above 0. Remove it to clip nothing.")
        if max_grad_norm and by_updates:
            raise InputError(
                "max_grad_norm clips the averaged gradient, and there is none with L-BFGS, "
                "local_steps, momentum, bits or overlap. Use torch's clip_grad_norm_ instead."
            )
        if inner in self._slots:
            return optimizer
        adapter = (
            LocalStepsAdapter(inner, model, algorithm.momentum)
            if by_updates
            else TorchAdapter(inner, model, max_grad_norm)
        )
        slot = Slot(adapter, int(step))
        if session := self._session:
            adapter.check_types()
            session.wrap(slot, Call(Kind.WRAP, caller=_caller()))
            adapter.attach(lambda: session.step(slot))
        elif max_grad_norm:
            adapter.attach(lambda: _step_alone(slot))
        else:  # Without a cluster, only count the optimizer's steps.
            after_each_step(inner, lambda: setattr(slot, "steps", slot.steps + 1))
        self._slots[inner] = slot
        return optimizer

    def average(
        self, array: Any, tolerance: float = 1e-9, rounds: int = 10_000, *, name: str = ""
    ) -> Average:
        """Return the mean of all nodes' numbers, arrays or tensors, or of dicts and lists of them.

        The call returns once every node's certificate is at most `tolerance`, or after `rounds`.
        Averages with different names are never mixed. Averages without a name are told apart by the
        line that calls them.
        """
        values = Values(array)
        if not is_finite(values.vector):
            raise InputError(f"node {self.index} cannot average numbers that are not finite.")
        if rounds < 1 or not tolerance >= 0:
            raise InputError("average needs rounds of at least 1, and a tolerance of at least 0.")
        if not (session := self._session):
            return Average(values.like(values.vector), 0.0, 0)
        call = Call(Kind.AVERAGE, layout=values.layout, rounds=int(rounds), name=str(name)[:200])
        call = call._replace(caller=_caller())
        mean = session.drive(session.script.average(values.vector, call, tolerance))
        if mean.certificate > tolerance > 0:
            log.warning(
                "node %d: after %d rounds the average's certificate is still %.1e. "
                "Is a node dead or cut off, or was this one away?",
                *(self.index, mean.rounds, mean.certificate),
            )
        return Average(values.like(mean.value), mean.certificate, mean.rounds, mean.nodes)

    def agree(self) -> None:
        """Give every node the same weights, bit for bit: their mean. Call it before saving.

        A node with fewer batches waits here, and meanwhile takes the others' steps with them.
        """
        if session := self._training("agree"):
            session.drive(session.script.agree(Call(Kind.AGREE, caller=_caller())))

    def spread(self) -> float:
        """Return how far apart the nodes' weights are.

        The result is a weight's root mean square distance from its mean over the nodes. Beyond 32
        weights it is an estimate, good to about an eighth.
        """
        if session := self._training("spread"):
            return session.drive(session.script.spread(Call(Kind.SPREAD, caller=_caller())))
        return 0.0

    def log(
        self, numbers: Mapping[str, SupportsFloat] | None = None, /, **named: SupportsFloat
    ) -> None:
        """Note numbers for the dashboard and the report, as in `log(loss=loss)`. It costs no
        rounds, and other nodes need not call it. `accuracy` is a share, from 0 to 1."""
        for name, given in {**(numbers or {}), **named}.items():
            try:
                number = float(given.detach() if hasattr(given, "detach") else given)
            except (TypeError, ValueError, RuntimeError):
                raise InputError(f"log needs one number for {name!r}. Take a mean first.") from None
            if not self._session:
                continue
            script = self._session.script
            if name == "loss":
                script.loss = number
            elif name == "accuracy":
                script.logged_accuracy = number if math.isfinite(number) else None
            elif name in script.logged or len(script.logged) < MOST_LOGGED:
                script.logged[str(name)] = number
            else:
                raise InputError(f"log keeps at most {MOST_LOGGED} names. Use fewer.")

    def close(self) -> None:
        """Leave the cluster, and let the others go on training without this node."""
        if self._session:
            self._session.end(Kind.CLOSE)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, *_: object) -> None:
        if self._session:
            fine = error is None or (isinstance(error, SystemExit) and not error.code)
            self._session.end(Kind.END if fine else None)

    def _training(self, call: str) -> Session | None:
        if not self._slots:
            raise RunError(f"{call} is about weights. Call cluster.wrap first.")
        return self._session


def _step_alone(slot: Slot) -> None:
    mask = slot.adapter.trained()
    x, g = slot.adapter.open_step(mask, own=True)
    slot.adapter.close_step(mask, True, x - g)
    slot.steps += 1


def _caller() -> Caller:
    frame = inspect.currentframe()
    caller = frame and frame.f_back and frame.f_back.f_back
    return caller_of(caller) if caller else Caller()
