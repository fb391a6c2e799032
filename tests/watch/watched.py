"""A command with a live page in the background, and the page's requests."""

import json
import re
import subprocess
from contextlib import contextmanager
from http.client import HTTPConnection
from urllib.parse import urlsplit

from tests.support import PULM, wait_for

CALM = {"network.kind": "full", "network.loss": 0, "runtime.grace": 0.3}
FOREVER = CALM | {"nodes": 4, "steps": "forever", "runtime.pace": 0.02, "algorithm.rounds": 3}


class Watched:
    def __init__(self, process, log):
        self.process, self.log = process, log

        def address():
            assert process.poll() is None, log.read_text()
            return re.search(r"http://\S+#token=(\S+)\n", log.read_text())

        found = wait_for(address, "the page's address")
        self.url, self.token, self.host = found[0].strip(), found[1], urlsplit(found[0]).netloc

    def request(self, method, path, body=None, **headers):
        web = HTTPConnection(self.host, timeout=60)
        try:
            web.request(method, path, body, headers)
            reply = web.getresponse()
            return reply.status, reply.read()
        finally:
            web.close()

    def state(self):
        return json.loads(self.request("GET", "/state")[1])

    def until(self, condition, what):
        return wait_for(lambda: condition(now := self.state()["now"]["status"]) and now, what, 200)

    def do(self, verb, **wish):
        body = json.dumps({"do": verb, **wish})
        return json.loads(
            self.request("POST", "/faults", body, Authorization=f"Bearer {self.token}")[1]
        )


@contextmanager
def watched(folder, *arguments, pulm=PULM, **options):
    log = folder / f"output-{len([*folder.glob('output-*')])}.txt"
    with log.open("w") as file:
        streams = {"stdin": subprocess.DEVNULL, "stdout": file, "stderr": file}
        process = subprocess.Popen([*pulm, *map(str, arguments)], cwd=folder, **streams, **options)
    try:
        yield Watched(process, log)
    finally:
        process.terminate()
        process.wait()
    assert "Traceback" not in log.read_text()


def states(status):
    return [node["state"] for node in status["nodes"]]


def warnings(status):
    return " ".join(it["text"] for it in status["warnings"])
