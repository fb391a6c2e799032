"""What `pulm doctor` looks at. It changes nothing, and builds nothing."""

import os
import re
import socket
import sys
from collections.abc import Iterator
from contextlib import suppress
from importlib import metadata
from typing import NamedTuple

from pulm.errors import InputError, PulmError
from pulm.experiment.settings import RuntimeSettings
from pulm_cli.chaos.compose import GET_COMPOSE, compose_version, has_image, image_name
from pulm_cli.reachability import reachable_hosts
from pulm_net.datagrams.interfaces import USE_UDP, interface_address
from pulm_net.tcp import recovery_here
from pulm_netem.docker.containers import Containers
from pulm_netem.docker.engine import PROJECT, Engine, connect, plain_errors
from pulm_netem.platform import GET_IFB, GET_NETEM, GET_NFTABLES, ONLY_NETEM, KernelPlatform
from pulm_netem.rules import NetemBackend, NftBackend

OLDEST_COMPOSE = [2, 20]
PORTS = {"prometheus": 9090, "grafana": 3000}
# For each back end: what it gives, and then each probe with what its failure means and the remedy.
KERNEL = {
    "netem": (
        "every kind of fault",
        [
            (
                NetemBackend.probe,
                f"not in the engine's kernel: {ONLY_NETEM} cannot be made",
                GET_NETEM,
            ),
            (
                NetemBackend.duplicate_probe,
                "without ifb: no duplication, and only for ZeroMQ",
                GET_IFB,
            ),
        ],
    ),
    "nftables": (
        "loss and cuts, where netem is missing",
        [
            (
                NftBackend.probe,
                "not in the engine's kernel: needed only without netem",
                GET_NFTABLES,
            ),
            (NftBackend.loss_probe, "without nft_numgen: cuts, but no random loss", GET_NFTABLES),
        ],
    ),
}


class Finding(NamedTuple):
    """The result of one check of the machine, with a remedy where there is one."""

    name: str
    ok: bool | None  # None if the check could not be made
    found: str
    remedy: str = ""


def examine(runtime: RuntimeSettings) -> Iterator[Finding]:
    engine = None
    try:
        with plain_errors():
            version = (engine := connect()).version()
        yield Finding("engine", True, f"{version['Version']}, kernel {version['KernelVersion']}")
    except PulmError as error:
        yield _failed("engine", error)
    yield _compose()
    yield from _rootless(engine)
    yield from _kernel(engine)
    yield _tcp()
    yield _multicast(engine, runtime)
    for service, default in PORTS.items():
        yield _port(engine, service, default)
    yield _torch()


def _compose() -> Finding:
    if not (version := compose_version()):
        return Finding("compose", False, "`docker compose` does not run", GET_COMPOSE)
    if [int(part) for part in re.findall(r"\d+", version)[:2]] < OLDEST_COMPOSE:
        return Finding("compose", False, f"{version} is too old", GET_COMPOSE)
    return Finding("compose", True, version)


def _rootless(engine: Engine | None) -> Iterator[Finding]:
    """Check that PULM_DOCKER_SOCKET is set if the engine is rootless.

    By default the compose file mounts the usual socket, which is not a rootless engine's.
    """
    with suppress(PulmError), plain_errors():
        if engine and "name=rootless" in (engine.info().get("SecurityOptions") or ()):
            if given := os.environ.get("PULM_DOCKER_SOCKET"):
                yield Finding("socket", True, f"the engine is rootless, and netem gets {given}")
            else:
                remedy = "Run `export PULM_DOCKER_SOCKET=$XDG_RUNTIME_DIR/docker.sock`."
                yield Finding("socket", False, "netem cannot reach this rootless engine", remedy)


def _tcp() -> Finding:
    """Check whether TCP resends quickly, for nodes that run directly on this machine.

    In containers, the netem service makes up for an older kernel.
    """
    if sys.platform != "linux":
        return Finding("tcp", None, "not tried", "Quick resending of lost packets needs Linux.")
    granted = recovery_here()
    control = "with BBR" if granted.bbr else "without BBR"
    if granted.quick_resend:
        return Finding("tcp", True, f"a recent kernel, {control}: lost packets are resent quickly")
    remedy = (
        "Where links between machines lose packets, use Linux 6.15 or later, or add `rto_min 5ms` "
        "to their routes. See the manual's page on chaos."
    )
    return Finding("tcp", False, f"an older kernel, {control}: a resend can take 200 ms", remedy)


def _multicast(engine: Engine | None, runtime: RuntimeSettings) -> Finding:
    """Look for a reason why multicast cannot work.

    Nothing is sent, so this check cannot confirm that it works.
    """
    try:
        own = interface_address(runtime.group, runtime.interface)
    except InputError as error:
        return _failed("multicast", error)
    with suppress(PulmError), plain_errors():
        if engine and (engine.info().get("Swarm") or {}).get("LocalNodeState") == "active":
            return Finding("multicast", False, "a Swarm's overlay network carries none", USE_UDP)
    remedy = "Run `pulm doctor --multicast` on two machines at once to see if it gets through."
    return Finding("multicast", None, f"it would leave from {own}", remedy)


def try_multicast(runtime: RuntimeSettings) -> Finding:
    try:
        heard = reachable_hosts(runtime)
    except InputError as error:
        return _failed("multicast", error)
    if heard:
        return Finding("multicast", True, f"heard {', '.join(heard)} on {runtime.group}")
    found = f"heard nobody on {runtime.group}: if another was sending, it does not get through"
    return Finding("multicast", False, found, f"Check the firewall for UDP. {USE_UDP}")


def _failed(name: str, error: PulmError) -> Finding:
    found, _, remedy = str(error).partition(". ")
    return Finding(name, False, found, remedy)


def _kernel(engine: Engine | None) -> Iterator[Finding]:
    """Probe each back end in a container, since the engine's kernel need not be this machine's."""
    for name in KERNEL:
        try:
            with plain_errors():
                if not engine:
                    yield Finding(name, None, "not tried", "It needs the engine.")
                elif not has_image(engine):
                    build = f"It needs {image_name()}: in a clone, run `docker compose build`."
                    yield Finding(name, None, "not tried", build)
                else:
                    yield probe_backend(name, Containers(engine, "pulm-doctor", image_name()))
        except PulmError as error:
            yield Finding(name, None, str(error), "It needs a container with NET_ADMIN.")


def probe_backend(name: str, platform: KernelPlatform) -> Finding:
    gives, probes = KERNEL[name]
    for probe, failure, remedy in probes:
        if not platform.can(probe):
            return Finding(name, False, failure, remedy)
    return Finding(name, True, gives)


def _port(engine: Engine | None, service: str, default: int) -> Finding:
    variable, name = f"PULM_{service.upper()}_PORT", f"{service} port"
    given = os.environ.get(variable) or str(default)
    if not re.fullmatch(r"[0-9]{1,5}", given) or int(given) > 65535:
        return Finding(name, False, f"{given} is not a port", f"Set {variable} to a number.")
    try:
        socket.create_server(("127.0.0.1", int(given))).close()
    except OSError:
        for container in engine.containers(filters={"label": PROJECT}) if engine else ():
            public = {port.get("PublicPort") for port in container["Ports"] or ()}
            if int(given) in public and f"/pulm-{service}-1" in container["Names"]:
                return Finding(name, True, f"{given} is in use by the running cluster")
        return Finding(name, False, f"{given} is in use", f"Free it, or set {variable} to another.")
    return Finding(name, True, f"{given} is free")


def _torch() -> Finding:
    try:
        return Finding("torch", True, metadata.version("torch"))
    except metadata.PackageNotFoundError:
        return Finding("torch", False, "not installed", "Run `pip install torch==2.13.0`.")
