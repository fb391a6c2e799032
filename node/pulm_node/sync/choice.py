"""The pacer that `runtime.sync` names."""

from collections.abc import Callable

from pulm_coordinator.protocol import Report
from pulm_net.frames import Identity
from pulm_node.inbox import Inbox
from pulm_node.sync.auto import AutoPacer
from pulm_node.sync.barrier import BarrierPacer
from pulm_node.sync.base import Pacer
from pulm_node.sync.neighbours import NeighbourPacer
from pulm_node.sync.timing import Timing
from pulm_node.voice import Voice


def make_pacer(
    report: Report,
    nodes: int,
    inbox: Inbox,
    voice: Voice,
    timing: Timing,
    barrier: tuple[Identity, Callable[[bytes], None]] | None,
) -> Pacer:
    """`barrier` is who we are to the coordinator, and what sends to it."""
    parts = inbox, voice, timing, voice.clock
    if not barrier:
        return NeighbourPacer(report, nodes, *parts)
    if timing.runtime.sync == "auto":
        return AutoPacer(report, nodes, *parts, *barrier)
    return BarrierPacer(report, *parts, *barrier)
