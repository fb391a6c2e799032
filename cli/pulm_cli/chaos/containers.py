"""One scenario in containers, from start to verdict: up, play, collect, judge, down."""

import contextlib
import os
import re
import shutil
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from docker.errors import NotFound

from pulm.errors import PulmError, RunError
from pulm.replay import Mismatch, replay
from pulm.runs.folder import RunFolder
from pulm.runs.summary import conclude
from pulm.tasks import build_task
from pulm.tasks.base import Task
from pulm_cli.chaos.compose import ERROR_FILE, RUN, SERVICES, Compose, image_name
from pulm_cli.chaos.judging import UNDISTURBED, give_verdict, say, with_steps_of_script
from pulm_cli.scripts import checked_script
from pulm_netem.docker import leftovers
from pulm_netem.docker.containers import Containers
from pulm_netem.docker.engine import Engine, plain_errors, survey
from pulm_netem.plans.faults import COORDINATOR, NETEM
from pulm_netem.plans.scenario import Scenario
from pulm_netem.service.player import READY, TIMELINE_FOLDER
from pulm_netem.verdicts import timeline
from pulm_netem.verdicts.checks import RunWithFaults
from pulm_netem.verdicts.verdict import Verdict

LOG = "cluster.log"
KERNEL_RULES = {"netem": "tc-netem, and Docker", "nftables": "nftables, and Docker"}


def run_scenario(scenario: Scenario, out: Path | None, engine: Engine) -> Verdict:
    if (experiment := scenario.experiment).task.script:
        task = None
        checked_script(experiment)
    else:
        experiment = (task := build_task(experiment)).experiment
    compose = Compose()
    with plain_errors(), contextlib.ExitStack() as stack:
        compose.build(engine)
        backend = os.environ.get("PULM_NETEM_BACKEND") or "auto"
        transport = experiment.runtime.transport
        platform = Containers(engine, compose.project, image_name(), backend, transport)
        platform.check([planned.fault for planned in scenario.plan])
        faults_by = platform.backend.name
        run = RunFolder.create(out, experiment)
        for name in leftovers.sweep(engine):
            say(f"Removed the abandoned cluster {name}.")
        # Use the run folder, as Docker Desktop and snaps cannot mount every temporary folder.
        settings = stack.enter_context(tempfile.TemporaryDirectory(dir=run.path.absolute()))
        compose.configure(scenario, Path(settings))
        stack.callback(_remove, engine, compose.project)
        say(f"Starting {compose.project}: {experiment.nodes} nodes, faults by {faults_by}.")
        if not task:
            compose.configure(_run_undisturbed(engine, compose, scenario, run), Path(settings))
        began = time.monotonic()
        try:
            _play(engine, compose, run)
        except KeyboardInterrupt:
            say(f"Stopping. The record so far is kept in {run.path}.")
            with contextlib.suppress(PulmError):
                compose.call("stop", "--timeout", "5", "node")  # The nodes save their steps.
            with contextlib.suppress(PulmError):
                _collect(engine, compose, run)
                conclude(run, task, time.monotonic() - began)
            raise
        seconds = time.monotonic() - began
        record = _collect(engine, compose, run)
        how = KERNEL_RULES[faults_by]
        return give_verdict(
            scenario, record, task, seconds, lambda: _replay(compose, run, task), how
        )


def _run_undisturbed(
    engine: Engine, compose: Compose, scenario: Scenario, run: RunFolder
) -> Scenario:
    """Run a script without faults, and return the scenario with the steps that the script took.

    A script cannot be simulated, so all its copies run in one container, which also installs the
    script's packages.
    """
    say("Running the script without faults first.")
    container, folder = f"{compose.project}-{UNDISTURBED}", run.path / UNDISTURBED
    out = f"/runs/{UNDISTURBED}"
    command = "pulm", "run", "/experiment/experiment.toml", "--out", out
    settings = "--set=runtime.pace=0", "--set=runtime.restarts=0"
    options = "--detach", "--no-deps", "--name", container, "--env", "PULM_RESTARTS=0"
    compose.call("run", *options, COORDINATOR, *command, *settings)
    folder.mkdir()
    with (folder / LOG).open("wb") as log:
        log.writelines(engine.logs(container, stream=True, follow=True))
    if engine.wait(container)["StatusCode"]:
        last = (folder / LOG).read_text("utf-8", "replace").splitlines()[-8:]
        said = "".join(f"\n  {line}" for line in last)
        raise RunError(f"the script fails even without faults. See {folder / LOG}.{said}")
    _copy(engine, container, out, folder, r"\w+/((?:node-\d+/)?\w[\w.-]*)")
    return with_steps_of_script(scenario, RunFolder(folder))


def _play(engine: Engine, compose: Compose, run: RunFolder) -> None:
    """Start the cluster and wait for the netem service, which plays the plan until the run ends."""
    up = "up", "--detach", "--no-build"
    sync = run.experiment.runtime.sync
    compose.call(*up, *(it for it in SERVICES if it != COORDINATOR or sync == "auto"))
    player = survey(engine, compose.project)[NETEM].id
    while sync == "barrier" and engine.inspect_container(player)["State"]["Running"]:
        if _read(engine, player, str(READY)) is not None:
            compose.call(*up, COORDINATOR)  # No round begins sooner, so an early fault is on time.
            break
        time.sleep(0.2)
    for text in engine.logs(player, stream=True, follow=True):  # Only for the user to watch.
        print(text.decode(errors="replace"), end="", file=sys.stderr, flush=True)
    if engine.wait(player)["StatusCode"]:
        _collect(engine, compose, run)
        members = survey(engine, compose.project).values()
        errors = filter(None, (_read(engine, member.id, ERROR_FILE) for member in members))
        causes = "".join(f"\n  {error}" for error in list(dict.fromkeys(errors))[:3])
        raise RunError(f"the scenario could not be played. See {run.path / LOG}.{causes}")


def _collect(engine: Engine, compose: Compose, run: RunFolder) -> RunWithFaults:
    """Copy the nodes' folders, the timeline and the logs out of the cluster."""
    members = survey(engine, compose.project)
    if any(isinstance(name, int) and member.up for name, member in members.items()):
        compose.call("kill")  # The records survive the kill, and no longer change.
    (run.path / LOG).write_text(compose.call("logs", "--no-color"), encoding="utf-8")
    if holder := next((it for name, it in members.items() if name != NETEM), None):
        _copy(engine, holder.id, RUN, run.path, r"\w+/(node-\d+/\w[\w.-]*)")
    if NETEM in members:
        path = str(TIMELINE_FOLDER / timeline.NAME)
        _copy(engine, members[NETEM].id, path, run.path, f"({timeline.NAME})")
    record = RunWithFaults(run, timeline.read_timeline(run.path))
    timeline.write_timeline(run.path, record.episodes)
    return record


def _copy(engine: Engine, container: str, path: str, folder: Path, wanted: str) -> None:
    """Copy the container's plain files at `path` whose names match the pattern `wanted`.

    The pattern's first group gives each file's path within `folder`.
    """
    for name, content in _files(engine, container, path, folder):
        if found := re.fullmatch(wanted, name):
            (folder / found[1]).parent.mkdir(exist_ok=True)
            with (folder / found[1]).open("wb") as file:
                shutil.copyfileobj(content, file)


def _read(engine: Engine, container: str, path: str) -> str | None:
    """Read a small file from a container, or return None if the file is missing."""
    texts = [it.read().decode(errors="replace") for _, it in _files(engine, container, path)]
    return texts[0] if texts else None


def _files(
    engine: Engine, container: str, path: str, scratch: Path | None = None
) -> Iterator[tuple[str, IO[bytes]]]:
    with contextlib.suppress(NotFound), tempfile.TemporaryFile(dir=scratch) as packed:
        packed.writelines(engine.get_archive(container, path)[0])
        packed.seek(0)
        with tarfile.open(fileobj=packed) as archive:
            for member in archive:
                if member.isfile() and (content := archive.extractfile(member)):
                    yield member.name, content


def _replay(compose: Compose, run: RunFolder, task: Task | None) -> int:
    try:
        return replay(run, task)
    except Mismatch as mismatch:
        # This machine's arithmetic may round otherwise than the image's, as a Mac's does.
        try:
            compose.call("run", "--rm", "--no-deps", COORDINATOR, "pulm", "replay", RUN)
        except RunError:
            raise mismatch from None
        return int((run.summary() or {})["steps"])


def _remove(engine: Engine, project: str) -> None:
    try:
        leftovers.remove_cluster(engine, project)
    finally:
        # A Ctrl-C may have cut the first removal short, or left the engine making a container.
        leftovers.remove_cluster(engine, project)
