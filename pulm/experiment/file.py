"""Loading, saving and comparing experiments."""

import hashlib
import inspect
import json
import logging
import tomllib
from collections.abc import Callable, Container, Iterable, Mapping
from pathlib import Path
from typing import Any

from pulm.errors import InputError
from pulm.experiment.base import RuleTraits
from pulm.experiment.catalog import (
    BUILT_IN,
    IN_MEMORY,
    anchored,
    checksum_of,
    find_rule,
    is_own,
    name_of,
    own_keys,
)
from pulm.experiment.graph import with_graph
from pulm.experiment.settings import AlgorithmSettings, Experiment
from pulm.experiment.task import FILE_FORM, NAMED_DATA
from pulm.experiment.toml import checked, read_toml
from pulm.own_code import blamed

log = logging.getLogger("pulm")
# Where files lie and what computes may differ between the machines of one cluster.
LOCAL = (
    "network.trace",
    "network.directed",
    "task.files",
    "task.script",
    "task.arguments",
    *(f"task.{key}" for key in ("data", "device", "min_count", "rare_classes", *FILE_FORM)),
)
START_AFRESH = "start a new run in another folder (Compose needs `docker compose down --volumes`)"


def load_experiment(
    path: str | Path | None = None, settings: Mapping[str, Any] | None = None
) -> Experiment:
    """Load the experiment in a TOML file, or the default one, changed by `settings`.

    `settings` has dotted keys, as in `{"network.loss": 0.3}`. Paths in it are relative to the
    working directory, and paths in the file are relative to the file. `algorithm.name` may be a
    rule's class, and `network.trace` a networkx graph or an adjacency matrix.

    Raises `InputError` if the file cannot be read, or a setting is unknown, out of its range or at
    odds with another.
    """
    if path is None:
        return build_experiment({}, Path.cwd(), settings or {})
    path = Path(path)
    return build_experiment(read_toml(path), path.parent, settings or {}, str(path))


def stored_experiment(path: Path) -> Experiment:
    """Load a run folder's experiment as it was then. A user's rule is neither run nor needed."""
    tables = _with_reading(read_toml(path))
    return _with_paths(checked(Experiment, tables, str(path)), lambda key: path.parent)


def _with_reading(tables: Mapping[str, Any]) -> dict[str, Any]:
    """Set `reading = 1` if the file names its data and no reading, as released files do."""
    task = tables.get("task")
    if isinstance(task, dict) and task.get("files", task.get("data", "mnist")) not in NAMED_DATA:
        return {**tables, "task": {"reading": 1} | task}
    return {**tables}


def build_experiment(
    tables: Mapping[str, Any], folder: Path, settings: Mapping[str, Any], source: str = "settings"
) -> Experiment:
    """Make an experiment as `load_experiment` does, from the tables of a file in `folder`."""
    given = _with_reading(tables)
    if isinstance(name := settings.get("algorithm.name"), str) and name in BUILT_IN:
        given = _without_own_settings(given)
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

    if "task.data" in settings and "task.files" not in settings:
        given["task"].pop("files", None)

    def base(key: str) -> Path:
        return Path.cwd() if key in settings else folder

    given = with_graph(given, base("network.trace"))
    if isinstance(algorithm := given.get("algorithm"), dict):
        algorithm = given["algorithm"] = algorithm | {"checksum": None}
        if isinstance(rule := algorithm.get("name"), type):
            name = algorithm["name"] = name_of(rule)
            algorithm["checksum"] = None if name.startswith(IN_MEMORY) else checksum_of(name)
            return _with_paths(_with_own_rule(given, source, rule), base)
        if is_own(algorithm.get("name")):
            name = anchored(algorithm["name"], base("algorithm.name"))
            algorithm |= {"name": name, "checksum": checksum_of(name)}
            return _with_paths(_with_own_rule(given, source), base)
    return _with_paths(checked(Experiment, given, source), base)


def _without_own_settings(tables: dict[str, Any]) -> dict[str, Any]:
    """Leave out the settings of a user's rule that the file names, since another rule is run."""
    algorithm = tables.get("algorithm")
    if not (isinstance(algorithm, dict) and is_own(algorithm.get("name"))):
        return tables
    known = AlgorithmSettings.model_fields
    for key in sorted(algorithm.keys() - known.keys()):
        log.warning(
            "Warning: algorithm.%s has no effect. It is only for %s.", key, algorithm["name"]
        )
    return tables | {"algorithm": {key: it for key, it in algorithm.items() if key in known}}


def _with_own_rule(
    given: dict[str, Any], source: str, given_class: type[RuleTraits] | None = None
) -> Experiment:
    """Check the settings against a user's rule, and write out the defaults of its own."""
    name = given["algorithm"]["name"]
    rule = given_class or find_rule(name, None, given["algorithm"]["checksum"])
    with blamed(f"{name} failed"):
        if fault := declaration_fault(rule):
            raise InputError(f"{name} {fault}.")
        experiment = checked(Experiment, given, source, rule, own_keys(rule))
        own = experiment.algorithm.own_settings(rule.Settings)
        values = own.model_dump(mode="json", exclude_none=True)
    algorithm = experiment.algorithm.model_copy(update=values).with_class(given_class)
    return experiment.model_copy(update={"algorithm": algorithm})


def declaration_fault(rule: Any) -> str | None:
    """Say what is wrong with a user's rule, as far as that shows before the rule runs."""
    if isinstance(rule, str):
        return "is a name. Give the class itself"
    if not (isinstance(rule, type) and issubclass(rule, RuleTraits)):
        return "is not a rule. Derive it from pulm.Rule"
    if inspect.isabstract(rule):
        return f"lacks {' and '.join(sorted(rule.__abstractmethods__))}. Define what it lacks"
    if inspect.isfunction(getattr(rule, "parts", None)):
        return "has parts as a method. Write @property above it"
    if rule.needs_out_degree:
        return "asks for an out-degree, which no node knows. Do without it"
    if rule.averages and rule.several_rounds:
        return "averages, and there a step is one round. Remove several_rounds"
    if not (isinstance(rule.Settings, type) and issubclass(rule.Settings, RuleTraits.Settings)):
        return "has Settings that cannot be checked. Derive them from pulm.Rule.Settings"
    rule.Settings.model_rebuild()
    if taken := sorted(rule.Settings.model_fields.keys() & AlgorithmSettings.model_fields):
        return f"declares {taken[0]}, which pulm has. Rename it, or use self.algorithm.{taken[0]}"
    return None


def _with_paths(experiment: Experiment, base: Callable[[str], Path]) -> Experiment:
    """Make all paths absolute. `base` gives the folder that a setting's path is relative to."""
    task = experiment.task.model_copy(
        update={
            name: getattr(experiment.task.anchored(base(f"task.{name}").absolute()), name)
            for name in {"data", "files", "model", "script"} & experiment.task.model_fields_set
        }
    )
    if task.files:  # Messages and reports name the data by its first file.
        if "data" in task.model_fields_set and task.data not in task.files:
            log.warning("Warning: task.data has no effect, since task.files takes its place.")
        task = task.model_copy(update={"data": next(filter(None, task.files))})
    network = experiment.network
    if network.trace is not None:
        trace = base("network.trace").absolute() / Path(network.trace).expanduser()
        network = network.model_copy(update={"trace": str(trace)})
    return experiment.model_copy(update={"task": task, "network": network})


def with_script(experiment: Experiment, script: Path, arguments: Iterable[str] = ()) -> Experiment:
    own = {"script": str(script.absolute()), "arguments": list(arguments) or None}
    return experiment.model_copy(update={"task": experiment.task.model_copy(update=own)})


def parse_settings(assignments: Iterable[str]) -> dict[str, Any]:
    """Read KEY=VALUE pairs from a command line. A value is TOML, or else a plain string."""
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


def dotted(tables: Mapping[str, Any]) -> dict[str, Any]:
    """Return settings by their dotted keys, however the file spelt them."""
    flat: dict[str, Any] = {}
    for name, value in tables.items():
        if isinstance(value, dict) and "." not in name:
            flat |= {f"{name}.{key}": inner for key, inner in value.items()}
        else:
            flat[name] = value
    return flat


def flatten(experiment: Experiment) -> dict[str, Any]:
    """Return every setting by its dotted key."""
    return dotted(experiment.model_dump())


def essentials(experiment: Experiment) -> dict[str, Any]:
    """Return the settings that decide what each step computes."""
    flat = flatten(experiment)
    # A user's rule is known by its checksum, wherever its file lies.
    flat["algorithm.name"] = Path(experiment.algorithm.name).name
    flat["task.script"] = experiment.task.script and Path(experiment.task.script).name
    # What `task.reading` changes shows in the task's signature and digest.
    return {
        key: value
        for key, value in flat.items()
        if key not in ("steps", "task.reading") and not key.startswith("runtime.")
    }


def fingerprint(experiment: Experiment) -> bytes:
    """Return eight bytes on which all the machines of one cluster agree."""
    return _digest(experiment, ignored=LOCAL)[:8]


def barrier_fingerprint(experiment: Experiment) -> bytes:
    """Return the fingerprint for the coordinator, which also says whether it is optional."""
    shared = fingerprint(experiment)
    return hashlib.sha256(shared).digest()[:8] if experiment.runtime.sync == "auto" else shared


def run_name(experiment: Experiment) -> str:
    """Return a folder name that stays the same for as long as a run can be continued."""
    return f"{experiment.nodes}-nodes-{_digest(experiment, ignored=()).hex()[:8]}"


def shared_settings(experiment: Experiment, ignored: Container[str] = LOCAL) -> dict[str, Any]:
    """Return the settings that all machines must share.

    Defaults are left out, so that a release with a new setting changes no fingerprint.
    """
    defaults = flatten(Experiment())
    chosen = essentials(experiment).items()
    shared = {
        key: value for key, value in chosen if key not in ignored and value != defaults.get(key)
    }
    return shared | {"task.model": Path(experiment.task.model).name}


def _digest(experiment: Experiment, ignored: Container[str]) -> bytes:
    shared = shared_settings(experiment, ignored)
    return hashlib.sha256(json.dumps(shared, sort_keys=True).encode()).digest()


def decided(experiment: Experiment, settings: dict[str, Any]) -> Experiment:
    """Return a copy of the experiment with these task settings replaced."""
    return experiment.model_copy(update={"task": experiment.task.model_copy(update=settings)})
