"""The one place that puts a node together, for the service, for scripts and for tests. No sockets.

    Transport ──► Inbox ──► Gossip, Pacer, Engine ──► Outbox ──► Transport

What lies outside a node are its `Links`: real sockets in `connection.py`, or a made-up network
and clock in the tests. They feed it frames and answers, and call `tick` about ten times a second.
"""

import hashlib
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

from pulm.errors import InputError, name_nodes
from pulm.experiment import Experiment
from pulm.experiment.checksums import DATA, SettingChecksums
from pulm.experiment.file import barrier_fingerprint, fingerprint
from pulm.network import channels
from pulm.runs.warnings import WarningWriter
from pulm_coordinator.client import BarrierClient
from pulm_coordinator.protocol import State
from pulm_net.frames import UNKNOWN_EXPERIMENT, Identity, Rejected
from pulm_net.transport import Transport
from pulm_node.arrivals import Arrivals
from pulm_node.engine import Engine
from pulm_node.gossip import Gossip, Table
from pulm_node.inbox import NEVER, Inbox
from pulm_node.journal import FolderJournal
from pulm_node.outbox import Outbox
from pulm_node.silence_log import SilenceLog
from pulm_node.sync.auto import AutoPacer
from pulm_node.sync.barrier import BarrierPacer
from pulm_node.sync.clock import ClockPacer
from pulm_node.sync.clock_inbox import ClockInbox
from pulm_node.sync.early_end import EarlyEnd
from pulm_node.sync.neighbours import NeighbourPacer
from pulm_node.sync.pacer import Pacer, Parts, advice_when_unheard
from pulm_node.sync.timetable import Timetable
from pulm_node.sync.timing import Timing
from pulm_node.waits import Waits

ADVISE_AFTER = 10.0
"""After so many seconds, the log of a node that has heard nobody says what to check."""
SHOWN_AFTER = 1.0


class Setup(NamedTuple):
    """What a node must know of its work before it can open its links."""

    experiment: Experiment
    node: int
    run: str
    frame_bytes: int
    """The size of a round's frame or, where that varies, a usual size."""
    largest_frame: int = 0
    """The limit, if frames may be larger than that."""
    data_signature: str = ""
    """The columns, classes and shapes that the data decided, on which all nodes must agree."""
    as_given: Experiment | None = None
    """The experiment as the coordinator knows it, if the sites' data has changed it since."""
    site_tables: Sequence[Table[Any]] = ()
    """The tables of a schema exchange, which the node goes on serving for sites that rejoin."""


class Links(Protocol):
    """What a node needs from the world around it."""

    on_loopback: bool
    incarnation: int
    """A number that no earlier process of this node had."""

    def clock(self) -> float: ...

    def open_transport(self, setup: Setup, inbox: Inbox) -> Transport: ...

    def open_barrier(self, timing: Timing) -> Callable[[bytes], None]:
        """Return what sends a report to the coordinator."""


class GossipNode:
    """A node that only gossips, and runs no rounds. Sites agree on their data as such nodes."""

    def __init__(
        self,
        setup: Setup,
        links: Links,
        identity: Identity | None = None,
        timetable: Timetable | None = None,
    ) -> None:
        experiment, index, self.clock = setup.experiment, setup.node, links.clock
        identity, runtime = (
            identity or Identity.of(UNKNOWN_EXPERIMENT, setup.run),
            experiment.runtime,
        )
        (self.channel,) = channels(experiment, [index])
        senders, topics = self.channel.senders, {table.topic for table in setup.site_tables}
        shared = {DATA: setup.data_signature} | (timetable.settings() if timetable else {})
        self.settings = SettingChecksums(experiment, shared)
        self.inbox: Inbox
        if timetable:
            self.inbox = ClockInbox(identity, senders, self.clock, timetable, self.settings.explain)
        else:
            window = None if runtime.sync == "barrier" else experiment.nodes
            self.inbox = Inbox(identity, senders, self.clock, window, self.settings.explain)
        self.arrivals = Arrivals(self.inbox)
        self.transport = links.open_transport(setup, self.inbox)
        self.outbox = Outbox(index, identity, self.transport, self.clock, topics)
        self.gossip = self.inbox.gossip = Gossip(self.outbox.send_gossip, self.clock)
        for table in setup.site_tables:
            self.gossip.open(table)
        expected = setup.frame_bytes * len(senders)
        sending = self.transport.seconds_for(setup.frame_bytes)
        self._timing = Timing.of(runtime, expected, links.on_loopback, sending)
        self.waits, self.ticked_at = Waits(index, self.clock), self.clock()
        self.waiting_for: Callable[[], str] = lambda: "the other nodes"
        """Names what the node waits for. Whoever makes it wait sets this."""
        self.long_wait: tuple[str, float] | None = None
        """For observers: what the node has waited for, and how long, if that is over a second."""
        self.barrier: BarrierClient | None = None
        self.on_tick: Callable[[], None] = lambda: None

    @property
    def timing(self) -> Timing:
        return self._timing

    def take_answer(self, frame: bytes) -> None:
        """Take in a frame from the coordinator."""
        assert self.barrier
        try:
            self.barrier.receive(frame)
        except Rejected as rejection:
            self.inbox.reject(rejection)

    def tick(self) -> None:
        """Send the gossip and the heartbeats that are due, and log a wait that lasts long."""
        self.ticked_at = self.clock()
        self.on_tick()
        self.gossip.send_due()
        since = self._waiting_since()
        waited = 0.0 if since is None else self.ticked_at - since
        self.long_wait = (self.waiting_for(), waited) if waited >= SHOWN_AFTER else None
        self.waits.log_if_long(since, self.waiting_for, self._describe_senders)

    def _waiting_since(self) -> float | None:
        return self.waits.since

    def _describe_senders(self, waited: float) -> str:
        """Say which senders this node hears, for the log."""
        silent = self.inbox.silent(self.clock() - self.timing.timeout)
        if heard := [sender for sender in self.inbox.peers if sender not in silent]:
            return f"It hears {name_nodes(heard)}" + (
                f", but not {name_nodes(silent)}." if silent else "."
            )
        if waited > ADVISE_AFTER and 0 < len(silent) == len(self.inbox.silent(NEVER)):
            return f"It hears no other node. {advice_when_unheard(self.timing.runtime, self.inbox)}"
        return "It hears no other node."


class Node(GossipNode):
    """A node that runs rounds, with the pacer that `runtime.sync` names."""

    def __init__(self, setup: Setup, journal: FolderJournal, links: Links) -> None:
        experiment, sync = setup.experiment, setup.experiment.runtime.sync
        if sync != "barrier" and experiment.nodes > 1 and not journal.record.senders:
            raise InputError(
                f"in this network node {setup.node} hears no other, so it cannot keep step by "
                'them. Set runtime.sync = "barrier", and give it a coordinator.'
            )
        timetable = Timetable(experiment, setup.frame_bytes) if sync == "clock" else None
        more = setup.data_signature + (str(timetable.settings()) if timetable else "")
        shared = hashlib.sha256(fingerprint(experiment) + more.encode()).digest()
        super().__init__(setup, links, Identity.of(shared[:8], setup.run), timetable)
        self.incarnation = links.incarnation
        self._warnings = WarningWriter(journal.folder, self.clock)
        warn = self._warnings.warn
        settings, script = self.settings.encoded, bool(experiment.task.script)
        parts = Parts(
            experiment.nodes, self.inbox, self.outbox, self.gossip, journal, settings, warn, script
        )
        self.pacer: Pacer
        if timetable:
            early = experiment.algorithm.tolerance is not None and not script
            early_end = EarlyEnd(experiment, setup.node, self.gossip, timetable) if early else None
            self.pacer = ClockPacer(parts, self._timing, early_end)
        elif sync == "neighbours":
            self.pacer = NeighbourPacer(parts, self._timing)
        else:
            given = setup.as_given or experiment
            self.barrier = BarrierClient(
                Identity.of(barrier_fingerprint(given), setup.run),
                setup.node,
                links.incarnation,
                links.open_barrier(self._timing),
                self.clock,
                partial(_explain_refusal, given),
            )
            kind = AutoPacer if sync == "auto" else BarrierPacer
            self.pacer = kind(parts, self._timing, self.barrier)
        self.engine = Engine(self.channel, self.pacer, self.waits, experiment.elastic)
        self.waiting_for, self._began = self._pacer_waits_for, self.clock()
        self._silence_log = SilenceLog(setup.node, self.inbox)

    @property
    def timing(self) -> Timing:
        return self.pacer.timing

    def tick(self) -> None:
        self.pacer.tick()
        self.engine.times.fold()
        super().tick()
        self._silence_log.look(self.ticked_at, self._usual_silence())

    def _usual_silence(self) -> float:
        """Return for how many seconds a sender may be silent before the log says so."""
        if not isinstance(pacer := self.pacer, ClockPacer):
            return 2 * self.timing.timeout
        # The clock has no heartbeats, and its links move. A script's calls name who is missing.
        outage = 4 * self.timing.runtime.death_timeout + 2 * pacer.timetable.exchange_seconds
        return math.inf if pacer.parts.is_script else outage

    def warnings(self) -> list[str]:
        """Return the node's advice on its settings, and on senders from other runs."""
        strangers = [
            f"{it}. Its messages count as lost." for it in [*self.inbox.setup_errors.values()]
        ]
        return [*self._warnings.recent(), *strangers]

    def silences(self) -> dict[int, float]:
        """Return for how long each sender has been silent, if that is longer than it should be."""
        if self.timing.runtime.sync == "clock":  # It has no heartbeats, so silence means little.
            return {}
        now, limit = self.clock(), self.timing.silence
        quiet = {j: now - max(it.heard_at, self._began) for j, it in self.inbox.peers.items()}
        return {sender: seconds for sender, seconds in quiet.items() if seconds > limit}

    def _waiting_since(self) -> float | None:
        """Return when the wait began. A recovery is one wait, and planned time does not count."""
        state, since = self.outbox.state, self.waits.since
        if since is None:
            return None
        began = self.pacer.membership.since if state == State.RECOVERING else since
        return began + self.pacer.planned_wait()

    def _pacer_waits_for(self) -> str:
        round_is_stuck = self.clock() - (self.waits.since or self.clock()) > self.timing.silence
        if self.outbox.state == State.RECOVERING and not round_is_stuck:
            return "the parameters of a node that is up to date"
        return self.pacer.waiting_for()


def _explain_refusal(experiment: Experiment, checksums: bytes) -> str | None:
    """Say how the coordinator's settings differ. It never sees what a script gives to `join`."""
    why = SettingChecksums.for_barrier(experiment).explain(checksums)
    if not (why and experiment.task.script):
        return why
    if (rule := experiment.algorithm.given_class) and "algorithm.name" in why:
        return (
            f"does not know the rule {rule.__name__}, which the script gave as a class. Put the "
            "class in a file of its own, call join() with no experiment, and start `pulm launch` "
            f"or the coordinator with --set algorithm.name=FILE.py:{rule.__name__}"
        )
    return f"{why}. If the script gives join() an experiment, `pulm launch` needs it too"
