"""Looks at a target again and again on a thread, and keeps all that the live page shows."""

import json
import secrets
import threading
import time
from dataclasses import replace

import psutil

from pulm.errors import InputError, PulmError
from pulm.machine import cores
from pulm_lab.watch.history import MOST_SPANS, History, fault_label, point_of
from pulm_lab.watch.observer import Observer
from pulm_lab.watch.samples import Samples
from pulm_lab.watch.scraper import TIMEOUT
from pulm_lab.watch.target import Look, Target
from pulm_netem.service.control import Request
from pulm_node.status import ClusterStatus, Notice, State

SHORTEST_PERIOD, LONGEST_PERIOD = 1.0, 10.0
SCRAPES_A_CORE, SCRAPES_A_BUSY_CORE = 12, 2
"""The most scrapes a second. Where the cores are busy, every scrape takes time from the run."""
BUSY_PERCENT = 70
EAGER_SECONDS = 10.0  # after a fault by hand, in which looks are frequent whatever they cost
OWN_SHARE = 0.02  # of the cores, for reading a folder's files
MOST_LOOKS = 3
NOT_YET = "Faults can be made once the nodes have started."


def settled_status(target: Target) -> ClusterStatus:
    """Look until rates and shares are known, which takes a second or, with slow rounds, a few."""
    observer = Observer()
    status = observer.status(target.look(TIMEOUT + 1))
    for _ in range(MOST_LOOKS if status.phase in ("starting", "running") else 0):
        time.sleep(SHORTEST_PERIOD)
        status = observer.status(target.look(TIMEOUT + 1))
        if status.rounds_per_second != 0:
            break
    return status


class Watcher:
    """Polls a target on a thread. Any other thread may call `state` and `make_faults`."""

    def __init__(self, target: Target, is_own_run: bool = False) -> None:
        """If `is_own_run`, the run is this process's, and is over only when `end` says so."""
        self.target, self._observer, self._history = target, Observer(), History(target.past())
        self._is_own_run, self._is_final = is_own_run, False
        self._lock, self._wake, self._closed = threading.Lock(), threading.Event(), False
        self._looking, self._eager_until = threading.RLock(), 0.0
        self._look = Look(Samples(), cannot_break=NOT_YET)
        self.status = ClusterStatus("starting", [])
        self._page = self._time = ""
        self._period, self._name = SHORTEST_PERIOD, secrets.token_hex(4)
        self._publish(self._look, self.status)
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()

    def _watch(self) -> None:
        while not self._closed:
            began, worked = time.monotonic(), time.thread_time()
            self._wake.clear()
            self.look()
            self._period = self._next_period(time.thread_time() - worked)
            self._wake.wait(began + self._period - time.monotonic())

    def _next_period(self, worked: float) -> float:
        """Return the seconds until the next look, given the processor time that this one took."""
        is_busy = psutil.cpu_percent() > BUSY_PERCENT and time.monotonic() > self._eager_until
        scrapes = SCRAPES_A_BUSY_CORE if is_busy else SCRAPES_A_CORE
        wanted = max(len(self._look.samples.nodes) / scrapes, worked / OWN_SHARE) / cores()
        return min(LONGEST_PERIOD, max(SHORTEST_PERIOD, wanted))

    def look(self) -> None:
        with self._looking:
            if self._is_final:
                return
            try:
                look = self.target.look(0.8 * self._period)
                if self._is_own_run and not look.processes:
                    if self._look.processes:  # The nodes have ended, and the summary is under way.
                        return
                    look = Look(Samples(), look.nodes, range(look.nodes), cannot_break=NOT_YET)
                status = self._observer.status(look)
            except (PulmError, OSError) as error:  # A file is damaged or gone, at least for now.
                look, status = self._look, replace(self.status, warnings=[Notice(str(error), True)])
            self._publish(look, status)

    def end(self, failure: str, was_stopped: bool) -> None:
        """Show this process's run as ended, and look no more. `failure` is its error, if any."""
        self.close()
        with self._looking:
            self._is_own_run, last = False, self.status
            self.look()
            look, self._is_final = self._look, True
        notices = look.notices if look.result else []
        if failure:
            notices = [Notice.of_line(failure, True), *(it for it in notices if not it.serious)]
        state: State = "down" if failure else "stopped" if was_stopped else "finished"
        # Readings leave no files, so the last look at their metrics stands.
        last = replace(last, nodes=[replace(node, state=state) for node in last.nodes])
        status = replace(self.status if look.result else last, phase="ended", warnings=notices)
        status.stopped |= was_stopped
        self._publish(replace(look, cannot_break="The run has ended."), status)

    def _publish(self, look: Look, status: ClusterStatus) -> None:
        now, history = time.time(), self._history
        if self._is_own_run and status.phase == "ended":
            status = replace(status, phase="running")
        with self._lock:
            if status.phase in ("running", "unreachable") and (
                history.points or status.phase == "running"
            ):
                history.add(point_of(status, now))
            elif look.result and not self._look.result:
                history.complete(self.target.past())
            absent = any(node.state in ("down", "frozen") for node in status.nodes)
            troubles = [*status.faults] if look.spans is None else []
            troubles += ["a node is away"] if absent and not status.faults else []
            history.note_troubles(troubles if status.phase == "running" else [], now)
            shown = {
                "name": self.target.name,
                "status": status.as_dict(),
                "fault_numbers": [
                    it.get("number") if it["origin"] == "manual" else None
                    for it in look.faults
                    if it["origin"] != "background"
                ],
                "is_final": self._is_final,
                "cannot_break": look.cannot_break,
                "has_coordinator": "coordinator" in look.processes or bool(look.samples.live),
                "spans": [*(look.spans or ()), *history.spans][-MOST_SPANS:],
                "time": repr(now),
            }
            self._look, self.status = look, status
            self._page, self._time = json.dumps(shown), repr(now)

    def state(self, edition: str, known_points: int, known_time: str) -> str:
        """Return as JSON what is new to a page that holds this edition, these points and time."""
        with self._lock:
            ours, points = f"{self._name}-{self._history.edition}", self._history.points
            if (edition, known_time) == (ours, self._time):
                return "{}"
            first = known_points if edition == ours else 0
            history = json.dumps({"edition": ours, "first": first, "points": points[first:]})
            return f'{{"now": {self._page}, "history": {history}}}'

    def make_faults(self, request: Request) -> list[str]:
        """Pass a request on to the netem service, and return its notes."""
        if self._look.cannot_break:
            self.look()  # The nodes may have started since the last look.
        if self._look.cannot_break:
            raise InputError(self._look.cannot_break)
        notes = [fault_label(note) for note in self.target.ask(request)["notes"]]
        self._eager_until = time.monotonic() + EAGER_SECONDS
        self._wake.set()
        return notes

    def close(self) -> None:
        self._closed = True
        self._wake.set()
        self._thread.join(LONGEST_PERIOD)
