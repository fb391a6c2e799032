"""What `pulm launch` does around a script, whatever the script computes."""

import json
import os
import signal
import subprocess
from contextlib import contextmanager

import pytest

from pulm.runs.folder import RunFolder
from tests.support import PULM

HEAD = "import os, sys, time\nme = int(os.environ['PULM_INDEX'])\n"


@contextmanager
def launched(folder, program, *options):
    (folder / "script.py").write_text(HEAD + program)
    command = [*PULM, "launch", "-n", "2", *options, "script.py"]
    plain = {key: value for key, value in os.environ.items() if key != "PYTHONUNBUFFERED"}
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, cwd=folder, env=plain, **streams) as process:
        try:
            yield process
        finally:
            process.terminate()


def launch(folder, program, *options, status=0):
    with launched(folder, program, *options) as process:
        out, errors = process.communicate()
    assert process.returncode == status, errors
    return out, errors.decode()


def test_lines_are_marked_whole_and_on_their_own_stream(tmp_path):
    program = r"""
for line in range(300):
    for piece in (b"%d " % me, b"%d\n" % line):
        os.write(1, piece)
print(str(me) * 3_000_000)
os.write(1, b"\xff\x00\xfe\r\n\n")
sys.stderr.write("".join(f"\r{share}%" for share in range(101)) + "\nno end")
"""
    out, errors = launch(tmp_path, program)
    assert out.count(b"\n") == 2 * 303
    for node in range(2):
        mark = b"[node %d] " % node
        own = [line.removeprefix(mark) for line in out.split(b"\n") if line.startswith(mark)]
        counted = [b"%d %d" % (node, line) for line in range(300)]
        assert own == [*counted, b"%d" % node * 3_000_000, b"\xff\x00\xfe", b""]
        assert f"\n[node {node}] 100%\n" in errors
        assert f"\n[node {node}] no end\n" in errors
    assert "\r" not in errors


def test_output_is_not_held_back_and_last_words_come_through(tmp_path):
    program = """
import signal
signal.signal(signal.SIGTERM, lambda *_: (print("x" * 200_000), sys.exit()))
print("whole")
print("unfinished", end="")
time.sleep(1000)
"""
    with launched(tmp_path, program) as process:
        lines = {process.stdout.readline() for _ in range(4)}
        process.terminate()
        assert process.stdout.read().count(b"x") == 400_000
        assert process.wait() == 143
    assert lines == {
        b"[node %d] %s\n" % (n, it) for n in (0, 1) for it in (b"whole", b"unfinished")
    }


def test_it_ends_when_its_reader_has_gone(tmp_path):
    with launched(tmp_path, "while True: print('more')") as process:
        process.stdout.readline()
        process.stdout.close()
        assert b"BrokenPipeError" in process.stderr.read()
        assert process.wait() == 1


def test_it_does_not_wait_for_a_process_that_a_copy_left_behind(tmp_path):
    # `cat` keeps the copy's output open until the launcher's end closes its input.
    program = "import subprocess\nsubprocess.Popen(['cat'])\nprint('done')"
    assert launch(tmp_path, program)[0].count(b"done") == 2


def test_it_says_which_network_it_simulates_and_makes_a_run_folder(tmp_path):
    program = "print(os.environ['PULM_OUT'], os.environ['PULM_METRICS'], sep='|')"
    out, errors = launch(tmp_path, program, "--set=network.kind=ring", "--set=network.loss=0.25")
    assert "a ring" in errors
    assert "25% of messages are dropped" in errors
    (folder,) = (tmp_path / "runs").iterdir()
    assert RunFolder(folder).experiment.network.loss == 0.25
    assert (folder / "coordinator/log.txt").exists()
    assert f"[node 1] {folder}|\n" in out.decode()

    clean = "--set=network.kind=full", "--set=network.loss=0"
    out, errors = launch(tmp_path, program, "--out=mine", "--metrics", *clean)
    assert "No network is simulated" in errors
    _, nodes = json.loads((tmp_path / "mine/targets.json").read_text())
    assert f"[node 1] {tmp_path / 'mine'}|{nodes['targets'][1]}\n" in out.decode()
    assert "exists already" in launch(tmp_path, program, "--out=mine", status=2)[1]


@pytest.mark.parametrize(
    ("restarts", "lives", "said"),
    [
        (0, 1, "error: node 1 failed: it ended with status 1."),
        (1, 2, "error: node 1 failed 2 times and was given up"),
        (2, 3, "restarting node 1: it ended with status 1"),
    ],
)
def test_a_copy_is_restarted_only_as_often_as_was_asked(restarts, lives, said, tmp_path):
    program = """
if me == 1:
    print(file=open("lives", "a"), flush=True)
    assert os.path.getsize("lives") == 3
    open("done", "w")
while not os.path.exists("done"):
    time.sleep(0.02)
"""
    options = [f"--restarts={restarts}"] if restarts else []
    _, errors = launch(tmp_path, program, *options, status=int(lives < 3))
    assert said in errors
    assert "[node 1] AssertionError" in errors
    assert (tmp_path / "lives").stat().st_size == lives


def test_ctrl_c_reaches_the_scripts_as_under_python_and_a_second_one_stops_them(tmp_path):
    program = """
from pulm_node import join
cluster = join()
try:
    print("ready")
    while True:
        cluster.average(1.0)
except KeyboardInterrupt:
    print("saved")
finally:
    print("finally")
    time.sleep(1000 * me)
"""
    with launched(tmp_path, program) as process:
        assert all(process.stdout.readline().endswith(b"ready\n") for _ in range(2))
        process.send_signal(signal.SIGINT)
        said = {process.stdout.readline().decode() for _ in range(4)}
        assert said == {f"[node {j}] {it}\n" for j in range(2) for it in ("saved", "finally")}
        assert process.poll() is None
        process.send_signal(signal.SIGINT)
        assert process.wait() == 130
        assert b"Traceback" not in process.stderr.read()


def test_a_spawned_worker_imports_the_script_and_does_not_join(tmp_path):
    program = """
import multiprocessing
from pulm_node import join
cluster = join()
def work():
    print("works for", cluster.index, "of", cluster.nodes)
if __name__ == "__main__":
    (worker := multiprocessing.get_context("spawn").Process(target=work)).start()
    worker.join()
    print("worker exit", worker.exitcode, "mean", round(float(cluster.average(me).value), 6))
"""
    out = launch(tmp_path, program)[0].decode()
    assert out.count("worker exit 0 mean 0.5") == 2
    assert "[node 1] works for 1 of 2" in out


def test_a_folder_in_use_is_refused_with_advice_that_suits_a_script(tmp_path):
    (tmp_path / "run").mkdir()
    (tmp_path / "run/model.pt").touch()
    errors = launch(tmp_path, "", "--out=run", status=2)[1]
    assert "Choose another --out" in errors
    assert "--resume" not in errors
