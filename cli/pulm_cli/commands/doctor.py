"""pulm doctor."""

import json

from pulm_cli.commands.options import Json
from pulm_cli.table import print_table


def doctor(as_json: Json = False) -> None:
    """Say what this machine can and cannot do, with remedies."""
    from pulm_cli.doctor import examine

    findings = list(examine())
    if as_json:
        print(json.dumps({"version": 1, "checks": [it._asdict() for it in findings]}, indent=2))
        return
    rows = []
    for finding in findings:
        rows.append((finding.name, {True: "ok", False: "no", None: "?"}[finding.ok], finding.found))
        rows += [("", "", finding.remedy)] if finding.remedy else []
    print_table(rows)
    print("`pulm run` and `pulm simulate` need none of these, except torch for a torch model.")
