"""The `pulm` command, and the one place where errors become a line and a status."""

import io
import sys
from typing import Annotated

import typer

from pulm.errors import PulmError
from pulm_cli.commands import chaos, doctor, launch, netem, paper, report, run, services
from pulm_coordinator.lifetime import stop_on_signals

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    run.run,
    run.simulate,
    run.replay,
    report.report,
    services.node,
    services.coordinator,
    services.keys,
    chaos.chaos,
    paper.paper,
    doctor.doctor,
):
    app.command()(command)
app.command(context_settings={"allow_interspersed_args": False})(launch.launch)
app.add_typer(netem.app, name="netem")


def _version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"pulm {version('pulm')}")
        raise typer.Exit


@app.callback()
def pulm(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_version, is_eager=True)
    ] = False,
) -> None:
    """Train one model on many machines, with no server, over a network that drops messages."""


def main() -> None:
    stops = stop_on_signals()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Not every terminal has γ and →.
    try:
        app(prog_name="pulm")
    except PulmError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.status)
    finally:
        if stops:  # typer would report SIGTERM as Ctrl-C.
            sys.exit(stops[0].status)
