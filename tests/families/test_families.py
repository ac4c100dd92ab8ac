import numpy as np
import pytest
from helpers import FAMILIES as NAMES
from helpers import make_data
from scipy import stats

from dvs_mpi.families import FAMILIES, Response


def plain(y):
    return Response(np.array(y, float), np.ones(len(y)), np.zeros(len(y)))


@pytest.mark.parametrize("name", NAMES)
def test_derivatives_agree_with_finite_differences(name):
    family, y = FAMILIES[name], make_data(name, 200)[1]
    eta, h = np.random.default_rng(1).normal(0, 2, 200), 1e-5
    rows, steps = plain(y), h * np.eye(200)
    first, second = family.derivatives(rows, eta)
    slope = (family.loss(rows, eta + steps) - family.loss(rows, eta - steps)) / (2 * h)
    bend = (family.derivatives(rows, eta + h)[0] - family.derivatives(rows, eta - h)[0]) / (2 * h)
    np.testing.assert_allclose(first, slope, rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(second, bend, rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(first, family.mean(eta) - y, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "law"), [("binomial", stats.bernoulli), ("poisson", stats.poisson)]
)
def test_loss_is_scipys_log_likelihood_less_a_perfect_fit(name, law):
    family, y = FAMILIES[name], make_data(name, 200)[1]
    rng = np.random.default_rng(2)
    eta, weights = rng.normal(size=200), rng.uniform(0, 3, 200)
    response = Response(y, weights, np.zeros(200))
    ours = family.perfect_log_likelihood(response) - family.loss(response, eta)
    assert ours == pytest.approx(weights @ law.logpmf(y, family.mean(eta)))


def test_binomial_is_exact_far_out_in_the_tails():
    y, eta = np.array([1.0, 0.0, 0.0]), np.array([50.0, -50.0, 1000.0])
    family = FAMILIES["binomial"]
    losses = [family.loss(plain(y[[i]]), eta[[i]]) for i in range(3)]
    np.testing.assert_allclose(losses, [np.exp(-50), np.exp(-50), 1000])
    np.testing.assert_allclose(family.derivatives(plain(y), eta)[0], [-np.exp(-50), np.exp(-50), 1])


def test_poisson_keeps_its_digits_for_counts_near_a_billion():
    loss = FAMILIES["poisson"].loss(plain([1e9]), np.log([1e9 + 1000]))
    assert loss == pytest.approx(1000**2 / 2e9, rel=1e-5)
