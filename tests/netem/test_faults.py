"""How faults add up, the weather, and whose containers are ours."""

from collections import Counter
from itertools import permutations
from types import SimpleNamespace

import pytest

from pulm_netem.docker.engine import name_of
from pulm_netem.plans.background import PERIOD, STRONGEST, background_faults
from pulm_netem.plans.faults import Fault, Impairment, impairments
from pulm_netem.rules import NftBackend
from pulm_netem.service.injector import Active
from pulm_netem.service.metrics import MOST_LINKS, NetemCollector

LINK = (0, 1)
LINKS = list(permutations(range(6), 2))


def on_link(*faults):
    return impairments((Fault(kind, "", (LINK,), amount=it), 0) for kind, it in faults)[LINK]


def test_faults_on_one_link_add_up_and_a_cut_hides_them_all():
    faults = [("loss", 0.5), ("loss", 0.5), ("delay", 1), ("delay", 2), ("rate", 9), ("rate", 4)]
    assert on_link(*faults) == Impairment(loss=0.75, delay=3, rate=4)
    assert on_link(*faults, ("cut", 0)) == Impairment(loss=1)


def test_background_faults_depend_on_the_seed_and_the_period_alone():
    now = background_faults(1, 1, LINKS, 1000)
    assert now == background_faults(1, 1, LINKS, 1000 + PERIOD - 0.01)
    assert now != background_faults(1, 1, LINKS, 1000 + PERIOD)
    assert now != background_faults(2, 1, LINKS, 1000)


def test_background_faults_have_their_strength():
    def per_period(strength):
        drawn = [it for n in range(100) for it in background_faults(0, strength, LINKS, n * PERIOD)]
        assert all(len(fault.links) == 1 and fault.amount <= 0.5 for fault in drawn)
        return {kind: n / 100 for kind, n in Counter(fault.kind for fault in drawn).items()}

    assert per_period(0) == {}
    assert per_period(1) == pytest.approx({"cut": 2.1, "loss": 4.5, "delay": 4.5}, abs=0.2)
    assert per_period(STRONGEST) == pytest.approx({"cut": 21, "loss": 30, "delay": 30}, abs=0.2)


def test_metrics_show_only_what_is_in_force_and_stay_bounded_at_a_hundred_nodes():
    links = tuple(permutations(range(100), 2))
    active = [
        Active(Fault("loss", "", links), "background", 0, links=links),
        Active(Fault("cut", "", links[-1:]), "manual", 0, links=links[-1:]),
        Active(Fault("flap", "", links), "manual", 0),
    ]
    injector = SimpleNamespace(active=active, keeper=SimpleNamespace(backend=NftBackend))
    _, faults, by_link = NetemCollector(injector).collect()
    assert [it.labels["kind"] for it in faults.samples if it.value] == ["loss", "cut"]
    assert len(by_link.samples) == MOST_LINKS
    assert by_link.samples[0].labels == {"sender": "99", "receiver": "98", "kind": "cut"}


def compose(project, service, number, oneoff="False"):
    keys = "project", "service", "container-number", "oneoff"
    values = project, service, str(number), oneoff
    return {f"com.docker.compose.{key}": value for key, value in zip(keys, values, strict=True)}


FROM_THE_IMAGE = {"com.docker.compose.project": "pulm", "com.docker.compose.service": "node"}


def task(stack, name):
    labels = {"com.docker.stack.namespace": stack, "com.docker.swarm.task.name": name}
    return FROM_THE_IMAGE | labels


@pytest.mark.parametrize(
    ("labels", "name"),
    [
        (compose("pulm", "node", 1), 0),
        (compose("pulm", "node", 11), 10),
        (compose("pulm", "coordinator", 1), "coordinator"),
        (compose("pulm", "prometheus", 1), None),
        (compose("pulm-2", "node", 1), None),
        (compose("pulm", "node", 1, oneoff="True"), None),
        (FROM_THE_IMAGE, None),
        (task("pulm", "pulm_node.11.k3j4"), 10),
        (task("pulm", "pulm_netem.x8f2.k3j4"), "netem"),
        (task("pulm_2", "pulm_2_node.1.k3j4"), None),
    ],
)
def test_a_container_is_known_by_its_labels(labels, name):
    assert name_of(labels, "pulm") == name
