"""What a study leaves in its folder: figures, their numbers as CSV, their tables, and one page."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from pulm.files import cannot_write
from pulm_lab.pages import write_page
from pulm_lab.paper.conclusions import Finding, judge
from pulm_lab.paper.drawing import draw
from pulm_lab.paper.plan import FigurePlan, Plan
from pulm_lab.paper.results import Results, load_results, stored_curve
from pulm_lab.paper.table import Row, caption_of, cells_of, rows_of, write_tables
from pulm_lab.plots import inline_svg, save_figure

PAGE = "index.html"


@dataclass(frozen=True)
class Drawn:
    """One figure of a sweep, as `sweep` returns it. A notebook shows it, and `print` its table."""

    table: list[Row]
    """A row for each line, as in the table's CSV file."""
    files: dict[str, Path]
    """The figure as "pdf", "png" and "svg", and its table as "csv", "md" and "tex"."""

    def _repr_png_(self) -> bytes:
        return self.files["png"].read_bytes()

    def __str__(self) -> str:
        return self.files["md"].read_text(encoding="utf-8")


@dataclass
class Part:
    """One figure's part of a page. A skipped figure has only its plan."""

    plan: FigurePlan
    findings: list[Finding] = field(default_factory=list)
    svg: str = ""
    notes: list[str] = field(default_factory=list)
    table: list[list[str]] = field(default_factory=list)
    caption: str = ""
    drawn: Drawn | None = None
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
            files = save_figure(figure, folder / name) | write_tables(results, folder / name)
            results.write_csv(folder / f"{name}.csv")
        except OSError as error:
            raise cannot_write(folder, error) from None
        part.svg = inline_svg(figure, part.plan.figure.title)
        part.findings = list(map(_with_minus_signs, judge(results, list(found.values()))))
        part.notes = results.lines[0].curves[0].notes if results.shows_data else []
        part.table, part.caption = cells_of(results), caption_of(results)
        part.drawn = Drawn(rows_of(results, results.lines), files)
        part.sockets = _socket_comparison(results, store)
        part.estimated = not all(line.trials[0].exact for line in results.lines)
    write_page(folder / PAGE, "paper.html", plan.study.title, study=plan.study, parts=parts)
    return parts


def write_overview(out: Path, studies: list[tuple[Plan, list[Part]]]) -> None:
    write_page(out / PAGE, "paper-overview.html", "The paper's experiments", studies=studies)


def _with_minus_signs(finding: Finding) -> Finding:
    """Put a real minus into numbers such as 1e-13, so that a browser breaks no line there."""
    return finding._replace(ours=re.sub(r"(?<=\de)-", "−", finding.ours))


def _socket_comparison(results: Results, store: Path) -> str:
    trials = [trial for line in results.lines for trial in line.trials]
    real = [trial for trial in trials if trial.sockets]
    if not real:
        return ""
    same = sum(stored_curve(t, store).matches(stored_curve(t.simulated, store)) for t in real)
    text = f"{same} of {len(real)} runs over sockets gave exactly the simulator's curve."
    simulated = " The Push methods need an out-degree, so they were only simulated."
    return text + simulated * (len(real) < len(trials))
