"""One scenario from start to verdict: up, play, collect, judge, down."""

import contextlib
import os
import re
import shutil
import sys
import tarfile
import tempfile
import time
from pathlib import Path

from docker.errors import NotFound

from pulm import simulator
from pulm.errors import PulmError, RunError
from pulm.replay import Mismatch, replay
from pulm.runs.folder import RunFolder
from pulm.runs.summary import conclude
from pulm.tasks import build_task
from pulm.tasks.base import Task
from pulm_cli.chaos.compose import RUN, SERVICES, Compose, image_name
from pulm_netem import leftovers, timeline
from pulm_netem.checks import Record, judge
from pulm_netem.engine import NETEM, Engine, connect, plain_errors, survey
from pulm_netem.faults import COORDINATOR
from pulm_netem.kernel import Kernel
from pulm_netem.player import READY, TIMELINE_FOLDER
from pulm_netem.scenario import Scenario
from pulm_netem.verdict import Verdict, write_verdict

LOG = "cluster.log"
UNDISTURBED = "undisturbed"


def run_scenario(scenario: Scenario, out: Path | None) -> Verdict:
    task = build_task(scenario.experiment)
    engine, compose = connect(), Compose()
    with plain_errors(), contextlib.ExitStack() as stack:
        compose.build(engine)
        backend = os.environ.get("PULM_NETEM_BACKEND") or "auto"
        kernel = Kernel(engine, compose.project, image_name(), backend)
        kernel.check(planned.fault for planned in scenario.plan)
        faults_by = kernel.backend.name
        run = RunFolder.create(out, task.experiment)
        for name in leftovers.sweep(engine):
            _say(f"Removed the abandoned cluster {name}.")
        # In the run folder, as Docker Desktop and snaps cannot mount every temporary one.
        settings = stack.enter_context(tempfile.TemporaryDirectory(dir=run.path.absolute()))
        compose.configure(scenario, Path(settings))
        stack.callback(_remove, engine, compose.project)
        _say(f"Starting {compose.project}: {task.experiment.nodes} nodes, faults by {faults_by}.")
        began = time.monotonic()
        try:
            _play(engine, compose, run)
        except KeyboardInterrupt:
            _say(f"Stopping. The record so far is kept in {run.path}.")
            with contextlib.suppress(PulmError):
                _collect(engine, compose, run)
            raise
        seconds = time.monotonic() - began
        record = _collect(engine, compose, run)
        _say("Judging the record.")
        conclude(run, task, seconds)
        undisturbed = simulator.simulate(scenario.experiment, run.path / UNDISTURBED)
        verdict = judge(
            scenario, record, RunFolder(undisturbed.folder), lambda: _replay(compose, run, task)
        )
        write_verdict(run.path, verdict)
        return verdict


def _play(engine: Engine, compose: Compose, run: RunFolder) -> None:
    """The netem service plays the plan, and ends when the run does."""
    up = "up", "--detach", "--no-build"
    compose.call(*up, *(service for service in SERVICES if service != COORDINATOR))
    player = survey(engine, compose.project)[NETEM].id
    for text in engine.logs(player, stream=True, follow=True):
        print(text.decode(errors="replace"), end="", file=sys.stderr, flush=True)
        if READY.encode() in text:  # No round begins sooner, so an early fault is on time.
            compose.call(*up, COORDINATOR)
    if engine.wait(player)["StatusCode"]:
        _collect(engine, compose, run)
        errors = re.findall(r"\| error: (.*)", (run.path / LOG).read_text(encoding="utf-8"))
        causes = "".join(f"\n  {error}" for error in list(dict.fromkeys(errors))[:3])
        raise RunError(f"the scenario could not be played. See {run.path / LOG}.{causes}")


def _collect(engine: Engine, compose: Compose, run: RunFolder) -> Record:
    """Copy the nodes' folders, the timeline and the logs out of the cluster."""
    members = survey(engine, compose.project)
    if any(isinstance(name, int) and member.up for name, member in members.items()):
        compose.call("kill")  # The records outlive that, and no longer change.
    (run.path / LOG).write_text(compose.call("logs", "--no-color"), encoding="utf-8")
    if COORDINATOR in members:
        _copy(engine, members[COORDINATOR].id, RUN, run.path, r"\w+/(node-\d+/\w[\w.-]*)")
    if NETEM in members:
        path = str(TIMELINE_FOLDER / timeline.NAME)
        _copy(engine, members[NETEM].id, path, run.path, f"({timeline.NAME})")
    record = Record(run, timeline.read_timeline(run.path))
    timeline.write_timeline(run.path, record.episodes)
    return record


def _copy(engine: Engine, container: str, path: str, folder: Path, wanted: str) -> None:
    """The plain files at `path` whose names match `wanted`, each to where its group says."""
    with contextlib.suppress(NotFound), tempfile.TemporaryFile(dir=folder) as packed:
        packed.writelines(engine.get_archive(container, path)[0])
        packed.seek(0)
        with tarfile.open(fileobj=packed) as archive:
            for member in archive:
                name = re.fullmatch(wanted, member.name)
                if name and member.isfile() and (content := archive.extractfile(member)):
                    (folder / name[1]).parent.mkdir(exist_ok=True)
                    with (folder / name[1]).open("wb") as file:
                        shutil.copyfileobj(content, file)


def _replay(compose: Compose, run: RunFolder, task: Task) -> int:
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
        # Again: a Ctrl-C may have cut that short, or left the engine still making a container.
        leftovers.remove_cluster(engine, project)


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
