"""The arguments that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

ExperimentFile = Annotated[
    Path | None,
    Argument(metavar="EXPERIMENT.toml", help="Without it, the defaults.", show_default=False),
]
Settings = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="KEY=VALUE",
        help="Change a setting, as in nodes=20 or network.loss=0.3. Repeatable.",
    ),
]
Out = Annotated[Path | None, Option(metavar="DIR", help="The run folder. Default: runs/DATE-TIME.")]
Json = Annotated[bool, Option("--json", help="Print JSON instead of a table.")]
ServeMetrics = Annotated[
    bool, Option("--metrics", help="Serve metrics, and list them in the run's targets.json.")
]
Watch = Annotated[
    bool, Option("--watch", help="Serve a live page, on which you can also break the cluster.")
]
Listen = Annotated[
    str | None,
    Option(
        metavar="HOST[:PORT]", help="For the live page. Default: 127.0.0.1:8470, or a free port."
    ),
]
KeyFile = Annotated[
    Path | None,
    Option(
        metavar="PATH", envvar="PULM_KEYS", help="Encrypt, with a folder or file of `pulm keys`."
    ),
]
RunName = Annotated[
    str,
    Option("--run", metavar="NAME", envvar="PULM_RUN", help="Tells this run from others like it."),
]
Index = Annotated[
    int | None,
    Option(metavar="I", envvar="PULM_INDEX", help="From 0. Default: the peer that is this host."),
]
