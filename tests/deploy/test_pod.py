"""What the chart relies on in the image, with no cluster."""

import json
import os
import subprocess
import sys
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

import pytest

from pulm import InputError
from pulm_net.keys import Keys
from pulm_node.environment import service_experiment
from tests.node.by_hand import ByHand
from tests.support import wait_for


def status(address, path):
    try:
        with build_opener(ProxyHandler({})).open(f"http://{address}{path}", timeout=30) as answer:
            return answer.status
    except HTTPError as error:
        return error.code
    except OSError:
        return None


def test_keys_from_a_seed_stay_the_same_as_a_cluster_grows(tmp_path):
    def load(seed, nodes):
        (tmp_path / "k").write_text(json.dumps({"version": 1, "seed": seed}))
        return Keys.load(tmp_path / "k", "node-1", nodes, datagrams=True)

    few, many, other = load("a" * 32, 2), load("a" * 32, 5), load("b" * 32, 2)
    assert few.public.items() < many.public.items()
    assert (few.secret, few.shared) == (many.secret, many.shared)
    assert len({*many.public.values(), *other.public.values(), few.shared, other.shared}) == 11
    with pytest.raises(InputError, match="not a key file"):
        load("secret", 2)


def test_settings_come_from_a_variable_as_helm_writes_them(monkeypatch):
    given = {"steps": 7, "network": {"loss": "0.3", "kind": "ring"}, "task": {"classes": [-1, 1]}}
    monkeypatch.setenv("PULM_SETTINGS", json.dumps(given))
    found = service_experiment(None, {"steps": 9})
    assert (found.steps, found.network.loss, found.network.kind) == (9, 0.3, "ring")
    monkeypatch.setenv("PULM_SETTINGS", "steps=7")
    with pytest.raises(InputError, match="must be JSON"):
        service_experiment(None, {})


def test_only_a_command_that_has_finished_is_not_run_again(tmp_path):
    def live(what, program, stop=True):
        command = (
            sys.executable,
            "-m",
            "pulm_cli.pod",
            what,
            "bash",
            "-c",
            f"echo -n {what} >>ran; {program}",
        )
        with subprocess.Popen(command, cwd=tmp_path, env=os.environ | variables) as pod:
            if stop:
                wait_for(
                    lambda: status(address, "/ready") == 200 or (tmp_path / "up").exists(), "it"
                )
                pod.terminate()
        return pod.returncode

    with ByHand(tmp_path, {"nodes": 1}) as cluster:
        (address,) = cluster.peers
        variables = {"PULM_OUT": f"{tmp_path}/run", "PULM_METRICS": address}
        assert live("a", "exit 2", stop=False) == 2
        assert [live(what, "true") for what in "aab"] == [0, 0, 0]
        incomplete = "echo why >$PULM_INCOMPLETE_FILE; exit 1"
        assert [live("i", incomplete) for _ in range(2)] == [0, 0]
        assert (tmp_path / "incomplete").read_text() == "why\n"
        live("c", "trap 'exit 0' TERM; touch up; while sleep 0.1; do :; done")
    assert (tmp_path / "ran").read_text() == "aabic"
    assert not (tmp_path / "finished").exists()


@pytest.mark.thorough
def test_a_node_is_alive_at_once_and_ready_when_it_takes_part_or_only_waits(tmp_path):
    with ByHand(tmp_path, {"nodes": 2, "steps": "forever", "runtime.pace": 0.05}) as cluster:
        cluster.barrier, first, second = None, cluster.free_address(), cluster.free_address()
        cluster.node(0, "--metrics", first)
        assert wait_for(lambda: status(first, "/ready"), "an answer") == 503
        assert status(first, "/alive") == 200
        wait_for(lambda: status(first, "/ready") == 200, "a node that only waits to be ready")
        cluster.node(1, "--metrics", second)
        wait_for(lambda: status(second, "/ready") == 200, "the second to be ready")
