"""The transformer of examples/transformer on four nodes: what local steps cost it in loss.

The bytes are all that a node broadcast, the closing `agree` included. Words on the command line
choose the contenders besides the first, as in `python -m benchmarks.transformer sparse`.
"""

import subprocess
import sys

from benchmarks.common import PULM, flags, scratch
from pulm.runs.folder import RunFolder
from tests.support import ROOT

SHARED = {"mixing": "least-squares", "rounds": 3}
SPARSE = {"local_steps": 15, "top_k": 0.04, "rounds": 30, "repeats": 2}
CONTENDERS = {
    "averaging every step": {},
    "15, 8 bits, momentum 0.5": {"local_steps": 15, "bits": 8, "momentum": 0.5},
    "20, momentum 0.5": {"local_steps": 20, "momentum": 0.5},
    "20, 8 bits, momentum 0.5": {"local_steps": 20, "bits": 8, "momentum": 0.5},
    "20, 8 bits": {"local_steps": 20, "bits": 8},
    "15, sparse": SPARSE | {"momentum": 0.65, "head_start": 0.5},
    "15, sparse, no head start": SPARSE | {"momentum": 0.65},
    "15, sparse, no momentum": SPARSE,
}


def main() -> None:
    base = None
    for name, settings in CONTENDERS.items():
        if base and not all(word in name for word in sys.argv[1:]):
            continue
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


if __name__ == "__main__":
    main()
