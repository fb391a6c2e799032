"""The install for small devices: `pip install --no-compile ./node`."""

import os
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.readings.test_api import UNTIL_ALL, on_a_group
from tests.support import ROOT, flags


def megabytes(folder):
    return sum(it.lstat().st_size for it in folder.rglob("*") if it.is_file()) / 1e6


def test_the_small_install_is_the_same_code_with_some_of_the_same_packages():
    whole, small = (
        tomllib.loads((it / "pyproject.toml").read_text()) for it in (ROOT, ROOT / "node")
    )
    for key in ("name", "version", "requires-python", "scripts"):
        assert small["project"][key] == whole["project"][key]
    assert set(small["project"]["dependencies"]) < set(whole["project"]["dependencies"])
    wheels = [it["tool"]["hatch"]["build"]["targets"]["wheel"] for it in (whole, small)]
    included = {(ROOT / "node" / it).resolve() for it in wheels[1]["force-include"]}
    assert included == {(ROOT / it).resolve() for it in wheels[0]["packages"]}


@pytest.mark.libraries
def test_readings_join_and_pulm_node_run_in_110_megabytes(tmp_path):
    home = tmp_path / "small"
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", home], check=True)
    pip = [sys.executable, "-m", "pip", "--python", home / "bin/python", "--quiet"]
    subprocess.run([*pip, "install", "--no-compile", ROOT / "node"], check=True)
    variables = {name: it for name, it in os.environ.items() if not name.startswith("PYTHON")}

    def pulm(*words):
        command = [home / "bin/pulm", *map(str, words)]
        return subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True)

    assert pulm("keys", "keys", "--nodes", 2).returncode == 0
    (tmp_path / "readings.py").write_text(UNTIL_ALL)
    (tmp_path / "join.py").write_text("import pulm_node\nprint(pulm_node.join().average(7).value)")
    for task, said in (
        ({"task.script": "readings.py"}, "the mean is 20.5"),
        ({"task.script": "join.py"}, "7.0"),
        ({"steps": 5}, "the mean model are in"),
    ):
        settings = flags(on_a_group(2) | {"network.kind": "full", "network.loss": 0} | task)
        words = [("node", "--index", it, "--keys", "keys", *settings) for it in (0, 1)]
        with ThreadPoolExecutor(2) as pool:
            ends = [*pool.map(lambda it: pulm(*it), words)]
        assert [it.returncode for it in ends] == [0, 0], ends
        assert any(said in it.stdout + it.stderr for it in ends), ends
    print(f"{megabytes(home):.0f} MB, with the bytecode of all that has run")
    assert megabytes(home) < 110

    assert pulm("status").stdout.startswith("Ended well: 2 finished.")
    done = pulm("report", "runs")
    assert done.returncode == 2
    assert "small install" in done.stderr
