"""Fetching the metrics of many processes at once. One that is slow holds up none of the others."""

import socket
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial
from http.client import HTTPConnection, HTTPException
from threading import Thread
from typing import Generic, TypeVar
from urllib.parse import urlencode

from pulm.errors import InputError
from pulm_lab.watch.samples import Samples, parse_metrics
from pulm_net.addresses import METRICS_PORT, Address, is_loopback

T = TypeVar("T")
TIMEOUT = 6.0
"""A process that takes longer to answer counts as gone. Until then, its last answer stands."""
MOST_BYTES = 2**26
FEDERATE = "/federate?" + urlencode({"match[]": '{__name__=~"pulm_.+"}'})


def parse_address(text: str) -> Address:
    """Read HOST, HOST:PORT or a URL of metrics."""
    if "://" in (bare := text.removeprefix("http://")):
        raise InputError(f"{text} is not plain HTTP. Write HOST:PORT, or use an SSH tunnel.")
    return Address.parse(bare.rstrip("/").removesuffix("/metrics"), METRICS_PORT)


class _Endpoint:
    """One process, or a Prometheus that has scraped many. Its connection is kept open."""

    def __init__(self, ip: str, address: Address) -> None:
        self._web, self._host = HTTPConnection(ip, address.port, TIMEOUT), str(address)
        self._path = "/metrics"

    def read(self) -> Samples | None:
        for may_be_stale in (self._web.sock is not None, False):
            try:
                if "\nprometheus_build_info" in (text := self._get()):
                    self._path = FEDERATE
                    text = self._get()
                return parse_metrics(text, time.time())
            except (OSError, HTTPException) as error:
                self._web.close()
                if isinstance(error, TimeoutError) or not may_be_stale:
                    break
        return None

    def _get(self) -> str:
        self._web.request("GET", self._path, headers={"Host": self._host})
        reply = self._web.getresponse()
        body = reply.read(MOST_BYTES)
        if reply.status != 200 or reply.read(1):
            raise HTTPException
        return body.decode(errors="replace")


class _Latest(Generic[T]):
    """The latest result of a call that may block, made again in the background when asked."""

    def __init__(self, call: Callable[[], T | None]) -> None:
        self._call, self._thread = call, Thread()
        self.result: T | None = None
        self.is_slow = False
        """Whether the last call took until its timeout. It is not worth waiting for then."""

    def refresh(self) -> Thread:
        # A pool's threads would keep the command from ending until a frozen node has answered.
        if not self._thread.is_alive():
            self._thread = Thread(target=self._run, daemon=True)
            self._thread.start()
        return self._thread

    def _run(self) -> None:
        began = time.monotonic()
        self.result = self._call()
        self.is_slow = time.monotonic() - began >= TIMEOUT


def _look_up(address: Address) -> list[str]:
    """Return the IP addresses of a name, which may stand for many processes, as under Compose."""
    try:
        found = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        return []
    family = min(it[0] for it in found)  # IPv4, if there is any
    return sorted({str(it[4][0]) for it in found if it[0] == family})


class Scraper:
    """Scrapes the same addresses again and again."""

    def __init__(self, addresses: Sequence[Address]) -> None:
        self._lookups = {it: _Latest(partial(_look_up, it)) for it in addresses}
        self._endpoints: dict[tuple[Address, str], _Latest[Samples]] = {}

    def scrape(self, seconds: float, skipped: Collection[Address] = ()) -> Samples:
        """Return the newest answers, after waiting for them for so many seconds at most."""
        deadline, lookups = time.monotonic() + seconds, self._lookups.items()
        due = (it for at, it in lookups if not (it.result and is_loopback(at.host)))
        _refresh(due, deadline - seconds / 2)
        self._endpoints = {
            (at, ip): self._endpoints.get((at, ip)) or _Latest(_Endpoint(ip, at).read)
            for at, lookup in lookups
            for ip in lookup.result or ()
            if at not in skipped
        }
        _refresh(self._endpoints.values(), deadline)
        merged, answered = Samples(), set()
        for (address, _), endpoint in self._endpoints.items():
            if (its := endpoint.result) and (its.nodes or its.live or its.faults is not None):
                merged.merge(its)
                answered.add(address)
        merged.unanswered = [str(address) for address in self._lookups if address not in answered]
        return merged


def _refresh(calls: Iterable[_Latest[T]], deadline: float) -> None:
    for call, thread in [(call, call.refresh()) for call in calls]:
        thread.join(0 if call.is_slow else max(0.0, deadline - time.monotonic()))
