"""From a wheel, with no clone, as a user who is not root."""

import json
import os
import shutil
import site
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from pulm_netem.plans.scenario import shipped
from tests.support import ROOT, flags
from tests.watch.watched import FOREVER, watched

pytestmark = pytest.mark.root
NOBODY = 65534
# The user keeps root's right to read, since Python may lie in root's home. It has no other right.
AS_NOBODY = [
    *("setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups"),
    *("--inh-caps=-all,+dac_read_search", "--ambient-caps=-all,+dac_read_search"),
]


@pytest.fixture(scope="module")
def home():
    """A folder of that user's, with an environment that has the wheel and our dependencies."""
    home = Path(tempfile.mkdtemp())
    python, pip = home / "env/bin/python", [sys.executable, "-m", "pip", "--quiet"]
    subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", home, ROOT], check=True)
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", home / "env"], check=True)
    subprocess.run(
        [*pip, "--python", python, "install", "--no-deps", *home.glob("*.whl")], check=True
    )
    # A folder that a .pth file names has its own .pth files ignored, so the clone stays out.
    (next(home.glob("env/lib/*/site-packages")) / "others.pth").write_text(
        site.getsitepackages()[0]
    )
    os.chown(home, NOBODY, NOBODY)
    yield home
    shutil.rmtree(home)


def as_user(home):
    variables = {name: it for name, it in os.environ.items() if name.startswith("OPENBLAS")}
    variables |= {"HOME": str(home), "PATH": os.environ["PATH"], "DOCKER_HOST": "unix:///none"}
    return [*AS_NOBODY, home / "env/bin/pulm"], variables


def test_the_page_and_its_library_are_in_the_wheel(home):
    pulm, variables = as_user(home)
    with watched(home, "run", "--watch", *flags(FOREVER), pulm=pulm, env=variables) as page:
        for file in (ROOT / "lab/pulm_lab/watch/static").iterdir():
            assert page.request("GET", f"/{file.name}") == (200, file.read_bytes())
        assert page.request("GET", "/d3.js")[0] == 200
        page.until(lambda now: now["ok"], "the rounds")
        assert "is in force" in page.do("cut", links="0->1")["notes"][0]


@pytest.mark.timeout(900)
def test_every_shipped_scenario_passes_locally(home):
    pulm, variables = as_user(home)

    def play(name):
        command = [*pulm, "chaos", name, "--local", "--json", "--out", name]
        return subprocess.run(command, cwd=home, env=variables, capture_output=True, text=True)

    names = sorted(shipped(), key=lambda name: name != "storm")  # The longest goes first.
    with ThreadPoolExecutor(4) as pool:
        ends = dict(zip(names, pool.map(play, names), strict=True))
    assert {name: it.stdout + it.stderr for name, it in ends.items() if it.returncode} == {}
    for name, done in ends.items():
        verdict = json.loads(done.stdout)
        assert [check["passed"] for check in verdict["checks"]][-6:] == [True] * 6
        assert "wrapper" in verdict["faults_by"]
        assert (home / name / "verdict.json").stat().st_uid == NOBODY
