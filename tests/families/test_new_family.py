"""A family is one class and one entry in the registry: no solver needs to know it."""

import math

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import make_data

import dvs_mpi
from dvs_mpi.families import FAMILIES, Family


class LogGamma(Family):
    name = "log-gamma"
    dispersion_range = (0.0, math.inf)

    def mean(self, eta):
        return np.exp(eta)

    def loss(self, response, eta):
        gap = np.log(response.values) - eta
        return (np.expm1(np.minimum(gap, 100)) - gap) @ response.weights

    def derivatives(self, response, eta):
        ratio = np.exp(np.minimum(np.log(response.values) - eta, 100))
        return 1 - ratio, ratio

    def stabilised(self, values):
        return np.cbrt(values)

    def unstabilised(self, values):
        return np.maximum(values, 1e-3) ** 3

    def totals(self, response, loss, residual, variance):
        return super().totals(response, loss, residual, np.ones_like(variance))

    def null_sums(self, response):
        weights = response.weights
        return weights @ (response.values / np.exp(response.offset)), weights.sum()

    def null_eta(self, total, count):
        return math.log(total / count)

    def perfect_log_likelihood(self, response):
        return -0.5 * response.weights @ np.log(2 * np.pi * response.values**2)


@pytest.mark.parametrize("shape", [0.5, 400])
@pytest.mark.parametrize("refine", [False, True])
def test_a_family_with_its_own_dispersion_selects_and_fits_rightly(monkeypatch, shape, refine):
    monkeypatch.setitem(FAMILIES, LogGamma.name, LogGamma())
    x, _, support = make_data("gaussian", 2000, 300)
    eta = 3 + x[:, support] @ [0.3, -0.3, 0.25] / np.sqrt(shape)
    y = np.random.default_rng(1).gamma(shape, np.exp(eta) / shape)
    result = dvs_mpi.screen(x, y, LogGamma.name, shards=4, refine=refine)
    assert result.support.tolist() == support.tolist()
    assert result.dispersion == pytest.approx(1 / shape, rel=0.1 if refine else 0.6)
    if refine:
        law = sm.families.Gamma(sm.families.links.Log())
        fit = sm.GLM(y, sm.add_constant(x[:, support]), law).fit(method="newton")
        np.testing.assert_allclose(result.coef, fit.params[1:], rtol=1e-6)
        np.testing.assert_allclose(result.std_errors, fit.bse[1:], rtol=1e-5)
