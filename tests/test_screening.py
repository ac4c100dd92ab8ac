import gc
import weakref
from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import FAMILIES, make_data, reference_fit
from scipy import sparse

import dvs_mpi
from dvs_mpi.study.cases import CASES, draw_response, make_shard
from dvs_mpi.study.methods import DVS_SETTINGS

every_setting = pytest.mark.parametrize("setting", DVS_SETTINGS.values(), ids=DVS_SETTINGS)
every_family = pytest.mark.parametrize("family", FAMILIES)


@cache
def unchanged(family, **options):
    x, y, support = make_data(family, 900, 80, seed=1, rho=0.5)
    return x, y, support, dvs_mpi.screen(x, y, family, **options)


@every_family
@every_setting
@pytest.mark.parametrize("change", ["permute", "shift", "far shift", "rescale", "sparse"])
def test_the_columns_order_origin_units_and_storage_change_nothing(family, setting, change):
    options = {"shards": 6, "max_k": 6, **setting}
    x, y, support, before = unchanged(family, **options)
    rng = np.random.default_rng(9)
    order = rng.permutation(80) if change == "permute" else np.arange(80)
    shift = {"shift": rng.normal(0, 4, 80), "far shift": 1e6 * rng.integers(-1, 2, 80)}
    shift = shift.get("far shift" if change == "sparse" else change, np.zeros(80))
    scale = 10 ** rng.uniform(-12, 12, 80) * rng.choice([-1, 1], 80) if change == "rescale" else 1
    changed = (x * scale + shift)[:, order]
    after = dvs_mpi.screen(
        sparse.csr_array(changed) if change == "sparse" else changed, y, family, **options
    )
    assert set(support) <= set(before.support)
    assert sorted(order[after.support]) == before.support.tolist()
    assert sorted(order[after.screened]) == before.screened.tolist()
    np.testing.assert_allclose(
        changed[:, after.support] @ after.coef + after.intercept,
        x[:, before.support] @ before.coef + before.intercept,
        atol=1e-4,
    )


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e8)])
def test_a_gaussian_responses_units_change_nothing(refine, scale, shift):
    x, y, support = make_data("gaussian", 900, 80)
    result = dvs_mpi.screen(x, y * scale + shift, shards=6, refine=refine)
    assert result.support.tolist() == support.tolist()
    assert result.dispersion == pytest.approx(scale**2, rel=0.15)


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_the_default_finds_the_papers_cases_in_one_round(case):
    shards = [make_shard(case, i, 20, 3000, 300) for i in range(20)]
    result = dvs_mpi.screen(
        [s.design.matrix for s in shards], [s.response for s in shards], case.family
    )
    assert (result.support.tolist(), result.rounds) == (case.support.tolist(), 1)
    np.testing.assert_allclose(
        result.coef, np.array(case.leading_coef)[case.support], atol=0.12, rtol=0.2
    )


@every_family
def test_with_one_shard_the_default_is_the_exact_ebic(family):
    x, y, support = make_data(family)
    result = dvs_mpi.screen(x, y, family, max_k=6)
    fits = [reference_fit(family, x[:, list(point.support)], y) for point in result.path]
    expected = [-fit.llf + k * np.log(600 * 40**0.5) for k, fit in enumerate(fits)]
    found = [600 * point.criterion for point in result.path]
    np.testing.assert_allclose(np.diff(found), np.diff(expected), atol=1e-2)
    assert result.support.tolist() == support.tolist()
    np.testing.assert_allclose([result.intercept, *result.coef], fits[3].params, rtol=1e-5)


def test_the_published_criterion_is_the_papers():
    x, y, _ = make_data("gaussian")
    result = dvs_mpi.screen(x, y, shards=3, max_k=8, as_published=True)
    assert [point.k for point in result.path] == list(range(1, 9))
    for point in result.path:
        assert point.criterion == pytest.approx(point.loss + point.k * np.log(600 * 40**0.5) / 600)
    assert tuple(result.support) == min(result.path, key=lambda point: point.criterion).support
    rescaled = dvs_mpi.screen(x, 100 * y, shards=3, max_k=8, as_published=True)
    assert any("noise variance as 1" in warning for warning in rescaled.warnings)


@every_family
def test_pure_noise_selects_nothing(family):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((1000, 300))
    sizes = [
        len(
            dvs_mpi.screen(
                x, draw_response(family, np.zeros(1000), rng), family, shards=10, max_k=5, seed=s
            ).support
        )
        for s in range(10)
    ]
    assert sizes.count(0) >= 9


@every_setting
def test_fixed_k_max_k_and_the_screened_set(setting):
    x, y, support = make_data("gaussian")
    fixed = dvs_mpi.screen(x, y, shards=3, k=5, **setting)
    assert len(fixed.support) == 5 and set(support) < set(fixed.support)
    assert [point.k for point in fixed.path] == [5]
    swept = dvs_mpi.screen(x, y, shards=3, max_k=12, **setting)
    assert set(swept.screened) == set(swept.support) | set(swept.path[-1].support)
    assert swept.path[-1].k == 12
    assert not any("max_k" in warning for warning in swept.warnings)
    capped = dvs_mpi.screen(x, y, shards=3, max_k=2, **setting)
    assert len(capped.support) == 2
    assert any("is at max_k" in warning for warning in capped.warnings)


@every_family
@every_setting
def test_without_an_intercept(family, setting):
    x, _, support = make_data(family)
    y = draw_response(family, x[:, support] @ [0.7, -0.8, 0.9], np.random.default_rng(1))
    result = dvs_mpi.screen(x, y, family, shards=2, k=3, intercept=False, **setting)
    assert (result.support.tolist(), result.intercept) == (support.tolist(), 0)
    fit = reference_fit(family, x[:, support], y, intercept=False)
    np.testing.assert_allclose(result.coef, fit.params, rtol=1e-7 if "refine" in setting else 0.1)


@every_family
@pytest.mark.parametrize("refine", [False, True])
def test_kept_columns_stay_outside_k(family, refine):
    x, y, support = make_data(family, 900)
    idle = min(set(range(40)) - set(support))
    frame = pd.DataFrame(x).add_prefix("v")
    options = {"shards": 4, "refine": refine, "keep": [f"v{idle}", support[0]]}
    result = dvs_mpi.screen(frame, y, family, **options)
    assert result.support.tolist() == sorted([idle, *support])
    assert result.names == [f"v{j}" for j in result.support]
    assert result.kept == tuple(sorted([idle, support[0]]))
    assert len(dvs_mpi.screen(frame, y, family, k=1, **options).support) == 3
    assert dvs_mpi.screen(frame, y, family, k=0, **options).support.tolist() == list(result.kept)


@pytest.mark.parametrize("refine", [False, True])
def test_an_offset_explains_away_the_exposure(refine):
    x = make_data("poisson", 1200)[0]
    y = np.random.default_rng(0).poisson(np.exp(x[:, 0] + 0.4 * x[:, 1]))
    options = {"shards": 4, "refine": refine}
    assert dvs_mpi.screen(x, y, "poisson", **options).support.tolist() == [0, 1]
    assert dvs_mpi.screen(x, y, "poisson", offset=x[:, 0], **options).support.tolist() == [1]


@pytest.mark.parametrize("refine", [False, True])
def test_a_larger_gamma_selects_less(refine):
    x, y, support = make_data("gaussian", 900)
    weak = min(set(range(40)) - set(support))
    sizes = [
        len(dvs_mpi.screen(x, y + 0.25 * x[:, weak], shards=3, gamma=g, refine=refine).support)
        for g in (0.5, 15)
    ]
    assert sizes == [4, 3]


def test_a_doubtful_answer_suggests_refinement_and_a_clear_one_does_not():
    x, y, _ = make_data("gaussian", 2000, 600)
    assert dvs_mpi.screen(x, y, shards=4).warnings == ()
    rng = np.random.default_rng(0)
    xs = [rows + rng.normal(size=600) for rows in np.split(x, 10)]
    ys = [0.25 * rows[:, :8].sum(axis=1) + rng.normal(size=200) for rows in xs]
    # Each shard has its own column means, so its rows also depend on each other.
    inflation, warning = dvs_mpi.screen(xs, [each - each.mean() for each in ys]).warnings
    assert inflation.startswith("inflation: ")
    assert "differ from the other rows" in warning and "refine=True" in warning
    assert dvs_mpi.screen(xs, ys, refine=True).support.tolist() == list(range(8))


def test_a_sorted_table_gets_a_pilot_from_all_of_it():
    x, y, support = make_data("binomial", 1000)
    order = np.argsort(y)
    result = dvs_mpi.screen(x[order], y[order], "binomial", shards=5)
    assert (result.support.tolist(), result.warnings) == (support.tolist(), ())


def test_the_pilot_takes_a_given_lambda_and_a_limit_on_its_rows():
    x, y, support = make_data("gaussian", 2000, 600)
    whole = dvs_mpi.screen(x, y, lasso_lambda=0.2)
    limited = dvs_mpi.screen(x, y, pilot_rows=60)
    assert whole.pilot_lambda == 0.2
    assert whole.support.tolist() == limited.support.tolist() == support.tolist()
    assert limited.bytes > 3 * whole.bytes  # a small pilot hedges with more anchors


@every_setting
def test_the_data_is_let_go_without_waiting_for_the_collector(setting):
    x, y, _ = make_data("binomial")
    held = weakref.ref(x)
    gc.disable()
    try:
        dvs_mpi.screen(x, y, "binomial", shards=3, **setting)
        del x
        assert held() is None
    finally:
        gc.enable()
