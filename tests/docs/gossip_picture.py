"""The picture of plain gossip beside PULM on three nodes, computed by the real rules."""

import numpy as np
from matplotlib.patches import FancyArrowPatch

from pulm.rules.gossip import Gossip
from pulm.rules.pulm import Pulm
from pulm_lab.plots import COLOURS, new_figure

RULES = Gossip, Pulm
INPUTS = [0.0, 27.0, 9.0]
SENDERS = [[2], [0], [0, 1]]
PLACES = [(0.5, 0.85), (0.15, 0.2), (0.85, 0.2)]
ROUNDS = 60


def estimates(rule, inputs=INPUTS):
    """Return each node's estimate, with a row for the start and for each round."""
    nodes = [rule(i, 3, np.array([value])) for i, value in enumerate(inputs)]
    rows = [inputs]
    for step in range(ROUNDS):
        for node in nodes:
            node.begin(step, np.empty(0))
        sent = [node.message for node in nodes]
        for node, senders in zip(nodes, SENDERS, strict=True):
            node.hear([sent[it] for it in senders])
            node.end()
        rows.append([node.x.item() for node in nodes])
    return np.array(rows)


def weights(rule):
    """Return how much each node's input counts in the result."""
    return [estimates(rule, unit)[-1, 0] for unit in np.eye(3)]


def draw_network(axes):
    for node, (place, value) in enumerate(zip(PLACES, INPUTS, strict=True)):
        ring = {"boxstyle": "circle,pad=0.5", "facecolor": COLOURS[node], "linewidth": 0}
        label = f"node {node}\nholds {value:g}"
        axes.text(*place, label, ha="center", va="center", color="white", bbox=ring)
        for sender in SENDERS[node]:
            bend = "arc3,rad=0.18" if node in SENDERS[sender] else "arc3"
            style = {"arrowstyle": "-|>", "mutation_scale": 16, "color": "#444444"}
            ends = {"shrinkA": 31, "shrinkB": 31, "connectionstyle": bend}
            axes.add_patch(FancyArrowPatch(PLACES[sender], place, **style, **ends))
    axes.set(title="Who hears whom", xlim=(-0.05, 1.05), ylim=(0, 1.05))
    axes.axis("off")


def draw(path):
    figure, (network, *panels) = new_figure(1, 3, size=(10, 3.3))
    draw_network(network)
    for axes, rule, name in zip(panels, RULES, ("Plain gossip", "PULM"), strict=True):
        values, mean = estimates(rule), np.mean(INPUTS)
        for node, share in enumerate(weights(rule)):
            axes.plot(values[:, node], color=COLOURS[node], label=f"node {node} counts {share:.0%}")
        axes.axhline(mean, color="black", linestyle=":", label=f"the true mean, {mean:g}")
        axes.set(title=f"{name} ends at {values[-1, 0]:.0f}", xlabel="round", ylim=(0, 28))
        axes.set(xlim=(0, 30), ylabel="each node's estimate")
        axes.legend(loc="upper right")
    figure.savefig(path, dpi=110)
