"""The nodes' pods as the service's platform.

The service knows the pods through their sidecars, and has no token for the Kubernetes API.
"""

import logging
import secrets
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress

from pulm.errors import InputError, RunError
from pulm_net.addresses import Address, Lookup, listen
from pulm_netem.kubernetes.protocol import PORT, PROBES, Answer, Connection, Hello, Order
from pulm_netem.plans.faults import COORDINATOR, Fault, Name
from pulm_netem.platform import FaultAgent, KernelPlatform, Member
from pulm_netem.rules import ImpairedLink

log = logging.getLogger("pulm")
ONLY_LINKS = "on Kubernetes, netem makes faults on links only. Use `kubectl delete pod` for this."


class _Sidecar:
    def __init__(self, connection: Connection) -> None:
        self.connection, self.hello = connection, connection.receive(Hello)
        self.incarnation = secrets.token_hex(8)
        self.applied: dict[int, ImpairedLink] = {}
        self.settings: dict[str, object] = {}

    @property
    def alive(self) -> bool:
        return self.connection.is_open

    def _ask(self, **order: object) -> Answer:
        self.connection.send(Order.model_validate(self.settings | order))
        if (answer := self.connection.receive(Answer)).error is not None:
            raise RunError(answer.error)
        return answer

    def apply(self, wanted: Mapping[int, ImpairedLink]) -> None:
        if wanted != self.applied:
            self._ask(rules={peer: it[:2] for peer, it in wanted.items()})
            self.applied = dict(wanted)

    def packets(self) -> dict[int, int]:
        return self._ask().packets

    def close(self) -> None:
        """Close the connection. The sidecar then connects again."""
        self.connection.close()


class Pods(KernelPlatform):
    """The platform that makes link faults through the sidecars that connect to the service."""

    def __init__(self, host: str, coordinator: str, backend: str, transport: str) -> None:
        super().__init__(backend, transport)
        self._listener, self._coordinator = listen(Address(host, PORT)), Lookup(coordinator)
        self._datagrams, self._first = transport != "zmq", threading.Event()
        self._sidecars: dict[int, _Sidecar] = {}
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self) -> None:
        while True:
            connection = Connection(self._listener.accept()[0])
            try:
                sidecar = _Sidecar(connection)
            except RunError:
                connection.close()
                continue
            # The dict is replaced, never mutated, because the service reads it from another thread.
            self._sidecars = self._sidecars | {sidecar.hello.node: sidecar}
            self._first.set()

    def can(self, probe: str) -> bool:
        """Return whether the probe passed in the first pod, whose kernel stands for all pods'."""
        while not self._first.wait(10):
            log.info("waiting for a node's sidecar")
        passed = next(iter(self._sidecars.values())).hello.passes
        return any(probe in PROBES.get(name, "") for name in passed)  # It may be part of another.

    def survey(self) -> dict[Name, Member]:
        self._coordinator.refresh()
        members: dict[Name, Member] = {}
        for node, it in self._sidecars.items():
            state = "running" if it.alive else "exited"
            members[node] = Member(
                it.incarnation, state, False, True, str(it.hello.address), it.incarnation
            )
        if ip := self._coordinator.ip:
            members[COORDINATOR] = Member(ip, "running", False, True, ip, ip)
        return members

    def order(self, verb: str, member: Member) -> None:
        raise RunError(ONLY_LINKS)

    def enter(self, member: Member) -> FaultAgent:
        for sidecar in self._sidecars.values():
            if sidecar.incarnation == member.incarnation and sidecar.alive:
                sidecar.settings = {"backend": self.backend.name, "datagrams": self._datagrams}
                with suppress(RunError):  # Set up the sidecar's back end before the first fault.
                    sidecar.packets()
                return sidecar
        raise RunError("its sidecar has gone")

    def check(self, faults: Sequence[Fault]) -> None:
        if any(fault.containers for fault in faults):
            raise InputError(ONLY_LINKS)
        super().check(faults)
