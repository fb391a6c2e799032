"""The command `pulm launch`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pulm_cli.commands.options import Out, ServeMetrics, Settings
from pulm_cli.commands.run import read_experiment


def launch(
    script: Annotated[
        Path, Argument(metavar="SCRIPT.py", help="It calls pulm_node.join() or Readings().")
    ],
    arguments: Annotated[
        list[str] | None, Argument(metavar="ARGUMENT", help="For the script.")
    ] = None,
    nodes: Annotated[
        int | None, Option("--nodes", "-n", metavar="N", help="How many copies. Default: 10.")
    ] = None,
    experiment: Annotated[
        Path | None, Option(metavar="FILE", help="An experiment, for its algorithm and network.")
    ] = None,
    settings: Settings = None,
    out: Out = None,
    metrics: ServeMetrics = False,
    restarts: Annotated[
        int,
        Option(metavar="N", min=0, help="Start a failed copy again, up to N times in a row."),
    ] = 0,
) -> None:
    """Start local copies of your own script as one cluster."""
    from pulm.experiment.file import with_script
    from pulm_cli import scripts

    count = [] if nodes is None else [f"nodes={nodes}"]
    chosen = read_experiment(experiment, [*(settings or []), *count])
    chosen = with_script(chosen, script, arguments or [])
    scripts.launch(chosen, out, metrics=metrics, restarts=restarts)
