from itertools import product

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import FAMILIES as NAMES
from helpers import likelihood, make_data, reference_family

from dvs_mpi.families import binomial
from dvs_mpi.model import likelihood as likelihood_module
from dvs_mpi.model import local
from dvs_mpi.model.evaluation import Evaluation
from dvs_mpi.model.likelihood import Likelihood
from dvs_mpi.model.local import LocalRows
from dvs_mpi.model.queries import answer_locally
from dvs_mpi.model.score_pass import Gradient, HessianPass, ScorePass
from dvs_mpi.model.terms import Model

MODEL = Model(np.array([-1, 2, 7]), np.array([0.2, 0.4, -0.3]))


@pytest.fixture(params=list(product(NAMES, (0, 4000, 10**6))))
def problem(request, monkeypatch):
    """Unequal shards with weights and an offset, and statsmodels' view of the pooled rows."""
    monkeypatch.setattr(likelihood_module, "RUN_ROWS", (16, 16))
    monkeypatch.setattr(local, "TABLE_ROWS", (11, 11))
    monkeypatch.setattr(binomial, "SECANT_SHARE", 0.0)  # statsmodels has the tangent curvature
    x, y, _ = make_data(request.param[0], 150, 9)
    rng = np.random.default_rng(3)
    weights, offset = rng.integers(1, 4, 150) * 1.0, rng.normal(0, 0.3, 150)
    pooled = likelihood(request.param[0], x, y, weights=weights, offset=offset)
    cuts = [slice(0, 7), slice(7, 100), slice(100, 150)]
    shards = [Likelihood(pooled.shard.take_rows(rows), pooled.family) for rows in cuts]
    design = np.column_stack([x, np.ones(150)])
    reference = sm.GLM(
        y, design, reference_family(request.param[0]), offset=offset, freq_weights=weights
    )
    coef = np.zeros(10)
    coef[MODEL.columns] = MODEL.coef

    rows = LocalRows(shards, cache_bytes=request.param[1])

    def summed(query):
        buffer = np.zeros(query.size(10))
        query.add(rows, buffer)
        return query.read(buffer)

    return summed, -reference.score(coef, scale=1), -reference.hessian(coef, scale=1)


def test_the_summed_gradient_is_the_pooled_one(problem):
    summed, gradient, _ = problem
    np.testing.assert_allclose(summed(Gradient(MODEL))[1], gradient)


def test_the_gradient_agrees_with_finite_differences(problem):
    summed, h = problem[0], 1e-5
    full = MODEL.on(np.arange(-1, 9))
    losses = [
        [summed(Gradient(Model(full.columns, full.coef + s * h * e)))[0] for e in np.eye(10)]
        for s in (1, -1)
    ]
    slopes = np.subtract(*losses) / (2 * h)
    np.testing.assert_allclose(summed(Gradient(MODEL))[1][full.columns], slopes, rtol=1e-6)


def test_scores_hold_the_pooled_hessians_diagonal_and_anchor_rows(problem):
    summed, gradient, hessian = problem
    anchors = np.array([-1, 2, 5])
    scores = summed(ScorePass(MODEL, anchors))
    np.testing.assert_allclose(scores.gradient, gradient)
    np.testing.assert_allclose(scores.hessian_rows, hessian[anchors])
    np.testing.assert_allclose(scores.diagonal, hessian.diagonal())


def test_a_hessian_pass_holds_the_whole_pooled_hessian(problem):
    summed, gradient, hessian = problem
    scores = summed(HessianPass(MODEL, MODEL.columns, width=10))
    np.testing.assert_allclose(scores.gradient, gradient)
    np.testing.assert_allclose(scores.hessian, hessian)
    np.testing.assert_allclose(scores.hessian_rows, hessian[MODEL.columns])


def test_an_evaluation_holds_each_models_own_block(problem):
    summed, gradient, hessian = problem
    wider = MODEL.on(np.array([-1, 7, 0, 2]))
    bare, *answers = summed(Evaluation((wider, MODEL, wider), (False, True, True)))
    assert bare.hessian is None
    np.testing.assert_allclose(bare.gradient, gradient[wider.columns])
    for answer in answers:
        columns = answer.model.columns
        np.testing.assert_allclose(answer.gradient, gradient[columns])
        np.testing.assert_allclose(answer.hessian, hessian[np.ix_(columns, columns)])


def test_above_the_ceiling_the_loss_goes_on_as_a_parabola():
    rows = likelihood("poisson", np.array([[50.0]]), np.array([3.0]))
    scores = answer_locally(ScorePass(Model(np.array([0]), np.ones(1)), np.array([0]), 2.0), rows)
    assert scores.gradient[-1] == pytest.approx(np.exp(2) - 3 + np.exp(2) * 48)
    assert scores.diagonal[-1] == pytest.approx(np.exp(2))
