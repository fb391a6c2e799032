import os
import subprocess
import sys
from contextlib import ExitStack

import pytest

from pulm_net.addresses import Lookup
from tests.support import wait_for

REPLICA = """
import socket, sys
from pathlib import Path
from pulm_net.indexes import claim_index

folder, nodes, host, ip, wish = sys.argv[1:]
socket.gethostname, socket.gethostbyname = lambda: host, lambda _: ip
print(claim_index(Path(folder), int(nodes), lambda: int(wish) if wish else None), flush=True)
sys.stdin.read()
"""


@pytest.fixture
def replica(tmp_path):
    def start(nodes, host, ip="127.0.0.1", wish=""):
        command = [sys.executable, "-c", REPLICA, *map(str, (tmp_path, nodes, host, ip, wish))]
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        return stack.enter_context(subprocess.Popen(command, text=True, **pipes))

    with ExitStack() as stack:
        yield start


def index(process):
    return int(process.stdout.readline())


def test_replicas_that_start_at_once_share_out_the_indexes_and_one_more_is_refused(replica):
    assert sorted(map(index, [replica(4, host) for host in "abcd"])) == [0, 1, 2, 3]
    assert "all 4 nodes are running already" in replica(4, "e").communicate()[1]


def test_a_dead_replica_keeps_its_index_and_a_new_one_takes_that_of_an_earlier_cluster(
    replica, tmp_path
):
    (tmp_path / "2").write_text("gone\n127.0.0.9\n")
    os.utime(tmp_path / "2", (1, 1))
    dead = replica(3, "a", wish=1)
    assert (index(dead), index(replica(3, "b", wish=1))) == (1, 0)
    dead.kill()
    dead.wait()
    assert index(replica(3, "c")) == 2
    assert index(replica(3, "a")) == 1


def test_an_index_leads_to_its_holder_and_not_to_the_heir_of_its_address(replica, tmp_path):
    (tmp_path / "0").write_text("gone\n127.0.0.5\n")
    os.utime(tmp_path / "0", (1, 1))
    assert index(replica(2, "a", "127.0.0.5", wish=1)) == 1
    first, second = (Lookup(str(tmp_path / name)) for name in "01")
    first.refresh()
    assert wait_for(lambda: second.refresh() or second.ip, "an address") == "127.0.0.5"
    assert index(replica(2, "b", "127.0.0.6")) == 0
    assert wait_for(lambda: first.refresh() or first.ip, "an address") == "127.0.0.6"
