"""Small frames that say how far a node is. Each replaces the last, so any may be lost."""

from collections.abc import Callable

from pulm_coordinator.protocol import ARRIVED, Turn
from pulm_net import wire
from pulm_net.frames import Rejected
from pulm_node.inbox import NEVER, Inbox, Place, Sender
from pulm_node.sync.timing import HELLO_EVERY
from pulm_node.sync.word import Word, decode_word, encode_word
from pulm_node.voice import Voice


class Beacons:
    def __init__(self, nodes: int, inbox: Inbox, voice: Voice, clock: Callable[[], float]) -> None:
        self.nodes, self.inbox, self.voice, self.clock = nodes, inbox, voice, clock
        self.place: Place = 0, 0
        self._word: Word | None = None
        self._prepared = self._sent = NEVER
        self._read: dict[Sender, Word | None] = {}

    def prepare(self, place: Place, word: Word, at_once: bool) -> None:
        """What to say from now on."""
        self.place, self._word, self._prepared = place, word, self.clock()
        if at_once:
            self._send()

    def repeat(self, heartbeat: float, waiting: bool) -> None:
        """Once a heartbeat. While the node waits: soon, and then less and less often."""
        now, last = self.clock(), max(self._sent, self._prepared)
        soon = waiting and now - last >= max(HELLO_EVERY, last - self._prepared)
        if soon or now - self._sent >= heartbeat:
            self._send()

    def _send(self) -> None:
        if self._word:
            encoded = encode_word(self.inbox.identity, self.nodes, self._word)
            self.voice.signal(wire.BEACON, wire.Stamp(*self.place), encoded)
            self._sent = self.voice.spoke

    def word_of(self, sender: Sender) -> Word | None:
        """That of its last beacon."""
        if (encoded := sender.unread) is not None:
            sender.unread = None
            try:
                self._read[sender] = decode_word(self.inbox.identity, self.nodes, encoded)
            except Rejected as rejection:
                self.inbox.reject(rejection)
        return self._read.get(sender)

    def turn_of(self, sender: Sender) -> Turn | None:
        """The turn that began the era that it is in, once it has told it."""
        report = word.report if (word := self.word_of(sender)) else None
        told = report and report.state == ARRIVED and report.turn.epoch == sender.place[0]
        return report.turn if report and told else None
