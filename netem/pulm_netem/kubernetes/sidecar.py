"""The one container with NET_ADMIN in a node's pod.

It listens nowhere, sets the rules that the service gives it, and removes them when it loses its
connection to the service.

    python -m pulm_netem.kubernetes.sidecar SERVICE NODE ADDRESS
"""

import logging
import socket
import subprocess
import sys
import time
from contextlib import closing, suppress

from pulm.errors import RunError
from pulm_net.process import prepare_service, stop_on_signals
from pulm_netem.kubernetes.protocol import PORT, PROBES, TIMEOUT, Answer, Connection, Hello, Order
from pulm_netem.plans.faults import BARRIER
from pulm_netem.platform import start_rules
from pulm_netem.rules import CLEAR, Backend, ImpairedLink, backends

log = logging.getLogger("pulm")
AFTER_PROBE = f"tc qdisc del dev lo clsact 2>/dev/null || true{CLEAR}"


def shell(commands: str) -> str:
    done = subprocess.run(["sh", "-ec", commands], capture_output=True, text=True)
    if done.returncode:
        raise RunError(" ".join(done.stderr.split()))
    return done.stdout


def passes(probe: str) -> bool:
    """Try a probe on the pod's own loopback, since a new namespace would need SYS_ADMIN."""
    try:
        shell(AFTER_PROBE + probe)
    except RunError:
        return False
    finally:
        shell(AFTER_PROBE)
    return True


def connect(service: str) -> Connection:
    return Connection(socket.create_connection((service, PORT), TIMEOUT))


def follow_orders(connection: Connection, hello: Hello) -> None:
    connection.send(hello)
    rules: Backend | None = None
    while True:
        order = connection.receive(Order, None)
        try:
            kind = backends("udp" if order.datagrams else "zmq")[order.backend]
            rules = rules or start_rules(kind, shell, str(hello.address))
            if order.rules is None:
                answer = Answer(packets=rules.packets())
            else:
                wanted, answer = order.rules.items(), Answer()
                rules.apply({i: ImpairedLink(str(at), it, i == BARRIER) for i, (at, it) in wanted})
        except RunError as error:
            answer = Answer(error=str(error))
        connection.send(answer)


def main(service: str, node: str, address: str) -> None:
    stop_on_signals()
    prepare_service()
    passed = [name for name, probe in PROBES.items() if passes(probe)]
    hello = Hello.model_validate({"node": node, "address": address, "passes": passed})
    log.info("waiting for the rules of %s", service)
    while True:
        with suppress(OSError, RunError), closing(connect(service)) as connection:
            try:
                follow_orders(connection, hello)
            finally:
                shell(CLEAR)
        time.sleep(1)


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        main(*sys.argv[1:])
