import os
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest

from pulm_net.addresses import Address
from pulm_net.datagrams.sockets import Group, Receiver, join_group
from pulm_netem.plans.faults import Fault
from pulm_netem.rules import NftDatagramBackend
from tests.net.on_a_group import GROUP, frames_until, member
from tests.netem.lan import Lan
from tests.support import ROOT

USUAL_LIMIT = 212_992  # net.core.rmem_max, where nobody has raised it
SENDER = """
import sys
from tests.net.test_datagram_sockets import *
sender = member(join_group(Address(GROUP, int(sys.argv[1])), "127.0.0.1"), 1, [])
sender.broadcast(bytes(range(250)) * 20_000)
sender.close()
"""


def with_the_usual_buffer():
    listener = join_group(Address(GROUP, 0), "127.0.0.1")
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, USUAL_LIMIT)
    return listener


def test_5_mb_get_through_the_usual_buffer_while_the_node_computes_in_python():
    listener = with_the_usual_buffer()
    with closing(member(listener, 0, [1])) as receiver:
        command = [sys.executable, "-c", SENDER, str(listener.getsockname()[1])]
        for _ in range(5):  # Where other tests take the cores, any buffer may overflow.
            with subprocess.Popen(command, cwd=ROOT) as sender:
                while sender.poll() is None:
                    sum(it * it for it in range(10**6))
            if frame := next(filter(None, (receiver.receive(0.01) for _ in range(100))), None):
                break
    assert frame == bytes(range(250)) * 20_000


def test_sending_keeps_its_pace():
    with closing(member(with_the_usual_buffer(), 0, [], megabits=4)) as sender:
        began = time.monotonic()
        sender.broadcast(bytes(100_000))
    assert time.monotonic() - began > 0.9 * sender.bytes_sent * 8 / 4e6 > 0.2


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts overflows")
def test_what_overflows_our_buffer_is_counted():
    with with_the_usual_buffer() as listener, closing(Group(listener, 0)) as group:
        receiver = Receiver(listener)
        for _ in range(500):
            group.send(bytes(1300))
        assert 0 < receiver.overflowed() == 500 - len([*receiver.datagrams()])


@pytest.mark.root
@pytest.mark.parametrize("loss", [0.1, 0.3, 0.5])
def test_97_in_100_messages_cross_a_network_that_loses_what_they_are_coded_for(loss):
    sizes, listeners = {400: 150, 8192: 150, 250_000: 100}, range(1, 5)
    with Lan(range(5)) as lan, ExitStack() as stack:
        lan.take_over(NftDatagramBackend)
        lan.apply(Fault("loss", "", tuple((0, it) for it in listeners), amount=loss))

        def join(node):
            listener = join_group(Address(GROUP, 5555), "eth1")
            return stack.enter_context(closing(member(listener, node, [0][:node], loss, 200)))

        with ThreadPoolExecutor(5) as pool:
            sender, *others = pool.map(lambda it: lan.call(it, join, it), range(5))
        for size, count in sizes.items():
            frame, end = os.urandom(size), b"end of %d" % size
            for each in [frame] * count + [end] * 10:
                sender.broadcast(each)
            whole = sum(frames_until(it, end).count(frame) for it in others)
            print(f"{size} bytes at {loss:.0%}: {whole / count / len(others):.1%}")
            assert whole >= 0.97 * count * len(others)
        for other in others:
            link = other.reader.links[0]
            assert 1 - link.came / link.due == pytest.approx(loss, abs=0.02)
