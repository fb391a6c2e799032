"""Tables: the time and memory of reading and of `pulm train` as the rows grow, the time to refuse a
huge file, and the accuracy of wide models beside scikit-learn's. Needs scikit-learn.
"""

import gzip
import resource
import shutil
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from multiprocessing import get_context
from pathlib import Path
from subprocess import DEVNULL

import numpy as np
import psutil

from benchmarks.common import PULM, scratch
from pulm import predict
from pulm.decoding import MAX_BYTES
from pulm.errors import InputError
from pulm.experiment import load_experiment
from pulm.runs.folder import RunFolder
from pulm.tasks import build_task

ROWS = (100_000, 1_000_000)


def write_table(path: Path, rows: int, untidy: bool) -> None:
    """Write ten numbers and a label a row. `untidy` adds decimal commas, gaps, ids and text."""
    draw = np.random.default_rng(0)
    with path.open("w") as file:
        for row in range(rows):
            values = draw.normal(size=11)
            cells = [f"{it:.4f}" for it in values[:10]] + ["ab"[int(values.sum() > 0)]]
            if untidy:
                cells[row % 10] = cells[row % 10] if row % 13 else "NA"
                line = ";".join([f"S{row}", f"site {row % 3}", *cells]).replace(".", ",")
            else:
                line = ",".join(cells)
            file.write(line + "\n")


def peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def load(path: Path) -> tuple[float, float, bool]:
    """Return the processor seconds, the megabytes added, and whether the file was refused."""
    experiment = load_experiment(None, {"task.data": path})
    before, start, refused = peak_megabytes(), time.process_time(), False
    try:
        build_task(experiment)
    except InputError as error:
        if "limit" not in str(error):
            raise
        refused = True
    return time.process_time() - start, peak_megabytes() - before, refused


def measure(path: Path) -> tuple[float, float, bool]:
    with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
        return fresh.submit(load, path).result()


def train(path: Path, out: Path, *options: str) -> tuple[float, float]:
    """Return the seconds that `pulm train` takes, and the peak megabytes of all its processes."""
    began, peak = time.monotonic(), 0
    shutil.rmtree(out, ignore_errors=True)
    command = [*PULM, "train", path, "--out", out, *options]
    process = psutil.Popen(command, stdout=DEVNULL, stderr=DEVNULL)
    while process.poll() is None:
        with suppress(psutil.Error):
            everyone = process, *process.children(recursive=True)
            peak = max(peak, sum(it.memory_info().rss for it in everyone))
        time.sleep(0.1)
    if process.returncode:
        sys.exit(f"pulm train ended with status {process.returncode}")
    return time.monotonic() - began, peak / 1e6


def wide_models(path: Path, out: Path) -> None:
    """Print the accuracy of `pulm train` and of scikit-learn, on rows that neither saw."""
    from sklearn.linear_model import LogisticRegression
    from sklearn.preprocessing import OneHotEncoder, StandardScaler

    draw, kind = np.random.default_rng(0), np.arange(24_000) % 1000
    numbers = draw.normal(size=(1000, 20))[kind] + 0.7 * draw.normal(size=(len(kind), 20))
    numbers = (numbers + 4 * draw.normal(size=(len(kind), 1))).round(2)
    codes = draw.integers(2000, size=(72_000, 10))
    scores = draw.normal(size=(10, 2000))[np.arange(10), codes].sum(axis=1)
    signs, texts = scores + draw.logistic(size=len(codes)) > 0, np.char.add("v", codes.astype(str))
    for name, x, y, encoder in (
        ("1,000 classes", numbers, kind, StandardScaler()),
        ("20,000 one-hot features", texts, signs, OneHotEncoder(handle_unknown="ignore")),
    ):
        cut, y = len(y) * 5 // 6, np.char.add("k", y.astype(str))
        names, cells = [*(f"x{i}" for i in range(x.shape[1])), "y"], np.c_[x.astype(str), y]
        np.savetxt(path, cells[:cut], "%s", ",", header=",".join(names), comments="")
        seconds, _ = train(path, out, "--set=task.test_fraction=0")
        ours = predict(out, dict(zip(names, cells[cut:].T, strict=True))).scores["labelled"]
        began = time.monotonic()
        model = LogisticRegression(max_iter=2000).fit(encoder.fit_transform(x[:cut]), y[:cut])
        ratio = seconds / (time.monotonic() - began)
        theirs, steps = (
            model.score(encoder.transform(x[cut:]), y[cut:]),
            RunFolder(out).summary()["steps"],
        )
        print(f"{name}: {ours:.2%} in {steps} steps and {seconds:.0f} s, {ratio:.1f}× the time of")
        print(f"  scikit-learn's fit, which has {theirs:.2%}")


def main() -> None:
    with scratch() as folder:
        path, out = folder / "table.csv", folder / "run"
        write_table(path, 150, untidy=False)
        print(f"150 rows train in {train(path, out)[0]:.1f} s")
        for kind in ("plain", "untidy"):
            costs = []
            for rows in ROWS:
                write_table(path, rows, kind == "untidy")
                seconds, megabytes, refused = measure(path)
                if refused:
                    sys.exit(f"A table of {rows:,} rows was refused as too large.")
                training = train(path, out)
                costs.append(np.array([seconds, megabytes, *training]) / rows)
                size = path.stat().st_size / 1e6
                print(f"{kind}: {rows:,} rows, {size:.0f} MB: {seconds:.1f} s, {megabytes:.0f} MB")
                print("  pulm train: {:.1f} s, {:.0f} MB".format(*training))
            growth = costs[1] / costs[0]
            for job, (longer, larger) in zip(("read", "train"), growth.reshape(2, 2), strict=True):
                print(f"  to {job}, a row takes {longer:.2f}× the time, {larger:.2f}× the memory")
        path.write_bytes(gzip.compress(b"1,2\n" * 2**18) * (2 * MAX_BYTES // 2**20))
        seconds, _, refused = measure(path)
        print(f"a gzip of twice the limit: {'refused' if refused else 'read'} in {seconds:.1f} s")
        wide_models(path, out)  # Last, or its memory would hide that of reading.


if __name__ == "__main__":
    main()
