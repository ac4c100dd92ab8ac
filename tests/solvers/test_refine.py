import numpy as np
import pytest
import scipy.io
from helpers import BASEHOCK, FAMILIES, make_data, needs_basehock, reference_fit

import dvs_mpi
from dvs_mpi.solvers import task
from dvs_mpi.study.cases import draw_response


def refine(x, y, family, **options):
    return dvs_mpi.screen(x, y, family, refine=True, **options)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("extras", ["", "weights", "offset", "weights offset", "origin"])
def test_the_fit_equals_statsmodels(family, extras):
    x, _, support = make_data(family, 800, 60, rho=0.5)
    rng = np.random.default_rng(5)
    weights = rng.integers(1, 3, 800) * 1.0 if "weights" in extras else None
    offset = rng.normal(0, 0.5, 800) if "offset" in extras else None
    y = draw_response(
        family, x[:, support] @ [0.6, -0.7, 0.8] + (0 if offset is None else offset), rng
    )
    x = x * rng.uniform(0.5, 3, 60) + (100 if extras == "origin" else 1)
    result = refine(x, y, family, shards=5, weights=weights, offset=offset, gamma=1.0)
    fit = reference_fit(family, x[:, support], y, freq_weights=weights, offset=offset)
    assert result.support.tolist() == support.tolist()
    np.testing.assert_allclose([result.intercept, *result.coef], fit.params, rtol=1e-8)
    np.testing.assert_allclose([result.intercept_std_error, *result.std_errors], fit.bse, rtol=1e-5)
    assert result.log_likelihood == pytest.approx(fit.llf)
    assert result.deviance == pytest.approx(fit.deviance)
    count = 800 if weights is None else weights.sum()
    assert result.ebic == pytest.approx(-fit.llf + 3 * (np.log(count) + np.log(60)))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("refined", [False, True])
def test_a_weight_of_two_is_a_repeated_row_and_zero_a_missing_one(family, refined):
    x, y, _ = make_data(family, 400, 50, rho=0.5)
    weights = np.random.default_rng(0).integers(0, 3, 400)
    xs, ys, ws = (np.split(each, [90, 250]) for each in (x, y, weights))
    weighted = dvs_mpi.screen(xs, ys, family, weights=ws, refine=refined)
    xs, ys = ([np.repeat(a, w, axis=0) for a, w in zip(each, ws, strict=True)] for each in (xs, ys))
    repeated = dvs_mpi.screen(xs, ys, family, refine=refined)
    assert weighted.support.tolist() == repeated.support.tolist()
    np.testing.assert_allclose(weighted.coef, repeated.coef, rtol=1e-6)
    if refined:
        np.testing.assert_allclose(weighted.std_errors, repeated.std_errors, rtol=1e-6)
        assert weighted.ebic == pytest.approx(repeated.ebic)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_ebic_never_rises_and_a_cap_returns_the_best_so_far(family):
    x, y, _ = make_data(family, 600, 200, seed=4, rho=0.9)
    full = refine(x, y, family, shards=40)
    assert full.converged
    assert len(full.ebic_history) == full.rounds - 1
    assert np.all(np.diff(full.ebic_history) <= 0)
    assert full.ebic_history[-1] < full.ebic_history[0]
    for cap in range(3, full.rounds):
        capped = refine(x, y, family, shards=40, max_rounds=cap)
        assert (capped.rounds, capped.converged) == (cap, False)
        assert capped.ebic == pytest.approx(full.ebic_history[cap - 2])
        assert any("max_rounds" in warning for warning in capped.warnings)
    once = dvs_mpi.screen(x, y, family, shards=40).support.tolist()
    for cap in (1, 2):
        assert refine(x, y, family, shards=40, max_rounds=cap).support.tolist() == once


def useless_shard(kind, family, x, y):
    rng = np.random.default_rng(1)
    if kind == "constant response":
        first = np.flatnonzero(y == 0)[:100]
    elif kind == "largest responses":
        first = np.argsort(-y)[:60]
    else:
        first = np.arange({"three rows": 3, "one row": 1, "empty": 0}.get(kind, 60))
    pilot_x, pilot_y = x[first], y[first]
    if kind == "other columns":
        pilot_x = pilot_x * 0.01
        pilot_y = draw_response(family, 150 * pilot_x[:, 0], rng)
    rest = np.setdiff1d(np.arange(len(y)), first)
    return [pilot_x, x[rest]], [pilot_y, y[rest]]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    "kind",
    ["constant response", "largest responses", "three rows", "one row", "empty", "other columns"],
)
def test_a_useless_pilot_shard_still_gives_the_pooled_answer(family, kind):
    x, y, support = make_data(family, 1500, 80, seed=2, rho=0.5)
    xs, ys = useless_shard(kind, family, x, y)
    result = refine(xs, ys, family)
    assert result.support.tolist() == support.tolist()
    fit = reference_fit(family, np.vstack(xs)[:, support], np.concatenate(ys))
    np.testing.assert_allclose(result.coef, fit.params[1:], rtol=1e-7)
    assert result.rounds <= 15


def test_separation_gives_finite_coefficients_and_names_only_its_columns():
    x, y, support = make_data("binomial", 800, 30)
    x[:, 1] = (y == 1) & (np.arange(800) % 3 == 0)
    result = refine(x, y, "binomial", shards=4, names=[f"w{j}" for j in range(30)])
    assert result.support.tolist() == sorted([1, *support])
    assert np.abs(result.coef).max() < 50
    assert result.separating == (1,)
    assert [w for w in result.warnings if "separation: columns 1 ('w1') predict" in w]


def test_complete_separation_stops_at_the_separating_column():
    x = make_data("binomial", 2000, 30)[0]
    result = refine(x, x[:, 4] > 0.3, "binomial", shards=5)
    assert result.rounds < 50
    assert result.support.tolist() == [4]
    assert result.converged
    assert np.isfinite(result.coef).all()
    assert any("separation: columns 4 " in warning for warning in result.warnings)


def test_a_group_without_counts_is_separation_too():
    x, y, _ = make_data("poisson", 800, 30)
    x[:, 1] = np.arange(800) % 4 == 0
    result = refine(x, y * (1 - x[:, 1]), "poisson", shards=4)
    assert any("separation: columns 1 " in warning for warning in result.warnings)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("shards", [1, 4, 60, 300])
def test_of_duplicate_or_collinear_columns_one_is_selected(family, shards):
    x, y, (a, b, c) = make_data(family, 900, 30)
    x = np.column_stack([x, x[:, a], 5 - 3 * x[:, b], x[:, c] - x[:, a]])
    result = refine(x, y, family, shards=shards)
    assert len(result.support) == 3
    assert result.log_likelihood == pytest.approx(reference_fit(family, x[:, [a, b, c]], y).llf)
    assert np.linalg.matrix_rank(x[:, result.screened]) == len(result.screened)


@pytest.mark.parametrize("size", [0.3, 1.0, 5.0])
def test_overdispersed_counts_do_not_flood_the_selection(size):
    for seed in range(3):
        x, _, support = make_data("poisson", 2000, 500, seed)
        rng = np.random.default_rng(seed + 10)
        y = rng.poisson(
            np.exp(1.5 + x[:, support] @ [0.5, -0.5, 0.4]) * rng.gamma(size, 1 / size, 2000)
        )
        result = refine(x, y, "poisson", shards=5)
        assert result.support.tolist() == support.tolist()
    assert any("overdispersed" in warning for warning in result.warnings)
    assert np.all(np.diff(result.ebic_history) <= 0)
    penalty = result.penalty_scale * (np.log(2000) + 0.5 * np.log(500))
    assert result.ebic == pytest.approx(-result.log_likelihood + 3 * penalty)
    quasi = reference_fit("poisson", x[:, support], y, scale="X2")
    np.testing.assert_allclose(result.std_errors, quasi.bse[1:], rtol=1e-5)


def test_wide_data_with_room_for_few_anchors_gives_the_same_answer(monkeypatch):
    x, y, support = make_data("binomial", 900, 100, rho=0.6)
    monkeypatch.setattr(task, "ANCHOR_VALUES", 1)
    assert refine(x, y, "binomial", shards=3).support.tolist() == support.tolist()


@needs_basehock
def test_basehock_beats_pooled_abess_in_few_rounds():
    data, rounds = scipy.io.loadmat(BASEHOCK), []
    for shards in (1, 10, 30):
        result = refine(data["X"], data["Y"], "binomial", shards=shards)
        eta = data["X"][:, result.support] @ result.coef + result.intercept
        loss = np.logaddexp(0, np.where(data["Y"].ravel() == 2, -eta, eta)).sum()
        penalty = len(result.support) * np.log(1993 * 4862**0.5)
        assert result.ebic == pytest.approx(loss + penalty) and result.ebic < 548.9
        rounds.append(result.rounds)
    assert np.median(rounds) <= 40  # one search in ten wanders among local optima for longer
