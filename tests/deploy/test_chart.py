"""What the chart renders, for the parts that our cluster cannot run."""

import json

import pytest
import yaml

from tests.deploy.kube import command
from tests.support import ROOT

pytestmark = pytest.mark.kubernetes
CHART, SHIPPED = ROOT / "chart", ROOT / "dashboards"


def rendered(*flags):
    found = yaml.safe_load_all(command("helm", "template", "a", CHART, *flags).stdout)
    return {(it["kind"], it["metadata"]["name"][2:]): it for it in found if it}


def test_by_default_it_has_composes_images_and_files_and_publishes_nothing():
    command("helm", "lint", "--strict", CHART)
    objects = rendered()
    compose = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
    for name in "prometheus", "grafana":
        (container,) = objects["Deployment", name]["spec"]["template"]["spec"]["containers"]
        assert container["image"] == compose[name]["image"]
    assert {"name": "GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION", "value": "true"} in container[
        "env"
    ]
    grafana = objects["ConfigMap", "grafana"]["data"]
    assert grafana["pulm.json"] == (SHIPPED / "grafana/pulm.json").read_text()
    assert (
        yaml.safe_load(grafana["datasources.yml"])["datasources"][0]["url"]
        == "http://a-prometheus:9090"
    )
    assert {
        it["spec"].get("type", "ClusterIP")
        for (kind, _), it in objects.items()
        if kind == "Service"
    } == {"ClusterIP"}
    assert "NET_ADMIN" not in str(objects)
    assert objects["Secret", "keys"] != rendered()["Secret", "keys"]


def test_a_clusters_own_monitoring_gets_the_same_rules_and_dashboard():
    own = "monitoring.podMonitor=true,monitoring.rules=true,monitoring.dashboard=true"
    objects = rendered(f"--set={own},prometheus.enabled=false,monitoring.labels.release=theirs")
    assert {name for kind, name in objects if kind == "Deployment"} == {"coordinator"}
    assert objects["PodMonitor", "pods"]["metadata"]["labels"]["release"] == "theirs"
    rules = yaml.safe_load((SHIPPED / "prometheus/rules.yml").read_text())
    assert objects["PrometheusRule", "rules"]["spec"] == rules
    dashboard = objects["ConfigMap", "dashboard"]
    assert dashboard["metadata"]["labels"]["grafana_dashboard"] == "1"
    panels = json.loads(dashboard["data"]["pulm.json"])["panels"]
    assert {panel["datasource"]["uid"] for panel in panels} == {"prometheus"}


def test_values_reach_the_pods_and_users_text_stays_text(tmp_path):
    (tmp_path / "s.py").write_text(text := 'print("{{ .Values }}: \\n---\\n $(HOME)")\r\n\t# é')
    flags = (
        "gpus=2,data.claim=mine,nodeSelector.disk=fast,image.tag=1234567,settings.task.label=$(A)"
    )
    objects = rendered(f"--set-file=script={tmp_path}/s.py", f"--set={flags}")
    assert objects["ConfigMap", "experiment"]["data"] == {"script.py": text}
    pod = objects["StatefulSet", "node"]["spec"]["template"]["spec"]
    (node,) = pod["containers"]
    assert (node["image"], node["imagePullPolicy"]) == ("pulm:1234567", "IfNotPresent")
    assert node["resources"]["limits"] == {"nvidia.com/gpu": 2}
    assert "$$(A)" in str(node["env"])
    assert pod["nodeSelector"] == {"disk": "fast"}
    assert {"claimName": "mine", "readOnly": True} in [
        it.get("persistentVolumeClaim") for it in pod["volumes"]
    ]


def node_pod(*flags):
    return rendered(*flags)["StatefulSet", "node"]["spec"]["template"]["spec"]


def test_a_users_variable_replaces_ours_and_no_name_is_repeated():
    def variables(*flags):
        return node_pod("--set=faults.enabled=true", *flags)["containers"][0]["env"]

    ours = [it["name"] for it in variables("--set=gpus=1")]
    assert {"HOME", "OMP_NUM_THREADS", "PULM_INDEX"} <= {*ours}
    for names in ours, ["OMP_NUM_THREADS", "MINE", "MINE"]:
        given = [{"name": name, "value": f"0{place}"} for place, name in enumerate(names)]
        found = variables("--set=gpus=1", f"--set-json=env={json.dumps(given)}")
        assert sorted(it["name"] for it in found) == sorted({*ours, *names})
        last = {it["name"]: it for it in given}
        assert found[-len(last) :] == [*last.values()]


def test_a_node_with_gpus_finds_the_driver_where_gke_mounts_it():
    path = {"name": "LD_LIBRARY_PATH", "value": "/usr/local/nvidia/lib64"}
    assert path in node_pod("--set=gpus=1")["containers"][0]["env"]
    assert "LD_LIBRARY_PATH" not in str(node_pod())


def test_a_nodes_shared_memory_is_limited_only_by_its_memory():
    pod = node_pod()
    assert {"name": "shm", "emptyDir": {"medium": "Memory"}} in pod["volumes"]
    assert {"name": "shm", "mountPath": "/dev/shm"} in pod["containers"][0]["volumeMounts"]


def test_the_notes_advise_upgrades_that_keep_the_users_values():
    printed = command("helm", "install", "a", CHART, "--dry-run=client", "--set=maxNodes=20").stdout
    notes = printed.partition("\nNOTES:\n")[2]
    for change in "nodes=N", "faults.enabled=true":
        assert f"upgrade a CHART --reuse-values --set {change}\n" in notes
    assert "kubectl scale" not in notes
    assert notes.startswith("10 nodes are starting")


@pytest.mark.parametrize(
    ("flag", "words"),
    [
        ("nodes=0", "/nodes"),
        ("node=3", "'node' not allowed"),
        ("faults.strength=11", "/faults/strength"),
        ("maxNodes=5", "nodes is above maxNodes"),
        ("settings.nodes=5", "Set nodes"),
        ("env[0].value=a", "/env/0"),
    ],
)
def test_a_bad_value_is_named(flag, words):
    done = command("helm", "template", "a", CHART, f"--set={flag}", check=False)
    assert done.returncode
    assert words in done.stderr
