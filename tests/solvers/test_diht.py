import numpy as np
import pytest
from helpers import FAMILIES, likelihood, make_data, task_for

import dvs_mpi
from dvs_mpi._util.arrays import largest
from dvs_mpi.model.queries import answer_locally
from dvs_mpi.model.score_pass import Gradient, ScorePass
from dvs_mpi.model.terms import Model
from dvs_mpi.solvers import published
from dvs_mpi.solvers.numerics.diht import diht
from dvs_mpi.solvers.one_round.hessian import HessianEstimate
from dvs_mpi.solvers.one_round.surrogate import WorkingSurrogate


def surrogates(family, seed, n=150):
    """Both surrogates, for a pilot of n rows out of 600, with all rows and the pilot model."""
    x, y, _ = make_data(family, 600, 30, seed, rho=0.6)
    whole, rows = likelihood(family, x + 2, y), likelihood(family, x[:n] + 2, y[:n])
    task = task_for(whole)
    pilot = published.fit_pilot(rows, task, 0.05)[0]
    paper = published.PaperSurrogate(rows, pilot, *answer_locally(Gradient(pilot), whole), task)
    estimate = HessianEstimate(rows, answer_locally(ScorePass(pilot, pilot.columns), whole))
    columns = np.concatenate([pilot.columns, np.setdiff1d(np.arange(30), pilot.columns)])
    default = WorkingSurrogate(estimate, task, columns, np.zeros(31))
    return {"paper": paper, "default": default}, whole, rows, pilot


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("kind", ["paper", "default"])
def test_diht_never_raises_its_loss_and_stops_with_exactly_k_columns(family, kind):
    steps = 0
    for seed in range(8):
        surrogate = surrogates(family, seed)[0][kind]
        rng = np.random.default_rng(seed)
        columns = np.append(surrogate.fixed, rng.choice(np.arange(1, 30), 9, replace=False))
        start, k = Model(columns, rng.normal(0, 0.1, 10)), seed % 4 + 1
        fit = diht(surrogate, start, k, plain_steps=seed % 2 * 5)
        assert fit.converged
        assert len(fit.model.columns) == k + 1
        assert np.all(np.diff(fit.trace) <= 0)
        assert fit.loss == pytest.approx(surrogate.on(fit.model.columns).loss(fit.model.coef))
        steps += len(fit.trace) - 2
    assert steps >= 8


@pytest.mark.parametrize("family", FAMILIES)
def test_the_papers_surrogate_is_its_equation(family):
    both, whole, rows, pilot = surrogates(family, 0)
    gradients = [answer_locally(Gradient(pilot), each)[1] / each.count for each in (rows, whole)]
    shift = np.subtract(*gradients)[pilot.columns]

    def equation(coef):
        return rows.table(pilot.columns).loss(coef) / rows.count - coef @ shift

    ours, other = both["paper"].on(pilot.columns), pilot.coef * 0.5
    change = (ours.loss(other) - ours.loss(pilot.coef)) / whole.count
    assert change == pytest.approx(equation(other) - equation(pilot.coef))


@pytest.mark.parametrize("family", FAMILIES)
def test_the_default_surrogates_gradient_agrees_with_finite_differences(family):
    surrogate = surrogates(family, 1)[0]["default"]
    model, h = Model(np.array([0, 2, 20, 25]), np.array([0.1, -0.2, 0.3, 0.1])), 1e-5
    loss = surrogate.on(model.columns).loss
    slopes = [(loss(model.coef + h * e) - loss(model.coef - h * e)) / (2 * h) for e in np.eye(4)]
    np.testing.assert_allclose(surrogate.gradient(model)[model.columns], slopes, rtol=1e-5)
    assert np.linalg.eigvalsh(surrogate.others.matrix).min() > 0


@pytest.mark.parametrize("family", FAMILIES)
def test_a_pilot_with_all_rows_gives_the_pooled_answer_in_one_round(family):
    x, y, _ = make_data(family, 300, 600, rho=0.9)
    once, refined = (dvs_mpi.screen(x, y, family, refine=each) for each in (False, True))
    assert (once.rounds, once.support.tolist()) == (1, refined.support.tolist())
    np.testing.assert_allclose(once.coef, refined.coef)


def test_an_unbounded_surrogate_ends_with_finite_coefficients_and_a_warning():
    x, y, _ = make_data("binomial", 600, 200)
    result = dvs_mpi.screen(x, y, "binomial", shards=30, k=15, as_published=True)
    assert np.isfinite(result.coef).all()
    assert not result.converged
    assert any("no minimum" in warning for warning in result.warnings)


def test_thresholding_keeps_exactly_k_and_breaks_ties_by_index():
    assert largest(np.array([1, 3, 3 * (1 + 1e-15), 3, 0]), 2).tolist() == [1, 2]
    assert largest(np.array([0.0, 2.0, 5.0]), 9).tolist() == [2, 1]
