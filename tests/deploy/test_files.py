"""What the deployment files must say for hosts and services that we cannot run."""

import json
import os
import subprocess

import pytest

from tests.support import ROOT

pytestmark = pytest.mark.docker
FILL_SHARED_MEMORY = "head -c 80M /dev/zero >/dev/shm/batch && rm /dev/shm/batch"
"""A command that fails in a container with the default 64 MB."""


def services(file):
    command = ["docker", "compose", "-f", ROOT / file, "config", "--format", "json"]
    environment = {key: value for key, value in os.environ.items() if key[:5] != "PULM_"}
    return json.loads(subprocess.check_output(command, env=environment))["services"]


@pytest.mark.parametrize("file", ["docker-compose.yml", "docker-stack.yml"])
def test_grafana_has_no_account_and_its_visitors_can_only_look(file):
    settings = services(file)["grafana"]["environment"]
    assert settings["GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION"] == "true"
    assert settings["GF_AUTH_ANONYMOUS_ORG_ROLE"] == "Viewer"


def test_selinux_allows_every_mount_and_only_our_own_files_are_relabelled():
    mounts = [
        (volume, service.get("security_opt", ()))
        for service in services("docker-compose.yml").values()
        for volume in service.get("volumes", ())
        if volume["type"] == "bind"
    ]
    assert len(mounts) >= 8
    for volume, options in mounts:
        ours = volume["source"].startswith(str(ROOT / "dashboards"))
        assert volume.get("bind", {}).get("selinux") == ("z" if ours else None), volume
        assert ("label:disable" in options) != ours, volume
