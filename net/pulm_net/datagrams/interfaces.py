"""This machine's IPv4 interfaces: which one to use, its address now, and its MTU."""

import ipaddress
import socket
from collections.abc import Iterable
from contextlib import suppress

from pulm.errors import InputError

USE_UDP = 'Where there is no multicast, set runtime.transport = "udp" and give --peers.'
LARGEST_MTU = 2**16


def addresses_by_interface() -> dict[str, list[str]]:
    """Return the IPv4 addresses of each interface that has any."""
    import psutil

    found = {
        name: [str(entry.address) for entry in entries if entry.family == socket.AF_INET]
        for name, entries in psutil.net_if_addrs().items()
    }
    return {name: ips for name, ips in found.items() if ips}


def source_address(destination: str) -> str | None:
    """Return the address from which this machine would send there, if a route leads there."""
    with suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.connect((destination, 9))  # Nothing is sent.
        if (routed := str(probe.getsockname()[0])) != "0.0.0.0":
            return routed
    return None


def interface_address(group: str, interface: str | None) -> str:
    """Return the IPv4 address of the interface to use for the multicast group.

    That is the named interface, or else the one on the group's route, or else the only one apart
    from loopback.
    """
    with suppress(ValueError):
        return str(ipaddress.IPv4Address(interface))
    if not interface and (routed := source_address(group)):
        return routed
    known = {name: ips[0] for name, ips in addresses_by_interface().items()}
    outward = [ip for ip in known.values() if not ip.startswith("127.")]
    if interface in known or (not interface and len(outward) == 1):
        return known[interface] if interface else outward[0]
    cause = f"no interface {interface} has an IPv4 address" if interface else "no route leads there"
    raise InputError(
        f"cannot join {group}: {cause}. Set runtime.interface to one of: {', '.join(known)}. "
        + USE_UDP
    )


def interfaces_with(ips: Iterable[str | None]) -> list[str]:
    """Return the names of the interfaces that have any of these addresses."""
    wanted = set(ips)
    return [name for name, own in addresses_by_interface().items() if wanted.intersection(own)]


def smallest_mtu(interfaces: Iterable[str]) -> int:
    """Return the largest packet that all these interfaces carry whole."""
    import psutil

    with suppress(OSError):  # An interface may vanish while it is asked.
        stats = psutil.net_if_stats()
        known = (int(stats[name].mtu) for name in interfaces if name in stats)
        return min(filter(None, known), default=LARGEST_MTU)
    return LARGEST_MTU
