"""The simulated data against the distributions that the paper states."""

import numpy as np
import pytest
import statsmodels.api as sm

from dvs_mpi.errors import InputError
from dvs_mpi.study.cases import CASES, make_shard

ROWS, COLUMNS = 40_000, 9
TOLERANCE = 0.04  # about four standard errors of the noisiest covariance

PAPER = {
    "1.1": (sm.families.Gaussian, [2, 4, 6, 8, 10]),
    "1.2": (sm.families.Gaussian, [0.25, -0.5, 1, 0.3, -0.2]),
    "2.1": (sm.families.Binomial, [0, 1.5, 0, 2, 0, -0.6]),
    "2.2": (sm.families.Binomial, [0, 1.5, 0, 2, 0, -0.6]),
    "3.1": (sm.families.Poisson, [0, 0.8, -0.6, 0, 0.5]),
    "3.2": (sm.families.Poisson, [0, 0.8, -0.6, 0, 0.5]),
}


def draw(name, index=0, n_shards=1, rows=ROWS, columns=COLUMNS, seed=0):
    shard = make_shard(CASES[name], index, n_shards, rows, columns, seed)
    return shard.design.matrix, shard.response


def second_moments(x):
    return x.T @ x / len(x)


@pytest.mark.parametrize("name", PAPER)
def test_a_glm_recovers_the_papers_coefficients(name):
    family, leading = PAPER[name]
    x, y = draw(name)
    fit = sm.GLM(y, sm.add_constant(x), family()).fit()
    expected = np.r_[0, leading, np.zeros(COLUMNS - len(leading))]
    assert np.all(np.abs(fit.params - expected) < 4 * fit.bse)
    assert fit.pearson_chi2 / fit.df_resid == pytest.approx(1, abs=0.1)
    assert CASES[name].family == family.__name__.lower()
    assert CASES[name].support.tolist() == np.flatnonzero(leading).tolist()


def test_case_1_1_has_shared_factors():
    expected = np.full((COLUMNS, COLUMNS), 5 / 4) + np.eye(COLUMNS) / 4
    expected[:5, :] = expected[:, :5] = 1 / (2 * np.sqrt(2))
    expected[:5, :5] = np.eye(5)
    x, y = draw("1.1")
    np.testing.assert_allclose(second_moments(x), expected, atol=TOLERANCE)
    marginal = np.corrcoef(y, x.T)[0, 1:]
    assert 4 * marginal[0] < marginal[5:].min()  # what defeats marginal screening


@pytest.mark.parametrize("name", ["2.1", "3.1"])
def test_independent_cases_are_standard_normal(name):
    x, _ = draw(name)
    np.testing.assert_allclose(second_moments(x), np.eye(COLUMNS), atol=TOLERANCE)
    assert (x**4).mean() == pytest.approx(3, abs=0.1)


@pytest.mark.parametrize("name", ["1.2", "2.2", "3.2"])
def test_autoregressive_cases_have_powers_of_one_correlation(name):
    moments = second_moments(draw(name, rows=ROWS // 2)[0])
    lags = np.abs(np.subtract.outer(range(COLUMNS), range(COLUMNS)))
    np.testing.assert_allclose(moments, np.diag(moments, 1).mean() ** lags, atol=TOLERANCE)


def test_each_shard_draws_its_own_correlation_between_0_2_and_0_3():
    shards = (draw("1.2", index, 40, rows=400, columns=10_000)[0] for index in range(40))
    found = np.array([(x[:, 1:] * x[:, :-1]).mean() for x in shards])
    assert 0.19 < found.min() < 0.22 and 0.28 < found.max() < 0.31
    assert found.mean() == pytest.approx(0.25, abs=0.015)


def test_shards_depend_on_their_number_and_the_seed_alone():
    first, again, other_shard, other_seed = (
        draw("2.1", index, 3, rows=11, seed=seed)[0]
        for index, seed in [(0, 1), (0, 1), (1, 1), (0, 2)]
    )
    np.testing.assert_array_equal(first, again)
    assert not np.isin(first, np.r_[other_shard, other_seed]).any()
    assert [len(draw("2.1", index, 3, rows=11)[1]) for index in range(3)] == [4, 4, 3]


def test_too_few_columns_are_refused():
    with pytest.raises(InputError, match="at least 6 columns"):
        draw("2.1", columns=5)
