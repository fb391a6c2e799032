"""Hosts on a made-up radio, whose links move and lose packets. It needs root."""

import subprocess
import time
from contextlib import ExitStack, contextmanager
from itertools import groupby, permutations

import numpy as np

from pulm import load_experiment
from pulm.tasks import build_task
from pulm_netem.plans.faults import Fault
from pulm_netem.rules import NftBackend
from tests.netem.lan import Lan
from tests.support import PULM, flags

TIMETABLE_SECONDS = 900
EMPTY_CHAIN = """add table ip radio
add chain ip radio links { type filter hook input priority -1; }
flush chain ip radio links"""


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


def play(lan, faults):
    """Put the faults in force until the next call, and return the time of their second 0.

    Each host's kernel gets the whole timetable of its moving links. A thread that changed the rules
    every second would fall behind on a busy machine, and leave links down for longer than drawn.
    After the timetable's end the moving links are down, so a test cannot pass on whole links.
    """
    moves = [it for it in faults if it.kind == "move"]
    ages = range(TIMETABLE_SECONDS)
    down = [{link for it in moves for link in it.links_down(age)} for age in ages]
    lan.apply(*(it for it in faults if it.kind != "move"))
    began, rules = int(time.time()), {node: [EMPTY_CHAIN] for node in lan.rules}
    for sender, receiver in {link for it in moves for link in it.links}:
        up = _spans_up((sender, receiver), down)
        spans = ",".join(f"{began + start}-{began + end}" for start, end in up)
        rules[receiver].append(
            f"add rule ip radio links ip saddr {lan.address[sender]} meta time != {{{spans}}} drop"
        )
    for node, lines in rules.items():
        subprocess.run(
            [*lan.inside(node), "nft", "-f", "-"], input="\n".join(lines), text=True, check=True
        )
    return began


def _spans_up(link, down):
    """Yield the start and the end, in seconds, of each span in which the link is up."""
    for is_down, span in groupby(range(len(down)), lambda age: link in down[age]):
        if not is_down:
            ages = [*span]
            yield ages[0], ages[-1] + 1


@contextmanager
def hosts(nodes, backend=EveryPacket):
    """Hosts whose links are whole until a fault is applied."""
    with Lan(range(nodes)) as lan:
        lan.take_over(backend)
        yield lan


@contextmanager
def radio(nodes, faults):
    with hosts(nodes) as lan:
        play(lan, faults)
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
