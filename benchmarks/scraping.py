"""What a scrape of every process in every second costs in round rate.

python -m benchmarks.scraping [SECONDS]

One run of the default experiment goes on at full speed, and is scraped in half of its seconds,
so that a change in the machine's speed meets both halves alike. The scraper is this script, on
the same cores. What Prometheus itself spends on storing and on rules is not counted.
"""

import json
import random
import subprocess
import sys
import time
from http.client import HTTPConnection

import numpy as np

from benchmarks.common import command, scratch
from pulm.runs.analysis import round_times, rounds_done
from pulm.runs.folder import RunFolder

SECONDS = 240
# By then every node holds its four snapshots, and a scrape has its full size.
WARM_UP_ROUNDS = 2000


def one_second(connections: list[HTTPConnection], scrape: bool) -> tuple[float, float]:
    """Spread the scrapes over a second, as Prometheus does. Returns its start and end."""
    start = time.time()
    for done, connection in enumerate(connections, 1):
        if scrape:
            connection.request("GET", "/metrics", headers={"Accept-Encoding": "gzip"})
            assert b"pulm_" in connection.getresponse().read()
        time.sleep(max(0, start + done / len(connections) - time.time()))
    return start, time.time()


def measure(run: RunFolder, seconds: int) -> np.ndarray:
    """Return rounds a second: a row for each pair of seconds, unscraped and then scraped."""
    groups = json.loads((run.path / "targets.json").read_text())
    connections = [HTTPConnection(at) for group in groups for at in group["targets"]]
    order, windows = random.Random(0), np.zeros((seconds // 2, 2, 2))
    for pair in windows:
        for scrape in order.sample([0, 1], 2):
            pair[scrape] = one_second(connections, bool(scrape))
    rounds = np.diff(np.searchsorted(round_times(run), windows))
    return (rounds / np.diff(windows))[..., 0]


def main() -> None:
    seconds = int(sys.argv[1]) if sys.argv[1:] else SECONDS
    with scratch() as folder:
        run = RunFolder(folder / "run")
        arguments = command("run", run.path, {"steps": "forever"}, "--metrics")
        process = subprocess.Popen(arguments, stderr=subprocess.DEVNULL)
        try:
            while not (run.path / "targets.json").exists() or rounds_done(run) < WARM_UP_ROUNDS:
                if process.poll() is not None:
                    sys.exit("The run failed. Try `pulm run --metrics` by hand.")
                time.sleep(0.5)
            quiet, scraped = measure(run, seconds).T
        finally:
            process.terminate()
            process.wait()
    lost = (quiet - scraped) / quiet.mean()
    cost, error = lost.mean(), lost.std(ddof=1) / np.sqrt(len(lost))
    print(f"{quiet.mean():.0f} rounds a second unscraped, {scraped.mean():.0f} scraped")
    print(f"cost {cost:.1%} ± {error:.1%} (standard error)")


if __name__ == "__main__":
    main()
