"""Datagrams on interfaces that change, are narrow or full, or are shared with another user."""

import socket
import subprocess
import sys
from contextlib import ExitStack, closing

import pytest

from pulm_net.addresses import Address
from pulm_net.datagrams.sockets import Group, Peers, Receiver, join_group, listen_at
from tests.net.on_a_group import GROUP, member
from tests.netem.lan import Lan
from tests.netem.radio import run_on
from tests.support import pulm, wait_for

IP_RECVERR = 11
AS_ANOTHER_USER = f"""
import os, sys
from pulm_net.addresses import Address
from pulm_net.datagrams.sockets import join_group
import encodings.idna
os.setuid(65534)
listener = join_group(Address("{GROUP}", int(sys.argv[1])), "127.0.0.1")
print("joined", flush=True)
listener.settimeout(60)
print(listener.recv(99).decode())
"""


def arrives(lan, members, sender, receiver, frame):
    """Send the frame until it arrives, with both nodes looking after their links as usual."""

    def once():
        for node, each in enumerate(members):
            lan.call(node, each.reconnect, [])
        members[sender].broadcast(frame)
        return frame in iter(lambda: members[receiver].receive(0.05), None)

    return wait_for(once, f"{frame[:20]} from node {sender}", limit=20)


def on_a_group(node):
    return member(join_group(Address(GROUP, 5555), "eth1"), node, [1 - node])


@pytest.mark.root
def test_a_node_is_heard_and_hears_after_a_new_address_and_after_its_interface_returns():
    with Lan(range(2)) as lan, ExitStack() as stack:
        members = [stack.enter_context(closing(lan.call(it, on_a_group, it))) for it in (0, 1)]
        assert arrives(lan, members, 0, 1, b"before")
        lan.shell(0, "ip address flush dev eth1; ip address add 10.77.0.50/24 dev eth1")
        assert arrives(lan, members, 0, 1, b"from a new address")
        assert arrives(lan, members, 1, 0, b"to a new address")
        lan.shell(0, "ip link del eth1")
        lan.shell(
            "switch", f"ip link add v9 up master br0 type veth peer name eth1 netns {lan.prefix}-0"
        )
        lan.shell(0, "ip link set eth1 up; ip address add 10.77.0.50/24 dev eth1")
        assert arrives(lan, members, 0, 1, b"from a new interface")
        assert arrives(lan, members, 1, 0, b"to a new interface")


@pytest.mark.root
@pytest.mark.parametrize("transport", ["multicast", "udp"])
def test_no_datagram_is_cut_in_two_on_a_narrow_interface(tmp_path, transport):
    settings = {"runtime.transport": transport, "runtime.sync": "neighbours", "steps": 5}
    settings |= {"task.model": "average", "task.dimension": 1000, "network.kind": "full"}
    with Lan(range(2)) as lan:
        for host in lan.address:
            lan.shell(host, "ip link set eth1 mtu 250")
        assert run_on(lan, tmp_path, settings | {"network.loss": 0}) == [0, 0]
        names, counts = (it.split() for it in lan.shell(0, "grep ^Ip: /proc/net/snmp").splitlines())
    assert int(counts[names.index("OutRequests")]) > 5 * 8000 / 250
    assert counts[names.index("FragCreates")] == "0"


@pytest.mark.root
def test_nothing_is_dropped_when_a_full_queue_says_enobufs_and_the_socket_stays_writable():
    with Lan(range(2)) as lan, ExitStack() as stack:
        lan.shell(0, "tc qdisc add dev eth1 root tbf rate 4mbit burst 3000 limit 6000")
        own, other = (
            stack.enter_context(lan.call(it, join_group, Address(GROUP, 5555), "eth1"))
            for it in (0, 1)
        )
        group, receiver, came = (
            stack.enter_context(closing(lan.call(0, Group, own, 1))),
            Receiver(other),
            [],
        )
        group.socket.setsockopt(socket.IPPROTO_IP, IP_RECVERR, 1)  # Linux then acts as macOS does.
        for _ in range(100):
            group.send(bytes(1300))
        assert not group.failure
        wait_for(
            lambda: came.extend(receiver.datagrams()) or len(came) == 100, "all of them", limit=10
        )
        assert "dropped 0," not in lan.shell(0, "tc -s qdisc show dev eth1")


@pytest.mark.root
def test_nothing_for_a_peer_is_dropped_when_a_full_queue_says_enobufs():
    with Lan(range(2)) as lan, ExitStack() as stack:
        lan.shell(0, "tc qdisc add dev eth1 root tbf rate 4mbit burst 3000 limit 6000")
        address = Address(lan.address[1], 5555)
        receiver, came = Receiver(stack.enter_context(lan.call(1, listen_at, address))), []
        peers = stack.enter_context(closing(lan.call(0, Peers, [address])))
        peers.send(b"so that no other waits for ARP")
        wait_for(lambda: [*receiver.datagrams()], "the first", limit=10)
        peers._known[0][0].setsockopt(socket.IPPROTO_IP, IP_RECVERR, 1)
        for _ in range(100):
            peers.send(bytes(1300))
        wait_for(
            lambda: came.extend(receiver.datagrams()) or len(came) == 100, "all of them", limit=10
        )
        assert "dropped 0," not in lan.shell(0, "tc -s qdisc show dev eth1")


@pytest.mark.root
def test_a_second_users_node_shares_the_group():
    with join_group(Address(GROUP, 0), "127.0.0.1") as ours, closing(Group(ours, 0)) as group:
        command = [sys.executable, "-c", AS_ANOTHER_USER, str(ours.getsockname()[1])]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as other:
            assert other.stdout.readline() == "joined\n"
            group.send(b"heard")
            assert other.stdout.read() == "heard\n"


def test_rounds_refuse_packets_that_only_readings_fit(tmp_path):
    settings = "--set=runtime.transport=udp", "--set=runtime.mtu=100", "--set=nodes=2"
    done = pulm("run", *settings, "--out", tmp_path / "run")
    assert done.returncode == 2
    assert "rounds over datagrams need at least 234" in done.stderr
    assert "Traceback" not in done.stderr
