"""The whole job: compute what is missing, then write each study's figures, numbers and page."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from rich.console import Console

from pulm.errors import InputError, RunError
from pulm.files import locked
from pulm_lab.paper.curves import curve_path
from pulm_lab.paper.page import PAGE, Part, write_overview, write_study
from pulm_lab.paper.plan import Plan, Trial
from pulm_lab.paper.results import stored_curve

Compute = Callable[[Iterable[Trial], Path, Console, int], None]
"""Puts the trials' curves into a folder. The last argument is the descriptor that locks it."""


def reproduce(plans: Sequence[Plan], out: Path, compute: Compute) -> list[list[Part]]:
    console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
    store = out.absolute() / "runs"
    try:
        store.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {out}: {error.strerror}. Choose another --out.") from None
    for plan in plans:
        _announce(plan, console)
    trials = {trial.key: trial for plan in plans for trial in plan.trials}.values()
    busy = f"another `pulm paper` is writing {out}. Wait for it, or choose another --out."
    with locked(store, busy) as lock:
        compute(trials, store, console, lock)
        seconds = sum(
            stored_curve(trial, store).cpu_seconds for trial in trials if not trial.sockets
        )
        console.print(f"Simulating them took {seconds:,.0f} seconds of CPU time.")
        studies = []
        for plan in plans:
            studies.append((plan, parts := write_study(plan, out / plan.name, store)))
            _summarize(plan, parts, out)
        if len(plans) > 1:
            write_overview(out, studies)
            print(f"All of them: {out / PAGE}")
        _check_sockets([trial for trial in trials if trial.sockets], store)
    return [parts for _, parts in studies]


def _announce(plan: Plan, console: Console) -> None:
    for part in plan.figures:
        name = f"{plan.name}, {part.figure.name}"
        if part.skipped:
            console.print(f"Skipping {name}: {part.skipped}")
        elif part.scaled_down:
            console.print(f"Scaled down {name}: {'; '.join(part.scaled_down)}.")
        for line in (*part.unused, *part.warnings):
            console.print(line)


def _summarize(plan: Plan, parts: list[Part], out: Path) -> None:
    print(f"{plan.study.title}: {out / plan.name / PAGE}")
    for part in parts:
        rows = [(str(finding.verdict), finding.paper) for finding in part.findings]
        rows += [("skipped", part.plan.skipped)] if part.plan.skipped else []
        rows += [("sockets", part.sockets)] if part.sockets else []
        for verdict, text in rows:
            print(f"  {part.plan.figure.name:<11} {verdict:<17} {text}")
        if part.drawn and not part.findings:
            widths = [max(map(len, column)) for column in zip(*part.table, strict=True)]
            lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in part.table)
            print("", *lines, part.caption, f"The figure is {part.drawn.files['pdf']}.", sep="\n")


def _check_sockets(trials: list[Trial], store: Path) -> None:
    """Forget the curves that differ from the simulator's, so that they are run again."""
    differing = [
        curve_path(store, trial.key)
        for trial in trials
        if not stored_curve(trial, store).matches(stored_curve(trial.simulated, store))
    ]
    for path in differing:
        path.unlink()
    if differing:
        raise RunError(
            f"{len(differing)} of the runs over sockets differ from the simulator, as they do when "
            f"a message is late or a node restarts. See {differing[0].with_name('run')}. "
            "The same command repeats them."
        )
