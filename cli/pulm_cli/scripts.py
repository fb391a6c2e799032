"""Local copies of a user's own script, as the nodes of one cluster."""

import secrets
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from pulm.errors import InputError, RunError
from pulm.experiment import Experiment
from pulm.network import channels
from pulm.runs.folder import EXPERIMENT, save_experiment
from pulm.threads import node_threads
from pulm_cli.children import Child, Children, address_of, thread_environment
from pulm_cli.launcher import check_fits_one_machine, coordinator_options, revive, service


def launch(experiment: Experiment, script: Path, arguments: Sequence[str]) -> None:
    """Returns when all copies have ended. The first that fails stops the others."""
    if not script.is_file():
        raise InputError(f"there is no script {script}. Check the path.")
    check_fits_one_machine(experiment)
    channels(experiment, [])
    with tempfile.TemporaryDirectory(prefix="pulm-") as scratch, Children() as children:
        folder, name = Path(scratch), secrets.token_hex(8)
        save_experiment(folder, experiment)
        barrier, *listeners = (children.listener() for _ in range(experiment.nodes + 1))
        command = service(
            "pulm_coordinator", asdict(coordinator_options(experiment, name)), barrier
        )
        coordinator = children.start(Child("the coordinator", command, barrier, folder, {}))
        shared = thread_environment(node_threads(experiment)) | {
            "PULM_EXPERIMENT": str(folder / EXPERIMENT),
            "PULM_NODES": str(experiment.nodes),
            "PULM_PEERS": ",".join(map(address_of, listeners)),
            "PULM_COORDINATOR": address_of(barrier),
            "PULM_RUN": name,
            "PULM_KEYS": "",
        }
        for node, listener in enumerate(listeners):
            own = {"PULM_INDEX": str(node), "PULM_LAUNCHED": str(listener.fileno())}
            command = [sys.executable, "--", str(script), *arguments]
            children.start(Child(f"node {node}", command, listener, None, shared | own))
        while any([child.process.poll() != 0 for child in children.all[1:]]):  # noqa: C419 (poll them all)
            for child in children.all[1:]:
                if child.process.returncode:
                    raise RunError(f"{child.name} failed: {child.last_words()}.")
            if why := coordinator.process.poll() is not None and revive(
                children, coordinator, experiment
            ):
                raise RunError(why)
            time.sleep(0.05)
