import numpy as np
import pytest
from helpers import FAMILIES, likelihood, make_data, task_for
from sklearn import linear_model

from dvs_mpi.solvers import published


def pilot(family, x, y, strength, **settings):
    rows = likelihood(family, x, y)
    model, used = published.fit_pilot(rows, task_for(rows, **settings), strength)
    coef = np.zeros(x.shape[1] + 1)
    coef[model.columns] = model.coef
    return coef[:-1], coef[-1], used, rows.family


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("strength", [None, 0.1, 0.01])
@pytest.mark.parametrize("seed", range(3))
def test_the_pilot_meets_its_optimality_conditions(family, strength, seed):
    x, y, _ = make_data(family, 80, 200, seed, rho=0.6)
    x = x * np.random.default_rng(seed).uniform(0.1, 10, 200) + 1
    x[:, 1] = x[:, 0]
    coef, intercept, used, law = pilot(family, x, y, strength)
    residual = law.mean(x @ coef + intercept) - y
    pull = residual @ x / 80 / x.std(axis=0) / used
    assert used == (strength or used)
    assert coef.any()
    assert abs(residual.mean()) < 1e-6
    assert np.abs(pull).max() < 1 + 1e-5
    np.testing.assert_allclose(pull[coef != 0], -np.sign(coef[coef != 0]), atol=1e-5)


@pytest.mark.parametrize("intercept", [True, False])
def test_the_gaussian_pilot_agrees_with_scikit_learn(intercept):
    x, y, _ = make_data("gaussian", 100, 300, rho=0.5)
    scale = x.std(axis=0) if intercept else np.sqrt((x**2).mean(axis=0))
    reference = linear_model.Lasso(0.08, fit_intercept=intercept, tol=1e-12, max_iter=10**5)
    reference.fit(x / scale, y)
    coef, constant, _, _ = pilot("gaussian", x, y, 0.08, intercept=intercept)
    np.testing.assert_allclose(coef * scale, reference.coef_, atol=1e-6)
    assert constant == pytest.approx(reference.intercept_, abs=1e-6)


def test_the_logistic_pilot_agrees_with_scikit_learn():
    x, y, _ = make_data("binomial", 150, 40)
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    reference = linear_model.LogisticRegression(
        C=1 / (150 * 0.03), l1_ratio=1, solver="saga", tol=1e-10, max_iter=10**5, random_state=0
    ).fit(x, y)
    coef, intercept, _, _ = pilot("binomial", x, y, 0.03)
    np.testing.assert_allclose(coef, reference.coef_[0], atol=1e-5)
    assert intercept == pytest.approx(reference.intercept_[0], abs=1e-5)
