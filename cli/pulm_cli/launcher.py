"""Runs a whole cluster as local processes on loopback."""

import logging
import shlex
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path

from pulm.agent import Agent
from pulm.connectivity import check_network
from pulm.errors import InputError, PulmError, RunError
from pulm.experiment import Experiment, load_experiment
from pulm.experiment.catalog import check_has_a_file
from pulm.experiment.unused import Case, warn_of_unused
from pulm.files import cannot_write, locked
from pulm.loading.hand_over import HandOver, Place
from pulm.loading.shards import Loader, load_shards
from pulm.machine import node_threads
from pulm.rules import check_runs_on_nodes
from pulm.runs.folder import RunFolder, save_experiment
from pulm.runs.resume import check_continues, read_as_before, rewind
from pulm.runs.summary import Result, conclude
from pulm.tasks import build_task
from pulm.tasks.base import Task
from pulm_cli import scripts
from pulm_cli.children import Child, Children, thread_environment
from pulm_cli.supervisor import Supervisor, check_fits_one_machine, service_command
from pulm_net.keys import COORDINATOR, Keys, key_names
from pulm_netem.plans.scenario import Scenario
from pulm_node.sync.timetable import Timetable

log = logging.getLogger("pulm")


def run(
    experiment: Experiment | None = None,
    out: str | Path | None = None,
    *,
    resume: bool = False,
    metrics: bool = False,
    keys: str | Path | None = None,
    on_start: Callable[[RunFolder, Task], None] | None = None,
    on_script_start: Callable[[RunFolder], None] | None = None,
) -> Result:
    """Run an experiment with one local process for each node, as `pulm run` does.

    The call blocks until the run ends, and leaves its results in a run folder.

    - `experiment` is what to run, as from `pulm.load_experiment`. Without it, the default
      experiment runs or, with `resume`, the one stored in `out`.
    - `out` is the run folder. The default is a new folder under `runs/`.
    - `resume` continues the run in `out` from its checkpoints. A script's run cannot be resumed.
    - `metrics` lets every process serve Prometheus metrics, and lists their addresses in the run
      folder's `targets.json`.
    - `keys` is a folder that `pulm keys` made, or its `cluster.key`. It encrypts all messages.
    - `on_start` is called with the run folder and the task, before a built-in task's nodes start.
    - `on_script_start` is called with the run folder, before the copies of `task.script` start.

    It returns a `pulm.Result` with the summary, the nodes' final parameters and the folder's path.
    A run that finishes incomplete raises nothing, so check the result's `ok`.

    It raises `pulm.InputError` if a setting, a file or an argument is wrong, and `pulm.RunError` if
    the run cannot go on or a node keeps failing. After Ctrl-C, it writes the summary and the mean
    model so far, and then raises `KeyboardInterrupt`.
    """
    began, key_file = time.monotonic(), str(keys) if keys else None
    if resume and out is None:
        raise InputError("--resume needs the run to continue: give its folder with --out.")
    earlier = RunFolder(out) if resume and out else None
    experiment = experiment or (earlier.experiment if earlier else load_experiment())
    if earlier and (script := earlier.experiment.task.script or experiment.task.script):
        raise InputError(
            f"--resume is not for a script: only {Path(script).name} knows its state. "
            "Start a new run, in which it loads its own checkpoint."
        )
    _check_keys(experiment, keys)
    check_has_a_file(experiment.algorithm.name)
    if experiment.task.script:  # Our standard output is kept for the summary.
        warn_of_unused(Case(experiment, "run"))
        restarts = experiment.runtime.restarts
        result = scripts.launch(
            experiment,
            out,
            metrics=metrics,
            restarts=restarts,
            keys=key_file,
            stdout=2,
            on_start=on_script_start,
        )
        if not result.summary:
            raise RunError(f"{experiment.task.script} ran no round. It must use pulm_node.join().")
        return result
    with ExitStack() as stack:
        hand_over = stack.enter_context(HandOver())
        if earlier:
            experiment = read_as_before(experiment, earlier.experiment)
        task = checked_task(experiment, hand_over.load)
        warn_of_unused(Case(experiment, "run", task.data_kind))
        folder = earlier or RunFolder.create(out, task.experiment)
        if earlier:
            check_continues(earlier.experiment, task.experiment, folder.path)
        busy = f"the run in {folder.path} is still going. Stop it first."
        lock = stack.enter_context(locked(folder.path, busy))
        if earlier:
            log.info("resuming from step %d", rewind(folder, task))
            save_experiment(folder.path, task.experiment)
            folder = RunFolder(folder.path)
        if on_start:
            on_start(folder, task)
        if experiment.runtime.sync == "clock":
            log.info("%s", Timetable(task.experiment, Agent(task, 0).frame_bytes))
        try:
            failures = run_nodes(folder, lock, metrics, key_file, shards=hand_over.places)
        except KeyboardInterrupt:
            try:
                conclude(folder, task, time.monotonic() - began)
            except PulmError as error:  # The checkpoints are saved even without a summary.
                log.warning("%s%s", "" if folder.summary() else "no summary was written: ", error)
            raise
        result = conclude(folder, task, time.monotonic() - began)
    if failures:
        causes = [*failures, *(result.summary["incomplete"] or ())]
        raise RunError("\n".join([*causes, f"The others finished; see {folder.path}."]))
    if result.summary["stopped"]:
        raise RunError(
            f"the nodes ended, but hold only step {result.summary['steps']}. "
            f"Go on with `pulm run --resume --out {shlex.quote(str(folder.path))}`."
        )
    return result


def _check_keys(experiment: Experiment, keys: str | Path | None) -> None:
    if keys:
        for name in key_names(experiment.nodes):
            datagrams = experiment.runtime.transport != "zmq" and name != COORDINATOR
            Keys.load(Path(keys), name, experiment.nodes, datagrams)


def checked_task(experiment: Experiment, load: Loader = load_shards) -> Task:
    """Check the input and build the task, so that bad input fails before any process starts."""
    check_runs_on_nodes(experiment.algorithm)
    check_fits_one_machine(experiment)
    check_network(experiment)
    return build_task(experiment, load=load)


def run_nodes(
    folder: RunFolder,
    lock: int,
    metrics: bool,
    keys: str | None = None,
    scenario: Scenario | None = None,
    shards: Mapping[int, Place] = {},
) -> list[str]:
    """Run a built-in task's nodes until they end. Returns a line for each node given up on."""
    try:
        with Children([lock, *{place[0] for place in shards.values()}]) as children:
            supervisor = Supervisor(children, folder, metrics, keys, scenario)
            _start_nodes(supervisor, keys, shards)
            return supervisor.supervise(folder.experiment.runtime.restarts)
    except OSError as error:
        raise cannot_write(folder.path, error) from None


def _start_nodes(supervisor: Supervisor, keys: str | None, shards: Mapping[int, Place]) -> None:
    folder = supervisor.run
    environment = (
        thread_environment(node_threads(folder.experiment)) | supervisor.faults.environment
    )
    forks = supervisor.children.fork_server(folder.path, environment)
    shared = {"peers": supervisor.peers, "coordinator": supervisor.coordinator, "keys": keys}
    for node, listener in enumerate(supervisor.listeners):
        options = {
            "out": str(folder.path),
            "run": supervisor.name,
            "metrics": supervisor.metrics[node],
            "shard": shards.get(node),
            "place": shared | {"index": node},
        }
        command = service_command("pulm_node", options, listener)
        child = Child(
            f"node {node}", command, listener, folder.node(node), environment, forks=forks
        )
        supervisor.start(node, child)
