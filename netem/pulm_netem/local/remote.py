"""Reaching the netem service of a local run, from any process of the same user."""

import json
from pathlib import Path
from typing import Any

from pulm.errors import InputError
from pulm.runs.folder import EXPERIMENT
from pulm_netem.service import control

LINK = "netem"
SOCKET = "socket"


def _socket(folder: Path) -> Path:
    # A socket's path has a limit of about 100 bytes, which a run folder's may be past.
    return (folder / LINK).resolve() / SOCKET


def takes_faults(folder: Path) -> bool:
    """Return whether a launcher is running the run in this folder, and lets this user in."""
    return control.is_served(_socket(folder))


def ask(folder: Path, request: control.Request) -> Any:
    if not (reply := control.exchange(json.dumps(request), _socket(folder))):
        raise InputError(
            f"no local run of yours is going on in {folder}. Start one with `pulm run --watch`, "
            "`pulm run` or `pulm launch`, and give its folder."
        )
    return control.unpack(reply)


def runs_here() -> list[Path]:
    """Return the run folders under runs/ in the working directory, with the newest first."""
    files = [*Path("runs").glob(f"*/{EXPERIMENT}"), *Path("runs").glob(f"*/node-*/{EXPERIMENT}")]
    files.sort(key=lambda file: file.stat().st_mtime, reverse=True)
    return [*dict.fromkeys(Path(*file.parts[:2]) for file in files)]
