"""The start-up banner of `docker compose up`, which gives the dashboard's address.

The banner is printed once rounds or readings have begun and Grafana answers. The arguments are the
URLs of any node's metrics, of Grafana's health check, and of the dashboard as the user reaches it.
"""

import signal
import sys
import time
from http.client import HTTPException
from urllib.request import ProxyHandler, build_opener

from prometheus_client.parser import text_string_to_metric_families


def _fetch(url: str) -> str:
    try:
        # Docker hands the host's proxy on to containers, but the proxy cannot resolve their names.
        with build_opener(ProxyHandler({})).open(url, timeout=5) as reply:
            return str(reply.read().decode())
    except (OSError, HTTPException):
        return ""


def _has_begun(metrics: str) -> bool:
    families = text_string_to_metric_families(_fetch(metrics))
    signs = (it.samples for it in families if it.name in ("pulm_round", "pulm_reading_nodes"))
    return any(sample.value for samples in signs for sample in samples)


def main(metrics: str, health: str, dashboard: str) -> None:
    while not (_has_begun(metrics) and _fetch(health)):
        time.sleep(1)
    print(f"Watch the cluster at {dashboard}")
    print("Break it with: docker compose exec netem pulm netem partition 0", flush=True)
    signal.pause()  # `docker compose up --wait` takes a service that has ended for a failure.


if __name__ == "__main__":
    main(*sys.argv[1:])
