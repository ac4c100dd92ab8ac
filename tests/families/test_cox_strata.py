"""Matched sets, and strata that are too many to have an intercept each."""

import numpy as np
import pytest
from helpers import exec_on_ranks
from scipy import sparse
from scipy.special import expit
from statsmodels.duration.hazard_regression import PHReg
from survival import cox, harrells_c, matched_sets

import dvs_mpi
from dvs_mpi.model import preparation, sites
from dvs_mpi.solvers.nuisance import baseline
from dvs_mpi.study.cases import draw_outcome


def study(n_sets, size=2, columns=20, effects=(0.8, -0.6), seed=0):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n_sets * size, columns))
    return x, *matched_sets(rng, x[:, : len(effects)] @ np.array(effects), size)


def screen(x, case, sets, **options):
    return dvs_mpi.screen(x, np.ones(len(x)), "cox", status=case, site=sets, **options)


@pytest.mark.parametrize("shards", [1, 3])
def test_more_pairs_than_there_may_be_intercepts_give_the_conditional_logit(shards):
    x, case, pair = study(2400)
    rows = np.argsort(case, kind="stable")  # no shard then has both rows of a pair
    result = screen(x[rows], case[rows], pair[rows], shards=shards, refine=shards > 1)
    gaps = x[case == 1, :2] - x[case == 0, :2]
    chance = expit(gaps @ result.coef)
    assert result.support.tolist() == [0, 1] and not result.warnings
    assert np.abs((1 - chance) @ gaps).max() < 1e-3
    assert result.concordance == pytest.approx(np.mean(chance > 0.5), abs=0.005)
    assert not result.baseline_hazards and len(result.sites) == 2400
    if shards > 1:
        covariance = np.linalg.inv((gaps.T * chance * (1 - chance)) @ gaps)
        assert result.std_errors**2 == pytest.approx(covariance.diagonal(), rel=1e-5)


def test_the_default_takes_any_number_of_sets_too():
    x, case, pair = study(2001, columns=600)
    x += np.random.default_rng(1).standard_normal((2001, 600))[pair]
    once, refined = (screen(x, case, pair, shards=4, refine=refine) for refine in (False, True))
    assert once.support.tolist() == [0, 1] and once.rounds == 7 and not once.warnings
    assert once.coef == pytest.approx(refined.coef, rel=0.02)
    with pytest.raises(dvs_mpi.InputError, match="For matched sets, use the cox family"):
        dvs_mpi.screen(x, case, "binomial", site=pair, refine=True)


def test_the_default_s_coefficient_is_right_where_a_column_mostly_differs_between_the_sets():
    x, case, pair = study(1500, columns=5)
    x[:, 0] += np.random.default_rng(1).normal(0, 10, 1500)[pair]
    once, refined = (screen(x, case, pair, shards=4, refine=refine) for refine in (False, True))
    assert once.coef == pytest.approx(refined.coef, rel=0.03)


@pytest.mark.parametrize("time", [0, 1])
def test_sets_may_have_lost_their_case_or_their_control(time):
    x, case, pair = (each[np.arange(400) % 7 > 0] for each in study(200))
    given = {"status": case, "site": pair, "refine": True, "shards": 2}
    result = dvs_mpi.screen(x, np.full(len(x), time), "cox", **given)
    fit = PHReg(np.ones(len(x)), x[:, :2], case, strata=pair).fit()
    assert result.coef == pytest.approx(fit.params, rel=1e-5)


def test_one_time_with_an_event_in_every_row_is_refused():
    with pytest.raises(dvs_mpi.InputError, match="the response is constant"):
        screen(study(50)[0], np.ones(100), np.arange(100) // 2)


def test_a_weak_column_that_mostly_differs_between_the_sets_is_found():
    x, case, sets = study(800, 3, 1500, effects=(0.3, 0.3))
    x[:, 1] += 15 * np.random.default_rng(1).standard_normal(800)[sets]
    assert screen(x, case, sets, refine=True, shards=2).support.tolist() == [0, 1]


@pytest.mark.parametrize("options", [{"refine": True}, {"cv": 3}])
def test_what_the_sets_were_matched_on_cannot_be_estimated(options):
    x, case, sets = study(100, 3, 5)
    x[:, 4] = np.random.default_rng(1).standard_normal(100)[sets]
    result = screen(x, case, sets, k=5, **options)
    assert not result.coef[result.support == 4].any()
    with pytest.raises(dvs_mpi.InputError, match="column 4 is constant within each site"):
        screen(x, case, sets, keep=[4], **options)


@pytest.mark.parametrize("refine", [False, True])
def test_a_pilot_without_the_controls_finds_no_separation(refine):
    x, case, pair = study(600, columns=4)
    parts = [np.split(each[np.argsort(-case, kind="stable")], 2) for each in (x, case, pair)]
    given = {"status": parts[1], "site": parts[2], "refine": refine}
    result = dvs_mpi.screen(parts[0], [np.ones(600)] * 2, "cox", **given)
    assert result.support.tolist() == [0, 1] and not result.separating


@pytest.mark.parametrize(("n_strata", "refine"), [(3, False), (3, True), (600, True)])
def test_harrell_s_c_does_not_depend_on_the_strata_s_levels(n_strata, refine):
    rng = np.random.default_rng(0)
    x, site = rng.standard_normal((1200, 3)), np.arange(1200) % n_strata
    time, status = draw_outcome("cox", x[:, 0], rng)
    exact = harrells_c(x[:, 0], time, status, site=site)
    x[:, 0] += rng.normal(0, 30, n_strata)[site]
    result = dvs_mpi.screen(x, time, "cox", status=status, site=site, shards=2, refine=refine)
    assert result.concordance == pytest.approx(exact, abs=0.002 if n_strata == 3 else 0.01)


@pytest.mark.parametrize("refine", [False, True])
def test_a_column_far_apart_between_sets_keeps_its_coefficient(refine):
    x, case, pair = study(600, columns=3)
    usual = screen(x, case, pair, refine=True)
    x[:, 0] += np.random.default_rng(1).normal(0, 3000, 600)[pair]
    shifted = screen(x, case, pair, refine=refine, shards=2)
    assert shifted.coef == pytest.approx(usual.coef, rel=1e-5 if refine else 0.02)
    assert not shifted.warnings


@pytest.mark.parametrize("spread", [300, 3000])
def test_such_a_column_is_warned_of_where_it_cannot_be_centred(monkeypatch, spread):
    monkeypatch.setattr(preparation, "MOST_MEANS", 0)
    x, case, pair = study(600)
    assert not screen(x, case, pair, refine=True).warnings
    x[:, 0] += np.random.default_rng(1).normal(0, spread, 600)[pair]
    warnings = screen(x, case, pair, refine=True, max_rounds=60).warnings
    assert any("centre the columns within each site" in each for each in warnings)


@pytest.mark.parametrize("stored", [np.asarray, np.asfortranarray, sparse.csr_array])
@pytest.mark.parametrize(
    "options", [{}, {"refine": True}, {"refine": True, "hold_out": 0.3}, {"cv": 3, "max_k": 8}]
)
def test_shifts_between_many_strata_change_neither_the_choice_nor_the_curves(stored, options):
    rng, site = np.random.default_rng(0), np.arange(3000) % 101
    x = rng.standard_normal((3000, 120))
    time = rng.exponential(np.exp(-x[:, :6] @ [1, 1, 0.2, 0.2, 0.2, 0.2]))
    moved = x + (rng.standard_normal((101, 120)) * np.tile([30, 0, 3], 40))[site]
    given = {"status": np.ones(3000), "site": site, "shards": 3, **options}
    usual, shifted = (dvs_mpi.screen(stored(each), time, "cox", **given) for each in (x, moved))
    assert shifted.support.tolist() == usual.support.tolist() == [0, 1, 2, 3, 4, 5]
    tolerance = 1e-5 if options.get("refine") else 0.02
    assert shifted.coef == pytest.approx(usual.coef, abs=tolerance)
    curves = shifted.survival(moved, [0.5], site=site)
    assert curves == pytest.approx(usual.survival(x, [0.5], site=site), abs=2 * tolerance)


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e200])
def test_a_bad_value_among_many_strata_is_named(bad):
    x, case, pair = study(200)
    x[333, 7] = bad
    with pytest.raises(dvs_mpi.InputError, match=r"row 333.*column 7"):
        screen(x, case, pair, shards=2)


def test_entry_times_that_lie_mostly_between_many_strata_are_still_noticed():
    x, time, status, site, _ = many_strata(120, 2400)
    rng = np.random.default_rng(1)
    x[:, 3] = rng.uniform(0, 20, 120)[site] + rng.random(2400)
    result = dvs_mpi.screen(x, x[:, 3] + time, "cox", status=status, site=site)
    assert any("column 3 looks like the time at which" in each for each in result.warnings)


def test_sets_that_carry_their_case_s_time_have_no_baseline_either():
    x, case, sets = study(20, 20, 3)
    result = dvs_mpi.screen(x, 1.0 + sets, "cox", status=case, site=sets, refine=True)
    assert not result.baseline_hazards


def test_a_hold_out_says_if_clusters_split_the_sets():
    x, case, pair = study(300, columns=3)
    for cluster, is_split in ((pair // 2, False), (np.arange(600) // 3, True)):
        warnings = screen(x, case, pair, hold_out=0.5, cluster=cluster).warnings
        assert any("splits" in each for each in warnings) == is_split


def test_a_hold_out_keeps_sets_whole():
    x, case, pair = study(600)
    result = screen(x, case, pair, hold_out=0.5, refine=True)
    whole = screen(x, case, pair, refine=True)
    assert result.n_effective == pytest.approx(300, abs=2)
    assert result.std_errors == pytest.approx(np.sqrt(2) * whole.std_errors, rel=0.2)


def test_folds_keep_sets_whole():
    """Without a pair's rows, the constant model's deviance is less by 2 ln 2: ln 2 for each row."""
    result = screen(*study(90), cv=3)
    assert result.cv_path[0].loss == pytest.approx(np.log(2)) and {0, 1} <= set(result.support)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_strata_give_the_same_fit_with_or_without_their_intercepts(monkeypatch, ties):
    rng = np.random.default_rng(0)
    site = rng.integers(0, 12, 600)
    x = rng.standard_normal((600, 8)) + rng.standard_normal((12, 8))[site]
    time, status = draw_outcome("cox", x[:, :2] @ [0.5, -0.5], rng)
    time = np.ceil(5 * time)
    given = {"status": status, "site": site, "cluster": np.arange(600) // 3, "ties": ties}
    usual = dvs_mpi.screen(x, time, "cox", refine=True, shards=2, **given)
    monkeypatch.setattr(sites, "MOST_STRATA", 5)
    shared = dvs_mpi.screen(x, time, "cox", refine=True, shards=2, **given)
    assert shared.bytes != usual.bytes and shared.support.tolist() == [0, 1]
    assert shared.coef == pytest.approx(usual.coef, rel=1e-5)
    assert shared.std_errors == pytest.approx(usual.std_errors, rel=1e-5)
    value = cox(x[:, :2], shared.coef, time, status, site=site, ties=ties)[0]
    assert shared.log_likelihood == pytest.approx(value)
    c = harrells_c(x[:, :2] @ shared.coef, time, status, site=site)
    assert shared.concordance == pytest.approx(c, abs=1e-3)


def many_strata(n_strata, n_rows):
    rng = np.random.default_rng(0)
    x, site = rng.standard_normal((n_rows, 4)), np.arange(n_rows) % n_strata
    time, status = rng.exponential(np.exp(-0.7 * x[:, 0])), np.ones(n_rows)
    return x, time, status, site, PHReg(time, x[:, :1], status, strata=site).fit()


def test_hundreds_of_strata_leave_the_last_fit_a_cell_for_each_event():
    x, time, status, site, exact = many_strata(900, 20_000)
    result = dvs_mpi.screen(x, time, "cox", status=status, site=site, refine=True)
    assert result.coef == pytest.approx(exact.params, rel=1e-5)
    assert result.std_errors == pytest.approx(exact.bse, rel=1e-5)


@pytest.mark.parametrize("refine", [False, True])
def test_too_few_cells_for_all_events_do_not_shrink_the_coefficients(monkeypatch, refine):
    monkeypatch.setattr(baseline, "MOST_VALUES", 2000)
    monkeypatch.setattr(baseline, "AFTER_SWEEP_CELLS", (16, 2000))
    x, time, status, site, exact = many_strata(120, 12_000)
    result = dvs_mpi.screen(x, time, "cox", status=status, site=site, refine=refine, shards=2)
    assert result.coef == pytest.approx(exact.params, rel=0.03)


def test_one_rounds_share_explained_compares_losses_in_the_same_cells():
    x, time, status, site, _ = many_strata(60, 20_000)
    one_round, refined = (
        dvs_mpi.screen(x, time, "cox", status=status, site=site, shards=2, refine=refine)
        for refine in (False, True)
    )
    assert one_round.explained == pytest.approx(refined.explained, rel=0.1)


@pytest.mark.parametrize("share", [0.0, 0.3, 0.7])
def test_columns_that_lie_mostly_between_many_strata_draw_no_warning_of_inflation(share):
    rng, site = np.random.default_rng(0), np.arange(3000) % 150
    between = 3 * rng.standard_normal((150, 600))[site] * (rng.random(600) < share)
    x, time = rng.standard_normal((3000, 600)) + between, rng.exponential(size=3000)
    result = dvs_mpi.screen(x, time, "cox", status=np.ones(3000), site=site, refine=True, shards=2)
    assert result.k == 0 and not result.warnings
    assert result.inflation < 1.3


def test_small_strata_with_several_times_have_survival_curves():
    x, time, status, site, _ = many_strata(40, 600)
    result = dvs_mpi.screen(x, time, "cox", status=status, site=site, refine=True)
    risk, own_time = np.exp(x[site == 0, 0] * result.coef[0]), time[site == 0]
    hazard = sum(1 / risk[own_time >= each].sum() for each in own_time[own_time <= 1])
    found = result.survival(x[site == 0], [1], site=site[site == 0])
    assert found[:, 0] == pytest.approx(np.exp(-hazard * risk))


@pytest.mark.parametrize("n_strata", [2, 120])
def test_a_column_far_apart_between_strata_is_named_for_spoiling_the_curves(n_strata):
    x, time, status, site, _ = many_strata(n_strata, 600)
    x[:, 0] += 1000 * site
    result = dvs_mpi.screen(x, time, "cox", status=status, site=site, refine=True)
    assert any(each.startswith("column 0 ") and "curves" in each for each in result.warnings)


ON_RANKS = """
import sys, numpy as np, dvs_mpi
from mpi4py import MPI
comm = MPI.COMM_WORLD
own = np.array_split(np.load(sys.argv[1]), [0, 700])[comm.rank]
given = {"status": np.ones(len(own)), "site": own[:, 1].astype(int), "comm": comm, "refine": True}
result = dvs_mpi.screen(own[:, 2:], own[:, 0], "cox", **given)
if comm.rank == 0:
    print(*result.coef)
"""


def test_ranks_centre_a_column_alike_in_strata_that_they_share(tmp_path):
    x, time, _, site, exact = many_strata(110, 2200)
    x[:, 0] += np.random.default_rng(1).normal(0, 1000, 110)[site]
    np.save(tmp_path / "t.npy", np.column_stack([time, site, x]))
    done = exec_on_ranks(ON_RANKS, tmp_path / "t.npy", ranks=3)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == pytest.approx(exact.params[0], rel=1e-5)
