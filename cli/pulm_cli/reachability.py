"""Testing multicast reachability: machines that run the test at the same time hear each other."""

import os
import time
from contextlib import closing, suppress

from pulm.errors import InputError
from pulm.experiment.settings import RuntimeSettings
from pulm_net.addresses import DATA_PORT, Address
from pulm_net.datagrams.format import IP_AND_UDP, MAGIC
from pulm_net.datagrams.sockets import Group, join_group

PROBE = b"pulm doctor"
SECONDS, SECONDS_MORE = 15.0, 2.0


def reachable_hosts(runtime: RuntimeSettings) -> list[str]:
    """Return the hosts from which a `pulm doctor` or a node is heard on the multicast group.

    The test ends soon after the first host is heard.
    """
    address = Address(runtime.group, runtime.port or DATA_PORT)
    listener = join_group(address, runtime.interface)
    with listener, closing(Group(listener, runtime.hops)) as group:
        own = (PROBE + os.urandom(8)).ljust(min(runtime.mtu, group.mtu) - IP_AND_UDP)
        heard, end = set(), time.monotonic() + SECONDS
        while time.monotonic() < end:
            group.send(own)
            if group.failure:
                raise InputError(group.failure)
            time.sleep(0.2)
            with suppress(BlockingIOError):
                for _ in range(1000):
                    datagram, (host, _) = listener.recvfrom(2**16)
                    if datagram != own and datagram.startswith((PROBE, MAGIC)):
                        heard.add(host)
                        end = min(end, time.monotonic() + SECONDS_MORE)
    return sorted(heard)
