"""Loading, saving and comparing experiments."""

import hashlib
import json
import tomllib
from collections.abc import Container, Iterable, Mapping
from pathlib import Path
from typing import Any

from pulm.errors import InputError
from pulm.experiment.settings import Experiment
from pulm.experiment.toml import checked, read_toml

# Where files lie and what computes may differ between the machines of one cluster.
LOCAL = (
    "network.trace",
    *(
        f"task.{key}"
        for key in ("data", "device", "encoding", "separator", "decimal", "header", "sheet")
    ),
)
START_AFRESH = "start a new run (under compose, after `docker compose down --volumes`)"


def load_experiment(
    path: str | Path | None = None, settings: Mapping[str, Any] | None = None
) -> Experiment:
    """The experiment in a TOML file, or the default one, changed by `settings`.

    `settings` has dotted keys, as in `{"network.loss": 0.3}`. Paths in it are relative to the
    working directory, and paths in the file are relative to the file.
    """
    if path is None:
        return build_experiment({}, Path.cwd(), settings or {})
    path = Path(path)
    return build_experiment(read_toml(path), path.parent, settings or {}, str(path))


def build_experiment(
    tables: Mapping[str, Any], folder: Path, settings: Mapping[str, Any], source: str = "settings"
) -> Experiment:
    """Like `load_experiment`, from tables that were read from a file in `folder`."""
    given = dict(tables)
    for key, value in settings.items():
        section, dot, name = key.partition(".")
        if not dot:
            given[key] = value
        elif isinstance(given.setdefault(section, {}), dict):
            given[section] = given[section] | {
                name: str(value) if isinstance(value, Path) else value
            }
        else:
            raise InputError(f"{key} is not a setting: {section} is not a table.")
    experiment = checked(Experiment, given, source)

    def base(key: str) -> Path:
        return Path.cwd() if key in settings else folder.absolute()

    task = experiment.task.model_copy(
        update={
            name: getattr(experiment.task.anchored(base(f"task.{name}")), name)
            for name in ("data", "model")
        }
    )
    network = experiment.network
    if network.trace is not None:
        trace = base("network.trace") / Path(network.trace).expanduser()
        network = network.model_copy(update={"trace": str(trace)})
    return experiment.model_copy(update={"task": task, "network": network})


def parse_settings(assignments: Iterable[str]) -> dict[str, Any]:
    """KEY=VALUE pairs from a command line. A value is TOML, or else a plain string."""
    settings = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not key or not equals:
            raise InputError(f"--set {assignment} needs the form KEY=VALUE, as in nodes=20.")
        try:
            settings[key] = tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            settings[key] = text
    return settings


def to_toml(experiment: Experiment) -> str:
    import tomli_w

    return tomli_w.dumps(experiment.model_dump(exclude_none=True))


def flatten(experiment: Experiment) -> dict[str, Any]:
    """Every setting by its dotted key."""
    flat: dict[str, Any] = {}
    for name, value in experiment.model_dump().items():
        if isinstance(value, dict):
            flat |= {f"{name}.{key}": inner for key, inner in value.items()}
        else:
            flat[name] = value
    return flat


def essentials(experiment: Experiment) -> dict[str, Any]:
    """The settings that decide what each step computes."""
    return {
        key: value
        for key, value in flatten(experiment).items()
        if key != "steps" and not key.startswith("runtime.")
    }


def fingerprint(experiment: Experiment) -> bytes:
    """Eight bytes on which all the machines of one cluster agree."""
    return _digest(experiment, ignored=LOCAL)[:8]


def run_name(experiment: Experiment) -> str:
    """A folder name that stays the same for as long as a run can be continued."""
    return f"{experiment.nodes}-nodes-{_digest(experiment, ignored=()).hex()[:8]}"


def _digest(experiment: Experiment, ignored: Container[str]) -> bytes:
    # Only what differs from the defaults, so that a release with a new setting changes nothing.
    defaults = flatten(Experiment())
    chosen = essentials(experiment).items()
    shared = {key: value for key, value in chosen if key not in ignored and value != defaults[key]}
    shared["task.model"] = Path(experiment.task.model).name
    return hashlib.sha256(json.dumps(shared, sort_keys=True).encode()).digest()


def check_continues(earlier: Experiment, now: Experiment, folder: Path) -> None:
    """Refuse to continue the run in `folder` as another experiment."""
    before = essentials(earlier)
    for key, value in essentials(now).items():
        if value != before[key]:
            raise InputError(
                f"{key} is {value!r}, but the run in {folder} has {before[key]!r}. Only `steps` "
                f"and [runtime] may change: put it back, or {START_AFRESH}."
            )
    if now.last_step < earlier.last_step:
        raise InputError(
            f"steps is {now.steps}, but the run in {folder} has {earlier.steps}. It may only "
            f"grow: put it back, or {START_AFRESH}."
        )
