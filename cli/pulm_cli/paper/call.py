"""A sweep as a Python call: what `pulm paper` does with a user's file."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib

from pulm.errors import InputError
from pulm.experiment.toml import checked
from pulm.machine import cores
from pulm_cli.paper.pool import compute
from pulm_lab.paper.page import Drawn
from pulm_lab.paper.plan import Options, make_plan, plan_study
from pulm_lab.paper.reproduce import reproduce
from pulm_lab.paper.study import Study


def sweep(
    study: str | Path | Mapping[str, Any],
    out: str | Path = "runs/paper",
    *,
    jobs: int | None = None,
) -> dict[str, Drawn]:
    """Simulate a sweep over rules, settings and seeds, and draw its figures, as `pulm paper` does.

    - `study` is the path of a sweep's TOML file, or a dict with the keys of such a file or of one
      `[[figure]]` in it. In a dict, a rule may be a class, and `network.trace` may be a networkx
      graph or an adjacency matrix.
    - `out` is the folder for the figures, the tables and a web page. Runs that are stored there
      already are not repeated, so a stopped sweep goes on where it was.
    - `jobs` is how many runs go on at a time. The default is one for each core. A rule that is
      given as a class runs in the calling process, one run at a time.

    It returns a dict from each figure's name to an object with the figure's `table`, as a list of
    rows, and its `files`, by their extensions. A notebook shows that object as the figure, and
    `print` gives the table. A figure that lacks its data set or torch is skipped with a message,
    and is not in the dict.

    It raises `pulm.InputError` if the sweep or an argument is wrong, and `pulm.RunError` if a run
    fails or a worker process dies.
    """
    if jobs is not None and jobs < 1:
        raise InputError(f"sweep got jobs={jobs}. Give 1 or more.")
    if isinstance(study, Mapping):
        tables = {**study} if "figure" in study else {"figure": [{**study}]}
        given = checked(Study, tables, "sweep")
        plan = plan_study(given, given.figure[0].name, Path.cwd(), "sweep", Options())
    else:
        plan = make_plan(Path(study), Options())
    with matplotlib.rc_context():  # The caller's own figures keep their style.
        (parts,) = reproduce([plan], Path(out), partial(compute, jobs=jobs or cores()))
    return {part.plan.figure.name: part.drawn for part in parts if part.drawn}
