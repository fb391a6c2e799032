"""Helpers for tests that run the product as a user does."""

import os
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parent.parent
PULM = [sys.executable, "-m", "pulm_cli"]


def pulm(*arguments, **options):
    """Run the command to its end."""
    return subprocess.run([*PULM, *map(str, arguments)], capture_output=True, text=True, **options)


def flags(settings):
    return [f"--set={key}={value}" for key, value in settings.items()]


def wait_for(condition, what, limit=90):
    """The condition's first true value. The limit only turns a hang into a failure."""
    end = time.monotonic() + limit
    while not (value := condition()):
        assert time.monotonic() < end, f"gave up waiting for {what}"
        time.sleep(0.02)
    return value


def thorough(quick, full):
    """How many cases to try: few for `make test`, and all of them in CI."""
    return full if os.environ.get("PULM_TEST_THOROUGH") else quick
