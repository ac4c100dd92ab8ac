"""Kinds of input that break other programs, and input that must be refused."""

import numpy as np
import pandas as pd
import pytest
from helpers import FAMILIES, make_data, reference_fit
from scipy import sparse

import dvs_mpi
from dvs_mpi.model.pilot_rows import pilot_sample
from dvs_mpi.study.methods import DVS_SETTINGS

every_setting = pytest.mark.parametrize("setting", DVS_SETTINGS.values(), ids=DVS_SETTINGS)
both_stable = pytest.mark.parametrize("refine", [False, True])


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("form", [np.asarray, np.float32, sparse.csr_array])
@every_setting
def test_zero_and_constant_columns_are_never_selected(family, form, setting):
    x, y, support = make_data(family, 600, 6)
    x = np.column_stack([x, np.tile([0, 1, 0.1, -1e6 / 3], (600, 1))])
    result = dvs_mpi.screen(form(x), y, family, shards=3, k=10, **setting)
    assert result.support.tolist() == list(range(6))
    assert any("allow only 6" in warning for warning in result.warnings)
    assert set(support) <= set(dvs_mpi.screen(form(x), y, family, shards=3, **setting).support)


@every_setting
def test_only_constant_columns_select_nothing(setting):
    y = make_data("gaussian", 50)[1]
    result = dvs_mpi.screen(np.ones((50, 3)), y, shards=2, **setting)
    assert len(result.screened) == 0
    assert result.intercept == pytest.approx(y.mean())


@both_stable
def test_float32_columns_far_from_zero_and_of_wild_scales(refine):
    x, y, support = make_data("gaussian", 900, 30)
    for changed in (x + 1e5, x * np.logspace(-30, 30, 30)):
        result = dvs_mpi.screen(changed.astype(np.float32), y, shards=5, refine=refine)
        assert result.support.tolist() == support.tolist()


@pytest.mark.parametrize(
    ("no", "yes"),
    [
        (0, 2),
        (-1, 1),
        (1, 2),
        (False, True),
        ("no", "yes"),
        ("Controls", "Cases"),
        ("no disease", "disease"),
        ("-", "+"),
        ("9", "10"),
    ],
)
def test_any_two_labels_work_and_the_event_is_named(no, yes):
    x, y, _ = make_data("binomial")
    plain = dvs_mpi.screen(x, y, "binomial", shards=3)
    labels = np.where(y == 1, yes, no)
    result = dvs_mpi.screen(x, labels, "binomial", shards=3)
    assert result.classes == (no, yes)
    np.testing.assert_array_equal(result.coef, plain.coef)
    flipped = dvs_mpi.screen(x, labels, "binomial", shards=3, event=no)
    assert flipped.event == no
    np.testing.assert_allclose(flipped.coef, -plain.coef, rtol=1e-6)


def test_labels_are_coded_alike_in_shards_that_hold_one_each():
    x, y, support = make_data("binomial")
    ys = [["Yes "] * int(y.sum()), ["NO", "no"] * 300]
    ys[1] = ys[1][: 600 - len(ys[0])]
    result = dvs_mpi.screen([x[y == 1], x[y == 0]], ys, "binomial", refine=True)
    assert result.event == "Yes"
    np.testing.assert_allclose(result.coef, reference_fit("binomial", x[:, support], y).params[1:])


@both_stable
def test_very_rare_events(refine):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((20000, 40))
    y = rng.logistic(size=20000) < -8 + 2 * x[:, 7]
    assert 20 < y.sum() < 70
    assert dvs_mpi.screen(x, y, "binomial", shards=100, refine=refine).support.tolist() == [7]
    single = dvs_mpi.screen(x, np.arange(20000) == 5, "binomial", shards=10, refine=refine)
    assert len(single.support) == 0
    assert any("only 1 rows" in warning for warning in single.warnings)


@both_stable
@pytest.mark.parametrize("shards", [1, 5, 30])
def test_counts_near_a_billion(refine, shards):
    x, _, support = make_data("poisson", 900, 50)
    y = np.random.default_rng(1).poisson(1e9 * np.exp(x[:, support] @ [0.3, -0.2, 0.1]))
    result = dvs_mpi.screen(x, y, "poisson", shards=shards, refine=refine)
    assert result.support.tolist() == support.tolist()
    np.testing.assert_allclose(result.coef, [0.3, -0.2, 0.1], atol=1e-5 if refine else 0.02)
    assert result.converged and result.rounds < 15


@both_stable
@pytest.mark.parametrize("shards", [1, 10])
def test_a_response_without_noise(refine, shards):
    x, _, support = make_data("gaussian", 500, 100)
    result = dvs_mpi.screen(x, x[:, support] @ [1, -2, 3], shards=shards, refine=refine)
    assert result.support.tolist() == support.tolist()
    np.testing.assert_allclose(result.coef, [1, -2, 3])
    assert result.warnings == ()


@both_stable
def test_an_offset_far_larger_than_the_noise(refine):
    x, y, support = make_data("gaussian")
    offset = np.random.default_rng(1).normal(0, 1e10, 600)
    result = dvs_mpi.screen(x, y + offset, offset=offset, shards=3, refine=refine)
    assert result.support.tolist() == support.tolist()


@both_stable
@pytest.mark.parametrize("family", FAMILIES)
def test_more_kept_columns_than_the_pilot_can_fit(refine, family):
    x, y, support = make_data(family, 1000, 100)
    keep = np.setdiff1d(np.arange(100), support)[:60]
    result = dvs_mpi.screen(x, y, family, shards=10, keep=keep, refine=refine)
    assert np.setdiff1d(result.support, keep).tolist() == support.tolist()


@pytest.mark.parametrize("weight", [1 / 600, 1500])
def test_weights_that_cannot_be_counts_of_rows_get_a_warning(weight):
    x, y, _ = make_data("gaussian")
    assert "sampling_weights" in dvs_mpi.screen(x, y, weights=np.full(600, weight)).warnings[0]


def test_kept_columns_and_a_pilot_without_weight():
    x, y, support = make_data("poisson")
    weights = np.ones(600)
    weights[pilot_sample(600, 10, 0, None)] = 0
    result = dvs_mpi.screen(
        x, y, "poisson", shards=10, weights=weights, keep=support[:1], refine=True
    )
    assert result.support.tolist() == support.tolist()


@pytest.mark.parametrize("seed", range(25))
def test_counts_over_many_orders_of_magnitude(seed):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((1000, 50))
    y = rng.poisson(np.exp(2 * x[:, :4].sum(axis=1)))
    refined = dvs_mpi.screen(x, y, "poisson", shards=10, refine=True)
    assert refined.support.tolist() == [0, 1, 2, 3]
    once = dvs_mpi.screen(x, y, "poisson", shards=10)
    assert once.support.tolist() == [0, 1, 2, 3] or "refine=True" in once.warnings[-1]


@pytest.mark.parametrize("family", FAMILIES)
@every_setting
def test_one_column(family, setting):
    x, y, support = make_data(family)
    assert dvs_mpi.screen(x[:, support[:1]], y, family, shards=3, **setting).support.tolist() == [0]


@every_setting
def test_k_above_the_rows_is_cut_with_a_warning(setting):
    x, y, _ = make_data("gaussian", 12, 40)
    result = dvs_mpi.screen(x, y, k=30, **setting)
    assert len(result.support) == 10
    assert "k is 30, but these rows and columns allow only 10" in result.warnings


@both_stable
def test_a_wide_sweep_over_few_rows_does_not_fit_the_noise(refine):
    x, y, support = make_data("gaussian", 100, 500)
    assert dvs_mpi.screen(x, 1 + y, max_k=90, refine=refine).support.tolist() == support.tolist()


@pytest.mark.parametrize("seed", range(60))
def test_tiny_odd_problems_always_give_a_finite_result(seed):
    rng = np.random.default_rng(seed)
    n, p, family = rng.integers(2, 40), rng.integers(1, 12), FAMILIES[seed % 3]
    x = rng.integers(0, 3, (n, p)) * rng.integers(0, 2, p) * 10.0 ** rng.integers(-3, 4, p)
    y = np.resize([0, 1], n) if seed % 2 else np.append([0, 1], x[2:, 0] > 0)
    options = {"intercept": seed % 5 > 0, "k": 3 if seed % 7 == 0 else None}
    for refine in (False, True):
        result = dvs_mpi.screen(x, y, family, shards=rng.integers(1, 50), refine=refine, **options)
        assert np.isfinite([result.intercept, *result.coef]).all()
        assert np.all(x[:, result.support].any(axis=0))
    assert result.converged


def changed(values, place, value):
    values = values.astype(object if isinstance(value, str | None) else float)
    values[place] = value
    return values


X, Y, _ = make_data("binomial", 100, 5)
REFUSED = [
    ({"X": changed(X, (71, 3), np.nan)}, "row 71, column 3: a missing value"),
    ({"X": changed(X, (71, 3), np.inf), "names": list("abcde")}, r"column 3 \('d'\): inf"),
    ({"X": sparse.csr_array(changed(X, (2, 4), np.nan))}, "row 2, column 4"),
    ({"X": changed(X, (71, 3), np.nan), "as_published": True}, "row 71, column 3"),
    ({"X": X * [1, 1, 1e200, 1, 1]}, "column 2: .* out of range"),
    ({"X": X * [1, 1, 1e-200, 1, 1]}, "column 2: .* too small"),
    ({"X": np.ma.masked_greater(X, 2)}, "masked"),
    ({"X": changed(X, (4, 2), "tall")}, "column 2.*'tall'"),
    ({"X": X * 1j}, "real numbers"),
    ({"X": X[:, 0]}, "rows by columns"),
    ({"X": X[:, :0]}, "no columns are left"),
    ({"X": X[:0], "y": Y[:0]}, "no rows"),
    ({"X": [X[:50], X[50:, :4]], "y": [Y[:50], Y[50:]], "shards": None}, r"X\[1\]: 4 columns"),
    ({"y": Y[1:]}, "100 rows, but the response"),
    ({"y": np.ones(100)}, "constant"),
    ({"y": np.ones(100), "family": "gaussian"}, "constant"),
    ({"y": np.zeros(100), "family": "poisson"}, "constant"),
    ({"y": changed(Y, 9, 2)}, "row 9: the response 2 is one value too many"),
    ({"y": changed(Y, 9, np.nan)}, "row 9: the response is missing"),
    ({"y": changed(Y, 9, None)}, "row 9: the response is missing"),
    ({"y": changed(Y, 9, np.nan), "family": "gaussian"}, "row 9: the response is missing"),
    ({"y": changed(Y, 9, "high"), "family": "gaussian"}, "row 9: .*'high' is not a number"),
    ({"y": changed(Y, 88, -1), "family": "poisson"}, "row 88: .* negative count"),
    ({"weights": changed(np.ones(100), 3, -1)}, "row 3: the weight cannot be negative"),
    ({"weights": np.zeros(100)}, "every weight is zero"),
    ({"weights": np.ones(100), "as_published": True}, "do not go with as_published"),
    ({"offset": np.full(100, 365.0), "family": "poisson"}, "logarithm of the exposure"),
    ({"keep": [5]}, "position from 0 to 4"),
    ({"X": X * [1, 0, 1, 1, 1], "keep": [1]}, "column 1 is constant"),
    ({"keep": ["a,heigt"], "names": ["a", "b", "c", "d", "height"]}, "did you mean 'height'"),
    ({"X": pd.DataFrame(X), "y": pd.Series(Y).sort_values()}, "same index in another order"),
    ({"event": 7}, "not one of"),
    ({"family": "tweedie"}, "family must be"),
    ({"k": 2, "max_k": 3}, "not both"),
    ({"k": 1.5}, "whole number"),
    ({"shards": 0}, "whole number"),
    ({"gamma": -1}, "gamma"),
    ({"refine": True, "as_published": True}, "exclude"),
    ({"max_rounds": 3}, "max_rounds needs refine=True"),
    ({"method": "pearson", "refine": True}, "fits no model"),
]


@pytest.mark.parametrize(("changes", "message"), REFUSED, ids=[m for _, m in REFUSED])
def test_bad_input_is_refused_with_its_place_and_cause(changes, message):
    with pytest.raises(ValueError, match=message) as caught:
        dvs_mpi.screen(**{"X": X, "y": Y, "family": "binomial", "shards": 4, **changes})
    assert caught.type is dvs_mpi.InputError
