"""The transformer of examples/transformer on four nodes: what local steps cost it in loss.

The bytes are all that a node broadcast, the closing `agree` included.
"""

import subprocess
import sys

from benchmarks.common import PULM, scratch
from pulm.runs.folder import RunFolder
from tests.support import ROOT, flags

SHARED = {"mixing": "least-squares", "rounds": 3}
CONTENDERS = {
    "averaging every step": {},
    "15, 8 bits, momentum 0.5": {"local_steps": 15, "bits": 8, "momentum": 0.5},
    "20, momentum 0.5": {"local_steps": 20, "momentum": 0.5},
    "20, 8 bits, momentum 0.5": {"local_steps": 20, "bits": 8, "momentum": 0.5},
    "20, 8 bits": {"local_steps": 20, "bits": 8},
}

base = None
for name, settings in CONTENDERS.items():
    with scratch() as folder:
        chosen = {f"algorithm.{key}": value for key, value in (SHARED | settings).items()}
        arguments = "-n", "4", f"--out={folder}", *flags(chosen)
        command = [*PULM, "launch", *arguments, ROOT / "examples/transformer/train.py"]
        done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode or not (summary := RunFolder(folder).summary()):
            sys.exit(done.stderr)
    loss, sent = summary["logged"]["validation"], summary["bytes_sent"]
    base = base or (loss, sent)
    print(
        f"{name:<27}loss {loss:.4f} ({loss / base[0] - 1:+.1%}), "
        f"{sent / 1e6:,.1f} MB (1/{base[1] / sent:.0f}), {summary['seconds']:.0f} s",
        flush=True,
    )
