"""Cox's model against statsmodels and finite differences, however the rows are cut."""

import numpy as np
import pandas as pd
import pytest
from helpers import make_outcome
from scipy.optimize import minimize
from statsmodels.duration.hazard_regression import PHReg

import dvs_mpi
from dvs_mpi.families import FAMILIES
from dvs_mpi.matrix import as_matrix
from dvs_mpi.model.evaluation import Evaluation
from dvs_mpi.model.likelihood import Likelihood
from dvs_mpi.model.queries import asking
from dvs_mpi.model.shard import Shard
from dvs_mpi.model.summary import combine, summarise
from dvs_mpi.model.terms import Model, Terms
from dvs_mpi.settings import Settings
from dvs_mpi.solvers.nuisance import baseline, nuisance_for
from dvs_mpi.solvers.refine.budget import Budget
from dvs_mpi.solvers.task import make_task
from dvs_mpi.study.cases import draw_outcome


def data(rows=700, **options):
    x, time, extra, support = make_outcome("cox", rows, **options)
    return x, time, extra["status"], support


def assert_equal_fits(result, time, x, status, **options):
    fit = PHReg(time, x, status, ties="breslow", **options).fit()
    assert result.coef == pytest.approx(fit.params[: len(result.coef)], rel=1e-6)
    assert result.std_errors == pytest.approx(fit.bse[: len(result.coef)], rel=1e-5)
    assert result.log_likelihood == pytest.approx(fit.llf, abs=1e-6)
    return fit


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("extra", ["", "offset", "strata", "offset strata"])
def test_the_refined_fit_is_statsmodels(ties, extra):
    x, time, status, support = data()
    rng = np.random.default_rng(1)
    site, offset = rng.integers(0, 4, len(x)), rng.normal(0, 0.3, len(x))
    time = time * 10.0 ** (site * ("strata" in extra))
    time = np.ceil(5 * time) if ties else time
    ours = {"offset": offset} if "offset" in extra else {}
    theirs = ours | ({"strata": site} if "strata" in extra else {})
    ours |= {"site": site} if "strata" in extra else {}
    result = dvs_mpi.screen(x + 50, time, "cox", status=status, shards=3, refine=True, **ours)
    assert result.support.tolist() == support.tolist()
    fit = assert_equal_fits(result, time, x[:, support], status, **theirs)
    assert result.hazard_ratios == pytest.approx(np.exp(fit.params), rel=1e-5)
    price = np.log(status.sum()) + 0.5 * np.log(40)
    assert result.n_effective == status.sum()
    assert result.ebic == pytest.approx(3 * price - fit.llf)
    assert result.ebic == pytest.approx(min(p.criterion for p in result.path) * status.sum())


def test_a_weight_is_a_repeated_row_and_covariates_are_fitted_too():
    x, time, status, support = data()
    weights, age = np.random.default_rng(1).integers(0, 3, len(x)), x[:, -1] * 9 + 60
    result = dvs_mpi.screen(
        x[:, :-1], time, "cox", status=status, weights=weights, covariates={"age": age}, refine=True
    )
    rows, used = np.repeat(np.arange(len(x)), weights), np.column_stack([x[:, support], age])
    fit = assert_equal_fits(result, time[rows], used[rows], status[rows])
    assert result.covariates[0].coef == pytest.approx(fit.params[-1], rel=1e-5)


@pytest.mark.parametrize("order", [1, -1])
def test_a_file_sorted_by_time_gives_the_same_answer(order):
    x, time, status, support = data(1500, size=0.9)
    cuts = np.array_split(np.argsort(time)[::order], 5)
    shards = [x[c] for c in cuts], [time[c] for c in cuts]
    refined, once = (
        dvs_mpi.screen(*shards, "cox", status=[status[c] for c in cuts], refine=refine)
        for refine in (True, False)
    )
    assert refined.support.tolist() == once.support.tolist() == support.tolist()
    assert not refined.warnings
    assert_equal_fits(refined, time, x[:, support], status)
    assert once.coef == pytest.approx(refined.coef, rel=0.15)


def test_the_default_s_extra_sums_are_counted_and_do_not_grow_with_the_columns(monkeypatch):
    from dvs_mpi.model.rounds import Rounds

    sizes, ask = [], Rounds.ask
    monkeypatch.setattr(Rounds, "ask", lambda s, q: (sizes.append(q.size(width)), ask(s, q))[1])
    for width in (601, 1201):
        x, time, _, _ = data(columns=width - 1)
        assert dvs_mpi.screen(x, time, "cox", status=np.ones(700), shards=2).rounds == 3
    assert len(sizes) == 6 and sizes[1] < sizes[4]
    assert sizes[0] == pytest.approx(sizes[3], rel=0.1)
    assert sizes[2] == pytest.approx(sizes[5], rel=0.1)


@pytest.mark.parametrize("allowed", [3, 4, 5, 6, 9, 12, 15])
def test_max_rounds_counts_the_risk_sets_too(allowed):
    x, time, status, support = data()
    result = dvs_mpi.screen(
        x, time, "cox", status=status, shards=2, refine=True, max_rounds=allowed
    )
    assert result.rounds <= allowed and result.support.tolist() == support.tolist()
    assert result.converged or any("max_rounds" in warning for warning in result.warnings)


def test_the_partial_likelihood_s_derivatives_agree_with_finite_differences():
    x, time, status, _ = data(120, columns=4)
    rng, family = np.random.default_rng(2), FAMILIES["cox"]
    vectors = {"weights": rng.uniform(0, 2, 120), "offset": rng.normal(size=120)}
    shard = Shard(as_matrix(x), time.round(1), status=status, **vectors)
    summary = combine([[summarise(shard, family, True)]], family, None)
    nuisance = nuisance_for(make_task(summary, Settings("cox"), Terms(4)), summary)
    ask = nuisance.hidden(Budget(asking(Likelihood(shard, family)), 99)).ask
    coef, steps = rng.normal(size=5), 1e-5 * np.eye(5)[1:]
    models = [Model(np.arange(-1, 4), each) for each in (coef, *(coef + steps), *(coef - steps))]
    at, *moved = ask(Evaluation(tuple(models), (True, *[False] * 8)))
    losses, gradients = (
        np.array([m.totals.loss for m in moved]),
        np.array([m.gradient for m in moved]),
    )
    assert at.gradient[1:] == pytest.approx((losses[:4] - losses[4:]) / 2e-5, rel=1e-6)
    profiled = at.hessian - np.outer(at.hessian[0], at.hessian[0]) / at.hessian[0, 0]
    assert profiled[1:] == pytest.approx((gradients[:4] - gradients[4:]) / 2e-5, abs=1e-5)


def test_very_many_event_times_are_tied_with_little_change(monkeypatch):
    x, time, status, support = data(3000)
    monkeypatch.setattr(baseline, "MOST_VALUES", 4000)
    result = dvs_mpi.screen(x, time, "cox", status=status, refine=True)
    exact = PHReg(time, x[:, support], status).fit().params
    assert 1e-5 < np.abs(result.coef / exact - 1).max() < 0.01


def test_the_level_of_a_site_is_its_own_and_one_without_events_says_nothing():
    x, time, status, support = data(900)
    site = np.repeat(["a", "b", "c"], 300)
    x[site == "b"] += 1
    time[site == "b"] /= 30
    status[site == "c"] = 0
    for refine in (False, True):
        result = dvs_mpi.screen(x, time, "cox", status=status, site=site, shards=3, refine=refine)
        assert result.support.tolist() == support.tolist()
    assert_equal_fits(result, time[:600], x[:600, support], status[:600], strata=site[:600])
    assert result.predict(x) == pytest.approx(np.exp(x[:, support] @ result.coef))
    shards = [np.split(each[:600], 2) for each in (x, time, np.ones(900))]
    unlike = dvs_mpi.screen(*shards[:2], "cox", status=shards[2])
    assert any("site_effects=True" in warning for warning in unlike.warnings)


def test_a_column_far_from_zero_does_not_overflow_the_hazard():
    x, time, status, support = data()
    result = dvs_mpi.screen(x + 1e4, time, "cox", status=status, refine=True)
    logs = np.log(result.predict(x + 1e4)) - x[:, support] @ result.coef
    assert np.ptp(logs) < 1e-6 and abs(logs[0]) < 1


@pytest.mark.parametrize("effect", [0.3, -0.3])
def test_hazards_beyond_the_range_of_a_double_do_not_bend_the_fit(effect):
    """The largest value of the skewed column has a log hazard ratio of 550."""
    rng = np.random.default_rng(2)
    x = rng.standard_normal((4000, 600))[:, [0, 1, 400]]
    x[:, :2] = np.exp(2.3 * x[:, :2])
    order = np.argsort(x @ [effect, 0, 0.4] + rng.gumbel(size=4000))  # the last to die come first
    x, status = x[order], rng.random(4000) < 0.8

    def loss(coef):
        eta = x[:, [0, 2]] @ coef
        return status @ (np.logaddexp.accumulate(eta) - eta)

    best = minimize(loss, [effect, 0.4], method="Nelder-Mead", options={"xatol": 1e-6}).x
    result = dvs_mpi.screen(x, 4000 - np.arange(4000), "cox", status=status, refine=True, shards=2)
    assert result.support.tolist() == [0, 2] and result.coef == pytest.approx(best, rel=0.003)


def test_only_a_column_that_serves_as_well_is_an_alternative():
    x, time, status, support = data(3000, size=1.0)
    noise = np.random.default_rng(5).standard_normal((2, 3000))
    x = np.column_stack([x, x[:, support[0]] + 0.01 * noise[0], x[:, support[1]] + 0.2 * noise[1]])
    result = dvs_mpi.screen(x, time, "cox", status=status, shards=2, refine=True)
    pairs = [{j, *own} for j, own in zip(result.support.tolist(), result.alternatives, strict=True)]
    assert [each for each in pairs if len(each) > 1] == [{support[0], 40}]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"status": None}, "needs a status"),
        ({"status": np.tile([1, 2], 350)}, "row 1: the status must be 1 for an event"),
        ({"status": np.tile(["dead", "alive"], 350)}, "row 0: the status .* it is 'dead'"),
        ({"status": np.zeros(700)}, "there are no events"),
        ({"y": np.arange(700) - 1}, "row 0: the time cannot be negative"),
        ({"family": "gamma"}, "status goes with the cox family only"),
        ({"intercept": False}, "no intercept to leave out"),
        ({"method": "kendall"}, "cannot allow for censoring"),
        ({"as_published": True}, "the cox family does not go with as_published"),
        ({"refine": True, "max_rounds": 2, "shards": 2}, "at least 3"),
    ],
)
def test_what_makes_no_sense_is_refused(change, message):
    x, time, status, _ = data()
    with pytest.raises(dvs_mpi.InputError, match=message):
        dvs_mpi.screen(x, **{"y": time, "family": "cox", "status": status} | change)


def test_another_family_on_a_survival_table_points_to_cox():
    x, time, status, _ = data()
    frame = pd.DataFrame(x).add_prefix("g")
    for family, y, column in (
        ("gaussian", time, {"OS_status": status}),
        ("gamma", time, {"event": status == 1}),
        ("binomial", time < np.median(time) * np.exp(x[:, 0]), {"futime": time}),
    ):
        assert (
            "use the cox family" in dvs_mpi.screen(frame.assign(**column), y, family).warnings[-1]
        )
    plain = dvs_mpi.screen(frame.assign(smoking_status=status, status=x[:, 0] ** 2), time, "gamma")
    assert not any("cox" in warning for warning in plain.warnings)


def test_a_factor_with_more_levels_than_there_are_events_cannot_enter():
    rng = np.random.default_rng(0)
    x, status = rng.standard_normal((2000, 11)), np.arange(2000) < 32
    x[:, 0] = rng.integers(0, 60, 2000)
    result = dvs_mpi.screen(x, rng.random(2000), "cox", status=status, factors=[0], k=11)
    assert result.support.tolist() == list(range(1, 11))


@pytest.mark.parametrize("marks_censoring", [False, True])
def test_one_round_warns_of_a_column_that_no_event_has(marks_censoring):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((3000, 600))
    time, status = draw_outcome("cox", 0.5 * x[:, 0], rng)
    x[:, 1] = (rng.random(3000) < 0.3) & ((status == 0) | (not marks_censoring))
    result = dvs_mpi.screen(x, time, "cox", status=status, shards=6)
    assert any("column 1 predicts some rows" in w for w in result.warnings) == marks_censoring


@pytest.mark.parametrize(("statuses", "warns"), [((1, 1), True), ((1, 0), False)])
def test_shards_with_unlike_hazards_are_sites_unless_they_are_cut_by_status(statuses, warns):
    rng = np.random.default_rng(0)
    x, times = rng.standard_normal((2, 1000, 5)), rng.exponential([[1], [2]], (2, 1000))
    status = [np.full(1000, each) for each in statuses]
    result = dvs_mpi.screen(list(x), list(times), "cox", status=status)
    assert any("expected, are 0.7" in each for each in result.warnings) == warns
