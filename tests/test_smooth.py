"""Smooth columns: natural splines that are in every model, with knots from all rows."""

import numpy as np
import pandas as pd
import pytest
from helpers import FAMILIES, reference_fit
from numpy.testing import assert_allclose
from scipy import sparse

from dvs_mpi import InputError, Result, screen
from dvs_mpi._util.quantiles import Grid
from dvs_mpi.study.cases import draw_response

N = 1500


def study(family="gaussian"):
    """Column 4 matters. Column 7 only follows the curve in age, by which rows are sorted."""
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.standard_normal((N, 20))).add_prefix("v").rename(columns={"v1": "age"})
    x["age"] = np.sort(rng.uniform(20, 80, N))
    curve = np.cos(x.age / 8)
    x["v7"] += 2 * curve
    return x, draw_response(family, (curve + 0.6 * x.v4).to_numpy(), rng)


def truncated_powers(x, knots):
    """The textbook basis of a natural cubic spline."""
    x, knots = ((np.asarray(each) - knots[0]) / np.ptp(knots) for each in (x, knots))
    cubes = np.maximum(x[:, None] - knots, 0) ** 3
    slopes = (cubes[:, :-1] - cubes[:, -1:]) / (1 - knots[:-1])
    return np.c_[x, slopes[:, :-1] - slopes[:, -1:]]


def knots_of(result):
    return [each.knot for each in (*result.effects, *result.covariates)]


@pytest.mark.parametrize("family", FAMILIES)
def test_the_fit_equals_statsmodels(family, tmp_path):
    x, y = study(family)
    assert 7 in screen(x, y, family, keep=["age"], refine=True).support
    screen(x, y, family, smooth=["age"], shards=3, refine=True).save(tmp_path / "r.json")
    result = Result.load(tmp_path / "r.json")
    assert (result.terms, result.kept, result.k) == (["age", "v4"], (1,), 1)
    knots = knots_of(result)
    assert_allclose(knots, np.quantile(x.age, np.linspace(0, 1, 9)), atol=0.2)
    expected = reference_fit(family, np.c_[x.v4, truncated_powers(x.age, knots)], y)
    assert_allclose(result.log_likelihood, expected.llf, rtol=1e-8)
    assert_allclose(
        [result.coef[1], result.std_errors[1]], [expected.params[1], expected.bse[1]], 1e-5
    )
    at_knots = truncated_powers(knots, knots)
    at_knots -= at_knots[4]
    errors = np.sqrt(np.diag(at_knots @ expected.cov_params()[2:, 2:] @ at_knots.T))
    assert_allclose(result.curve("age", knots), at_knots @ expected.params[2:], atol=1e-5)
    assert_allclose([each.std_error or 0 for each in result.effects], errors, rtol=1e-5)
    new = x.assign(age=np.linspace(0, 100, N))  # beyond the knots too
    wanted = expected.predict(np.c_[np.ones(N), new.v4, truncated_powers(new.age, knots)])
    assert_allclose(result.predict(new), wanted, rtol=1e-4, atol=1e-6)
    quick = screen(x, y, family, smooth=["age"], shards=3)
    assert (quick.terms, quick.rounds) == (["age", "v4"], 1)


def test_a_covariate_and_a_sparse_column_give_the_same_curve():
    x, y = study()
    expected = screen(x, y, smooth="age", knots=5, refine=True).predict(x)
    result = screen(
        x.drop(columns="age"), y, covariates=x[["age"]], smooth="age", knots=5, refine=True
    )
    assert (result.terms, len(result.covariates)) == (["v4", "age"], 5)
    assert_allclose(result.predict(x), expected, atol=1e-8)
    stored = sparse.csr_array(x.to_numpy())
    assert_allclose(screen(stored, y, smooth=[1], knots=5, refine=True).predict(stored), expected)


@pytest.mark.parametrize("shape", [lambda z: z, lambda z: np.exp(4 * z), lambda z: 1e9 + z])
def test_knots_do_not_depend_on_the_cut(shape):
    values = shape(np.sort(np.random.default_rng(0).standard_normal(50_000)))
    whole, shares = Grid.of(values, np.ones(len(values))), np.linspace(0, 1, 12)[1:-1]
    for parts in (np.array_split(values, 7), [values[at::300] for at in range(300)]):
        merged = Grid.merged([Grid.of(part, np.ones(len(part))) for part in parts])
        assert merged.cells.at(shares).tolist() == whole.cells.at(shares).tolist()
    assert_allclose(values.searchsorted(whole.cells.at(shares)) / len(values), shares, atol=0.01)


@pytest.mark.parametrize(
    ("values", "n_knots"),
    [
        (np.arange(N) % 2, 2),
        (np.arange(N) % 3, 3),
        (np.maximum(np.arange(N) - 1400, 0), 5),
        (np.exp(np.linspace(-4, 4, N) ** 3 / 5), 9),
        (np.append(np.linspace(0, 1, N - 1), 1e9), 9),
        (1e-30 * np.arange(N), 9),
    ],
)
def test_few_values_many_zeros_and_skew(values, n_knots):
    x, _ = study()
    y = 2 + x.v4 + values / values.max() + np.random.default_rng(1).normal(0, 0.01, N)
    result = screen(x.assign(age=values), y, smooth=["age"], refine=True)
    assert (result.terms, len(result.effects)) == (["age", "v4"], n_knots)
    assert np.abs(result.predict(x.assign(age=values)) - y).max() < 0.05


@pytest.mark.parametrize(
    ("column", "options", "message"),
    [
        (1.0, {}, "smooth: column 'age' is constant"),
        (["a", "b"] * 750, {}, "smooth: 'age' is a factor"),
        ([1, np.nan] * 750, {}, "row 1: the column 'age' is missing"),
        (range(N), {"factors": ["age"]}, "smooth: 'age' is a factor"),
        (range(N), {"as_published": True}, "smooth does not go with as_published"),
        (range(N), {"knots": 1}, "knots must be a whole number, 2 or more"),
    ],
)
def test_bad_input(column, options, message):
    x, y = study()
    with pytest.raises(InputError, match=message):
        screen(x.assign(age=column), y, smooth=["age"], **options)
