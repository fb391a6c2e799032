"""Disk and a report's memory after four days of the compose cluster, on a made-up record."""

import json
import os
import subprocess
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np

from benchmarks.common import PULM, scratch
from pulm import load_experiment, simulate
from pulm.files import append
from pulm.network import channels
from pulm.runs import history
from pulm.runs.folder import RunFolder
from pulm.runs.record import RecordWriter, record_limit

PACE, ROUNDS_A_STEP, ROUNDS_A_FILE = 0.05, 10, 27_000
ROUNDS = round(4 * 86_400 / PACE)


def make_up(folder: Path, megabytes: float | str) -> RunFolder:
    """Repeat a short run's rounds. The real writer begins each file, and so keeps to its limit."""
    experiment = load_experiment(None, {"steps": 100, "runtime.record_megabytes": megabytes})
    short = RunFolder(simulate(experiment, folder / "short").folder)
    run = RunFolder.create(folder / "run", experiment.model_copy(update={"steps": "forever"}))
    began = time.time()
    for node, channel in enumerate(channels(experiment, range(experiment.nodes))):
        (own := run.node(node)).mkdir()
        (segment,) = short.segments(node)
        rows = np.fromfile(segment.path, np.uint8, offset=segment.offset).reshape(segment.end, -1)
        rows[:, 2:6] = list(round(PACE * 1e6).to_bytes(4, "little"))
        writer = RecordWriter(own, channel.senders, 1, False, record_limit(experiment, channel))
        for first in range(0, ROUNDS, ROUNDS_A_FILE):
            with patch("time.time", return_value=began + first * PACE):
                writer.begin(first, None if first else 0, recovering=False)
            append(writer.path, rows.tobytes() * (ROUNDS_A_FILE // len(rows)))
        noted = short.history(node)
        steps = (it for it in range(ROUNDS // ROUNDS_A_STEP + 1) if history.is_due(it, None))
        lines = [
            json.dumps(noted[min(i, len(noted) - 1)] | {"step": it, "round": it * ROUNDS_A_STEP})
            for i, it in enumerate(steps)
        ]
        (own / history.NAME).write_text(history.HEADER + "\n".join(lines) + "\n")
    return run


def main() -> None:
    for megabytes in ("all", load_experiment().runtime.record_megabytes):
        with scratch() as folder:
            run = make_up(folder, megabytes)
            disk = sum(path.stat().st_size for path in run.path.rglob("*.*"))
            report = subprocess.Popen([*PULM, "report", run.path], stdout=subprocess.DEVNULL)
            _, status, usage = os.wait4(report.pid, 0)
            if status:
                raise SystemExit("The report failed.")
            print(
                f"record_megabytes = {megabytes}: {disk / 1e6:.0f} MB on the disk; the report "
                f"takes {usage.ru_maxrss * 1024e-6:.0f} MB and {usage.ru_utime:.0f} s"
            )


if __name__ == "__main__":
    main()
