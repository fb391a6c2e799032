"""A summary and a network in words and rounded figures, for the terminal and for reports."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.filesize import decimal

from pulm.errors import name_nodes
from pulm.runs.completeness import LOW_SHARE

if TYPE_CHECKING:
    from pulm.experiment.settings import NetworkSettings

MOST_ABSENCES = 5
MOST_SITES = 12
MOST_WARNINGS = 3
BRIEF = ("nodes", "steps", "seconds", "accuracy", "guess_accuracy", "rmse", "guess_rmse", "r2")
# By the summary's key: a name, a format, and what it means to someone who has read nothing.
ROWS = {
    "nodes": ("nodes", "{:,}", ""),
    "nodes_at_end": ("nodes at the end", "{:,}", "the model is the mean of these"),
    "participants": ("took part", "{:,}", "the average is of these"),
    "left_out": ("left out", "{}", "as faulty or ignored; the results are the other nodes'"),
    "steps": ("steps", "{:,}", ""),
    "skipped_steps": ("jumped over", "{:,}", "more steps, which the model lacks"),
    "stopped": ("stopped", "early", "the figures and the model are those of this step"),
    "rounds": ("rounds", "{:,}", "in each, every node broadcasts one message"),
    "rounds_uncounted": ("uncounted", "{:,}", "of a node's rounds, at most, are in no share below"),
    "bytes_sent": ("sent", "{}", "by the average node, counting each broadcast once"),
    "seconds": ("seconds", "{:,.1f}", ""),
    "rounds_per_second": ("rounds a second", "{:,.0f}", ""),
    "links_down_share": ("links down", "{:.2%}", "of the time, in the simulated network"),
    "dropped_share": ("dropped", "{:.2%}", "of the messages sent, by the simulated network"),
    "delivered_share": ("delivered", "{:.2%}", "of those that the simulated network let through"),
    "late_share": ("late", "{:.2%}", "of those missed their round, or never came"),
    "loss": ("loss", "{:.6g}", "of the nodes' mean model"),
    "gradient_norm": ("gradient norm", "{:.2e}", "of that loss; it is 0 at the optimum"),
    "accuracy": ("accuracy", "{:.2%}", ""),
    "guess_accuracy": ("by guessing", "{:.2%}", "always the commonest class"),
    "rmse": ("error", "{:,.4g}", "the root of the mean square, in the label's units"),
    "guess_rmse": ("by guessing", "{:,.4g}", "always the mean"),
    "r2": ("R²", "{:.4f}", ""),
    "consensus_error": ("consensus error", "{:.2e}", "how far apart the nodes are; 0 if all agree"),
    "average_error": ("average error", "{:.2e}", "how far the nodes are from the true average"),
    "certificate": (
        "certificate",
        "{:.2e}",
        "the nodes' own bound on that error, if all senders are honest",
    ),
    "updates": ("sparse updates", "{:,}", "made by all nodes together"),
    "updates_lacking": ("lacking", "{:,}", "of those, on the node that lacks most"),
    "updates_lost": ("lost in merges", "{:,}", "of those, by the node that gave up most"),
}
SPARSE_ROWS = {
    "certificate": ("certificate", "{:.2%}", "the most that a node lacks of the updates")
}
# A blank line comes before the first row that a summary has of the network, and of the result.
FIRST_OF_GROUP = ("links_down_share", "loss")
LAST_LOGGED = "the mean of what the nodes logged last"
# What reads otherwise for a script, whose model and data we never see.
SCRIPT_ROWS = ROWS | {
    "nodes_at_end": ("nodes at the end", "{:,}", "the figures are of these"),
    "stopped": ("stopped", "early", "no copy of the script reached its end"),
    "loss": ("logged loss", "{:.6g}", LAST_LOGGED),
    "accuracy": ("logged accuracy", "{:.2%}", LAST_LOGGED),
    "consensus_error": ("consensus error", "{:.2e}", "how far the nodes ended apart"),
}


def _rows_of(summary: Mapping[str, Any]) -> dict[str, tuple[str, str, str]]:
    """Return the rows that suit this kind of run. The certificate means something else in each."""
    rows = SCRIPT_ROWS if summary.get("script") else ROWS
    if "updates" in summary:
        return rows | SPARSE_ROWS
    if summary.get("average_error") is not None:
        return rows
    if tolerance := summary.get("tolerance"):
        meaning = f"how far training is from its end, which needs {tolerance:g} or less"
        return rows | {"certificate": ("certificate", "{:.2e}", meaning)}
    # It bounds only the last step's average of the gradients, which training does not need exact.
    return {key: row for key, row in rows.items() if key != "certificate"}


def summary_lines(summary: Mapping[str, Any], folder: Path, brief: bool = False) -> list[str]:
    """Return the summary for a terminal. A `brief` one leaves out the network's figures."""
    if brief:
        summary = {key: it for key, it in summary.items() if key in BRIEF or key not in ROWS}
    described = _rows_of(summary)
    meanings = {name: meaning for name, _, meaning in described.values()}
    if count := summary.get("test_samples"):
        which = "held-out" if summary.get("held_out") else "training"
        meanings |= {"accuracy": f"on {count:,} {which} samples"}
        meanings["error"] += f", on {count:,} {which} samples"
        meanings["by guessing"] = ROWS["guess_rmse" if "rmse" in summary else "guess_accuracy"][2]
    # A command that ends incomplete says why in its error.
    rows = summary_rows({**summary, "incomplete": None})
    if _has_all_data(summary):
        rows.append(("result", f"{'complete':<10} it holds the data of every node"))
    rows.append(("run folder", str(folder)))
    lines = [f"{name:<16} {value:<10} {meanings.get(name, '')}".rstrip() for name, value in rows]
    keys, names = [*described], [name for name, _ in rows]
    for first in () if brief else reversed(FIRST_OF_GROUP):
        later = {described[key][0] for key in keys[keys.index(first) :]}
        at = next((at for at, name in enumerate(names) if name in later), 0)
        if at and lines[at]:
            lines.insert(at, "")
    return lines


def _has_all_data(summary: Mapping[str, Any]) -> bool:
    """Return whether the nodes have measured that every node's data is in a finished result."""
    shares = summary.get("shares") or [None]
    is_doubtful = any(summary.get(key) for key in ("warnings", "left_out", "stopped"))
    is_whole = all(it is not None and it >= LOW_SHARE for it in shares)
    return summary.get("incomplete") == [] and is_whole and not is_doubtful


def summary_rows(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    shown = {**summary, "stopped": summary.get("stopped") or None}
    shown["updates_lost"] = summary.get("updates_lost") or None
    if left_out := summary.get("left_out", []):
        shown["left_out"] = name_nodes(left_out)
    if (summary.get("nodes_at_end") or 0) + len(left_out) == summary.get("nodes"):
        shown["nodes_at_end"] = None
    if (sent := summary.get("bytes_sent")) is not None:
        shown["bytes_sent"] = decimal(sent)
    if (delivered := summary.get("delivered_share")) is not None:
        shown["late_share"] = 1 - delivered
    rows = [
        (name, ("{:.2g}" if key == "rounds_per_second" and value < 10 else form).format(value))
        for key, (name, form, _) in _rows_of(summary).items()
        if (value := shown.get(key)) is not None
    ]
    for name, value in dict(summary.get("logged", {})).items():
        plain = "".join(letter if letter.isprintable() else " " for letter in name)
        rows += [] if value is None else [(f"logged {plain}", f"{value:.6g}")]
    rows += [_site_row(site, summary.get("node")) for site in _shown_sites(summary)]
    rows += _share_rows(summary.get("shares") or [], left_out)
    warnings = summary.get("warnings") or []
    rows += [("warning", line) for line in warnings[:MOST_WARNINGS]]
    if warnings[MOST_WARNINGS:]:
        rows.append(("warning", f"{len(warnings) - MOST_WARNINGS} more are in summary.json"))
    rows += [("incomplete", cause) for cause in summary.get("incomplete") or ()]
    absences = summary.get("absences", [])
    for absence in absences[:MOST_ABSENCES]:
        node, left, back = absence["node"], absence["left"], absence["back"]
        when = f"from round {left} to {'the end' if back is None else back}"
        rows.append(("absent", f"node {node}, {f'in round {left}' if back == left else when}"))
    if absences[MOST_ABSENCES:]:
        rows.append(("absent", f"{len(absences) - MOST_ABSENCES} more times"))
    return rows


def _share_rows(shares: list[float | None], left_out: list[int]) -> list[tuple[str, str]]:
    """Return a row for each node whose data reached the others clearly less often than always."""
    counted = ((it, node) for node, it in enumerate(shares) if node not in left_out)
    low = sorted((it, node) for it, node in counted if it is not None and it < LOW_SHARE)
    what = "of the last quarter's exchanges had its data"
    return [(f"share of node {node}", f"{it:<10.0%} {what}") for it, node in low[:MOST_ABSENCES]]


def _shown_sites(summary: Mapping[str, Any]) -> list[dict[str, Any]]:
    sites = [site for site in summary.get("sites", []) if site["test_samples"]]
    return [it for it in sites if len(sites) <= MOST_SITES or it["node"] == summary.get("node")]


def _site_row(site: Mapping[str, Any], own: int | None) -> tuple[str, str]:
    key = "rmse" if "rmse" in site else "accuracy"
    ours, guess = (ROWS[key][1].format(site[it]) for it in (key, f"guess_{key}"))
    name = "at this site" if site["node"] == own else f"at node {site['node']}"
    return name, f"{ours:<10} by guessing {guess}, on {site['test_samples']:,}"


def network_words(network: "NetworkSettings") -> str:
    """Say what the channel model does to messages, and how to turn it off."""
    if network.kind == "full" and not network.loss:
        return "No network is simulated: every node hears every other, and nothing is dropped."
    down = f"each link is down {100 * network.disconnect:g}% of the time"
    share = f"{100 * network.density:g}% of all links"
    links = {
        "latent": f"a fixed graph with {share} (at least a ring), {down}",
        "ring": f"a ring, {down}",
        "random": f"{share}, drawn anew in each round",
        "full": "all links",
        "mobile": f"nodes move {network.speed:g} a round in a unit square, and hear those within "
        f"{network.range:g}",
        "trace": f"the {'directed' if network.directed else 'undirected'} graph in {network.trace}",
    }[network.kind]
    if network.trace is not None and not network.is_graph:
        return (
            f"Simulating a network (trace): only the messages in {network.trace} arrive, and "
            "network.loss is not used."
        )
    remedy = " For none of that: --set network.kind=full --set network.loss=0"
    return (
        f"Simulating a network ({network.kind}): {links}, and {100 * network.loss:g}% of messages "
        f"are dropped.{remedy * (not network.is_graph)}"
    )
