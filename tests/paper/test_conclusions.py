"""Quick forms of the paper's conclusions, and made-up numbers that must get other verdicts."""

import functools

import numpy as np
import pytest

from pulm_lab.paper.conclusions import Verdict, judge
from pulm_lab.paper.curves import Curve
from pulm_lab.paper.datasets import Datasets
from pulm_lab.paper.observe import observe
from pulm_lab.paper.plan import Options, make_plan
from pulm_lab.paper.results import Line, Results
from pulm_lab.paper.study import find_studies

AGREES, PARTLY, DIFFERS, TOO_SMALL, OURS, NOT_JUDGED = Verdict
SMALL = {"task.samples": 200, "task.dimension": 10, "steps": 150}


def findings(name, curve_of, settings=None, figure=0, **options):
    """Of one figure of a study, with one seed."""
    plan = make_plan(*find_studies(name), Options(seeds=1, settings=settings or {}, **options))

    def results(part):
        lines = [
            Line(dict(zip(part.figure.sweep, values, strict=True)), trials, [curve_of(*trials)], "")
            for values, trials in part.trials.items()
        ]
        return Results(part, lines)

    siblings = [results(plan.figures[1])] if name == "mnist-by-topology" else []
    return judge(results(plan.figures[figure]), siblings)


def verdicts(*arguments, **options):
    return [finding.verdict for finding in findings(*arguments, **options)]


@pytest.fixture
def computed(tmp_path):
    return functools.partial(observe, folder=tmp_path)


def test_the_w_error_falls_exponentially_on_all_topologies(computed):
    assert verdicts("w-error", computed, {"nodes": 8, "steps": 400}) == [AGREES]


def test_only_pulm_averages_under_loss(computed):
    settings = {"nodes": 8, "steps": 350, "task.dimension": 4}
    assert verdicts("averaging-under-loss", computed, settings) == [AGREES, AGREES]


def test_only_pulm_dgd_trains_under_loss(computed):
    assert verdicts("training-under-loss", computed, SMALL) == [AGREES, AGREES]


@pytest.mark.thorough
def test_a_constant_r_stalls_near_a_hundredth_while_the_loss_looks_settled(computed):
    options = Options(seeds=1, settings={"steps": 900})
    plan = make_plan(*find_studies("training-under-loss"), options)
    curve = computed(*plan.figures[2].trials["constant",])
    norms, losses = (curve.column(name)[75:] for name in ("gradient_norm", "loss"))
    assert 2e-3 < norms.min() < norms.max() < 3e-2
    assert np.ptp(losses) < 1e-3


@pytest.mark.thorough
def test_more_rounds_lower_the_consensus_error_and_leave_the_loss(computed):
    loss, _, consensus = verdicts("inner-rounds", computed, SMALL)
    assert (loss, consensus) == (AGREES, AGREES)


def test_an_outlier_is_averaged_as_fast_as_random_vectors(computed):
    settings = {"steps": 400, "topology": 6, "task.dimension": 8}
    assert verdicts("averaging-by-topology", computed, settings)[0] == AGREES


def test_random_graphs_beat_the_latent_ones_except_the_ring(computed):
    settings = {"steps": 200, "task.outlier": 0.0, "task.dimension": 8}
    finding = findings("averaging-by-topology", computed, settings)[1]
    assert finding.verdict == PARTLY
    assert "faster in 9 of 12 pairs" in finding.ours


@pytest.mark.thorough
def test_the_topology_decides_the_consensus_error_and_not_the_loss(computed):
    assert verdicts("logistic-by-topology", computed, SMALL) == [AGREES, AGREES]


@pytest.mark.data
def test_on_mnist_a_split_by_label_and_a_ring_cost_accuracy(computed, real_data):
    settings = {"task.model": "mlp", "steps": 30}
    options = Options(seeds=1, settings=settings, datasets=Datasets(real_data))
    trials = make_plan(*find_studies("mnist-by-topology"), options).figures[0].trials

    def accuracy(topology, split):
        return computed(*trials[topology, split]).last("accuracy")

    assert accuracy(1, "by-label") + 0.02 < min(accuracy(1, "random"), accuracy(7, "by-label"))


def made_up(**measures):
    """Curves from functions of the experiment and of the share of the run that is done."""

    def curve(trial):
        steps = trial.experiment.steps
        return Curve(
            [
                {"step": t * steps, "round": t * steps}
                | {name: f(trial.experiment, t) for name, f in measures.items()}
                for t in np.linspace(0, 1, 21)
            ]
        )

    return curve


def training(**measures):
    usual = {
        "loss": lambda e, t: 1 - 0.9 * t,
        "batch_loss": lambda e, t: 1 - 0.9 * t,
        "gradient_norm": lambda e, t: 1e-3**t,
        "accuracy": lambda e, t: 0.9,
        "consensus_error": lambda e, t: 1e-6,
    }
    return made_up(**usual | measures)


def by_r(base, change):
    return lambda e, t: base(t) + t * change * e.algorithm.rounds


def by_label_on_a_ring_is_hard(e, t):
    return 0.5 if (e.task.split, e.network.kind) == ("by-label", "ring") else 0.9


def lucky_push(e, t):
    return 1e-12**t if e.algorithm.name == "push-sum" else 1


def outlier_and_random_are_slow(e, t):
    return 10 ** (-t * (1 if e.task.outlier else 2) * (1 if e.network.kind == "random" else 2))


@pytest.mark.parametrize(
    ("name", "curves", "expected"),
    [
        ("w-error", made_up(w_error=lambda e, t: (1 + 2000 * t) ** -3), [DIFFERS]),
        ("w-error", made_up(w_error=lambda e, t: 0.1), [DIFFERS]),
        ("w-error", made_up(w_error=lambda e, t: 0.1 + 1e-9**t), [DIFFERS]),
        ("w-error", made_up(w_error=lambda e, t: 10**t), [DIFFERS]),
        ("averaging-under-loss", made_up(average_error=lucky_push), [DIFFERS, DIFFERS]),
        ("averaging-under-loss", made_up(average_error=lambda e, t: 1), [TOO_SMALL, TOO_SMALL]),
        ("training-under-loss", training(), [AGREES, DIFFERS]),
        (
            "inner-rounds",
            training(loss=by_r(lambda t: 1 - t, 0.01), accuracy=by_r(lambda t: 0.5, 0.01)),
            [DIFFERS, DIFFERS, DIFFERS],
        ),
        (
            "inner-rounds",
            training(loss=lambda e, t: 1 - t / 10, gradient_norm=lambda e, t: 1),
            [TOO_SMALL, TOO_SMALL, DIFFERS],
        ),
        (
            "averaging-by-topology",
            made_up(average_error=outlier_and_random_are_slow),
            [DIFFERS] * 2,
        ),
        ("logistic-by-topology", training(), [DIFFERS, AGREES]),
        ("mnist-by-topology", training(accuracy=by_label_on_a_ring_is_hard), [AGREES, AGREES]),
        ("mnist-by-topology", training(accuracy=by_r(lambda t: 0.5, 0.01)), [DIFFERS, DIFFERS]),
    ],
)
def test_other_numbers_get_other_verdicts(name, curves, expected):
    assert verdicts(name, curves) == expected


def test_the_stall_is_told_by_the_gradient_norms_of_two_quarters():
    (finding,) = findings("training-under-loss", training(), figure=2)
    assert finding.verdict == OURS
    assert f"from {1e-3**0.4:.1e} to {1e-3**0.9:.1e} (constant R)" in finding.ours


def test_a_claim_whose_sweep_is_gone_is_not_judged():
    assert verdicts("logistic-by-topology", training(), {"topology": 4}) == [NOT_JUDGED] * 2
