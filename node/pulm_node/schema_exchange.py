"""The schema exchange: every site learns what every other says about its data. No sockets.

Sites make their statements in stages: three before training (`pulm/tables/schema.py`), and their
scores after it. Each stage is a gossip table whose entries never change. One more table says which
stage each site is at, and whether it still waits for that stage's statements.

A stage's table is sent only while some site waits for it. So training nodes keep the tables at no
cost, and a site that has lost its folder gets the statements again by asking, as it did at first.
"""

from typing import Any, NamedTuple

from pulm.errors import InputError, RunError, RunIsOver, name_nodes
from pulm.gossip import Entry
from pulm_net.frames import Rejected
from pulm_node.gossip import Table, keep_first
from pulm_node.node import GossipNode
from pulm_node.waits import Waiting

STAGES = 4
SCORES = STAGES - 1
MOST_BYTES = 2**24
PROGRESS_SECONDS = 10.0
"""How long a site's progress is believed, and how long a site stays for those that are behind."""
LAST_REPEATS = 0.3
WAITING, SERVED, FAILED = range(3)


class Progress(NamedTuple):
    """How far a site is. It is WAITING for a stage's statements, was SERVED them, or has FAILED."""

    stage: int
    status: int

    @classmethod
    def decode(cls, value: bytes) -> "Progress":
        if len(value) != 2:
            raise Rejected("malformed")
        return cls(*value)


class SchemaExchange:
    """One site's tables. They outlast its sockets, which are opened anew for training."""

    def __init__(self, node: int, nodes: int) -> None:
        self.node, self.nodes = node, nodes
        self._own = Progress(-1, SERVED)
        self._progress = Table(b"progress", node, nodes, Progress.decode, max_age=PROGRESS_SECONDS)
        self._stages = [self._stage_table(stage) for stage in range(STAGES)]
        self.tables: list[Table[Any]] = [self._progress, *self._stages]

    def _stage_table(self, stage: int) -> Table[bytes]:
        def wanted(now: float) -> bool:
            return (stage, WAITING) in self._progress.values(now).values()

        topic = b"schema %d" % stage
        return Table(
            topic, self.node, self.nodes, bytes, supersedes=keep_first, slowest=0.2, wanted=wanted
        )

    def gather(
        self, node: GossipNode, stage: int, statement: bytes, seconds: float
    ) -> Waiting[dict[int, bytes]]:
        """Make this site's statement, and return those of all sites, in their order.

        A site is left out if it has failed, or is not heard of within the seconds.
        """
        if len(statement) > MOST_BYTES:
            raise RunError("the data has too many columns or categories to agree on. Use fewer.")
        table, clock = self._stages[stage], node.clock
        self._announce(Progress(stage, WAITING), node.waits.begin())
        table.publish(statement, clock())

        def missing() -> list[int]:
            progress, said = self._progress.values(clock()), table.values(clock())
            failed = {i for i, it in progress.items() if it.status == FAILED and it.stage < stage}
            return sorted({*range(self.nodes)} - {*said, *failed})

        def complete() -> bool:
            self._progress.refresh(now := clock())
            if stage < SCORES and any(
                it.stage == SCORES for it in self._progress.values(now).values()
            ):
                raise RunIsOver(self.node)
            return not missing()

        what = "scores" if stage == SCORES else "columns and counts"
        node.waiting_for = lambda: (
            f"the {what} of {name_nodes(missing())}"
            if missing()
            else f"the other nodes to get its {what}"
        )
        yield from node.gossip.until(complete, seconds)
        self._announce(Progress(stage, SERVED), clock())
        said = dict(sorted(table.values(clock()).items()))
        node.waits.end()
        if stage < SCORES and table.own_as_heard not in (None, statement):
            raise InputError(
                f"node {self.node} has other data or settings than when the other nodes agreed on "
                "them. Put them back, or start all nodes again in new folders."
            )
        return said

    def restore(self, stage: int, statements: dict[int, bytes], now: float) -> None:
        """Take a stage's statements from the site's folder, to serve them to others."""
        self._stages[stage].publish(statements[self.node], now)
        for node, statement in statements.items():
            self._stages[stage].merge(node, Entry(1, statement), now)

    def linger(self, node: GossipNode, failed: bool) -> Waiting[None]:
        """Before the sockets close, serve for a while the sites that are behind this one."""
        clock, stage = node.clock, max(0, self._own.stage)
        node.waiting_for = lambda: "the other nodes to get its statements"
        node.waits.begin()
        self._announce(Progress(stage, FAILED if failed else SERVED), clock())

        def all_served() -> bool:
            progress = self._progress.values(clock()).values()
            return all(it >= (stage, SERVED) or it.status == FAILED for it in progress)

        yield from node.gossip.until(all_served, PROGRESS_SECONDS)
        yield from node.gossip.until(lambda: False, LAST_REPEATS)  # Others may wait for our news.
        node.waits.end()

    def _announce(self, own: Progress, now: float) -> None:
        self._own = own
        self._progress.publish(bytes(own), now)
