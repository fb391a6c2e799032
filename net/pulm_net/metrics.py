"""Serving metrics to Prometheus, and /ready and /alive to probes.

prometheus_client's own server has no routes for probes, and cannot wait for a last scrape.
"""

import atexit
import sys
import threading
import time
from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import NamedTuple

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from pulm_net.addresses import Address, listen

LAST_SCRAPE_SECONDS = 2.0
# Further senders are summed as sender="other", so that series grow with n and not with n².
MOST_SENDERS = 16
MOST_WARNINGS = 4
STARTING, RECOVERING, RUNNING, FINISHED = 1, 2, 3, 4
"""The values of pulm_state."""
Probe = Callable[[], bool]
PROBES = "/ready", "/alive"


class TextCollector(Collector):
    """A collector that writes some of its series itself, where the library would be too slow."""

    @abstractmethod
    def text(self) -> str:
        """Return whole metric families, in Prometheus's text format."""


class _Served(NamedTuple):
    collector: Collector
    probes: Mapping[str, Probe]


class _MergedRegistry(CollectorRegistry):
    """The metrics of several collectors. Of two families with one name, the first counts."""

    def __init__(self, collectors: list[Collector]) -> None:
        super().__init__()
        self._collectors = collectors

    def collect(self) -> Iterable[Metric]:
        families: dict[str, Metric] = {}
        for collector in self._collectors:
            for family in collector.collect():
                families.setdefault(family.name, family)
        return families.values()


class _Handler(BaseHTTPRequestHandler):
    """Serves one HTTP connection.

    A scrape holds up the round, so the connection is kept open and nothing is compressed.
    """

    protocol_version = "HTTP/1.1"
    timeout = 120
    disable_nagle_algorithm = True
    wbufsize = 2**16
    server: "_Server"

    def do_GET(self) -> None:
        served = [it for _, it in sorted(self.server.served.items())]
        if self.path in PROBES:
            self.send_response_only(200 if all(it.probes[self.path]() for it in served) else 503)
            self.send_header("Content-Length", "0")
            self.end_headers()
            return
        began, collectors = time.monotonic(), [it.collector for it in served]
        texts = (it.text() for it in collectors if isinstance(it, TextCollector))
        body = generate_latest(_MergedRegistry(collectors)) + "".join(texts).encode()
        self.send_response_only(200)
        self.send_header("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)
        self.wfile.flush()
        self.server.scraped = began

    def log_message(self, format: str, *args: object) -> None:
        pass


class _Server(ThreadingTCPServer):
    daemon_threads = True

    def __init__(self, address: Address) -> None:
        super().__init__(address, _Handler, bind_and_activate=False)
        self.socket.close()
        self.socket, self.scraped = listen(address), float("-inf")
        self.served: dict[int, _Served] = {}

    def handle_error(self, request: object, client_address: object) -> None:
        if not isinstance(sys.exception(), OSError):  # A scraper may hang up.
            super().handle_error(request, client_address)  # type: ignore[arg-type]

    def await_last_scrape(self) -> None:
        """Let a scraper that comes every second see how we ended: finished, or with a NaN."""
        ended = time.monotonic()
        while self.scraped < ended and time.monotonic() < self.scraped + LAST_SCRAPE_SECONDS:
            time.sleep(0.02)


_servers: dict[Address, _Server] = {}


def serve_metrics(
    address: Address,
    collector: Collector,
    ready: Probe = lambda: True,
    alive: Probe = lambda: True,
    rank: int = 0,
) -> None:
    """Answer scrapes from a thread, for as long as the process lives.

    A later call for the same address and `rank`, as by a script's second `join`, replaces the
    collector. A collector of a higher rank adds the metrics that the lower ones lack.
    """
    server = _servers.get(address) or _Server(address)
    server.served[rank] = _Served(collector, dict(zip(PROBES, (ready, alive), strict=True)))
    if address not in _servers:
        _servers[address] = server
        threading.Thread(target=server.serve_forever, args=[60], daemon=True).start()
        atexit.register(server.await_last_scrape)


def by_reason(name: str, help: str, counts: Mapping[str, int]) -> Metric:
    family = CounterMetricFamily(name, help, labels=["reason"])
    for reason, count in list(counts.items()):
        family.add_metric([reason], count)
    return family


def silent_senders(seconds: Mapping[int, float]) -> Metric:
    help = "How long a sender has been silent, once that is longer than it should be."
    family = GaugeMetricFamily("pulm_silent_seconds", help, labels=["sender"])
    for sender, silent_for in seconds.items():
        family.add_metric([str(sender)], silent_for)
    return family


def warning_lines(lines: Sequence[str]) -> Metric:
    family = GaugeMetricFamily("pulm_warning", "1 for each recent warning.", labels=["text"])
    for line in dict.fromkeys(lines[:MOST_WARNINGS]):
        family.add_metric([line], 1)
    return family


def named_senders(senders: Iterable[int], node: int, nodes: int) -> list[int]:
    """Return the senders that get a label of their own.

    They are those whose indexes follow this node's, so no sender is left out by all nodes.
    """
    return sorted(senders, key=lambda sender: (sender - node) % nodes)[:MOST_SENDERS]
