"""What one coordinator can carry: its processor time for each node in each round."""

import json
import resource
import subprocess
import sys
from dataclasses import asdict

import psutil
import zmq

from pulm_coordinator import protocol
from pulm_coordinator.rounds import Vote
from pulm_coordinator.server import CoordinatorOptions
from pulm_net.addresses import Address, listen
from pulm_net.frames import Identity

VOTING = protocol.Report(protocol.State.UP_TO_DATE, 0, 0, vote=Vote(up_to_date=True))
IDENTITY = Identity.of(bytes(8), "")


def cost(nodes: int, rounds: int) -> tuple[float, float]:
    """Return the coordinator's microseconds for a node and round, and its megabytes.

    One process plays all the nodes, each on a connection of its own.
    """
    options = json.dumps(asdict(CoordinatorOptions(nodes, bytes(8).hex(), "", 600, 600, 0)))
    with listen(Address("127.0.0.1", 0)) as listener, zmq.Context() as context:
        context.max_sockets = nodes + 16
        command = [sys.executable, "-m", "pulm_coordinator", options, str(listener.fileno())]
        streams = {"stdin": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        with psutil.Popen(command, pass_fds=[listener.fileno()], **streams) as coordinator:
            dealers = [context.socket(zmq.DEALER) for _ in range(nodes)]
            for dealer in dealers:
                dealer.linger, dealer.rcvtimeo = 0, 120_000
                dealer.connect(f"tcp://127.0.0.1:{listener.getsockname()[1]}")
            for round in range(rounds + 1):
                if round == 1:
                    before = sum(coordinator.cpu_times()[:2])
                for node, dealer in enumerate(dealers):
                    report = VOTING._replace(node=node, round=round)
                    dealer.send(protocol.encode_report(IDENTITY, report))
                for dealer in dealers:
                    while protocol.decode_answer(dealer.recv()).round != round + 1:
                        pass
            spent, memory = sum(coordinator.cpu_times()[:2]) - before, coordinator.memory_info().rss
            for dealer in dealers:
                dealer.close()
    return 1e6 * spent / nodes / rounds, memory / 1e6


def main() -> None:
    files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (files, files))
    for nodes in (10, 100, 1000, 5000):
        if 2 * nodes + 100 > files:
            print(f"{nodes:>6} nodes: skipped, since a process may open only {files} files")
            continue
        spent, megabytes = cost(nodes, 50_000 // nodes)
        print(f"{nodes:>6} nodes: {spent:.0f} µs a node and round, {megabytes:.0f} MB", flush=True)


if __name__ == "__main__":
    main()
