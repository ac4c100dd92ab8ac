"""How far the search goes, and that a fixed size is as good as the sweep's."""

from copy import deepcopy
from functools import lru_cache
from itertools import combinations

import numpy as np
import pytest
from helpers import FAMILIES, reference_fit

import dvs_mpi
from dvs_mpi._util import progress
from dvs_mpi.study.cases import correlate_neighbours, draw_response

EFFECT = {"gaussian": 0.2, "binomial": 0.7, "poisson": 0.15}


@lru_cache(1)
def neighbours(shape, seed):
    """The columns, and the generator that has drawn them."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(shape)
    correlate_neighbours(x, 0.5)
    return x, rng


def many_signals(family, n_true=60, shape=(5000, 900), seed=0, weaker=1.0):
    x, rng = deepcopy(neighbours(shape, seed))
    true = np.sort(rng.choice(shape[1], n_true, replace=False))
    eta = x[:, true] @ rng.choice([-1, 1], n_true) * EFFECT[family] / weaker
    return x, draw_response(family, eta, rng), true.tolist()


def three_factors(family, seed, n_columns=12):
    """Columns so correlated that a stepwise search goes wrong."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(200, 3)) @ rng.normal(size=(3, n_columns))
    x += 0.4 * rng.normal(size=x.shape)
    eta = x[:, :4] @ [1, -1, 1, -1]
    return x, draw_response(family, eta / eta.std() if family == "poisson" else eta, rng)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("refine", [False, True])
def test_the_size_grows_until_the_criterion_turns(family, refine):
    x, y, true = many_signals(family)
    result = dvs_mpi.screen(x, y, family, refine=refine, shards=4 if refine else None)
    assert result.support.tolist() == true
    assert result.rounds <= (20 if refine else 1)
    best = min(result.path, key=lambda point: point.criterion)
    assert best.k == 60 < result.path[-1].k
    assert not result.warnings


@pytest.mark.parametrize("options", [{"max_k": 40}, {"max_k": 40, "refine": True}])
def test_an_explicit_largest_size_holds_and_is_named(options):
    x, y, true = many_signals("gaussian")
    result = dvs_mpi.screen(x, y, **options)
    assert len(set(result.support) & set(true)) == len(result.support) == 40
    assert [point.k for point in result.path] == list(range(41))
    assert any("is at max_k" in warning for warning in result.warnings)


def test_the_published_setting_ends_at_thirty():
    x, y, _ = many_signals("gaussian")
    assert dvs_mpi.screen(x, y, as_published=True).path[-1].k == 30


def test_a_long_path_is_sparse_but_dense_around_the_choice():
    x, y, true = many_signals("gaussian", 150)
    result = dvs_mpi.screen(x, y, refine=True)
    sizes = [point.k for point in result.path]
    assert result.support.tolist() == true
    assert {0, *range(148, 153)} <= set(sizes) and len(sizes) < 30


@pytest.mark.parametrize("family", FAMILIES)
def test_one_round_on_a_small_pilot_finds_many_and_warns_of_the_rest(family):
    x, y, true = many_signals(family, 120, (10_000, 900), weaker=1.6)
    result = dvs_mpi.screen(x, y, family, shards=25)
    found = len(set(result.support) & set(true))
    assert result.rounds == 1
    assert 30 < found < 120
    assert len(result.support) - found <= 0.1 * found
    assert any("refine=True" in warning for warning in result.warnings)


@pytest.mark.parametrize("seed", range(3))
def test_a_narrow_tables_single_round_is_the_pooled_answer_whatever_the_pilot(seed):
    x, y, _ = many_signals("gaussian", 60, (3000, 300), seed)
    pooled = dvs_mpi.screen(x, y, refine=True)
    once = dvs_mpi.screen(x, y, shards=100)
    assert (once.rounds, once.support.tolist()) == (1, pooled.support.tolist())
    np.testing.assert_allclose(once.coef, pooled.coef, rtol=1e-7)


def test_a_large_model_with_a_separating_column_still_ends_soon():
    x, y, true = many_signals("binomial")
    spare = min(set(range(900)) - set(true))
    x[:, spare] = (y == 1) & (np.arange(len(y)) % 10 == 0)
    result = dvs_mpi.screen(x, y, "binomial", refine=True)
    assert result.separating == (spare,)
    assert len(set(result.support) & set(true)) >= 57 >= len(result.support) - 4
    assert result.converged and result.rounds <= 30


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("options", [{}, {"refine": True}, {"refine": True, "shards": 4}])
def test_a_fixed_size_is_no_worse_than_that_size_in_a_sweep(family, options):
    for seed in range(6):
        x, y = three_factors(family, seed, 20)
        for point in dvs_mpi.screen(x, y, family, **options).path[1:7]:
            fixed = dvs_mpi.screen(x, y, family, k=point.k, **options)
            assert len(fixed.support) == point.k
            if tuple(fixed.support) == point.support:
                continue
            ours, sweeps = (
                reference_fit(family, x[:, list(each)], y).deviance
                for each in (fixed.support, point.support)
            )
            assert ours <= sweeps * (1 + 1e-6), (seed, point.k)


@pytest.mark.parametrize("seed", range(12))
def test_on_correlated_columns_both_find_the_best_subset(seed):
    x, y = three_factors("gaussian", seed)
    x, y = x - x.mean(axis=0), y - y.mean()
    subsets = [each for k in range(1, 7) for each in combinations(range(12), k)]
    left = {each: np.linalg.lstsq(x[:, each], y, rcond=None)[1][0] for each in subsets}
    penalty = np.log(200) + 0.5 * np.log(12)
    chosen = min(left, key=lambda each: 100 * np.log(left[each]) + len(each) * penalty)
    for refine in (False, True):
        assert tuple(dvs_mpi.screen(x, y, refine=refine).support) == chosen
        for k in (2, 3, 4):
            best = min((each for each in left if len(each) == k), key=left.get)
            assert tuple(dvs_mpi.screen(x, y, k=k, refine=refine).support) == best


@pytest.mark.parametrize("refine", [False, True])
def test_progress_shows_the_size_the_criterion_and_the_share_of_a_pass(refine, monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    x, y, _ = many_signals("gaussian")
    result = dvs_mpi.screen(x, y, shards=2, refine=refine, progress=True)
    lines = capsys.readouterr().err
    assert "round 1, 50% of the pass" in lines
    assert f"k = {len(result.support)}, criterion " in lines
    assert not refine or f"criterion {result.ebic:,.1f}" in lines
