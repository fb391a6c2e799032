"""pulm launch."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pulm_cli.commands.options import Settings
from pulm_cli.commands.run import read_experiment


def launch(
    script: Annotated[Path, Argument(metavar="SCRIPT.py", help="It calls pulm_node.join().")],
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
) -> None:
    """Start local copies of your own script as one cluster."""
    from pulm_cli import scripts

    count = [] if nodes is None else [f"nodes={nodes}"]
    scripts.launch(
        read_experiment(experiment, [*(settings or []), *count]), script, arguments or []
    )
