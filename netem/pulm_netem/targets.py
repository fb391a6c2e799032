"""From the ways of naming links and nodes to the links that an experiment really has."""

import re
from collections.abc import Iterable, Sequence
from itertools import permutations

from pulm.experiment import Experiment
from pulm.network import channels
from pulm_netem.faults import COORDINATOR, Link, Name

MOST_NAMED = 8


def name_links(links: Sequence[Link]) -> str:
    more = f" and {len(links) - MOST_NAMED} more" if links[MOST_NAMED:] else ""
    return ", ".join(f"{sender}→{receiver}" for sender, receiver in links[:MOST_NAMED]) + more


def name_containers(names: Iterable[Name]) -> str:
    return ", ".join(COORDINATOR if name == COORDINATOR else f"node {name}" for name in names)


class Topology:
    """Who listens to whom. The injector may know that; no node does."""

    def __init__(self, experiment: Experiment) -> None:
        self.nodes = experiment.nodes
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
        return given if given == COORDINATOR else self.node(given)

    def named(self, text: str) -> list[Link]:
        """The links meant by `all`, `3->5`, `3<->5` or `3->*`."""
        found = re.fullmatch(r"\s*(\w+|\*)\s*(->|<->|→|↔)\s*(\w+|\*)\s*", text)
        if text == "all":
            return self.links
        if not found:
            raise ValueError(f'"{text}" is not a link; write "3->5", "3<->5", "3->*" or "all"')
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

    def groups(self, given: Sequence[Sequence[int]]) -> list[list[int]]:
        """The nodes that no group names make one more."""
        groups = [sorted({self.node(node) for node in group}) for group in given if group]
        for one, other in permutations(groups, 2):
            if both := set(one) & set(other):
                raise ValueError(f"node {min(both)} is in two groups; keep it in one")
        if rest := sorted(set(range(self.nodes)).difference(*groups)):
            groups.append(rest)
        if len(groups) < 2:
            raise ValueError("a partition needs two groups or more")
        return groups

    def between(self, groups: Sequence[Sequence[int]]) -> list[Link]:
        group_of = {node: index for index, group in enumerate(groups) for node in group}
        return [link for link in self.links if group_of[link[0]] != group_of[link[1]]]
