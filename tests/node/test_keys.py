import json
import stat
from contextlib import suppress

import pytest
import zmq

from pulm import InputError, load_experiment
from pulm.experiment.file import fingerprint
from pulm.runs.analysis import delivery
from pulm.runs.record import newest_round
from pulm.tasks import build_task
from pulm_coordinator import protocol
from pulm_net.keys import Keys, write_keys
from pulm_net.sockets import end_context
from tests.cli.running import assert_same_bits_as_simulated
from tests.node.by_hand import Tap
from tests.support import pulm, wait_for

AVERAGE = {"nodes": 2, "steps": 60, "task.model": "average", "network.kind": "full"}
PACED = AVERAGE | {"network.loss": 0, "runtime.pace": 0.01}


@pytest.fixture
def keys(tmp_path):
    assert pulm("keys", tmp_path / "keys", "--nodes", 2).returncode == 0
    return tmp_path / "keys"


def test_key_files_are_private_and_never_replaced(keys):
    files = {path.name: path.read_text() for path in keys.iterdir()}
    assert sorted(files) == ["cluster.key", "coordinator.key", "node-0.key", "node-1.key"]
    assert {stat.S_IMODE(path.stat().st_mode) for path in keys.iterdir()} == {0o600}
    assert list(json.loads(files["node-1.key"])["secret"]) == ["node-1"]
    assert pulm("keys", keys).returncode == 2
    assert files == {path.name: path.read_text() for path in keys.iterdir()}


def test_a_wrong_key_file_is_named_and_not_shown(keys):
    whole = (keys / "node-0.key").read_text()
    secret = json.loads(whole)["secret"]["node-0"]
    (keys / "cut.key").write_text(whole[:-9])
    (keys / "changed.key").write_text(whole.replace(secret, "0" * 40))
    for file, nodes, said in (
        ("node-1.key", 2, "no secret key for node-0"),
        ("node-0.key", 3, "fewer than 3"),
        ("cut.key", 2, "damaged"),
        ("changed.key", 2, "damaged"),
    ):
        with pytest.raises(InputError, match=said) as error:
            Keys.load(keys / file, "node-0", nodes)
        assert secret not in str(error.value)
    assert secret not in repr(Keys.load(keys, "node-0", 2))


@pytest.mark.parametrize("encrypted", [False, True])
def test_a_capture_holds_the_parameters_only_without_keys(by_hand, keys, encrypted):
    cluster, option = by_hand(AVERAGE | {"network.loss": 0}), ["--keys", keys] * encrypted
    cluster.coordinator(*option)
    cluster.node(0, *option)
    tap = Tap(cluster, cluster.peers[0])
    cluster.peers[0] = tap.address
    cluster.node(1, *option)
    cluster.finish()
    vector = build_task(load_experiment(None, cluster.settings)).start(0)
    captured = b"".join(tap.streams)
    assert len(captured) > 60 * vector.nbytes
    assert sum(number.tobytes() in captured for number in vector[:50]) == (0 if encrypted else 50)
    written = b"".join(path.read_bytes() for path in cluster.folder.rglob("*") if path.is_file())
    stored = json.loads((keys / "cluster.key").read_text())
    assert not any(
        key.encode() in written for part in ("public", "secret") for key in stored[part].values()
    )


def test_a_stranger_receives_nothing_and_changes_nothing_where_a_listed_key_would(by_hand, keys):
    write_keys(keys.parent / "others", 2)
    listed, other = (Keys.load(folder, "node-1", 2) for folder in (keys, keys.parent / "others"))
    # It knows every public key of the cluster, but its own is not on the list.
    wrong = Keys("node-1", listed.public | {"node-1": other.public["node-1"]}, other.secret)
    cluster = by_hand(PACED)
    identity = protocol.Identity.of(fingerprint(load_experiment(None, PACED)), "")
    jump = protocol.encode_report(
        identity, protocol.Report(protocol.State.READY, 1, 7, protocol.Epoch(1), round=50)
    )
    context = zmq.Context()
    cluster.callback(end_context, context)

    def dial(kind, address, its_keys, name):
        # What a stranger has queued is never taken, and by default a socket waits for that.
        socket = cluster.enter_context(context.socket(kind))
        socket.linger, socket.sndtimeo = 0, 0
        if its_keys:
            its_keys.present(socket, name)
        socket.connect(f"tcp://{address}")
        with suppress(zmq.Again):  # It may have been turned away already.
            socket.subscribe(b"") if kind == zmq.SUB else socket.send(jump)
        return socket

    cluster.coordinator("--keys", keys)
    cluster.node(0, "--keys", keys)
    strangers = [dial(zmq.SUB, cluster.peers[0], each, "node-0") for each in (None, wrong)]
    strangers += [dial(zmq.DEALER, cluster.barrier, each, "coordinator") for each in (None, wrong)]
    friend = dial(zmq.SUB, cluster.peers[0], listed, "node-0")
    assert friend.poll(60_000)
    cluster.says("coordinator", "waiting for node 1")
    cluster.node(1, "--keys", keys)
    cluster.finish()
    assert not any(stranger.poll(0) for stranger in strangers)
    assert_same_bits_as_simulated(cluster.run.path, PACED)


@pytest.mark.thorough
def test_a_publisher_without_the_key_is_not_heard_and_is_named(by_hand, keys):
    cluster = by_hand(PACED | {"runtime.grace": 0.1, "steps": "forever"})
    cluster.coordinator("--keys", keys)
    # The real node 1 keeps the rounds going. In its place, node 0 finds one without keys.
    cluster.node(1, "--keys", keys, "--listen", cluster.free_address())
    cluster.node(1, "--out", cluster.folder / "stranger", name="stranger")
    cluster.says("stranger", "waiting for the coordinator")
    cluster.node(0, "--keys", keys)
    # libzmq gives the reason only to the side that notices first, so it may take many tries.
    cluster.says(0, f"node-1 at tcp://{cluster.peers[1]} refused the connection")
    wait_for(lambda: newest_round(cluster.run.node(0)) > 60, "some rounds")
    cluster.processes[0].terminate()
    cluster.finish(0, status=143)
    expected, heard = delivery(cluster.run)[1, 0]
    assert (expected >= 60, heard) == (True, 0)
