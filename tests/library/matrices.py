"""Driving bare rules with explicit links, for comparison with the matrix forms."""

import numpy as np
from hypothesis import strategies as st

from pulm.agent import NO_GRADIENT
from pulm.experiment.settings import AlgorithmSettings
from pulm.rules import make_rule

seeds = st.integers(0, 2**32)
sizes = st.integers(1, 12)


def rules_for(inputs, **settings):
    algorithm = AlgorithmSettings(**settings)
    return [make_rule(algorithm, i, len(inputs), x) for i, x in enumerate(inputs)]


def random_links(rng, n, density=0.3):
    """links[i, j]: i hears j."""
    return (rng.random((n, n)) < density) & ~np.eye(n, dtype=bool)


def row_stochastic(links):
    with_self = links + np.eye(len(links))
    return with_self / with_self.sum(axis=1, keepdims=True)


def take_step(rules, rounds, step=0, gradients=None):
    """One step, with one matrix of links for each of its rounds."""
    for i, rule in enumerate(rules):
        rule.begin(step, NO_GRADIENT if gradients is None else gradients[i])
    for links in rounds:
        messages = [rule.message for rule in rules]
        for rule, row in zip(rules, links, strict=True):
            rule.hear([messages[j] for j in np.flatnonzero(row)])
    for rule in rules:
        rule.end()


def stack(rules, name):
    return np.array([getattr(rule, name) for rule in rules])
