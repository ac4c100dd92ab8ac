"""Clusters and sampling weights: the selection, the standard errors and the hold-out."""

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import make_outcome, reference_family

import dvs_mpi
from dvs_mpi.errors import InputError
from dvs_mpi.model import dependence
from dvs_mpi.study.cases import draw_outcome

SETTINGS = pytest.mark.parametrize("refine", [False, True], ids=["one round", "refined"])


def panel(family="gaussian", people=200, visits=6, columns=200, seed=0, size=0.7):
    """Columns that are constant within a person, and the first three of them true."""
    rng = np.random.default_rng(seed)
    person = np.repeat(np.arange(people), visits)
    x = rng.standard_normal((people, columns))[person]
    own = rng.standard_normal(people)[person]
    y, status = draw_outcome(family, size * (x[:, 0] - x[:, 1] + x[:, 2] + own), rng)
    return x, y, {"family": family, "status": status}, person


@SETTINGS
@pytest.mark.parametrize("family", ["gaussian", "poisson", "negative-binomial", "gamma", "cox"])
def test_clusters_keep_false_columns_out(family, refine):
    x, y, given, person = panel(family, visits=10, columns=100)
    result = dvs_mpi.screen(x, y, **given, cluster=person, shards=3, refine=refine)
    assert result.support.tolist() == [0, 1, 2]
    assert result.n_clusters == 200
    assert "200 clusters" in str(result)


@SETTINGS
@pytest.mark.parametrize("seed", [0, 26])
def test_false_columns_that_pass_only_beside_each_other_leave_together(seed, refine):
    """Three of 400 columns can fit away most of the scatter of 30 clusters."""
    rng = np.random.default_rng(seed)
    person = np.repeat(np.arange(30), 4)
    x = rng.standard_normal((30, 400))[person]
    y = 2 * x[:, 0] + rng.standard_normal(30)[person] + rng.standard_normal(120)
    assert dvs_mpi.screen(x, y, cluster=person, refine=refine).support.tolist() == [0]


def test_the_same_rows_without_their_clusters_select_false_columns():
    x, y, given, _ = panel(visits=10, columns=100)
    assert dvs_mpi.screen(x, y, **given).k > 3


def test_a_design_effect_is_that_of_a_random_intercept():
    x, y, given, person = panel(people=1500, visits=4, columns=10, size=1.0)
    result = dvs_mpi.screen(x, y, **given, cluster=person, refine=True)
    np.testing.assert_allclose(result.design_effects, 1 + (4 - 1) * 0.5, rtol=0.15)
    assert result.to_frame().design_effect.min() > 2


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize("sampled", [False, True])
def test_errors_are_statsmodels_cluster_robust_ones(family, sampled):
    x, y, given, person = panel(family, people=60, columns=3)
    x, site = x + np.random.default_rng(1).normal(size=x.shape), np.arange(len(y)) % 2
    weights = np.random.default_rng(2).lognormal(size=len(y)) if sampled else None
    options = {"cluster": person, "sampling_weights": weights, "site": site}
    result = dvs_mpi.screen(x, y, **given, **options, keep=[0, 1, 2], shards=4, refine=True)
    model = sm.GLM(y, np.c_[x, np.eye(2)[site]], reference_family(family), var_weights=weights)
    expected = model.fit(tol=1e-12, cov_type="cluster", cov_kwds={"groups": person})
    np.testing.assert_allclose(result.coef, expected.params[:3], rtol=1e-6)
    np.testing.assert_allclose(result.std_errors, expected.bse[:3], rtol=1e-5)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize("family", ["gamma", "negative-binomial"])
def test_so_are_those_of_families_with_another_link(family):
    x, y, given, person = panel(family, people=60, columns=3, size=0.5)
    result = dvs_mpi.screen(x, y, **given, cluster=person, keep=[0, 1, 2], refine=True)
    reference = sm.families.Gamma(sm.families.links.Log())
    if family == "negative-binomial":
        reference = sm.families.NegativeBinomial(alpha=1 / result.shape)
    model = sm.GLM(y, sm.add_constant(x), reference)
    expected = model.fit(method="newton", cov_type="cluster", cov_kwds={"groups": person})
    np.testing.assert_allclose(result.std_errors, expected.bse[1:], rtol=1e-4)


def test_cox_errors_are_lin_and_weis():
    x, y, given, person = panel("cox", people=40, visits=4, columns=3)
    x, site, event = x + np.random.default_rng(1).normal(size=x.shape), person % 2, given["status"]
    options = {"cluster": person, "site": site, "keep": [0, 1, 2], "shards": 3}
    result = dvs_mpi.screen(x, y, **given, **options, refine=True)
    at_risk = (y >= y[:, None]) & (site == site[:, None])  # for each time, each row
    shares = at_risk * np.exp(x @ result.coef)
    shares /= shares.sum(axis=1, keepdims=True)
    gaps = x - (shares @ x)[:, None]
    rows = np.einsum("t,ti,tik->ik", event * 1.0, np.eye(len(y)) - shares, gaps)
    scores = np.eye(40)[person].T @ rows
    inverse = sm.PHReg(y, x, event, strata=site).fit().cov_params()
    expected = np.sqrt(np.diag(inverse @ scores.T @ scores @ inverse))
    np.testing.assert_allclose(result.std_errors, expected, rtol=1e-5)


def test_sampling_weights_alone_give_a_weighted_sandwich():
    x, y, _, true = make_outcome("gaussian", columns=10)
    weights = np.random.default_rng(1).lognormal(size=len(y))
    result = dvs_mpi.screen(x, y, sampling_weights=weights, refine=True)
    expected = sm.WLS(y, sm.add_constant(x[:, true]), weights).fit(cov_type="HC1")
    np.testing.assert_allclose(result.std_errors, expected.bse[1:], rtol=1e-6)


@SETTINGS
def test_the_scale_of_sampling_weights_does_not_matter(refine):
    x, y, _, true = make_outcome("binomial", rows=2000, size=1.0)
    weights = np.random.default_rng(1).lognormal(size=len(y))
    small, large = (
        dvs_mpi.screen(x, y, "binomial", sampling_weights=weights * by, shards=3, refine=refine)
        for by in (1e-9, 1e9)
    )
    assert small.support.tolist() == large.support.tolist() == true.tolist()
    np.testing.assert_allclose(small.coef, large.coef, rtol=1e-6)


def test_a_frequency_weight_counts_rows_within_a_cluster():
    x, y, given, person = panel(people=80, visits=2, columns=20)
    counts = np.random.default_rng(1).integers(1, 4, len(y))
    rows = np.repeat(np.arange(len(y)), counts)
    weighted = dvs_mpi.screen(x, y, **given, cluster=person, weights=counts, refine=True)
    repeated = dvs_mpi.screen(x[rows], y[rows], **given, cluster=person[rows], refine=True)
    assert weighted.support.tolist() == repeated.support.tolist() != []
    np.testing.assert_allclose(weighted.std_errors, repeated.std_errors, rtol=1e-6)


@pytest.mark.parametrize("most_buckets", [dependence.MOST_BUCKETS, 64])
@pytest.mark.parametrize("hold_out", [None, 0.4])
def test_the_answer_depends_neither_on_the_cut_nor_on_the_order(
    monkeypatch, most_buckets, hold_out
):
    monkeypatch.setattr(dependence, "MOST_BUCKETS", most_buckets)
    x, y, _, person = panel(people=300, visits=3, columns=30, size=1.0)
    person, order = np.char.add("p", person.astype(str)), np.random.default_rng(1).permutation(900)
    options = {"refine": True, "hold_out": hold_out}
    whole = dvs_mpi.screen(x, y, cluster=person, **options)
    cut = dvs_mpi.screen(x[order], y[order], cluster=person[order], shards=7, **options)
    assert whole.support.tolist() == cut.support.tolist() == [0, 1, 2]
    assert whole.n_clusters == cut.n_clusters == pytest.approx(300, rel=0.3)
    np.testing.assert_allclose(whole.std_errors, cut.std_errors, rtol=1e-7)


def test_merged_clusters_give_nearly_the_same_errors():
    x, y, given, person = panel(people=40_000, visits=2, columns=3)
    result = dvs_mpi.screen(x, y, **given, cluster=person, refine=True)
    expected = sm.OLS(y, sm.add_constant(x)).fit(cov_type="cluster", cov_kwds={"groups": person})
    assert result.n_clusters == pytest.approx(40_000, rel=0.03)
    np.testing.assert_allclose(result.std_errors, expected.bse[1:], rtol=0.02)


def test_the_default_takes_one_more_round():
    x, y, given, person = panel()
    assert dvs_mpi.screen(x, y, **given, shards=3).rounds == 1
    assert dvs_mpi.screen(x, y, **given, shards=3, cluster=person).rounds == 2


@SETTINGS
def test_a_factor_that_lies_between_clusters_must_really_matter(refine):
    x, y, given, person = panel(visits=10, columns=20)
    levels = np.random.default_rng(1).integers(0, 6, (200, 30))[person]
    y = y + 1.5 * (levels[:, 0] < 3)
    options = {"factors": range(20, 50), "cluster": person, "shards": 3, "refine": refine}
    result = dvs_mpi.screen(np.c_[x, levels], y, **given, **options)
    assert result.support.tolist() == [0, 1, 2, 20]


def test_the_hold_out_keeps_clusters_whole_and_corrects_for_their_leverage():
    """With columns that are constant in equal clusters, CR2 and CR3 are the means' HC2 and HC3."""
    x, y, given, person = panel(people=12, columns=3)
    offsets = 2.0 ** np.arange(12)  # their mean, the intercept, spells out who is held out
    options = {"cluster": person, "hold_out": 0.5, "keep": [0]}
    marked = dvs_mpi.screen(x[:, :1], offsets[person], cluster=person, hold_out=0.5, k=0)
    held = [at for at in range(12) if round(6 * marked.intercept) >> at & 1]
    assert len(held) == 6
    result = dvs_mpi.screen(x[:, :1], y, **given, **options)
    means = y.reshape(12, -1).mean(axis=1)
    expected = sm.OLS(means[held], sm.add_constant(x[::6, :1][held])).fit()
    errors = np.sqrt((expected.HC2_se**2 + expected.HC3_se**2) / 2)
    np.testing.assert_allclose(result.coef, expected.params[1:], rtol=1e-7)
    np.testing.assert_allclose(result.std_errors, errors[1:], rtol=1e-6)
    assert any("only 6 clusters are held out" in warning for warning in result.warnings)


@pytest.mark.parametrize(("people", "warns"), [(12, True), (40, False)])
def test_too_few_clusters_get_a_warning(people, warns):
    x, y, given, person = panel(people=people, columns=10)
    warnings = dvs_mpi.screen(x, y, **given, cluster=person).warnings
    assert any("clusters" in warning for warning in warnings) == warns


@pytest.mark.parametrize(("treated", "warns"), [(1, True), (2, True), (20, False)])
def test_an_error_that_rests_on_few_clusters_gets_a_warning(treated, warns):
    rng, hospital = np.random.default_rng(0), np.repeat(np.arange(80), 4)
    x = np.c_[hospital < treated, rng.normal(size=(320, 5))]
    y = rng.normal(size=80)[hospital] + rng.normal(size=320)
    warnings = dvs_mpi.screen(x, y, cluster=hospital, keep=[0, 1], refine=True).warnings
    assert any("columns 0 rest on only a few clusters" in each for each in warnings) == warns


def test_one_cluster_is_refused():
    x, y, given, person = panel(people=10, columns=5)
    with pytest.raises(InputError, match="same label in every row"):
        dvs_mpi.screen(x, y, **given, cluster=0 * person)
