"""The live page's web server: its files, its state, and the requests that make faults.

Whoever can reach the port may watch. Faults need the token. A foreign `Host` shows a name that was
rebound to this address, and a foreign `Origin` another site's script, so both are refused.
"""

import hmac
import json
import secrets
import socket
import sys
import threading
import time
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from socketserver import ThreadingTCPServer
from typing import Literal
from urllib.parse import parse_qs, urlsplit

from pydantic import Field

from pulm.errors import InputError, PulmError
from pulm.experiment.base import Section
from pulm.experiment.toml import checked
from pulm_lab.watch.watcher import Watcher
from pulm_net.addresses import Address, is_loopback, listen
from pulm_netem.plans.targets import parse_group
from pulm_netem.service.control import Request

LOOPBACK, DEFAULT_PORT = "127.0.0.1", 8470
MOST_BODY_BYTES = 2**14
TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


class _FaultRequest(Section):
    """What the page asks for. The netem service checks the amounts and the nodes."""

    do: Literal["cut", "partition", "loss", "kill", "pause", "restart", "heal"]
    links: str | None = None
    amount: str | None = None
    node: str | None = None
    groups: str = ""
    numbers: list[int] = Field(default_factory=list)

    def request(self) -> Request:
        if self.do == "heal":
            return {"heal": self.numbers}
        groups = [
            parse_group(text) for text in self.groups.replace(", ", ",").replace("|", " ").split()
        ]
        if self.do == "partition" and not groups:
            raise InputError("name the nodes on one side, as in 0-4 or 0,2,5.")
        fault = {"links": self.links, "amount": self.amount, "nodes": self.node, "groups": groups}
        return {"add": [{"kind": self.do} | {key: it for key, it in fault.items() if it}]}


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    timeout = 30
    disable_nagle_algorithm = True
    server: "PageServer"

    def do_GET(self) -> None:
        if self._is_foreign():
            return
        path, _, query = self.path.partition("?")
        if path == "/state":
            given = {key: values[0] for key, values in parse_qs(query).items()}
            known = given.get("points", "")[:9]
            has = given.get("edition", ""), int(known) if known.isdecimal() else 0
            began, state = time.monotonic(), self.server.watcher.state(*has, given.get("time", ""))
            self._reply(HTTPStatus.OK, state.encode())
            self.server.polled_at = began
        elif file := self.server.files.get(path):
            self._reply(HTTPStatus.OK, *file)
        else:
            self._refuse(HTTPStatus.NOT_FOUND, "there is no such page.")

    def do_POST(self) -> None:
        if self._is_foreign():
            return
        token, length = (
            self.headers.get("Authorization", ""),
            self.headers.get("Content-Length", ""),
        )
        if self.path != "/faults":
            self._refuse(HTTPStatus.NOT_FOUND, "there is no such page.")
        elif not hmac.compare_digest(token.encode(), f"Bearer {self.server.token}".encode()):
            self._refuse(
                HTTPStatus.FORBIDDEN, "faults need the token. Open the address that pulm printed."
            )
        elif not (length.isdecimal() and int(length[:9]) <= MOST_BODY_BYTES):
            self._refuse(HTTPStatus.BAD_REQUEST, "the request is too long, or states no length.")
        else:
            # A fault that cannot be made is an answer too. Browsers log every other status.
            self._reply(HTTPStatus.OK, json.dumps(self._make_faults(int(length))).encode())

    def _make_faults(self, length: int) -> dict[str, object]:
        try:
            asked = checked(_FaultRequest, json.loads(self.rfile.read(length)), "the request")
            return {"notes": self.server.watcher.make_faults(asked.request())}
        except (ValueError, RecursionError):
            return {"error": "the request is not JSON."}
        except PulmError as error:
            return {"error": str(error)}

    def _is_foreign(self) -> bool:
        """Refuse the request, and return True, unless it is for this server and from its page."""
        host, origin = self.headers.get("Host", ""), self.headers.get("Origin")
        name = ""
        with suppress(ValueError):
            name = "" if "@" in host else urlsplit(f"//{host}").hostname or ""
        own = self.connection.getsockname()[0].removeprefix("::ffff:")
        if not (is_loopback(name) or name in (own, *self.server.names)):
            self._refuse(HTTPStatus.FORBIDDEN, "this Host is not ours. Use the machine's address.")
        elif origin not in (None, f"http://{host}"):
            self._refuse(HTTPStatus.FORBIDDEN, "requests from other sites are refused.")
        else:
            return False
        return True

    def _refuse(self, status: HTTPStatus, why: str) -> None:
        self.close_connection = True  # A body may be unread.
        self._reply(status, json.dumps({"error": why}).encode())

    def _reply(self, status: HTTPStatus, body: bytes, kind: str = "application/json") -> None:
        self.send_response_only(status)
        own = {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(body))}
        for name, value in (HEADERS | own).items():
            self.send_header(name, value)
        if self.close_connection:
            self.send_header("Connection", "close")
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: object) -> None:
        pass


class PageServer(ThreadingTCPServer):
    """Takes its port at once, so that a bad address fails before a run starts."""

    daemon_threads = True
    watcher: Watcher

    def __init__(self, address: str | None) -> None:
        super().__init__((LOOPBACK, 0), _Handler, bind_and_activate=False)
        self.socket.close()
        self.files = _page_files()
        wanted = (
            Address.parse(address, DEFAULT_PORT) if address else Address(LOOPBACK, DEFAULT_PORT)
        )
        try:
            self.socket = listen(wanted)
        except InputError:
            if address:
                raise
            self.socket = listen(Address(LOOPBACK, 0))
        self.token, self.polled_at = secrets.token_urlsafe(16), float("-inf")
        self.is_local = is_loopback(wanted.host)
        machine = socket.gethostname().lower()
        everywhere = wanted.host in ("0.0.0.0", "::")
        self.names = () if self.is_local else (machine, f"{machine}.local", wanted.host.lower())
        shown = Address(machine if everywhere else wanted.host, self.socket.getsockname()[1])
        self.url = f"http://{shown}/#token={self.token}"
        self._thread = threading.Thread(target=self.serve_forever, args=[0.2], daemon=True)

    def start(self, watcher: Watcher) -> None:
        self.watcher = watcher
        self._thread.start()

    @property
    def has_started(self) -> bool:
        return self._thread.is_alive()

    def close(self) -> None:
        if self.has_started:
            self.shutdown()
            self.watcher.close()
        self.socket.close()

    def handle_error(self, request: object, client_address: object) -> None:
        if not isinstance(sys.exception(), OSError):  # A browser may hang up.
            super().handle_error(request, client_address)  # type: ignore[arg-type]


def _page_files() -> dict[str, tuple[bytes, str]]:
    """Return the content and the type of each file, by its path. D3 comes from its own package."""
    found = [
        *(files("pulm_lab.watch") / "static").iterdir(),
        files("xstatic.pkg.d3") / "data/d3.js",
    ]
    kinds = {file: TYPES.get(file.name.rpartition(".")[2]) for file in found}
    served = {f"/{file.name}": (file.read_bytes(), kind) for file, kind in kinds.items() if kind}
    return served | {"/": served["/index.html"]}
