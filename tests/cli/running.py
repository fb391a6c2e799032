"""A `pulm run` in the background, to be disturbed."""

import json
import os
import subprocess

import numpy as np
import psutil

from pulm import load_experiment, simulate
from pulm.runs.analysis import rounds_done
from pulm.runs.folder import RunFolder
from tests.support import PULM, flags, wait_for


class Running:
    def __init__(self, folder, settings=(), *arguments, **options):
        self.run = RunFolder(folder)
        command = [*PULM, "run", "--json", "--out", folder, *flags(dict(settings)), *arguments]
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        self.process = subprocess.Popen(command, **streams, **options)

    def reach(self, round):
        def there():
            assert self.process.poll() is None, self.process.communicate()[1]
            return (self.run.node(0) / "pid").exists() and rounds_done(self.run) >= round

        wait_for(there, f"round {round}")

    def round(self):
        return rounds_done(self.run)

    def pid(self, who):
        folder = self.run.path / who if who == "coordinator" else self.run.node(who)
        return int(wait_for((folder / "pid").read_text, "a pid"))

    def signal(self, number, *whom):
        for pid in [self.pid(who) for who in whom]:
            os.kill(pid, number)

    def children(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def finish(self, status=0):
        out, self.errors = self.process.communicate(timeout=200)
        assert self.process.returncode == status, self.errors
        assert "Traceback" not in self.errors
        return json.loads(out) if out and status < 2 else None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.communicate()


def all_gone(processes):
    def gone(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE and process.num_threads() == 1
        except psutil.NoSuchProcess:
            return True

    wait_for(lambda: all(map(gone, processes)), "the children to end")
    return True


def assert_same_bits_as_simulated(folder, settings):
    expected = simulate(load_experiment(None, settings), f"{folder}-simulated").parameters
    found = np.array([RunFolder(folder).parameters(node) for node in range(len(expected))])
    assert found.tobytes() == expected.tobytes()
