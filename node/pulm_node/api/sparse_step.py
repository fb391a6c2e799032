"""A script's step under `algorithm.top_k`: its rounds relay updates, in place of mixing pieces."""

from collections.abc import Sequence

from pulm.arrays import Shape, Vector
from pulm_node.api.adapter import Factors, SparseModel


class SparseMixing:
    """Stands in for a `Mixing`. A listener makes no update, but says which updates it holds."""

    apart = certificate = w_error = None

    def __init__(self, model: SparseModel, factors: Factors, listens: bool) -> None:
        self._model, self._relay, self.factors, self.listens = model, model.relay, factors, listens
        self.heard: set[int] = set()
        """Holds piece 0, the only one, once a node is heard while this one is not recovering."""
        if listens:
            model.fall_behind()
        else:
            model.relay.recovering = False
            model.publish(factors.weight * factors.learned)

    def shape(self, piece: int) -> Shape:
        return Shape(None, 1, self._relay.fault)

    def message(self, piece: int) -> Vector:
        return self._relay.speak()

    def hear(self, piece: int, inbox: Sequence[Vector]) -> int:
        self._relay.hear(inbox)
        if inbox and not self._relay.recovering:
            self.heard.add(piece)
        return 0

    def close(self, piece: int, whole_if_alone: bool) -> None:
        """Do nothing: this may run on a thread, and the model changes only in `finish`."""

    def finish(self, own: bool) -> None:
        self._model.apply(goes_ahead=own)
