"""A local run's processes as the netem service sees them, and the signals that make its faults."""

import os
import signal
import time
from contextlib import suppress

from pulm_cli.children import LOOPBACK, Child, Children
from pulm_net.addresses import Address
from pulm_netem.plans.faults import Name
from pulm_netem.platform import Member

SIGNALS = {"kill": signal.SIGKILL, "pause": signal.SIGSTOP, "unpause": signal.SIGCONT}
LONGEST_WAIT = 5.0


class Members:
    """Kills, freezes and starts a run's processes on the netem service's orders."""

    def __init__(self, children: Children) -> None:
        self._children = children
        self._all: dict[Name, tuple[Child, int]] = {}  # each with the port of its metrics
        self.killed: set[Name] = set()
        """The processes that a fault holds down. The supervisor must not restart them."""
        self.restarted: set[Name] = set()

    def add(self, name: Name, child: Child, metrics: str) -> None:
        self._all[name] = child, Address.parse(metrics, 0).port if metrics else 0

    def survey(self) -> dict[Name, Member]:
        return {
            name: Member(
                str(name), _state(child), name in self.killed, False, LOOPBACK,
                f"{name} {child.started}", port,
            )
            for name, (child, port) in self._all.items()
        }  # fmt: skip

    def order(self, verb: str, member: Member) -> None:
        name = int(member.id) if member.id.isdecimal() else member.id
        child, _ = self._all[name]
        if verb == "start" and name in self.killed:
            self.killed.remove(name)
            self.restarted.add(name)
            self._children.start(child)
        elif verb in SIGNALS and child.process.poll() is None:
            child.process.send_signal(SIGNALS[verb])
            with suppress(OSError):  # A script's workers get the signal too, as in a container.
                os.killpg(child.process.pid, SIGNALS[verb])
            self.killed |= {name} if verb == "kill" else set()
            wanted = {"kill": "exited", "pause": "paused", "unpause": "running"}[verb]
            limit = time.monotonic() + LONGEST_WAIT
            while _state(child) not in (wanted, "exited") and time.monotonic() < limit:
                time.sleep(0.002)


def _state(child: Child) -> str:
    if child.process.poll() is not None:
        return "exited"
    return "paused" if child.is_frozen() else "running"
