"""Every setting of an experiment, with its default, its range and its meaning."""

import ipaddress
import json
import math
from collections import Counter
from contextlib import suppress
from itertools import chain
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    ConfigDict,
    Field,
    PrivateAttr,
    ValidationInfo,
    field_validator,
    model_validator,
)

from pulm.experiment.base import RuleTraits, Section
from pulm.experiment.catalog import BUILT_IN, check_name, find_rule, is_own
from pulm.experiment.task import TaskSettings

MAX_NODES = 10_000
FOREVER = 2**48
MOST_LOCAL_STEPS = 10**6
FOR_TRAINING = ("local_steps", "local_seconds", "momentum", "overlap", "optimizer", "decay")
# The least tolerance for each value of `bits`. Rounding ordinary numbers once uses about a sixth.
LEAST_TOLERANCE = {8: 0.05, 16: 2e-4}
Index = Annotated[int, Field(ge=0)]


def _rule_at_hand(name: Any, mixing: Any, info: ValidationInfo) -> type[RuleTraits] | None:
    """Return a built-in rule's class, or else the class in the validation context, if any.

    Validation never runs a user's file. A caller that has run it passes the class as the context.
    """
    if isinstance(name, str) and name in BUILT_IN:
        return find_rule(name, str(mixing))
    return info.context


class AlgorithmSettings(Section):
    """The [algorithm] table: the update rule and its parameters."""

    # Further keys are the rule's own, and its `Settings` check them.
    model_config = ConfigDict(extra="allow")

    name: Annotated[str, AfterValidator(check_name)] = Field(
        "pulm-dgd",
        description=f"The update rule: {', '.join(f'`{name}`' for name in BUILT_IN)}, or "
        '[your own](../guides/own-rule.md), `"file.py:Class"`. Default for the model `average`: '
        "`pulm`.",
    )
    step_size: float = Field(0.1, gt=0, description="γ, the length of a gradient step.")
    rounds: int = Field(
        10,
        ge=1,
        le=100_000,
        description="R, the rounds of each averaging. More rounds make it more exact. Where all"
        " nodes hear each other and nothing is lost, 1 is exact.",
    )
    schedule: Literal["constant", "logarithmic"] = Field(
        "constant",
        description="With `logarithmic`, the averaging of step k has ⌈R (1 + ln(1 + k))⌉ "
        "rounds, as the paper's proof needs.",
    )
    mixing: Literal["uniform", "least-squares"] = Field(
        "uniform",
        description="How a node combines the messages of a round. `uniform` is the paper's, and"
        " [`least-squares`](../explanation/algorithm.md#least-squares-mixing) needs"
        " fewer rounds. The single loop, Newton's method and L-BFGS always use "
        "least squares.",
    )
    memory: int = Field(
        16,
        ge=0,
        le=1024,
        description="How many earlier messages least squares keeps. With `top_k`, how many updates "
        "of each node are kept for passing on.",
    )
    memory_megabytes: float = Field(
        128.0,
        ge=0,
        description="The most memory that the messages kept by least squares may take on a node.",
    )
    tolerance: float | None = Field(
        None,
        gt=0,
        description="`pulm`, `pulm-newton` and `pulm-lbfgs` stop before `steps` once every node's "
        "certificate is at most this.",
    )
    patience: int | None = Field(
        None,
        ge=1,
        description="`pulm-dgd` [stops early](../explanation/algorithm.md#early-stopping) once, "
        "over this many "
        "averagings, no node's held-out loss has fallen by more than `tolerance`.",
    )
    local_steps: int = Field(
        1,
        ge=1,
        le=MOST_LOCAL_STEPS,
        description="The gradient steps that a node takes by itself [between two "
        "averagings](../guides/thin-links.md).",
    )
    local_seconds: float | None = Field(
        None,
        gt=0,
        le=86_400,
        description="In place of `local_steps`: each node takes as many steps as it can in this "
        "time. `steps` then counts [these "
        "periods](../guides/unequal-machines.md#what-a-step-counts).",
    )
    momentum: float = Field(
        0.0, ge=0, lt=1, description="The momentum that is applied to the averaged update."
    )
    bits: Literal[8, 16] | None = Field(
        None,
        description="How many bits each parameter takes in a message. Default: those of the "
        "model's own type.",
    )
    top_k: float | None = Field(
        None,
        gt=0,
        le=1,
        description="Send only this share of each update's entries, at two bits each, and keep "
        "the rest for later. These [sparse updates](../guides/sparse-updates.md) are relayed, not "
        "mixed.",
    )
    repeats: int = Field(
        0,
        ge=0,
        le=100,
        description="With `top_k`, how often a node passes on each update blindly, besides "
        "sending its own once and repairing what others lack.",
    )
    head_start: float = Field(
        0.0,
        ge=0,
        le=1,
        description="With `top_k`, a node begins its local steps ahead of the shared weights, by "
        "this share of what it has not sent. Only for data that is alike on all nodes.",
    )
    overlap: bool = Field(
        False, description="Compute the next local steps while the last are averaged."
    )
    optimizer: Literal["sgd", "sgd-momentum", "adam"] = Field(
        "sgd", description="The optimizer with which a node of a built-in task takes its own steps."
    )
    decay: Literal["none", "linear", "cosine"] = Field(
        "none", description="How the step size falls to a hundredth, in a built-in task."
    )
    decay_steps: int | None = Field(
        None,
        ge=1,
        description="The number of steps over which the step size decays. Default: `steps`.",
    )
    checksum: str | None = Field(
        None,
        description="The checksum of your own rule's file. pulm fills it in, to notice an edit.",
    )
    _given_class: type[RuleTraits] | None = PrivateAttr(None)

    @model_validator(mode="after")
    def _settings_apply_to_the_rule(self, info: ValidationInfo) -> Self:
        if not (rule := _rule_at_hand(self.name, self.mixing, info)):
            return self
        if self.model_extra or rule.Settings.model_fields:
            self.own_settings(rule.Settings)
        if self.patience and (self.name != "pulm-dgd" or self.bits or self.top_k):
            raise ValueError("patience is for pulm-dgd with no bits or top_k; remove it")
        if self.patience and self.tolerance is None:
            raise ValueError("patience needs a tolerance for the loss, such as 0.001; add it")
        if self.tolerance is not None and not (rule.takes_tolerance or self.patience):
            raise ValueError(
                f"tolerance is for averaging with a certificate, and {self.name} takes none; "
                'remove it, or set name = "pulm"'
            )
        if self.mixing not in rule.mixings:
            raise ValueError(f"{self.name} has no {self.mixing} mixing; remove mixing")
        for name in FOR_TRAINING if rule.averages or not rule.takes_local_steps else ():
            if getattr(self, name) != AlgorithmSettings.model_fields[name].default:
                raise ValueError(
                    f'{self.name} takes no {name}; remove it, or set name = "pulm-dgd"'
                )
        if (rule.takes_loss or rule.second_order) and not self.takes_plain_steps:
            raise ValueError(
                f"{self.name} needs the loss at x itself; remove local steps, optimizer and decay"
            )
        if self.local_seconds and self.local_steps > 1:
            raise ValueError("local_seconds takes the place of local_steps; remove one of them")
        self._check_sparse()
        if self.bits and not rule.takes_bits:
            remedy = "remove bits" + ", or declare takes_bits = True" * is_own(self.name)
            raise ValueError(f"{self.name} cannot round its messages; {remedy}")
        if self.bits and self.tolerance and self.tolerance < (least := LEAST_TOLERANCE[self.bits]):
            raise ValueError(
                f"{self.bits} bits cannot reach a tolerance of {self.tolerance:g}; "
                f"raise it to {least:g} or more, or remove bits"
            )
        if self.decay == "none" and self.decay_steps:
            raise ValueError('decay_steps needs a decay; set decay = "cosine", or remove it')
        if self.decay != "none" and not self.decay_steps:
            raise ValueError("a run with no end needs decay_steps for its decay; add it")
        return self

    def _check_sparse(self) -> None:
        if not self.top_k:
            for name in ("repeats", "head_start"):
                if getattr(self, name):
                    raise ValueError(f"{name} is for sparse updates; set top_k, or remove {name}")
            return
        if self.name != "pulm-dgd":
            raise ValueError(f'{self.name} takes no top_k; remove it, or set name = "pulm-dgd"')
        if self.bits:
            raise ValueError("top_k sends its entries at two bits; remove bits")
        if self.head_start and self.overlap:
            raise ValueError("with overlap a node is ahead already; remove head_start")
        if self.schedule != "constant":
            raise ValueError("top_k gives every period the same rounds; remove schedule")
        if self.memory < 2:
            raise ValueError("top_k must keep updates to pass them on; raise memory to 2 or more")

    @property
    def takes_plain_steps(self) -> bool:
        """Whether the g that a rule gets is a single gradient, as in the paper."""
        return not self.has_local_steps and (self.optimizer, self.decay) == ("sgd", "none")

    @property
    def has_local_steps(self) -> bool:
        return self.local_steps > 1 or self.local_seconds is not None

    @property
    def replaces_pulm(self) -> bool:
        """Whether a script's steps go by this rule, and not by `pulm-dgd`."""
        return self.name not in ("pulm", "pulm-dgd")

    @property
    def averages_updates(self) -> bool:
        """Whether a script's optimizer steps locally, rather than on the averaged gradient."""
        compresses = self.bits or self.top_k
        needs_updates = self.has_local_steps or self.momentum or compresses or self.overlap
        return bool(needs_updates or self.replaces_pulm)

    @property
    def rule(self) -> type[RuleTraits]:
        """The rule's class, which declares its traits.

        Getting a user's class runs the user's file, so reports never read this property.
        """
        return self.given_class or find_rule(self.name, self.mixing, self.checksum)

    @property
    def given_class(self) -> type[RuleTraits] | None:
        """The user's rule, if Python gave it as a class. No other process has that object."""
        return None if self.name in BUILT_IN else self._given_class

    def with_class(self, rule: type[RuleTraits] | None) -> Self:
        copy = self.model_copy()
        copy._given_class = rule
        return copy

    def own_settings(self, declared: type[Section]) -> Section:
        # Validate as JSON, where a list may stand for a tuple and a string for a path.
        return declared.model_validate_json(json.dumps(self.model_extra, default=str))

    def rounds_in(self, period: int) -> int:
        if not self.rule.several_rounds:
            return 1
        if self.schedule == "constant":
            return self.rounds
        return math.ceil(self.rounds * (1 + math.log1p(period)))


class NetworkSettings(Section):
    """The [network] table: the channel model, which decides whose messages reach a node."""

    kind: Literal["latent", "ring", "random", "full", "mobile", "trace"] = Field(
        "latent",
        description="Which links of [the simulated network](experiments.md#networks) exist in a"
        " round. For no simulated faults, take `full`, with `loss = 0`.",
    )
    density: float = Field(
        0.3,
        gt=0,
        le=1,
        description="The share of all possible links that exist: the paper's s for `latent`, "
        "and p_c for `random`.",
    )
    disconnect: float = Field(
        0.4,
        ge=0,
        lt=1,
        description="How often a link of `latent` or `ring` is down: the paper's p_d.",
    )
    loss: float = Field(
        0.1,
        ge=0,
        lt=1,
        description="How often a message is lost, with nobody told: the paper's p_t.",
    )
    range: float = Field(
        0.4, gt=0, le=2, description="How far a node of `mobile` hears, in a square of side 1."
    )
    speed: float = Field(
        0.01, ge=0, le=1, description="How far a node of `mobile` moves in a round."
    )
    trace: str | None = Field(
        None,
        description="[Your own graph](experiments.md#your-own-graph) as an edge list, or a table "
        "of delivered messages: round, sender, receiver.",
    )
    directed: bool | None = Field(
        None,
        description="Whether a line of the edge list is a link one way only. Default: true, unless "
        "the lines form no cycle.",
    )
    ignore: list[Index] | dict[str, list[Index]] | None = Field(
        None,
        description="The senders whose messages [are "
        "discarded](../explanation/algorithm.md#a-faulty-sender): "
        "`[3]` by all nodes, `{ 0 = [3] }` by node 0 alone.",
    )
    faulty: list[Index] | None = Field(
        None, description="Nodes that send z = `faulty_value` and w = 1/n in every round."
    )
    faulty_value: float = Field(
        1000.0, ge=-1e30, le=1e30, description="Every number of a faulty node's z."
    )

    @field_validator("ignore", mode="before")
    @classmethod
    def _keys_as_in_toml(cls, given: Any) -> Any:
        return {str(key): it for key, it in given.items()} if isinstance(given, dict) else given

    @model_validator(mode="after")
    def _trace_goes_with_its_kind(self) -> Self:
        if self.kind == "trace" and self.trace is None:
            raise ValueError('kind = "trace" needs a file; set network.trace')
        if self.kind != "trace" and self.trace is not None:
            raise ValueError(f'a trace is given but kind is "{self.kind}"; set kind = "trace"')
        if self.is_graph and self.trace is None:
            raise ValueError("directed is for an edge list; set network.trace, or remove directed")
        return self

    @property
    def is_graph(self) -> bool:
        """Whether `trace` is an edge list. Loading an experiment then fills in `directed`."""
        return self.directed is not None

    def ignored_by(self, node: int) -> list[int]:
        """Return the senders whose messages this node discards."""
        ignore = self.ignore or []
        return ignore if isinstance(ignore, list) else ignore.get(str(node), [])


def _check_group(text: str) -> str:
    with suppress(ValueError):
        if ipaddress.IPv4Address(text).is_multicast:
            return text
    raise ValueError("write an IPv4 multicast address with no port, such as 239.255.80.76")


class RuntimeSettings(Section):
    """The [runtime] table: how real processes behave. It may change when a run is resumed."""

    sync: Literal["barrier", "neighbours", "auto", "clock"] = Field(
        "barrier",
        description="What keeps rounds in step: see [which to "
        "pick](../guides/no-coordinator.md#which-to-pick"
        "). `neighbours` and `clock` need no coordinator, and `auto` uses it while it answers.",
    )
    min_nodes: int | None = Field(
        None,
        ge=1,
        description="Begin once this many nodes are present; the others may join and leave later. "
        "Below `nodes`, it makes `random` the default `network.kind`. Default: all.",
    )
    transport: Literal["zmq", "multicast", "udp"] = Field(
        "zmq",
        description="What carries messages: ZeroMQ over TCP, or "
        "[datagrams](../guides/multicast.md) to a "
        "group or to every peer.",
    )
    expected_loss: float = Field(
        0.1,
        ge=0,
        le=0.9,
        description="The share of lost packets that a message sent as datagrams [can "
        "survive](../guides/multicast.md#loss).",
    )
    megabits: float = Field(
        100.0,
        ge=0.001,
        le=10**6,
        description="The link's rate: the most that a node sends in a second as datagrams or "
        "[readings](../guides/readings.md#the-budget), in all. "
        "Under `clock`, the default `pace` follows from it on every transport.",
    )
    mtu: int = Field(
        1400,
        ge=60,
        le=9000,
        description="The largest datagram in bytes, with its IP header, or the largest packet for "
        "a transport of your own. An interface's smaller MTU is respected. Rounds need 234.",
    )
    max_age: float = Field(
        5.0,
        ge=0.5,
        le=86_400,
        description="Seconds after which a [reading](../guides/readings.md) drops out. A value "
        "that does not "
        "change is sent five times in this time.",
    )
    group: Annotated[str, AfterValidator(_check_group)] = Field(
        "239.255.80.76", description="The multicast group."
    )
    port: int | None = Field(
        None,
        ge=1,
        le=65535,
        description="The port of the multicast group. Default: 5555, or a free one for local "
        "processes.",
    )
    interface: str | None = Field(
        None,
        description="The name or address of the interface for multicast. Default: the one that "
        "the group's route takes. Local processes always use loopback.",
    )
    hops: int = Field(
        1, ge=0, le=255, description="Multicast's hop limit. 1 keeps it on the local network."
    )
    pace: float = Field(
        0.0,
        ge=0,
        le=3600,
        description="The shortest a round may be, in seconds. Under `clock` it is the length of a "
        "round, and 0 takes that from the size of a message and `megabits`.",
    )
    compute_seconds: float = Field(
        0.0,
        ge=0,
        le=86_400,
        description="Under `clock`, the time for a node's own steps before each exchange. It is at "
        "least `algorithm.local_seconds`, less the exchange if they overlap.",
    )
    listen_seconds: float = Field(
        3.0,
        ge=0,
        le=86_400,
        description="Under `clock`, how long a new node listens for others before it begins alone.",
    )
    round_trip: float = Field(
        0.0, ge=0, le=10, description="The longest round trip between hosts, in seconds."
    )
    grace: float | None = Field(
        None,
        gt=0,
        le=3600,
        description="Seconds that a node waits for a missing message after the barrier. "
        "Default: 0.1 (1 on loopback), plus three round trips, a second for every "
        "20 MB expected, and the time that a message's datagrams take.",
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
    restarts: int = Field(3, ge=0, description="How often in a row `pulm run` restarts a process.")
    checkpoint_every: int | None = Field(
        None,
        ge=1,
        description="Steps between checkpoints, which are made only after an averaging. Default: "
        "50, or 2000 where a step is one round without torch. With `algorithm.local_seconds`, at "
        "least one in 30 s.",
    )
    history_every: int | None = Field(
        None,
        ge=1,
        description="Steps between entries in the history. Default: after each averaging, half as "
        "often after 32, 64, 128 and so on of them.",
    )
    record_megabytes: Annotated[float, Field(ge=0.01)] | Literal["all"] = Field(
        8.0,
        description="The most that a node's record may take; 8 is about a million rounds. Past "
        "that, its middle is kept only as counts, and cannot be replayed.",
    )
    threads: int | None = Field(
        None,
        ge=1,
        le=1024,
        description="Threads for one node's arithmetic. Default: `OMP_NUM_THREADS`, or else the "
        "cores divided by the nodes.",
    )

    @property
    def has_coordinator(self) -> bool:
        return self.sync in ("barrier", "auto")


class Experiment(Section):
    """The settings of a run, which cannot be changed. Make one with `pulm.load_experiment`.

    Its attributes are the keys of an experiment file, as in `experiment.network.loss`.
    """

    version: Literal[1] = Field(1, description="The version of this file's format.")
    nodes: int = Field(10, ge=1, le=MAX_NODES, description="n, the number of nodes.")
    steps: Annotated[int, Field(ge=1, le=10**9)] | Literal["forever"] = Field(
        300,
        description="The number of gradient steps. For an average and for the single loop, a "
        "step is one round. With `algorithm.local_seconds`, it is one period.",
    )
    seed: int = Field(0, ge=0, lt=2**63, description="Decides everything that is random.")
    algorithm: AlgorithmSettings = Field(default_factory=AlgorithmSettings)
    network: NetworkSettings = Field(default_factory=NetworkSettings)
    task: TaskSettings = Field(default_factory=TaskSettings)
    runtime: RuntimeSettings = Field(default_factory=RuntimeSettings)

    @model_validator(mode="before")
    @classmethod
    def _one_setting_implies_another(cls, given: Any, info: ValidationInfo) -> Any:
        tables = [given.get(name, {}) for name in ("algorithm", "task", "network", "runtime")]
        if not all(isinstance(table, dict) for table in tables):
            return given
        algorithm, task, network, runtime = (dict(table) for table in tables)
        if task.get("model") == "average":
            algorithm.setdefault("name", "pulm")
        if task.get("model") == "linear":
            task.setdefault("regression", True)
        if rule := _rule_at_hand(algorithm.get("name"), None, info):
            if rule.mixings[0] != "uniform":
                algorithm.setdefault("mixing", rule.mixings[0])
            if rule.averages:
                task.setdefault("model", "average")
        steps = given.get("steps", cls.model_fields["steps"].default)
        if algorithm.get("decay", "none") != "none" and type(steps) is int:
            algorithm.setdefault("decay_steps", steps)
        if "trace" in network:
            network.setdefault("kind", "trace")
        if "range" in network or "speed" in network:
            network.setdefault("kind", "mobile")
        few, nodes = runtime.get("min_nodes"), given.get("nodes", cls.model_fields["nodes"].default)
        if type(few) is type(nodes) is int and few < nodes:
            network.setdefault("kind", "random")  # Absent nodes would disconnect a fixed graph.
        # Readings simulate a network only if the user has set some key of it.
        links = network if tables[2] else NetworkSettings.model_construct(set(), **network)
        if isinstance(task.get("files"), list) and task["files"]:
            given = {"nodes": len(task["files"])} | given
        return given | {"algorithm": algorithm, "task": task, "network": links}

    @model_validator(mode="after")
    def _rule_suits_the_task(self, info: ValidationInfo) -> Self:
        name = self.algorithm.name
        rule = _rule_at_hand(name, self.algorithm.mixing, info)
        if rule and rule.averages and not self.averages:
            raise ValueError(f'{name} only averages; to train, set algorithm.name = "pulm-dgd"')
        if rule and self.averages and not rule.averages:
            raise ValueError(f'{name} trains a model; to average, set algorithm.name = "pulm"')
        convex_only = rule and (rule.second_order or rule.takes_loss)
        if convex_only and self.task.model not in ("logistic", "linear"):
            raise ValueError(f'{name} is for logistic and linear; set algorithm.name = "pulm-dgd"')
        if rule and rule.takes_loss and self.task.batch_size not in (None, "full"):
            raise ValueError(f"{name} needs the loss on all samples; remove task.batch_size")
        if self.algorithm.patience and self.task.script:
            raise ValueError("a script decides itself when to stop; remove algorithm.patience")
        if (files := self.task.files) and len(files) != self.nodes:
            raise ValueError(f"task.files lists {len(files)}, one for each node; set nodes to that")
        return self

    @model_validator(mode="after")
    def _min_nodes_fits(self) -> Self:
        if (few := self.runtime.min_nodes or 0) > self.nodes:
            raise ValueError(f"runtime.min_nodes is {few}, above nodes = {self.nodes}; lower it")
        return self

    @model_validator(mode="after")
    def _faulty_and_ignored_nodes_fit(self) -> Self:
        ignore, faulty = self.network.ignore or [], self.network.faulty or []
        ignored = ignore if isinstance(ignore, list) else [*ignore, *chain(*ignore.values())]
        for key, nodes in ("faulty", faulty), ("ignore", ignored):
            if not nodes:
                continue
            if unknown := {*map(str, nodes)} - {*map(str, range(self.nodes))}:
                raise ValueError(
                    f"network.{key} names node {min(unknown)}; use 0 to {self.nodes - 1}"
                )
            if self.algorithm.top_k:
                raise ValueError(f"top_k relays every node's updates; remove it or network.{key}")
            if self.elastic:
                raise ValueError(f"network.{key} needs a fixed membership; remove min_nodes")
        if faulty and self.algorithm.bits:
            raise ValueError(
                "a faulty node cannot round its messages; remove bits or network.faulty"
            )
        if not self.honest:
            raise ValueError("every node is faulty or ignored; leave one that is neither")
        return self

    @property
    def members(self) -> list[int]:
        """The nodes whose mean the rule finds: all but those that every other node ignores."""
        ignore, nodes = self.network.ignore or [], range(self.nodes)
        if isinstance(ignore, list):
            return sorted({*nodes} - {*ignore})
        ignoring = Counter(j for i, senders in ignore.items() for j in {*senders} - {int(i)})
        return [node for node in nodes if ignoring[node] < max(1, self.nodes - 1)]

    @property
    def honest(self) -> list[int]:
        """The members that are not faulty. A run's results are those of these nodes."""
        return sorted({*self.members} - {*(self.network.faulty or ())})

    @property
    def elastic(self) -> bool:
        """Whether membership is elastic: an absent node is ordinary, and no part of an average."""
        return (self.runtime.min_nodes or self.nodes) < self.nodes

    @property
    def open_seats(self) -> bool:
        """Another name for `elastic`, which released programs may use."""
        return self.elastic

    @property
    def averages(self) -> bool:
        return self.task.model == "average"

    @property
    def last_step(self) -> int:
        return FOREVER if self.steps == "forever" else self.steps

    def goes_on_from(self, step: int) -> bool:
        """Return whether a run may continue from a checkpoint at this step.

        If `steps` cut the last period of local steps short and the run is then given more steps,
        that period is repeated in full.
        """
        return step % self.algorithm.local_steps == 0 or step >= self.last_step
