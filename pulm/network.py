"""The seeded channel model: whose message may reach a node in a round.

Each receiver's links are drawn by themselves, so a node can know whom it hears without ever
working out who hears it.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path

import numpy as np

from pulm.arrays import Vector
from pulm.experiment import Experiment
from pulm.seeds import stream


class Channel(ABC):
    """One receiver's view of the network."""

    senders: list[int]
    """Everyone whom this node could ever hear, in order."""

    @abstractmethod
    def expected(self, round: int) -> list[int]:
        """The senders whose messages the model lets through in this round, in order."""

    def linked(self, round: int) -> list[int]:
        """The senders whose links are up in this round, before silent loss."""
        return self.expected(round)


class DrawnChannel(Channel):
    """Each link is up with probability `up`; its message is then lost with probability `loss`."""

    def __init__(self, seed: int, node: int, senders: list[int], up: float, loss: float) -> None:
        self.seed, self.node, self.senders, self.up, self.loss = seed, node, senders, up, loss
        # Many rounds are drawn at once, because starting a stream costs more than a round.
        self.length = min(256, max(1, 8192 // max(1, len(senders))))
        self.block = -1

    def expected(self, round: int) -> list[int]:
        block, row = divmod(round, self.length)
        if block != self.block:
            self._draw(block)
        return self._expected[row]

    def linked(self, round: int) -> list[int]:
        self.expected(round)
        return [self.senders[j] for j in np.flatnonzero(self._linked[round % self.length])]

    def _draw(self, block: int) -> None:
        # Links and losses have their own numbers, so every `loss` sees the same links.
        shape = (2, self.length, len(self.senders))
        links, losses = stream(self.seed, "channel", self.node, block).random(shape)
        self._linked = links < self.up
        rounds, columns = np.nonzero(self._linked & (losses >= self.loss))
        senders = np.array(self.senders, int)[columns].tolist()
        edges = np.searchsorted(rounds, np.arange(self.length + 1)).tolist()
        self._expected: list[list[int]] = [senders[first:last] for first, last in pairwise(edges)]
        self.block = block


class TraceChannel(Channel):
    """The messages of a table of (round, sender, receiver), repeated when it runs out."""

    def __init__(self, node: int, trace: Vector) -> None:
        self.period = int(trace[:, 0].max()) + 1
        self._expected: dict[int, list[int]] = {}
        mine = trace[(trace[:, 2] == node) & (trace[:, 1] != node)]
        for round, sender, _ in np.unique(mine, axis=0).tolist():
            self._expected.setdefault(round, []).append(sender)
        self.senders = np.unique(mine[:, 1]).tolist()

    def expected(self, round: int) -> list[int]:
        return self._expected.get(round % self.period, [])


def channels(experiment: Experiment, receivers: Iterable[int]) -> list[Channel]:
    network, n, seed = experiment.network, experiment.nodes, experiment.seed
    if network.trace is not None:
        from pulm.data.trace import read_trace

        trace = read_trace(Path(network.trace), n)
        return [TraceChannel(node, trace) for node in receivers]

    def drawn(node: int) -> Channel:
        senders, up = [j for j in range(n) if j != node], 1.0
        if network.kind == "random":
            up = network.density
        elif network.kind == "ring" and n > 1:
            senders, up = [(node - 1) % n], 1 - network.disconnect
        elif network.kind == "latent" and n > 1:
            senders, up = _latent_senders(seed, n, network.density, node), 1 - network.disconnect
        return DrawnChannel(seed, node, senders, up, network.loss)

    return [drawn(node) for node in receivers]


def _latent_senders(seed: int, n: int, density: float, node: int) -> list[int]:
    """One row of a digraph with that share of all links, or with n links if that is more.

    A cycle through all nodes makes it strongly connected. The other links fall at random.
    """
    shared = stream(seed, "latent")
    cycle = shared.permutation(n)
    before = int(cycle[np.flatnonzero(cycle == node)[0] - 1])
    extra = max(0, round(density * n * (n - 1)) - n)
    in_degrees = shared.multivariate_hypergeometric([n - 2] * n, extra)
    others = np.delete(np.arange(n), [node, before])
    chosen = stream(seed, "senders", node).choice(others, in_degrees[node], replace=False)
    return sorted([before, *chosen.tolist()])
