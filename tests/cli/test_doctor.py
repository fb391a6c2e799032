"""pulm doctor."""

import hashlib
import json
import os
import socket

import pytest

from tests.support import pulm


def findings(**environment):
    """With ports of our own: the first is taken, and the second is any free one."""
    inherited = {key: value for key, value in os.environ.items() if key not in environment}
    with socket.create_server(("127.0.0.1", 0)) as taken:
        ports = {"PULM_PROMETHEUS_PORT": str(taken.getsockname()[1]), "PULM_GRAFANA_PORT": "0"}
        given = {key: value for key, value in environment.items() if value is not None}
        done = pulm("doctor", "--json", env=inherited | ports | given)
    assert done.returncode == 0, done.stderr
    return {check["name"]: check for check in json.loads(done.stdout)["checks"]}


def test_all_that_is_missing_comes_with_a_remedy(tmp_path):
    # The engine is the one that the current context names, as with Docker Desktop.
    meta = tmp_path / "contexts" / "meta" / hashlib.sha256(b"desktop").hexdigest()
    meta.mkdir(parents=True)
    endpoints = {"docker": {"Host": f"unix://{tmp_path}/none", "SkipTLSVerify": False}}
    context = {"Name": "desktop", "Metadata": {}, "Endpoints": endpoints}
    (meta / "meta.json").write_text(json.dumps(context))
    (tmp_path / "config.json").write_text('{"currentContext": "desktop"}')
    found = findings(
        DOCKER_HOST=None, DOCKER_CONTEXT=None, DOCKER_CONFIG=str(tmp_path), PATH=str(tmp_path)
    )
    assert f"{tmp_path}/none" in found["engine"]["found"]
    assert found.pop("torch")["found"]
    assert {name: check["ok"] for name, check in found.items()} == {
        "engine": False,
        "compose": False,
        "netem": None,
        "nftables": None,
        "prometheus port": False,
        "grafana port": True,
    }
    assert all(check["ok"] or check["remedy"] for check in found.values())


@pytest.mark.docker
def test_the_kernel_is_tried_in_a_container():
    found = findings()
    assert found["engine"]["ok"]
    assert found["compose"]["ok"]
    assert found["nftables"]["ok"]
    assert found["netem"]["ok"] or "modprobe sch_netem" in found["netem"]["remedy"]
