"""`cv`: the fits against independent ones, the folds, and what the held-out losses promise."""

import numpy as np
import pandas as pd
import pytest
from helpers import exec_on_ranks, make_outcome, run_in_process, run_on_ranks
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from sklearn.linear_model import LassoCV, LogisticRegression, PoissonRegressor, Ridge
from sklearn.model_selection import KFold, ShuffleSplit
from statsmodels.duration.hazard_regression import PHReg

from dvs_mpi import DVSSelector, InputError, Result, screen
from dvs_mpi.model import folds
from dvs_mpi.solvers.validation.shared_rounds import Moments


def dense_truth(family, rows=400, columns=80, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((rows, columns)) * rng.uniform(0.1, 10, columns) + 3
    eta = (x[:, :30] - 3) / x[:, :30].std(axis=0) @ rng.normal(0, 0.25, 30)
    y = {
        "gaussian": eta + rng.standard_normal(rows),
        "binomial": rng.random(rows) < 1 / (1 + np.exp(-1.5 * eta)),
        "poisson": rng.poisson(np.exp(eta / 2)),
    }
    return x, y[family].astype(float)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_the_coefficients_are_scikit_learns_ridge_fit(family):
    x, y = dense_truth(family)
    result = screen(x, y, family, cv=4, shards=3)
    penalty, spread = result.ridge, x[:, result.support].std(axis=0)
    spread *= np.sqrt(result.penalty_factors)
    reference = {
        "gaussian": Ridge(len(y) * penalty),
        "binomial": LogisticRegression(
            C=1 / (len(y) * penalty), tol=1e-10, solver="newton-cholesky"
        ),
        "poisson": PoissonRegressor(alpha=penalty, tol=1e-10, solver="newton-cholesky"),
    }[family].fit(x[:, result.support] / spread, y)
    assert_allclose(result.coef * spread, np.ravel(reference.coef_), atol=1e-5)
    assert_allclose(result.intercept, np.ravel(reference.intercept_)[0], atol=1e-4)
    best = min(result.cv_path, key=lambda point: point.loss)
    assert (best.k, best.ridge) == (result.k, result.ridge) and result.k > 5
    assert result.std_errors is result.p_values is None and result.rounds <= 150


def test_a_large_model_shrinks_its_weak_columns_most():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((1000, 300))
    y = x[:, :150] @ rng.laplace(0, 0.1, 150) + rng.standard_normal(1000)
    result = screen(x, y, cv=3)
    chosen = x[:, result.support]
    spread = chosen.std(axis=0) * np.sqrt(result.penalty_factors)
    reference = Ridge(1000 * result.ridge).fit(chosen / spread, y)
    assert_allclose(result.coef * spread, reference.coef_, atol=1e-7)
    assert result.k > 32 and np.ptp(result.penalty_factors) > 1
    assert result.penalty_factors[np.argmax(np.abs(result.coef))] < 0.5


def test_a_cox_fit_maximises_the_penalised_partial_likelihood():
    x, y, given, true = make_outcome("cox", rows=300)
    result = screen(x, y, "cox", cv=3, **given)
    assert set(true) <= set(result.support) and result.rounds <= 150
    chosen = x[:, result.support]
    model, precision = PHReg(y, chosen, given["status"]), 300 * result.ridge * chosen.var(axis=0)
    root = optimize.root(lambda coef: precision * coef - model.score(coef), 0 * result.coef)
    assert_allclose(result.coef, root.x, atol=1e-4)


@pytest.mark.parametrize("family", ["negative-binomial", "gamma", "single-index"])
def test_other_families_find_a_sparse_truth(family):
    x, y, given, true = make_outcome(family)
    result = screen(x, y, family, cv=3, **given)
    assert set(true) <= set(result.support) and result.k < 12 and result.converged
    assert result.selection_frequency[np.isin(result.support, true)].tolist() == [1, 1, 1]


@pytest.fixture
def dealt(monkeypatch):
    """The folds of the latest run's rows."""
    found, with_folds = [], folds.with_folds

    def spy(*arguments):
        dataset, summary = with_folds(*arguments)
        found[:] = np.concatenate([shard.fold for shard in dataset.shards])
        return dataset, summary

    monkeypatch.setattr(folds, "with_folds", spy)
    return found


def test_the_curve_is_that_of_selecting_within_each_fold(dealt):
    """With one column, the whole search is easy to repeat by hand."""
    rng = np.random.default_rng(0)
    x, y = rng.standard_normal((60, 12)), rng.standard_normal(60)
    point = screen(x, y, cv=3, max_k=1).cv_path[-1]  # whose large ridge ranks by correlation
    errors = []
    for fold in range(3):
        test = np.array(dealt) == fold
        z = (x - x[~test].mean(axis=0)) / x[~test].std(axis=0)
        fits = (Ridge(40 * point.ridge).fit(z[~test, j, None], y[~test]) for j in range(12))
        errors.append(
            [np.sum((f.predict(z[test, j, None]) - y[test]) ** 2) for j, f in enumerate(fits)]
        )
    sums = np.add.outer(np.add.outer(errors[0], errors[1]), errors[2]) / 60
    chosen = np.unravel_index(np.argmin(np.abs(sums - point.loss)), sums.shape)
    assert_allclose(point.loss, sums[chosen], rtol=1e-4)
    assert len(set(chosen)) > 1  # the folds chose for themselves


def test_folds_are_seeded_balance_events_and_ignore_the_shards(dealt):
    rng = np.random.default_rng(0)
    x, y = rng.standard_normal((203, 5)), np.arange(203) >= 183
    seen = []
    for options in ({}, {"shards": 7}, {"seed": 1}):
        screen(x, y, "binomial", cv=5, **options)
        seen.append(list(dealt))
        assert np.bincount(np.array(dealt)[y]).tolist() == [4] * 5
        assert np.ptp(np.bincount(dealt)) <= 1
    assert seen[0] == seen[1] != seen[2]


def test_clusters_stay_whole_so_that_they_cannot_be_memorised(dealt):
    rng = np.random.default_rng(0)
    people = rng.permutation(np.repeat(np.arange(40), 10))
    x, y = rng.standard_normal((40, 100))[people], rng.standard_normal(40)[people]
    honest = screen(x, y, cv=5, cluster=people, shards=3)
    assert pd.Series(dealt).groupby(people).nunique().max() == 1
    assert np.bincount(dealt).tolist() == [80] * 5
    assert min(point.loss for point in honest.cv_path) > 0.7 * y.var()
    assert min(point.loss for point in screen(x, y, cv=5).cv_path) < 0.1 * y.var()


@pytest.mark.parametrize("family", ["binomial", "cox"])
def test_the_events_must_lie_in_two_clusters_or_more(family, dealt):
    rng = np.random.default_rng(0)
    x, times, rows = rng.standard_normal((200, 5)), rng.exponential(size=200), np.arange(200)

    def run(events, **options):
        given = {"y": times, "status": events} if family == "cox" else {"y": events}
        screen(x, family=family, cv=5, max_k=1, cluster=rows // 20, shards=3, **given, **options)

    in_two = (rows >= 10) & (rows < 25)
    with pytest.raises(InputError, match="at least two of them with an event"):
        run(rows < 15)
    with pytest.raises(InputError, match="at least two of them with an event"):
        run(in_two, weights=np.where(in_two & (rows >= 20), 0.0, 1.0))
    run(in_two)
    assert len(set(np.array(dealt)[in_two])) == 2


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize("seed", range(3))
def test_pure_noise_gives_no_columns_or_a_warning(family, seed):
    rng = np.random.default_rng(seed)
    x, y = (
        rng.lognormal(size=(100, 500)),
        rng.poisson(1, 100).clip(0, 1 if family == "binomial" else 9),
    )
    result = screen(x, y, family, cv=5, max_k=32)
    assert result.k == 0 or any("may all be noise" in each for each in result.warnings)


def test_a_sparse_truth_is_predicted_better_than_by_the_lasso_with_fewer_columns():
    rng = np.random.default_rng(1)
    x = rng.standard_normal((3200, 300))
    mean = x[:, :6].sum(axis=1)
    y = mean[:200] + rng.standard_normal(200)
    ours, lasso = screen(x[:200], y, cv=5), LassoCV(cv=5).fit(x[:200], y)
    assert np.mean((ours.predict(x) - mean) ** 2) < np.mean((lasso.predict(x) - mean) ** 2)
    assert ours.k < np.count_nonzero(lasso.coef_) and ours.warnings == ()


def test_factors_covariates_sites_constant_columns_and_sparse_storage():
    rng = np.random.default_rng(2)
    x = rng.standard_normal((500, 30)) * (rng.random((500, 30)) < 0.3)
    x[:, 0], x[:, 1], x[:, 2], x[:, 4] = rng.integers(0, 4, 500), 7, 0, x[:, 3]
    age, site = rng.normal(60, 5, 500), rng.integers(0, 3, 500)
    y = (x[:, 0] == 2) + x[:, 3] + 0.2 * age + site + 0.5 * rng.standard_normal(500)
    options = {"cv": 4, "factors": [0], "keep": [9], "covariates": {"age": age}, "site": site}
    result = screen(x, y, **options)
    assert {0, 3, 9} <= set(result.support) and not {1, 2} & set(result.support)
    predicted = result.predict(x, covariates={"age": age}, site=site)
    assert np.std(y - predicted) < 0.53 and abs(result.covariates[0].coef - 0.2) < 0.02
    other = screen(sparse.csr_array(x), y, **options)
    assert_allclose(other.predict(x, covariates={"age": age}, site=site), predicted, atol=1e-6)


def test_what_does_not_go_with_it_is_refused_by_name():
    x, y = dense_truth("gaussian", rows=40, columns=30)
    others = {
        "fdr": 0.1,
        "gamma": 1,
        "hold_out": 0.2,
        "as_published": True,
        "method": "sirs",
    }
    for name, value in others.items():
        with pytest.raises(InputError, match=f"{name}.* does not go with cv"):
            screen(x, y, cv=3, **{name: value})
    for options, cause in (
        ({"cv": 1}, "2 or more"),
        ({"cv": 21}, "limited to 20"),
        ({"cv": 5, "cluster": np.arange(40) % 4}, "at least 5 clusters"),
        ({"cv": 5, "max_rounds": 5}, "must be at least"),
    ):
        with pytest.raises(InputError, match=cause):
            screen(x, y, **options)
    x[30, 2] = np.nan
    with pytest.raises(InputError, match="row 30, column 2"):
        screen(x, y, cv=3)


def test_a_fixed_size_and_scikit_learns_own_folds(dealt):
    x, y = dense_truth("gaussian")
    result = DVSSelector(k=11, cv=KFold(4)).fit(x, y).result_
    assert pd.Series(dealt).groupby(np.arange(400) // 100).nunique().max() == 1
    best = min((point for point in result.cv_path if point.k == 11), key=lambda point: point.loss)
    assert (result.k, result.ridge) == (11, best.ridge) and f"{best.loss:.4g}" in str(result)
    with pytest.raises(InputError, match="each row must be tested in one split"):
        DVSSelector(cv=ShuffleSplit(3, random_state=0)).fit(x, y)


def test_a_perfect_fit_takes_no_further_columns():
    x = np.random.default_rng(0).standard_normal((300, 100))
    assert screen(x, x[:, 0] - x[:, 1], cv=5).support.tolist() == [0, 1]


def test_the_moments_are_summed_once_for_each_path(monkeypatch):
    calls, add = [], Moments.add
    monkeypatch.setattr(Moments, "add", lambda *arguments: calls.append(add(*arguments)))
    screen(*dense_truth("gaussian"), cv=3, max_k=1)
    assert len(calls) == 3 + 1


def test_limits_are_named_when_they_bind():
    x, y = dense_truth("gaussian", rows=2000)
    assert "raise max_k" in screen(x, y, cv=3, max_k=5).warnings[0]
    cut_short = screen(x, y, cv=3, max_rounds=36)
    assert (
        not cut_short.converged and cut_short.rounds <= 36 and "max_rounds" in cut_short.warnings[0]
    )


def test_ranks_checkpoints_files_and_the_plot(tmp_path):
    x, y = dense_truth("binomial")
    np.savez(data := tmp_path / "d.npz", X=x, y=y)
    words = ["screen", data, "--family", "binomial", "--cv", 4, "--out", out := tmp_path / "r.json"]
    expected = screen(x, y, "binomial", cv=4)
    for resumes in (False, True):
        run = run_on_ranks(*words, "--checkpoint", tmp_path / "saved", ranks=3)
        assert run.returncode == 0 and ("from the checkpoint" in run.stderr) == resumes, run.stderr
        result = Result.load(out)
        assert_allclose(result.predict(x), expected.predict(x), atol=1e-6)
    assert "no standard errors" in run.stdout and "std error" not in run.stdout
    assert_allclose([p.loss for p in result.cv_path], [p.loss for p in expected.cv_path], rtol=1e-6)
    assert result.selection_frequency.tolist() == expected.selection_frequency.tolist()
    assert not run_in_process("plot", out, "--out", tmp_path / "p.png").returncode


CLUSTERS_ON_RANKS = """
import numpy as np, dvs_mpi
from mpi4py import MPI
comm, rng, rows = MPI.COMM_WORLD, np.random.default_rng(0), np.arange(300)
x, cluster = rng.standard_normal((300, 8)), rows // 20  # one cluster lies on both ranks
y = 1.0 * (2 * x[:, :3] > rng.logistic(size=(300, 3)))
y[:, 1] = rows < 15  # all in one cluster
y[:150, 2] = np.nan  # so that rank 0 has no rows of it
mine, options = slice(150 * comm.rank, 150 * comm.rank + 150), {"cv": 3, "max_k": 2}
results = dvs_mpi.screen_many(
    x[mine], y[mine], "binomial", cluster=cluster[mine], comm=comm, **options
)
(cause,) = results.failed.values()
assert "at least two of them with an event" in cause, cause
for j, ours in zip((0, 2), results.values(), strict=True):
    alone = dvs_mpi.screen(x, y[:, j], "binomial", cluster=cluster, missing="drop", **options)
    assert ours.support.tolist() == alone.support.tolist()
    assert np.allclose([p.loss for p in ours.cv_path], [p.loss for p in alone.cv_path])
"""


def test_several_responses_count_their_clusters_over_the_ranks():
    run = exec_on_ranks(CLUSTERS_ON_RANKS, ranks=2)
    assert run.returncode == 0, run.stderr
