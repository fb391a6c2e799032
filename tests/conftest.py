"""Marks that need more than a fresh clone, and the fixtures that many tests share."""

import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")

NEEDS = {
    "docker": "a Docker engine",
    "swarm": "a Swarm of two engines",
    "netem": "root and a kernel with netem",
    "root": "root, for network namespaces",
    "browser": "Chromium",
    "prometheus": "a folder with prometheus and promtool",
    "data": "real data",
}


def pytest_runtest_setup(item):
    for mark, need in NEEDS.items():
        variable = f"PULM_TEST_{mark.upper()}"
        if item.get_closest_marker(mark) and not os.environ.get(variable):
            if mark in os.environ.get("PULM_TEST_REQUIRE", "").split(","):
                pytest.fail(f"needs {need}, but {variable} is not set")
            pytest.skip(f"needs {need}: set {variable}")


@pytest.fixture(scope="session")
def real_data():
    return Path(os.environ["PULM_TEST_DATA"]).resolve()
