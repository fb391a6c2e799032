"""A node that has only its own file: it agrees with the others, and pools its scores with them."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, Literal, TypeVar

from pydantic import BaseModel, ValidationError

from pulm.errors import InputError, RunError, name_nodes
from pulm.experiment import Experiment
from pulm.experiment.file import START_AFRESH
from pulm.files import make_folder, write_text
from pulm.scores import Scores
from pulm.tables.facts import Site
from pulm.tables.schema import Agreement, F
from pulm.tasks.base import decided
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


class SchemaLog(BaseModel):
    """What sites.json holds: all that the sites said, for a site that is started again."""

    version: Literal[1] = 1
    turns: list[dict[int, dict[str, Any]]] = []
    """For each stage, the statements by node."""


@contextmanager
def agreeing(
    exchange: SchemaExchange, experiment: Experiment, endpoints: Endpoints, folder: Path, run: str
) -> Iterator[Agreement]:
    """Give an agreement with the other sites, or the one that the node's `folder` remembers."""
    node, path, stages, schema_log = endpoints.node, folder / SITES, count(), SchemaLog()
    site, earlier = Site(experiment.task.file_of(node), experiment.task), _load(path)
    make_folder(folder)

    def recall(kind: type[F], own: dict[int, F]) -> dict[int, F]:
        said = earlier.turns.pop(0) if earlier and earlier.turns else {}
        if said.get(node) != own[node].model_dump(mode="json"):
            raise InputError(
                f"the data or the settings have changed since the run in {folder} began. "
                f"Put them back, or {START_AFRESH}."
            )
        statements = {other: kind.model_validate(it) for other, it in said.items()}
        encoded = {other: _encode(it) for other, it in statements.items()}
        exchange.restore(next(stages), encoded, time.monotonic())
        return statements

    def ask(kind: type[F], own: dict[int, F]) -> dict[int, F]:
        seconds = experiment.runtime.start_timeout
        said = _gather(exchange, connection, next(stages), own[node], seconds)
        if missing := sorted({*range(experiment.nodes)} - {*said}):
            raise RunError(
                f"cannot agree on the data with {name_nodes(missing)}: stopped, or not heard "
                "within runtime.start_timeout. See what they printed, and start all nodes again."
            )
        schema_log.turns.append({other: it.model_dump(mode="json") for other, it in said.items()})
        return said

    if earlier:
        yield Agreement(experiment, {node: site}, recall)
        return
    log.info("node %d of %d agrees with the others on the data", node, experiment.nodes)
    with _connected(exchange, experiment, endpoints, run) as connection:
        yield Agreement(experiment, {node: site}, ask)
        write_text(path, schema_log.model_dump_json() + "\n")


def settled(
    exchange: SchemaExchange, experiment: Experiment, endpoints: Endpoints, folder: Path, run: str
) -> Experiment:
    """Return the experiment with all that it leaves to the data filled in, as the sites agree."""
    task = experiment.task
    files = task.files or [str(task.file_of(node)) for node in range(experiment.nodes)]
    listed = decided(experiment, {"files": files, "data": next(filter(None, files))})
    with agreeing(exchange, listed, endpoints, folder, run) as agreement:
        agreement.on_columns()
        agreement.on_scales()
    for note in agreement.notes:
        log.info("%s", note)
    return agreement.experiment


def pooled(
    exchange: SchemaExchange, own: Scores, experiment: Experiment, endpoints: Endpoints, run: str
) -> Scores:
    """Return this site's scores, with the counts of all sites that can still be heard."""
    with _connected(exchange, experiment, endpoints, run) as connection:
        counts = own.model_copy(update={"points": []})
        said = _gather(exchange, connection, SCORES, counts, SCORES_SECONDS)
    held_out = any(it.held_out for it in said.values())
    sites = {node: it.total for node, it in said.items() if it.held_out == held_out}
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
    exchange: SchemaExchange, connection: Connection[GossipNode], stage: int, own: S, seconds: float
) -> dict[int, S]:
    said = connection.drive(exchange.gather(connection.node, stage, _encode(own), seconds))
    return {node: _decode(type(own), statement, node) for node, statement in said.items()}


def _encode(statement: BaseModel) -> bytes:
    return statement.model_dump_json().encode()


def _decode(kind: type[S], statement: bytes, node: int) -> S:
    try:
        return kind.model_validate_json(statement)
    except ValidationError:
        raise RunError(
            f"cannot read what node {node} says of its data. Install the same pulm everywhere."
        ) from None


def _load(path: Path) -> SchemaLog | None:
    try:
        return SchemaLog.model_validate_json(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (OSError, ValidationError):
        raise InputError(f"{path} is damaged. Restore it, or {START_AFRESH}.") from None
