"""Local runs, broken through the page's server and `pulm netem`, and seen by `pulm status`."""

import json
import os
import pty
import signal
import socket
import subprocess
from contextlib import closing

import psutil
import pytest

from pulm.runs.folder import RunFolder
from pulm_lab.watch.target import FolderTarget
from pulm_lab.watch.watcher import Watcher
from pulm_netem.verdicts.timeline import read_timeline
from tests.cli.running import Running, all_gone
from tests.support import PULM, also, flags, pulm, wait_for
from tests.watch.watched import CALM, FOREVER, states, warnings, watched

UP = "taking part"


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    folder = tmp_path_factory.mktemp("watched")
    with watched(folder, "run", "--watch", "--out=runs/one", *flags(FOREVER)) as page:
        page.folder = folder
        page.until(lambda now: states(now) == [UP] * 4 and now["delivered"], "the rounds")
        yield page


def test_only_this_pages_own_requests_with_the_token_make_faults(running):
    wish, token = json.dumps({"do": "kill", "node": "0"}), f"Bearer {running.token}"
    port = running.host.partition(":")[2]
    assert running.host.startswith("127.0.0.1:")
    for headers in [
        {},
        {"Authorization": "Bearer é"},
        {"Authorization": token[:-1]},
        {"Authorization": token, "Origin": "http://elsewhere.example"},
        {"Authorization": token, "Origin": "null"},
        {"Authorization": token, "Origin": "http://127.0.0.1:1"},
        {"Authorization": token, "Host": f"rebound.example:{port}"},
        {"Authorization": token, "Host": "127.0.0.1.example", "Origin": "http://127.0.0.1.example"},
    ]:
        assert running.request("POST", "/faults", wish, **headers)[0] == 403, headers
    for path in ("/", "/state", "/page.js"):
        assert running.request("GET", path, Host="rebound.example")[0] == 403
        assert running.request("GET", path, Origin="http://elsewhere.example")[0] == 403
        status, body = running.request("GET", path, Host=f"localhost:{port}")
        assert status == 200
        assert running.token.encode() not in body
    assert running.request("GET", "/../server.py")[0] == 404
    for body in ("{", "[]", "[" * 5000, '{"do": "heal", "numbers": [[]]}', '{"do": "weather"}'):
        assert b"error" in running.request("POST", "/faults", body, Authorization=token)[1]
    assert "no node 9" in running.do("kill", node="9")["error"]
    assert "not a group of nodes" in running.do("partition", groups="<b>")["error"]
    assert "out of range" in running.do("loss", links="all", amount="200%")["error"]
    assert running.do("heal") == {"notes": ["No fault made by hand was in force."]}


def test_a_fault_is_not_refused_for_a_look_from_before_the_nodes_started(running):
    class BeforeItsFirstLook(Watcher):
        def _watch(self):
            pass

    with closing(BeforeItsFirstLook(FolderTarget(running.folder / "runs/one"))) as watcher:
        assert watcher.make_faults({"heal": []}) == ["No fault made by hand was in force."]


@pytest.mark.thorough
def test_a_cut_is_one_way_outlasts_a_restart_and_is_written_down(running):
    def netem(*words):
        nowhere = os.environ | {"DOCKER_HOST": f"unix://{running.folder}/none"}
        done = pulm("netem", *words, cwd=running.folder, env=nowhere)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def only_that_link_is_cut(now):
        hears = [node["hears"] or {} for node in now["nodes"]]
        return hears[1].get("0") == 0 and (hears[0].get("1") or 0) > 0.9 < (hears[2].get("0") or 0)

    assert "is in force: cut of 0→1" in netem("cut", 0, 1)
    assert "delivered on 0→1." in warnings(running.until(only_that_link_is_cut, "the cut"))
    pid = (running.folder / "runs/one/node-1/pid").read_text()
    assert netem("restart", 1, "--run", "runs/one") == "Restarted node 1.\n"
    assert (running.folder / "runs/one/node-1/pid").read_text() != pid
    step = running.state()["now"]["status"]["step"]
    running.until(lambda now: (now["nodes"][1]["step"] or 0) > step + 60, "the new process")
    running.until(only_that_link_is_cut, "the cut again")
    assert [it["kind"] for it in json.loads(netem("list", "--json"))["faults"]] == ["cut"]
    netem("heal")
    running.until(lambda now: now["delivered"] == 1 and not now["warnings"], "the healing")
    episodes = read_timeline(running.folder / "runs/one")
    assert [it.kind for it in episodes if it.end_time] == ["restart", "cut"]


@pytest.mark.thorough
def test_status_is_a_health_check_by_folder_and_by_address(running):
    def status(*targets):
        done = pulm("status", *targets, "--json", cwd=running.folder)
        found = json.loads(done.stdout)
        assert done.returncode == (not found["ok"])
        return found

    groups = json.loads((running.folder / "runs/one/targets.json").read_text())
    addresses = [it for group in groups for it in group["targets"]]
    wait_for(lambda: status()["ok"] and status(*addresses)["ok"], "health")
    assert states(status(addresses[1])) == [UP, "unknown", "unknown", "unknown"]
    running.do("kill", node="2")
    running.do("pause", node="3")
    assert states(found := status("runs/one")) == [UP, UP, "down", "frozen"]
    assert (found["ok"], found["faults"]) == (False, ["kill of node 2", "freeze of node 3"])
    assert states(found := status(*addresses)) == [UP, UP, "down", "down"]
    assert addresses[3] in warnings(found)
    assert running.do("restart", node="2") == {"notes": ["Restarted node 2."]}
    running.until(lambda now: states(now) == [UP, UP, UP, "frozen"], "the restart")
    running.do("heal")
    running.until(lambda now: now["ok"] and states(now) == [UP] * 4, "the healing")

    running.do("pause", node="coordinator")
    running.until(lambda now: now["nodes"][0]["waits_for"] == "the coordinator", "the wait")
    assert "the coordinator, for" in pulm("status", cwd=running.folder).stdout
    running.do("heal")


@pytest.mark.thorough
def test_a_run_without_metrics_is_read_from_its_files_and_is_unhealthy_once_killed(tmp_path):
    with Running(tmp_path / "run", FOREVER) as run:
        run.reach(50)
        assert pulm("netem", "partition", "0,1", "--run", run.run.path).returncode == 0
        wait_for(lambda: "0-1 | 2-3" in pulm("status", run.run.path).stdout, "the split")
        assert pulm("netem", "heal", "--run", run.run.path).returncode == 0
        wait_for(lambda: pulm("status", run.run.path).returncode == 0, "the healing")
        children = run.children()
        for process in (run.process, *children):
            process.kill()
        assert all_gone(children)
        done = pulm("status", run.run.path)
    assert (done.returncode, done.stdout.splitlines()[0]) == (1, "Ended badly: 4 down.")
    assert "no local run of yours" in pulm("netem", "cut", 0, "--run", run.run.path).stderr


@pytest.mark.thorough
def test_a_node_that_is_killed_by_hand_for_good_makes_the_run_incomplete(tmp_path):
    settings = FOREVER | {"steps": 150, "runtime.death_timeout": 1}
    with Running(tmp_path / "run", settings) as run:
        run.reach(10)
        assert pulm("netem", "kill", 3, "--run", run.run.path).returncode == 0
        assert run.finish(status=1)["nodes_at_end"] == 3
    assert (done := pulm("status", run.run.path)).returncode == 1
    assert "problem: " in done.stdout
    (kill,) = read_timeline(run.run.path)
    assert 10 <= kill.start_round < kill.end_round
    assert not (run.run.path / "netem").is_symlink()
    assert pulm("report", run.run.path).returncode == 0


@pytest.mark.thorough
def test_at_a_terminal_the_result_stays_up_and_ctrl_c_then_keeps_the_runs_status(tmp_path):
    ours, theirs = pty.openpty()
    command = [*PULM, "run", "--watch", *flags({"nodes": 2, "steps": 5})]
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    with subprocess.Popen(command, cwd=tmp_path, **streams) as process:
        try:
            shown = b""
            while b"stays up" not in shown:
                shown += os.read(ours, 2**16)
            assert b"#token=" in shown
            assert [
                it for it in psutil.Process(process.pid).net_connections() if it.status == "LISTEN"
            ]
        finally:
            process.send_signal(signal.SIGINT)
    assert process.returncode == 0
    assert pulm("status", cwd=tmp_path).stdout.startswith("Ended well: 2 finished.")


def test_a_port_that_is_taken_fails_before_a_run_begins(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        done = pulm("run", "--watch", "--listen", address, cwd=tmp_path)
    assert (done.returncode, [*tmp_path.iterdir()]) == (2, [])
    assert "is in use" in done.stderr


@pytest.mark.parametrize("transport", [also("zmq"), also("multicast")])
def test_readings_are_watched_and_split_and_mobile_nodes_move(tmp_path, transport):
    (tmp_path / "sensor.py").write_text(
        "import time, pulm_node\nwith pulm_node.Readings() as it:\n    while True:\n"
        "        it.publish('heat', 10.0 * it.index + time.time() % 1e-3); time.sleep(0.05)"
    )
    settings = {"runtime.transport": transport, "runtime.max_age": 2, "network.loss": 0}
    settings |= {"network.kind": "mobile", "network.range": 1.4}
    with watched(tmp_path, "launch", "-n3", "--watch", *flags(settings), "sensor.py") as page:
        heat = lambda now: now["readings"].get("heat", {})  # noqa: E731
        before = page.until(lambda now: heat(now).get("nodes") == 3, "all readings")
        assert heat(before)["mean"] == pytest.approx(10, abs=0.01)
        page.do("partition", groups="0")
        after = page.until(lambda now: heat(now).get("nodes") == 1, "the split")
        assert before["nodes"][0]["position"] != after["nodes"][0]["position"]
        page.do("heal")
        page.until(lambda now: heat(now).get("nodes") == 3, "the healing")


@pytest.mark.thorough
def test_scripts_that_only_share_readings_leave_no_summary_and_have_ended_well(tmp_path):
    (tmp_path / "sensor.py").write_text("import pulm_node\npulm_node.Readings().publish('heat', 1)")
    assert pulm("launch", "-n2", "sensor.py", cwd=tmp_path).returncode == 0
    done = pulm("status", cwd=tmp_path)
    assert (done.returncode, done.stdout.splitlines()[0]) == (0, "Ended well: 2 finished.")


HANGS = """
import ctypes, pathlib, time, pulm_node
cluster = pulm_node.join()
cluster.average(1.0)
if cluster.index == 2:
    pathlib.Path("hangs").touch()
    ctypes.PyDLL(None).sleep(1000)  # This call keeps the GIL, so no thread serves the metrics.
time.sleep(1000)
"""


@pytest.mark.thorough
def test_status_fails_while_a_copy_hangs(tmp_path):
    (tmp_path / "script.py").write_text(HANGS)
    with watched(tmp_path, "launch", "-n3", "--watch", *flags(CALM), "script.py"):
        wait_for((tmp_path / "hangs").exists, "the hang")
        done = pulm("status", cwd=tmp_path)
    assert done.returncode == 1
    assert "problem: Node 2 is not in the rounds" in done.stdout


@pytest.mark.thorough
def test_files_too_show_that_a_run_can_do_without_a_node(tmp_path):
    settings = FOREVER | {"runtime.sync": "neighbours", "runtime.min_nodes": 3}
    with Running(tmp_path / "run", settings) as run:
        run.reach(20)
        assert pulm("netem", "kill", 3, "--run", run.run.path).returncode == 0
        assert "warning: Node 3 is down" in pulm("status", run.run.path).stdout


STATUS = """
import json, pathlib, time, pulm_node
cluster = pulm_node.join()
assert cluster.average(cluster.index).ok
cluster.log(loss=0.5, heat=7)
while not pathlib.Path("stop").exists():
    status = cluster.status()
    pathlib.Path(f"part-{cluster.index}").write_text(status.to_json())
    pathlib.Path(f"part-{cluster.index}").replace(f"status-{cluster.index}")
    time.sleep(0.05)
print(status)
"""


@pytest.mark.thorough
def test_a_scripts_status_has_whom_it_hears_and_nothing_of_who_hears_it(tmp_path):
    def seen_by(node):
        path = tmp_path / f"status-{node}"
        return json.loads(path.read_text()) if path.exists() else {"nodes": []}

    (tmp_path / "script.py").write_text(STATUS)
    settings = CALM | {"runtime.death_timeout": 2}
    with watched(
        tmp_path, "launch", "-n3", "--watch", "--out=run", *flags(settings), "script.py"
    ) as page:
        wait_for(lambda: states(seen_by(0)) == states(seen_by(1)) == [UP] * 3, "all three")
        assert "is in force" in str(page.do("cut", links="0->1"))
        wait_for(lambda: states(seen_by(1)) == ["not heard", UP, UP], "the cut")
        assert seen_by(1)["nodes"][1]["hears"]["0"] == 0
        own = wait_for(lambda: states(it := seen_by(0)) == [UP] * 3 and it, "node 0's view")
        assert (own["ok"], own["warnings"], own["logged"]) == (True, [], {"heat": 7})
        assert [node["hears"] for node in own["nodes"][1:]] == [None, None]
        page.do("kill", node="2")
        (tmp_path / "stop").touch()
        assert page.process.wait() == 1
    output = page.log.read_text()
    assert "a fault had killed node 2" in output
    assert "[node 1] warning: This node does not hear node" in output
    assert pulm("status", RunFolder(tmp_path / "run").path).returncode == 1


def test_a_node_that_is_alone_has_a_status():
    from pulm_node import join

    assert (status := join().status()).ok
    assert str(status).startswith("Running, and healthy: 1 taking part.")


@pytest.mark.thorough
def test_launch_shows_a_scripts_progress(tmp_path):
    (tmp_path / "script.py").write_text(
        "import time, pulm_node\ncluster = pulm_node.join()\ncluster.log(loss=0.25)\n"
        "for _ in range(30):\n    cluster.average(1.0); time.sleep(0.1)"
    )
    done = pulm("launch", "-n2", "script.py", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert any(it.startswith("step ") and " loss 0.2500 " in it for it in done.stderr.splitlines())
