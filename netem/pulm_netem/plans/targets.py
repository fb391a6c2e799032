"""Resolving a user's names for links and nodes to the links that an experiment has."""

import re
from collections.abc import Iterable, Sequence
from itertools import permutations

from pulm.errors import InputError
from pulm.experiment import Experiment
from pulm.network import channels
from pulm_netem.plans.faults import BARRIER, COORDINATOR, Link, Name

MOST_NAMED = 8


def name_links(links: Sequence[Link]) -> str:
    more = f" and {len(links) - MOST_NAMED} more" if links[MOST_NAMED:] else ""
    ends = ((a, COORDINATOR if b == BARRIER else b) for a, b in links[:MOST_NAMED])
    return ", ".join(f"{sender}→{receiver}" for sender, receiver in ends) + more


def name_containers(names: Iterable[Name]) -> str:
    return ", ".join(COORDINATOR if name == COORDINATOR else f"node {name}" for name in names)


def parse_group(text: str) -> list[Name]:
    """Read one side of a partition, as in 0,1,2 or 0-2,coordinator."""
    nodes: list[Name] = []
    for part in text.split(","):
        if part.strip() == COORDINATOR:
            nodes.append(COORDINATOR)
            continue
        first, dash, last = part.strip().partition("-")
        last = last if dash else first
        if not (first.isdecimal() and last.isdecimal() and len(last) < 6 > len(first)):
            raise InputError(f"{text[:40]} is not a group of nodes. Write it as 0,1,2 or 0-2.")
        low, high = sorted((int(first), int(last)))
        nodes += range(low, high + 1)
    return nodes


class Topology:
    """All links of an experiment. The injector may know the whole graph; no node does."""

    def __init__(self, experiment: Experiment) -> None:
        self.nodes, self.runtime = experiment.nodes, experiment.runtime
        self.links: list[Link] = sorted(
            (sender, receiver)
            for receiver, channel in enumerate(channels(experiment, range(self.nodes)))
            for sender in channel.senders
        )

    def node(self, given: Name) -> int:
        if not re.fullmatch(r"\d{1,9}", str(given)) or int(given) >= self.nodes:
            raise ValueError(f"there is no node {given}; use 0 to {self.nodes - 1}")
        return int(given)

    def container(self, given: Name) -> Name:
        if given == COORDINATOR and not self.runtime.has_coordinator:
            raise ValueError('there is no coordinator; set runtime.sync = "auto" to have one')
        return given if given == COORDINATOR else self.node(given)

    def named(self, text: str) -> list[Link]:
        """Return the links meant by `all`, `3->5`, `3<->5`, `3->*` or `3->coordinator`."""
        found = re.fullmatch(r"\s*(\w+|\*)\s*(->|<->|→|↔)\s*(\w+|\*)\s*", text)
        if text == "all":
            return self.links
        if not found:
            raise ValueError(f'"{text}" is not a link; write "3->5", "3<->5", "3->*" or "all"')
        if COORDINATOR in (found[1], found[3]):  # One connection carries both ways.
            self.container(COORDINATOR)
            end = found[3] if found[1] == COORDINATOR else found[1]
            nodes = range(self.nodes) if end in ("*", "all") else [self.node(end)]
            return [(node, BARRIER) for node in nodes]
        a, b = (None if end in ("*", "all") else self.node(end) for end in (found[1], found[3]))
        patterns = [(a, b), (b, a)] if found[2] in ("<->", "↔") else [(a, b)]
        links = [
            (sender, receiver)
            for sender, receiver in self.links
            if any(s in (None, sender) and r in (None, receiver) for s, r in patterns)
        ]
        if not links:
            others = name_links([link for link in self.links if link[0] == a or link[1] == b])
            raise ValueError(f"the experiment has no link {text}; it has {others or 'none there'}")
        return links

    def around(self, nodes: Sequence[int]) -> list[Link]:
        return [link for link in self.links if link[0] in nodes or link[1] in nodes]

    def groups(self, given: Sequence[Sequence[Name]]) -> list[list[Name]]:
        """Validate a partition's groups. Nodes that no group names form one more group."""
        groups = [sorted(set(map(self.container, group)), key=_order) for group in given if group]
        for one, other in permutations(groups, 2):
            if both := set(one) & set(other):
                twice = name_containers([min(both, key=_order)])
                raise ValueError(f"{twice} is in two groups; keep it in one")
        if rest := set(range(self.nodes)).difference(*groups):
            groups.append([*sorted(rest)])
        if len(groups) < 2:
            raise ValueError("a partition needs two groups or more")
        return groups

    def between(self, groups: Sequence[Sequence[Name]]) -> list[Link]:
        """Return the links between groups. If no group names the coordinator, all reach it."""
        group_of = {name: index for index, group in enumerate(groups) for name in group}
        links = [link for link in self.links if group_of[link[0]] != group_of[link[1]]]
        if (own := group_of.get(COORDINATOR)) is not None:
            links += [(node, BARRIER) for node in range(self.nodes) if group_of[node] != own]
        return links


def _order(name: Name) -> int:
    return name if isinstance(name, int) else BARRIER
