"""The wrappers that put a node's rules in force: one for each way in which packets reach it."""

import socket
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator

from pulm_net.datagrams.sockets import Receiver
from pulm_net.faults.emulator import Emulator, Packet
from pulm_net.faults.rules import BARRIER, Impairment, RuleFile
from pulm_net.frames import sender_of
from pulm_net.packets.links import Link
from pulm_net.transport import Transport


class FaultyLinks:
    """The links into a node, under whatever rules its file holds now."""

    def __init__(self, file: RuleFile, ordered: bool) -> None:
        self._file, self._changes, self._seen = file, file.changes, 0.0
        self.rules: dict[int, Impairment] = {}
        self.emulator = Emulator(ordered)

    def has_no_faults(self) -> bool:
        """Follow the file. Return True if no link has a rule, and no packet is held back."""
        if self._changes[0] != self._seen:
            self._seen, before = self._changes[0], self.rules
            self.rules = self._file.read()
            for sender in before.keys() - self.rules.keys():
                self.emulator.release(sender, time.monotonic())
        return not (self.rules or self.emulator.held)

    def put(self, sender: int, packet: Packet) -> None:
        if rule := self.rules.get(sender):
            self._file.count_packet(sender)
        self.emulator.put(sender, packet, rule or Impairment(), time.monotonic())

    def wait_limit(self, seconds: float) -> float:
        """Shorten a wait for packets, so that it ends when one that is held back is due."""
        return max(0.0, min(seconds, self.emulator.next_due - time.monotonic()))

    def next(
        self,
        receive: Callable[[float], Packet | None],
        seconds: float,
        sender: Callable[[Packet], int] = sender_of,
    ) -> tuple[int, Packet] | None:
        """Return the next packet that `receive` gives and the rules let through, and its sender."""
        deadline = time.monotonic() + seconds
        while not (due := self.emulator.take(time.monotonic())):
            if (packet := receive(self.wait_limit(seconds))) is None:
                return self.emulator.take(time.monotonic())
            self.has_no_faults()
            self.put(sender(packet), packet)
            seconds = deadline - time.monotonic()
        return due

    def passed(self, packets: Iterable[bytes]) -> Iterator[bytes]:
        """Take these packets in, and yield all that are due."""
        if self.has_no_faults():
            yield from packets
            return
        for packet in packets:
            self.put(sender_of(packet), packet)
        while due := self.emulator.take(time.monotonic()):
            yield bytes(due[1])


class FaultyTransport:
    """Wraps a transport that gives whole frames, as ZeroMQ does. Each frame is one packet."""

    def __init__(self, inner: Transport, file: RuleFile) -> None:
        self._inner, self._links = inner, FaultyLinks(file, ordered=True)
        self.capacity, self.seconds_for = inner.capacity, inner.seconds_for
        self.broadcast, self.reconnect, self.close = inner.broadcast, inner.reconnect, inner.close
        self._passed = Counter[int]()  # bytes by sender, since the last call of `received`
        self._counts: dict[int, tuple[int, int]] = {}  # by sender: the real count, and ours
        self._touched: set[int] = set()  # the senders that have had a rule since that call

    def receive(self, seconds: float) -> Packet | None:
        if self._links.has_no_faults():
            return self._inner.receive(seconds)
        self._touched.update(self._links.rules)
        if not (due := self._links.next(self._inner.receive, seconds)):
            return None
        self._passed[due[0]] += len(due[1])
        return due[1]

    def received(self) -> dict[int, int]:
        """Count only the bytes that have passed the rules, or a cut link would seem only slow."""
        self._links.has_no_faults()
        shown, touched = Counter[int](), self._touched | self._links.rules.keys()
        for sender, real in self._inner.received().items():
            real_before, ours = self._counts.get(sender, (0, 0))
            ours += self._passed[sender] if sender in touched else real - real_before
            self._counts[sender], shown[sender] = (real, ours), ours
        for sender, arrived in self._links.emulator.under_way(time.monotonic()):
            if sender in shown:
                shown[sender] += arrived
        self._passed.clear()
        self._touched.clear()
        return shown


class FaultyReceiver(Receiver):
    """Applies the rules to each datagram, so that parity meets the loss as on a real link."""

    def __init__(self, listener: socket.socket, file: RuleFile) -> None:
        self._links: FaultyLinks | None = None  # What came before the start is discarded first.
        super().__init__(listener)
        self._links = FaultyLinks(file, ordered=False)

    def wait(self, seconds: float) -> None:
        super().wait(self._links.wait_limit(seconds) if self._links else seconds)

    def datagrams(self, most: int = 1024) -> Iterator[bytes]:
        datagrams = super().datagrams(most)
        return self._links.passed(datagrams) if self._links else datagrams


class FaultyLink(Link):
    """Wraps the link of a node that shares readings."""

    def __init__(self, inner: Link, file: RuleFile) -> None:
        self._inner, self._links = inner, FaultyLinks(file, ordered=False)
        self.largest, self.overhead, self.copies = inner.largest, inner.overhead, inner.copies

    def send(self, packet: bytes) -> None:
        self._inner.send(packet)

    def receive(self, seconds: float) -> Iterable[bytes]:
        return self._links.passed(self._inner.receive(self._links.wait_limit(seconds)))

    def tend(self, silent: Iterable[int]) -> str:
        failure = self._inner.tend(silent)
        self.largest = self._inner.largest
        return failure


class FaultyBarrierLink:
    """A node's connection to the coordinator. A cut acts both ways, other faults on answers."""

    def __init__(self, file: RuleFile) -> None:
        self._links = FaultyLinks(file, ordered=True)

    def has_no_faults(self) -> bool:
        links = self._links
        return links.has_no_faults() or not (BARRIER in links.rules or links.emulator.held)

    def is_cut(self) -> bool:
        return not self.has_no_faults() and self._links.rules.get(BARRIER, Impairment()).loss == 1

    def answer(self, receive: Callable[[float], Packet | None], seconds: float) -> bytes | None:
        due = self._links.next(receive, seconds, lambda _: BARRIER)
        return bytes(due[1]) if due else None
