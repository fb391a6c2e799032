"""The seeded channel model: whose message may reach a node in a round.

Each receiver's links are drawn separately, so a node can know whom it hears without ever
working out who hears it.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

from pulm.arrays import Vector
from pulm.edge_lists import read_edge_list
from pulm.errors import InputError
from pulm.experiment import Experiment
from pulm.experiment.settings import NetworkSettings
from pulm.machine import memory_limit
from pulm.seeds import stream

LISTED_BYTES = 40  # The memory that one integer in a Python list takes.


class Channel(ABC):
    """One receiver's view of the network."""

    senders: list[int]
    """Every node that this receiver could ever hear, in order."""

    @abstractmethod
    def expected(self, round: int) -> list[int]:
        """Return the senders whose messages the model lets through in this round, in order."""

    def linked(self, round: int) -> list[int]:
        """Return the senders whose links are up in this round, before silent loss."""
        return self.expected(round)

    def ever_linked(self) -> list[int]:
        """Return the senders whose links are up now and then, which make the nominal graph."""
        return self.senders

    def count_linked(self, first: int, end: int) -> int:
        """Count the links that are up, over the rounds from `first` up to `end`; 0 if unknown."""
        return 0


class DrawnChannel(Channel):
    """A channel that draws each round's links at random.

    Each link is up with probability `up`; its message is then lost with probability `loss`.
    """

    def __init__(self, seed: int, node: int, senders: list[int], up: float, loss: float) -> None:
        self.seed, self.node, self.senders, self.up, self.loss = seed, node, senders, up, loss
        self.length = _rounds_per_block(len(senders))
        self.block = -1

    def expected(self, round: int) -> list[int]:
        block, row = divmod(round, self.length)
        if block != self.block:
            self._draw(block)
        return self._expected[row]

    def linked(self, round: int) -> list[int]:
        self.expected(round)
        return [self.senders[j] for j in np.flatnonzero(self._linked[round % self.length])]

    def count_linked(self, first: int, end: int) -> int:
        count = 0
        for block in range(first // self.length, -(-end // self.length)):
            at = block * self.length
            count += int((self._numbers(block)[0, max(0, first - at) : end - at] < self.up).sum())
        return count

    def _numbers(self, block: int) -> Vector:
        # Links and losses use separate random numbers, so changing `loss` keeps the same links.
        shape = (2, self.length, len(self.senders))
        return stream(self.seed, "channel", self.node, block).random(shape)

    def _draw(self, block: int) -> None:
        links, losses = self._numbers(block)
        self._linked = links < self.up
        rounds, columns = np.nonzero(self._linked & (losses >= self.loss))
        senders = np.array(self.senders, int)[columns].tolist()
        edges = np.searchsorted(rounds, np.arange(self.length + 1)).tolist()
        self._expected: list[list[int]] = [senders[first:last] for first, last in pairwise(edges)]
        self.block = block


class MobileChannel(DrawnChannel):
    """A channel among moving nodes. A link is up while its ends are closer than `network.range`."""

    def __init__(self, seed: int, node: int, paths: "Paths", network: NetworkSettings) -> None:
        senders = [j for j in range(paths.nodes) if j != node]
        super().__init__(seed, node, senders, network.range**2, network.loss)
        self.paths, self._moves = paths, network.speed > 0

    def ever_linked(self) -> list[int]:
        return self.senders if self._moves else self.linked(0)

    def _numbers(self, block: int) -> Vector:
        """Put each sender's squared distance in place of the random number that decides a link."""
        numbers = super()._numbers(block)
        places = self.paths.at(block * self.length + np.arange(self.length))
        offsets = places[:, self.senders] - places[:, [self.node]]
        numbers[0] = offsets[..., 0] ** 2 + offsets[..., 1] ** 2
        return numbers


class Paths:
    """Where the nodes of a `mobile` network are.

    Each starts at a random place in the unit square, moves straight on in a random direction, and
    bounces off the walls. So a place in any round is known without the rounds before it.
    """

    def __init__(self, seed: int, nodes: int, speed: float) -> None:
        draw, self.nodes = stream(seed, "mobile"), nodes
        self._starts, headings = draw.random((nodes, 2)), draw.standard_normal((nodes, 2))
        self._velocities = speed * headings / np.sqrt((headings**2).sum(axis=1, keepdims=True))

    def at(self, rounds: Vector) -> Vector:
        """Return the coordinates in these rounds, as an array of rounds by nodes by two."""
        unfolded = self._starts + rounds[:, None, None] * self._velocities
        return np.asarray(1 - np.abs(unfolded % 2 - 1))


def _rounds_per_block(senders: int) -> int:
    """Return how many rounds to draw at once. Starting a random stream costs more than a round."""
    return min(256, max(1, 8192 // max(1, senders)))


class TraceChannel(Channel):
    """A channel that replays a table of (round, sender, receiver), and repeats it at its end."""

    def __init__(self, node: int, trace: Vector) -> None:
        self.period = int(trace[:, 0].max()) + 1
        self._expected: dict[int, list[int]] = {}
        mine = trace[(trace[:, 2] == node) & (trace[:, 1] != node)]
        for round, sender, _ in np.unique(mine, axis=0).tolist():
            self._expected.setdefault(round, []).append(sender)
        self.senders = np.unique(mine[:, 1]).tolist()

    def expected(self, round: int) -> list[int]:
        return self._expected.get(round % self.period, [])


class IgnoringChannel(Channel):
    """A receiver that discards some senders' messages. To a rule, each is one more lost link."""

    def __init__(self, channel: Channel, ignored: Sequence[int]) -> None:
        self.channel, self.senders, self.ignored = channel, channel.senders, frozenset(ignored)

    def expected(self, round: int) -> list[int]:
        return [sender for sender in self.channel.expected(round) if sender not in self.ignored]

    def linked(self, round: int) -> list[int]:
        return self.channel.linked(round)

    def ever_linked(self) -> list[int]:
        return self.channel.ever_linked()

    def count_linked(self, first: int, end: int) -> int:
        return self.channel.count_linked(first, end)


def link_bytes(experiment: Experiment, recorded: bool = False) -> tuple[int, float]:
    """Return the number of links, and the least memory that one process needs to hold them all.

    A trace or an edge list counts as no links, since its file has a size limit of its own.
    """
    network, n = experiment.network, experiment.nodes
    pairs = n * (n - 1)
    links, up = {
        "full": (pairs, 1.0),
        "random": (pairs, network.density),
        "mobile": (pairs, min(1.0, network.range**2)),
        "latent": (max(n, round(network.density * pairs)), 1 - network.disconnect),
        "ring": (n, 1 - network.disconnect),
        "trace": (0, 0.0),
    }[network.kind]
    senders = links // n
    each = LISTED_BYTES * (1 + _rounds_per_block(senders) * up * (1 - network.loss))
    # A record keeps a mask for each link, with up to a bit for each of the receiver's senders.
    return links, links * (each + recorded * (75 + senders / 15))


def check_links_fit(experiment: Experiment, recorded: bool = False) -> None:
    """Refuse a network whose links, with their records if `recorded`, this process cannot hold."""
    (links, needed), limit = link_bytes(experiment, recorded), memory_limit()
    if needed > limit:
        raise InputError(
            f"{experiment.nodes:,} nodes on a {experiment.network.kind} network have {links:,} "
            f"links, which need {needed / 1e9:,.1f} GB, and the limit here is {limit / 1e9:,.1f} "
            'GB. Use fewer nodes, or network.kind = "latent" with a lower network.density.'
        )


def channels(experiment: Experiment, receivers: Sequence[int]) -> list[Channel]:
    """Return the channel of each of these receivers."""
    if len(receivers) == experiment.nodes:
        check_links_fit(experiment)
    ignored = map(experiment.network.ignored_by, receivers)
    pairs = zip(_modelled(experiment, receivers), ignored, strict=True)
    return [IgnoringChannel(channel, senders) if senders else channel for channel, senders in pairs]


def _modelled(experiment: Experiment, receivers: Sequence[int]) -> list[Channel]:
    network, n, seed = experiment.network, experiment.nodes, experiment.seed
    if network.trace is not None and network.directed is not None:
        heard: dict[int, list[int]] = {node: [] for node in receivers}
        for sender, node in sorted(read_edge_list(Path(network.trace)).links(n, network.directed)):
            if node in heard:
                heard[node].append(sender)
        return [DrawnChannel(seed, node, heard[node], 1.0, network.loss) for node in receivers]
    if network.trace is not None:
        from pulm.loading.trace import read_trace

        trace = read_trace(Path(network.trace), n)
        return [TraceChannel(node, trace) for node in receivers]
    if network.kind == "mobile":
        paths = Paths(seed, n, network.speed)
        return [MobileChannel(seed, node, paths, network) for node in receivers]

    def drawn(node: int) -> Channel:
        if network.kind == "ring" and n > 1:
            senders, up = [(node - 1) % n], 1 - network.disconnect
        elif network.kind == "latent" and n > 1:
            senders, up = _latent_senders(seed, n, network.density, node), 1 - network.disconnect
        else:
            senders = [j for j in range(n) if j != node]
            up = network.density if network.kind == "random" else 1.0
        return DrawnChannel(seed, node, senders, up, network.loss)

    return [drawn(node) for node in receivers]


def _latent_senders(seed: int, n: int, density: float, node: int) -> list[int]:
    """Return the node's in-neighbours in the latent digraph.

    The digraph has the share `density` of all links, or n links if that is more. A cycle through
    all nodes makes it strongly connected. The other links fall at random.
    """
    shared = stream(seed, "latent")
    cycle = shared.permutation(n)
    before = int(cycle[np.flatnonzero(cycle == node)[0] - 1])
    extra = max(0, round(density * n * (n - 1)) - n)
    in_degrees = shared.multivariate_hypergeometric([n - 2] * n, extra)
    others = np.delete(np.arange(n), [node, before])
    chosen = stream(seed, "senders", node).choice(others, in_degrees[node], replace=False)
    return sorted([before, *chosen.tolist()])
