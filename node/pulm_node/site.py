"""A node that has only its own file: it agrees with the others, and pools its scores with them."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ValidationError

from pulm.errors import InputError, RunError, name_nodes
from pulm.experiment import Experiment
from pulm.experiment.file import START_AFRESH
from pulm.files import write_text
from pulm.scores import Scores
from pulm.tables.facts import Site
from pulm.tables.schema import Agreement, F
from pulm.tasks.base import decided
from pulm_node.endpoints import Endpoints
from pulm_node.journal import make_folder
from pulm_node.talk import AFTER, BEFORE, Talk

log = logging.getLogger("pulm")
SITES = "sites.json"
SCORES_SECONDS = 30.0


class Minutes(BaseModel):
    """What sites.json holds: all that the nodes said, for one that is started again."""

    version: Literal[1] = 1
    turns: list[dict[int, dict[str, Any]]] = []


@contextmanager
def agreeing(
    experiment: Experiment, endpoints: Endpoints, folder: Path, run: str
) -> Iterator[Agreement]:
    """An agreement with the other nodes, or the one that the node's `folder` remembers."""
    node, minutes, path = endpoints.node, Minutes(), folder / SITES
    site, earlier = Site(experiment.task.file_of(node), experiment.task), _load(path)
    make_folder(folder)

    def recall(kind: type[F], own: dict[int, F]) -> dict[int, F]:
        said = earlier.turns.pop(0) if earlier and earlier.turns else {}
        if said.get(node) != own[node].model_dump(mode="json"):
            raise InputError(
                f"the data or the settings have changed since the run in {folder} began. "
                f"Put them back, or {START_AFRESH}."
            )
        return {other: kind.model_validate(it) for other, it in said.items()}

    def ask(kind: type[F], own: dict[int, F]) -> dict[int, F]:
        said = talk.gather(own[node], experiment.runtime.start_timeout)
        if missing := sorted({*range(experiment.nodes)} - {*said}):
            raise RunError(
                f"cannot agree on the data with {name_nodes(missing)}: stopped, or not heard "
                "within runtime.start_timeout. See what they printed, and start all nodes again."
            )
        minutes.turns.append({other: it.model_dump(mode="json") for other, it in said.items()})
        return said

    if earlier:
        yield Agreement(experiment, {node: site}, recall)
        return
    log.info("node %d of %d agrees with the others on the data", node, experiment.nodes)
    with Talk(experiment, endpoints, run, BEFORE) as talk:
        yield Agreement(experiment, {node: site}, ask)
        write_text(path, minutes.model_dump_json() + "\n")


def _load(path: Path) -> Minutes | None:
    try:
        return Minutes.model_validate_json(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (OSError, ValidationError):
        raise InputError(f"{path} is damaged. Restore it, or {START_AFRESH}.") from None


def settled(experiment: Experiment, endpoints: Endpoints, folder: Path, run: str) -> Experiment:
    """With all that the experiment leaves to the data."""
    task = experiment.task
    files = task.files or [str(task.file_of(node)) for node in range(experiment.nodes)]
    listed = decided(experiment, {"files": files, "data": next(filter(None, files))})
    with agreeing(listed, endpoints, folder, run) as agreement:
        agreement.on_columns()
        agreement.on_scales()
    for note in agreement.notes:
        log.info("%s", note)
    return agreement.experiment


def pooled(own: Scores, experiment: Experiment, endpoints: Endpoints, run: str) -> Scores:
    """With the counts of all the nodes that can still be heard."""
    with Talk(experiment, endpoints, run, AFTER) as talk:
        said = talk.gather(own.model_copy(update={"points": []}), SCORES_SECONDS)
    held_out = any(it.held_out for it in said.values())
    sites = {node: it.total for node, it in said.items() if it.held_out == held_out}
    return Scores(held_out=held_out, sites=sites, points=own.points * (endpoints.node in sites))
