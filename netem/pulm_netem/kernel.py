"""What the engine's kernel can do, found by trying it in an empty network namespace."""

from collections.abc import Iterable
from contextlib import closing
from functools import cached_property

from pulm.errors import InputError, RunError
from pulm_netem.engine import Engine
from pulm_netem.faults import Fault
from pulm_netem.helper import Helper
from pulm_netem.rules import BACKENDS, NetemRules, Rules

GET_NETEM = (
    "On the engine's host, run `sudo modprobe sch_netem`; Fedora and RHEL have it in the package "
    "kernel-modules-extra. Under WSL, run `wsl --update`."
)
GET_NFTABLES = "On the engine's host, run `sudo modprobe nf_tables`."
ONLY_NETEM = "delay, bursts of loss, reordering, duplication, corruption and rate limits"


class Kernel:
    def __init__(self, engine: Engine, project: str, image: str, backend: str = "auto") -> None:
        self.engine, self.project, self.image, self.wanted = engine, project, image, backend

    def can(self, probe: str) -> bool:
        with closing(Helper(self.engine, self.project, self.image, beside=None)) as helper:
            try:
                helper.run(probe)
            except RunError:
                return False
        return True

    @cached_property
    def backend(self) -> type[Rules]:
        if self.wanted not in ("auto", *BACKENDS):
            raise InputError(f"there is no back end {self.wanted!r}. Use auto, netem or nftables.")
        for name, rules in BACKENDS.items():
            if self.wanted in ("auto", name) and self.can(rules.probe):
                return rules
        lacking = "both netem and nftables" if self.wanted == "auto" else self.wanted
        remedy = GET_NFTABLES if self.wanted == "nftables" else GET_NETEM
        raise InputError(f"the engine's kernel lacks {lacking}. {remedy}")

    @cached_property
    def duplicates(self) -> bool:
        return self.can(NetemRules.duplicate_probe)

    def check(self, faults: Iterable[Fault]) -> None:
        """Refuse faults that would silently do nothing."""
        for fault in faults:
            if fault.needs_netem and self.backend is not NetemRules:
                cause, remedy = "the engine's kernel lacks", GET_NETEM
                if self.wanted == "nftables":
                    cause, remedy = "PULM_NETEM_BACKEND turns off", "Unset that."
                raise InputError(
                    f"{fault.words()} needs tc-netem, which {cause}. {remedy} "
                    "Plain loss, cuts, partitions, flapping and container faults work without it."
                )
            if fault.kind == "duplicate" and not self.duplicates:
                raise InputError(
                    "duplication needs more of the engine's kernel. On its host, run "
                    "`sudo modprobe -a ifb act_mirred sch_ingress`."
                )
