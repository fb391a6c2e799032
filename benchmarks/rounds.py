"""The rate of `pulm run` against bare ZeroMQ, and what encryption costs."""

from functools import partial

from benchmarks import floor
from benchmarks.common import compare, hearing_three, rate, scratch
from pulm_coordinator.keys import write_keys


def main() -> None:
    with scratch() as folder:
        write_keys(folder / "keys", floor.NODES)
        for size, numbers, rounds in ("8 KB", 1024, 5000), ("250 KB", 32_000, 1000):
            task = {"task.model": "average", "task.dimension": numbers, "steps": rounds}
            settings = hearing_three(folder) | task
            contenders = {
                "the floor": partial(floor.rounds_per_second, numbers, rounds),
                "pulm run": partial(rate, settings, "--metrics"),
                "pulm run, encrypted": partial(
                    rate, settings | {"steps": rounds // 4}, "--metrics", f"--keys={folder}/keys"
                ),
            }
            compare(f"Rounds a second at {size}", contenders)


if __name__ == "__main__":
    main()
