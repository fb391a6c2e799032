"""Every setting of an experiment, with its default, its range and its meaning."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from pulm.experiment.section import Section
from pulm.experiment.task import TaskSettings

MAX_NODES = 10_000
AVERAGING = ("pulm", "gossip", "push-sum")
NEED_OUT_DEGREE = ("push-sum", "push-diging")
FOREVER = 2**48


class AlgorithmSettings(Section):
    name: Literal[
        "pulm", "pulm-dgd", "pulm-single-loop", "gossip", "dgd", "push-sum", "push-diging"
    ] = Field("pulm-dgd", description="The update rule. Default for the model `average`: `pulm`.")
    step_size: float = Field(0.1, gt=0, description="γ, the length of a gradient step.")
    rounds: int = Field(10, ge=1, le=100_000, description="R, the rounds in a step of `pulm-dgd`.")
    schedule: Literal["constant", "logarithmic"] = Field(
        "constant", description="`logarithmic` gives step k ⌈R (1 + ln(1 + k))⌉ rounds."
    )
    mixing: Literal["uniform", "least-squares"] = Field(
        "uniform",
        description="`uniform` is the paper's. `pulm-single-loop` always uses `least-squares`.",
    )
    memory: int = Field(
        16, ge=0, le=1024, description="How many earlier messages least squares keeps."
    )
    memory_megabytes: float = Field(
        128.0, ge=0, description="The most that those kept messages may take, for each node."
    )
    tolerance: float | None = Field(
        None,
        gt=0,
        description="`pulm` stops before `steps` once every node's certificate is at most this.",
    )

    @model_validator(mode="after")
    def _settings_apply_to_the_rule(self) -> Self:
        if self.tolerance is not None and self.name != "pulm":
            raise ValueError('tolerance is for averaging; remove it, or set name = "pulm"')
        if self.mixing == "least-squares" and not self.name.startswith("pulm"):
            raise ValueError(f"{self.name} has no w to mix by least squares; remove mixing")
        if self.mixing == "uniform" and self.name == "pulm-single-loop":
            raise ValueError("pulm-single-loop mixes by least squares; remove mixing")
        return self

    def rounds_in(self, step: int) -> int:
        if self.name != "pulm-dgd":
            return 1
        if self.schedule == "constant":
            return self.rounds
        return math.ceil(self.rounds * (1 + math.log1p(step)))


class NetworkSettings(Section):
    kind: Literal["latent", "ring", "random", "full", "trace"] = Field(
        "latent", description="Which links exist in a round."
    )
    density: float = Field(
        0.3, gt=0, le=1, description="The share of all links: s for `latent`, p_c for `random`."
    )
    disconnect: float = Field(
        0.4, ge=0, lt=1, description="p_d: how often a link of `latent` or `ring` is down."
    )
    loss: float = Field(
        0.1, ge=0, lt=1, description="p_t: how often a message is lost unseen. Not for a trace."
    )
    trace: str | None = Field(
        None, description="A table of delivered messages: round, sender, receiver. It repeats."
    )

    @model_validator(mode="after")
    def _trace_goes_with_its_kind(self) -> Self:
        if self.kind == "trace" and self.trace is None:
            raise ValueError('kind = "trace" needs a file; set network.trace')
        if self.kind != "trace" and self.trace is not None:
            raise ValueError(f'a trace is given but kind is "{self.kind}"; set kind = "trace"')
        return self


class RuntimeSettings(Section):
    """How real processes behave. These may change between a run and its resumption."""

    pace: float = Field(0.0, ge=0, le=3600, description="The shortest a round may be, in seconds.")
    round_trip: float = Field(
        0.0, ge=0, le=10, description="The longest round trip between hosts, in seconds."
    )
    grace: float | None = Field(
        None,
        gt=0,
        le=3600,
        description="Seconds to wait for a missing message after the barrier. Default: 0.1 "
        "(1 on loopback), plus three round trips, plus a second for every 20 MB expected.",
    )
    death_timeout: float = Field(
        2.5,
        ge=0.5,
        description="Seconds without a heartbeat until the others go on without a node.",
    )
    start_timeout: float = Field(
        300.0, gt=0, description="Seconds to wait at the start for a missing node or coordinator."
    )
    coordinator_timeout: float = Field(
        60.0, gt=0, description="Seconds to wait for a lost coordinator before saving and stopping."
    )
    restarts: int = Field(3, ge=0, description="How often `pulm run` restarts one process.")
    checkpoint_every: int | None = Field(
        None,
        ge=1,
        description="Steps between checkpoints. Default: 50, or 2000 where a step is one round "
        "without torch.",
    )
    history_every: int | None = Field(
        None,
        ge=1,
        description="Steps between entries in the history. Default: 1, doubling at steps 32, 64, "
        "128 and so on.",
    )
    threads: int | None = Field(
        None,
        ge=1,
        le=1024,
        description="Threads for one node's arithmetic. Default: `OMP_NUM_THREADS`, or else the "
        "cores divided by the nodes.",
    )


class Experiment(Section):
    """The settings of a run. Make one with `pulm.load_experiment`."""

    version: Literal[1] = Field(1, description="The version of this file's format.")
    nodes: int = Field(10, ge=1, le=MAX_NODES, description="n, the number of nodes.")
    steps: Annotated[int, Field(ge=1, le=10**9)] | Literal["forever"] = Field(
        300, description="Gradient steps; for averaging and the single loop, rounds."
    )
    seed: int = Field(0, ge=0, lt=2**63, description="Decides everything that is random.")
    algorithm: AlgorithmSettings = Field(default_factory=AlgorithmSettings)
    network: NetworkSettings = Field(default_factory=NetworkSettings)
    task: TaskSettings = Field(default_factory=TaskSettings)
    runtime: RuntimeSettings = Field(default_factory=RuntimeSettings)

    @model_validator(mode="before")
    @classmethod
    def _one_setting_implies_another(cls, given: Any) -> Any:
        tables = [given.get(name, {}) for name in ("algorithm", "task", "network")]
        if not all(isinstance(table, dict) for table in tables):
            return given
        algorithm, task, network = (dict(table) for table in tables)
        if task.get("model") == "average":
            algorithm.setdefault("name", "pulm")
        if algorithm.get("name") in AVERAGING:
            task.setdefault("model", "average")
        if algorithm.get("name") == "pulm-single-loop":
            algorithm.setdefault("mixing", "least-squares")
        if "trace" in network:
            network.setdefault("kind", "trace")
        return given | {"algorithm": algorithm, "task": task, "network": network}

    @model_validator(mode="after")
    def _rule_suits_the_task(self) -> Self:
        name, model = self.algorithm.name, self.task.model
        if self.averages and model != "average":
            raise ValueError(f'{name} only averages; to train, set algorithm.name = "pulm-dgd"')
        if model == "average" and not self.averages:
            raise ValueError(f'{name} trains a model; to average, set algorithm.name = "pulm"')
        return self

    @property
    def averages(self) -> bool:
        return self.algorithm.name in AVERAGING

    @property
    def last_step(self) -> int:
        return FOREVER if self.steps == "forever" else self.steps
