import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pulm_coordinator import protocol
from pulm_coordinator.barrier import Barrier
from pulm_coordinator.protocol import Identity, Phase, Report, State
from pulm_coordinator.rounds import Epoch, Outcome, Vote, decide

IDENTITY = Identity(b"e" * 8, b"r" * 8)
RENDEZVOUS, HOLD, OPEN = Phase.RENDEZVOUS, Phase.HOLD, Phase.OPEN
STARTING, READY, VOTED = State.STARTING, State.READY, State.UP_TO_DATE


class Stage:
    def __init__(self, nodes=3):
        self.now, self.last, self.epochs = 0.0, {}, {}
        self.barrier = Barrier(nodes, IDENTITY, 2.5, 60, self.note)

    def note(self, peer, frame):
        phase, self.epochs[peer], _, round = protocol.decode_answer(frame)
        self.last[peer] = phase, round

    def say(self, node, state, round=0, process=0, epoch=1, saved=(), **vote):
        """Unless it says otherwise, a node that has voted is up to date."""
        epoch = epoch if state == VOTED or round else 0
        vote = Vote(**{"up_to_date": state == VOTED} | vote)
        report = Report(state, node, process, Epoch(epoch), vote, saved, round)
        self.barrier.receive((node, process), protocol.encode_report(IDENTITY, report), self.now)
        return self.last.get((node, process))

    def wait(self, seconds, *heartbeats):
        for _ in range(round(seconds * 10)):
            self.now += 0.1
            for heartbeat in heartbeats:
                self.say(*heartbeat)
            self.barrier.tick(self.now)


@pytest.fixture
def stage():
    """Three nodes in round 0."""
    stage = Stage()
    for node in range(3):
        stage.say(node, READY)
    assert set(stage.last.values()) == {(OPEN, 0)}
    return stage


def test_the_start_waits_until_all_are_up_and_warm():
    stage = Stage(2)
    assert stage.say(0, READY) == (RENDEZVOUS, 0)
    assert stage.say(1, STARTING) == (HOLD, 0)
    assert stage.say(1, READY) == stage.last[0, 0] == (OPEN, 0)


def test_the_start_goes_on_without_a_node_that_never_comes():
    stage = Stage(2)
    stage.wait(59, (0, READY))
    assert stage.last[0, 0] == (RENDEZVOUS, 0)
    stage.wait(2, (0, READY))
    assert stage.last[0, 0] == (OPEN, 0)


def test_a_slow_node_is_waited_for_and_a_silent_one_is_not(stage):
    stage.wait(600, (0, VOTED), (1, VOTED), (2, READY))
    stage.wait(2.3, (0, VOTED), (1, VOTED))
    assert (stage.last[0, 0], stage.barrier.waiting_for()) == ((OPEN, 0), [2])
    stage.wait(0.4, (0, VOTED), (1, VOTED))
    assert stage.last[0, 0] == stage.say(2, VOTED) == (OPEN, 1)


def test_a_restarted_barrier_learns_the_round_and_waits_for_the_node_still_in_it():
    stage = Stage()
    stage.say(0, VOTED, 41), stage.say(1, VOTED, 41)
    assert stage.say(2, VOTED, 40) == (OPEN, 41)
    assert stage.say(2, VOTED, 41) == (OPEN, 42)


def test_a_barrier_serves_one_run_after_another(stage):
    assert [stage.say(node, VOTED, r) for r in (0, 1) for node in range(3)][-1] == (OPEN, 2)
    stage.wait(3)
    assert [stage.say(node, READY, process=1) for node in range(3)][-1] == (OPEN, 0)


def test_nodes_that_finish_are_neither_waited_for_nor_taken_for_dead(stage, caplog):
    stage.say(0, VOTED), stage.say(1, VOTED), stage.say(2, State.FINISHED)
    assert stage.last[0, 0] == (OPEN, 1)
    stage.say(0, State.FINISHED), stage.say(1, State.FINISHED)
    stage.wait(5)
    assert (stage.barrier.finished, stage.barrier.waiting_for()) == (True, [])
    assert "fell silent" not in caplog.text


def test_a_barrier_that_was_frozen_takes_nobody_for_dead(stage):
    stage.wait(0.1)
    stage.now += 30
    stage.wait(1, (0, VOTED))
    assert stage.barrier.waiting_for() == [1, 2]


def test_a_call_is_done_only_when_all_are_satisfied(stage):
    stage.say(0, VOTED, satisfied=True), stage.say(1, VOTED, satisfied=True)
    assert stage.say(2, VOTED) == (OPEN, 1)
    assert [stage.say(node, VOTED, 1, satisfied=True) for node in range(3)][-1] == (OPEN, 1)
    assert set(stage.epochs.values()) == {Epoch(2, 1, Outcome.DONE, 1)}


def test_of_different_calls_all_switch_to_that_of_the_lowest_rank(stage):
    for node, (rank, call) in enumerate([(4, b"average"), (3, b"step"), (4, b"average")]):
        stage.say(node, VOTED, rank=rank, call=call)
    assert set(stage.epochs.values()) == {Epoch(2, 0, Outcome.SWITCH, 1, b"step")}
    assert stage.say(0, VOTED) == (OPEN, 0), "a report of the earlier epoch moves nothing"


@pytest.mark.parametrize(
    ("saved", "round"),
    [
        ([(30, 60, 90), (30, 60, 90), (0, 30, 60)], 60),
        ([(60, 88, 89), (60, 89, 90), (60, 88, 89)], 89),
        ([(0,), (0,), (30, 60, 90)], 90),
        ([(0,), (0, 39, 40), (0, 39, 40)], 40),
    ],
)
def test_when_nobody_holds_the_state_all_go_back_to_a_common_checkpoint(saved, round):
    stage = Stage()
    for node, own in enumerate(saved):
        stage.say(node, READY, 95, saved=own)
    assert set(stage.epochs.values()) == {Epoch(2, round, Outcome.ROLLBACK, 1)}


def test_a_recovering_node_that_outlives_the_last_holder_waits_for_everyones_checkpoints(stage):
    listener = 0, VOTED, 0, 0, 1
    for _ in range(30):
        stage.say(*listener, up_to_date=False, saved=(0,))
        stage.wait(0.1)
    assert (stage.last[0, 0], stage.barrier.waiting_for()) == ((RENDEZVOUS, 0), [1, 2])


def test_a_node_that_comes_after_the_end_is_told_so(stage):
    for state, round in ((VOTED, 0), (State.FINISHED, 0)):
        for node in range(3):
            stage.say(node, state, round)
    answers = set()
    for _ in range(610):
        answers.add(stage.say(2, READY, process=1, saved=(0,)))
        stage.wait(0.1)
        answers.add(stage.last[2, 1])
    assert answers == {(RENDEZVOUS, 0), (Phase.RUN_IS_OVER, 0)}


def test_a_successor_takes_over_and_a_double_is_refused(stage):
    alive = (0, VOTED), (1, VOTED)
    stage.wait(1, *alive, (1, READY, 0, 7), (2, READY, 0, 7))
    assert stage.last[1, 7] == stage.last[2, 7] == (HOLD, 0)
    stage.wait(2, *alive, (1, READY, 0, 7), (2, READY, 0, 7))
    assert (stage.last[1, 7], stage.last[2, 7]) == ((Phase.REPEATED_INDEX, 0), (OPEN, 0))


def report(identity=IDENTITY, node=1, round=0, state=VOTED):
    return protocol.encode_report(identity, Report(state, node, 0, Epoch(1), Vote(True), (), round))


@pytest.mark.parametrize(
    ("reason", "frame"),
    [
        ("cut_short", report()[:-1]),
        ("too_large", report() + b"x"),
        ("malformed", b"x" * len(report())),
        ("other_version", report()[:4] + b"\x01" + report()[5:]),
        ("other_run", report(IDENTITY._replace(run=b"x" * 8))),
        ("other_experiment", report(IDENTITY._replace(experiment=b"x" * 8))),
        ("unknown_node", report(node=3)),
        ("future", report(round=10**9)),
        ("stale", report(state=STARTING)),
    ],
)
def test_a_bad_frame_is_counted_by_reason_and_moves_nothing(stage, reason, frame):
    stage.barrier.receive(b"stranger", frame, 0)
    assert +stage.barrier.rejected == {reason: 1}
    assert (stage.barrier.round, stage.barrier.waiting_for()) == (0, [0, 1, 2])


damaged = st.builds(
    lambda at, junk, cut: report()[:at] + junk + report()[at + cut :],
    *(st.integers(0, 110), st.binary(max_size=8), st.integers(0, 8)),
)


@given(st.lists(damaged | st.binary(), max_size=20))
def test_no_frames_break_the_barrier_or_take_its_round_back(frames):
    barrier = Stage(2).barrier
    for now, frame in enumerate(frames):
        before = barrier.epoch.number, barrier.round
        barrier.receive(b"peer", frame, now)
        barrier.tick(now)
        assert (barrier.epoch.number, barrier.round) >= before
        with contextlib.suppress(protocol.Rejected):
            protocol.decode_answer(frame)


votes = st.builds(
    Vote,
    st.booleans(),
    st.booleans(),
    st.integers(0, 2),
    st.sampled_from([b"a", b"b"]),
    st.integers(0, 2),
)


@given(st.lists(votes, min_size=1, max_size=4), st.randoms())
def test_a_round_is_decided_alike_from_its_votes_in_any_order_and_by_the_barrier(cast, random):
    outcome, call = decide(cast)
    assert decide(random.sample(cast, len(cast)) + cast[:1]) == (outcome, call)
    stage = Stage(len(cast))
    for state in (READY, VOTED):
        for node, vote in enumerate(cast):
            stage.say(node, state, **vote._asdict() if state == VOTED else {})
    if outcome is Outcome.COUNTED:
        assert (stage.barrier.epoch.number, stage.barrier.round) == (1, 1)
    else:
        assert stage.barrier.epoch[:3] == (2, 0, outcome)
        assert outcome is Outcome.ROLLBACK or stage.barrier.epoch.call == call
