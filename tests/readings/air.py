"""Nodes that share readings on made-up time and a made-up radio, and an oracle for them."""

import heapq
import itertools
import math
import random
import statistics
from collections import defaultdict
from fractions import Fraction

import numpy as np

from pulm import load_experiment
from pulm_net.packets.links import Link
from pulm_node.readings import format
from pulm_node.readings.node import ReadingsNode

KEY = b"k" * 32
THIN = {"runtime.megabits": 0.05, "runtime.mtu": 250}


class Udp(Link):
    overhead = 42

    def __init__(self, mtu):
        super().__init__(mtu - 28)


class Modem(Link):
    pass


def moving(up, seed=0):
    """Each directed link is drawn anew every second."""
    drawn = {}

    def is_up(sender, receiver, now):
        if (link := (sender, receiver, int(now))) not in drawn:
            drawn[link] = random.Random(repr((seed, link))).random() < up
        return drawn[link]

    return is_up


def chain(sender, receiver, now):
    return abs(sender - receiver) == 1


def everyone(sender, receiver, now):
    return True


class Air:
    """No two clocks agree, or run at one rate. A packet takes `delay` seconds."""

    def __init__(self, nodes, links=everyone, loss=0.0, seed=0, settings=THIN, **options):
        self.experiment = load_experiment(None, {"nodes": nodes} | settings)
        self.links, self.loss, self.random = links, loss, random.Random(seed)
        self.link, self.delay = options.pop("link", Udp), options.pop("delay", 0.002)
        self.options, self.now, self._events, self._order = options, 0.0, [], itertools.count()
        self.nodes, self._woken = {}, {}
        self.sent = []  # the time, the node and the packet
        self.published = defaultdict(list)  # the times, by node, name, step and value
        self.said = defaultdict(list)
        for node in range(nodes):
            self.start(node)

    def start(self, index, experiment=None, run="", **options):
        offset, rate = self.random.uniform(0, 1e7), 1 + self.random.uniform(-5e-5, 5e-5)
        experiment, start = experiment or self.experiment, self.random.randbytes(11)
        self.nodes[index] = node = ReadingsNode(
            *(experiment, index, run, self.link(experiment.runtime.mtu)),
            *(lambda: offset + rate * self.now, start),
            **self.options | options,
        )
        self._woken[node] = math.inf
        self._wake(node)
        return node

    def kill(self, index):
        del self.nodes[index]

    def publish(self, index, name, value, step=None):
        array, node = format.as_array(name, value), self.nodes[index]
        node.publish(format.Slot(name.encode(), step, index), array, format.encode_value(array))
        self.published[index, name, step, tuple(np.ravel(value).tolist())].append(self.now)
        self._wake(node)

    def latest(self, index, name, step=None, max_age=None):
        """A node's result, once the oracle has passed it."""
        latest = self.nodes[index].latest(name.encode(), step, max_age)
        self.judge(latest, name, step, max_age)
        return latest

    def judge(self, latest, name, step=None, max_age=None):
        check_statistics(latest)
        slack = 0.002 + len(self.nodes) * (self.delay + format.AGE_UNIT)
        for node, value in latest.values.items():
            assert step in (None, latest.steps.get(node))
            times = self.published[node, name, latest.steps.get(node), tuple(np.ravel(value))]
            assert any(abs(self.now - it - latest.ages[node]) <= slack for it in reversed(times))
            assert latest.ages[node] <= (max_age or self.experiment.runtime.max_age)

    def at(self, when, action):
        heapq.heappush(self._events, (when, next(self._order), action))

    def every(self, seconds, action):
        """Call `action` with each live node's index so often, each node at its own instants."""

        def tick(index):
            self.at(self.now + seconds, lambda: tick(index))
            if index in self.nodes:
                action(index)

        for index in range(self.experiment.nodes):
            self.at(self.now + self.random.uniform(0, seconds), lambda index=index: tick(index))

    def run(self, seconds):
        end = self.now + seconds
        while self._events and self._events[0][0] <= end:
            self.now, _, action = heapq.heappop(self._events)
            action()
        self.now = end

    def deliver(self, index, packet):
        if node := self.nodes.get(index):
            node.receive(packet)
            self._wake(node)

    def kilobits(self, since=0.0):
        """What the busiest node has sent in a second, on average."""
        totals = defaultdict(int)
        for when, node, packet in self.sent:
            totals[node] += (len(packet) + self.link.overhead) * (when >= since)
        return max(totals.values()) * 8e-3 / (self.now - since)

    def _wake(self, node):
        when = self.now + min(0.25, max(0, node.topic.due - node.clock()) + 1e-5)
        if when < self._woken[node] - 1e-4:
            self._woken[node] = when
            self.at(when, lambda: self._woken[node] == when and self._send(node))

    def _send(self, node):
        if self.nodes.get(node.index) is not node:
            return
        node.note_sent(packets := node.due_packets())
        self.said[node.index] += node.notices.take()
        for packet in packets:
            self.sent.append((self.now, node.index, packet))
            for other in self.nodes:
                reached = other != node.index and self.links(node.index, other, self.now)
                if reached and self.random.random() >= self.loss:
                    self.at(self.now + self.delay, lambda to=other, it=packet: self.deliver(to, it))
        self._woken[node] = math.inf
        self._wake(node)


def check_statistics(latest):
    """Each statistic is that of the values, worked out here in exact fractions."""
    assert latest.count == len(latest.values) == len(latest.ages)
    assert latest.ok == bool(latest) == bool(latest.count)
    if not latest.count:
        assert latest.sum == 0
        assert np.isnan([latest.mean, latest.min, latest.max, latest.median]).all()
        return
    columns = np.reshape([*latest.values.values()], (latest.count, -1)).T.tolist()
    exact = [[Fraction(it) for it in column] for column in columns]
    assert np.ravel(latest.sum).tolist() == [float(sum(it)) for it in exact]
    assert np.ravel(latest.mean).tolist() == [float(sum(it)) / len(it) for it in exact]
    assert np.ravel(latest.median).tolist() == [float(statistics.median(it)) for it in exact]
    assert np.ravel(latest.min).tolist() == [min(it) for it in columns]
    assert np.ravel(latest.max).tolist() == [max(it) for it in columns]
