"""A *site* is a node that has only its own data file.

Before training, the sites agree on their data's schema. After it, they pool their scores.
"""

import json
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, Literal, Self, TypeVar

from pydantic import BaseModel, ValidationError

from pulm.errors import InputError, RunError, name_nodes
from pulm.experiment import Experiment
from pulm.experiment.file import START_AFRESH, decided, stored_experiment
from pulm.files import make_folder, write_text
from pulm.loading.pool import read_sites
from pulm.runs.folder import EXPERIMENT
from pulm.scores import Counts, Scores
from pulm.tables.facts import statement
from pulm.tables.schema import Agreement, F
from pulm_node.connection import Connection
from pulm_node.endpoints import Endpoints
from pulm_node.node import GossipNode, Setup
from pulm_node.schema_exchange import SCORES, SchemaExchange

log = logging.getLogger("pulm")
S = TypeVar("S", bound=BaseModel)
SITES = "sites.json"
SCORES_SECONDS = 30.0
USUAL_BYTES = 2**12
LARGEST_FRAME = 2**29  # A site that rejoins also gets the messages of those that train.


Statements = dict[int, dict[str, Any]]
"""The statements of one stage, by node."""


class SchemaLog(BaseModel):
    """What sites.json holds: all that this site said and heard in the schema exchange."""

    version: Literal[1, 2] = 2
    turns: list[Statements] = []
    """The statements of each stage. The stored format calls a stage a turn."""
    agreed: bool = True
    """Whether the sites came to an agreement, which a site that is started again then recalls."""
    abandoned: list[Statements] = []
    """The statements of earlier attempts in this folder."""

    @classmethod
    def load(cls, folder: Path) -> Self | None:
        try:
            return cls.model_validate_json((folder / SITES).read_bytes())
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (OSError, ValidationError):
            raise InputError(
                f"{folder / SITES} is damaged. Restore it, or {START_AFRESH}."
            ) from None

    def save(self, folder: Path) -> None:
        write_text(folder / SITES, self.model_dump_json() + "\n")


def released_experiment(folder: Path) -> Path | None:
    """Return the experiment file of a site that agreed under release 0.2, and otherwise None.

    That release's statements have another form, so the agreement cannot be recalled from them.
    """
    earlier, path = SchemaLog.load(folder), folder / EXPERIMENT
    return path if earlier and earlier.version == 1 and path.exists() else None


@contextmanager
def agreeing(
    exchange: SchemaExchange, experiment: Experiment, endpoints: Endpoints, folder: Path, run: str
) -> Iterator[Agreement]:
    """Yield an `Agreement` that asks the other sites, or that replays the log in `folder`."""
    node, stages = endpoints.node, count()
    earlier = SchemaLog.load(folder) or SchemaLog(agreed=False)
    sites, seconds = read_sites(experiment.task, [node]), experiment.runtime.start_timeout
    schema_log = SchemaLog(agreed=False, abandoned=earlier.abandoned + earlier.turns)
    make_folder(folder)

    def recall(kind: type[F], own: dict[int, F]) -> dict[int, F]:
        said = earlier.turns.pop(0) if earlier.turns else {}
        if said.get(node) != statement(own[node]):
            raise InputError(
                f"the data or the settings have changed since the run in {folder} began. "
                f"Put them back, or {START_AFRESH}."
            )
        statements = {other: kind.model_validate(it) for other, it in said.items()}
        encoded = {other: _encode(it) for other, it in statements.items()}
        exchange.restore(next(stages), encoded, time.monotonic())
        return statements

    def ask(kind: type[F], own: dict[int, F]) -> dict[int, F]:
        said = _gather(exchange, connection, next(stages), own[node], seconds, schema_log, folder)
        if missing := sorted({*range(experiment.nodes)} - {*said}):
            raise RunError(
                f"cannot agree on the data with {name_nodes(missing)}: stopped, or not heard "
                "within runtime.start_timeout. See what they printed, check --peers and the keys, "
                "and start all nodes again."
            )
        return said

    if earlier.agreed and earlier.version == schema_log.version:
        agreement = Agreement(experiment, sites, recall)
        yield agreement
    else:
        if others := [it for it in range(experiment.nodes) if it != node]:
            wait = "node %d waits up to %g s (runtime.start_timeout) to compare columns with %s"
            log.info(wait, node, seconds, name_nodes(others))
        with _connected(exchange, experiment, endpoints, run) as connection:
            agreement = Agreement(experiment, sites, ask)
            yield agreement
            schema_log.agreed = True
            schema_log.save(folder)
        log.info("the sites have agreed on the data; what they said is in %s", folder / SITES)
    for note in agreement.notes:
        log.info("%s", note)


def agreed_experiment(
    exchange: SchemaExchange, experiment: Experiment, endpoints: Endpoints, folder: Path, run: str
) -> Experiment:
    """Return the experiment with all that it leaves to the data filled in, as the sites agree."""
    task = experiment.task
    files = task.files or [str(task.file_of(node)) for node in range(experiment.nodes)]
    paths = {"files": files, "data": next(filter(None, files))}
    if released := released_experiment(folder):
        return decided(experiment, dict(stored_experiment(released).task) | paths)
    with agreeing(exchange, decided(experiment, paths), endpoints, folder, run) as agreement:
        agreement.on_columns(as_written=True)
        agreement.on_scales()
    return agreement.experiment


def pooled(
    exchange: SchemaExchange,
    own: Scores,
    experiment: Experiment,
    endpoints: Endpoints,
    folder: Path,
    run: str,
) -> Scores:
    """Return this site's scores, with the counts of all sites that can still be heard."""
    with _connected(exchange, experiment, endpoints, run) as connection:
        counts = own.model_copy(update={"points": []})
        schema_log = SchemaLog.load(folder) or SchemaLog()
        said = _gather(exchange, connection, SCORES, counts, SCORES_SECONDS, schema_log, folder)
    held_out = any(it.held_out for it in said.values())
    sites = {
        node: it.total
        for node, it in said.items()
        if it.held_out == held_out or it.total == Counts()
    }
    return Scores(held_out=held_out, sites=sites, points=own.points * (endpoints.node in sites))


@contextmanager
def _connected(
    exchange: SchemaExchange, experiment: Experiment, endpoints: Endpoints, run: str
) -> Iterator[Connection[GossipNode]]:
    """Open sockets for the exchange. Also after an error, it serves the others before it closes."""
    sizes = USUAL_BYTES, LARGEST_FRAME
    setup = Setup(experiment, endpoints.node, run, *sizes, site_tables=exchange.tables)
    with Connection(endpoints.borrowed(), partial(GossipNode, setup)) as connection:
        try:
            yield connection
        except Exception:
            connection.drive(exchange.linger(connection.node, failed=True))
            raise
        connection.drive(exchange.linger(connection.node, failed=False))


def _gather(
    exchange: SchemaExchange,
    connection: Connection[GossipNode],
    stage: int,
    own: S,
    seconds: float,
    schema_log: SchemaLog,
    folder: Path,
) -> dict[int, S]:
    """Make a statement and return those of all sites. It is in the log before it is sent."""
    schema_log.turns[stage:] = [{exchange.node: statement(own)}]
    schema_log.save(folder)
    heard = connection.drive(exchange.gather(connection.node, stage, _encode(own), seconds))
    said = {node: _decode(type(own), content, node) for node, content in heard.items()}
    schema_log.turns[-1] = {node: statement(it) for node, it in said.items()}
    schema_log.save(folder)
    return said


def _encode(facts: BaseModel) -> bytes:
    return json.dumps(statement(facts), ensure_ascii=False, separators=(",", ":")).encode()


def _decode(kind: type[S], content: bytes, node: int) -> S:
    try:
        return kind.model_validate_json(content)
    except ValidationError:
        raise RunError(
            f"cannot read what node {node} says of its data. Install the same pulm everywhere."
        ) from None
