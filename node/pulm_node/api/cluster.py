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
    """A script's handle on its cluster. Get one from `join`.

    `wrap`, `average`, `agree` and `spread` are *collectives*: every node must call them in the same
    order, and each waits for the other live nodes. Between two collectives, nodes may take
    different numbers of optimizer steps. A node that waits takes part in the others' steps with a
    gradient of zero. A collective needs a *quorum*, which is `runtime.min_nodes` nodes, or by
    default a majority. A node that was dead, frozen or cut off catches up by itself.

    Make all calls except `status` from one thread. A collective raises `pulm.InputError` if the
    nodes make different calls. It raises `pulm.RunError` if this node has left the cluster, if
    another node has stopped all with an error, or if this node cannot catch up.

    When a script runs to its end, or a `with` block on the cluster ends without an error, training
    stops on all nodes. After an exception or `close`, the other nodes go on.
    """

    def __init__(self, index: int, nodes: int, session: Session | None) -> None:
        self.index = index
        """This node's index, from 0."""
        self.nodes = nodes
        """How many nodes the experiment has, whether or not all are running."""
        self._session, self._view = session, OwnView(session) if session else None
        self._slots: list[tuple[Slot, TorchAdapter]] = []
        self._loaded: dict[str, Any] = {"optimizers": []}

    @property
    def step(self) -> int:
        """How many optimizer steps the cluster has taken. It is 0 before `wrap`.

        Count your loop and your scheduler by it, so that a node that was restarted or away jumps to
        the present. With several optimizers, it is the highest of their counts. With
        `algorithm.local_seconds`, all the steps between two averagings count as one.
        """
        if self._session:
            return self._session.script.recovery.read_step()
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
        """Make each `optimizer.step()` a step of the whole cluster, and return the same optimizer.

        This is a collective. All nodes start from the weights of the node with the highest step,
        which at a fresh start is node 0. A restarted node takes the cluster's current weights,
        optimizer state and step. Wrapping the same optimizer again changes nothing.

        Arguments:

        - `optimizer`: a torch optimizer, or a wrapper of one such as Lightning's or Opacus's.
        - `model`: the module that it trains. Give it so that buffers, and weights that the
          optimizer does not hold, are shared too.
        - `step`: how many steps the weights have had, if the script has loaded a checkpoint. It is
          not needed after `load_state_dict`.
        - `max_grad_norm`: the norm to which the averaged gradient is clipped. It is refused where
          nodes average their updates and not their gradients: with L-BFGS, with another rule than
          PULM-DGD, and with `local_steps`, `local_seconds`, `momentum`, `bits`, `top_k` or
          `overlap` in `[algorithm]`.
        - `weight`: how much this node's data counts, as in `weight=len(dataset)`. By default all
          nodes count equally.

        Raises `pulm.InputError` if an argument is wrong, if the nodes' models differ, or if the
        model needs more memory than is free. Raises `pulm.RunError` without a quorum. Later,
        `optimizer.step()` raises `pulm.RunError` if this node's gradient is not finite.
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
        if len(self._slots) < len(self._loaded["optimizers"]):
            saved = self._loaded["optimizers"][len(self._slots)]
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
        """Return the mean of the nodes' values, as an `Average`.

        This is a collective, and the mean is over the nodes that take part. Check the result's
        `ok`, since no error is raised if there is no quorum, if the tolerance is not met, or if
        the other nodes have made the call without this one.

        Arguments:

        - `array`: this node's value. It is a number, a numpy array or a torch tensor, or dicts and
          lists of them, with the same keys and shapes on every node.
        - `tolerance`: averaging stops once the result's `certificate` is at most this.
        - `rounds`: the most rounds of messages to spend on reaching the tolerance.
        - `name`: tells this average from others. Averages with different names are never mixed, so
          in a loop give each pass its own, as in `name=f"loss {epoch}"`.
        - `timeout`: the most seconds to spend, waiting for other nodes included. By default, the
          call waits for every live node.
        - `weight`: how much this node's value counts, such as its number of samples. Give it on
          every node or on none. With a weight of 0, the value may be NaN.

        Raises `pulm.InputError` if an argument is wrong, or if the value is not finite or has
        masked entries. Raises `pulm.RunError` if the mean is too large for float64.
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
        """Give all nodes that take part the same weights, bit for bit, and return an `Agreement`.

        This is a collective. During training the nodes' weights are only close, so call it on every
        node after the last step and before saving. The new weights are the nodes' mean, weighted
        as in `wrap`. With `algorithm.top_k`, the last steps go out as one more update, and all
        take the weights of the node that holds the most updates. A node that has missed the call
        fetches the cluster's weights instead, and its result is not `ok`.

        Raises `pulm.RunError` before `wrap`, without a quorum, or if no mean was found.
        """
        if session := self._training("agree"):
            return session.drive(session.script.agree(Call("agree", line=_line())))
        return Agreement((self.index,))

    def state_dict(self) -> dict[str, Any]:
        """Return pulm's part of a checkpoint, as a dict for `torch.save`.

        Call it before the `state_dict` of the model and of the optimizer, since it first finishes
        any averaging that runs in the background. Each node saves its own.

        The dict holds the step, pulm's momentum, the local steps that are not averaged yet, and
        what a rule of your own remembers. With `algorithm.top_k`, it also holds what has not been
        sent, and which updates the weights contain.
        """
        if session := self._session:
            session.settle()
        optimizers = [_saved(slot) | adapter.state_dict() for slot, adapter in self._slots]
        channel_round = session.script.steps.channel_round if session else 0
        return {"version": STATE_VERSION, "channel_round": channel_round, "optimizers": optimizers}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Resume from `state`, a dict that `state_dict` returned on this node.

        Load it, the model's state and the optimizer's state, and then call `wrap`.

        Raises `pulm.RunError` after `wrap`, and `pulm.InputError` if `state` is no such dict.
        """
        if self._slots:
            raise RunError("load_state_dict must come before wrap, as must the model's.")
        if not isinstance(state, Mapping) or state.get("version") != STATE_VERSION:
            raise InputError("load_state_dict needs what cluster.state_dict() returned.")
        self._loaded = dict(state)

    def spread(self) -> float:
        """Return how far apart the nodes' weights are.

        This is a collective. The result is a weight's root mean square distance from its mean over
        the nodes. Beyond 32 weights it is an estimate, good to about an eighth. It is NaN without
        a quorum, or if the other nodes have made the call without this one.

        Raises `pulm.RunError` before `wrap`.
        """
        if session := self._training("spread"):
            call = Call("spread", line=_line())
            return session.drive(weights.spread(session.script.recovery, call))
        return 0.0

    def log(
        self, numbers: Mapping[str, SupportsFloat] | None = None, /, **named: SupportsFloat
    ) -> None:
        """Record numbers for the live page, the dashboard and the report, as in `log(loss=loss)`.

        It sends nothing, and other nodes need not call it. Give each number as a keyword, or in the
        dict `numbers`. A tensor with one element counts as a number. `loss` and `accuracy`, which
        is a share from 0 to 1, have their own plots. Up to 32 other names are kept.

        Raises `pulm.InputError` if a value is not one number, or if there are too many names.
        """
        for name, given in {**(numbers or {}), **named}.items():
            try:
                number = float(given.detach() if hasattr(given, "detach") else given)
            except (TypeError, ValueError, RuntimeError):
                raise InputError(f"log needs one number for {name!r}. Take a mean first.") from None
            if not self._session:
                continue
            learner = self._session.journal.learner
            if name == "loss":
                learner.loss = number
            elif name == "accuracy":
                learner.logged_accuracy = number if math.isfinite(number) else None
            elif name in learner.logged or len(learner.logged) < MOST_LOGGED:
                learner.logged[str(name)] = number
            else:
                raise InputError(f"log keeps at most {MOST_LOGGED} names. Use fewer.")

    def status(self) -> ClusterStatus:
        """Return what this node knows of the cluster now, as a `ClusterStatus`.

        It has this node's own figures, whom it hears and what it waits for. Of each node that it
        hears it has only the state, and other nodes are `"unknown"`. Print it, or look at `ok` and
        `nodes`. The call sends nothing and never waits, and any thread may make it.
        """
        if self._view:
            return self._view.status()
        own = NodeStatus(self.index, TAKING_PART, self.step, 0, hears={})
        return ClusterStatus("running", [own], step=self.step)

    def close(self) -> None:
        """Leave the cluster, and let the other nodes go on training.

        It removes pulm's hooks, so the optimizer then steps on this node alone. It may wait a few
        seconds for nodes that still need this one. Closing twice does nothing.
        """
        self._leave(is_last=False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, *_: object) -> None:
        fine = error is None or (isinstance(error, SystemExit) and not error.code)
        self._leave(True if fine else None)
        if isinstance(error, PulmError) and self._session:  # It is yet to be printed.
            ShortErrors()

    def _leave(self, is_last: bool | None) -> None:
        """Leave the cluster. `Session.end` explains `is_last`."""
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
        saved["local_steps"] = slot.own_submitted + slot.own_pending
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
