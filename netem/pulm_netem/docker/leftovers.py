"""Cleaning up after a process that was killed before it could."""

import contextlib
import os
import socket
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor

from docker.errors import APIError

from pulm.errors import RunError
from pulm_netem.docker.engine import (
    HELPER_OF,
    PROJECT,
    Engine,
    remove,
    remove_labelled,
)
from pulm_netem.docker.helper import Helper
from pulm_netem.plans.faults import NETEM, Name
from pulm_netem.platform import Member

OWNER = "pulm.chaos-owner"
"""The label on everything that `pulm chaos` creates. Its value names the owning process."""


def this_process() -> str:
    return f"{os.getpid()}@{socket.gethostname()}"


def _has_died(owner: str) -> bool:
    pid, _, host = owner.partition("@")
    try:
        if host == socket.gethostname():
            os.kill(int(pid), 0)
    except ProcessLookupError:
        return True
    except PermissionError:
        pass  # The process is alive, and belongs to another user.
    return False


def sweep(engine: Engine) -> list[str]:
    """Remove the clusters whose `pulm chaos` is dead, and return their names."""
    owned = {"label": OWNER}
    found = [
        *engine.containers(all=True, filters=owned),
        *engine.networks(filters=owned),
        *(engine.volumes(filters=owned)["Volumes"] or ()),
    ]
    projects = sorted({it["Labels"][PROJECT] for it in found if _has_died(it["Labels"][OWNER])})
    for project in projects:
        remove_cluster(engine, project)
    return projects


def remove_cluster(engine: Engine, project: str) -> None:
    """Remove all that a `pulm chaos` created, without its compose file, which may be gone."""
    ours = {"label": [f"{PROJECT}={project}", OWNER]}
    containers = [container["Id"] for container in engine.containers(all=True, filters=ours)]
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda container: remove(engine, container), containers))
    remove_labelled(engine, f"{HELPER_OF}={project}")
    for network in engine.networks(filters=ours):
        with contextlib.suppress(APIError):
            engine.remove_network(network["Id"])
    for volume in engine.volumes(filters=ours)["Volumes"] or ():
        with contextlib.suppress(APIError):
            engine.remove_volume(volume["Name"])


def heal_unattended(engine: Engine, project: str, members: Mapping[Name, Member]) -> bool:
    """Undo the faults that a dead service left. Return False if the cluster is not running."""
    remove_labelled(engine, f"{HELPER_OF}={project}")
    if not any(member.up for member in members.values()):
        return False
    for name, member in members.items():
        with contextlib.suppress(APIError, RunError):  # Go on if a container has gone.
            if member.state == "paused":
                engine.unpause(member.id)
            if member.killed and name != NETEM and not member.task:
                engine.start(member.id)
            if member.up and isinstance(name, int):
                image = engine.inspect_container(member.id)["Config"]["Image"]
                Helper(engine, project, image, member.id).close()
    return True
