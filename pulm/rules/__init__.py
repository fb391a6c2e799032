"""The update rules: objects without I/O, which the simulator and the real node both drive."""

from pulm.arrays import Vector
from pulm.errors import InputError
from pulm.experiment.settings import NEED_OUT_DEGREE, AlgorithmSettings
from pulm.rules.base import Rule
from pulm.rules.gossip import Dgd, Gossip
from pulm.rules.least_squares import LeastSquares, LeastSquaresDgd, Memory
from pulm.rules.pulm import Pulm
from pulm.rules.pulm_dgd import PulmDgd
from pulm.rules.single_loop import SingleLoop


def check_runs_on_nodes(algorithm: AlgorithmSettings) -> None:
    if algorithm.name in NEED_OUT_DEGREE:
        raise InputError(
            f"{algorithm.name} needs each node's out-degree, which no real node knows. "
            "Run it with `pulm simulate`."
        )


def make_rule(algorithm: AlgorithmSettings, node: int, nodes: int, x: Vector) -> Rule:
    check_runs_on_nodes(algorithm)
    memory = Memory(algorithm.memory, algorithm.memory_megabytes * 1e6)
    match algorithm.name, algorithm.mixing:
        case "pulm", "uniform":
            return Pulm(node, nodes, x)
        case "pulm", _:
            return LeastSquares(node, nodes, x, memory)
        case "pulm-dgd", "uniform":
            return PulmDgd(node, nodes, x, algorithm.step_size)
        case "pulm-dgd", _:
            return LeastSquaresDgd(node, nodes, x, algorithm.step_size, memory)
        case "pulm-single-loop", _:
            return SingleLoop(node, nodes, x, algorithm.step_size, memory)
        case "gossip", _:
            return Gossip(node, nodes, x)
        case _:
            return Dgd(node, nodes, x, algorithm.step_size)
