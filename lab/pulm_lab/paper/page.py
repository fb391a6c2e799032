"""What a study leaves in its folder: figures, their numbers as CSV, and one page."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from pulm.files import cannot_write
from pulm_lab.pages import write_page
from pulm_lab.paper.conclusions import Finding, judge
from pulm_lab.paper.drawing import draw
from pulm_lab.paper.plan import FigurePlan, Plan
from pulm_lab.paper.results import Results, load_results, stored_curve
from pulm_lab.paper.words import MEASURES, number
from pulm_lab.plots import inline_svg, save_figure

PAGE = "index.html"


@dataclass
class Part:
    """One figure's part of a page. A skipped figure has only its plan."""

    plan: FigurePlan
    findings: list[Finding] = field(default_factory=list)
    svg: str = ""
    notes: list[str] = field(default_factory=list)
    table: list[list[str]] = field(default_factory=list)
    sockets: str = ""
    estimated: bool = False


def write_study(plan: Plan, folder: Path, store: Path) -> list[Part]:
    found = {p.figure.name: load_results(p, store) for p in plan.figures if not p.skipped}
    parts = [Part(figure) for figure in plan.figures]
    for part in parts:
        if not (results := found.get(name := part.plan.figure.name)):
            continue
        figure = draw(results)
        try:
            folder.mkdir(exist_ok=True)
            save_figure(figure, folder / name)
            results.write_csv(folder / f"{name}.csv")
        except OSError as error:
            raise cannot_write(folder, error) from None
        part.svg = inline_svg(figure, part.plan.figure.title)
        part.findings = list(map(_unbroken, judge(results, list(found.values()))))
        part.notes = results.lines[0].curves[0].notes if results.shows_data else []
        part.table = _last_values(results)
        part.sockets = _sockets(results, store)
        part.estimated = not all(line.trials[0].exact for line in results.lines)
    write_page(folder / PAGE, "paper.html", plan.study.title, study=plan.study, parts=parts)
    return parts


def write_overview(out: Path, studies: list[tuple[Plan, list[Part]]]) -> None:
    write_page(out / PAGE, "paper-overview.html", "The paper's experiments", studies=studies)


def _unbroken(finding: Finding) -> Finding:
    """Put a real minus into numbers such as 1e-13, so that a browser breaks no line there."""
    return finding._replace(ours=re.sub(r"(?<=\de)-", "−", finding.ours))


def _last_values(results: Results) -> list[list[str]]:
    measures = results.plan.figure.measures
    rows = [["", *(MEASURES[measure] for measure in measures)]]
    for line in results.lines:
        rows.append(["; ".join(line.labels)])
        for measure in measures:
            ends = sorted(line.last(measure))
            least, middle, most = (number(measure, ends[at]) for at in (0, len(ends) // 2, -1))
            rows[-1].append(middle if least == most else f"{middle} ({least} to {most})")
    return rows


def _sockets(results: Results, store: Path) -> str:
    trials = [trial for line in results.lines for trial in line.trials]
    real = [trial for trial in trials if trial.sockets]
    if not real:
        return ""
    same = sum(stored_curve(t, store).rows == stored_curve(t.simulated, store).rows for t in real)
    text = f"{same} of {len(real)} runs over sockets gave exactly the simulator's curve."
    simulated = " The Push methods need an out-degree, so they were only simulated."
    return text + simulated * (len(real) < len(trials))
