"""A summary in words and rounded figures, for the terminal and for reports."""

from collections.abc import Mapping
from typing import Any

MOST_ABSENCES = 5
ROWS = {
    "nodes": ("nodes", "{:,}"),
    "steps": ("steps", "{:,}"),
    "rounds": ("rounds", "{:,}"),
    "seconds": ("seconds", "{:,.1f}"),
    "rounds_per_second": ("rounds a second", "{:,.0f}"),
    "delivered_share": ("delivered", "{:.2%}"),
    "loss": ("loss", "{:.6g}"),
    "gradient_norm": ("gradient norm", "{:.2e}"),
    "accuracy": ("accuracy", "{:.2%}"),
    "consensus_error": ("consensus error", "{:.2e}"),
    "average_error": ("average error", "{:.2e}"),
    "certificate": ("certificate", "{:.2e}"),
}


def summary_rows(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    rows = [
        (name, ("{:.2g}" if key == "rounds_per_second" and value < 10 else form).format(value))
        for key, (name, form) in ROWS.items()
        if (value := summary.get(key)) is not None
    ]
    absences = summary.get("absences", [])
    for absence in absences[:MOST_ABSENCES]:
        node, left, back = absence["node"], absence["left"], absence["back"]
        when = f"from round {left} to {'the end' if back is None else back}"
        rows.append(("absent", f"node {node}, {f'in round {left}' if back == left else when}"))
    if absences[MOST_ABSENCES:]:
        rows.append(("absent", f"{len(absences) - MOST_ABSENCES} more times"))
    return rows
