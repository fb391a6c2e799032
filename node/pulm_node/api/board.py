"""The board: a gossip table with each node's status, and which nodes are present.

The board is quiet while all nodes compute or take steps. While any node waits, all repeat their
statuses with each heartbeat. A node is *gone* once others have waited for a timeout with no new
entry from it, and it is present again with its next one. So a death costs one timeout, and not one
in every call. A status says nothing of whom its node hears.

Under the clock, links move, and a living node is often silent for a timeout. If the others go on
training, it can catch up later. If they exit, it cannot. So in `wrap`, in `agree` and at its end, a
node allows each node that it has heard before several timeouts of silence.
"""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from pulm.experiment import Experiment
from pulm_node.api.calls import State, Status
from pulm_node.gossip import Table
from pulm_node.node import Node

log = logging.getLogger("pulm")
TOPIC = b"statuses"
AWAY = State.LEFT, State.FAILED
FINAL = *AWAY, State.ENDED, State.STOPPED
EXTENDED_TIMEOUTS = 4


class _Seen(NamedTuple):
    """What the board shows, worked out once for each change."""

    version: tuple[int, int]
    known: dict[int, Status]
    present: dict[int, Status]


class Board:
    """This node's copy of the board. A thread may call `tick` while the script computes."""

    def __init__(self, node: Node, experiment: Experiment, own: Status) -> None:
        self.node, self.index, self.clock, self.own = node, node.outbox.node, node.clock, own
        self.experiment, self.nodes, self.lock = experiment, experiment.nodes, node.waits.lock
        self.quorum = experiment.runtime.min_nodes or self.nodes // 2 + 1
        self.links_move = experiment.runtime.sync == "clock"
        self.message_bytes = 0
        """The size of the large messages behind which statuses may be queued."""
        beat = node.timing.heartbeat
        options: dict[str, Any] = {"slowest": beat, "calm": 4 * beat, "wanted": self._is_wanted}
        self._table = Table(TOPIC, self.index, self.nodes, Status.decode, **options)
        others = (j for j in range(self.nodes) if j != self.index)
        self._silence: dict[int, tuple[float | None, float]] = dict.fromkeys(others, (None, 0.0))
        """For each node: when its entry was last new, and how long this node has waited since."""
        self._published, self._published_at, self._ticked_at = own, 0.0, self.clock()
        self._quiet_until: dict[str, float] = {}
        self._allowed_timeouts = 1
        self._silence_changes, self._seen = 0, _Seen((-1, -1), {}, {})

    def warn(self, text: str, topic: str = "", every: float = math.inf) -> None:
        """Log a warning once, or once in so many seconds for its topic."""
        if self.clock() >= self._quiet_until.get(topic or text, -math.inf):
            self._quiet_until[topic or text] = self.clock() + every
            log.warning("%s", text)

    def open(self) -> None:
        with self.lock:
            self.node.gossip.open(self._table)
            self._publish()

    @property
    def timeout(self) -> float:
        timing, queued = self.node.timing, self.node.engine.link_seconds(self.message_bytes)
        return timing.timeout + self.nodes * timing.hop + 2 * queued

    @property
    def allowed_silence(self) -> float:
        """The seconds of silence after which a node that has been heard before is gone."""
        return self._allowed_timeouts * self.timeout

    @contextmanager
    def extended_timeouts(self) -> Iterator[None]:
        """Allow longer silences for a while, if the links may move."""
        self._allow(EXTENDED_TIMEOUTS if self.links_move else 1)
        try:
            yield
        finally:
            self._allow(1)

    def _allow(self, timeouts: int) -> None:
        with self.lock:
            self._allowed_timeouts = timeouts
            self._silence_changes += 1

    def expect(self, message_bytes: int) -> None:
        """From now on, wait as long as messages of this size need."""
        self.message_bytes = message_bytes
        self.node.engine.expect(message_bytes)
        self._silence_changes += 1

    def note(self, **fields: Any) -> None:
        """Change this node's status, which goes out with the next heartbeat or `update`."""
        with self.lock:
            self.own = self.own._replace(**fields)

    def update(self, **fields: Any) -> None:
        """Change this node's status, and send it at once if it differs from the last one sent."""
        with self.lock:
            self.note(**fields)
            if self.own != self._published:
                self._publish()

    def _publish(self) -> None:
        self._published, self._published_at = self.own, self.clock()
        self._table.publish(self.own.encode(), self._published_at)
        self.node.gossip.send(self._table)

    def view(self) -> object:
        """Return an object that stays the same for as long as the other nodes' statuses do."""
        return self._current()

    def _current(self) -> _Seen:
        if self._seen.version != (self._table.changes, self._silence_changes):
            with self.lock:
                statuses, allowed = self._table.values(self.clock()).items(), self.allowed_silence
                known = {
                    j: it
                    for j, it in statuses
                    if j != self.index and not (it.state in FINAL and it.session < self.own.session)
                }
                present = {
                    j: it
                    for j, it in known.items()
                    if self._waited(j) < allowed and not it.isolated
                }
                self._seen = _Seen((self._table.changes, self._silence_changes), known, present)
        return self._seen

    def known(self) -> dict[int, Status]:
        """Return the other nodes' last statuses, except those that ended an earlier session."""
        return self._current().known.copy()

    def known_and_own(self) -> dict[int, Status]:
        return self._current().known | {self.index: self.own}

    def present(self, test: Callable[[Status], object] = bool) -> dict[int, Status]:
        """Return the statuses that pass the test, of nodes that are neither gone nor isolated."""
        return {j: it for j, it in self._current().present.items() if test(it)}

    def leaders(self) -> dict[int, Status]:
        """Return the statuses of the other nodes that are present and up to date."""
        return self.present(lambda it: it.state is State.UP_TO_DATE)

    def unheard(self) -> list[int]:
        """Return the nodes of which nothing is known yet, and which are not gone."""
        timeout, known = self.timeout, self.known()
        return [j for j in self._silence if j not in known and self._waited(j) < timeout]

    def gone(self) -> list[int]:
        left = {j for j, it in self.known().items() if it.state in AWAY}
        limits = self._silence_limits().items()
        return [j for j, limit in limits if j not in left and self._waited(j) >= limit]

    def _silence_limits(self) -> dict[int, float]:
        """Return each node's allowed silence. A node that was never heard gets one timeout."""
        timeout, allowed, known = self.timeout, self.allowed_silence, self.known()
        return {j: allowed if j in known else timeout for j in self._silence}

    def isolated(self) -> list[int]:
        """Return the running nodes that are still heard, but say that they hear too few."""
        allowed, known = self.allowed_silence, self.known().items()
        isolated = (j for j, it in known if it.isolated and it.state not in FINAL)
        return [j for j in isolated if self._waited(j) < allowed]

    def is_congested(self) -> bool:
        """Return whether a large message is under way on any link, and may hold statuses up."""
        return self.own.receiving or bool(self.present(lambda it: it.receiving))

    def ask_again(self) -> None:
        """Give the nodes that are gone a moment to answer. Their links may have healed since."""
        with self.lock:
            moment, limits = 2 * self.node.timing.heartbeat, self._silence_limits()
            for j in self.gone():
                self._silence[j] = self._table.updated_at.get(j), limits[j] - moment
            self._silence_changes += 1

    def _waited(self, node: int) -> float:
        updated_at, seconds = self._silence[node]
        return seconds if updated_at == self._table.updated_at.get(node) else 0.0

    def _anyone_waits(self, now: float) -> bool:
        since, updated_at = now - self.timeout, self._table.updated_at
        others = (it.waiting and updated_at[j] > since for j, it in self.known().items())
        return self.own.waiting or any(others)

    def _is_wanted(self, now: float) -> bool:
        outdated = now - self._table.outdated_at < 2 * self.node.timing.heartbeat
        return outdated or self._anyone_waits(now)

    def tick(self) -> None:
        """Count the other nodes' silence, and repeat this node's status while anyone waits."""
        now, beat, inbox = self.clock(), self.node.timing.heartbeat, self.node.inbox
        # A node that was frozen blames nobody for the time in which it was not running.
        waited, self._ticked_at = min(now - self._ticked_at, 0.3) * self.own.waiting, now
        for j in self._silence:
            arriving = j in inbox.peers and inbox.is_arriving(j)
            seconds = 0.0 if arriving else self._waited(j) + waited
            self._silence[j] = self._table.updated_at.get(j), seconds
        self._silence_changes += 1
        left = sum(it.state in AWAY for it in self.known().values())
        isolated = self.nodes - len(self.gone()) < min(self.quorum + left, self.nodes - left)
        was_isolated = self.own.isolated
        self.note(isolated=isolated, receiving=any(map(inbox.is_arriving, inbox.peers)))
        if isolated != was_isolated or (
            now - self._published_at >= beat and self._anyone_waits(now)
        ):
            self._publish()
