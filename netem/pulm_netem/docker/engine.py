"""Reaching the Docker engine, and finding our own containers on it by their labels."""

import contextlib
import os
import re
import socket
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import docker
from docker.context import ContextAPI
from docker.errors import APIError, DockerException, NotFound
from requests import RequestException

from pulm.errors import InputError, RunError
from pulm_net.indexes import claims_folder, holders
from pulm_netem.plans.faults import COORDINATOR, NETEM, Name
from pulm_netem.platform import Member

Engine = Any
"""The SDK's low-level client, which has no types."""

PROJECT = "com.docker.compose.project"
SERVICE = "com.docker.compose.service"
STACK = "com.docker.stack.namespace"
HELPER_OF = "pulm.helper-of"
NOT_YOURS = (
    "Its socket is not yours to use. Join the group `docker` and log in again; or, for rootless "
    "Docker, run `docker context use rootless` and unset DOCKER_HOST."
)
MOUNT_SOCKET = (
    "Set PULM_DOCKER_SOCKET to the engine's socket on its host; rootless Docker's is "
    "$XDG_RUNTIME_DIR/docker.sock. In a Swarm, SELinux may be denying it."
)


def connect(mounted: bool = False) -> Engine:
    """Connect to the engine that the `docker` command would use.

    `mounted` says that the engine's socket is mounted into our container, which changes the remedy
    in the error message.
    """
    host = os.environ.get("DOCKER_HOST")
    try:
        if host:
            return docker.from_env(use_ssh_client=True).api
        context = ContextAPI.get_context(os.environ.get("DOCKER_CONTEXT"))
        if context is None:
            raise DockerException
        host = context.Host
        return docker.APIClient(host, tls=context.TLSConfig, use_ssh_client=True)
    except Exception as error:  # The SDK raises bare ones too.
        remedy = "Install and start Docker, or point DOCKER_HOST or `docker context` at an engine."
        if mounted:
            remedy = MOUNT_SOCKET
        elif "Permission denied" in str(error):
            remedy = NOT_YOURS
        raise InputError(
            f"no Docker engine answers at {host or 'this context'}. {remedy}"
        ) from None


@contextlib.contextmanager
def plain_errors() -> Iterator[None]:
    try:
        yield
    except APIError as error:
        raise RunError(f"the Docker engine refused: {error.explanation}") from None
    except (DockerException, ConnectionError, RequestException):
        raise RunError("the Docker engine stopped answering. See `pulm doctor`.") from None


def own_container(engine: Engine) -> tuple[str, str, bool]:
    """Return this container's project and image, and whether it is a Swarm task."""
    mounts = Path("/proc/self/mountinfo")
    found = mounts.exists() and re.search(r"/([0-9a-f]{64})/hostname ", mounts.read_text())
    try:
        own = engine.inspect_container(found[1] if found else socket.gethostname())
        labels = own["Config"]["Labels"]
        # Use the image's name: after a rebuild, newer engines forget the id of the image that a
        # container still runs on.
        return labels.get(STACK) or labels[PROJECT], own["Config"]["Image"], STACK in labels
    except (NotFound, KeyError):
        raise InputError(
            "`pulm netem` alone is the service that `docker compose up` starts. "
            "To make a fault by hand, see `pulm netem --help`."
        ) from None


def name_of(labels: Mapping[str, str], project: str) -> Name | None:
    """Return a container's name in the cluster: a node index, COORDINATOR or NETEM.

    The node index is the replica's number minus one. Any other container gives None.
    """
    if STACK in labels:
        task = re.fullmatch(
            rf"{re.escape(project)}_(\w+)\.(\w+)\.\w+", labels.get("com.docker.swarm.task.name", "")
        )
        if labels[STACK] != project or not task:
            return None
        service, number = task.groups()
    # An image built by compose hands its project and service on to any container made from it.
    elif labels.get(PROJECT) == project and labels.get("com.docker.compose.oneoff") == "False":
        service, number = labels[SERVICE], labels["com.docker.compose.container-number"]
    else:
        return None
    if service == "node":
        return int(number) - 1
    return service if service in (COORDINATOR, NETEM) else None


def survey(engine: Engine, project: str) -> dict[Name, Member]:
    """List the project's containers on this engine, with their addresses on the shared network."""
    listed = [
        (name, container)
        for label in (PROJECT, STACK)
        for container in engine.containers(all=True, filters={"label": f"{label}={project}"})
        if (name := name_of(container["Labels"], project)) is not None
    ]
    listed = _by_index(listed)
    shared = {net for name, c in listed if name == NETEM for net in _networks(c)}
    members = {}
    # Swarm keeps a slot's earlier tasks. The running task, or else the newest, comes last.
    for name, found in sorted(listed, key=lambda it: (bool(_networks(it[1])), it[1]["Created"])):
        networks = _networks(found)
        network = networks[min(shared & set(networks) or networks)] if networks else {}
        members[name] = Member(
            id=found["Id"],
            state=found["State"],
            killed=found["Status"].startswith("Exited (137)"),
            task=STACK in found["Labels"],
            address=network.get("IPAddress", ""),
            incarnation=found["Id"] + network.get("EndpointID", ""),
        )
    return members


def _by_index(listed: list[tuple[Name, Any]]) -> list[tuple[Name, Any]]:
    """Name each replica by the node index that it has claimed, whatever its replica number."""
    folder = claims_folder()
    # A container's host name is the start of its id.
    claims = {it.host: index for index, it in holders(folder).items()} if folder else {}
    claimed = {claims[found["Id"][:12]]: found for _, found in listed if found["Id"][:12] in claims}
    others = [it for it in listed if it[0] not in claimed and it[1]["Id"][:12] not in claims]
    return [*claimed.items(), *others]


def _networks(container: Mapping[str, Any]) -> dict[str, dict[str, str]]:
    networks = (container.get("NetworkSettings") or {}).get("Networks") or {}
    return {name: net for name, net in networks.items() if net["IPAddress"] and name != "ingress"}


def remove_labelled(engine: Engine, label: str) -> None:
    """Remove every container with this label, whatever happens to any one of them."""
    for container in engine.containers(all=True, filters={"label": label}):
        remove(engine, container["Id"])


def remove(engine: Engine, container: str) -> None:
    try:
        engine.remove_container(container, force=True)
    except NotFound:
        pass
    except APIError:  # The container is being removed already.
        with contextlib.suppress(APIError, OSError):
            engine.wait(container, timeout=10, condition="removed")
