"""The command `pulm paper`."""

import sys
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from pulm.errors import InputError
from pulm_cli.commands.options import Settings, typed_flags, warn_unused
from pulm_cli.table import print_table


def paper(
    context: Context,
    name: Annotated[
        str | None,
        Argument(
            metavar="NAME",
            help="One of the paper's experiments, `all`, or a TOML file with your own sweep. "
            "Without it, the paper's experiments are listed.",
            show_default=False,
        ),
    ] = None,
    full: Annotated[
        bool,
        Option(
            "--full",
            help="Use the paper's models and batches, and longer runs, in place of the "
            "scaled-down ones.",
        ),
    ] = False,
    data: Annotated[
        Path | None,
        Option(metavar="DIR", help="A folder that has the data sets mnist, cifar10 or har in it."),
    ] = None,
    download: Annotated[
        bool, Option("--download", help="Download the data sets that are missing.")
    ] = False,
    sockets: Annotated[
        bool,
        Option(
            "--sockets",
            help="Also run on local processes, and check that their curves match the simulator's.",
        ),
    ] = False,
    settings: Settings = None,
    seeds: Annotated[
        int | None,
        Option(
            metavar="N",
            min=1,
            max=1000,
            help="How many seeds to run for each curve. Default: each figure's own number.",
        ),
    ] = None,
    jobs: Annotated[
        int | None,
        Option(
            metavar="N", min=1, help="How many runs go on at a time. Default: one for each core."
        ),
    ] = None,
    out: Annotated[
        Path,
        Option(
            metavar="DIR",
            help="The folder for the figures and tables. Runs found there are not repeated.",
        ),
    ] = Path("runs/paper"),
    show: Annotated[
        bool, Option("--show", help="Only print the experiment's file, to copy and change.")
    ] = False,
) -> None:
    """Run the paper's experiments or your own sweep, and plot them.

    A sweep simulates an experiment many times, with different rules, settings and seeds. It writes
    figures, tables and a web page. If you stop it, the same command goes on from there.
    """
    from pulm_lab.paper.study import NAMES, find_studies, read_study

    if show:
        if name not in NAMES:
            raise InputError(f"--show needs one of {', '.join(NAMES)}.")
        unused = [flag for flag in typed_flags(context) if flag != "--show"]
        warn_unused(unused, "together with --show, which prints the file as it is.")
        print(find_studies(name)[0].read_text(encoding="utf-8"), end="")
        return
    if name is None:
        warn_unused(typed_flags(context), "without a NAME. Name one of these, or `all`.")
        print_table([(path.stem, read_study(path).paper) for path in find_studies("all")])
        print("\nRun one with `pulm paper NAME`, or all with `pulm paper all`.")
        return

    from pulm.experiment.file import parse_settings
    from pulm.machine import cores
    from pulm_cli.paper.pool import compute
    from pulm_lab.paper.datasets import Datasets
    from pulm_lab.paper.plan import Options, make_plan
    from pulm_lab.paper.reproduce import reproduce

    options = Options(
        full, sockets, seeds, parse_settings(settings or []), Datasets(data, download)
    )
    plans = [make_plan(path, options) for path in find_studies(name)]
    try:
        reproduce(plans, out, partial(compute, jobs=jobs or cores()))
    except KeyboardInterrupt:
        print("Stopped. The same command goes on from here.", file=sys.stderr)
        raise
