"""A scenario file: an experiment, faults on a timeline, and what must hold."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from pulm.errors import InputError
from pulm.experiment import Experiment, load_experiment
from pulm.experiment.base import Section
from pulm.experiment.file import build_experiment
from pulm.experiment.settings import FOREVER
from pulm.experiment.toml import checked, read_toml
from pulm.rules import check_runs_on_nodes
from pulm.seeds import stream
from pulm_netem.plans import units
from pulm_netem.plans.plan import Planned, RandomFaults, Share, TimedFault
from pulm_netem.plans.targets import Topology

SHIPPED = Path(__file__).parent / "scenarios"
MAX_NODES = 256
# Defaults for the runtime settings that the experiment leaves unset. The pace is slow enough for a
# timeline, and the timeouts are long enough that a busy machine is not taken for a fault.
RUNTIME = {
    "pace": 0.03,
    "grace": 0.5,
    "death_timeout": 4.0,
    "history_every": 1,
    "record_megabytes": "all",
}


class Expectations(Section):
    """The `[expect]` table."""

    delivered_elsewhere: Share = 0.95
    longest_stall: Annotated[float, BeforeValidator(units.seconds)] = 15.0
    recovery_steps: int = Field(15, ge=0)
    consensus_factor: float = Field(2.0, gt=0)
    result_within: Share = 0.02


def _tables(given: Any) -> Any:
    return [given] if isinstance(given, dict) else given


class _File(Section):
    version: Literal[1] = 1
    description: str = ""
    seed: int = Field(0, ge=0, lt=2**63)
    experiment: str | dict[str, Any] = Field(default_factory=dict)
    fault: Annotated[list[TimedFault], BeforeValidator(_tables)] = Field(default_factory=list)
    random: Annotated[list[RandomFaults], BeforeValidator(_tables)] = Field(default_factory=list)
    expect: Expectations = Field(default_factory=Expectations)


@dataclass(frozen=True)
class Scenario:
    """A validated scenario: its experiment, its planned faults and the limits of its checks."""

    name: str
    description: str
    seed: int
    experiment: Experiment
    plan: list[Planned]
    expect: Expectations


def shipped() -> dict[str, Path]:
    return {path.stem: path for path in sorted(SHIPPED.glob("*.toml"), key=lambda it: it.stem)}


def find_scenario(given: str) -> Path:
    """Return the path of the shipped scenario with this name, or else take the name as a path."""
    names = shipped()
    if given in names:
        return names[given]
    if Path(given).suffix or Path(given).is_file():
        return Path(given)
    near = "".join(f" Did you mean {it}?" for it in difflib.get_close_matches(given, names, 1))
    raise InputError(
        f"there is no scenario {given}.{near} Name a TOML file, or one of: {', '.join(names)}."
    )


def load_scenario(
    path: Path, settings: Mapping[str, Any] | None = None, seed: int | None = None
) -> Scenario:
    """Read a scenario and validate all of it. `settings` override those of its experiment."""
    source = path.stem if path.parent == SHIPPED else str(path)
    file = checked(_File, read_toml(path), source)
    if not (file.fault or file.random):
        raise InputError(f"{source} has no fault. Add a [[fault]] table.")
    experiment = _experiment(file, path, settings or {}, source)
    seed = file.seed if seed is None else seed
    topology, plan = Topology(experiment), []
    # Only the script knows how many steps it takes.
    last_step = FOREVER if experiment.task.script else experiment.last_step
    both: dict[str, Sequence[TimedFault | RandomFaults]] = {
        "fault": file.fault,
        "random": file.random,
    }
    for key, tables in both.items():
        for number, table in enumerate(tables, 1):
            draw = stream(seed, key, number)
            try:
                faults = (
                    table.faults(topology.nodes, len(topology.links), draw)
                    if isinstance(table, RandomFaults)
                    else [table]
                )
                plan += [fault.plan(topology, last_step, draw) for fault in faults]
            except ValueError as error:
                raise InputError(f"{source}: {key}[{number}]: {error}") from None
    plan.sort(key=lambda planned: (planned.start.in_steps, planned.start.amount))
    return Scenario(path.stem, file.description, seed, experiment, plan, file.expect)


def _experiment(file: _File, path: Path, settings: Mapping[str, Any], source: str) -> Experiment:
    if isinstance(file.experiment, str):
        experiment = load_experiment(path.parent / Path(file.experiment).expanduser(), settings)
    else:
        experiment = build_experiment(
            file.experiment, path.parent, settings, f"{source}: experiment"
        )
    check_runs_on_nodes(experiment.algorithm)
    if experiment.steps == "forever" and not experiment.task.script:
        raise InputError(f"{source}: a verdict needs a run that ends. Set steps to a number.")
    if not 2 <= experiment.nodes <= MAX_NODES:
        raise InputError(f"{source}: set nodes to between 2 and {MAX_NODES} containers.")
    runtime = experiment.runtime
    unset = {key: value for key, value in RUNTIME.items() if key not in runtime.model_fields_set}
    return experiment.model_copy(update={"runtime": runtime.model_copy(update=unset)})
