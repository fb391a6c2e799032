"""The command `pulm launch`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pulm_cli.commands.options import Listen, Out, ServeMetrics, Settings, Watch, warn_unused
from pulm_cli.commands.run import read_experiment
from pulm_cli.live_page import page_of_own_run


def launch(
    script: Annotated[
        Path,
        Argument(
            metavar="SCRIPT.py",
            help="A Python script that calls pulm_node.join() or pulm_node.Readings().",
        ),
    ],
    arguments: Annotated[
        list[str] | None,
        Argument(metavar="ARGUMENT", help="Arguments that every copy of the script gets."),
    ] = None,
    nodes: Annotated[
        int | None,
        Option(
            "--nodes",
            "-n",
            metavar="N",
            help="How many copies to start. Default: the experiment's nodes, or else 10.",
        ),
    ] = None,
    experiment: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="A TOML file with the algorithm, network and runtime settings to use.",
        ),
    ] = None,
    settings: Settings = None,
    out: Out = None,
    metrics: ServeMetrics = False,
    restarts: Annotated[
        int,
        Option(
            metavar="N",
            min=0,
            help="Start a failed copy again, up to N times in a row. A failure beyond that stops "
            "all copies.",
        ),
    ] = 0,
    watch: Watch = False,
    listen: Listen = None,
) -> None:
    """Run local copies of your own script as one cluster.

    Each copy is one node, and its output is marked with its index. By default the network between
    the copies is simulated, and loses messages. Put the options before the script: all that follows
    the script goes to the script.
    """
    from pulm.experiment.file import parse_settings, with_script
    from pulm.experiment.unused import Case, warn_of_unused
    from pulm.runs.folder import RunFolder
    from pulm_cli import scripts
    from pulm_cli.progress import RunProgress

    if nodes is not None and parse_settings(settings or []).get("nodes", nodes) != nodes:
        warn_unused(["--set nodes"], "together with --nodes. Give only one of them.")
    count = [] if nodes is None else [f"nodes={nodes}"]
    chosen = read_experiment(experiment, [*(settings or []), *count])
    chosen = with_script(chosen, script, arguments or [])
    warn_of_unused(Case(chosen, "launch"))
    with page_of_own_run(watch, listen) as show_page, RunProgress() as progress:

        def on_start(run: RunFolder) -> None:
            progress.start(run)
            if line := show_page(run):
                progress.say(line)

        scripts.launch(chosen, out, metrics=metrics or watch, restarts=restarts, on_start=on_start)
