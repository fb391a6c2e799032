"""The experiment that the PULM_ variables name, for every service and for `join`."""

import json
import logging
import os
import sys
from collections.abc import Mapping
from pathlib import Path, PureWindowsPath
from typing import Any

from pulm.errors import InputError
from pulm.experiment import Experiment, load_experiment
from pulm.experiment.file import dotted, parse_settings, run_name
from pulm.experiment.toml import read_toml
from pulm.experiment.unused import chosen_keys
from pulm.rules import check_runs_on_nodes

log = logging.getLogger("pulm")


def service_experiment(path: Path | None, settings: Mapping[str, Any]) -> Experiment:
    """Load the file at `path` or PULM_EXPERIMENT, changed by other variables and by `settings`."""
    script, nodes = named_file("PULM_SCRIPT", "PULM_SCRIPT_MOUNT"), whole_number("PULM_NODES")
    # Compose cannot leave a variable out, so with a script alone it gives that for both.
    if not path and os.environ.get("PULM_EXPERIMENT") != os.environ.get("PULM_SCRIPT"):
        path = named_file("PULM_EXPERIMENT", "PULM_MOUNT")
    given = {"nodes": nodes, "task.script": script}
    changes = {key: value for key, value in given.items() if value is not None}
    experiment = load_experiment(path, {**_settings_variable(), **changes, **settings})
    if path and nodes and (written := read_toml(path).get("nodes", nodes)) != nodes:
        print(f"PULM_NODES makes this {nodes} nodes; {path.name} says {written}.", file=sys.stderr)
    check_runs_on_nodes(experiment.algorithm)
    return experiment


def _settings_variable() -> dict[str, Any]:
    """Read PULM_SETTINGS, which is an experiment as JSON.

    A text in it is read as after --set, since Helm writes 0.3 as a text.
    """
    try:
        flat = dotted(json.loads(os.environ.get("PULM_SETTINGS") or "{}"))
    except (ValueError, AttributeError):
        raise InputError('PULM_SETTINGS must be JSON, as in {"network": {"loss": 0}}.') from None
    return flat | parse_settings(f"{key}={it}" for key, it in flat.items() if isinstance(it, str))


def choose_sync(experiment: Experiment, coordinator: str | None) -> tuple[Experiment, str | None]:
    """Return the experiment and coordinator to use. With no coordinator, sync is `neighbours`."""
    if not experiment.runtime.has_coordinator:
        return experiment, None
    if coordinator:
        return experiment, coordinator
    if experiment.runtime.sync == "barrier" and "runtime.sync" in chosen_keys(experiment):
        log.warning(
            "Warning: runtime.sync = barrier has no effect without a coordinator's address, so "
            "this node keeps step with its neighbours. Give --coordinator or PULM_COORDINATOR."
        )
    runtime = experiment.runtime.model_copy(update={"sync": "neighbours"})
    return experiment.model_copy(update={"runtime": runtime}), None


def check_no_faulty_or_ignored(experiment: Experiment) -> None:
    """Refuse faulty and ignored nodes in a script, whose values also travel by relayed gossip."""
    if experiment.network.faulty or experiment.network.ignore:
        raise InputError(
            "network.faulty and network.ignore are for built-in tasks, and not for a script. "
            "Remove them."
        )


def folder_name(experiment: Experiment) -> str:
    """Name the run folder. In containers, a script's folder on the host is part of the name."""
    on_host = os.environ.get("PULM_SCRIPT") or os.environ.get("PULM_EXPERIMENT", "")
    mounted = experiment.task.script and os.environ.get("PULM_MOUNT")
    home = PureWindowsPath(on_host).parent.name if mounted else ""
    return run_name(experiment) + f"-{home}" * bool(home)


def named_file(variable: str, mounted_at: str) -> Path | None:
    """Return the file that an environment variable names.

    In a container the variable has the file's path on the host, and one of the folders above it is
    mounted where the variable `mounted_at` says.
    """
    on_host, mount = os.environ.get(variable), os.environ.get(mounted_at)
    if not (on_host and mount):
        return Path(on_host) if on_host else None
    parts = [part for part in PureWindowsPath(on_host).parts if part.strip("\\.")]
    for first in range(len(parts)):
        if os.path.isfile(inside := Path(mount, *parts[first:])):
            return inside
    raise InputError(f"{variable} names {on_host}, which is missing or not readable.")


def whole_number(variable: str) -> int | None:
    text = os.environ.get(variable, "").strip()
    if text and not text.isdecimal():
        raise InputError(f"{variable} is {text!r}. It must be a whole number.")
    return int(text) if text else None
