"""From a study to the trials behind each of its figures, all checked before any starts."""

import hashlib
import json
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any

from pulm.connectivity import network_warnings
from pulm.errors import InputError
from pulm.experiment import Experiment
from pulm.experiment.base import RuleTraits
from pulm.experiment.catalog import anchored, checksum_of, find_rule, is_own, own_keys
from pulm.experiment.file import build_experiment, declaration_fault, dotted
from pulm.experiment.task import NAMED_DATA, WITHOUT_TORCH
from pulm.experiment.unused import Case, chosen_keys, unused_warnings, without_effect
from pulm.network import check_links_fit
from pulm_lab.paper.datasets import PUBLISHED, Datasets, stamp, why_missing
from pulm_lab.paper.study import TOPOLOGIES, Figure, Study, read_study
from pulm_lab.paper.sweeps import Cases, Value, are_named, dimensions

NARROW = "narrow-resnet18"
NARROW_MODEL = f"{Path(__file__).with_name('narrow.py')}:build"
NAME = "algorithm.name"
RELEASE = "0.1.0"
"""The last release that changed every curve's numbers. Curves stored since then are still valid."""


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
    x: str | None = None
    """What its figure is drawn against, if the figure says."""
    budget: float | None = None
    """The run ends with the first step at which `x` has reached this."""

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
        if self.budget or self.x == "bytes":  # Curves that a release stored have no bytes.
            facts += [self.x, self.budget]
        algorithm = self.experiment.algorithm
        weighs_adam = algorithm.optimizer == "adam" and task.weighting == "samples"
        if weighs_adam or (algorithm.bits and uses_torch(self.experiment)):
            facts += ["0.3.0"]  # That release changed these curves' numbers.
        if rule := algorithm.given_class:
            facts += [_token_of(rule)]
        return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:20]

    @property
    def simulated(self) -> "Trial":
        return replace(self, sockets=False)


@cache
def _token_of(rule: type) -> str:
    """Return a name for a class's curves. Nothing shows its changes, so each plan renews this."""
    return uuid.uuid4().hex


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
    """For each point of the sweep, followed by each of `tune`, one trial a seed."""
    skipped: str | None
    data: dict[tuple[Value, ...], str]
    """For each of those points, its data as the study names it."""

    @property
    def described(self) -> list[tuple[str, Any]]:
        """The common settings, each setting that varies with its values, and each named case."""
        rows = [*self.settings.items()]
        for key, cases in (self.figure.sweep | self.figure.tune).items():
            if not are_named(key, cases):
                rows.append((key, [*cases]))
                continue
            for name, settings in cases.items():
                rows.append((name, ", ".join(f"{k} = {v}" for k, v in settings.items())))
        return rows

    @cached_property
    def warnings(self) -> list[str]:
        """What is wrong with the links that the user has chosen."""
        experiments = (trials[0].experiment for trials in self.trials.values())
        distinct = {(it.nodes, it.network.model_dump_json()): it for it in experiments}
        return [*dict.fromkeys(line for it in distinct.values() for line in network_warnings(it))]

    @property
    def unused(self) -> list[str]:
        """Warnings of the settings that have no effect in any of the figure's runs."""
        firsts = (trials[0] for trials in self.trials.values())
        cases = [Case(it.experiment, "run" if it.sockets else "simulate") for it in firsts]
        keys = {key for case in cases for key in chosen_keys(case.experiment)}
        used = (({*chosen_keys(it.experiment)} - {*without_effect(it)}) for it in cases)
        never_used = keys.difference(*used)
        return [*dict.fromkeys(line for it in cases for line in unused_warnings(it, never_used))]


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
    name = path.stem.strip(".") or "own"
    return plan_study(read_study(path), name, path.parent, str(path), options)


def plan_study(study: Study, name: str, folder: Path, source: str, options: Options) -> Plan:
    """Plan a study whose paths are relative to `folder`. Errors name its `source`."""
    # In a notebook, a file or a class may have changed since this process made its last plan.
    stamp.cache_clear()
    _token_of.cache_clear()
    figures = [
        _plan_figure(study, figure, folder, f"{source}, figure {figure.name}", options)
        for figure in study.figure
    ]
    return Plan(name, study, figures)


def _plan_figure(
    study: Study, figure: Figure, folder: Path, source: str, options: Options
) -> FigurePlan:
    full = dotted(study.settings) | dotted(figure.settings)
    quick = {} if options.full else dotted(figure.quick)
    given = dict(options.settings)
    common = ({"steps": "forever"} if figure.budget else {}) | full | quick | given
    scaled_down = [
        f"{key} = {value} in place of {full.get(key, 'the default')}"
        for key, value in quick.items()
        if key not in given
    ]
    named = (_own_rule(it, folder) for cases in figure.sweep.values() for it in cases.values())
    figure = _narrowed(figure, given)
    varied: dict[str, Cases] = figure.sweep | figure.tune
    points = {values: common | _settings_at(varied, values) for values in product(*varied.values())}
    rules = {
        at: _own_rule(it | given, Path.cwd() if NAME in given else folder)
        for at, it in points.items()
    }
    declared = {key for rule in filter(None, [*named, *rules.values()]) for key in own_keys(rule)}
    trials, data, skipped = {}, {}, None
    for values, settings in points.items():
        # A rule's own setting goes only to the rules that declare it.
        of_other_rules = declared - {*own_keys(rule)} if (rule := rules[values]) else declared
        settings = {key: it for key, it in (settings | given).items() if key not in of_other_rules}
        experiment = _experiment(settings, folder, given, source)
        _check(figure, experiment, options, source)
        if (name := experiment.task.data) in PUBLISHED:
            place = options.datasets.locate(name)
            skipped = skipped if place else why_missing(name)
            task = experiment.task.model_copy(update={"data": place or name})
            experiment = experiment.model_copy(update={"task": task})
        if uses_torch(experiment) and find_spec("torch") is None:
            skipped = "torch is not installed. Install it: pip install torch==2.13.0"
        trials[values] = _trials(experiment, figure, options)
        data[values] = str(settings.get("task.data", "synthetic"))
    common = {key: value for key, value in common.items() if key not in varied}
    changed = [f"{key} = {value}" for key, value in given.items()]
    return FigurePlan(figure, common, scaled_down, changed, trials, skipped, data)


def _narrowed(figure: Figure, given: Mapping[str, Any]) -> Figure:
    """Narrow each sweep over a setting from the command line to that one value."""

    def narrowed(varied: dict[str, Cases]) -> dict[str, Cases]:
        kept = varied.keys() & given.keys()
        return varied | dimensions({key: [given[key]] for key in kept})

    try:
        changes = {"sweep": narrowed(figure.sweep), "tune": narrowed(figure.tune)}
    except ValueError as error:
        raise InputError(f"--set: {error}.") from None
    return figure.model_copy(update=changes)


def _settings_at(varied: Mapping[str, Cases], values: Sequence[Value]) -> dict[str, Any]:
    chosen = (cases[value] for cases, value in zip(varied.values(), values, strict=True))
    return {key: value for settings in chosen for key, value in settings.items()}


def _own_rule(settings: Mapping[str, Any], folder: Path) -> type[RuleTraits] | None:
    """Return the user's rule that these settings name, if it is a sound one."""
    rule = settings.get(NAME)
    if isinstance(rule, str) and is_own(rule):
        rule = find_rule(name := anchored(rule, folder), None, checksum_of(name))
    return rule if isinstance(rule, type) and not declaration_fault(rule) else None


def _trials(experiment: Experiment, figure: Figure, options: Options) -> list[Trial]:
    exact = options.full or not uses_torch(experiment) or "gradient_norm" in figure.measures
    sockets = options.sockets and not experiment.algorithm.rule.needs_out_degree
    seeds = range(experiment.seed, experiment.seed + (options.seeds or figure.seeds))
    seeded = (experiment.model_copy(update={"seed": seed}) for seed in seeds)
    return [Trial(it, figure.points, exact, sockets, figure.x, figure.budget) for it in seeded]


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
    return build_experiment(tables, folder, given, source)


def _check(figure: Figure, experiment: Experiment, options: Options, source: str) -> None:
    check_links_fit(experiment)
    if (experiment.steps == "forever" and not figure.budget) or experiment.algorithm.tolerance:
        raise InputError(
            f"{source}: a curve needs a fixed length. Set steps or a budget, and no tolerance."
        )
    if figure.budget and options.sockets:
        raise InputError(f"{source}: real nodes cannot stop at a budget. Remove it, or --sockets.")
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
