"""Warnings in plain words. They follow the alerts of dashboards/prometheus/rules.yml."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from statistics import median

from pulm.errors import name_nodes
from pulm_lab.watch.target import Look
from pulm_netem.plans.faults import COORDINATOR
from pulm_netem.plans.targets import name_links
from pulm_node.status import (
    ClusterStatus,
    NodeStatus,
    Notice,
    long_waits,
    own_troubles,
    ranges,
    subject,
)

Graph = Mapping[int, Sequence[int]]
PRESENT = ("catching up", "taking part")
MOST_OF_A_KIND, MOST_GROUPS = 3, 4
DRIFT_FACTOR, NEGLIGIBLE_ERROR, RECENT_LOOKS = 100, 1e-12, 5
LOSS_MARGIN = 0.05


def diagnose(status: ClusterStatus, look: Look, errors: Sequence[float]) -> list[Notice]:
    """Return the warnings, the serious ones first. `errors` are the consensus errors so far."""
    if look.is_over:
        return list(look.notices)
    found = [*_absences(status, look)]
    if status.phase == "running":
        found += [*_links(status.nodes), *_few(long_waits(status.nodes)), *_drift(errors)]
    found += _few(notice for node in status.nodes for notice in own_troubles(node))
    found += _few(_advice(look))
    return sorted(dict.fromkeys(found), key=lambda notice: not notice.serious)


def _few(notices: Iterable[Notice]) -> list[Notice]:
    """Keep a few of the notices that differ only in their numbers."""
    kinds = defaultdict(list)
    for notice in notices:
        kinds[re.sub(r"[\d.]+", "", notice.text)].append(notice)
    return [notice for alike in kinds.values() for notice in alike[:MOST_OF_A_KIND]]


def _absences(status: ClusterStatus, look: Look) -> Iterator[Notice]:
    figures = [sample.figures for sample in look.samples.nodes.values()]
    needed = max(
        (it.get("min_nodes", len(status.nodes)) for it in figures), default=len(status.nodes)
    )
    there = sum(node.state not in ("down", "frozen", "starting") for node in status.nodes)
    for state in ("down", "frozen"):
        if nodes := [node.node for node in status.nodes if node.state == state]:
            whose = "their" if nodes[1:] else "its"
            yield Notice(f"{subject(nodes)} {state}, so {whose} data is left out.", there < needed)
    starting = [node.node for node in status.nodes if node.state == "starting"]
    if starting and status.phase == "running":
        # From outside, a process that hangs looks like one that has yet to serve its metrics.
        text = f"{subject(starting)} not in the rounds: still starting, or hung."
        yield Notice(f"{text} If this lasts, see the log, and restart.", there < needed)
    if (process := look.processes.get(COORDINATOR, "running")) != "running":
        yield Notice(f"The coordinator is {'frozen' if process == 'paused' else 'down'}.")
    if status.phase == "ended":
        yield Notice("The nodes have finished. Their summary says whether the result is complete.")
    any_finished = any(node.state == "finished" for node in status.nodes)  # Those stop answering.
    if (silent := look.samples.unanswered) and not any_finished:
        named = ", ".join(silent[:MOST_GROUPS]) + (", …" if silent[MOST_GROUPS:] else "")
        remedy = "Check the address, and that the process was started with --metrics."
        yield Notice(f"No metrics of pulm come from {named}. {remedy}", True)


def _links(nodes: Sequence[NodeStatus]) -> Iterator[Notice]:
    present = {it.node: it for it in nodes if it.state in PRESENT and it.hears is not None}
    if not (cut := sorted((j, index) for index, node in present.items() for j in node.cut_from)):
        return
    heard = {index: node.heard for index, node in present.items()}
    possible = {index: [*(node.hears or ())] for index, node in present.items()}
    if len(groups := _groups(heard)) > len(_groups(possible)):
        named = " | ".join(map(ranges, groups[:MOST_GROUPS])) + " | …" * bool(groups[MOST_GROUPS:])
        yield Notice(f"The nodes are split, and these groups do not hear each other: {named}", True)
    elif stranded := sorted(_reaching_all(possible) - _reaching_all(heard)):
        text = f"Links are cut, so the data of {name_nodes(stranded)} cannot reach all nodes."
        yield Notice(text, True)
    else:
        yield Notice(f"Next to nothing is delivered on {name_links(cut)}.")


def _listeners(senders: Graph) -> Graph:
    listeners: dict[int, list[int]] = {node: [] for node in senders}
    for node, heard in senders.items():
        for sender in heard:
            listeners.get(sender, []).append(node)
    return listeners


def _groups(senders: Graph) -> list[list[int]]:
    """Return the groups between which no link runs, in either direction."""
    listeners, left, groups = _listeners(senders), set(senders), []
    both_ways = {node: [*senders[node], *listeners[node]] for node in senders}
    while left:
        groups.append(sorted(_reached(min(left), both_ways, left)))
        left -= set(groups[-1])
    return groups


def _reaching_all(senders: Graph) -> set[int]:
    """Return the nodes from which a path leads to every other."""
    listeners, everyone, left, last = _listeners(senders), set(senders), set(senders), 0
    while left:  # If any node reaches all, the start of the last search does.
        left -= _reached(last := min(left), listeners, left)
    reaches_all = _reached(last, listeners, everyone) == everyone
    return _reached(last, senders, everyone) if reaches_all else set()


def _reached(start: int, links: Graph, among: set[int]) -> set[int]:
    reached, frontier = {start}, [start]
    while frontier:
        new = among.intersection(links[frontier.pop()]) - reached
        reached |= new
        frontier += new
    return reached


def _drift(errors: Sequence[float]) -> Iterator[Notice]:
    """Compare medians, since one unlucky step can be a hundred times its neighbours."""
    if not (recent := [*errors][-RECENT_LOOKS:]):
        return
    if min(recent[-1], median(recent)) > max(NEGLIGIBLE_ERROR, DRIFT_FACTOR * median(errors)):
        yield Notice(
            "The nodes' models are drifting apart. Look for a partition, or lower the step size."
        )


def _advice(look: Look) -> Iterator[Notice]:
    for node, sample in look.samples.nodes.items():
        lost, coded = (sample.figures.get(it, 0) for it in ("packet_loss", "expected_loss"))
        if lost > coded + LOSS_MARGIN:
            text = f"Node {node} loses more packets than it codes for. Raise runtime.expected_loss."
            yield Notice(text)
        yield from (Notice.of_line(line) for line in sample.warnings)
