"""The chart on a real cluster of two hosts."""

import json

import pytest

from pulm import predict
from tests.deploy.kube import Release, namespace
from tests.deploy.test_files import FILL_SHARED_MEMORY
from tests.support import ROOT, pulm, wait_for

pytestmark = [pytest.mark.kubernetes, pytest.mark.timeout(600)]
NODES = 4


@pytest.fixture(scope="module")
def live():
    with namespace("privileged") as name:
        release = Release(name)
        release.install(
            f"--set=nodes={NODES},faults.enabled=true,faults.strength=0,spread=require",
            "--set=settings.network.kind=full,settings.network.loss=0.0",
            "--set=env[0].name=PULM_PACKAGES,env[0].value=/runs/mine",
        )
        yield release


def test_a_bad_experiment_is_named_and_a_finite_run_ends_once_and_replays(live, tmp_path):
    """This test requests the `live` fixture so that its release starts up during the test."""
    table = ROOT / "examples/table/pumps.csv"
    printed = pulm("train", table, "--nodes=3", "--dry-run").stdout
    (tmp_path / "pumps.toml").write_text(printed.replace(str(table), table.name))
    flags = "--set=nodes=3,prometheus.enabled=false", f"--set-file=experiment={tmp_path}/pumps.toml"
    with namespace("restricted") as name:
        release = Release(name, "once")
        refused = release.install(*flags, check=False)
        assert refused.returncode
        assert "error: /experiment/pumps.csv does not exist" in refused.stdout + refused.stderr
        assert not release.kubectl("get", "pods,configmaps", "-l", "app.kubernetes.io/name=pulm")

        release.install(*flags, rf"--set-file=files.pumps\.csv={table}")
        for node in range(3):
            release.says(node, "Finished")
            there = f"once-node-{node}:/runs/latest/node-{node}"
            release.kubectl("cp", there, tmp_path / f"run/node-{node}")
        assert (
            "match, bit for bit"
            in pulm("replay", tmp_path / "run", f"--set=task.data={table}").stdout
        )
        assert predict(tmp_path / "run/node-0", table).scores["labelled"] > 0.9

        release.kubectl("delete", "pod", "once-node-1")
        release.says(1, "Finished")
        assert "keeps its files" not in release.log(1)
        for pod in release.pods():
            assert pod["status"]["containerStatuses"][0]["restartCount"] == 0
            assert not any("projected" in volume for volume in pod["spec"]["volumes"])


def test_by_the_clock_pods_train_over_udp_with_no_coordinator(tmp_path):
    runtime = {"sync": "clock", "transport": "udp", "pace": 0.05, "listen_seconds": 15}
    settings = {"steps": 30, "runtime": runtime, "network": {"kind": "full", "loss": 0}}
    with namespace("restricted") as name:
        release = Release(name, "clock")
        release.install(
            "--set=nodes=3,prometheus.enabled=false", f"--set-json=settings={json.dumps(settings)}"
        )
        for node in range(3):
            release.says(node, "Finished.")
            assert "By the clock" in release.log(node)
            there = f"clock-node-{node}:/runs/latest/node-{node}"
            release.kubectl("cp", there, tmp_path / f"run/node-{node}")
    assert "match, bit for bit" in pulm("replay", tmp_path / "run").stdout


def test_a_claim_that_not_all_pods_can_mount_is_named(tmp_path):
    def install(mode, value="data.claim"):
        spec = {"accessModes": [mode], "resources": {"requests": {"storage": "1Mi"}}}
        claim = {"apiVersion": "v1", "kind": "PersistentVolumeClaim", "spec": spec}
        (tmp_path / "claim").write_text(json.dumps(claim | {"metadata": {"name": mode.lower()}}))
        release.kubectl("apply", "-f", tmp_path / "claim")
        return release.install("--dry-run=server", f"--set={value}={mode.lower()}", check=False)

    with namespace("restricted") as name:
        release, warning = Release(name), "WARNING: the data's claim is ReadWriteOnce,"
        assert warning in install("ReadWriteOnce").stdout
        as_volume = install("ReadWriteOnce", "data.volume.persistentVolumeClaim.claimName")
        assert warning in as_volume.stdout
        assert "every pod mounts it" in install("ReadWriteOncePod").stderr
        shared = install("ReadOnlyMany")
        assert (shared.returncode, "WARNING" in shared.stdout) == (0, False)


def test_a_node_has_the_users_variable_and_room_in_shared_memory(live):
    live.holds('pulm_state{node="0"} == 3')
    script = f"{FILL_SHARED_MEMORY} && echo $OMP_NUM_THREADS $PULM_PACKAGES"
    assert live.kubectl("exec", "pulm-node-0", "--", "sh", "-c", script) == "1 /runs/mine\n"


def test_it_trains_encrypted_on_both_hosts_and_prometheus_sees_all(live):
    live.holds(f"count(pulm_state == 3) == {NODES} and count(up == 1) == {NODES + 2}")
    live.holds("pulm:consensus_error:estimate < 1e-3 and on () min(pulm_step) > 10")
    assert len({pod["spec"]["nodeName"] for pod in live.pods()}) == 2
    live.kubectl("wait", "--for=condition=Ready", "pods", "--all")
    greeting = "exec 3<>/dev/tcp/pulm-node-1.pulm-node/5555; printf '\\xff%8s\\x7f\\x03' >&3"
    greeting += "; head -c 17 <&3 | tail -c 5"  # ZeroMQ answers with its security mechanism.
    assert live.kubectl("exec", "pulm-node-0", "--", "bash", "-c", greeting) == "CURVE"


def test_a_cut_between_the_hosts_bites_and_heals(live):
    hosts = [pod["spec"]["nodeName"] for pod in live.pods()]
    here = [node for node, host in enumerate(hosts) if host == hosts[0]]
    there = min({*range(NODES)} - {*here})
    heard = 'rate(pulm_messages_total{{fate="heard",node="0",sender="{}"}}[3s])'.format
    live.holds(f"{heard(there)} > 5")
    assert "is in force" in live.netem("partition", ",".join(map(str, here))).stdout
    live.holds(f"{heard(there)} == 0 and on () {heard(here[1])} > 0")
    live.holds('pulm_netem_faults{kind="partition",origin="manual"} == 1')
    assert "kubectl delete pod" in live.netem("kill", "1", check=False).stderr
    live.netem("heal")
    live.holds(f"{heard(there)} > 5")
    assert not json.loads(live.netem("list", "--json").stdout)["faults"]


def test_a_deleted_pod_comes_back_from_its_checkpoint_and_gets_its_faults_again(live):
    (step,) = live.holds('pulm_step{node="2"} > 10')
    live.netem("cut", "1", "2")
    live.kubectl("delete", "pod", "pulm-node-2")
    wait_for(lambda: "loaded the checkpoint" in live.log(2), "the checkpoint", limit=180)
    assert int(live.log(2).partition("checkpoint of step ")[2].split()[0]) >= step
    live.holds('pulm_restarts_total{node="2"} == 1 and pulm_state == 3')
    live.holds('rate(pulm_messages_total{fate="heard",node="0",sender="2"}[3s]) > 5')
    heard = 'rate(pulm_messages_total{{fate="heard",node="2",sender="{}"}}[3s])'.format
    live.holds(f"{heard(1)} == 0 and on () {heard(0)} > 5")
