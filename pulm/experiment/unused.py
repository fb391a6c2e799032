"""Which settings have no effect beside the others, so that none is ignored silently.

Settings that cannot work together are refused when an experiment is loaded. Those in `CONDITIONS`
only get a warning, since releases have accepted them. A setting has an effect if all the conditions
that name it hold. `tests/library/test_unused.py` and `tests/cli/test_pairs.py` check the table.
"""

import logging
from collections.abc import Callable, Container
from dataclasses import dataclass
from typing import Literal, NamedTuple

from pulm.experiment.base import Section
from pulm.experiment.catalog import is_own
from pulm.experiment.file import flatten
from pulm.experiment.settings import Experiment, RuntimeSettings
from pulm.experiment.task import TaskSettings

log = logging.getLogger("pulm")
Starter = Literal["simulate", "run", "launch", "node", "script"]
"""The command that starts the nodes. With "script", the user starts a script that joins."""
Format = Literal["synthetic", "own", "text", "workbook", "libsvm", "matrix", "arrays", "images"]
"""Where the samples come from. "own" is the user's model function, and "matrix" an npy file."""
TABLES: tuple[Format, ...] = ("text", "workbook")
FILES: tuple[Format, ...] = (*TABLES, "libsvm", "matrix", "arrays", "images")
# For these, 0 or false is a choice like any other, and does not ask for none of a thing.
ZERO_IS_A_CHOICE = {f"task.{it}" for it in ("label", "positive", "sheet", "header", "merge_case")}


class DataKind(NamedTuple):
    """What reading the data has shown, as far as that decides which settings apply."""

    format: Format
    has_test_set: bool = False


@dataclass(frozen=True)
class Case:
    """An experiment, with how it is started and, if that is known yet, the kind of its data."""

    experiment: Experiment
    starter: Starter
    data: DataKind | None = None

    @property
    def task(self) -> TaskSettings:
        return self.experiment.task

    @property
    def runtime(self) -> RuntimeSettings:
        return self.experiment.runtime

    @property
    def is_script(self) -> bool:
        return bool(self.task.script) or self.starter in ("launch", "script")

    @property
    def has_own_rule(self) -> bool:
        """Whether the rule is a user's, which may read any setting."""
        return is_own(self.experiment.algorithm.name)

    def may_read(self, *formats: Format) -> bool:
        if self.data:
            return self.data.format in formats
        if self.task.data != "synthetic" or self.task.files:
            return any(it in FILES for it in formats)
        return "synthetic" in formats or ("own" in formats and ":" in self.task.model)


class Condition(NamedTuple):
    """Some settings, and one thing that they need to have an effect."""

    section: str
    names: str
    needs: str
    """The condition in words, which completes "it is only for"."""
    holds: Callable[[Case], object]

    @property
    def keys(self) -> list[str]:
        return [f"{self.section}.{name}".lstrip(".") for name in self.names.split()]


def _all_but(section: type[Section], names: str) -> str:
    return " ".join(name for name in section.model_fields if name not in names.split())


def _for_networks(names: str, *kinds: str) -> Condition:
    needs = f"network.kind = {' or '.join(kinds)}"
    return Condition("network", names, needs, lambda it: it.experiment.network.kind in kinds)


def _takes_a_step_size(case: Case) -> bool:
    rule = case.experiment.algorithm.rule
    return case.has_own_rule or not (rule.averages or rule.second_order or rule.takes_loss)


def _has_several_rounds(case: Case) -> bool:
    algorithm = case.experiment.algorithm
    return algorithm.rule.several_rounds or (case.is_script and not algorithm.replaces_pulm)


def _solves_least_squares(case: Case) -> bool:
    algorithm = case.experiment.algorithm
    is_chosen = algorithm.mixing == "least-squares" and not algorithm.top_k
    return is_chosen or case.is_script or case.has_own_rule  # A script's `agree` always does.


def _has_elastic_membership(case: Case) -> bool:
    algorithm, network = case.experiment.algorithm, case.experiment.network
    is_simulated = algorithm.name == "pulm" or algorithm.top_k or network.kind == "random"
    return bool(case.starter != "simulate" or is_simulated or case.has_own_rule)


def _has_datagrams(case: Case) -> bool:
    return case.runtime.transport != "zmq"


FOR_A_BUILT_IN_TASK = "a built-in task; a script has its own steps, optimizer, data and checkpoints"
CONDITIONS = [
    *(
        Condition(section, names, FOR_A_BUILT_IN_TASK, lambda it: not it.is_script)
        for section, names in (
            ("", "steps"),
            ("algorithm", "step_size tolerance"),
            ("task", _all_but(TaskSettings, "script arguments weighting reading")),
            ("runtime", "checkpoint_every"),
        )
    ),
    Condition("algorithm", "step_size", "a rule that takes gradient steps", _takes_a_step_size),
    Condition(
        "algorithm",
        "rounds schedule",
        "a rule with several rounds in a step, such as pulm-dgd",
        _has_several_rounds,
    ),
    Condition(
        "algorithm",
        "mixing",
        "averages, and top_k relays its updates instead",
        lambda it: not it.experiment.algorithm.top_k or it.is_script,
    ),
    Condition(
        "algorithm",
        "memory",
        "least-squares mixing or top_k",
        lambda it: _solves_least_squares(it) or it.experiment.algorithm.top_k,
    ),
    Condition("algorithm", "memory_megabytes", "least-squares mixing", _solves_least_squares),
    _for_networks("density", "latent", "random"),
    _for_networks("disconnect", "latent", "ring"),
    _for_networks("range speed", "mobile"),
    Condition(
        "network",
        "loss",
        "a graph; a trace with rounds lists exactly the messages that arrive",
        lambda it: it.experiment.network.kind != "trace" or it.experiment.network.is_graph,
    ),
    Condition(
        "network",
        "faulty_value",
        "nodes in network.faulty",
        lambda it: it.experiment.network.faulty,
    ),
    Condition(
        "task",
        _all_but(
            TaskSettings,
            "model data files dimension outlier features ignore reading every_row header separator "
            "decimal encoding sheet script arguments",
        ),
        "training, and not for an average",
        lambda it: not it.experiment.averages,
    ),
    Condition("task", "alpha", "task.split = dirichlet", lambda it: it.task.split == "dirichlet"),
    Condition(
        "task", "regularization", "task.model = logistic", lambda it: it.task.model == "logistic"
    ),
    Condition(
        "task",
        "standardize_label label_mean label_scale",
        "a regression",
        lambda it: it.task.regression,
    ),
    Condition("task", "rare_classes", "classes", lambda it: not it.task.regression),
    Condition(
        "task", "samples heterogeneity", "synthetic data", lambda it: it.may_read("synthetic")
    ),
    Condition(
        "task",
        "standardize mean scale test_fraction total_samples",
        "data of your own, and not for synthetic data",
        lambda it: it.may_read("own", *FILES),
    ),
    Condition(
        "task",
        "test_fraction",
        "data that brings no test set",
        lambda it: not (it.data and it.data.has_test_set),
    ),
    Condition(
        "task",
        "total_samples",
        "task.weighting = samples, or a task.ridge",
        lambda it: it.task.weighting == "samples" or it.task.ridge,
    ),
    Condition(
        "task",
        "classes dimension",
        "data that pulm reads, and not for that of your model's function",
        lambda it: it.may_read("synthetic", *FILES),
    ),
    Condition(
        "task",
        "positive merge_case min_count rare_classes",
        "data from files",
        lambda it: it.may_read(*FILES),
    ),
    Condition(
        "task", "label", "a table or an npy matrix", lambda it: it.may_read(*TABLES, "matrix")
    ),
    Condition(
        "task",
        "features ignore categories numbers missing standardize_categories every_row header "
        "decimal",
        "a table",
        lambda it: it.may_read(*TABLES),
    ),
    Condition("task", "separator", "a table in a text file", lambda it: it.may_read("text")),
    Condition("task", "sheet", "a workbook", lambda it: it.may_read("workbook")),
    Condition("task", "encoding", "a text file", lambda it: it.may_read("text", "libsvm")),
    Condition("task", "image_size", "a folder of image files", lambda it: it.may_read("images")),
    Condition(
        "task",
        "shape",
        "files that are not tables",
        lambda it: it.may_read("libsvm", "matrix", "arrays", "images"),
    ),
    Condition(
        "runtime",
        _all_but(RuntimeSettings, "min_nodes history_every record_megabytes threads"),
        "real nodes, and not for the simulator",
        lambda it: it.starter != "simulate",
    ),
    Condition(
        "runtime",
        "min_nodes",
        "real nodes; the simulator uses it only for pulm's average, top_k and the default network",
        _has_elastic_membership,
    ),
    Condition("runtime", "expected_loss", "the transports multicast and udp", _has_datagrams),
    Condition(
        "runtime",
        "mtu",
        "the transports multicast and udp, or readings",
        lambda it: _has_datagrams(it) or it.is_script,
    ),
    Condition(
        "runtime",
        "megabits",
        "the transports multicast and udp, the clock, or readings",
        lambda it: _has_datagrams(it) or it.is_script or it.runtime.sync == "clock",
    ),
    Condition("runtime", "max_age", "a script's readings", lambda it: it.is_script),
    Condition(
        "runtime",
        "group port hops interface",
        "runtime.transport = multicast",
        lambda it: it.runtime.transport == "multicast",
    ),
    Condition(
        "runtime",
        "interface",
        "nodes that you start one by one; local processes always use loopback",
        lambda it: it.starter in ("node", "script"),
    ),
    Condition(
        "runtime",
        "compute_seconds listen_seconds",
        "runtime.sync = clock",
        lambda it: it.runtime.sync == "clock",
    ),
    Condition(
        "runtime",
        "listen_seconds",
        "a built-in task; a script waits in join() instead",
        lambda it: not it.is_script,
    ),
    Condition(
        "runtime",
        "start_timeout",
        "nodes that wait for each other; under the clock, set runtime.listen_seconds",
        lambda it: it.runtime.sync != "clock" or it.is_script or it.task.per_node,
    ),
    Condition(
        "runtime",
        "coordinator_timeout",
        "runtime.sync = barrier, with a coordinator",
        lambda it: it.runtime.sync == "barrier",
    ),
    Condition(
        "runtime",
        "restarts",
        "`pulm run` and `pulm chaos`; `pulm launch` takes --restarts",
        lambda it: it.starter == "run",
    ),
    Condition(
        "runtime",
        "threads",
        "nodes that pulm starts; a script that you start sets its own",
        lambda it: it.starter != "script",
    ),
]


def without_effect(case: Case) -> dict[str, str]:
    """Return the key of every setting that has no effect in this case, with what it needs."""
    failed = (it for it in reversed(CONDITIONS) if not it.holds(case))
    return {key: condition.needs for condition in failed for key in condition.keys}


def chosen_keys(experiment: Experiment) -> list[str]:
    """Return the keys of the settings that ask for something.

    A value such as 0 or false asks for none of a thing, which is what a setting without effect
    gives. A file that pulm wrote has a `version`, and spells out defaults that nobody chose.
    """
    defaults = flatten(Experiment()) if "version" in experiment.model_fields_set else {}

    def is_chosen(key: str, value: object) -> bool:
        section, _, name = key.rpartition(".")
        is_given = name in getattr(experiment, section, experiment).model_fields_set
        is_something = bool(value) or (value is not None and key in ZERO_IS_A_CHOICE)
        return is_given and is_something and value != defaults.get(key)

    return [key for key, value in flatten(experiment).items() if is_chosen(key, value)]


def unused_warnings(case: Case, among: Container[str] | None = None) -> list[str]:
    """Return a warning for each reason for which chosen settings have no effect.

    `among` limits the settings that are looked at.
    """
    unused, by_need = without_effect(case), dict[str, list[str]]()
    for key in chosen_keys(case.experiment):
        if key in unused and (among is None or key in among):
            by_need.setdefault(unused[key], []).append(key)
    return [
        f"Warning: {', '.join(keys)} {'have' if keys[1:] else 'has'} no effect. "
        f"{'They are' if keys[1:] else 'It is'} only for {need}."
        for need, keys in by_need.items()
    ]


def warn_of_unused(case: Case, among: Container[str] | None = None) -> None:
    for line in unused_warnings(case, among):
        log.warning("%s", line)
