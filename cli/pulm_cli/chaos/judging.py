"""What follows a scenario on any platform: the undisturbed run to compare with, and the verdict."""

import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

from pulm import simulator
from pulm.errors import InputError
from pulm.runs.folder import RunFolder
from pulm.runs.summary import conclude
from pulm.tasks.base import Task
from pulm_netem.plans.scenario import Scenario
from pulm_netem.verdicts.checks import RunWithFaults, judge
from pulm_netem.verdicts.verdict import Verdict, write_verdict

UNDISTURBED = "undisturbed"


def with_steps_of_script(scenario: Scenario, undisturbed: RunFolder) -> Scenario:
    """Return the scenario with the steps that its script took without faults."""
    steps = (undisturbed.summary() or {}).get("steps", 0)
    if (needed := max(planned.last_step for planned in scenario.plan)) >= steps:
        raise InputError(
            f"{scenario.name} reaches step {needed:.0f}, but the script ends at step {steps}. "
            "Let it take more steps, or write a scenario with earlier faults."
        )
    return replace(scenario, experiment=scenario.experiment.model_copy(update={"steps": steps}))


def give_verdict(
    scenario: Scenario,
    record: RunWithFaults,
    task: Task | None,
    seconds: float,
    replay: Callable[[], int],
    faults_by: str,
    differences: Sequence[str] = (),
) -> Verdict:
    """Write the run's summary and its verdict. A script has no `task`, and was run undisturbed."""
    say("Judging the record.")
    conclude(run := record.run, task, seconds)
    undisturbed = RunFolder(run.path / UNDISTURBED)
    if task:
        simulator.simulate_task(task, undisturbed.path, time.monotonic())
    verdict = judge(scenario, record, undisturbed, replay)
    verdict = replace(verdict, faults_by=faults_by, differences=list(differences))
    write_verdict(run.path, verdict)
    return verdict


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
