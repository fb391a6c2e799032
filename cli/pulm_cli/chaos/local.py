"""One scenario on local processes, with no Docker and no root."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pulm.errors import PulmError, RunError
from pulm.files import locked
from pulm.replay import replay
from pulm.runs.folder import RunFolder
from pulm.runs.summary import conclude
from pulm_cli import launcher, scripts
from pulm_cli.chaos.judging import UNDISTURBED, give_verdict, say, with_steps_of_script
from pulm_netem.local.processes import FAULTS_BY, differences
from pulm_netem.plans.scenario import Scenario
from pulm_netem.verdicts.checks import RunWithFaults
from pulm_netem.verdicts.timeline import read_timeline
from pulm_netem.verdicts.verdict import Verdict


def run_scenario(scenario: Scenario, out: Path | None) -> Verdict:
    if (experiment := scenario.experiment).task.script:
        task = None
        scripts.checked_script(experiment)
    else:
        experiment = (task := launcher.checked_task(experiment)).experiment
    run = RunFolder.create(out, experiment)
    if not task:
        scenario = _run_undisturbed(scenario, run)
    say(f"Starting {experiment.nodes} local nodes in {run.path}.")
    began, restarts = time.monotonic(), experiment.runtime.restarts
    with locked(run.path, None) as lock, _log_shown():
        try:
            if task:
                launcher.run_nodes(run, lock, metrics=True, scenario=scenario)
            else:
                scripts.run_copies(run, True, restarts, stdout=2, scenario=scenario)
        except KeyboardInterrupt:
            say(f"Stopping. The record so far is kept in {run.path}.")
            with suppress(PulmError):
                conclude(run, task, time.monotonic() - began)
            raise
        except RunError as error:
            raise RunError(f"the scenario could not be played: {error} See {run.path}.") from None
        record, seconds = RunWithFaults(run, read_timeline(run.path)), time.monotonic() - began
        unlike = differences([it.fault for it in scenario.plan], experiment.runtime.transport)
        how = FAULTS_BY, unlike
        return give_verdict(scenario, record, task, seconds, lambda: replay(run, task), *how)


def _run_undisturbed(scenario: Scenario, run: RunFolder) -> Scenario:
    """Run a script without faults, at full speed, since it cannot be simulated."""
    say("Running the script without faults first.")
    runtime = scenario.experiment.runtime
    if runtime.sync != "clock":
        runtime = runtime.model_copy(update={"pace": 0.0})
    undisturbed = scenario.experiment.model_copy(update={"runtime": runtime})
    try:
        scripts.launch(undisturbed, run.path / UNDISTURBED, stdout=2)
    except RunError as error:
        raise RunError(f"the script fails even without faults: {error}") from None
    return with_steps_of_script(scenario, RunFolder(run.path / UNDISTURBED))


@contextmanager
def _log_shown() -> Iterator[None]:
    """Show the player's log, which names each fault as it begins and heals."""
    log, handler = logging.getLogger("pulm"), logging.StreamHandler()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
