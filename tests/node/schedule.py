"""The real barrier and round loops on a seeded schedule: made-up time, and no sockets."""

import heapq
import itertools
import random

from pulm import load_experiment
from pulm.agent import Agent
from pulm.network import channels
from pulm.tasks import build_task
from pulm_coordinator import protocol
from pulm_coordinator.barrier import Barrier
from pulm_node.inbox import Inbox
from pulm_node.loop import take_part
from pulm_node.rounds import FOR_ANSWER, FOR_MESSAGE, FOR_NOTHING, Rounds
from pulm_node.timing import Timing

IDENTITY = protocol.Identity(b"e" * 8, b"r" * 8)
LIMIT = 200.0


def small_task(**settings):
    runtime = {"runtime.death_timeout": 1.0, "runtime.start_timeout": 20.0, "runtime.pace": 0.1}
    base = {"nodes": 4, "steps": 12, "algorithm.rounds": 3, "network.density": 0.6}
    data = {"task.dimension": 2, "task.samples": 8}
    return build_task(load_experiment(None, base | data | runtime | settings))


class MemoryJournal:
    """Outlives its process, as a folder does."""

    def __init__(self, agent, earlier):
        self.agent = agent
        self.taken = earlier.taken if earlier else []
        self.saved = earlier.saved if earlier else agent.snapshot()
        agent.restore(self.saved)
        self.first_round = max([agent.round, *(round + 1 for round in self.taken)])

    def begin_stay(self):
        pass

    def note_round(self, expected, heard):
        self.taken.append(self.agent.round - 1)

    def note_step(self):
        if self.agent.step % 3 == 0:
            self.saved = self.agent.snapshot()

    def finish(self):
        pass


class Process:
    def __init__(self, world):
        self.world, self.alive, self.frozen_until = world, True, 0.0

    def after(self, delay, action, *arguments):
        def due():
            if self.alive and self.world.now < self.frozen_until:
                self.world.at(self.frozen_until, due)
            elif self.alive:
                action(*arguments)

        self.world.at(self.world.now + delay, due)


class Coordinator(Process):
    def __init__(self, world):
        super().__init__(world)
        experiment = world.task.experiment
        timeouts = experiment.runtime.death_timeout, experiment.runtime.start_timeout
        self.barrier = Barrier(experiment.nodes, IDENTITY, *timeouts, self.send)
        self.announced = 0
        self.tick()

    def send(self, peer, frame):
        word, round = protocol.decode_answer(frame)
        if word == protocol.OPEN:
            assert round >= self.announced, "the barrier went back"
            self.announced = round
        self.world.deliver(peer, peer.on_answer, frame)

    def on_report(self, peer, frame):
        self.barrier.receive(peer, frame, self.world.now)

    def tick(self):
        self.barrier.tick(self.world.now)
        self.after(0.1, self.tick)


class Node(Process):
    def __init__(self, world, node, earlier):
        super().__init__(world)
        self.node, self.done, self.wait, self.turn = node, False, None, 0
        self.agent, channel = Agent(world.task, node), world.channels[node]
        self.journal = world.make_journal(self.agent, earlier and earlier.journal)
        first = self.journal.first_round
        self.inbox = Inbox(IDENTITY, channel.senders, first)
        report = protocol.Report(protocol.WARMING_UP, node, next(world.numbers), first, first)
        timing = Timing.of(world.task.experiment.runtime, 0, loopback=False)
        clock = lambda: world.now  # noqa: E731
        self.rounds = Rounds(report, IDENTITY, self.inbox, timing, self.publish, self.tell, clock)
        self.life = take_part(self.agent, channel, self.rounds, self.journal)
        self.after(0, self.resume, 0)
        self.after(0, self.beat)

    def publish(self, frame):
        for other in self.world.nodes:
            if other and self.node in other.inbox.senders:
                self.world.deliver(other, other.on_message, frame)

    def tell(self, frame):
        self.world.deliver(self.world.coordinator, self.world.coordinator.on_report, self, frame)

    def on_message(self, frame):
        self.inbox.put(frame, self.world.now)
        if self.wait is FOR_MESSAGE:
            self.resume(self.turn)

    def on_answer(self, frame):
        self.rounds.answer(frame)
        if self.wait is FOR_ANSWER:
            self.resume(self.turn)

    def beat(self):
        self.rounds.beat()
        self.after(0.1, self.beat)

    def resume(self, turn):
        if turn != self.turn:
            return
        self.turn += 1
        try:
            self.wait = next(self.life)
        except StopIteration:
            self.journal.finish()
            self.alive, self.done = False, True
            return
        delay = {FOR_ANSWER: 0.3, FOR_MESSAGE: 0.05, FOR_NOTHING: 0, 0.01: 0.1}.get(self.wait)
        self.after(self.wait + 1e-9 if delay is None else delay, self.resume, self.turn)


class World:
    def __init__(self, task, seed, faults, make_journal=MemoryJournal):
        self.task, self.make_journal, self.random = task, make_journal, random.Random(seed)
        self.channels = channels(task.experiment, range(task.experiment.nodes))
        self.now, self.events, self.numbers = 0.0, [], itertools.count()
        self.loss = self.random.choice([0, 0, 0.05]) if faults else 0
        self.coordinator, self.nodes = Coordinator(self), [None] * task.experiment.nodes
        for node in range(len(self.nodes)):
            self.at(self.random.uniform(0, 1), self.start, node)
        for _ in range(faults):
            self.at(self.random.uniform(1, 7), self.fault)

    def at(self, time, action, *arguments):
        heapq.heappush(self.events, (time, next(self.numbers), action, arguments))

    def deliver(self, process, action, *arguments):
        """Each frame has its own delay, so frames overtake each other. Some are lost or doubled."""
        for _ in range((self.random.random() >= self.loss) + (self.random.random() < self.loss)):
            slow = self.random.random() < self.loss
            process.after(self.random.uniform(0, 0.4 if slow else 0.02), action, *arguments)

    def start(self, node):
        self.nodes[node] = Node(self, node, self.nodes[node])

    def start_coordinator(self):
        self.coordinator = Coordinator(self)

    def fault(self):
        victims = self.random.sample([self.coordinator, *self.nodes], self.random.choice([1, 1, 3]))
        for victim in victims:
            pause = self.random.choice([0.05, 0.5, 1.0, 2.5]) * self.random.uniform(0.8, 1.2)
            if self.random.random() < 0.4:
                victim.frozen_until = max(victim.frozen_until, self.now + pause)
            elif victim.alive:
                victim.alive = False
                if victim is self.coordinator:
                    self.at(self.now + pause, self.start_coordinator)
                else:
                    self.at(self.now + pause, self.start, victim.node)

    def run(self):
        while not all(node and node.done for node in self.nodes):
            self.now, _, action, arguments = heapq.heappop(self.events)
            assert self.now < LIMIT, "deadlock"
            action(*arguments)
        return self
