"""The negative binomial, Gamma and single-index families, against independent answers."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import make_outcome
from scipy import stats

import dvs_mpi
from dvs_mpi.families import FAMILIES, Response
from dvs_mpi.families.base import likeliest_dispersion

COUNTS = "negative-binomial"


def some_rows(name, shape):
    rng = np.random.default_rng(1)
    y = make_outcome(name, 200)[1]
    return Response(y, rng.uniform(0, 2, 200), np.zeros(200), shape=shape), rng.normal(0, 2, 200)


@pytest.mark.parametrize(("name", "shape"), [("gamma", np.inf), (COUNTS, 0.3), (COUNTS, 1e4)])
def test_derivatives_agree_with_finite_differences(name, shape):
    family, (rows, eta), h = FAMILIES[name], some_rows(name, shape), 1e-5
    first, second = family.derivatives(rows, eta)
    steps = h * np.eye(200)
    slope = (family.loss(rows, eta + steps) - family.loss(rows, eta - steps)) / (2 * h)
    bend = (family.derivatives(rows, eta + h)[0] - family.derivatives(rows, eta - h)[0]) / (2 * h)
    assert first * rows.weights == pytest.approx(slope, rel=1e-6, abs=1e-6)
    assert second == pytest.approx(bend, rel=1e-6, abs=1e-8)
    assert family.with_residuals(rows, eta, family.residuals(rows, eta)) == pytest.approx(
        rows.values, abs=1e-9
    )


@pytest.mark.parametrize("shape", [0.3, 50])
def test_the_shape_s_derivatives_agree_with_scipys_likelihood(shape):
    family, (rows, eta), h = FAMILIES[COUNTS], some_rows(COUNTS, shape), 1e-3

    def misfit(step):
        size = shape * np.exp(step)
        return -rows.weights @ stats.nbinom.logpmf(rows.values, size, size / (size + np.exp(eta)))

    assert family.loss(rows, eta) - family.perfect_log_likelihood(rows) == pytest.approx(misfit(0))
    first, second, mixed = family.shape_derivatives(rows, eta)
    assert first == pytest.approx((misfit(h) - misfit(-h)) / (2 * h), rel=1e-5)
    assert second == pytest.approx((misfit(h) - 2 * misfit(0) + misfit(-h)) / h**2, rel=1e-4)
    up, down = (family.derivatives(replace(rows, shape=shape * np.exp(s)), eta)[0] for s in (h, -h))
    assert mixed == pytest.approx((up - down) / (2 * h), rel=1e-5, abs=1e-9)


@pytest.mark.parametrize("name", ["gamma", COUNTS])
def test_the_secant_curvature_is_positive_and_has_the_information_as_its_mean(name):
    family, y = FAMILIES[name], make_outcome(name, 200_000, 3, size=0)[1]
    rows = Response(y, np.ones(len(y)), np.zeros(len(y)), shape=2.0)
    derivatives = family.derivatives(rows, np.full(len(y), 0.3))
    secant, information = family.secant(rows, *derivatives), family.information(rows, *derivatives)
    assert secant.min() > 0.3 * information.max() and np.ptp(information) < 1e-12
    assert (
        secant.mean()
        == pytest.approx(derivatives[1].mean(), rel=0.005)
        == pytest.approx(information[0], rel=0.005)
    )


@pytest.mark.parametrize(("level", "shape"), [(1, 2), (1, 0.2), (1e5, 30)])
def test_counts_are_fitted_as_by_statsmodels(level, shape):
    x, _, _, support = make_outcome(COUNTS, 2000)
    rng = np.random.default_rng(2)
    offset, weights = rng.normal(0, 0.5, 2000), rng.integers(0, 3, 2000)
    y = rng.poisson(rng.gamma(shape, level * np.exp(offset + x[:, support].sum(1) / 2) / shape))
    result = dvs_mpi.screen(x, y, COUNTS, offset=offset, weights=weights, shards=3, refine=True)
    assert result.support.tolist() == support.tolist() and result.converged
    rows, start = np.repeat(np.arange(2000), weights), [np.log(level), 0.5, 0.5, 0.5, 1 / shape]
    model = sm.NegativeBinomial(y[rows], sm.add_constant(x[rows][:, support]), offset=offset[rows])
    fit = model.fit(start, method="newton", disp=False, tol=1e-10)
    assert [result.intercept, *result.coef, 1 / result.shape] == pytest.approx(fit.params, rel=1e-6)
    assert [result.intercept_std_error, *result.std_errors] == pytest.approx(fit.bse[:-1], rel=1e-5)
    assert result.log_likelihood == pytest.approx(fit.llf, abs=1e-5)


def test_counts_without_extra_variance_get_the_poisson_fit():
    x, _, _, support = make_outcome(COUNTS)
    y = np.random.default_rng(3).binomial(40, np.exp(x[:, support].sum(1) / 3) / 40)
    ours, poisson = (dvs_mpi.screen(x, y, name, refine=True) for name in (COUNTS, "poisson"))
    assert ours.shape >= 1e12
    assert ours.coef == pytest.approx(poisson.coef) and ours.ebic == pytest.approx(poisson.ebic)


@pytest.mark.parametrize(("unit", "shape"), [(1, 0.5), (1e12, 4), (1e-12, 4000)])
def test_amounts_are_fitted_as_by_statsmodels(unit, shape):
    x, _, _, support = make_outcome("gamma", 2000, 600)
    rng = np.random.default_rng(2)
    offset, weights = rng.normal(0, 0.5, 2000), rng.integers(0, 3, 2000)
    mean = np.exp(offset + x[:, support].sum(1) * 0.4 / np.sqrt(shape))
    y, given = rng.gamma(shape, mean / shape), {"offset": offset, "weights": weights, "shards": 4}
    once, result = (dvs_mpi.screen(x, y * unit, "gamma", refine=r, **given) for r in (False, True))
    assert set(support) <= set(once.support) and set(support) <= set(result.support)
    assert len(once.support) <= 5 and once.dispersion == pytest.approx(1 / shape, rel=0.4)
    law, used = sm.families.Gamma(sm.families.links.Log()), sm.add_constant(x[:, result.support])
    fit = sm.GLM(y, used, law, offset=offset, freq_weights=weights).fit(tol=1e-13)
    assert result.coef == pytest.approx(fit.params[1:], rel=1e-5)
    assert result.std_errors == pytest.approx(fit.bse[1:], rel=1e-5)
    assert result.log_likelihood + weights.sum() * np.log(unit) == pytest.approx(fit.llf, abs=1e-4)


def test_each_warning_points_to_the_family_that_suits():
    for name, wrong in ((COUNTS, "poisson"), ("gamma", "gaussian")):
        x, y, _, _ = make_outcome(name, 2000)
        for refine in (False, True):
            warnings = dvs_mpi.screen(x, y, wrong, shards=2, refine=refine).warnings
            assert any(f"the {name} family" in warning for warning in warnings)
    assert not dvs_mpi.screen(x, 170 + 7 * np.log(y), shards=2).warnings


def test_an_amount_must_be_positive():
    x, y, _, _ = make_outcome("gamma")
    y[17] = 0
    with pytest.raises(dvs_mpi.InputError, match="row 17: the response must be positive"):
        dvs_mpi.screen(x, y, "gamma")


@pytest.mark.parametrize("refine", [False, True])
def test_a_single_index_depends_on_the_order_alone(refine):
    x, y, _, support = make_outcome("single-index", 10_000, 20, size=0.2)
    with np.errstate(over="ignore"):
        forms = [y, np.log(y), -1 / y, np.where(y == y.max(), np.inf, y)]
    first, *others = (dvs_mpi.screen(x, f, "single-index", shards=2, refine=refine) for f in forms)
    assert first.support.tolist() == support.tolist()
    assert all(np.array_equal(other.coef, first.coef) for other in others)
    fit = sm.OLS(stats.rankdata(y) / len(y), sm.add_constant(x[:, support])).fit()
    assert first.coef == pytest.approx(fit.params[1:], rel=1e-3)


def test_a_single_index_is_least_squares_on_midranks_and_predicts_the_median():
    x, _, _, support = make_outcome("single-index", 3000)
    eta = x[:, support] @ [1.0, -0.5, 0.7]
    y = np.exp(eta + np.random.default_rng(4).standard_normal(3000)).round(2)
    result = dvs_mpi.screen(x, y, "single-index", shards=3, refine=True)
    fit = sm.OLS((stats.rankdata(y) - 0.5) / len(y), sm.add_constant(x[:, support])).fit()
    assert result.coef == pytest.approx(fit.params[1:]) and result.std_errors == pytest.approx(
        fit.bse[1:]
    )
    assert np.quantile(np.abs(np.log(result.predict(x)) - eta), 0.99) < 0.3
    with pytest.raises(dvs_mpi.InputError, match="the index has no scale"):
        dvs_mpi.screen(x, y, "single-index", offset=eta)


def test_a_single_index_prediction_takes_no_offset():
    x = np.random.default_rng(0).standard_normal((100, 3))
    result = dvs_mpi.screen(x, np.exp(x[:, 0]), "single-index")
    with pytest.raises(dvs_mpi.InputError, match="an offset does not go with"):
        result.predict(x, offset=np.ones(100))


@pytest.mark.parametrize("shape", [0.05, 0.2, 0.5, 50])
def test_the_gamma_dispersion_is_near_the_likeliest(shape):
    y = np.random.default_rng(0).gamma(shape, size=2000)
    ratio = y / y.mean()
    found = likeliest_dispersion(
        2 * np.mean(ratio - 1 - np.log(ratio)), FAMILIES["gamma"].dispersion_slope
    )
    assert found == pytest.approx(1 / stats.gamma.fit(y, floc=0)[0], rel=0.05)


def test_a_gamma_response_with_a_large_dispersion_keeps_its_power():
    for seed in (5, 11):
        rng = np.random.default_rng(seed)
        x = rng.standard_normal((800, 20))
        y = rng.gamma(0.1, np.exp(5 + 0.8 * x[:, 1] - 0.8 * x[:, 4]))
        assert dvs_mpi.screen(x, y, "gamma", refine=True).support.tolist() == [1, 4]
        assert not len(dvs_mpi.screen(x, rng.permutation(y), "gamma", refine=True).support)
