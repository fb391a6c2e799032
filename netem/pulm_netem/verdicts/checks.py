"""The checks of a verdict. They read the run's records and the timeline, and nothing else."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from pulm.errors import PulmError
from pulm.runs import analysis
from pulm.runs.folder import RunFolder
from pulm_netem.plans.faults import BARRIER, COORDINATOR, Link
from pulm_netem.plans.scenario import Scenario
from pulm_netem.verdicts.timeline import Episode
from pulm_netem.verdicts.verdict import Check, Verdict

# A healed link has this many seconds to carry messages again.
RECONNECT = 3.0
# Below this, a consensus error is rounding.
NEGLIGIBLE = 1e-24
NEAR = "result is near the undisturbed one"
NO_REPLAY = Check("replay matches", None, "pulm cannot recompute what a script computed")


class RunWithFaults:
    """A run and its faults, on one axis of rounds."""

    def __init__(self, run: RunFolder, episodes: Sequence[Episode]) -> None:
        self.run, self.self_paced = run, run.experiment.runtime.sync != "barrier"
        self.times = np.fmax.accumulate(np.nan_to_num(analysis.round_times(run)))
        self.episodes = [
            replace(
                it,
                start_round=self.round_at(it.start_time),
                end_round=None if it.end_time is None else self.round_at(it.end_time),
            )
            for it in episodes
        ]
        lost = [it for it in episodes if it.end_time is None]
        gone = {name for episode in lost for name in episode.containers}
        self.survivors = [node for node in range(run.experiment.nodes) if node not in gone]

    def round_at(self, time: float | None) -> int:
        """Return the round that was open at `time`. None stands for the end of the run."""
        return len(self.times) if time is None else int(np.searchsorted(self.times, time))

    def over(self, episode: Episode) -> float | None:
        """Return the time by which the fault was healed and its nodes took part again.

        Return None if that never happened.
        """
        if (healed := episode.end_time) is None:
            return None
        back = [
            next(
                (entry["time"] for entry in self.run.history(node) if entry["time"] > healed), None
            )
            for node in episode.containers
            if isinstance(node, int)
        ]
        return None if None in back else max([healed, *filter(None, back)])


def judge(
    scenario: Scenario, record: RunWithFaults, undisturbed: RunFolder, replay: Callable[[], int]
) -> Verdict:
    """Run all checks of a scenario.

    Both runs must have their summaries. `replay` returns the number of matching steps, or raises.
    """
    expect, script = scenario.expect, record.run.experiment.task.script
    checks = [
        *(took_effect(record, episode) for episode in record.episodes),
        *all_were_made(record, len(scenario.plan)),
        other_links_delivered(record, expect.delivered_elsewhere),
        rounds_went_on(record, expect.longest_stall),
        consensus_came_back(record, undisturbed, expect.recovery_steps, expect.consensus_factor),
        logged_loss_is_near(record, undisturbed, expect.result_within)
        if script
        else result_is_near(record.run, undisturbed, expect.result_within),
        NO_REPLAY if script else replay_matches(replay),
    ]
    passed = all(check.passed for check in checks if check is not NO_REPLAY)
    return Verdict(scenario.name, passed, checks, str(record.run.path))


def all_were_made(record: RunWithFaults, planned: int) -> list[Check]:
    if (made := len(record.episodes)) == planned:
        return []
    figure = f"only {made} of {planned} came into force before the run ended"
    return [Check("every fault was made", False, figure, made, planned)]


def took_effect(record: RunWithFaults, episode: Episode) -> Check:
    name = f"{episode.fault} of {episode.target} took effect"
    if episode.start_round >= len(record.times):
        return Check(name, False, "no round ended after it began")
    if episode.containers:
        found = [_was_silent(record, episode, each) for each in episode.containers]
        return Check(name, all(ok for ok, _ in found), "; ".join(words for _, words in found))
    # Nodes are up to a round apart, so the rounds at the edges are in doubt.
    first, end = record.round_at(episode.sure_start) + 2, record.round_at(episode.sure_end) - 1
    links = analysis.delivery(record.run, first, max(first, end))
    affected = [links[link] for sender, to in episode.links if (link := (sender, to)) in links]
    if all(receiver == BARRIER for _, receiver in episode.links):
        figure = f"{episode.packets:,} packets met its rules (at least 1)"
        return Check(name, episode.packets > 0, figure, episode.packets, 1)
    if not (expected := sum(link.expected for link in affected)):
        return Check(name, False, "no message was due on its links while it lasted")
    share, limit = sum(link.heard for link in affected) / expected, episode.max_delivered
    figure = f"{share:.1%} of {expected:,} messages delivered"
    if limit is None:
        figure += f"; {episode.packets:,} packets met its rules (at least 1)"
        return Check(name, episode.packets > 0, figure, episode.packets, 1)
    return Check(name, share <= limit, f"{figure} (at most {limit:.0%})", share, limit)


def _was_silent(record: RunWithFaults, episode: Episode, name: int | str) -> tuple[bool, str]:
    """Return whether the container ran no rounds during the fault, and the evidence in words."""
    times, who = record.times, "the cluster"
    segments = record.run.segments(name) if isinstance(name, int) else []
    if name != COORDINATOR:
        times, who = (
            np.concatenate([[], *(segment.times() for segment in segments)]),
            f"node {name}",
        )
    first, end = episode.sure_start or episode.start_time, episode.sure_end or np.inf
    count = int(((times > first) & (times < end)).sum())
    if name == COORDINATOR and record.self_paced:
        return count > 1, f"the cluster ran {count:,} rounds without it"
    # The round that the barrier had just opened may still end.
    if count > 1:
        return False, f"{who} ran {count} rounds during it"
    if not (times > end).any():
        return True, f"{who} ran no more rounds"
    new = any(segment.restored is not None and segment.began > first for segment in segments)
    if name != COORDINATOR and episode.kind != "pause" and not new:
        return False, f"{who} went on in the same process"
    around = times[max(0, np.searchsorted(times, first) - 1) : np.searchsorted(times, end) + 2]
    return True, f"{who} ran no round for {np.diff(around).max(initial=0):.1f} s"


def other_links_delivered(record: RunWithFaults, limit: float) -> Check:
    """Check each link's delivery over all the rounds in which no fault touched that link."""
    name, spans = "other links were left alone", []
    for episode in record.episodes:
        over = record.over(episode)
        end = record.round_at(over and over + RECONNECT)
        links = {(sender, receiver) for sender, receiver in episode.links}
        spans.append((max(0, episode.start_round - 1), end, links, set(episode.containers)))
    edges = sorted({0, len(record.times), *(round for span in spans for round in span[:2])})
    expected: Counter[Link] = Counter()
    heard: Counter[Link] = Counter()
    for first, end in pairwise(edges):
        now = [span for span in spans if span[0] <= first < span[1]]
        for link, count in analysis.delivery(record.run, first, end).items():
            if not any(link in links or nodes.intersection(link) for _, _, links, nodes in now):
                expected[link] += count.expected
                heard[link] += count.heard
    if not expected:
        return Check(name, False, "nothing was measured: no message was due outside the faults")
    sender, receiver = worst = min(expected, key=lambda link: heard[link] / expected[link])
    share = heard[worst] / expected[worst]
    figure = f"{heard.total() / expected.total():.1%} delivered; {share:.1%} on the worst"
    return Check(
        name, share >= limit, f"{figure}, {sender}→{receiver} (at least {limit:.0%})", share, limit
    )


def rounds_went_on(record: RunWithFaults, limit: float) -> Check:
    name, times = "rounds went on", record.times[record.times > 0]
    unfinished = [node for node in record.survivors if record.run.parameters(node) is None]
    if unfinished or not record.survivors:
        who = f"node {unfinished[0]}" if unfinished else "the cluster"
        return Check(name, False, f"{who} did not reach the end; {len(times):,} rounds were run")
    # No round can end without the barrier, so the coordinator's downtime is not a stall.
    gaps, away = np.diff(times), np.zeros(max(0, len(times) - 1))
    for episode in record.episodes:
        if COORDINATOR in episode.containers and not record.self_paced:
            away += np.diff(times.clip(episode.start_time, episode.end_time))
    stall = float((gaps - away).max(initial=0))
    if record.self_paced:  # One side of a partition must not hide that the other stood still.
        affected = {name for episode in record.episodes for name in episode.containers}
        for node in set(record.survivors) - affected:
            own = np.concatenate([[], *(it.times() for it in record.run.segments(node))])
            stall = max(stall, float(np.diff(own).max(initial=0)))
    figure = f"{len(times):,} rounds; the longest stall was {stall:.1f} s (at most {limit:g})"
    return Check(name, stall <= limit, figure, stall, limit)


def consensus_came_back(
    record: RunWithFaults, undisturbed: RunFolder, steps: int, factor: float
) -> Check:
    """Check that the nodes agree again, from `steps` after the last fault to the end.

    The consensus error may be `factor` times the undisturbed run's worst since the first fault.
    """
    name, episodes = "consensus came back", record.episodes
    began = min((episode.start_round for episode in episodes), default=0)
    # A fault that never heals is judged as it stands.
    healed = max((record.round_at(record.over(it) or it.start_time) for it in episodes), default=0)
    curve, calm = analysis.curve(record.run), analysis.curve(undisturbed)
    after = [point for point in curve if point.round >= healed]
    judged = [point for point in after if point.step >= after[0].step + steps]
    # A script's last point may be from after `agree`, which would hide any distance.
    if len(judged) <= bool(record.run.experiment.task.script):
        return Check(name, False, f"the run ended within {steps} steps of the last fault")
    if judged[-1].nodes < len(record.survivors):
        return Check(name, False, f"only {judged[-1].nodes} nodes took part at the end")
    if not any(
        any(it["projections"]) for it in record.run.history(max(record.survivors, default=0))
    ):
        return Check(name, False, "nothing was measured: the nodes hold no weights or averages")
    usual = max(
        point.consensus_error for point in calm if point.round >= began or point is calm[-1]
    )
    limit, error = max(factor * usual, NEGLIGIBLE), max(p.consensus_error for p in judged)
    peak = max(point.consensus_error for point in curve if point.round >= began)
    figure = f"error peaked at {peak:.1e}; {error:.1e} from step {judged[0].step} on"
    return Check(name, error <= limit, f"{figure} (at most {limit:.1e})", error, limit)


def result_is_near(run: RunFolder, undisturbed: RunFolder, limit: float) -> Check:
    name, averages = NEAR, run.experiment.averages
    key = "average_error" if averages else "loss"
    ours, theirs = ((each.summary() or {}).get(key) for each in (run, undisturbed))
    if ours is None or theirs is None:
        return Check(name, False, "there is no result")
    # The average's error is already relative to the spread of the inputs.
    gap = (ours - theirs) / (1 if averages else abs(theirs) or 1)
    figure = f"{key.replace('_', ' ')} {ours:.4g} against {theirs:.4g}: {gap:+.2%}"
    return Check(name, gap <= limit, f"{figure} (at most {limit:+.2%})", gap, limit)


def logged_loss_is_near(record: RunWithFaults, undisturbed: RunFolder, limit: float) -> Check:
    """Compare the two runs' logged losses over the last tenth of the steps.

    One batch's loss would be too noisy.
    """
    steps = [(run.summary() or {}).get("steps", 0) for run in (record.run, undisturbed)]
    first = steps[1] - steps[1] // 10
    began = min((episode.start_round for episode in record.episodes), default=0)
    calm = {node: _late_loss(undisturbed, node, first, began) for node in record.survivors}
    if not (theirs := {node: loss for node, loss in calm.items() if loss is not None}):
        return Check(NEAR, False, "nothing was measured: call cluster.log(loss=…) in every step")
    ours = {node: _late_loss(record.run, node, first, began) for node in theirs}
    if lacking := [node for node, loss in ours.items() if loss is None]:
        return Check(NEAR, False, f"node {lacking[0]} logged no finite loss from step {first} on")
    mine, usual = (float(np.mean(np.array([*it.values()], float))) for it in (ours, theirs))
    gap = (mine - usual) / (abs(usual) or 1)
    figure = f"logged loss {mine:.4g} against {usual:.4g} from step {first} on: {gap:+.2%}"
    return Check(NEAR, gap <= limit, f"{figure} (at most {limit:+.2%})", gap, limit)


def _late_loss(run: RunFolder, node: int, first: int, began: int) -> float | None:
    """Return the mean of a node's logged loss from step `first` on.

    Return None if the last loss is not finite, or has not changed since round `began`.
    """
    history = run.history(node)
    before = [entry["loss"] for entry in history if entry["round"] <= began][-1:]
    late = [entry["loss"] for entry in history if entry["step"] >= first]
    if not late or late[-1] is None or [late[-1]] == before:
        return None
    return float(np.mean([loss for loss in late if loss is not None]))


def replay_matches(replay: Callable[[], int]) -> Check:
    try:
        return Check("replay matches", True, f"{replay():,} steps, bit for bit")
    except PulmError as error:
        return Check("replay matches", False, str(error))
