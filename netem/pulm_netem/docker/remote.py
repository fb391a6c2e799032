"""Reaching a cluster's netem service, from inside its container or from the engine's host."""

import json
from typing import Any

from pulm.errors import InputError, PulmError
from pulm_netem.plans.faults import NETEM
from pulm_netem.service import control

FOR_LOCAL = "For a local run, give its folder with --run."


def is_running(project: str) -> bool:
    """Return whether the project has a netem service that this process can reach."""
    try:
        ask(project, {})
    except PulmError:
        return False
    return True


def ask(project: str, request: control.Request) -> Any:
    if control.SOCKET.exists():
        return control.unpack(control.exchange(json.dumps(request)))
    # Imported late, as the SDK takes longer to load than the service takes to answer.
    from pulm_netem.docker.engine import connect, plain_errors, survey

    try:
        engine = connect()
    except InputError as error:
        raise InputError(f"found no cluster. {FOR_LOCAL} As for containers, {error}") from None
    with plain_errors():
        service = survey(engine, project).get(NETEM)
        if not service or service.state != "running":
            raise InputError(
                f"the project {project} has no netem service running on this engine. "
                f"Start it with `docker compose up -d` in a clone, or name another with --project. "
                f"{FOR_LOCAL}"
            )
        call = engine.exec_create(service.id, ["pulm", "netem", "relay", json.dumps(request)])
        return control.unpack(engine.exec_start(call).decode(errors="replace"))


def heal_all(project: str) -> list[str]:
    """Heal the project, through its netem service if that runs, and return notes for the user."""
    from pulm_netem.docker import leftovers
    from pulm_netem.docker.engine import connect, plain_errors, survey

    if control.SOCKET.exists():
        return list(ask(project, {"heal": []})["notes"])
    engine = connect()
    with plain_errors():
        notes = [f"Removed the abandoned cluster {name}." for name in leftovers.sweep(engine)]
        members = survey(engine, project)
        if NETEM in members and members[NETEM].state == "running":
            return [*notes, *ask(project, {"heal": []})["notes"]]
        if leftovers.heal_unattended(engine, project, members):
            notes.append(f"Healed {project}, whose netem service is not running.")
    return notes or [f"Nothing to heal: the project {project} is not running on this engine."]
