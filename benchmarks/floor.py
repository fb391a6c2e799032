"""Bare ZeroMQ: the least that a round can cost. No header, no checks and no records.

Each process publishes one array, passes a DEALER/ROUTER barrier, receives three arrays without
copying, and takes their mean.
"""

import multiprocessing
import time

import numpy as np
import zmq

NODES, HEARS = 10, 3


def senders(node: int, nodes: int = NODES) -> list[int]:
    return [(node - back) % nodes for back in range(1, HEARS + 1)]


def _node(node: int, barrier_port: int, numbers: int, rounds: int) -> None:
    context = zmq.Context()
    pub, sub, barrier = (context.socket(kind) for kind in (zmq.PUB, zmq.SUB, zmq.DEALER))
    barrier.connect(f"tcp://127.0.0.1:{barrier_port}")
    barrier.send_json([node, pub.bind_to_random_port("tcp://127.0.0.1")])
    ports = barrier.recv_json()
    sub.subscribe(b"")
    for sender in senders(node):
        sub.connect(f"tcp://127.0.0.1:{ports[sender]}")
    time.sleep(1)  # A send right after a connect is lost.
    x = np.random.default_rng(node).normal(size=numbers)
    barrier.send(b"")
    barrier.recv()
    for _ in range(rounds):
        pub.send(x, copy=False)
        barrier.send(b"")
        barrier.recv()
        a, b, c = (np.frombuffer(sub.recv(copy=False)) for _ in range(HEARS))
        x = (a + b + c) / HEARS
    context.destroy(linger=1000)


def rounds_per_second(numbers: int, rounds: int) -> float:
    with zmq.Context() as context, context.socket(zmq.ROUTER) as router:
        router.rcvtimeo = 60_000
        port = router.bind_to_random_port("tcp://127.0.0.1")
        spawn = multiprocessing.get_context("spawn").Process
        arguments = [(node, port, numbers, rounds) for node in range(NODES)]
        processes = [spawn(target=_node, args=each, daemon=True) for each in arguments]
        for process in processes:
            process.start()
        hellos = {router.recv(): router.recv_json() for _ in range(NODES)}
        for peer in hellos:
            router.send(peer, zmq.SNDMORE)
            router.send_json([port for _, port in sorted(hellos.values())])
        times = []
        for _ in range(rounds + 1):
            for peer, _ in [router.recv_multipart() for _ in range(NODES)]:
                router.send_multipart([peer, b""])
            times.append(time.perf_counter())
        for process in processes:
            process.join()
    return rounds / (times[-1] - times[0])
