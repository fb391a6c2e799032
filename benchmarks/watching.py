"""What watching a run on the live page costs in round rate.

python -m benchmarks.watching [SECONDS [NODES]]

One run of the default experiment goes on at full speed. `pulm watch` serves its page, and a script
fetches the state as an open page does. They are frozen in half of the time, in random turns, so
that a change in the machine's speed meets both halves alike. If Chromium is installed, a third kind
of turn has it draw the page too, on the same cores and with no graphics card.
"""

import random
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from urllib.parse import urlsplit

import numpy as np
import psutil

from benchmarks.common import PULM, command, scratch
from pulm.runs.analysis import round_times, rounds_done
from pulm.runs.folder import RunFolder

SECONDS, NODES = 360, 10
POLL = """
import http.client, json, sys, time, urllib.parse
web, has = http.client.HTTPConnection(sys.argv[1]), {}
while True:
    try:
        web.request("GET", "/state?" + urllib.parse.urlencode(has))
        state = json.load(web.getresponse())
    except OSError:
        web.close()
        continue
    if state:
        now, history = state["now"], state["history"]
        points = history["first"] + len(history["points"])
        has = {"time": now["time"], "edition": history["edition"], "points": points}
    time.sleep(0.5)
"""


def family(process: subprocess.Popen) -> list[psutil.Process]:
    return [parent := psutil.Process(process.pid), *parent.children(recursive=True)]


def signal_all(processes: list[subprocess.Popen], verb: str) -> None:
    for member in (member for process in processes for member in family(process)):
        with suppress(psutil.NoSuchProcess):
            getattr(member, verb)()


def measure(run: RunFolder, kinds: list[list], seconds: float, turn: float) -> np.ndarray:
    """Return rounds a second, with a column for each kind of turn: the processes that run in it."""
    order = random.Random(0)
    turns = np.zeros((round(seconds / turn / len(kinds)), len(kinds), 2))
    for kind in kinds:
        signal_all(kind, "suspend")
    for row in turns:
        for kind in order.sample(range(len(kinds)), len(kinds)):
            signal_all(kinds[kind], "resume")
            began = time.time()
            time.sleep(turn)
            row[kind] = began, time.time()
            signal_all(kinds[kind], "suspend")
    return (np.diff(np.searchsorted(round_times(run), turns)) / np.diff(turns))[..., 0]


def main() -> None:
    seconds, nodes = [*map(int, sys.argv[1:]), *[SECONDS, NODES][len(sys.argv) - 1 :]]
    with scratch() as folder, ExitStack() as stack:

        def start(arguments: list, end: str = "kill") -> subprocess.Popen:
            process = subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
            stack.callback(process.wait)
            stack.callback(signal_all, [process], end)
            return process

        run = RunFolder(folder / "run")
        settings = {"steps": "forever", "nodes": nodes, "runtime.record_megabytes": "all"}
        running = start(command("run", run.path, settings, "--metrics"), "terminate")
        while not (run.path / "targets.json").exists() or rounds_done(run) < 100:
            if running.poll() is not None:
                sys.exit("The run failed. Try `pulm run --metrics` by hand.")
            time.sleep(0.5)
        server = start([*PULM, "watch", run.path])
        url = server.stdout.readline().split()[-1].decode()
        kinds = {"unwatched": []}
        kinds["watched"] = [server, start([sys.executable, "-c", POLL, urlsplit(url).netloc])]
        if shutil.which("chromium"):
            options = "--headless", "--no-sandbox", "--window-size=1400,900", "--no-first-run"
            quiet = "--disable-background-networking", "--remote-debugging-port=0"
            browser = start(
                ["chromium", *options, *quiet, f"--user-data-dir={folder}/browser", url]
            )
            kinds["with Chromium here"] = [server, browser]
        time.sleep(20)  # By then the page is drawn, and every scrape has its full size.
        rates = measure(run, [*kinds.values()], seconds, turn=4 if nodes <= 12 else 10)
    costs = (rates[:, :1] - rates) / rates[:, 0].mean()
    errors = costs.std(axis=0, ddof=1) / np.sqrt(len(costs))
    for name, rate, cost, error in zip(kinds, rates.mean(0), costs.mean(0), errors, strict=True):
        print(
            f"{name:<20}{rate:7.1f} rounds a second",
            f" cost {cost:.1%} ± {error:.1%}" * bool(error),
        )
    print(f"{nodes} nodes; ± is the standard error")


if __name__ == "__main__":
    main()
