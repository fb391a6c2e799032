"""What `pulm doctor` looks at. It changes nothing, and builds nothing."""

import os
import re
import socket
from collections.abc import Iterator
from importlib import metadata
from typing import NamedTuple

from pulm.errors import PulmError
from pulm_cli.chaos.compose import GET_COMPOSE, compose_version, has_image, image_name
from pulm_netem.engine import PROJECT, Engine, connect, plain_errors
from pulm_netem.kernel import GET_NETEM, GET_NFTABLES, ONLY_NETEM, Kernel
from pulm_netem.rules import NetemRules, NftRules

OLDEST_COMPOSE = [2, 20]
PORTS = {"prometheus": 9090, "grafana": 3000}
KERNEL = (
    (NetemRules, "every kind of fault", f"{ONLY_NETEM} cannot be made", GET_NETEM),
    (NftRules, "loss and cuts, where netem is missing", "needed only without netem", GET_NFTABLES),
)


class Finding(NamedTuple):
    name: str
    ok: bool | None  # None if it could not be tried
    found: str
    remedy: str = ""


def examine() -> Iterator[Finding]:
    engine = None
    try:
        with plain_errors():
            version = (engine := connect()).version()
        yield Finding("engine", True, f"{version['Version']}, kernel {version['KernelVersion']}")
    except PulmError as error:
        found, _, remedy = str(error).partition(". ")
        yield Finding("engine", False, found, remedy)
    yield _compose()
    yield from _kernel(engine)
    for service, default in PORTS.items():
        yield _port(engine, service, default)
    yield _torch()


def _compose() -> Finding:
    if not (version := compose_version()):
        return Finding("compose", False, "`docker compose` does not run", GET_COMPOSE)
    if [int(part) for part in re.findall(r"\d+", version)[:2]] < OLDEST_COMPOSE:
        return Finding("compose", False, f"{version} is too old", GET_COMPOSE)
    return Finding("compose", True, version)


def _kernel(engine: Engine | None) -> Iterator[Finding]:
    """Tried in a container, since the engine's kernel need not be this machine's."""
    for rules, gives, lacks, remedy in KERNEL:
        try:
            with plain_errors():
                if not engine:
                    yield Finding(rules.name, None, "not tried", "It needs the engine.")
                elif not has_image(engine):
                    build = f"It needs the image {image_name()}: run `docker compose build`."
                    yield Finding(rules.name, None, "not tried", build)
                elif Kernel(engine, "pulm-doctor", image_name()).can(rules.probe):
                    yield Finding(rules.name, True, gives)
                else:
                    yield Finding(rules.name, False, f"not in the engine's kernel: {lacks}", remedy)
        except PulmError as error:
            yield Finding(rules.name, None, str(error), "It needs a container with NET_ADMIN.")


def _port(engine: Engine | None, service: str, default: int) -> Finding:
    variable, name = f"PULM_{service.upper()}_PORT", f"{service} port"
    given = os.environ.get(variable) or str(default)
    if not re.fullmatch(r"[0-9]{1,5}", given) or int(given) > 65535:
        return Finding(name, False, f"{given} is not a port", f"Set {variable} to a number.")
    try:
        socket.create_server(("127.0.0.1", int(given))).close()
    except OSError:
        for container in engine.containers(filters={"label": PROJECT}) if engine else ():
            public = {port.get("PublicPort") for port in container["Ports"]}
            if int(given) in public and f"/pulm-{service}-1" in container["Names"]:
                return Finding(name, True, f"{given} is in use by the running cluster")
        return Finding(name, False, f"{given} is in use", f"Free it, or set {variable} to another.")
    return Finding(name, True, f"{given} is free")


def _torch() -> Finding:
    try:
        return Finding("torch", True, metadata.version("torch"))
    except metadata.PackageNotFoundError:
        return Finding("torch", False, "not installed", "Run `pip install torch==2.13.0`.")
