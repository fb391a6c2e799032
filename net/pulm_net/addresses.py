"""Host names and ports: reading them, listening on them, and looking them up without waiting."""

import errno
import ipaddress
import socket
import threading
import time
from pathlib import Path
from typing import NamedTuple

from pulm.errors import InputError
from pulm_net.indexes import claimant_ip
from pulm_net.tcp import recover_quickly

DATA_PORT = 5555
BARRIER_PORT = 5556
METRICS_PORT = 8000


class Address(NamedTuple):
    """A host name or IP address, with a port."""

    host: str
    port: int

    @classmethod
    def parse(cls, text: str, default_port: int) -> "Address":
        """Parse HOST, HOST:PORT, an IPv6 address, or [IPv6]:PORT."""
        host, port = text.strip().removeprefix("tcp://"), str(default_port)
        if host.startswith("[") and "]:" in host:
            host, _, port = host.rpartition(":")
        elif host.count(":") == 1:
            host, port = host.split(":")
        host = host.strip("[]")
        named = host and all(c.isalnum() or c in "-._" for c in host)
        if not (named or _literal(host)) or not port.isdecimal() or not 0 < int(port[:9]) < 65536:
            raise InputError(f"{text!r} is not an address. Write HOST, HOST:PORT or [IPv6]:PORT.")
        return cls(host, int(port))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def _literal(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def is_loopback(host: str) -> bool:
    return host == "localhost" or bool((literal := _literal(host)) and literal.is_loopback)


def is_own(ip: str) -> bool:
    try:
        with socket.socket(socket.AF_INET6 if ":" in ip else socket.AF_INET) as probe:
            probe.bind((ip, 0))
    except OSError:
        return False
    return True


def everywhere() -> str:
    """Return the wildcard host, which stands for all of this machine's addresses."""
    return "::" if socket.has_dualstack_ipv6() else "0.0.0.0"


def listen(address: Address) -> socket.socket:
    try:
        listener = socket.create_server(
            address,
            family=socket.AF_INET6 if ":" in address.host else socket.AF_INET,
            dualstack_ipv6=address.host == "::",
            backlog=socket.SOMAXCONN,
        )
    except OSError as error:
        raise cannot_listen(address, error) from None
    # Set the TCP options now, since a peer may connect long before the listener is served.
    if not is_loopback(address.host):
        recover_quickly(listener)
    return listener


def cannot_listen(address: Address, error: OSError) -> InputError:
    if error.errno == errno.EADDRINUSE:
        return InputError(f"port {address.port} is in use. Stop what holds it, or choose another.")
    return InputError(f"cannot listen on {address}: {error.strerror}. Choose another address.")


class Lookup:
    """A host's latest IP address, looked up on a thread: a silent resolver can take ten seconds.

    A host that is a path names the claim file of a node index (see `pulm_net.indexes`), and
    resolves to the replica that claimed the index.
    """

    def __init__(self, host: str) -> None:
        self.host = host
        self.ip = host if _literal(host) else None
        self.found = 0.0
        self._due = float("inf") if self.ip else 0.0

    def refresh(self) -> None:
        if time.monotonic() >= self._due:
            self._due = float("inf")
            try:
                threading.Thread(target=self._ask, daemon=True).start()
            except RuntimeError:  # Python 3.12 starts no thread in an exit handler.
                self._due = time.monotonic() + 0.3
                if not self.ip:  # Block on the lookup only if no address is known yet.
                    self._ask()

    def _ask(self) -> None:
        try:
            # IPv4 first. While a name is handed over it may have two addresses: try the other.
            ips = sorted(self._resolve(), key=lambda ip: (":" in ip, ip))
            ips = [ip for ip in ips if (":" in ip) == (":" in ips[0])]
            self.ip = ips[(ips.index(self.ip) + 1) % len(ips)] if self.ip in ips else ips[0]
            self.found = time.monotonic()
            self._due = self.found + (0.3 if len(ips) == 1 else 3)
        except (OSError, UnicodeError):
            self._due = time.monotonic() + 0.3

    def _resolve(self) -> set[str]:
        if not self.host.startswith("/"):
            found = socket.getaddrinfo(self.host, None, type=socket.SOCK_STREAM)
            return {str(entry[4][0]) for entry in found}
        if ip := claimant_ip(Path(self.host)):
            return {ip}
        raise FileNotFoundError
