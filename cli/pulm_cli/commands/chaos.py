"""The command `pulm chaos`."""

import json
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context, Exit, Option

from pulm.errors import InputError
from pulm_cli.commands.options import Json, Out, Settings, typed_flags, warn_unused
from pulm_cli.table import print_table

if TYPE_CHECKING:
    from pulm_netem.plans.scenario import Scenario
    from pulm_netem.verdicts.verdict import Verdict


def chaos(
    context: Context,
    scenario: Annotated[
        str | None,
        Argument(
            metavar="SCENARIO",
            help="The name of a scenario that comes with pulm, or your own TOML file. Without it, "
            "those scenarios are listed.",
        ),
    ] = None,
    settings: Settings = None,
    seed: Annotated[
        int | None,
        Option(metavar="N", min=0, help="The seed of the random faults. Default: the scenario's."),
    ] = None,
    out: Out = None,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Print the planned faults, and start nothing.")
    ] = False,
    as_json: Json = False,
    local: Annotated[
        bool,
        Option(
            "--local",
            help="Use local processes even if Docker is there. They need no root, and no clone of "
            "pulm's repository.",
        ),
    ] = False,
) -> None:
    """Play a scenario of faults on a new cluster, and check it.

    A scenario is an experiment with a plan of faults, such as cut links and killed nodes, and with
    checks on the outcome. It runs in Docker containers, which needs a clone of pulm's repository.
    With --local, or where there is no Docker, it runs on local processes. The exit status is 0 if
    the checks pass, and 1 if one fails.
    """
    from pulm.experiment.file import parse_settings
    from pulm.experiment.unused import Case, warn_of_unused
    from pulm_netem.plans.scenario import find_scenario, load_scenario, shipped

    if scenario is None:
        unused = [flag for flag in typed_flags(context) if flag != "--json"]
        warn_unused(unused, "without a SCENARIO. Name one of these.")
        known = {name: load_scenario(path).description for name, path in shipped().items()}
        if as_json:
            print(json.dumps(known, indent=2))
        else:
            print_table(list(known.items()))
        return
    changes = {"task.script": script} if (script := os.environ.get("PULM_SCRIPT")) else {}
    changes |= parse_settings(settings or [])
    chosen = load_scenario(path := find_scenario(scenario), changes, seed)
    # A shipped scenario's own settings are not the user's choice.
    warn_of_unused(Case(chosen.experiment, "run"), changes if path in shipped().values() else None)
    if dry_run:
        _show_plan(chosen, as_json, local)
        return
    verdict = _run(chosen, out, local)
    if as_json:
        print(verdict.to_json())
    else:
        words = {True: "ok", False: "FAILED", None: "n/a"}
        print_table([(words[it.passed], it.name, it.figure) for it in verdict.checks])
        print(f"The faults were made by {verdict.faults_by}.", end="")
        print(" Unlike netem's:" * bool(verdict.differences), *verdict.differences, sep="\n  ")
        print(f"{verdict.scenario} {'passed' if verdict.passed else 'FAILED'}: {verdict.folder}")
    raise Exit(0 if verdict.passed else 1)


def _run(scenario: "Scenario", out: Path | None, on_processes: bool) -> "Verdict":
    from pulm_cli.chaos import local

    if not on_processes:
        from pulm_cli.chaos import containers
        from pulm_netem.docker.engine import connect

        try:
            engine = connect()
        except InputError as error:
            cause = str(error).partition(". ")[0]
            print(f"Running on local processes, since {cause}.", file=sys.stderr)
        else:
            return containers.run_scenario(scenario, out, engine)
    return local.run_scenario(scenario, out)


def _show_plan(scenario: "Scenario", as_json: bool, local: bool) -> None:
    faults = [
        {
            "start": it.start.moment(),
            "lasts": it.lasts.length() if it.lasts else "to the end",
            "fault": it.fault.words(),
            "target": it.fault.target,
            "links": it.fault.links,
        }
        for it in scenario.plan
    ]
    if as_json:
        plan = {"version": 1, "scenario": scenario.name, "seed": scenario.seed, "faults": faults}
        print(json.dumps(plan, indent=2))
        return
    nodes, script = scenario.experiment.nodes, scenario.experiment.task.script
    steps = "the script's own" if script else scenario.experiment.steps
    print(f"{scenario.name}, seed {scenario.seed}: {nodes} nodes, {steps} steps")
    columns = ("start", "lasts", "fault", "target")
    print_table([columns, *([fault[key] for key in columns] for fault in faults)])
    if not local and any(it.fault.needs_netem for it in scenario.plan):
        print("This needs a kernel with netem; `pulm doctor` tells. With --local it does not.")
