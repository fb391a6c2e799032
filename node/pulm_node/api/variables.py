"""What `join` and `Readings` take from the PULM_ variables, and from a launcher that set them."""

import logging
import multiprocessing
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pulm.errors import InputError
from pulm.experiment import Experiment
from pulm.experiment.unused import Case, warn_of_unused
from pulm_net.addresses import METRICS_PORT, Address
from pulm_net.process import follow_launcher
from pulm_node.environment import service_experiment, whole_number

log = logging.getLogger("pulm")
IMAGES_COORDINATOR = "coordinator"  # The Docker image always sets it, so it implies no cluster.
JOINED = "PULM_JOINED"  # The index and the number of nodes, for the workers of a script.
_inherited: list[socket.socket] = []  # The launcher's socket, which serves one call after another.
_borrowers: list[str] = []


def worker_index_and_nodes() -> tuple[int, int] | None:
    """While a spawned worker imports the script again, return its node's index and n."""
    if not getattr(multiprocessing.current_process(), "_inheriting", False):
        return None
    own, nodes = map(int, os.environ.get(JOINED, "0 1").split())
    return own, nodes


def tell_workers(index: int, nodes: int) -> None:
    os.environ[JOINED] = f"{index} {nodes}"


def own_index(given: int | None) -> int | None:
    if given is None and (given := whole_number("PULM_INDEX")) is None:
        return None if (slot := whole_number("PULM_SLOT")) is None else slot - 1
    return given


def is_index_claimed() -> bool:
    """Whether the `pulm node` that started this script holds the claim on its index."""
    return bool(os.environ.get("PULM_SEATED"))


def metrics_address(given: str | None) -> Address | None:
    text = given or os.environ.get("PULM_METRICS")
    return Address.parse(text, METRICS_PORT) if text else None


def load(given: Experiment | str | Path | None) -> Experiment:
    if isinstance(given, Experiment):
        return given
    return service_experiment(Path(given) if given else None, {})


def warn_of_unused_settings(experiment: Experiment, is_own: bool) -> None:
    """Warn of settings without effect, unless a launcher has done so for the same experiment."""
    if is_own or not launchers_socket():
        warn_of_unused(Case(experiment, "launch" if launchers_socket() else "script"))


def on_launchers_link(given: Experiment) -> Experiment:
    """Return the experiment with the link of the launcher, if that has opened another transport."""
    opened = service_experiment(None, {}).runtime if launchers_socket() else given.runtime
    if opened.transport == given.runtime.transport:
        return given
    log.warning(
        'the launcher has opened "%s", so the script\'s own transport, megabits and mtu are not '
        "used. Give the launcher the script's experiment, by --experiment or PULM_EXPERIMENT.",
        opened.transport,
    )
    link = {name: getattr(opened, name) for name in ("transport", "megabits", "mtu")}
    return given.model_copy(update={"runtime": given.runtime.model_copy(update=link)})


def launchers_socket() -> socket.socket | None:
    """Return the socket that a launcher opened for this node, and from now on end with it."""
    if "PULM_LAUNCHED" in os.environ:
        _inherited.append(socket.socket(fileno=int(os.environ.pop("PULM_LAUNCHED"))))
        follow_launcher(0)
    return _inherited[0] if _inherited else None


@contextmanager
def borrowed_socket(borrower: str) -> Iterator[socket.socket | None]:
    """Lend a copy of the launcher's socket, if any. Two users would take each other's frames."""
    if not (listener := launchers_socket()):
        yield None
        return
    if _borrowers:
        raise InputError(
            f"{borrower} cannot open while {_borrowers[0]} has this node's port. Close that "
            'first, or set runtime.transport = "multicast", which both can share.'
        )
    _borrowers.append(borrower)
    try:
        yield listener.dup()
    finally:
        _borrowers.clear()


def check_alone(who: str, index: int | None, coordinator: str | None) -> None:
    """Refuse to go on as a single node if anything implies that there are others."""
    named = os.environ.get("PULM_COORDINATOR", "") not in ("", IMAGES_COORDINATOR)
    for what, given in (
        (f"the index {index}", index),
        ("a coordinator", coordinator or named),
        ("PULM_NODES", (whole_number("PULM_NODES") or 1) > 1),
    ):
        if given:
            raise InputError(
                f"{who} has {what} but no peers, and would {'train' if who == 'join' else 'be'} "
                "alone. List every node's address in peers= or PULM_PEERS."
            )
