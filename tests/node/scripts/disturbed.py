"""Runs the script that it is given, with the disturbances that the files here ask for.

With `kill`, node 2 dies at step 50, and joins again while the others wait for that at step 70.
With `interrupt`, all wait at step 130 for Ctrl-C.
"""

import os
import runpy
import signal
import sys
import time
from pathlib import Path

from pulm_node import Cluster

killed, ahead, back, plain_log = Path("killed"), Path("ahead"), Path("back"), Cluster.log
plain_wrap, again = Cluster.wrap, killed.exists()


def wrap(*arguments):
    if again:
        back.touch()
    return plain_wrap(*arguments)


def log(cluster, **numbers):
    if Path("kill").exists() and not again:
        if (cluster.index, cluster.step) == (2, 50):
            killed.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        while cluster.step == 70 and not back.exists():
            ahead.touch()
            time.sleep(0.05)
    if Path("interrupt").exists() and cluster.step == 130:
        print("waiting for Ctrl-C")
        time.sleep(1000)
    plain_log(cluster, **numbers)


while again and not ahead.exists():
    time.sleep(0.05)
Cluster.wrap, Cluster.log = wrap, log
del sys.argv[0]
runpy.run_path(sys.argv[0], run_name="__main__")
