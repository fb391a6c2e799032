"""A cluster as a user's own script sees it."""

import math
import os
import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self, SupportsFloat, TypeVar

import numpy as np

from pulm.arrays import is_finite
from pulm.errors import InputError, PulmError, RunError
from pulm.experiment.settings import AlgorithmSettings
from pulm.machine import free_memory
from pulm_node.api import weights
from pulm_node.api.adapter import Slot
from pulm_node.api.calls import Agreement, Average, Call
from pulm_node.api.own_view import OwnView
from pulm_node.api.session import Session
from pulm_node.api.short_errors import ShortErrors
from pulm_node.api.values import Values
from pulm_node.status import TAKING_PART, ClusterStatus, NodeStatus

if TYPE_CHECKING:
    import torch

    from pulm_node.api.optimizer import TorchAdapter

Optimizer = TypeVar("Optimizer", bound="torch.optim.Optimizer")
MOST_LOGGED = 32
STATE_VERSION = 1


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
        self._session, self._view = session, OwnView(session) if session else None
        self._slots: list[tuple[Slot, TorchAdapter]] = []
        self._loaded: dict[str, Any] = {"optimizers": []}

    @property
    def step(self) -> int:
        """How many steps the cluster has taken. A restarted script learns it in `wrap`.

        With `algorithm.local_seconds`, a whole period counts as one step.
        """
        if self._session:
            return self._session.script.recovery.tell_step()
        return max((slot.newest_step for slot, _ in self._slots), default=0)

    def wrap(
        self,
        optimizer: Optimizer,
        model: "torch.nn.Module | None" = None,
        *,
        step: int = 0,
        max_grad_norm: float | None = None,
        weight: float | None = None,
    ) -> Optimizer:
        """Make the optimizer's steps those of the whole cluster, and return the optimizer.

        Give the `model` too where it has buffers or weights that the optimizer does not hold. A
        script that has loaded a checkpoint gives its `step`, or calls `load_state_dict` first.
        All nodes take the weights of the node with the highest step, which at a fresh start is
        node 0. A restarted node takes the cluster's weights. `max_grad_norm` clips the averaged
        gradient. `weight` says how much this node's data counts, as in `weight=len(dataset)`.
        """
        import torch

        from pulm_node.api.local import LocalStepsAdapter
        from pulm_node.api.optimizer import TorchAdapter, innermost
        from pulm_node.api.sparse import SparseAdapter

        inner = innermost(optimizer)
        session = self._session
        algorithm = session.script.experiment.algorithm if session else AlgorithmSettings()
        # L-BFGS takes many gradients in one step, so there is no one gradient to average.
        by_updates = isinstance(inner, torch.optim.LBFGS) or algorithm.averages_updates
        if not 0 <= int(step) < 2**40:
            raise InputError(f"wrap got step={step}. Give the number of steps that were taken.")
        if max_grad_norm is not None and not max_grad_norm > 0:
            raise InputError("max_grad_norm must be above 0. Remove it to clip nothing.")
        if max_grad_norm and by_updates:
            raise InputError(
                "max_grad_norm clips the averaged gradient, and there is none with L-BFGS, "
                "local_steps, local_seconds, momentum, bits, top_k, overlap or another rule. Use "
                "torch's clip_grad_norm_ instead."
            )
        weight = _checked_weight(weight, "wrap")
        if any(adapter.optimizer is inner for _, adapter in self._slots):
            return optimizer
        sparse = None
        if session and algorithm.top_k:
            script = session.script
            sparse = SparseAdapter(inner, model, script.experiment, self.index, script.incarnation)
        adapter = sparse or (
            LocalStepsAdapter(inner, model, algorithm)
            if by_updates
            else TorchAdapter(inner, model, max_grad_norm)
        )
        slot = Slot(adapter, int(step), adapter.trained(), weight, sparse)
        for saved in self._loaded["optimizers"][len(self._slots) :][:1]:
            slot.steps, slot.pending = saved["steps"], saved["pending"]
            slot.resumed_at = self._loaded["channel_round"]
            slot.own_pending = saved.get("local_steps", slot.pending)
            slot.apart = np.array(saved.get("apart", ()), float)
            slot.rules.load_state_dict(saved.get("rule", {}))
            adapter.load_state_dict(saved)
        if session:
            adapter.check_types()
            _check_can_wrap(session, adapter, weight)
            session.wrap(slot, Call("wrap", line=_line()))
            adapter.attach(lambda: session.step(slot))
            if slot.pending >= session.script.steps.period:  # It was saved in mid-exchange.
                session.take_step(slot)
        elif max_grad_norm:
            adapter.attach(lambda: _step_alone(slot))
        else:
            adapter.count_steps(lambda: setattr(slot, "steps", slot.steps + 1))
        self._slots.append((slot, adapter))
        return optimizer

    def average(
        self,
        array: Any,
        tolerance: float = 1e-9,
        rounds: int = 10_000,
        *,
        name: str = "",
        timeout: float | None = None,
        weight: float | None = None,
    ) -> Average:
        """Return the mean of numbers, arrays or tensors, or of dicts and lists of them.

        The mean is of the nodes that take part. Look at the result's `ok`: it is False without a
        quorum, if the certificate is above `tolerance` after `rounds` or `timeout` seconds, and if
        this node has missed the call. Averages with different names are never mixed. With a
        `weight` on every node, such as its number of samples, the mean is the weighted one.
        """
        values, weight = Values(array), _checked_weight(weight, "average")
        if weight == 0:  # The mean of no samples is often NaN.
            values.vector = np.nan_to_num(values.vector, posinf=0, neginf=0)
        if not is_finite(values.vector):
            raise InputError(
                f"node {self.index} cannot average numbers that are not finite, or masked "
                "entries. Fill them in, or give weight=0 if this node has no value."
            )
        if rounds < 1 or not tolerance >= 0:
            raise InputError("average needs rounds of at least 1, and a tolerance of at least 0.")
        if timeout is not None and not timeout > 0:
            raise InputError("average needs a timeout above 0 seconds, or none.")
        if not (session := self._session):
            alone = 2 - 2 / self.nodes  # A loader's worker has a node's index, but not its links.
            ok = not alone and weight != 0
            return Average(values.like(values.vector), alone, 0, 1, (self.index,), ok)
        call = Call("average", str(name)[:200], values.layout, _line())
        limits = float(tolerance), int(rounds), float(timeout or math.inf), weight
        mean = session.drive(session.script.means.average(values.vector, call, *limits))
        return replace(mean, value=values.like(mean.value))

    def agree(self) -> Agreement:
        """Give the nodes that are there the same weights, bit for bit: their mean.

        Call it before saving. It raises RunError without a quorum. A node with fewer batches waits
        here, and meanwhile takes the others' steps with them. With `algorithm.top_k`, the last
        steps go out as one more update, and all take the weights that hold the most updates.
        """
        if session := self._training("agree"):
            return session.drive(session.script.agree(Call("agree", line=_line())))
        return Agreement((self.index,))

    def state_dict(self) -> dict[str, Any]:
        """Return what pulm adds to a checkpoint. Take it before the model's and the optimizer's.

        That is the step, pulm's momentum, the local steps that are not averaged yet, what a rule
        of your own remembers, and with `algorithm.top_k` what has not been sent and which updates
        the weights hold.
        """
        if session := self._session:
            session.settle()
        optimizers = [_saved(slot) | adapter.state_dict() for slot, adapter in self._slots]
        channel_round = session.script.steps.channel_round if session else 0
        return {"version": STATE_VERSION, "channel_round": channel_round, "optimizers": optimizers}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Resume from what `state_dict` returned. Call it before `wrap`."""
        if self._slots:
            raise RunError("load_state_dict must come before wrap, as must the model's.")
        if not isinstance(state, Mapping) or state.get("version") != STATE_VERSION:
            raise InputError("load_state_dict needs what cluster.state_dict() returned.")
        self._loaded = dict(state)

    def spread(self) -> float:
        """Return how far apart the nodes' weights are.

        The result is a weight's root mean square distance from its mean over the nodes. Beyond 32
        weights it is an estimate, good to about an eighth.
        """
        if session := self._training("spread"):
            call = Call("spread", line=_line())
            return session.drive(weights.spread(session.script.recovery, call))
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
            script = self._session.journal.learner
            if name == "loss":
                script.loss = number
            elif name == "accuracy":
                script.logged_accuracy = number if math.isfinite(number) else None
            elif name in script.logged or len(script.logged) < MOST_LOGGED:
                script.logged[str(name)] = number
            else:
                raise InputError(f"log keeps at most {MOST_LOGGED} names. Use fewer.")

    def status(self) -> ClusterStatus:
        """Return what this node knows of the cluster now. Print it, or look at `ok` and `nodes`.

        That is its own state, whom it hears and what it waits for, and the states of the nodes
        that it hears. It sends nothing and never waits, and any thread may call it.
        """
        if self._view:
            return self._view.status()
        own = NodeStatus(self.index, TAKING_PART, self.step, 0, hears={})
        return ClusterStatus("running", [own], step=self.step)

    def close(self) -> None:
        """Leave the cluster, and let the others go on training. All hooks are removed."""
        self._leave(is_last=False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, *_: object) -> None:
        fine = error is None or (isinstance(error, SystemExit) and not error.code)
        self._leave(True if fine else None)
        if isinstance(error, PulmError) and self._session:  # It is yet to be printed.
            ShortErrors()

    def _leave(self, is_last: bool | None) -> None:
        if self._session:
            self._session.end(is_last)
            ShortErrors.remove()
        for _, adapter in self._slots:
            adapter.detach()

    def _training(self, call: str) -> Session | None:
        if not self._slots:
            raise RunError(f"{call} is about weights. Call cluster.wrap first.")
        return self._session


def _saved(slot: Slot) -> dict[str, Any]:
    saved: dict[str, Any] = {"steps": slot.steps, "pending": slot.newest_step - slot.steps}
    if slot.timer:
        saved["local_steps"] = slot.own_handed + slot.own_pending
    if slot.apart is not None and slot.apart.any():
        saved["apart"] = slot.apart.tolist()
    if remembered := slot.rules.state_dict():
        saved["rule"] = remembered
    return saved


def _checked_weight(weight: Any, call: str) -> float | None:
    if weight is None:
        return None
    with suppress(TypeError, ValueError, RuntimeError, OverflowError):
        if not isinstance(weight, str | bytes) and 0 <= float(weight) < math.inf:
            return float(weight)
    raise InputError(
        f"{call} got weight={weight!r:.40}. Give one number of at least 0, such as len(dataset)."
    )


def _check_can_wrap(session: Session, adapter: "TorchAdapter", weight: float | None) -> None:
    if session.script.experiment.task.weighting == "samples" and weight is None:
        raise InputError(
            'task.weighting = "samples" needs this node\'s number of samples, which only the '
            "script knows. Write wrap(optimizer, model, weight=len(dataset))."
        )
    if (needed := adapter.memory_needed()) > (free := free_memory()):
        raise InputError(
            f"training this model with the cluster needs at least {needed / 1e6:,.0f} MB more, and "
            f"node {session.script.index} has {free / 1e6:,.0f} MB free. Give it more memory, or "
            "freeze some weights. Local steps without momentum or overlap need the least."
        )


def _step_alone(slot: Slot) -> None:
    mask = slot.adapter.trained()
    vectors = slot.adapter.open_step(mask, own=True)
    vectors.draft[:] = (x := vectors.x[:]) - vectors.g(slice(None), x)
    slot.adapter.close_step(mask, True, vectors)
    slot.steps += 1


def _line() -> str:
    """Return the file and line from which the script has called a method of `Cluster`."""
    frame = sys._getframe(2)
    return f"{os.path.basename(frame.f_code.co_filename)[:100]}:{frame.f_lineno}"
