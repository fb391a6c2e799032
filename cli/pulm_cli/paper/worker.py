"""A process that computes trials. It reads one trial a line, and answers with its progress."""

import json
import socket
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TextIO

from pulm.errors import PulmError
from pulm.experiment import Experiment
from pulm.files import cannot_write
from pulm_cli import launcher
from pulm_lab.paper.observe import observe
from pulm_lab.paper.plan import Trial
from pulm_net.process import run_as_child


def compute_curve(trial: Trial, path: Path, on_step: Callable[[int], None]) -> None:
    try:
        observe(trial, path.parent, on_step, launcher.run).save(path)
    except OSError as error:
        raise cannot_write(path, error) from None


def _compute(request: str, answers: TextIO) -> None:
    fields, sent_at = json.loads(request), time.monotonic()
    path = Path(fields.pop("path"))
    trial = Trial(**fields | {"experiment": Experiment.model_validate(fields["experiment"])})

    def on_step(step: int) -> None:
        nonlocal sent_at
        if time.monotonic() - sent_at > 0.5:
            sent_at = time.monotonic()
            print(json.dumps({"step": step}), file=answers, flush=True)

    try:
        compute_curve(trial, path, on_step)
        answer: dict[str, object] = {"done": True}
    except PulmError as error:
        answer = {"error": str(error), "status": error.status}
    print(json.dumps(answer), file=answers, flush=True)


def _serve() -> None:
    link = socket.socket(fileno=int(sys.argv[1]))
    with suppress(ConnectionError), link, link.makefile("r") as requests, link.makefile("w") as out:
        for request in requests:
            _compute(request, out)


if __name__ == "__main__":
    run_as_child(_serve)
