"""The real pacers, engine and journals on a seeded schedule: made-up time, and no sockets."""

import heapq
import itertools
import random
from collections import Counter
from functools import partial

from pulm import PulmError
from pulm.agent import Agent
from pulm.experiment.file import barrier_fingerprint
from pulm.network import channels
from pulm.runs.folder import RunFolder
from pulm_coordinator import protocol
from pulm_coordinator.barrier import Barrier
from pulm_coordinator.gate import Gate
from pulm_net.frames import Identity
from pulm_node import node as product
from pulm_node.journal import AgentJournal
from pulm_node.training import join, train
from pulm_node.waits import DRAIN, Source, Wait

RUNTIME = {"runtime.death_timeout": 1.0, "runtime.start_timeout": 20.0, "runtime.pace": 0.1}
LIMIT = 400.0
COORDINATOR = "coordinator"


class BuiltIn:
    """What a process runs: it has a journal, and a life on the node that is built with that."""

    def __init__(self, task, node, folder, senders):
        self.agent = Agent(task, node)
        self.journal = AgentJournal(folder, self.agent, senders, 1)

    def life(self, node):
        if not self.journal.has_finished_before:
            yield from join(self.journal, node)
            yield from train(self.journal, node.engine)
        self.journal.finish()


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
    node = COORDINATOR

    def __init__(self, world):
        super().__init__(world)
        experiment = world.experiment
        timeouts = experiment.runtime.death_timeout, experiment.runtime.start_timeout
        kind, few = Gate if world.self_paced else Barrier, experiment.runtime.min_nodes
        self.barrier = kind(
            experiment.nodes,
            Identity.of(barrier_fingerprint(experiment), ""),
            *timeouts,
            self.send,
            few,
        )
        self.announced = 0, 0
        self.tick()

    def send(self, peer, frame):
        phase, epoch, _, round = protocol.decode_answer(frame)
        if phase == protocol.Phase.OPEN and not self.world.self_paced:
            assert (epoch.number, round) >= self.announced, "the barrier went back within an epoch"
            self.announced = epoch.number, round
        self.world.deliver(self, peer, peer.on_answer, frame)

    def on_report(self, peer, frame):
        self.barrier.receive(peer, frame, self.world.now)

    def tick(self):
        self.barrier.tick(self.world.now)
        self.after(0.1, self.tick)


class Node(Process):
    """A node's process. It is also that node's links and its transport."""

    on_loopback = False

    def __init__(self, world, node):
        super().__init__(world)
        self.node, self.done, self.error, self.wait, self.resumed = node, False, None, None, 0
        self.drift, self.offset = world.clocks.get(node, (1, 0))
        self.bytes_sent, self.busy_until = 0, 0.0
        self.incarnation, folder = next(world.numbers), world.run_folder.node(node)
        folder.mkdir(exist_ok=True)
        self.program = world.program(node, folder, world.channels[node].senders)
        self.inner = self.build(product.Setup(world.experiment, node, "", frame_bytes=0))
        self.life = self.program.life(self.inner)
        self.after(0, self.resume, 0)
        self.after(0, self.tick)

    def build(self, setup):
        if not self.program.journal:
            return product.GossipNode(setup._replace(site_tables=self.program.tables), self)
        inner = product.Node(setup, self.program.journal, self)
        if self.node in self.world.stepping:
            inner.engine.run = partial(self.after_steps, inner.engine.run)
        if self.node in self.world.computing:
            inner.pacer.end_round = partial(self.slowly, inner.pacer.end_round)
        return inner

    def slowly(self, end_round, *arguments):
        outcome = yield from end_round(*arguments)
        yield Wait(Source.NOTHING, self.clock() + self.world.computing[self.node])
        return outcome

    def after_steps(self, run, exchange):
        if not (self.program.agent.recovering or self.program.agent.begun):
            yield Wait(Source.NOTHING, self.clock() + self.world.stepping[self.node])
        return (yield from run(exchange))

    def clock(self):
        return self.offset + self.drift * self.world.now

    def open_transport(self, setup, inbox):
        return self

    def open_barrier(self, timing):
        return self.tell

    def seconds_for(self, frame_bytes):
        return 0

    def broadcast(self, frame):
        if not self.alive:  # The garbage collector ends a killed node's generators, at any time.
            return
        if rate := self.world.rate:
            self.busy_until = max(self.busy_until, self.world.now) + len(frame) / rate
            self.bytes_sent += len(frame)
            self.world.at(self.busy_until, self.transmit, frame)
        else:
            self.transmit(frame)

    def transmit(self, frame):
        for other in self.world.nodes:
            if other and self.node in other.inner.inbox.peers:
                self.world.deliver(self, other, other.on_message, frame)

    def received(self):
        world = self.world
        return {
            it.node: round(it.bytes_sent - max(0, it.busy_until - world.now) * world.rate)
            for it in filter(None, world.nodes)
            if it.node in self.inner.inbox.peers and not world.cuts[it.node, self.node]
        }

    def kill(self):
        self.alive = False
        if self.program.journal:
            self.program.journal.record.close()

    def tell(self, frame):
        coordinator = self.world.coordinator
        self.world.deliver(self, coordinator, coordinator.on_report, self, frame)

    def on_message(self, frame):
        inbox = self.inner.inbox
        inbox.put(frame, self.clock())
        assert all(len(it.early) <= (inbox.window or 1) for it in inbox.peers.values())
        if self.wait and self.wait.source is Source.FRAME and self.wait is not DRAIN:
            self.resume(self.resumed)

    def on_answer(self, frame):
        self.inner.take_answer(frame)
        if self.wait and self.wait.source is Source.ANSWER:
            self.resume(self.resumed)

    def tick(self):
        if self.world.rate:
            self.inner.arrivals.note(self.received(), self.clock())
        self.inner.tick()
        self.after(0.1, self.tick)

    def resume(self, resumed):
        if resumed != self.resumed:  # Something has come before this deadline.
            return
        self.resumed += 1
        if self.world.rate and self.wait is DRAIN:
            self.inner.arrivals.note(self.received(), self.clock())
        try:
            self.wait = next(self.life)
        except (StopIteration, PulmError) as end:
            self.done, self.error = True, end if isinstance(end, PulmError) else None
            self.ended = self.world.now
            self.kill()
            return
        longest = {Source.ANSWER: 0.3, Source.FRAME: 0.05, Source.NOTHING: LIMIT}[self.wait.source]
        delay = min(longest, max(0, self.wait.deadline - self.clock()) / self.drift + 1e-9)
        self.after(delay, self.resume, self.resumed)


class World:
    def __init__(self, experiment, program, folder, seed, faults, starts=None):
        """`program` is given a node, its folder and its senders, for each process. `starts` has
        the nodes that come, and from when."""
        self.experiment, self.program, self.random = experiment, program, random.Random(seed)
        self.run_folder = RunFolder.create(folder, experiment)
        self.channels = channels(experiment, range(experiment.nodes))
        self.now, self.events, self.numbers = 0.0, [], itertools.count()
        self.loss = self.random.choice([0, 0, 0.05]) if faults else 0
        self.self_paced = experiment.runtime.sync != "barrier"
        self.computing = {}  # by node, the seconds that it takes between two rounds
        self.stepping = {}  # by node, the seconds that its steps take before an exchange
        self.clocks = {}  # by node, its clock's rate and offset
        self.delay = 0.0  # of every frame, besides its own
        self.rate = 0  # if not 0, the bytes a second at which a node's frames leave, in a queue
        self.cuts, self._due = Counter(), {}  # both by sender and receiver
        self.coordinator, self.nodes = Coordinator(self), [None] * experiment.nodes
        self.killed = set()
        self.inputs = [{} for _ in self.nodes]  # for a test that notes them, by exchange
        self.starts = starts or dict.fromkeys(range(len(self.nodes)), 0)
        for node, earliest in self.starts.items():
            self.at(earliest + self.random.uniform(0, 1), self.start, node)
        for _ in range(faults):
            self.at(self.random.uniform(1, 7), self.fault)

    def at(self, time, action, *arguments):
        heapq.heappush(self.events, (time, next(self.numbers), action, arguments))

    def deliver(self, sender, process, action, *arguments):
        """Each frame has its own delay. Some are lost or doubled, and under the barrier they
        overtake each other. Without it, an overtaken message counts as lost."""
        link = sender.node, process.node
        for _ in range((self.random.random() >= self.loss) + (self.random.random() < self.loss)):
            slow = self.random.random() < self.loss
            delay = self.delay + self.random.uniform(0, 0.4 if slow else 0.02)
            if self.self_paced and not slow:
                delay = max(delay, self._due.get(link, 0) - self.now + 1e-9)
                self._due[link] = self.now + delay
            if not self.cuts[link]:
                process.after(delay, action, *arguments)

    def cut(self, senders, receivers, seconds):
        links = Counter(itertools.product(senders, receivers))
        self.cuts.update(links)
        self.at(self.now + seconds, self.cuts.subtract, links)

    def partition(self, side, seconds):
        others = {COORDINATOR, *range(len(self.nodes))} - set(side)
        self.cut(side, others, seconds)
        self.cut(others, side, seconds)

    def move_links(self, up, until=LIMIT, every=1.0):
        """Draw each link anew, again and again."""
        for sender, receiver in itertools.permutations(range(len(self.nodes)), 2):
            if self.random.random() >= up:
                self.cut([sender], [receiver], every)
        if self.now + every < until:
            self.at(self.now + every, self.move_links, up, until, every)

    def break_links(self):
        draw, everyone = self.random, [COORDINATOR, *range(len(self.nodes))]
        side, seconds = draw.sample(everyone, draw.randint(1, 3)), draw.choice([0.3, 1.5, 3, 6])
        others = set(everyone) - set(side)
        draw.choice(
            [
                partial(self.partition, side, seconds),
                partial(self.cut, side, others, seconds),
                partial(self.cut, others, side[:1], seconds),
            ]
        )()

    def start(self, node):
        self.nodes[node] = Node(self, node)

    def start_coordinator(self):
        self.coordinator = Coordinator(self)

    def fault(self):
        everyone = [self.coordinator, *filter(None, self.nodes)]
        for victim in self.random.sample(
            everyone, self.random.choice([1, 1, min(3, len(everyone)), len(everyone)])
        ):
            pause = self.random.choice([0.05, 0.5, 1.0, 2.5]) * self.random.uniform(0.8, 1.2)
            if self.random.random() < 0.4:
                victim.frozen_until = max(victim.frozen_until, self.now + pause)
            else:
                self.kill(victim, pause)

    def kill(self, victim, pause):
        if victim.alive and victim is self.coordinator:
            victim.alive = False
            self.at(self.now + pause, self.start_coordinator)
        elif victim.alive:
            victim.kill()
            self.killed.add(victim.node)
            self.at(self.now + pause, self.start, victim.node)

    def run(self, until=LIMIT + 1):
        while self.events[0][0] < until and not all(
            self.nodes[node] and self.nodes[node].done for node in self.starts
        ):
            self.now, _, action, arguments = heapq.heappop(self.events)
            assert self.now < LIMIT, "deadlock"
            action(*arguments)
        return self
