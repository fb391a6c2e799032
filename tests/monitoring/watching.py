"""A real Prometheus, and a run for it to watch."""

import json
import os
import socket
import subprocess
from contextlib import contextmanager
from pathlib import Path
from urllib.error import HTTPError
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

import yaml

from tests.support import PULM, ROOT, flags, wait_for

DASHBOARD = json.loads((ROOT / "dashboards/grafana/pulm.json").read_bytes())
RULES = ROOT / "dashboards/prometheus/rules.yml"


def program(name):
    return str(Path(os.environ["PULM_TEST_PROMETHEUS"], name))


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as holder:
        return holder.getsockname()[1]


def get(address, path):
    """The answer's text, or None while nobody is ready there."""
    try:
        with build_opener(ProxyHandler({})).open(f"http://{address}{path}", timeout=30) as answer:
            return answer.read().decode()
    except HTTPError as error:
        if error.code != 503:
            raise AssertionError(error.read().decode()) from None
    except OSError:
        pass
    return None


def dashboard_queries():
    """Every query of a panel or of a shading, by a name: its PromQL, and whether it is instant."""
    queries = {
        f"{panel['type']} {panel['title']} {target['refId']}": (target["expr"], target["instant"])
        for panel in DASHBOARD["panels"]
        for target in panel["targets"]
    }
    return queries | {a["name"]: (a["expr"], False) for a in DASHBOARD["annotations"]["list"]}


class Prometheus:
    def __init__(self, port):
        self.address = f"127.0.0.1:{port}"
        wait_for(lambda: get(self.address, "/-/ready"), "Prometheus")

    def api(self, path, **parameters):
        return json.loads(get(self.address, f"/api/v1/{path}?{urlencode(parameters)}"))["data"]

    def query(self, expr, **parameters):
        return self.api("query", query=expr, **parameters)["result"]

    def by_node(self, expr):
        return {int(s["metric"]["node"]): float(s["value"][1]) for s in self.query(expr)}

    def history(self, metric):
        """The samples of a metric with one series, by their times."""
        series = self.query(f"{metric}[10m]")
        return {time: float(value) for one in series for time, value in one["values"]}

    def firing(self, alert):
        found = self.query(f'ALERTS{{alertname="{alert}", alertstate="firing"}}')
        return [series["metric"] for series in found]


@contextmanager
def running(command):
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    try:
        yield process
    finally:
        process.terminate()
        process.wait()


@contextmanager
def local_prometheus(folder, run):
    """One that watches a run folder, set up as docs/guides/monitoring.md says."""
    config = {
        "global": {"scrape_interval": "1s"},
        "rule_files": [str(RULES)],
        "scrape_configs": [
            {"job_name": "pulm", "file_sd_configs": [{"files": [str(run / "targets.json")]}]}
        ],
    }
    (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
    port = free_port()
    options = {
        "config.file": folder / "prometheus.yml",
        "storage.tsdb.path": folder / "samples",
        "web.listen-address": f"127.0.0.1:{port}",
        "log.level": "error",
    }
    with running([program("prometheus"), *(f"--{k}={v}" for k, v in options.items())]) as process:
        prometheus = Prometheus(port)
        prometheus.process = process
        yield prometheus


@contextmanager
def watched_run(out, settings):
    """`pulm run --metrics`, until the block ends. Yields the coordinator's and nodes' addresses."""
    with running([*PULM, "run", "--metrics", f"--out={out}", *flags(settings)]):
        wait_for((out / "targets.json").exists, "the targets")
        groups = json.loads((out / "targets.json").read_text())
        yield [target for group in groups for target in group["targets"]]
