"""The checkout's own compose file, run as a project that belongs to one process."""

import json
import os
import secrets
import shutil
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from docker.errors import ImageNotFound

from pulm.errors import InputError, RunError
from pulm.experiment import Experiment
from pulm.experiment.catalog import is_own
from pulm.experiment.file import to_toml
from pulm.experiment.task import NAMED_DATA
from pulm_netem.docker import leftovers
from pulm_netem.docker.engine import Engine
from pulm_netem.plans.scenario import Scenario
from pulm_netem.service.player import PLAN

FILE = "docker-compose.yml"
GET_COMPOSE = "Install the `docker` command and its compose plugin, version 2.20 or later."
SERVICES = ("node", "coordinator", "netem")
RUN = "/runs/chaos"
HOST = "/host"
ERROR_FILE = "/tmp/pulm-error"


def find_checkout() -> Path | None:
    """Find the checkout that holds this code, or else the one around the working directory."""
    for folder in (*Path(__file__).parents, Path.cwd(), *Path.cwd().parents):
        if (folder / FILE).is_file() and (folder / "netem" / "pulm_netem").is_dir():
            return folder
    return None


def compose_version() -> str | None:
    if not shutil.which("docker"):
        return None
    asked = subprocess.run(["docker", "compose", "version", "--short"], capture_output=True)
    return None if asked.returncode else asked.stdout.decode().strip()


def image_name() -> str:
    return os.environ.get("PULM_IMAGE") or "pulm:local"


def has_image(engine: Engine) -> bool:
    try:
        engine.inspect_image(image_name())
    except ImageNotFound:
        return False
    return True


class Compose:
    """Runs `docker compose` for a project with a fresh random name."""

    def __init__(self) -> None:
        if not (checkout := find_checkout()):
            raise InputError(
                f"`pulm chaos` needs pulm's {FILE}, Dockerfile and sources, which pip does not "
                "install. Add --local, or clone the repository and give this command inside it."
            )
        if not compose_version():
            raise InputError(f"`docker compose` does not run. {GET_COMPOSE} Or add --local.")
        self.project = f"pulm-chaos-{secrets.token_hex(3)}"
        self._files = ["--file", str(checkout / FILE)]
        self._environment = {**os.environ, "PULM_IMAGE": image_name()}

    def build(self, engine: Engine) -> None:
        """Build the image from the checkout, unless PULM_IMAGE names an image that exists."""
        if os.environ.get("PULM_IMAGE") and has_image(engine):
            return
        print(f"Building {image_name()}. The first time takes some minutes.", file=sys.stderr)
        # The project's name goes into the image, so a new name would make a new image.
        self.call("build", "node", project="pulm")

    def configure(self, scenario: Scenario, folder: Path) -> None:
        """Write what the containers read into `folder`."""
        experiment, mounts = _as_mounted(scenario.experiment)
        files = {
            "experiment.toml": to_toml(experiment),
            "plan.json": PLAN.dump_json(scenario.plan).decode(),
            "override.json": json.dumps(_override(mounts)),
        }
        for name, text in files.items():
            (folder / name).write_text(text, encoding="utf-8")
            (folder / name).chmod(0o644)  # The containers have a user of their own.
        folder.chmod(0o755)
        self._files[2:] = ["--file", str(folder / "override.json")]
        self._environment |= {
            "PULM_NODES": str(experiment.nodes),
            "PULM_EXPERIMENT": "experiment.toml",
            "PULM_SCRIPT": "",
            "PULM_FOLDER": str(folder),
            "PULM_NETEM_STRENGTH": "0",
        }

    def call(self, *arguments: str, project: str | None = None) -> str:
        done = subprocess.run(
            ["docker", "compose", "-p", project or self.project, *self._files, *arguments],
            env=self._environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            errors="replace",
        )
        if done.returncode:
            last = "\n".join(done.stdout.strip().splitlines()[-12:])
            raise RunError(f"`docker compose {arguments[0]}` failed:\n{last}")
        return done.stdout


def _as_mounted(experiment: Experiment) -> tuple[Experiment, dict[str, Path]]:
    """Return the experiment with the paths that containers see, and the folders to mount."""
    task, network, algorithm = experiment.task, experiment.network, experiment.algorithm
    mounts: dict[str, Path] = {}

    def mounted(given: str) -> str:
        path = Path(os.path.normpath(given))
        folder = next(each for each in (path, *path.parents) if each.is_dir())
        inside = f"{HOST}/{len(mounts)}"
        mounts[inside] = folder
        return str(inside / path.relative_to(folder))

    if task.data not in NAMED_DATA:
        task = task.model_copy(update={"data": mounted(task.data)})
    if task.files:
        task = task.model_copy(update={"files": [it and mounted(it) for it in task.files]})
    if ":" in task.model:
        task = task.model_copy(update={"model": mounted(task.model)})
    if task.script:
        task = task.model_copy(update={"script": mounted(task.script)})
    if network.trace:
        network = network.model_copy(update={"trace": mounted(network.trace)})
    if is_own(algorithm.name):
        algorithm = algorithm.model_copy(update={"name": mounted(algorithm.name)})
    changes = {"task": task, "network": network, "algorithm": algorithm}
    return experiment.model_copy(update=changes), mounts


def _override(mounts: Mapping[str, Path]) -> dict[str, Any]:
    owned = {"labels": {leftovers.OWNER: leftovers.this_process()}}
    volumes = [
        {"type": "bind", "source": str(folder).replace("$", "$$"), "target": at, "read_only": True}
        for at, folder in mounts.items()
    ]
    environment = {"PULM_OUT": RUN, "PULM_ERROR_FILE": ERROR_FILE}
    service = owned | {
        "volumes": volumes,
        "environment": environment,
        "healthcheck": {"disable": True},  # The scenario's player checks health at less cost.
    }
    player = {
        "command": ["pulm", "netem", "--plan", "/experiment/plan.json"],
        "environment": environment | {"PULM_RESTARTS": "0"},
    }
    return {
        "services": dict.fromkeys(SERVICES, service) | {"netem": service | player},
        "networks": dict.fromkeys(("mesh", "front"), owned),
        "volumes": dict.fromkeys(("runs", "seats", "packages", "metrics"), owned),
    }
