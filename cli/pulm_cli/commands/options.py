"""The arguments that several commands share, and the warning of flags that have no effect."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

ExperimentFile = Annotated[
    Path | None,
    Argument(
        metavar="EXPERIMENT.toml",
        help="A TOML file with the experiment's settings. Without it, all have their defaults.",
        show_default=False,
    ),
]
Settings = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="KEY=VALUE",
        help="Change a setting of the experiment, as in nodes=20 or network.loss=0.3. Repeatable.",
    ),
]
Out = Annotated[
    Path | None,
    Option(metavar="DIR", help="The run folder, where all results go. Default: runs/DATE-TIME."),
]
Json = Annotated[bool, Option("--json", help="Print JSON instead of text.")]
ServeMetrics = Annotated[
    bool,
    Option(
        "--metrics",
        help="Let each process serve Prometheus metrics, and list their addresses in the run "
        "folder's targets.json.",
    ),
]
Watch = Annotated[
    bool,
    Option(
        "--watch",
        help="Serve a live web page of the run, on which you can also cut links and kill nodes.",
    ),
]
Listen = Annotated[
    str | None,
    Option(
        metavar="HOST[:PORT]",
        help="Where to serve the live page. Default: 127.0.0.1, at port 8470 or else a free one.",
    ),
]
KeyFile = Annotated[
    Path | None,
    Option(
        metavar="PATH",
        envvar="PULM_KEYS",
        help="Encrypt all messages, with a folder or a key file that `pulm keys` made.",
    ),
]
RunName = Annotated[
    str,
    Option(
        "--run",
        metavar="NAME",
        envvar="PULM_RUN",
        help="A name that keeps this run apart from others of the same experiment on the network. "
        "Give every machine the same one.",
    ),
]
Index = Annotated[
    int | None,
    Option(
        metavar="I",
        envvar="PULM_INDEX",
        help="Which node this is, counted from 0. Default: this machine's position in --peers.",
    ),
]


def typed_flags(context: Context, *names: str) -> list[str]:
    """Return the flags of these parameters, or of all, that stand on the command line.

    A value from an environment variable does not count, since one environment serves many commands.
    """
    return [
        max(parameter.opts, key=len)
        for parameter in context.command.params
        if parameter.param_type_name == "option" and (parameter.name in names or not names)
        if (source := context.get_parameter_source(parameter.name or ""))
        if source.name == "COMMANDLINE"
    ]


def warn_unused(flags: Sequence[str], why: str) -> None:
    """Warn that these flags, if there are any, have no effect. `why` completes the sentence."""
    if flags:
        verb = "have" if flags[1:] else "has"
        print(f"Warning: {', '.join(flags)} {verb} no effect {why}", file=sys.stderr)
