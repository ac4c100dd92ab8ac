import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import make_data, reference_family, reference_fit
from scipy import sparse, stats
from scipy.special import expit

import dvs_mpi
from dvs_mpi.model.outliers import Tails
from dvs_mpi.study.cases import draw_response

SETTINGS = [{}, {"shards": 6}, {"shards": 6, "refine": True}]
NOISES = {
    "lognormal": lambda rng, n: rng.lognormal(size=n),
    "t3": lambda rng, n: rng.standard_t(3, n),
    "costs": lambda rng, n: rng.lognormal(0, 1.3, n) * (rng.random(n) < 0.3),
}
every_setting = pytest.mark.parametrize("setting", SETTINGS, ids=str)


def rare_ones(rng, shape=(4000, 2000), share=0.003):
    return sparse.random(*shape, share, "csr", random_state=rng, data_rvs=np.ones)


@every_setting
@pytest.mark.parametrize("noise", NOISES)
def test_pure_noise_on_rare_columns_selects_next_to_nothing(noise, setting):
    results = []
    for rng in map(np.random.default_rng, range(6)):
        results.append(dvs_mpi.screen(rare_ones(rng), NOISES[noise](rng, 4000), **setting))
    assert sum(len(result.support) for result in results) <= 1
    assert sum(len(result.turned_away) for result in results) >= 6


@every_setting
@pytest.mark.parametrize("noise", ["normal", *NOISES])
def test_rare_columns_with_real_effects_are_found(noise, setting):
    rng = np.random.default_rng(1)
    x = rare_ones(rng, share=0.01)
    errors = NOISES[noise](rng, 4000) if noise in NOISES else rng.standard_normal(4000)
    result = dvs_mpi.screen(x, x[:, :4] @ np.full(4, 1.5) + errors / errors.std(), **setting)
    assert result.support.tolist() == [0, 1, 2, 3]
    assert result.rounds == 1 or setting.get("refine")


@every_setting
def test_a_few_rows_that_all_stand_out_from_normal_noise_are_evidence(setting):
    rng = np.random.default_rng(2)
    x = rare_ones(rng).tolil()
    x[:, 0] = (np.arange(4000) % 700 == 0)[:, None]
    y = 6 * x[:, 0].toarray().ravel() + rng.standard_normal(4000)
    assert dvs_mpi.screen(x, y, **setting).support.tolist() == [0]


@every_setting
@pytest.mark.parametrize("strength", [0, 30])
def test_a_column_with_one_outlying_row_is_turned_away_by_name(setting, strength):
    x, y, support = make_data("gaussian", 3000, 600)
    y += strength * x[:, support].sum(axis=1)
    x[:, 1], y[2777] = np.arange(3000) == 2777, y[2777] + 15
    y[:30] += np.random.default_rng(0).normal(0, 5, 30)
    result = dvs_mpi.screen(x, y, names=[f"w{j}" for j in range(600)], **setting)
    assert result.support.tolist() == support.tolist()
    assert (result.turned_away, result.name_of(1)) == ((1,), "w1")
    assert any("turned away: column 1 ('w1')" in warning for warning in result.warnings)
    assert 1 in dvs_mpi.screen(x, y, keep=[1], **setting).support


def test_an_outlier_that_many_strong_columns_hide_is_noticed_at_the_end():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((3000, 600))
    x[:, 599] = np.arange(3000) == 5
    y = x[:, :80].sum(axis=1) + rng.standard_t(4, 3000) + 14 * x[:, 599]
    result = dvs_mpi.screen(x, y, shards=20, refine=True)
    assert (result.support.tolist(), result.turned_away) == (list(range(80)), (599,))


@every_setting
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("value", [300, 1e9])
def test_one_gross_response_hides_no_effect_in_any_shard(family, value, setting):
    x, _, support = make_data(family, 2000, 600)
    y = draw_response(family, x[:, support] @ [0.3, -0.3, 0.3], np.random.default_rng(1))
    for row in range(0, 2000, 400):
        spoilt = np.where(np.arange(2000) == row, value, y)
        tables = (np.split(each, setting.get("shards", 1) // 2 + 1) for each in (x, spoilt))
        result = dvs_mpi.screen(*tables, family, refine=setting.get("refine", False))
        assert result.support.tolist() == support.tolist()
        np.testing.assert_allclose(result.winsorized_coef, [0.3, -0.3, 0.3], atol=0.08)
        assert any(f"to {value:g}" in warning for warning in result.warnings)


@every_setting
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("count", [8, 15, 50])
def test_a_code_in_some_rows_of_the_response_hides_no_effect(family, count, setting):
    x, y, support = make_data(family, 1000, 100)
    y[:count] = 9999
    result = dvs_mpi.screen(x, y, family, **setting)
    assert result.support.tolist() == support.tolist()
    assert any("to 9999" in warning for warning in result.warnings)


@every_setting
def test_overdispersed_trials_are_reported_with_a_weight_that_mends_them(setting):
    rng = np.random.default_rng(0)
    x, trials = rng.standard_normal((1500, 200)), np.full(1500, 50)
    plain, spread = (rng.binomial(50, expit(x[:, 0] + s * rng.normal(size=1500))) for s in (0, 1))
    assert not dvs_mpi.screen(x, plain, "binomial", trials=trials, **setting).warnings
    warnings = dvs_mpi.screen(x, spread, "binomial", trials=trials, **setting).warnings
    weights = np.full(1500, float(re.search(r"the weight ([\d.]+),", " ".join(warnings))[1]))
    again = dvs_mpi.screen(x, spread, "binomial", trials=trials, weights=weights, **setting)
    assert again.support.tolist() == [0] and not again.warnings


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_reported_fit_is_the_usual_one_and_the_sandwich_is_statsmodels(family):
    x, _, support = make_data(family, 3000, 100)
    rng, eta = np.random.default_rng(3), x[:, support] @ [0.5, -0.5, 0.4]
    noise = rng.lognormal(size=3000)
    y = (
        eta + noise * np.exp(eta / 2)
        if family == "gaussian"
        else rng.poisson(np.exp(1 + eta) * noise)
    )
    result = dvs_mpi.screen(x, y, family, shards=5, refine=True)
    model = sm.GLM(y, sm.add_constant(x[:, support]), reference_family(family))
    fit = model.fit(tol=1e-12, cov_type="HC0")
    assert result.support.tolist() == support.tolist() and result.winsorized_coef is not None
    np.testing.assert_allclose(result.coef, fit.params[1:], rtol=1e-7)
    np.testing.assert_allclose(result.sandwich_errors, fit.bse[1:], rtol=1e-4)
    assert result.log_likelihood == pytest.approx(reference_fit(family, x[:, support], y).llf)
    price = result.penalty_scale * np.log(3000 * 10)
    assert result.ebic == pytest.approx(3 * price - result.log_likelihood)


def test_the_sandwich_is_printed_only_where_it_differs():
    x, y, support = make_data("gaussian", 3000, 30)
    assert "sandwich" not in str(dvs_mpi.screen(x, y, refine=True))
    y += np.random.default_rng(1).normal(size=3000) * x[:, support[0]] * 2
    assert "sandwich" in str(dvs_mpi.screen(x, y, refine=True))


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_familys_own_noise_is_left_as_it_is(family):
    for seed in range(10):
        x, y, _ = make_data(family, 1500, 100, seed)
        result = dvs_mpi.screen(x, y, family, shards=3, refine=True)
        assert result.winsorized_coef is None and not result.warnings


def test_a_cap_on_the_rounds_holds_under_heavy_tails():
    rng = np.random.default_rng(0)
    x = rare_ones(rng, share=0.01)
    y = x[:, :3] @ np.full(3, 3.0) + rng.lognormal(size=4000)
    full = dvs_mpi.screen(x, y, shards=6, refine=True)
    for cap in range(1, full.rounds):
        capped = dvs_mpi.screen(x, y, shards=6, refine=True, max_rounds=cap)
        assert capped.rounds <= cap
        assert capped.support.tolist() == [0, 1, 2] or not capped.converged


def test_a_histogram_keeps_the_spread_and_tells_heavy_tails_from_normal_ones():
    rng, ones = np.random.default_rng(0), np.ones(20_000)
    for values, heavy in [(rng.normal(0, 3, 20_000), False), (rng.standard_t(4, 20_000), True)]:
        exact = Tails.of(values, ones)
        binned = Tails.of_histogram(Tails.histogram(values, ones, 10.0))
        assert (exact.heavy, binned.heavy) == (heavy, heavy)
        assert binned.spread == pytest.approx(exact.spread, rel=0.03)
        assert exact.spread == pytest.approx(stats.mstats.winsorize(values, 0.005).std(), rel=1e-2)


@pytest.mark.parametrize("share", [0.5, 0.2, 0.05])
def test_the_variance_factor_of_two_values_is_near_the_known_best_one(share):
    """Kearns and Saul's constant is the least variance that bounds a Bernoulli law's tails."""
    tails = Tails.of(np.array([0.0, 1.0]), np.array([1 - share, share]))
    best = (1 - 2 * share) / (2 * np.log((1 - share) / share)) if share < 0.5 else 0.25
    assert tails.variance_factor(-1, 2, 50) == pytest.approx(best / (share * (1 - share)), rel=0.02)


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("noise", ["normal", "t3"])
def test_a_factor_is_not_selected_for_a_level_that_fits_one_outlying_row(noise, refine):
    """The pilot lacks so many effects that the row is within its limits."""
    rng = np.random.default_rng(0)
    x, levels = rng.standard_normal((1000, 30)), rng.choice(["a", "b"], (2, 1000))
    levels[0, 700] = levels[1, 800] = "z"
    errors = rng.standard_normal(1000) if noise == "normal" else rng.standard_t(3, 1000) / 2
    y = x.sum(axis=1) + errors + 10 * (levels[0] == "z") + (levels[1] == "b")
    table = pd.DataFrame(x).add_prefix("x").assign(spurious=levels[0], real=levels[1])
    result = dvs_mpi.screen(table, y, shards=10, refine=refine)
    assert result.support.tolist() == [*range(30), 31]
    assert result.turned_away == (30,)


@pytest.mark.parametrize("refine", [False, True])
def test_a_very_skewed_response_keeps_the_effects_that_its_ranks_show(refine):
    rng = np.random.default_rng(3)
    x, errors = rng.standard_normal((2000, 600)), NOISES["costs"](rng, 2000)
    y = x[:, :4].sum(axis=1) * 0.075 + errors / errors.std()
    assert all(stats.spearmanr(x[:, j], y).pvalue < 1e-20 for j in range(4))
    result = dvs_mpi.screen(x, y, shards=4, refine=refine)
    assert result.support.tolist() == [0, 1, 2, 3] and result.penalty_scale < 1.3


def test_a_true_column_with_one_row_in_the_pilot_is_not_taken_for_noise():
    """One row cannot show a column's design effect."""
    for seed in range(3):
        rng = np.random.default_rng(seed)
        x = sparse.csr_array(rng.permuted(np.tile(np.arange(2000) < 10, (300, 1)), axis=1).T * 1.0)
        y = x[:, :5] @ np.full(5, 6.0) + rng.lognormal(size=2000)
        assert dvs_mpi.screen(x, y, shards=10).support.tolist() == [0, 1, 2, 3, 4]


def test_one_gross_predictor_of_counts_hides_no_effect_from_one_round():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((2000, 600))
    y = rng.poisson(np.exp(0.4 * x[:, :5].sum(axis=1)))
    x[1500, 0] = 40
    result = dvs_mpi.screen(np.split(x, 5), np.split(y, 5), "poisson")
    assert result.support.tolist() == [0, 1, 2, 3, 4]
    np.testing.assert_allclose(result.winsorized_coef, 0.4, atol=0.08)
    assert any("X[3]: row 300" in warning for warning in result.warnings)
