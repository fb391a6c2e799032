"""A model has converged, or the run says that it has not."""

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from pulm import InputError, load_experiment, predict, simulate
from pulm.agent import Agent
from pulm.experiment.settings import AlgorithmSettings
from pulm.network import channels
from pulm.replay import replay
from pulm.rules.lbfgs import Lbfgs
from pulm.runs.folder import RunFolder
from pulm.simulator import make_agents, simulated_steps
from pulm.tasks import build_task
from pulm_cli import run
from pulm_cli.trainer import local_experiment
from tests.support import also, thorough
from tests.tables.sites import table, train_locally

LBFGS = AlgorithmSettings(name="pulm-lbfgs", mixing="least-squares", tolerance=1e-6)


def many_classes(classes, each):
    """Correlated features, on which small steps get nowhere."""
    draw, rows = np.random.default_rng(0), classes * each
    kind = np.arange(rows) % classes
    x = draw.normal(size=(classes, 20))[kind] + 0.7 * draw.normal(size=(rows, 20))
    return (x + 4 * draw.normal(size=(rows, 1))).round(2), kind, StandardScaler()


def one_hot(columns, values):
    draw = np.random.default_rng(0)
    codes = draw.integers(values, size=(15 * values, columns))
    scores = draw.normal(size=(columns, values))[np.arange(columns), codes].sum(axis=1)
    encoder = OneHotEncoder(handle_unknown="ignore")
    return np.char.add("v", codes.astype(str)), scores + draw.logistic(size=len(codes)) > 0, encoder


def columns_of(x, y):
    return {f"x{i}": it for i, it in enumerate(x.T)} | {"y": np.char.add("k", y.astype(str))}


@pytest.mark.parametrize(
    ("make", "size", "features"),
    [
        (many_classes, (80, 10), 20),
        also(one_hot, (8, 200), 1600),
        also(many_classes, (1000, 5), 20),
        also(one_hot, (10, 2000), 20_000),
    ],
)
def test_a_wide_model_is_scikit_learns(tmp_path, make, size, features):
    x, y, encoder = make(*size)
    cut = len(y) * 4 // 5
    data = table(tmp_path / "a.csv", **columns_of(x[:cut], y[:cut]))
    result = train_locally(tmp_path / "run", data, nodes=2, task_test_fraction=0)
    theirs = LogisticRegression(tol=1e-6, max_iter=2000).fit(
        encoder.fit_transform(x[:cut]), y[:cut]
    )
    ours = predict(result.folder, columns_of(x[cut:], y[cut:]))
    assert result.ok
    assert result.parameters.shape[1] == (features + 1) * len(theirs.intercept_)
    accuracy = theirs.score(encoder.transform(x[cut:]), y[cut:])
    assert ours.scores["labelled"] == pytest.approx(accuracy, abs=0.005)
    surest = theirs.predict_proba(encoder.transform(x[cut:])).max(axis=1)
    np.testing.assert_allclose(ours.probabilities.max(axis=1), surest, atol=0.02)


@pytest.fixture
def kinds(tmp_path):
    return table(tmp_path / "kinds.csv", **columns_of(*many_classes(80, 5)[:2]))


@pytest.mark.parametrize(
    "given", [{"steps": 10}, {"steps": 60, "network_loss": 0.7, "algorithm_rounds": 1}]
)
def test_too_few_steps_or_no_exact_average_is_no_success(kinds, tmp_path, given):
    (why,) = train_locally(tmp_path / "run", kinds, **given).summary["incomplete"]
    assert "has not converged" in why


@pytest.mark.parametrize("seed", range(thorough(2, 12)))
def test_lbfgs_finds_the_optimum_through_loss_and_absences_and_its_certificate_is_honest(seed):
    """Five nodes have quadratics that differ. Some averages are inexact, and nodes start afresh."""
    draw, settings = (
        np.random.default_rng(seed),
        LBFGS,
    )
    roots, centres = draw.normal(size=(5, 8, 8)) * np.logspace(-1, 0, 8), draw.normal(size=(5, 8))
    bends = roots.transpose(0, 2, 1) @ roots
    best = np.linalg.solve(bends.sum(axis=0), np.einsum("nij,nj->i", bends, centres))
    nodes = [Lbfgs(i, 5, np.zeros(8), settings) for i in range(5)]
    for step in range(400):
        for node, bend, centre in zip(nodes, bends, centres, strict=True):
            g = bend @ (node.x - centre)
            node.begin(step, np.append(g, g @ (node.x - centre) / 2))
        loss = draw.choice([0.2, 0.2, 0.2, 0.9])
        for _ in range(8):
            messages = [node.speak() for node in nodes]
            for node in nodes:
                node.hear(
                    [it for j, it in enumerate(messages) if j != node.i and draw.random() > loss]
                )
        for node in nodes:
            node.end()
        if step in (5, 12):
            nodes[step % 5] = Lbfgs(step % 5, 5, np.zeros(8), settings)
        if max(node.certificate() for node in nodes) <= 1e-6:
            break
    assert step < 200
    np.testing.assert_allclose([node.x for node in nodes], [best] * 5, atol=1e-4)


def test_without_a_node_lbfgs_fits_the_others_data_and_does_not_claim_the_optimum():
    settings = LBFGS
    nodes = [Lbfgs(i, 3, np.zeros(1), settings) for i in range(2)]
    for step in range(10):
        for node in nodes:
            node.begin(step, np.append(g := node.x - 1 - node.i, g @ g / 2))
        for _ in range(5):
            for node, other in zip(nodes, [it.speak() for it in nodes[::-1]], strict=True):
                node.hear([other])
        for node in nodes:
            node.end()
    assert [node.x[0] for node in nodes] == pytest.approx([1.5, 1.5])
    assert nodes[0].certificate() > 0.5


@pytest.mark.thorough
def test_lbfgs_on_real_nodes_resumes_and_replays(kinds, tmp_path):
    assert not run(local_experiment([kinds], {"steps": 25}), tmp_path / "run").ok
    resumed = run(experiment := local_experiment([kinds], {}), tmp_path / "run", resume=True)
    assert resumed.ok
    assert resumed.parameters.tobytes() == simulate(experiment, tmp_path / "b").parameters.tobytes()
    assert replay(RunFolder(resumed.folder)) == resumed.summary["steps"]


@pytest.mark.parametrize("given", [{"algorithm.momentum": 0.5}, {"task.batch_size": 50}])
def test_settings_for_descent_get_descent_and_a_warning(kinds, said, given):
    assert local_experiment([kinds], given).algorithm.name == "pulm-dgd"
    assert "ends after 600 steps, whether or not it has converged" in said()


def network_table(tmp_path, rows, label):
    draw = np.random.default_rng(0)
    x = draw.normal(size=(rows, 6)).round(2)
    return table(tmp_path / "a.csv", **columns_of(x, label(x, draw)))


def noise(x, draw):
    return x[:, 0] + 3 * draw.normal(size=len(x)) > 0


def quadrants(x, draw):
    return x[:, 0] * x[:, 1] > 0


@pytest.mark.thorough
def test_a_network_stops_soon_on_noise_and_goes_on_while_it_learns(tmp_path):
    given = {"task_model": "mlp", "nodes": 2}
    early = train_locally(tmp_path / "a", network_table(tmp_path, 300, noise), **given)
    late = train_locally(tmp_path / "b", network_table(tmp_path, 1000, quadrants), **given)
    assert (early.ok, early.summary["stopped"], late.ok) == (True, False, True)
    assert early.summary["steps"] <= 120 < 200 < late.summary["steps"] < 3000
    assert late.summary["accuracy"] > 0.93
    given |= {"steps": 100, "algorithm_patience": 50}
    (why,) = train_locally(tmp_path / "c", tmp_path / "a.csv", **given).summary["incomplete"]
    assert "how far the held-out loss still falls" in why


STOPPING = {"nodes": 3, "steps": 200, "algorithm.patience": 20, "algorithm.tolerance": 1e-3}
STOPPING |= {"task.samples": 50, "task.dimension": 3, "algorithm.step_size": 1}


def test_a_loss_that_stands_still_while_a_node_is_unheard_ends_no_run():
    experiment = load_experiment(None, STOPPING | {"network.kind": "full", "network.loss": 0})
    agents, stops = [Agent(build_task(experiment), node) for node in range(3)], []
    while not agents[0].finished:
        heard = [it.send() for it in agents][: 2 if agents[0].step < 120 else 3]
        for agent in agents:
            agent.hear([it for node, it in enumerate(heard) if node != agent.node])
        stops += [agents[0].step] * all(it.satisfied for it in agents)
    assert 120 < stops[0] <= 180


def test_early_stopping_goes_on_from_a_checkpoint_as_if_unbroken():
    task = build_task(load_experiment(None, STOPPING))
    agents = make_agents(task, network := channels(task.experiment, range(3)))
    restored = make_agents(task, network)
    for step in simulated_steps(agents, network):
        for agent, other in zip(agents, restored, strict=True) if step == 25 else ():
            other.restore(agent.snapshot())
    assert [*simulated_steps(restored, network)][-1] == step < 200
    assert [it.certificate() for it in restored] == [it.certificate() for it in agents]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"algorithm.patience": 5}, "needs a tolerance"),
        (STOPPING | {"algorithm.bits": 16}, "no bits or top_k"),
        ({"algorithm.name": "pulm-lbfgs", "task.batch_size": 9}, "all samples"),
        ({"algorithm.name": "pulm-lbfgs", "task.model": "mlp"}, "logistic and linear"),
    ],
)
def test_what_could_not_converge_is_refused(given, cause):
    with pytest.raises(InputError, match=cause):
        load_experiment(None, given)


def test_by_the_clock_an_exact_average_and_the_patience_outlast_an_outage(kinds):
    wide = local_experiment([kinds], {"runtime.sync": "clock", "runtime.pace": 0.05})
    network = local_experiment(
        [kinds], {"runtime.sync": "clock", "runtime.pace": 0.02, "task.model": "mlp"}
    )
    assert (wide.algorithm.name, wide.algorithm.rounds) == ("pulm-lbfgs", 160)
    assert network.algorithm.patience * network.algorithm.rounds == 400
