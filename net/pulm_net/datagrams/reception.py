"""Measuring where a node loses datagrams, and logging the remedy. No setting is changed here."""

import logging
import math
from collections.abc import Mapping
from typing import NamedTuple

from pulm_net.datagrams.reader import Link

log = logging.getLogger("pulm")
SAMPLE = 400  # datagrams
KEPT_FOR, WARN_EVERY = 30.0, 60.0


class _Sample(NamedTuple):
    due: int = 0
    came: int = 0
    overflowed: int = 0
    time: float = -math.inf
    loss: float = 0.0


class Reception:
    """Measures the loss on each incoming link, and warns of too much loss or a full buffer."""

    def __init__(self, links: Mapping[int, Link], expected_loss: float, buffer_bytes: int) -> None:
        self.links, self.expected_loss, self.buffer_bytes = links, expected_loss, buffer_bytes
        self.overflowed = 0
        self.worst_loss = math.nan
        """The highest share of datagrams that the network lost in any link's last sample."""
        self._samples = dict.fromkeys(links, _Sample())
        self._warned: dict[str, float] = {}

    def update(self, overflowed: int, now: float) -> None:
        """Update the loss figures. `overflowed` counts all datagrams that found our buffer full."""
        if overflowed > self.overflowed:
            self.warn(
                f"datagrams overflow this node's receive buffer of {self.buffer_bytes // 1024} KB. "
                "Lower the senders' runtime.megabits, or raise it with "
                "`sysctl -w net.core.rmem_max=8388608`.",
                now,
            )
        self.overflowed = overflowed
        for node, link in self.links.items():
            last = self._samples[node]
            # Any overflow may have struck this link, so the network is never blamed for it.
            due, came = link.due - last.due, link.came - last.came
            if due >= SAMPLE:
                due = max(came, due - (overflowed - last.overflowed), 1)
                self._samples[node] = _Sample(link.due, link.came, overflowed, now, 1 - came / due)
                self._warn_of_loss(node, 1 - came / due, due, now)
        recent = [it.loss for it in self._samples.values() if now - it.time < KEPT_FOR]
        self.worst_loss = max(recent, default=math.nan)

    def _warn_of_loss(self, node: int, loss: float, sample: int, now: float) -> None:
        coded = self.expected_loss
        if loss > coded + 0.005 + 4 * math.sqrt(coded * (1 - coded) / sample):
            self.warn(
                f"the network loses {loss:.0%} of the datagrams from node {node}, and messages "
                f"are coded for {coded:.0%}, so many are lost. Raise runtime.expected_loss to "
                f"{min(0.9, math.ceil(loss * 20 + 0.5) / 20):g} on every node. If the link is "
                "full, lower runtime.megabits instead.",
                now,
                about="loss",
            )

    def warn(self, text: str, now: float, about: str = "") -> None:
        if now - self._warned.get(about or text, -math.inf) >= WARN_EVERY:
            self._warned[about or text] = now
            log.warning("%s", text)
