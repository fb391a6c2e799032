"""What the service needs from whatever runs the cluster: Docker, Kubernetes or a launcher."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple, Protocol

from pulm.errors import InputError, RunError
from pulm_net.addresses import METRICS_PORT
from pulm_net.tcp import QUICK_ROUTES, recovery_here
from pulm_netem.plans.faults import Fault, Name
from pulm_netem.rules import (
    Backend,
    ImpairedLink,
    LinkMechanism,
    NetemBackend,
    NftBackend,
    Shell,
    backends,
)


def _get_modules(modules: str, note: str = "") -> str:
    """Return the remedy on each system, since a container cannot tell which its user is on."""
    return (
        f"On a Linux host, run `sudo modprobe -a {modules}`{note}. Under WSL, run `wsl --update` "
        "first. A Mac has no modprobe: update Docker Desktop, which brings its own kernel."
    )


GET_NETEM = _get_modules(
    "sch_netem sch_htb cls_u32 ifb act_mirred sch_ingress",
    "; Fedora and RHEL have netem in the package kernel-modules-extra",
)
GET_IFB = _get_modules("ifb act_mirred sch_ingress")
GET_NFTABLES = _get_modules("nf_tables nft_numgen")
ONLY_NETEM = "delay, bursts of loss, reordering, duplication, corruption and rate limits"


class Member(NamedTuple):
    """A container of the cluster, or a local process."""

    id: str
    state: str  # running, paused, exited, ...
    killed: bool
    task: bool  # whether Swarm or Kubernetes replaces the container when it dies
    address: str
    incarnation: str  # differs after every start
    metrics_port: int = METRICS_PORT

    @property
    def up(self) -> bool:
        return self.state in ("running", "paused")


class FaultAgent(Protocol):
    """Keeps the link rules in one incarnation of one node.

    Kernel rules are removed when the agent is closed, or when the service dies.
    """

    @property
    def alive(self) -> bool: ...
    @property
    def applied(self) -> Mapping[int, ImpairedLink]: ...
    def apply(self, wanted: Mapping[int, ImpairedLink]) -> None: ...
    def packets(self) -> dict[int, int]: ...
    def close(self) -> None: ...


def start_rules(backend: type[Backend], shell: Shell, address: str) -> Backend:
    # On a recent kernel a node asks for quick TCP resends itself. On an older kernel that takes a
    # change of routes, which needs NET_ADMIN.
    if not recovery_here().quick_resend:
        with suppress(RunError):
            shell(QUICK_ROUTES)
    return backend(shell, address)


class Platform(ABC):
    """The system that runs the cluster's members, through which the service makes faults."""

    @property
    @abstractmethod
    def backend(self) -> type[LinkMechanism]: ...

    @abstractmethod
    def check(self, faults: Sequence[Fault]) -> None:
        """Refuse faults that would silently do nothing."""

    @abstractmethod
    def survey(self) -> dict[Name, Member]: ...

    @abstractmethod
    def order(self, verb: str, member: Member) -> None:
        """Kill, start, pause or unpause the member, or else raise RunError."""

    @abstractmethod
    def enter(self, member: Member) -> FaultAgent: ...


class KernelPlatform(Platform):
    """A platform whose link faults are kernel rules. `backend` names the wanted kind."""

    def __init__(self, backend: str, transport: str) -> None:
        self.wanted, self._backends = backend, backends(transport)

    @abstractmethod
    def can(self, probe: str) -> bool:
        """Return whether the platform's kernel accepts the shell commands in `probe`."""

    @cached_property
    def backend(self) -> type[Backend]:
        if self.wanted not in ("auto", *self._backends):
            raise InputError(f"there is no back end {self.wanted!r}. Use auto, netem or nftables.")
        for name, rules in self._backends.items():
            if self.wanted in ("auto", name) and self.can(rules.probe):
                return rules
        lacking = "both netem and nftables" if self.wanted == "auto" else self.wanted
        remedy = GET_NFTABLES if self.wanted == "nftables" else GET_NETEM
        raise InputError(f"the host's kernel lacks {lacking}. {remedy}")

    @cached_property
    def duplicates(self) -> bool:
        return self.can(NetemBackend.duplicate_probe)

    @cached_property
    def drops_at_random(self) -> bool:
        return not self.backend.only_drops or self.can(NftBackend.loss_probe)

    def check(self, faults: Sequence[Fault]) -> None:
        for fault in faults:
            if fault.needs_netem and self.backend.only_drops:
                cause, remedy = "the host's kernel lacks", GET_NETEM
                if self.wanted == "nftables":
                    cause, remedy = "PULM_NETEM_BACKEND turns off", "Unset that."
                raise InputError(
                    f"{fault.words()} needs tc-netem, which {cause}. {remedy} "
                    "Cuts, partitions, flapping and container faults work without it."
                )
            if fault.kind == "duplicate" and not self.duplicates:
                raise InputError(f"duplication needs ifb, which the host's kernel lacks. {GET_IFB}")
            if fault.is_random_loss and not self.drops_at_random:
                raise InputError(
                    f"{fault.words()} needs nft_numgen, which the host's kernel lacks. "
                    f"{GET_NFTABLES} Cuts, partitions and flapping work without it."
                )
