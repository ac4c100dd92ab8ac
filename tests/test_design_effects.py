"""What every run measures of its columns' noise, and the runners-up that it reports."""

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import make_data

import dvs_mpi
from dvs_mpi import Result
from dvs_mpi.solvers.numerics.tableau import Tableau

SETTINGS = pytest.mark.parametrize("refine", [False, True], ids=["one round", "refined"])


def test_the_tableau_is_least_squares_after_any_exchanges():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(50, 8)) * rng.lognormal(size=8), rng.normal(size=50)
    tableau = Tableau(x.T @ x, x.T @ y, x, np.array([0, 3]))
    for place in rng.integers(0, 8, 20).tolist():
        tableau.exchange(place)
        members = tableau.members
        coef = np.linalg.lstsq(x[:, members], y, rcond=None)[0]
        np.testing.assert_allclose(tableau.coef[members], coef, atol=1e-9)
        np.testing.assert_allclose((tableau.forms**2).sum(axis=0), tableau.variances)
        np.testing.assert_allclose(y @ tableau.forms, tableau.estimates, atol=1e-9)


@SETTINGS
def test_unequal_variance_needs_no_option(refine):
    """A tenth of the rows has four times the noise, and most of the columns to itself."""
    false = 0
    for seed in range(3):
        rng = np.random.default_rng(seed)
        x, few = rng.normal(size=(4000, 300)), rng.random(4000) < 0.1
        x[:, 3:] *= few[:, None]
        y = 0.3 * x[:, :3].sum(axis=1) + rng.uniform(-1.7, 1.7, 4000) * np.where(few, 4, 1)
        support = dvs_mpi.screen(x, y, shards=2, refine=refine).support
        assert {0, 1, 2} <= set(support.tolist())
        false += len(support) - 3
    assert false <= 1


def test_winsorizing_does_not_confirm_a_false_column_of_the_pilot():
    """The pilot has 60 of the noisy rows, and fits many false columns to them."""
    for seed in (4, 9, 27):
        rng = np.random.default_rng(seed)
        x, few = rng.normal(size=(3000, 600)), rng.random(3000) < 0.1
        x[:, 3:] *= few[:, None]
        y = 0.3 * x[:, :3].sum(axis=1) + rng.normal(size=3000) * np.where(few, 4, 1)
        assert dvs_mpi.screen(x, y, shards=5).support.tolist() == [0, 1, 2]


def test_a_design_effect_is_the_squared_ratio_of_whites_error_to_the_usual_one():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (3000, 6))
    y = x[:, 0] + x[:, 1] + rng.uniform(-1, 1, 3000) * (0.3 + np.abs(x[:, 0]))
    result = dvs_mpi.screen(x, y, refine=True)
    fit = sm.OLS(y, sm.add_constant(x[:, :2])).fit()
    np.testing.assert_allclose(result.design_effects, (fit.HC0_se / fit.bse)[1:] ** 2, rtol=0.01)
    assert result.design_effects[0] > 1.4


@SETTINGS
def test_the_runners_up_are_the_best_columns_left_out(refine, tmp_path):
    x, y, true = make_data("gaussian", 2000, 30)
    weak = next(j for j in range(30) if j not in true)
    y = y + 0.07 * x[:, weak]
    result = dvs_mpi.screen(x, y, shards=2, refine=refine)
    assert result.support.tolist() == true.tolist()
    base = sm.OLS(y, sm.add_constant(x[:, true])).fit().llf
    gains = {
        j: sm.OLS(y, sm.add_constant(x[:, [*true, j]])).fit().llf - base
        for j in range(30)
        if j not in true
    }
    assert [each.index for each in result.runners_up][:2] == sorted(gains, key=gains.get)[:-3:-1]
    for each in result.runners_up:
        assert each.gain == pytest.approx(gains[each.index], rel=0.03, abs=0.03)
        assert each.gain < each.needed == pytest.approx(np.log(2000) + 0.5 * np.log(30))
    result.save(tmp_path / "result.json")
    assert Result.load(tmp_path / "result.json").runners_up == result.runners_up


@pytest.mark.parametrize("options", [{}, {"shards": 2}, {"refine": True}])
def test_an_empty_result_says_what_to_try(options):
    rng = np.random.default_rng(0)
    result = dvs_mpi.screen(rng.normal(size=(500, 20)), rng.normal(size=500), **options)
    assert result.k == 0
    assert result.runners_up[0].name in str(result)
    assert "fdr=0.1" in str(result)


def test_the_published_setting_has_runners_up_too():
    x, y, true = make_data("gaussian")
    result = dvs_mpi.screen(x, y, as_published=True, max_k=8)
    assert result.runners_up
    assert not {each.index for each in result.runners_up} & set(true.tolist())
