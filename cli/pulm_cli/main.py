"""The `pulm` command, and the one place where errors become a line and a status."""

import io
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from pulm.errors import Incomplete, InputError, PulmError
from pulm_cli.commands import (
    chaos,
    doctor,
    launch,
    netem,
    paper,
    report,
    run,
    services,
    tables,
    watch,
)
from pulm_net.process import stop_on_signals

HELP = ["-h", "--help"]
IMAGE = "pulm's container image, which `docker compose build` makes in a clone of pulm's repository"
NEED_UNIX = {  # The commands that native Windows cannot run, and what to use there besides WSL.
    "run": "`pulm simulate`, which gives the same numbers in one process",
    **dict.fromkeys(("node", "coordinator"), "`docker compose up` in a clone of pulm's repository"),
    **dict.fromkeys(
        ("chaos", "netem"),
        "`docker compose exec netem pulm netem` on a cluster started from a clone of pulm",
    ),
    **dict.fromkeys(("train", "launch", "paper", "watch", "status"), IMAGE),
}
COMMANDS_BY_JOB = {
    "Run an experiment": ("run", "simulate"),
    "Train on your own tables or script": ("train", "predict", "launch"),
    "Run on several machines": ("node", "coordinator", "keys"),
    "Watch and check": ("watch", "status", "doctor"),
    "Break the network": ("chaos", "netem"),
    "Look at a finished run": ("report", "summarize", "replay"),
    "Compare rules": ("paper",),
}


class GroupedByJob(TyperGroup):
    """Lists the commands under their jobs, each with the whole first line of its help."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for job, names in COMMANDS_BY_JOB.items():
            helps = {name: self.commands[name].help or "" for name in names}
            with formatter.section(job):
                formatter.write_dl(
                    [(name.ljust(width), text.partition("\n")[0]) for name, text in helps.items()]
                )


app = typer.Typer(
    cls=GroupedByJob,
    epilog="`pulm COMMAND --help` explains a command and its options.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": HELP},
)
for command in (
    run.run,
    tables.train,
    tables.predict,
    run.simulate,
    run.summarize,
    run.replay,
    watch.watch,
    watch.status,
    report.report,
    services.node,
    services.coordinator,
    services.keys,
    chaos.chaos,
    paper.paper,
    doctor.doctor,
):
    app.command()(command)
app.command(hidden=True)(services.check)
app.command(context_settings={"allow_interspersed_args": False})(launch.launch)
app.add_typer(netem.app, name="netem")


def _version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"pulm {version('pulm')}")
        raise typer.Exit


@app.callback()
def pulm(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_version, is_eager=True)
    ] = False,
) -> None:
    """Train one model on many machines, with no server, over a network that drops messages.

    Start with `pulm run`, which trains a small model on ten local nodes in a few seconds. Add
    --watch to see it in a browser. For your own data, go on with `pulm train FILE.csv`.
    """
    command = context.invoked_subcommand
    if command in NEED_UNIX and not hasattr(os, "fork") and set(HELP).isdisjoint(sys.argv):
        raise InputError(
            f"`pulm {command}` does not run on native Windows. Run it in WSL (`wsl --install`), "
            f"or use {NEED_UNIX[command]}."
        )


def main() -> None:
    stops = stop_on_signals()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Not every terminal has γ and →.
    try:
        app(prog_name="pulm")
    except PulmError as error:
        print(f"error: {error}", file=sys.stderr)
        # `pulm chaos` asks its containers for this, so that it need not search their logs.
        if path := os.environ.get("PULM_ERROR_FILE"):
            with suppress(OSError):
                Path(path).write_text(str(error), encoding="utf-8", errors="replace")
        # A container's restart loop asks for this, to tell an incomplete run from a crash.
        if isinstance(error, Incomplete) and (path := os.environ.get("PULM_INCOMPLETE_FILE")):
            with suppress(OSError):
                Path(path).write_text(f"error: {error}\n", encoding="utf-8", errors="replace")
        sys.exit(error.status)
    except ModuleNotFoundError as error:
        print(
            f"error: this needs the package {error.name}, which is not installed. If this is a "
            "node's small install, install all of pulm: give `pip install` pulm's wheel, or the "
            "top folder of a clone of its repository.",
            file=sys.stderr,
        )
        sys.exit(InputError.status)
    except MemoryError:
        print("error: out of memory. Use fewer nodes or links, or less data.", file=sys.stderr)
        sys.exit(PulmError.status)
    finally:
        if stops and not stops[0].was_expected:  # typer would report SIGTERM as Ctrl-C.
            sys.exit(stops[0].status)
