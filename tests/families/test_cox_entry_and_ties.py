"""Entry times and Efron's ties, against statsmodels and brute force."""

import numpy as np
import pytest
from scipy import sparse
from statsmodels.duration.hazard_regression import PHReg
from survival import cox, harrells_c, late_entry, risk_sets, start_stop

import dvs_mpi
from dvs_mpi.matrix.intervals import Intervals
from dvs_mpi.model import partial_likelihood
from dvs_mpi.solvers.nuisance import baseline

EFFECTS = np.array([0.6, -0.5, 0.5])


def cohort(rows=500, columns=12, step=None, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((rows, columns))
    entry, time, status = late_entry(rng, x[:, :3] @ EFFECTS, step)
    return x, time, {"status": status, "entry": entry}


def screen(x, time, given, **options):
    return dvs_mpi.screen(x, time, "cox", **{"refine": True, "shards": 3} | given | options)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize("step", [None, 2.0])
@pytest.mark.parametrize("extra", ["", "entry", "entry site offset"])
def test_the_fit_is_statsmodels(ties, step, extra):
    x, time, given = cohort(step=step)
    rng = np.random.default_rng(1)
    given |= {"site": rng.integers(0, 3, len(x)), "offset": rng.normal(0, 0.3, len(x))}
    given = {role: given[role] for role in ("status", *extra.split())}
    result = screen(x + 30, time, given, ties=ties, k=3)
    # statsmodels counts a row as at risk at its entry itself.
    entry = given["entry"] + 1e-9 if extra else None
    others = {"strata": given.get("site"), "offset": given.get("offset")}
    fit = PHReg(time, x[:, :3], given["status"], entry, ties=ties, **others).fit()
    assert result.support.tolist() == [0, 1, 2] and result.converged
    assert result.coef == pytest.approx(fit.params, rel=1e-6)
    assert result.std_errors == pytest.approx(fit.bse, rel=1e-5)
    assert result.log_likelihood == pytest.approx(fit.llf, abs=1e-6)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize("roles", ["cluster", "sampling_weights", "cluster sampling_weights site"])
def test_robust_errors_are_lin_and_wei_s(ties, roles):
    x, time, given = cohort(step=2.0)
    rng = np.random.default_rng(1)
    more = {"cluster": rng.integers(0, 150, 500), "sampling_weights": rng.uniform(1, 3, 500)}
    more = {role: (more | {"site": np.arange(500) % 2})[role] for role in roles.split()}
    result = screen(x, time, given | more, ties=ties, k=3)
    others = {"site": more.get("site"), "weights": more.get("sampling_weights"), "ties": ties}
    _, scores, information = cox(x[:, :3], result.coef, time, **given, **others)
    inverse, sums = np.linalg.inv(information), np.zeros((500, 3))
    np.add.at(sums, more.get("cluster", np.arange(500)), scores)
    assert np.abs(inverse @ scores.sum(axis=0)).max() < 1e-6
    assert result.std_errors**2 == pytest.approx(np.sum((sums @ inverse) ** 2, axis=0), rel=1e-5)


def test_under_efron_s_method_too_a_weight_is_a_repeated_row(monkeypatch):
    x, time, given = cohort(step=4.0)
    weights = np.random.default_rng(1).integers(0, 9, len(x))
    rows = np.repeat(np.arange(len(x)), weights)
    status, entry = (given[role][rows] for role in ("status", "entry"))
    fit = PHReg(time[rows], x[rows, :3], status, entry + 1e-9, ties="efron").fit()
    result = screen(x, time, given, weights=weights, ties="efron", k=3)
    assert result.coef == pytest.approx(fit.params, rel=1e-6)
    assert result.std_errors == pytest.approx(fit.bse, rel=1e-5)
    monkeypatch.setattr(partial_likelihood, "MOST_TIED", 16)
    in_steps = screen(x, time, given, weights=weights, ties="efron", k=3)
    assert 1e-7 < np.abs(in_steps.coef / fit.params - 1).max() < 1e-3


@pytest.mark.parametrize("refine", [False, True])
def test_splitting_a_row_at_a_visit_changes_nothing(refine):
    x, time, given = cohort(1500)
    visit = given["entry"] + np.random.default_rng(1).uniform(0.1, 0.9) * (time - given["entry"])
    split = {"entry": np.r_[given["entry"], visit], "status": np.r_[time * 0, given["status"]]}
    whole = screen(x, time, given)
    halves = screen(np.vstack([x, x]), np.r_[visit, time], split, refine=refine)
    assert halves.support.tolist() == whole.support.tolist() == [0, 1, 2]
    assert halves.coef == pytest.approx(whole.coef, rel=1e-6 if refine else 0.1)
    assert halves.concordance == pytest.approx(whole.concordance, abs=0.002)


@pytest.mark.parametrize("options", [{"refine": False}, {}, {"cv": 3, "max_k": 8}])
def test_a_column_that_follows_time_has_no_effect_however_coarse_the_cells(monkeypatch, options):
    for name in ("SEARCH_CELLS", "ONE_ROUND_CELLS"):
        monkeypatch.setattr(baseline, name, (16, 16))
    x, start, stop, status, _ = start_stop(np.random.default_rng(0), 6000, 4, [0.3])
    x[:, 3] = start
    result = screen(x, stop, {"status": status, "entry": start}, **options)
    coef = dict(zip(result.support.tolist(), result.coef, strict=True))
    assert coef[0] == pytest.approx(0.3, abs=0.04) and abs(coef.get(3, 0)) < 0.05
    assert "cv" in options or list(coef) == [0]


@pytest.mark.parametrize("drift", [0, 1])
def test_one_round_looks_again_where_columns_drift_with_age(drift):
    """At a fixed baseline, the others would be selected to undo the true columns' drift."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((4000, 600))
    entry, time, status = late_entry(rng, x[:, :6].sum(axis=1) * 0.3)
    time, status = np.minimum(time, entry + 3), status * (time < entry + 3)
    x += drift * (entry[:, None] - 55) / 6
    result = screen(x, time, {"status": status, "entry": entry}, refine=False, shards=10)
    assert result.support.tolist() == list(range(6)) and (result.rounds > 3) == drift


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_start_stop_rows_sorted_by_time_give_the_same_answer(order, form):
    x, start, stop, status, _ = start_stop(np.random.default_rng(0), 700, 10, EFFECTS)
    cuts = np.array_split(np.argsort(stop)[::order], 4)
    given = {"status": [status[c] for c in cuts], "entry": [start[c] for c in cuts], "shards": None}
    shards = [form(x[c]) for c in cuts], [stop[c] for c in cuts]
    refined, once = (screen(*shards, given, refine=refine) for refine in (True, False))
    fit = PHReg(stop, x[:, :3], status, start + 1e-12).fit()
    assert refined.support.tolist() == once.support.tolist() == [0, 1, 2]
    assert refined.coef == pytest.approx(fit.params, rel=1e-6) and not refined.warnings
    assert once.coef == pytest.approx(fit.params, rel=0.15)


@pytest.mark.parametrize("role", ["time", "entry"])
def test_times_that_differ_by_round_off_are_tied(role):
    x, time, given = cohort(step=0.7)
    noise = 1 + 1e-13 * np.random.default_rng(1).standard_normal(len(x))
    exact = screen(x, time, given, ties="efron")
    if role == "entry":
        given["entry"] = given["entry"] * noise
    rounded = screen(x, time * noise if role == "time" else time, given, ties="efron")
    assert rounded.coef == pytest.approx(exact.coef, rel=1e-9)


def test_the_seconds_of_a_time_stamp_are_not_tied():
    x, time, given = cohort()
    seconds, status = np.argsort(np.argsort(time)), {"status": given["status"]}
    assert screen(x, 1.7e9 + seconds, status).coef == pytest.approx(screen(x, time, status).coef)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"entry": np.where(np.arange(500) == 7, 200.0, 0)}, "row 7: the entry must be before"),
        ({"entry": np.where(np.arange(500) == 9, np.inf, 0)}, "row 9: the entry"),
        ({"entry": np.zeros(500, "m8[D]")}, "the entry is in D, but the time is in plain numbers"),
        ({"ties": "exact"}, "ties must be one of breslow, efron"),
        ({"family": "gamma", "status": None}, "entry goes with the cox family only"),
        ({"family": "gamma", "status": None, "entry": None, "ties": "efron"}, "ties applies to"),
    ],
)
def test_what_makes_no_sense_is_refused(change, message):
    x, time, given = cohort()
    with pytest.raises(dvs_mpi.InputError, match=message):
        dvs_mpi.screen(x, time, **{"family": "cox"} | given | change)


def test_a_checkpoint_is_for_its_own_entry_times(tmp_path):
    x, time, given = cohort()
    first, again = (screen(x, time, given, checkpoint=tmp_path / "c") for _ in range(2))
    assert again.settings["resumed_rounds"] == first.rounds - 1
    with pytest.raises(dvs_mpi.InputError, match="other data"):
        screen(x, time, given | {"entry": given["entry"] - 1}, checkpoint=tmp_path / "c")


@pytest.mark.parametrize("options", [{"refine": False}, {}, {"shards": 1}, {"cv": 3, "max_k": 4}])
@pytest.mark.parametrize("extra", ["", "step", "entry", "entry site weights step"])
def test_harrell_s_c_and_the_baseline_are_those_of_all_rows(options, extra):
    x, time, given = cohort(1200, 6, step=1.0 if "step" in extra else None)
    given |= {"site": np.arange(1200) % 3, "weights": 1.0 + np.arange(1200) % 4}
    given = {role: given[role] for role in ("status", *extra.split()) if role in given}
    x[:, 0] += 50
    result = screen(x, time, given, ties="efron", **options)
    eta = np.log(result.predict(x))
    assert result.concordance == pytest.approx(harrells_c(eta, time, **given), abs=5e-4)
    weights = given.pop("weights", np.ones(1200))
    for site, found in enumerate(result.baseline_hazards):
        own = [each[1:] for each in risk_sets(time, **given) if each[0] == site]
        steps = [weights @ events / (weights @ (np.exp(eta) * rows)) for _, events, rows in own]
        at = np.searchsorted([each[0] for each in own], found.times)
        ours, exact = np.median(np.exp(eta)) * np.array(
            [found.cumulative_hazard, np.cumsum(steps)[at]]
        )
        tolerance = 1e-9 if options.get("refine", True) else 0.003
        assert np.abs(np.exp(-ours) - np.exp(-exact)).max() < tolerance
    assert len(result.baseline_hazards) == (3 if "site" in extra else 1)


def test_held_out_people_show_that_a_model_of_noise_does_not_predict():
    x, start, stop, status, person = start_stop(np.random.default_rng(0), 500, 300)
    given = {"status": status, "entry": start, "cluster": person}
    result = screen(x, stop, given, k=15, hold_out=0.5)
    assert result.concordance > 0.65 and abs(result.held_out_concordance - 0.5) < 0.06


@pytest.mark.parametrize("options", [{"refine": False}, {}, {"hold_out": 0.3}, {"cv": 3}])
@pytest.mark.parametrize("leak", [np.floor, np.log])
@pytest.mark.parametrize("has_entry", [False, True])
def test_a_column_that_orders_the_times_separates(options, leak, has_entry):
    x, time, given = cohort(900, 4)
    x[:, 3] = leak(time)
    result = screen(x, time, given if has_entry else {"status": given["status"]}, **options)
    assert result.separating == (3,)
    assert any(each.startswith("separation") for each in result.warnings)
    if not options:
        assert not result.std_errors[-1] < abs(result.coef[-1])
        assert result.rounds < 200  # of the 500 that are allowed


@pytest.mark.parametrize("kind", ["skewed", "trending"])
def test_a_late_entrant_s_huge_risk_does_not_swamp_the_earlier_risk_sets(kind):
    rng = np.random.default_rng(2)
    x, entry = rng.standard_normal((800, 3)), rng.uniform(0, 5, 800)
    x[:, 0] = np.exp(1.5 * x[:, 0]) if kind == "skewed" else x[:, 0]
    wait = np.maximum(rng.exponential(5 * np.exp(-0.7 * x[:, 0] + 0.7 * x[:, 1])), 1e-5)
    time, status = entry + np.minimum(wait, 3), (wait < 3) * 1.0
    if kind == "trending":  # each row is cut into whole units of time, in which the trend is one
        rows, unit = np.nonzero(
            (np.arange(8) + 1 > entry[:, None]) & (np.arange(8) < time[:, None])
        )
        x, status = x[rows] + np.outer(unit, [20, 0, 0]), status[rows] * (time[rows] <= unit + 1)
        entry, time = np.maximum(entry[rows], unit), np.minimum(time[rows], unit + 1)
    result = screen(x, time, {"status": status, "entry": entry})
    _, scores, information = cox(x[:, result.support], result.coef, time, status, entry)
    assert result.support.tolist() == [0, 1] and result.converged
    assert np.abs(np.linalg.solve(information, scores.sum(axis=0))).max() < 1e-5


def test_sums_over_intervals_keep_small_terms_beside_huge_ones():
    rng, firsts, lengths = np.random.default_rng(0), [1, 4, 75, 77], [2, 70, 1, 9]
    intervals, terms = Intervals(firsts, lengths, 90), np.exp(rng.uniform(-200, 200, (2, 90)))
    pairs = [
        (at + a, at + b)
        for at, n in zip(firsts, lengths, strict=True)
        for b in range(n)
        for a in range(b)
    ]
    left, right = intervals.nodes(*np.array(pairs).T)
    within = np.array([(a <= np.arange(90)) & (np.arange(90) <= b) for a, b in pairs])
    sums = intervals.sums(terms)
    np.testing.assert_allclose(sums[:, left] + sums[:, right], terms @ within.T, rtol=1e-12)
    values = np.exp(rng.uniform(-200, 200, len(pairs)))
    nodes = sum(np.bincount(each, values, intervals.n_nodes) for each in (left, right))
    np.testing.assert_allclose(intervals.spread(nodes[None])[0], values @ within, rtol=1e-12)


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("cluster", [None, np.arange(2000) // 4])
def test_a_lone_column_explains_what_the_model_does(refine, cluster):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((2000, 5))
    given = {"status": np.ones(2000), "cluster": cluster}
    result = screen(x, rng.exponential(np.exp(-2 * x[:, 0])), given, refine=refine)
    assert 0.7 < result.importance.item() / result.explained < 1.05


def test_a_start_that_is_taken_for_the_time_is_warned_of():
    x, start, stop, status, _ = start_stop(np.random.default_rng(0), 200, 3)
    warnings = screen(np.column_stack([x, stop]), start, {"status": status}).warnings
    assert any("the response looks like the start" in each for each in warnings)
    with pytest.raises(dvs_mpi.InputError, match="the two may be swapped"):
        screen(x, start, {"status": status, "entry": stop})


def test_curves_say_that_other_causes_were_censored():
    x, time, given = cohort()
    result = screen(x, time, {"status": given["status"] * (1 + np.arange(500) % 2)}, event=2)
    assert "cause-specific" in str(result)
    with pytest.warns(UserWarning, match="overstates the event's cumulative incidence"):
        result.survival(x, 60)


def test_a_strong_column_does_not_separate():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((600, 3))
    time = rng.exponential(np.exp(-6 * x[:, 0]))
    result = screen(x, time, {"status": np.ones(600)})
    assert result.coef == pytest.approx([6], rel=0.1) and not result.separating


def heaped(n_rows=3000):
    """The events before a first visit, at 0.6, are all recorded there."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((n_rows, 5))
    time = rng.exponential(np.exp(-x[:, 0]))
    return x, np.where(time > 0.1, np.maximum(time, 0.6), time), rng.random(n_rows) < 0.8


@pytest.mark.parametrize("options", [{"shards": 3}, {"cv": 3}])
def test_efrons_method_holds_for_a_heap_among_other_times_with_entry(options):
    x, time, status = heaped()
    given = {"status": status, "entry": np.zeros(len(x)), "ties": "efron"}
    exact = PHReg(time, x[:, :1], status, ties="efron").fit().params[0]
    result = dvs_mpi.screen(x, time, "cox", **given, **options)
    assert result.coef[0] == pytest.approx(exact, rel=0.015)


@pytest.mark.parametrize("shards", [2, 4])
def test_one_rounds_curve_falls_at_a_heap_and_not_after_it(shards):
    x, time, status = heaped(8000)
    time = np.ceil(1000 * time)
    one_round, refined = (
        dvs_mpi.screen(x, time, "cox", status=status, shards=shards, refine=refine)
        for refine in (False, True)
    )
    curves = [each.survival(x[:20], [599, 600]) for each in (one_round, refined)]
    assert curves[0] == pytest.approx(curves[1], abs=0.01)
