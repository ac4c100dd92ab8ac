from functools import partial
from itertools import combinations

import numpy as np
import pytest
from helpers import FAMILIES, likelihood, make_data, reference_fit, task_for

import dvs_mpi
from dvs_mpi.model.queries import answer_locally
from dvs_mpi.model.score_pass import ScorePass
from dvs_mpi.model.terms import Model
from dvs_mpi.solvers.numerics.shrinkage import RARELY_RELATED, shrink
from dvs_mpi.solvers.numerics.subset import Subsets
from dvs_mpi.solvers.refine.budget import Budget
from dvs_mpi.solvers.refine.search import search
from dvs_mpi.solvers.scores import gains_and_shares


def gain(gram, target, columns):
    columns = list(columns)
    return 0.5 * target[columns] @ np.linalg.solve(gram[np.ix_(columns, columns)], target[columns])


@pytest.mark.parametrize("seed", range(10))
def test_subsets_agree_with_brute_force(seed):
    x, y, _ = make_data("gaussian", 60, 10, seed, rho=0.7)
    gram, target = x.T @ x, x.T @ y
    subsets = Subsets(gram, target, n_fixed=1, start=np.array([3, 6]))
    now = gain(gram, target, [0, 3, 6])
    assert subsets.addition_gains()[8] == pytest.approx(gain(gram, target, [0, 3, 6, 8]) - now)
    assert subsets.removal_costs()[0] == pytest.approx(now - gain(gram, target, [0, 6]))
    assert subsets.exchange_gains()[1, 2] == pytest.approx(gain(gram, target, [0, 3, 2]) - now)
    subsets.search(lambda gained, *_: -gained, 9, 9)
    for k in range(5):
        found = subsets.found[k]
        best = max(gain(gram, target, (0, *rest)) for rest in combinations(range(1, 10), k))
        assert found.gain == pytest.approx(best)
        assert 0.5 * target[found.model.columns] @ found.model.coef == pytest.approx(best)


@pytest.mark.parametrize("seed", range(5))
def test_a_long_walk_of_moves_ends_where_a_fresh_start_does(seed):
    rng = np.random.default_rng(seed)
    x, y, _ = make_data("gaussian", 400, 150, seed, rho=0.8)
    x *= 10.0 ** rng.uniform(-4, 4, 150)
    walked = Subsets(x.T @ x, x.T @ y, n_fixed=2)
    for j in rng.integers(2, 150, 600):
        walked.toggle(int(j))
    fresh = Subsets(x.T @ x, x.T @ y, 2, walked.members)
    assert walked.gain == pytest.approx(fresh.gain, rel=1e-9)
    np.testing.assert_allclose(walked.exchange_gains(), fresh.exchange_gains(), atol=1e-7)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("seed", range(3))
def test_small_problems_agree_with_exhaustive_search(family, seed):
    x, y, _ = make_data(family, 120, 7, seed, rho=0.6)
    subsets = [list(each) for k in range(5) for each in combinations(range(7), k)]
    misfit = {tuple(each): -reference_fit(family, x[:, each], y).llf for each in subsets}
    penalty = np.log(120) + 0.5 * np.log(7)
    chosen = min(misfit, key=lambda each: misfit[each] + len(each) * penalty)
    pair = min((each for each in misfit if len(each) == 2), key=misfit.get)
    for setting in ({}, {"shards": 4, "refine": True}):
        assert tuple(dvs_mpi.screen(x, y, family, max_k=4, **setting).support) == chosen
        assert tuple(dvs_mpi.screen(x, y, family, k=2, **setting).support) == pair


@pytest.mark.parametrize("family", FAMILIES)
def test_the_published_setting_finds_the_best_subset_of_independent_columns(family):
    x, y, _ = make_data(family, 300, 7)
    best = max(combinations(range(7), 3), key=lambda s: reference_fit(family, x[:, s], y).llf)
    assert tuple(dvs_mpi.screen(x, y, family, k=3, as_published=True).support) == best


def test_shrinkage_removes_noise_and_keeps_real_correlations():
    rng = np.random.default_rng(0)
    truth = np.where(np.arange(4000) < 100, 0.7, 0.0)
    measured = truth + rng.normal(0, 0.1, 4000)
    mean, variance = shrink(measured, np.full(4000, 0.01), RARELY_RELATED)
    assert np.mean((mean - truth) ** 2) < 0.1 * np.mean((measured - truth) ** 2)
    assert mean[:100].mean() == pytest.approx(0.7, abs=0.04)
    assert variance[:100].mean() == pytest.approx(0.01, rel=0.1)


def test_exchange_shares_agree_with_brute_force():
    x, y, _ = make_data("gaussian", 200, 12, rho=0.8)
    anchors = np.array([-1, 2, 7])
    scores = answer_locally(
        ScorePass(Model(anchors, np.ones(3)), anchors), likelihood("gaussian", x, y)
    )

    def loss(*columns):
        return reference_fit("gaussian", x[:, columns], y).deviance

    _, shares = gains_and_shares(scores, task_for(likelihood("gaussian", x, y)))
    for j in (0, 3, 8, 11):
        each = [(loss(stays) - loss(stays, j)) / (loss(stays) - loss(2, 7)) for stays in (2, 7)]
        assert shares[j] == pytest.approx(max(each))


def test_refinement_exchanges_a_column_for_a_relative_that_adds_little_beside_it():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((400, 1500))
    noise = rng.standard_normal(400)
    x[:, 1] = x[:, 0] + 0.02 * x[:, 1]
    y = x[:, 0] + noise
    better = max((0, 1), key=lambda j: reference_fit("gaussian", x[:, j], y).llf)
    rows = likelihood("gaussian", x, y)
    worse = Model(np.array([-1, 1 - better]), np.array([0.0, 1.0]))
    ask = partial(answer_locally, rows=rows)
    found = search(
        Budget(ask, 50), ask(ScorePass(worse, worse.columns)), worse, task_for(rows), print
    )
    assert found.fit.model.columns.tolist() == [-1, better]
