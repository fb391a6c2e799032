"""The connection from a sidecar to the service: one JSON message a line, and no commands."""

import select
import socket
from ipaddress import IPv4Address
from typing import Annotated, Literal, TypeVar

from pydantic import BaseModel, Field, ValidationError

from pulm.errors import RunError
from pulm_netem.plans.faults import BARRIER, Impairment
from pulm_netem.rules import NetemBackend, NetemDatagramBackend, NftBackend

M = TypeVar("M", bound=BaseModel)
PORT, TIMEOUT, MOST_BYTES = 5557, 5, 2**22
PROBES = {
    "NetemBackend": NetemBackend.probe,
    "NetemDatagramBackend": NetemDatagramBackend.probe,
    "duplication": NetemBackend.duplicate_probe,
    "NftBackend": NftBackend.loss_probe,
    "cuts": NftBackend.probe,
}
"""The kernel probes, by their names in `Hello`. An earlier release's sidecar tries only some."""
Peer = Annotated[int, Field(ge=0, le=BARRIER)]


class Hello(BaseModel):
    """A sidecar's first message: its node, its address and what its kernel supports."""

    node: Peer
    address: IPv4Address
    passes: list[str]  # the names of the kernel probes that succeeded


class Order(BaseModel):
    """The service's request to a sidecar, to set rules or to report packet counts."""

    backend: Literal["netem", "nftables"]
    datagrams: bool
    rules: dict[Peer, tuple[IPv4Address, Impairment]] | None = None  # None asks for the counts.


class Answer(BaseModel):
    """A sidecar's reply to an order: the packet counts by peer, or an error."""

    packets: dict[int, int] = {}
    error: str | None = None


class Connection:
    """One end of the TCP connection between a sidecar and the service."""

    def __init__(self, connection: socket.socket) -> None:
        # A host that vanishes sends nothing, so keep-alives must detect the broken connection.
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for option in socket.TCP_KEEPIDLE, socket.TCP_KEEPINTVL, socket.TCP_KEEPCNT:
            connection.setsockopt(socket.IPPROTO_TCP, option, 3)
        self._socket, self._reader = connection, connection.makefile("rb")

    def send(self, message: BaseModel) -> None:
        try:
            self._socket.sendall(message.model_dump_json().encode() + b"\n")
        except OSError:
            raise RunError("the other end has gone") from None

    def receive(self, kind: type[M], seconds: float | None = TIMEOUT) -> M:
        try:
            self._socket.settimeout(seconds)
            return kind.model_validate_json(self._reader.readline(MOST_BYTES))
        except (OSError, ValidationError):
            raise RunError("the other end has gone") from None

    @property
    def is_open(self) -> bool:
        """Return whether the connection is open and idle.

        A sidecar sends only replies, so a readable socket between orders means that the sidecar has
        gone.
        """
        return self._socket.fileno() >= 0 and not select.select([self._socket], [], [], 0)[0]

    def close(self) -> None:
        self._reader.close()
        self._socket.close()
