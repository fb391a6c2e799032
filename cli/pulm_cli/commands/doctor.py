"""The command `pulm doctor`."""

import json
from typing import Annotated

from typer import Exit, Option

from pulm_cli.commands.options import Json
from pulm_cli.table import print_table


def doctor(
    as_json: Json = False,
    multicast: Annotated[
        bool,
        Option(
            "--multicast",
            help="Only test whether multicast reaches another machine, for up to 15 s. Give this "
            "command on both at once. The exit status is 1 if no other machine is heard.",
        ),
    ] = False,
    settings: Annotated[
        list[str] | None,
        Option(
            "--set",
            metavar="KEY=VALUE",
            help="Change a setting of the multicast checks, as in runtime.interface=eth1. "
            "Repeatable.",
        ),
    ] = None,
) -> None:
    """Check what this machine can do, and say what to install.

    It looks at Docker, at what the kernel offers for faults and for multicast, and at torch.
    """
    from pulm.experiment.file import load_experiment, parse_settings
    from pulm_cli.doctor import examine, try_multicast

    runtime = load_experiment(None, parse_settings(settings or [])).runtime
    findings = [try_multicast(runtime)] if multicast else list(examine(runtime))
    if as_json:
        print(json.dumps({"version": 1, "checks": [it._asdict() for it in findings]}, indent=2))
    else:
        rows = []
        for name, ok, found, remedy in findings:
            rows.append((name, {True: "ok", False: "no", None: "?"}[ok], found))
            rows += [("", "", remedy)] if remedy else []
        print_table(rows)
    if multicast:
        raise Exit(int(not findings[0].ok))
    if not as_json:
        print("`pulm run` and `pulm simulate` need none of these, except torch for a torch model.")
