"""Hosts on a made-up radio, whose links move and lose packets. It needs root."""

import subprocess
import threading
import time
from contextlib import ExitStack, contextmanager
from itertools import permutations

import numpy as np

from pulm import load_experiment
from pulm.tasks import build_task
from pulm_netem.plans.faults import Fault
from pulm_netem.rules import NftBackend
from tests.netem.lan import Lan
from tests.support import PULM, flags


class EveryPacket(NftBackend):
    LINK = ""


def radio_faults(nodes, up=0.35, loss=0.1, chain=False, seed=0):
    """Each directed link is up for this share of the seconds, and then loses some packets."""
    links = tuple(permutations(range(nodes), 2))
    far = tuple(link for link in links if chain and abs(link[0] - link[1]) > 1)
    return [
        Fault("move", "", links, amount=1 - up, period=1, seed=seed),
        Fault("loss", "", links, amount=loss),
        Fault("cut", "", far),
    ]


@contextmanager
def playing(lan, faults):
    """Keep the faults in force on the hosts, as they change from second to second."""
    over, began, failures = threading.Event(), time.monotonic(), []

    def play():
        try:
            while not over.wait(1 - (time.monotonic() - began) % 1):
                lan.apply(*faults, age=time.monotonic() - began)
        except Exception as error:
            failures.append(error)

    lan.apply(*faults)
    (player := threading.Thread(target=play)).start()
    try:
        yield
    finally:
        over.set()
        player.join()
    assert not failures


@contextmanager
def hosts(nodes, backend=EveryPacket):
    """Hosts whose links are whole until a fault is applied."""
    with Lan(range(nodes)) as lan:
        lan.take_over(backend)
        yield lan


@contextmanager
def radio(nodes, faults, backend=EveryPacket):
    with hosts(nodes, backend) as lan, playing(lan, faults):
        yield lan


def run_on(lan, folder, settings, limit=200):
    """Run a node on every host, and return their exit statuses. They write to `log`."""
    folder.mkdir(exist_ok=True)
    settings = {"nodes": len(lan.address), "runtime.interface": "eth1"} | settings
    on_a_group = settings.get("runtime.transport") == "multicast"
    peers = [] if on_a_group else [f"--peers={','.join(lan.address.values())}"]
    with ExitStack() as stack:
        log, processes = stack.enter_context((folder / "log").open("w")), []
        for node in lan.address:
            place = f"--index={node}", f"--out={folder / 'run'}", *peers
            words = [*lan.inside(node), *PULM, "node", *place, *flags(settings)]
            processes.append(stack.enter_context(subprocess.Popen(words, stdout=log, stderr=log)))
            stack.callback(processes[-1].kill)
        return [process.wait(limit) for process in processes]


def one_machines_loss(settings):
    """The loss after as many steps of plain gradient descent on all nodes' data."""
    task = build_task(experiment := load_experiment(None, settings))
    x = task.start(0)
    for step in range(experiment.steps):
        gradients = [task.gradient(node, x, step)[1] for node in range(experiment.nodes)]
        x = x - experiment.algorithm.step_size * np.mean(gradients, axis=0)
    return task.evaluate(x).loss
