"""From a study to the trials behind each of its figures, all checked before any starts."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any

from pulm.errors import InputError
from pulm.experiment import Experiment
from pulm.experiment.catalog import anchored, is_own, own_keys
from pulm.experiment.file import build_experiment, dotted
from pulm.experiment.task import NAMED_DATA, WITHOUT_TORCH
from pulm.network import check_links_fit
from pulm_lab.paper.datasets import PUBLISHED, Datasets, stamp, why_missing
from pulm_lab.paper.study import TOPOLOGIES, Figure, Study, Value, read_study

NARROW = "narrow-resnet18"
NARROW_MODEL = f"{Path(__file__).with_name('narrow.py')}:build"
RELEASE = "0.1.0"
"""The last release that changed a curve's numbers. Curves stored since then are still valid."""


@dataclass(frozen=True)
class Options:
    """What the command line decides."""

    full: bool = False
    sockets: bool = False
    seeds: int | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    datasets: Datasets = field(default_factory=Datasets)


@dataclass(frozen=True)
class Trial:
    """One run and how it is measured, which together give one curve."""

    experiment: Experiment
    points: int
    exact: bool
    """Whether the model is evaluated on all data at every point, or only at the last."""
    sockets: bool = False

    @cached_property
    def key(self) -> str:
        """Return the name of the trial's stored curve.

        Studies with the same trial share a curve.
        """
        task = self.experiment.task
        settings = self.experiment.model_dump(exclude_defaults=True)
        files = [self.experiment.network.trace]
        if task.data not in NAMED_DATA:
            files += [str(task.file_of(node)) for node in range(self.experiment.nodes)]
        if task.model == NARROW_MODEL:
            settings["task"]["model"] = NARROW
        else:
            files.append(task.model.rpartition(":")[0])
        stamps = sorted({stamp(file) for file in files if file})
        facts = [RELEASE, settings, stamps, self.points, self.exact, self.sockets]
        return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:20]

    @property
    def simulated(self) -> "Trial":
        return replace(self, sockets=False)


@dataclass(frozen=True)
class FigurePlan:
    """The trials behind one figure, and how their settings differ from the study's."""

    figure: Figure
    settings: dict[str, Any]
    """The settings that all the figure's trials have in common."""
    scaled_down: list[str]
    changed: list[str]
    """The settings that the command line changed, as text."""
    trials: dict[tuple[Value, ...], list[Trial]]
    """For each point of the sweep, one trial a seed."""
    skipped: str | None


@dataclass(frozen=True)
class Plan:
    """A study with the plans of all its figures."""

    name: str
    study: Study
    figures: list[FigurePlan]

    @property
    def trials(self) -> list[Trial]:
        """List the trials to run. Each trial on sockets has a simulated twin for comparison."""
        lines = [line for plan in self.figures if not plan.skipped for line in plan.trials.values()]
        return [each for line in lines for trial in line for each in (trial.simulated, trial)]


def make_plan(path: Path, options: Options) -> Plan:
    study = read_study(path)
    figures = [_plan_figure(study, figure, path, options) for figure in study.figure]
    return Plan(path.stem.strip(".") or "own", study, figures)


def _plan_figure(study: Study, figure: Figure, path: Path, options: Options) -> FigurePlan:
    source = f"{path}, figure {figure.name}"
    full = dotted(study.settings) | dotted(figure.settings)
    quick = {} if options.full else dotted(figure.quick)
    common = full | quick | dict(options.settings)
    scaled_down = [
        f"{key} = {value} in place of {full.get(key, 'the default')}"
        for key, value in quick.items()
        if key not in options.settings
    ]
    # A setting from the command line narrows a sweep over it to that one value.
    sweep = {k: [common[k]] if k in options.settings else v for k, v in figure.sweep.items()}
    trials: dict[tuple[Value, ...], list[Trial]] = {}
    skipped = None
    for values in product(*sweep.values()):
        settings = common | dict(zip(sweep, values, strict=True))
        settings = _without_rivals_settings(settings, figure, path.parent, options.settings)
        experiment = _experiment(settings, path.parent, options.settings, source)
        check_links_fit(experiment)
        _check_measures(figure, experiment, source)
        if (name := experiment.task.data) in PUBLISHED:
            place = options.datasets.locate(name)
            skipped = skipped if place else why_missing(name)
            task = experiment.task.model_copy(update={"data": place or name})
            experiment = experiment.model_copy(update={"task": task})
        if uses_torch(experiment) and find_spec("torch") is None:
            skipped = "torch is not installed. Install it: pip install torch==2.13.0"
        trials[values] = _trials(experiment, figure, options)
    common = {key: value for key, value in common.items() if key not in sweep}
    changed = [f"{key} = {value}" for key, value in options.settings.items()]
    figure = figure.model_copy(update={"sweep": sweep})
    return FigurePlan(figure, common, scaled_down, changed, trials, skipped)


def _without_rivals_settings(
    settings: dict[str, Any], figure: Figure, folder: Path, own: Mapping[str, Any]
) -> dict[str, Any]:
    """Drop the settings that only other rules in the figure's sweep declare."""

    def declared(name: Any, folder: Path) -> set[str]:
        return set(own_keys(anchored(name, folder))) if is_own(name) else set()

    key = "algorithm.name"
    rivals = {each for name in figure.sweep.get(key, []) for each in declared(name, folder)}
    rivals -= declared(settings.get(key), Path.cwd() if key in own else folder)
    return {key: value for key, value in settings.items() if key not in rivals}


def _trials(experiment: Experiment, figure: Figure, options: Options) -> list[Trial]:
    exact = options.full or not uses_torch(experiment) or "gradient_norm" in figure.measures
    sockets = options.sockets and not experiment.algorithm.rule.needs_out_degree
    seeds = range(experiment.seed, experiment.seed + (options.seeds or figure.seeds))
    return [
        Trial(experiment.model_copy(update={"seed": seed}), figure.points, exact, sockets)
        for seed in seeds
    ]


def _experiment(
    settings: dict[str, Any], folder: Path, own: Mapping[str, Any], source: str
) -> Experiment:
    """Build the experiment for one point of a sweep.

    The settings in `own` came from the command line, so their paths are relative to the working
    directory.
    """
    # One thread a trial: the cores go to other trials, and sockets give the simulator's bits.
    settings = {"runtime.threads": 1} | settings
    if (number := settings.pop("topology", None)) is not None:
        if type(number) is not int or number not in TOPOLOGIES:
            raise InputError(f"{source}: topology = {number!r} should be a number from 1 to 7.")
        settings = dotted({"network": TOPOLOGIES[number]}) | settings
    if settings.get("task.model") == NARROW:
        settings["task.model"] = NARROW_MODEL
    tables: dict[str, Any] = {}
    for key, value in settings.items():
        section, dot, name = key.partition(".")
        if not dot:
            tables[key] = value
        elif isinstance(tables.setdefault(section, {}), dict):
            tables[section] = tables[section] | {name: value}
    given = {key: settings[key] for key in own if key in settings}
    experiment = build_experiment(tables, folder, given, source)
    if experiment.steps == "forever" or experiment.algorithm.tolerance is not None:
        raise InputError(f"{source}: a curve needs a fixed length. Set steps, and no tolerance.")
    return experiment


def _check_measures(figure: Figure, experiment: Experiment, source: str) -> None:
    has = ["consensus_error"]
    has += ["average_error"] if experiment.averages else ["loss", "gradient_norm", "accuracy"]
    has += ["w_error"] if experiment.averages and experiment.algorithm.rule.tracks_w else []
    for measure in figure.measures:
        if measure not in has:
            raise InputError(
                f"{source}: {experiment.algorithm.name} has no {measure}. "
                f"Choose measures from {', '.join(has)}."
            )


def uses_torch(experiment: Experiment) -> bool:
    return experiment.task.model not in WITHOUT_TORCH
