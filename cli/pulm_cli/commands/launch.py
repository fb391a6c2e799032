"""The command `pulm launch`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pulm_cli.commands.options import Listen, Out, ServeMetrics, Settings, Watch
from pulm_cli.commands.run import read_experiment
from pulm_cli.live_page import page_of_own_run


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
    watch: Watch = False,
    listen: Listen = None,
) -> None:
    """Start local copies of your own script as one cluster."""
    from pulm.experiment.file import with_script
    from pulm.runs.folder import RunFolder
    from pulm_cli import scripts
    from pulm_cli.progress import RunProgress

    count = [] if nodes is None else [f"nodes={nodes}"]
    chosen = read_experiment(experiment, [*(settings or []), *count])
    chosen = with_script(chosen, script, arguments or [])
    with page_of_own_run(watch, listen) as show_page, RunProgress() as progress:

        def on_start(run: RunFolder) -> None:
            progress.start(run)
            if line := show_page(run):
                progress.say(line)

        scripts.launch(chosen, out, metrics=metrics or watch, restarts=restarts, on_start=on_start)
