"""A launcher's child processes, as the service's platform."""

from collections.abc import Mapping, Sequence
from typing import Protocol

from pulm_net.faults.rules import RuleFile
from pulm_netem.plans.faults import BARRIER, CUTTING, Fault, Name
from pulm_netem.platform import FaultAgent, Member, Platform
from pulm_netem.rules import ImpairedLink, LinkMechanism


class Launcher(Protocol):
    """What starts and restarts the processes. It must leave alone one that a fault has killed."""

    def survey(self) -> dict[Name, Member]: ...
    def order(self, verb: str, member: Member) -> None: ...


class Wrapper(LinkMechanism):
    """Makes a link's faults at its receiver, in a wrapper around the node's transport."""

    name, side = "wrapper", 1


class Processes(Platform):
    """The platform that makes faults in the processes of one local run."""

    backend = Wrapper

    def __init__(self, launcher: Launcher, files: Sequence[RuleFile]) -> None:
        self._launcher, self._files = launcher, files

    def check(self, faults: Sequence[Fault]) -> None:
        """Accept every fault, since none needs anything of the kernel."""

    def survey(self) -> dict[Name, Member]:
        return self._launcher.survey()

    def order(self, verb: str, member: Member) -> None:
        self._launcher.order(verb, member)

    def enter(self, member: Member) -> FaultAgent:
        return _FileAgent(self._files[int(member.id)])


class _FileAgent:
    alive = True

    def __init__(self, file: RuleFile) -> None:
        self._file, self._packets_before = file, file.packets()
        self.applied: Mapping[int, ImpairedLink] = {}
        self._written = False

    def apply(self, wanted: Mapping[int, ImpairedLink]) -> None:
        if wanted != self.applied or not self._written:
            self._file.write({sender: rule.impairment for sender, rule in wanted.items()})
            self.applied, self._written = dict(wanted), True

    def packets(self) -> dict[int, int]:
        return {j: count - self._packets_before[j] for j, count in self._file.packets().items()}

    def close(self) -> None:
        """Leave the rules for the node's next process. The file goes when the run ends."""


FAULTS_BY = "a wrapper around each node's transport, and signals"


def differences(faults: Sequence[Fault], transport: str) -> list[str]:
    """Say how these faults, made locally, differ from those that netem makes in containers."""
    kinds, over_tcp = {fault.kind for fault in faults}, transport == "zmq"
    on_links = [link for fault in faults for link in fault.links]
    cuts = kinds.intersection(CUTTING)
    candidates = {
        "Faults act on what a node has received, so the kernel's queues and timers meet none.": (
            on_links
        ),
        "A lost message is lost for good. Under netem, TCP sends it again, and it is only late.": (
            over_tcp and kinds & {"loss", "corrupt"}
        ),
        "A cut link keeps its TCP connection, so it carries again at once when it heals.": (
            over_tcp and cuts
        ),
        "Whole messages are reordered or repeated. Under netem, TCP hides both from the node.": (
            over_tcp and kinds & {"reorder", "duplicate"}
        ),
        "A narrow link queues at its receiver, counts no headers, and never slows its sender.": (
            "rate" in kinds
        ),
        "Only the coordinator's answers are delayed or lost; a cut stops the reports too.": any(
            receiver == BARRIER for _, receiver in on_links
        ),
        "A killed process comes back sooner than a container, and at the same address.": (
            kinds & {"kill", "restart"}
        ),
    }
    return [sentence for sentence, applies in candidates.items() if applies]
