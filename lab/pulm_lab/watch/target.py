"""What is being watched: a run folder, or the addresses of metrics. It may also take faults."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from pulm.errors import InputError, PulmError
from pulm.files import is_locked
from pulm.runs.folder import ENDED, PARAMETERS, RunFolder
from pulm_lab.watch import folder
from pulm_lab.watch.history import Point, Span
from pulm_lab.watch.samples import NodeSample, Samples
from pulm_lab.watch.scraper import Scraper, parse_address
from pulm_net.addresses import Address
from pulm_net.metrics import FINISHED
from pulm_netem.local import remote
from pulm_netem.service.control import Request
from pulm_node.endpoints import peer_names
from pulm_node.status import Notice

Ask = Callable[[Request], Any]
"""Sends a request to a netem service, and returns its answer."""


@dataclass
class Look:
    """All that one look at a target has found."""

    samples: Samples
    nodes: int = 0  # of the experiment, if the samples need not tell
    expected: Sequence[int] = ()  # the nodes that are down if they do not answer
    finished: Sequence[int] = ()  # the nodes that have saved their result, and need not answer
    processes: dict[str, str] = field(default_factory=dict)  # their states, as a launcher says
    faults: list[dict[str, Any]] = field(default_factory=list)  # as the netem service lists them
    cannot_break: str = ""  # why no fault can be made, if so
    spans: list[Span] | None = None  # of all faults so far, if those are on record
    is_over: bool = False
    was_stopped: bool = False
    result: list[tuple[str, str]] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)


class Target(Protocol):
    """A cluster that can be watched."""

    name: str

    def look(self, seconds: float) -> Look:
        """Look at the cluster, and wait for slow processes for so many seconds at most."""

    def past(self) -> list[Point]:
        """Return the curves from before the watching began, as far as they are stored."""

    def ask(self, request: Request) -> Any:
        """Send a request to the cluster's netem service."""


class FolderTarget:
    """A run folder. While its run serves metrics they are read, and otherwise its files."""

    def __init__(self, path: Path) -> None:
        self.run, self.name = RunFolder(path), str(path)
        self._nodes = self.run.experiment.nodes  # What is no run folder fails here.
        self._scraper: tuple[list[Address], Scraper] = [], Scraper([])
        self._final: tuple[object, Look] | None = None

    def past(self) -> list[Point]:
        return folder.past_points(self.run)

    def ask(self, request: Request) -> Any:
        return remote.ask(self.run.path, request)

    def look(self, seconds: float) -> Look:
        run, answer = self.run, None
        with suppress(PulmError):
            answer = self.ask({})
        if not answer and (summary := run.summary()):
            return self._final_look(summary)
        samples = self._scrape(seconds, answer["members"]) if answer else None
        look = Look(samples or folder.read_samples(run), self._nodes)
        look.spans, everyone = folder.fault_spans(run), range(self._nodes)
        look.expected = [node for node in everyone if answer or run.node(node).is_dir()]
        if answer:
            look.processes, look.faults = answer["members"], answer["faults"]
            look.finished = [it for it in everyone if (run.node(it) / PARAMETERS).exists()]
            return look
        look.cannot_break = "No `pulm run` or `pulm launch` of yours is running in this folder."
        is_held = any(map(is_locked, (run.path, *map(run.node, look.expected))))
        if not (is_held or look.samples.nodes):
            look.samples, look.is_over = folder.read_samples(run, with_dead=True), True
            ended = [node for node in look.expected if (run.node(node) / ENDED).exists()]
            look.samples.nodes |= {it: NodeSample(0, {"state": FINISHED}) for it in ended}
            if not ended or ended != look.expected:
                look.notices = [Notice("No node is running, and the run has no summary.", True)]
        return look

    def _scrape(self, seconds: float, processes: Mapping[str, str]) -> Samples | None:
        if not (addresses := folder.metrics_addresses(self.run)):
            return None
        if addresses != self._scraper[0]:
            self._scraper = addresses, Scraper(addresses)
        states = zip(addresses, processes.values(), strict=False)  # Both are in starting order.
        samples = self._scraper[1].scrape(
            seconds, {at for at, state in states if state != "running"}
        )
        samples.unanswered = []  # The launcher says which processes are there.
        return samples

    def _final_look(self, summary: dict[str, Any]) -> Look:
        """Return the look at a run that has ended. Its files are read once."""
        edition = summary, self.run.path.stat().st_mtime
        if not self._final or self._final[0] != edition:
            samples, nodes = folder.read_samples(self.run, with_dead=True), self._nodes
            look = Look(samples, nodes, range(nodes), spans=folder.fault_spans(self.run))
            look.result, look.notices = folder.result_of(self.run, summary)
            look.is_over, look.cannot_break = True, "The run has ended."
            look.was_stopped = bool(summary.get("stopped"))
            self._final = edition, look
        return self._final[1]


class MetricsTarget:
    """Addresses of metrics. With `ask`, faults are made through that netem service."""

    def __init__(self, addresses: Sequence[Address], ask: Ask | None = None) -> None:
        self.name = ", ".join(map(str, addresses[:3])) + (", …" if addresses[3:] else "")
        self._scraper, self._ask = Scraper(addresses), ask
        self._listed: tuple[object, list[dict[str, Any]], str] | None = None

    def past(self) -> list[Point]:
        return []

    def ask(self, request: Request) -> Any:
        assert self._ask
        self._listed = None
        return self._ask(request)

    def look(self, seconds: float) -> Look:
        look = Look(samples := self._scraper.scrape(seconds))
        counts = {key: it for key, it in (samples.faults or {}).items() if key[1] != "background"}
        if not self._ask:
            look.faults = [{"fault": kind, "origin": origin} for kind, origin in counts]
            look.cannot_break = (
                "These nodes are known only by their metrics. Give `pulm watch` the folder of a "
                "local run or, for a Compose cluster, --project NAME."
            )
            return look
        # To ask through Docker takes a moment, so ask only when the metrics show a change.
        if not (listed := self._listed) or listed[0] != counts:
            try:
                listed = counts, self._ask({})["faults"], ""
            except PulmError as error:
                listed = (
                    counts if samples.faults is None else None,
                    [],
                    f"Cannot reach netem: {error}",
                )
            self._listed = listed
        look.faults, look.cannot_break = listed[1:]
        return look


def find_target(given: Sequence[str], ask: Ask | None = None) -> Target:
    """Read the TARGETs of a command: a run folder, or addresses. With none, take the newest run."""
    if not given:
        return FolderTarget(newest_run())
    folders = [text for text in given if Path(text).is_dir()]
    if folders and (given[1:] or ask):
        raise InputError(f"{folders[0]} is a folder. Give one run folder alone, or only addresses.")
    if folders:
        return FolderTarget(Path(folders[0]))
    addresses = []
    for text in (name for each in given for name in peer_names(each)):
        try:
            addresses.append(parse_address(text))
        except InputError:
            if "://" in text:
                raise
            raise InputError(
                f"{text} is no run folder and no address. Check the path, or write HOST:PORT."
            ) from None
    if not addresses:
        raise InputError(f"{given[0]!r} names no address. Write HOST:PORT, one on each line.")
    return MetricsTarget(addresses, ask)


def newest_run() -> Path:
    """Return the folder under runs/ that was begun last, of those that are going on if any is."""
    if not (runs := remote.runs_here()):
        raise InputError(
            "there is no run under runs/ here. Give a run folder, or the HOST:PORT of each node's "
            "metrics."
        )
    return next((path for path in runs if remote.takes_faults(path)), runs[0])
