"""A user's own script as the nodes of a cluster: all of them here, or one of them."""

import hashlib
import logging
import os
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from pulm.connectivity import check_network
from pulm.errors import InputError, PulmError, RunError, name_nodes
from pulm.experiment import Experiment
from pulm.files import locked, write_text
from pulm.machine import node_threads
from pulm.runs import analysis
from pulm.runs.folder import ENDED, EXPERIMENT, RunFolder, save_experiment
from pulm.runs.summary import Result, conclude
from pulm_cli.children import Child, Children, thread_environment
from pulm_cli.packages import REQUIREMENTS, python_for
from pulm_cli.relay import Relay
from pulm_cli.supervisor import Supervisor, check_fits_one_machine
from pulm_lab.figures import network_words
from pulm_netem.plans.scenario import Scenario
from pulm_node.api.script import check_suits_a_script
from pulm_node.endpoints import Endpoints

log = logging.getLogger("pulm")


def launch(
    experiment: Experiment,
    out: str | Path | None = None,
    *,
    metrics: bool = False,
    restarts: int = 0,
    keys: str | None = None,
    stdout: int = 1,
    on_start: Callable[[RunFolder], None] | None = None,
) -> Result:
    """Run local copies of a script as one cluster, until all have ended.

    The first to fail past its restarts stops the others.
    What they print on their standard output goes to our descriptor `stdout`.
    """
    began = time.monotonic()
    check_fits_one_machine(experiment)
    check_network(experiment)
    _command(experiment)  # Bad input must fail before there is a folder.
    checksum, run = _checksum(experiment), RunFolder.create(out, experiment)
    print(f"{network_words(experiment.network)}\nThe run folder is {run.path}.", file=sys.stderr)
    with locked(run.path, None):
        if on_start:
            on_start(run)
        try:
            if killed := run_copies(run, metrics, restarts, keys, stdout):
                raise RunError(
                    f"a fault had killed {name_nodes(killed)}, and the others ended without it. "
                    "Their results are saved."
                )
        except (KeyboardInterrupt, PulmError):
            with suppress(PulmError):
                _conclude(run, began)
            raise
        if not (result := _conclude(run, began)).summary:  # Nothing else shows that all went well.
            for folder in run.path.glob("node-*"):
                write_text(folder / ENDED, checksum)
        return result


def _conclude(run: RunFolder, began: float) -> Result:
    if not analysis.has_begun(run):  # The copies never made a call together.
        return Result({}, np.array([]), run.path)
    return conclude(run, None, time.monotonic() - began)


def run_copies(
    run: RunFolder,
    metrics: bool,
    restarts: int,
    keys: str | None = None,
    stdout: int = 1,
    scenario: Scenario | None = None,
) -> list[int]:
    """Run the copies of the run's script until they end. Returns those that a fault holds down."""
    command = _command(run.experiment)
    with Relay() as relay, Children() as children:
        supervisor = Supervisor(children, run, metrics, keys, scenario)
        _start_copies(supervisor, command, keys, relay, stdout)
        supervisor.supervise(restarts)
        return sorted(name for name in supervisor.members.killed if isinstance(name, int))


def _start_copies(
    supervisor: Supervisor, command: list[str], keys: str | None, relay: Relay, stdout: int
) -> None:
    run = supervisor.run
    shared = _environment(run.experiment, run.path, run.path, supervisor.name, keys) | {
        "PULM_PEERS": supervisor.peers,
        "PULM_COORDINATOR": supervisor.coordinator,
        **supervisor.faults.environment,
    }
    for node, listener in enumerate(supervisor.listeners):
        own = shared | {
            "PULM_INDEX": str(node),
            "PULM_LAUNCHED": str(listener.fileno()),
            "PULM_METRICS": supervisor.metrics[node],
        }
        child = Child(
            f"node {node}", command, listener, None, own, relay, stdout, _working_folder(run.path)
        )
        child.is_script = True
        supervisor.start(node, child)


def run_one(
    experiment: Experiment,
    endpoints: Endpoints,
    out: Path,
    name: str,
    keys: str | Path | None,
    variables: dict[str, str],
) -> int:
    """Run the script as one node, and return its status. `variables` name its peers."""
    ended = RunFolder(out).node(endpoints.node) / ENDED
    command, checksum = _command(experiment), _checksum(experiment)
    if _has_ended(RunFolder(out), endpoints.node, checksum):
        log.info("the script has ended already. To run it again, edit it or delete %s", out)
        return 0
    with tempfile.TemporaryDirectory(prefix="pulm-") as settings, Children() as children:
        save_experiment(Path(settings), experiment)
        own = _environment(experiment, Path(settings), out, name, keys) | variables
        own |= {"PULM_INDEX": str(endpoints.node)}
        own |= {"PULM_LAUNCHED": str(endpoints.listener.fileno())}
        child = Child(
            "the script", command, endpoints.listener, None, own, directory=_working_folder(out)
        )
        child.is_script = True
        log.info("node %d of %d runs %s", endpoints.node, experiment.nodes, experiment.task.script)
        status = children.start(child).process.wait()
    if status:
        log.warning("the script failed: %s", child.last_error())
    elif not ended.parent.is_dir():
        raise InputError(
            f"{experiment.task.script} ended and never called pulm_node.join() or Readings()."
        )
    else:
        write_text(ended, checksum)
    return status if status >= 0 else 128 - status


def _has_ended(run: RunFolder, node: int, checksum: str) -> bool:
    """Whether the script has ended on this node, or on the others while this one was away."""
    ended = [it.parent for it in run.path.glob(f"node-*/{ENDED}") if it.read_text() == checksum]
    return run.node(node) in ended or bool(ended and (run.summary() or {}).get("stopped") is False)


def checked_script(experiment: Experiment) -> Path:
    if not (script := Path(experiment.task.script or "")).is_file():
        raise InputError(f"there is no script {script}. Check the path.")
    return script


def _command(experiment: Experiment) -> list[str]:
    check_suits_a_script(experiment)
    script = checked_script(experiment)
    return [python_for(script), str(script), *(experiment.task.arguments or ())]


def _checksum(experiment: Experiment) -> str:
    """Return a checksum of the script, the modules beside it, its packages and its arguments."""
    script = checked_script(experiment)
    digest = hashlib.sha256(repr(experiment.task.arguments).encode())
    for path in sorted({script, script.with_name(REQUIREMENTS), *script.parent.glob("*.py")}):
        with suppress(OSError):
            digest.update(path.read_bytes())
    return digest.hexdigest()


def _working_folder(out: Path) -> Path | None:
    """Return the folder that PULM_WORK names, if any. In our image, the script's is read-only."""
    if not (name := os.environ.get("PULM_WORK")):
        return None
    try:
        (out / name).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make {out / name}: {error.strerror}. Check --out.") from None
    return out / name


def _environment(
    experiment: Experiment, settings: Path, out: Path, name: str, keys: str | Path | None
) -> dict[str, str]:
    """Return the variables for `join`. Paths are absolute, since a script may change folder."""
    return thread_environment(node_threads(experiment)) | {
        "PYTHONUNBUFFERED": "1",  # Into a pipe, Python would hold lines back.
        "PULM_EXPERIMENT": str(settings.absolute() / EXPERIMENT),
        "PULM_OUT": str(out.absolute()),
        "PULM_NODES": str(experiment.nodes),
        "PULM_RUN": name,
        "PULM_KEYS": str(Path(keys).absolute()) if keys else "",
        "PULM_MOUNT": "",  # The experiment holds what these three say already.
        "PULM_SETTINGS": "",
        "PULM_SCRIPT": "",
    }
