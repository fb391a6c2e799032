"""Making Linux's TCP resend soon, and asking it what has come so far.

By default it backs off so far after a few lost packets that nearly every message misses its round.
"""

import contextlib
import socket
import struct
import sys
from typing import NamedTuple

CONGESTION, THIN_LINEAR_TIMEOUTS, NOTSENT_LOWAT, RTO_MAX_MS, RTO_MIN_US = 13, 16, 25, 44, 45
INFO, BYTES_RECEIVED = 11, struct.Struct("=128xQ")  # tcpi_bytes_received in struct tcp_info
QUICK_RECOVERY: dict[int, int | bytes] = {
    CONGESTION: b"bbr",
    THIN_LINEAR_TIMEOUTS: 1,
    NOTSENT_LOWAT: 16384,
    RTO_MAX_MS: 1000,
    RTO_MIN_US: 5000,
}
QUICK_ROUTES = (
    "ip -4 route show scope link | while read -r route; do "
    "ip route change ${route% linkdown} scope link rto_min 5ms; done"
)
"""This shell command shortens the resend timeout on a host's own subnets.

It does what RTO_MIN_US does from Linux 6.15 on, and needs NET_ADMIN.
"""


class Recovery(NamedTuple):
    """Which of the options for quick recovery from packet loss the kernel granted."""

    bbr: bool
    quick_resend: bool


def recover_quickly(listener: socket.socket) -> Recovery:
    """Set each option that the kernel has and allows. Accepted connections inherit them."""
    granted = set()
    for option, value in QUICK_RECOVERY.items() if sys.platform == "linux" else ():
        with contextlib.suppress(OSError):
            listener.setsockopt(socket.IPPROTO_TCP, option, value)
            granted.add(option)
    return Recovery(CONGESTION in granted, RTO_MIN_US in granted)


def bytes_received(descriptor: int) -> int | None:
    """Return how many bytes have come over a connection, or None if the system does not say."""
    if sys.platform == "linux":
        with (
            contextlib.suppress(OSError, struct.error),
            socket.fromfd(descriptor, socket.AF_INET, socket.SOCK_STREAM) as copy,
        ):
            info = copy.getsockopt(socket.IPPROTO_TCP, INFO, BYTES_RECEIVED.size)
            return int(BYTES_RECEIVED.unpack(info)[0])
    return None


def recovery_here() -> Recovery:
    with socket.socket() as probe:
        return recover_quickly(probe)
