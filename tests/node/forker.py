"""Imports torch once, which takes seconds, and forks a process for each script it is given.

A request is a line of JSON. Each script ends as under `python SCRIPT`, with its exit handlers.
"""

import gc
import json
import os
import runpy
import sys
from contextlib import suppress
from pathlib import Path

import torch._dynamo  # noqa: F401  Every optimizer imports it.

import pulm_node.api.joining  # noqa: F401

gc.freeze()
for line in sys.stdin:
    if os.fork():
        continue
    name, variables, sys.argv = json.loads(line)
    if child := os.fork():
        print(child, flush=True)
        Path(f"{name}.status").write_text(str(os.waitstatus_to_exitcode(os.wait()[1])))
        os._exit(0)
    os.chdir(Path(name).parent)
    os.environ.update(variables)
    for stream in (1, 2):
        os.dup2(os.open(f"{name}.log", os.O_WRONLY | os.O_APPEND), stream)
    runpy.run_path(sys.argv[0], run_name="__main__")
    break
else:
    with suppress(ChildProcessError):
        while True:
            os.wait()
