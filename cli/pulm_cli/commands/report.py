"""The command `pulm report`."""

import os
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

NAME = "report.html"


def report(
    folders: Annotated[
        list[Path],
        Argument(
            metavar="RUN",
            help="One run folder, or several to compare in the same charts.",
            show_default=False,
        ),
    ],
    out: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help=f"The file to write. Default: {NAME} in the run folder or, for several runs, in "
            "the working directory.",
        ),
    ] = None,
    against: Annotated[
        Literal["rounds", "bytes"],
        Option(
            help="What the curves are drawn against: rounds, or the bytes that a node has sent. A "
            "single run with faults has seconds in place of rounds."
        ),
    ] = "rounds",
) -> None:
    """Write one HTML page with a run's curves, links and faults."""
    from pulm_lab.report.page import write_report

    out = out or (folders[0] if len(folders) == 1 else Path())
    out = out / NAME if os.path.isdir(out) else out
    write_report(folders, out, in_bytes=against == "bytes")
    print(out)
