"""The made-up radio on which other tests stand."""

import socket
import struct
import time
from contextlib import ExitStack, suppress
from itertools import permutations

import pytest

from tests.netem.radio import hosts, play, radio_faults
from tests.support import wait_for

pytestmark = pytest.mark.root
PORT, PROBE = 7000, struct.Struct("<BBH")
LINKS = tuple(permutations(range(3), 2))


def test_links_follow_their_draws_second_by_second_with_no_process_to_move_them():
    faults, sent, came = radio_faults(3, up=0.5, loss=0), set(), set()
    with hosts(3) as lan, ExitStack() as stack:
        ends = [stack.enter_context(lan.socket(it, socket.SOCK_DGRAM, PORT)) for it in range(3)]
        play(lan, radio_faults(3, seed=1))  # The next call replaces this one.
        began = play(lan, faults)

        def probe():
            second = int(time.time() - began)
            probes = {(*link, second) for link in LINKS} - sent
            for it in probes:
                ends[it[0]].sendto(PROBE.pack(*it), (lan.address[it[1]], PORT))
            # A probe that left near the end of its second may have met the next draw.
            sent.update(probes if time.time() < began + second + 0.5 else ())
            for end in ends:
                with suppress(BlockingIOError):
                    while True:
                        came.add(PROBE.unpack(end.recv(PROBE.size, socket.MSG_DONTWAIT)))
            return len(sent) > 4 * len(LINKS)

        wait_for(probe, "five draws")
    judged = {it for it in sent if it[2] < max(second for *_, second in sent)}
    up = {it for it in judged if it[:2] not in faults[0].links_down(it[2])}
    assert came & judged == up
    assert set() < up < judged
