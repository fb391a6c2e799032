"""Sparse updates as the rule of a built-in task. `pulm/sparse` has the equations."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from pulm.arrays import Shape, Vector
from pulm.experiment import Experiment
from pulm.rules.base import Rule, State
from pulm.sparse.codes import Layout, read_content, subtract_updates
from pulm.sparse.relay import Relay, message_bytes
from pulm.sparse.unsent import Unsent
from pulm.sparse.whole import WholeWeights

UNSENT = "unsent."


class SparseUpdates(Rule):
    """A rule that makes one update in a period, relays all nodes' updates, and applies them."""

    def __init__(
        self, experiment: Experiment, node: int, x: Vector, tensors: Sequence[int] | None
    ) -> None:
        """`tensors` are the sizes of a torch model's weights. Its running statistics follow."""
        super().__init__(node, experiment.nodes, x, experiment.algorithm)
        sizes = [*(tensors or [len(x)])]
        self._ends, measured = [*accumulate(sizes)], len(x) - sum(sizes)
        self._layout = Layout((*sizes, measured), frozenset([len(sizes)] if measured else []))
        self.relay = Relay(experiment, node, self._layout)
        self._whole = WholeWeights(self.relay, x, usual := message_bytes(experiment, self._layout))
        self.sizes = usual, usual + self._whole.piece_bytes
        """The bytes of a message that is full of updates, and of one with whole weights too."""
        self._unsent = Unsent(self.algorithm)
        self._encoded: Vector | None = None
        self._has_begun = False

    @property
    def message(self) -> Vector:  # type: ignore[override]
        """The weights, which stand for the message in the checksum that replay compares."""
        return self.x

    @property
    def shape(self) -> Shape:
        return Shape(None, 1, self.relay.fault)

    def incarnate(self, incarnation: int) -> None:
        self.relay.incarnate(incarnation)
        self._encoded = None

    def start(self) -> Vector:
        """Return the weights from which the node's next local steps begin."""
        if not self.algorithm.head_start:
            return self.x
        for tensor, weights in enumerate(np.split(start := self.x.copy(), self._ends)):
            weights -= self._unsent.head_start(tensor, slice(None))
        return start

    def begin(self, step: int, g: Vector) -> None:
        if self._has_begun:  # The node has jumped to a later period, and this g is sent already.
            return
        *progress, measured = np.split(self.algorithm.step_size * g, self._ends)
        unsent = self._unsent
        unsent.tensors = {at: it.copy() for at, it in unsent.tensors.items()}  # A mark has the old.
        for tensor, moved in enumerate(progress):
            unsent.add(tensor, len(moved), slice(None), moved.astype(self.x.dtype))
        statistics = {len(progress): self.x[self._ends[-1] :] - measured} if measured.any() else {}
        self.relay.publish(unsent.take(statistics, 1 / self.relay.divisor()))
        self._has_begun, self._encoded = True, None

    def speak(self) -> Vector:
        if self._encoded is None:
            self._encoded = self.relay.speak(self._whole.want(), self._whole.piece())
        return self._encoded

    def hear(self, inbox: Sequence[Vector]) -> None:
        self.x, self._encoded = self._whole.hear(self.relay.hear(inbox), self.x), None

    def end(self) -> None:
        self._has_begun, self._encoded = False, None
        if arrived := self.relay.take_arrived():
            tensors = np.split(x := self.x.copy(), self._ends)
            subtract_updates([read_content(it.content, self._layout) for it in arrived], tensors)
            for tensor, values in self.relay.store.statistics(self._layout).items():
                tensors[tensor][:] = values
            self.x = x

    def fall_behind(self) -> None:
        """Drop what this node has not sent, since it was computed from outdated weights."""
        self.relay.fall_behind()
        self._unsent.tensors, self._has_begun, self._encoded = {}, False, None

    def adopt(self, inbox: Sequence[Vector]) -> None:
        self.hear(inbox)
        self.end()

    def certificate(self) -> float:
        return self.relay.certificate()

    def state(self) -> State:
        parts = {"relay": self.relay.state(), "whole": self._whole.state()}
        encoded = {name: np.frombuffer(it, np.uint8) for name, it in parts.items()}
        unsent = {f"{UNSENT}{tensor}": it for tensor, it in self._unsent.tensors.items()}
        return {"x": self.x} | encoded | unsent

    def restore(self, state: State) -> None:
        self.x, names = state["x"], (it for it in state if it.startswith(UNSENT))
        self._unsent.tensors = {int(name.removeprefix(UNSENT)): state[name] for name in names}
        self.relay.restore(state["relay"].tobytes())
        self._whole.restore(state["whole"].tobytes())
        self._has_begun, self._encoded = False, None
