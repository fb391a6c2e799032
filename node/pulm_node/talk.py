"""Before and after a run, every node learns what every other has to say about its data.

Each broadcasts all the statements that it knows, again and again, so none needs to know who hears
it. A frame is: magic (4), version (1), turn (1), whose statement it is (2), run (8), and JSON.
"""

import logging
import random
import struct
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Self, TypeVar

import zmq
from pydantic import BaseModel, ValidationError

from pulm.errors import RunError, name_nodes
from pulm.experiment import Experiment
from pulm.network import channels
from pulm_net.frames import TALK, Identity, Rejected, why_unreadable
from pulm_net.keys import Socket
from pulm_net.sockets import end_context
from pulm_node.endpoints import Endpoints
from pulm_node.inbox import Inbox
from pulm_node.transports import make_transport

log = logging.getLogger("pulm")
S = TypeVar("S", bound=BaseModel)
MAGIC, VERSION = b"PULS", 1
HEADER = struct.Struct("<4sBBH8s")
BEFORE, AFTER = 0, 128  # the first turns of the two talks
TURNS = 128  # of each. In the last, a node says in how many it has spoken.
USUAL_BYTES, MOST_BYTES = 2**12, 2**24
BEAT, FRAMES_A_BEAT = 0.1, 32
LINGER, SAY_WAITING = 10.0, 10.0


class Talk:
    def __init__(self, experiment: Experiment, endpoints: Endpoints, run: str, first: int) -> None:
        self.node, self.nodes = endpoints.node, experiment.nodes
        self._first, self._turn, self._last = first, first, first + TURNS - 1
        self._said: dict[int, dict[int, bytes]] = defaultdict(dict)  # by turn, and then by node
        (channel,) = channels(experiment, [self.node])
        self._inbox = Inbox(Identity.of(TALK, run), channel.senders)
        self._context: zmq.Context[Socket] = zmq.Context()
        borrowed = endpoints.borrowed()
        self._transport = make_transport(
            self._context, borrowed, experiment.runtime, self._inbox, USUAL_BYTES, MOST_BYTES
        )

    def gather(self, own: S, seconds: float) -> dict[int, S]:
        """Take the next turn. A node is missing if it has left, or if the `seconds` are over."""
        turn, self._turn = self._turn, self._turn + 1
        said, began = self._said[turn], time.monotonic()
        said[self.node], named = own.model_dump_json().encode(), began
        if len(said[self.node]) > MOST_BYTES:
            raise RunError("the data has too many columns or categories to agree on. Use fewer.")

        def complete() -> bool:
            nonlocal named
            left = {i for i, turns in self._said[self._last].items() if turns <= bytes([turn])}
            missing = sorted({*range(self.nodes)} - {*said, *left})
            if missing and time.monotonic() - named > SAY_WAITING:
                named = time.monotonic()
                log.info("waiting to hear of %s", name_nodes(missing))
            return not missing

        self._until(complete, seconds)
        return {node: _parsed(type(own), said[node], node) for node in sorted(said)}

    def _until(self, done: Callable[[], bool], seconds: float) -> None:
        limit = time.monotonic() + seconds
        while True:
            beat = time.monotonic() + BEAT + self._speak()
            while time.monotonic() < beat:
                if (frame := self._transport.receive(True)) is not None:
                    self._hear(bytes(frame))
            if done() or time.monotonic() > limit:
                return
            self._transport.reconnect(self._inbox.senders)

    def _speak(self) -> float:
        """Nobody is two turns behind. Returns for how long the link is taken."""
        frames = [
            HEADER.pack(MAGIC, VERSION, turn, node, self._inbox.identity.run) + statement
            for turn in (self._turn - 2, self._turn - 1, self._last)
            for node, statement in self._said[turn].items()
        ]
        frames = random.sample(frames, min(len(frames), FRAMES_A_BEAT))
        for frame in frames:
            self._transport.broadcast(frame)
        return sum(self._transport.seconds_for(len(frame)) for frame in frames)

    def _hear(self, frame: bytes) -> None:
        if len(frame) <= HEADER.size or not frame.startswith(MAGIC + bytes([VERSION])):
            return self._inbox.reject(why_unreadable(frame, MAGIC, VERSION, HEADER.size + 1))
        _, _, turn, node, run = HEADER.unpack_from(frame)
        if run != self._inbox.identity.run:
            return self._inbox.reject(Rejected("other_run", node))
        if node >= self.nodes:
            return self._inbox.reject(Rejected("other_experiment", node))
        if node != self.node and (self._first <= turn <= self._turn or turn == self._last):
            self._said[turn].setdefault(node, frame[HEADER.size :])
        return None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        """Also after an error, it stays until all that came have what they need, or for a while."""
        try:
            if kind is None or issubclass(kind, Exception):
                leaving = self._said[self._last]
                leaving[self.node] = bytes([self._turn])
                self._until(lambda: leaving.keys() >= self._said[self._first].keys(), LINGER)
                for _beat in range(3):
                    self._until(lambda: True, 0)
        finally:
            self._transport.close()
            end_context(self._context, 1)


def _parsed(kind: type[S], statement: bytes, node: int) -> S:
    try:
        return kind.model_validate_json(statement)
    except ValidationError:
        raise RunError(
            f"cannot read what node {node} says of its data. Install the same pulm everywhere."
        ) from None
