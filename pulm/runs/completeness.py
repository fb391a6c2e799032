"""Whether a run that has finished is complete. Every command's status is decided here.

A run is *incomplete* if it missed its tolerance, or if its model lacks a node's data. The data of a
node is missing if its *share* is below one half: it reached the others in fewer than half of the
last quarter's exchanges. Each node measures the shares for itself (`pulm_node/contributions.py`).

A run that has met its tolerance is complete, since its certificate bounds the error against all
nodes' data. That of early stopping does not, so there the shares count too. With elastic membership
no node is missed, and nor is a node that the experiment makes faulty or has ignored.

With sparse updates, a run is also incomplete if a node ends without more than a fiftieth of the
updates, though other nodes hold them and they are not just new. Its model is then not theirs.

A run whose loss has blown up is incomplete too, even if all its numbers are still finite.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING

from pulm.errors import Incomplete, name_nodes

if TYPE_CHECKING:  # `pulm --help` imports this module, and must not wait for these.
    from pulm.experiment import Experiment
    from pulm.sparse.holdings import UpdateCounts

LEAST_SHARE, MOST_OVERDUE = 0.5, 0.02
LOW_SHARE = 0.9  # A run with a share below this is complete, but its result leans away from a node.
BLOWN_UP = 10  # times the first loss, on all nodes' data
BLOWN_UP_ON_ONE_NODE = 10**6  # A good model may fit one node's data far worse than the first did.
Shares = Sequence[float | None]
"""Each node's share, by index, or None where it was not measured."""


def pooled_shares(nodes: int, measured: Mapping[int, Shares]) -> list[float | None]:
    """Return each node's share, as the mean of what the other nodes at the end have `measured`."""

    def share_of(node: int) -> float | None:
        found = {by: share for by, its in measured.items() if (share := its[node]) is not None}
        others = [share for by, share in found.items() if by != node]
        return round(fmean(others), 4) if others else found.get(node)

    return [share_of(node) for node in range(nodes)]


def meets_tolerance(experiment: Experiment, certificate: float | None) -> bool:
    tolerance = experiment.algorithm.tolerance
    return tolerance is not None and certificate is not None and certificate <= tolerance


def shortfalls(
    experiment: Experiment,
    certificate: float | None,
    measured: Mapping[int, Shares],
    updates: Mapping[int, UpdateCounts] | None = None,
) -> list[str]:
    """Return a sentence for each way in which a finished run is incomplete.

    `measured` has the shares by each node that finished: one node's, or a whole cluster's.
    `updates` has those nodes' counts of sparse updates.
    """
    has_converged = meets_tolerance(experiment, certificate)
    if has_converged and not experiment.algorithm.patience:
        return []
    found = [] if experiment.elastic else _missing_data(experiment, measured)
    found += overdue_updates(updates or {})
    if (tolerance := experiment.algorithm.tolerance) is not None and not has_converged:
        reached = "there is no certificate" if certificate is None else f"it is {certificate:.2g}"
        remedy = "Raise steps."
        if not experiment.averages:
            remedy = "On a bad network, raise algorithm.rounds; otherwise steps or task.ridge."
        if experiment.algorithm.patience:
            remedy = (
                "It is how far the held-out loss still falls, or 2 while a node is heard too "
                "little. Raise steps, or on a bad network algorithm.rounds."
            )
        found.append(
            f"The {_result(experiment)} has not converged in {experiment.last_step:,} steps: the "
            f"certificate should be at most {tolerance:g}, and {reached}. {remedy * (not found)}"
        )
    return [sentence.strip() for sentence in found]


def blown_up(first: float | None, last: float | None, factor: float) -> list[str]:
    """Return a sentence if the loss has grown past `factor` times the first loss, or times 1."""
    if first is None or last is None or last <= factor * max(first, 1):
        return []
    return [
        f"The training has diverged: the loss began at {first:.3g}, and ended at {last:.3g}. Lower "
        "algorithm.step_size, and start a new run."
    ]


def low_share_warnings(experiment: Experiment, shares: Shares) -> list[str]:
    """Return a warning for each node whose data a complete result has only in part."""
    measured = ((node, shares[node]) for node in experiment.honest if not experiment.elastic)
    return [
        f"Warning: the data of node {node} was in only {share:.0%} of the last quarter's "
        f"exchanges. If that node was missing at the end, the {_result(experiment)} leans towards "
        "the other nodes' data. Start all nodes again with more steps."
        for node, share in measured
        if share is not None and LEAST_SHARE <= share < LOW_SHARE
    ]


def overdue_updates(updates: Mapping[int, UpdateCounts]) -> list[str]:
    """Return a sentence if some of these nodes lack too many sparse updates that others hold."""
    shares = {node: it["overdue"] / max(1, it["known"]) for node, it in updates.items()}
    if not (lacking := [node for node, share in shares.items() if share > MOST_OVERDUE]):
        return []
    return [
        f"The weights of {name_nodes(lacking)} lack up to {max(shares.values()):.0%} of the "
        "updates, which other nodes hold. Raise algorithm.rounds, or algorithm.repeats if a node "
        "is heard by no other."
    ]


def _missing_data(experiment: Experiment, measured: Mapping[int, Shares]) -> list[str]:
    shares = pooled_shares(experiment.nodes, measured)
    if missing := _below_half(shares, experiment):
        most = max(shares[node] or 0 for node in missing)
        share = f"at most {most:.0%}" if most and missing[1:] else f"{most:.0%}"
        return [
            f"The {_result(experiment)} lacks the data of {name_nodes(missing)}, which reached the "
            f"other nodes in {share} of the last quarter's "
            "exchanges. Check that every node runs and is heard, and start all again with more "
            "steps. If nodes may be absent, `pulm run` and `pulm node` take runtime.min_nodes."
        ]
    # A node that hears nobody is heard all the same, and its own result goes into the mean.
    if deaf := [node for node, its in measured.items() if {*_below_half(its, experiment)} - {node}]:
        return [
            f"The {_result(experiment)} includes that of {name_nodes(deaf)}, which heard too "
            "little of the others in the last quarter of the run. Check the links, and start "
            "all nodes again with more steps."
        ]
    return []


def _below_half(shares: Shares, experiment: Experiment) -> list[int]:
    measured = ((node, shares[node]) for node in experiment.honest)
    return [node for node, share in measured if share is not None and share < LEAST_SHARE]


def _result(experiment: Experiment) -> str:
    return "average" if experiment.averages else "model"


def raise_if_incomplete(found: Sequence[str] | None, folder: Path) -> None:
    """Raise Incomplete if `shortfalls` has found any."""
    if found:
        headline = f"the run has finished, but is incomplete. Its result is saved in {folder}."
        raise Incomplete("\n".join([headline, *found]))
