"""Named tensors as a sequence of pieces, each in the safetensors format, and back.

A piece holds flat slices, under the name "START NAME". The first piece also lists all tensors.
Neither side ever holds more than a piece besides the tensors themselves.
"""

import json
from collections import Counter
from collections.abc import Callable, Mapping
from itertools import accumulate
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import load, save
from torch import Tensor

from pulm.pieces import count_pieces, cut, overlaps
from pulm.tensors import read_part, write_part

CONTENTS = "contents"


class Packed:
    """The pieces of some tensors. Each is made when asked for, from the values at that time."""

    def __init__(self, tensors: Mapping[str, Callable[[], Tensor]], notes: Any, nodes: int) -> None:
        """Each tensor is given by a function that finds it. `notes` travel as JSON."""
        self._tensors, found = [*tensors.items()], {name: it() for name, it in tensors.items()}
        listed = {name: [list(it.shape), str(it.dtype)] for name, it in found.items()}
        self._contents = json.dumps([listed, notes]).encode()
        self._ends = [*accumulate(it.numel() for it in found.values())]
        pieces = count_pieces(sum(it.nbytes for it in found.values()), nodes)
        self._pieces = cut(self._ends[-1] if found else 0, pieces)

    def __len__(self) -> int:
        return len(self._pieces)

    def __getitem__(self, piece: int) -> bytes:
        slices = {}
        for at, inside, _ in overlaps(self._ends, self._pieces[piece]):
            name, find = self._tensors[at]
            slices[f"{inside.start} {name}"] = read_part(find(), inside).to("cpu", copy=True)
        if not piece:
            slices[CONTENTS] = torch.frombuffer(bytearray(self._contents), dtype=torch.uint8)
        return save(slices)


class Unpacked:
    """Takes the pieces in their order, and fills the tensors that `place` gives it."""

    def __init__(
        self,
        place: Callable[[str, list[int], torch.dtype], Tensor],
        keep: Callable[[dict[str, Tensor], Any], None],
    ) -> None:
        """`place` is given a name, a shape and a type. `keep` gets the tensors and the notes."""
        self._place, self._keep, self._filled = place, keep, Counter[str]()
        self._tensors: dict[str, Tensor] = {}
        self._notes: Any = None

    def add(self, piece: bytes) -> bool:
        """Return False if the piece does not follow on, as when the source has packed anew."""
        try:
            slices = load(piece)
        except SafetensorError:
            return False
        if CONTENTS in slices:
            listed, self._notes = json.loads(slices.pop(CONTENTS).numpy().tobytes())
            for name, (shape, kind) in listed.items():
                self._tensors[name] = self._place(name, shape, getattr(torch, kind.split(".")[1]))
        for key, values in slices.items():
            start, _, name = key.partition(" ")
            part, tensor = slice(int(start), int(start) + len(values)), self._tensors.get(name)
            if tensor is None or part.start != self._filled[name] or part.stop > tensor.numel():
                return False
            write_part(tensor, part, values)
            self._filled[name] = part.stop
        return True

    def finish(self) -> bool:
        is_whole = all(self._filled[name] == it.numel() for name, it in self._tensors.items())
        if is_whole:
            self._keep(self._tensors, self._notes)
        return is_whole
