import tracemalloc

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import FAMILIES, make_data, reference_fit, run_on_ranks
from sklearn.metrics import d2_tweedie_score, r2_score, roc_auc_score

import dvs_mpi
from dvs_mpi import InputError, Result
from dvs_mpi.cli.plot import draw
from dvs_mpi.model.row_weights import _held_out

every_family = pytest.mark.parametrize("family", FAMILIES)


@pytest.mark.parametrize("share", [0.02, 0.3, 0.5, 0.9])
def test_every_stretch_of_rows_gives_its_share_with_no_period(share):
    held = _held_out(np.arange(48_000), share, 0)
    assert np.abs(held.reshape(-1, 480).sum(axis=1) - 480 * share).max() <= 1
    assert np.abs(held.reshape(-1, 16).mean(axis=0) - share).max() < 0.04
    some = np.arange(5, 48_000, 7)
    np.testing.assert_array_equal(_held_out(some, share, 0), held[some])
    both = np.mean(held & _held_out(np.arange(48_000), share, 1))
    assert both == pytest.approx(share**2, abs=0.01)


@every_family
@pytest.mark.parametrize("refine", [False, True])
def test_the_columns_come_from_one_part_and_the_fit_from_the_other(family, refine):
    x, y, support = make_data(family, 1500, 60)
    held = _held_out(np.arange(1500), 0.3, 4)
    result = dvs_mpi.screen(x + 50, y, family, shards=4, refine=refine, hold_out=0.3, seed=4)
    fit = reference_fit(family, x[held][:, support] + 50, y[held])
    assert (result.support.tolist(), result.held_out_rows) == (support.tolist(), held.sum())
    np.testing.assert_allclose([result.intercept, *result.coef], fit.params, rtol=1e-6)
    np.testing.assert_allclose(
        result.std_errors, fit.bse[1:], rtol=1e-4 if family == "binomial" else 0.25
    )
    np.testing.assert_allclose(result.intervals.mean(axis=1), result.coef)
    np.testing.assert_allclose(np.ptp(result.intervals, axis=1), 3.93 * result.std_errors, 1e-3)
    assert result.rounds > dvs_mpi.screen(x, y, family, shards=4, refine=refine).rounds

    predicted = reference_fit(family, x[~held][:, support], y[~held]).predict(
        sm.add_constant(x[held][:, support])
    )
    tolerance = 1e-4 if refine else 0.02
    if family == "binomial":
        assert result.held_out_auc == pytest.approx(
            roc_auc_score(y[held], predicted), abs=tolerance
        )
    else:
        score = (
            r2_score(y[held], predicted)
            if family == "gaussian"
            else d2_tweedie_score(y[held], predicted, power=1)
        )
        assert result.held_out_explained == pytest.approx(score, abs=tolerance)


@pytest.mark.parametrize("setting", [{}, {"shards": 5}, {"shards": 5, "refine": True}])
def test_the_held_out_responses_have_no_say_in_the_selection(setting):
    x, y, support = make_data("gaussian", 1000, 600)
    held = _held_out(np.arange(1000), 0.4, 0)
    other = np.where(held, 50 * x[:, 1] + 1e3, y)
    first, second = (dvs_mpi.screen(x, each, hold_out=0.4, **setting) for each in (y, other))
    assert second.support.tolist() == support.tolist()
    np.testing.assert_allclose(
        [p.criterion for p in second.path], [p.criterion for p in first.path]
    )


def test_p_values_of_columns_that_won_by_chance_are_uniform():
    values = []
    for rng in map(np.random.default_rng, range(40)):
        x, y = rng.standard_normal((400, 100)), rng.lognormal(size=400)
        values += [*dvs_mpi.screen(x, y, k=5, hold_out=0.5).p_values]
    assert np.mean(np.less(values, 0.05)) < 0.09 and 0.42 < np.mean(values) < 0.58


def test_sites_covariates_weights_and_offsets_go_with_it():
    x, y, support = make_data("poisson", 1500, 60)
    rng, site = np.random.default_rng(1), np.arange(1500) // 400
    weights, offset, age = (
        rng.integers(1, 3, 1500) * 1.0,
        rng.normal(0, 0.2, 1500),
        rng.random(1500),
    )
    beside = {"weights": weights, "offset": offset}
    result = dvs_mpi.screen(
        x, y, "poisson", site=site, covariates={"age": age}, hold_out=0.4, **beside
    )
    held = _held_out(np.arange(1500), 0.4, 0)
    design = np.column_stack([x[:, support], age, site[:, None] == np.arange(4)])
    fit = reference_fit(
        "poisson", design[held], y[held], False, freq_weights=weights[held], offset=offset[held]
    )
    found = [*result.coef, result.covariates[0].coef, *(each.intercept for each in result.sites)]
    np.testing.assert_allclose(found, fit.params, rtol=1e-6)
    assert [each.n_rows for each in result.sites] == [400, 400, 400, 300]


def test_a_column_that_the_held_out_rows_lack_gets_no_p_value():
    x, y, _ = make_data("gaussian")
    x[:, 1] = ~_held_out(np.arange(600), 0.3, 0) & (np.arange(600) % 9 == 0)
    result = dvs_mpi.screen(x, y + 2 * x[:, 1], hold_out=0.3)
    assert (
        np.isnan(result.p_values).tolist() == [j == 1 for j in result.support]
        and 1 in result.support
    )
    assert any("cannot estimate columns 1," in warning for warning in result.warnings)
    labels = [each.get_text() for each in draw(result).axes[-1].child_axes[0].get_yticklabels()]
    assert sum("not tested" in label for label in labels) == 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"hold_out": 0}, "between 0 and 1"),
        ({"hold_out": 30}, "between 0 and 1"),
        ({"hold_out": 0.0001}, "too few rows to test on"),
        ({"hold_out": 0.007}, "too few for the model's"),
        ({"hold_out": 0.3, "method": "pearson"}, "does not go with"),
    ],
)
def test_a_share_that_cannot_work_is_refused(options, words):
    x, y, _ = make_data("gaussian")
    with pytest.raises(InputError, match=words):
        dvs_mpi.screen(x, y, **options)


def test_the_matrix_is_not_copied():
    x, y, _ = make_data("gaussian", 12_000, 1500)
    dvs_mpi.screen(x[:200], y[:200], hold_out=0.3)
    tracemalloc.start()
    dvs_mpi.screen(x, y, hold_out=0.3, refine=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.25 * x.nbytes


def test_ranks_do_not_change_the_split(tmp_path):
    x, y, _ = make_data("binomial", 900)
    np.savez(tmp_path / "d.npz", X=x, y=y)
    words = (
        "--family",
        "binomial",
        "--hold-out",
        0.3,
        "--pilot-rows",
        400,
        "--out",
        tmp_path / "r.json",
    )
    done = run_on_ranks("screen", tmp_path / "d.npz", *words, ranks=3)
    ours, alone = Result.load(tmp_path / "r.json"), dvs_mpi.screen(x, y, "binomial", hold_out=0.3)
    np.testing.assert_allclose(ours.intervals, alone.intervals, rtol=1e-6)
    assert "p-value" in done.stdout and f"AUC {ours.held_out_auc:.3f} on 270" in done.stdout


@pytest.mark.parametrize("level", [0, 7])
def test_a_coefficient_that_the_held_out_rows_cannot_tell_is_the_other_rows(level):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 10))
    x[:, 5] = 0
    x[np.flatnonzero(~_held_out(np.arange(2000), 0.2, 0))[:6], 5] = 1
    mean = x[:, 0] + 3 * x[:, 5]
    result = dvs_mpi.screen(x + level, mean + rng.normal(size=2000), hold_out=0.2, keep=[5])
    assert np.isnan(result.p_values).tolist() == [False, True]
    assert np.abs(result.predict(x + level) - mean).max() < 1.5


def test_a_site_with_no_held_out_event_keeps_its_level():
    x, y, _ = make_data("binomial", 1500, 60)
    site = np.minimum(np.arange(1500) // 730, 2)
    y[site == 2] = 0
    y[np.flatnonzero((site == 2) & ~_held_out(np.arange(1500), 0.3, 0))[:2]] = 1
    result = dvs_mpi.screen(x + 3, y, "binomial", site=site, hold_out=0.3)
    assert np.isfinite(result.sites[2].intercept) and result.sites[2].std_error is None
    assert 0.02 < result.predict(x[site == 2] + 3, site=2).mean() < 0.15


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("held", [False, True])
def test_a_gross_row_is_reported_in_whichever_part_it_falls(family, held):
    x, y, _ = make_data(family, 1500, 60)
    y[np.flatnonzero(_held_out(np.arange(1500), 0.3, 0) == held)[0]] = 1e4
    result = dvs_mpi.screen(x, y, family, hold_out=0.3)
    (warning,) = (each for each in result.warnings if "outlying rows make up" in each)
    assert "to 10000" in warning and ("sway the coefficients" in warning) == held


def test_a_level_that_only_the_held_out_rows_have_is_estimated():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((1000, 10))
    x[:, 0] = rng.integers(0, 3, 1000)
    x[np.flatnonzero(_held_out(np.arange(1000), 0.3, 0))[:6], 0] = 3
    y = 2 * x[:, 0] + 0.3 * rng.standard_normal(1000)
    result = dvs_mpi.screen(x, y, "gaussian", factors=[0], hold_out=0.3)
    levels = np.array([each.coef for each in result.effects])
    assert levels - levels[0] == pytest.approx([0, 2, 4, 6], abs=0.4)
    assert result.warnings == ()


@pytest.mark.parametrize("refine", [False, True])
def test_so_is_such_a_level_of_a_covariate(refine):
    rng = np.random.default_rng(0)
    x, batch = rng.standard_normal((1000, 10)), rng.choice(["a", "b"], 1000)
    batch[np.flatnonzero(_held_out(np.arange(1000), 0.3, 0))[:6]] = "c"
    y = x[:, 0] + 3 * (batch == "c") + 0.3 * rng.standard_normal(1000)
    options = {"covariates": {"batch": batch}, "hold_out": 0.3, "shards": 2, "refine": refine}
    result = dvs_mpi.screen(x, y, "gaussian", **options)
    assert [each.coef for each in result.covariates] == pytest.approx([0, 0, 3], abs=0.4)
    assert (result.support.tolist(), result.warnings) == ([0], ())
