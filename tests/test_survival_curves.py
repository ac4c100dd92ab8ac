"""Survival probabilities: `Result.survival`, `predict --times`, and the baselines in the file."""

import json
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, run_in_process
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.duration.hazard_regression import PHReg

from dvs_mpi import InputError, Result, Results, screen, screen_many
from dvs_mpi.result.effects import BaselineHazard, Site

# A model by hand, with the one coefficient ln 2, so that a row's risk is 2 ** x.
PLAIN = Result(
    family="cox",
    n_rows=30,
    n_columns=1,
    support=np.array([0]),
    coef=np.log([2.0]),
    intercept=0.0,
    screened=np.array([0]),
    rounds=1,
    bytes=0,
    settings={"ties": "breslow"},
    column_names={0: "x"},
    baseline_hazards=(BaselineHazard(None, (0.3, 2.0), (0.5, 1.5), 5.0),),
)
BY_SITE = replace(
    PLAIN,
    settings={"ties": "breslow", "site": "ward"},
    sites=(
        *(Site(name, 10, 0, 0.5, 0.0) for name in ("1", "2", "quiet")),
        Site("dropped", 0, 3, np.nan, np.nan),
    ),
    baseline_hazards=(
        BaselineHazard("1", (1.0,), (0.5,), 5.0),
        BaselineHazard("2", (2.0,), (3.0,), 9.0),
    ),
)
ROWS = pd.DataFrame({"x": [0.0, 1.0]})


@pytest.fixture
def predict(tmp_path, monkeypatch):
    """The command's table, or None if it fails, and its messages."""
    monkeypatch.chdir(tmp_path)

    def predict(result, rows, *flags, path="new.csv"):
        result.save("model.json")
        rows.to_csv(path, index=False)
        done = run_in_process("predict", "model.json", path, "--out", "p.csv", *flags)
        return None if done.returncode else pd.read_csv("p.csv"), done.stderr

    return predict


def test_the_steps_count_their_own_time_and_its_round_off():
    times = [5, 0, 0.3 * (1 - 1e-7), 0.7 - 0.4, 0.3, 1.9, 2]
    assert times[3] < 0.3
    hazards = np.array([1.5, 0, 0, 0.5, 0.5, 0.5, 1.5])
    assert_allclose(PLAIN.survival(ROWS, times), np.exp(-np.outer([1, 2], hazards)))
    assert_allclose(PLAIN.survival(ROWS, 1, offset=np.log(3)), np.exp([[-1.5], [-3]]))


@pytest.mark.filterwarnings("error")
def test_extreme_risks_do_not_overflow():
    assert_array_equal(PLAIN.survival([[5000.0], [-5000.0]], [0, 1]), [[1, 0], [1, 1]])


def test_times_beyond_the_data_are_warned_of(predict):
    with pytest.warns(UserWarning, match="beyond the time 5; .* flat") as caught:
        assert_allclose(PLAIN.survival(ROWS, 6), PLAIN.survival(ROWS, 5))
    assert [each.filename for each in caught] == [__file__]
    assert "flat only for want of data" in predict(PLAIN, ROWS, "--times", 6)[1]


@pytest.mark.filterwarnings("error")
def test_each_site_has_its_own_end_of_follow_up():
    assert_allclose(BY_SITE.survival(ROWS, 6, site="2")[0], np.exp(-3))
    with pytest.warns(UserWarning, match="no row at the site '1' beyond the time 5"):
        BY_SITE.survival(ROWS, 6, site=["1", "2"])


def test_a_site_whose_one_event_is_held_out_still_has_a_baseline():
    rng = np.random.default_rng(0)
    x, time, site = rng.standard_normal((300, 2)), rng.random(300), np.arange(300) < 20
    for seed in range(4):
        given = {"status": np.arange(300) >= 19, "site": site, "hold_out": 0.7, "seed": seed}
        assert len(screen(x, time, "cox", **given).baseline_hazards) == 2


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([1, -1], "not negative, but one is -1"),
        ([np.nan], "one is nan"),
        (np.inf, "one is inf"),
        ([1, None], "one is nan"),
        (["1"], "all numbers or all durations"),
        ([True], "all numbers or all durations"),
        (np.datetime64("2020-01-01"), "all numbers or all durations"),
        ([], "at least one time"),
        ([[1, 2]], r"shape \(1, 2\)"),
        ([[1, 2], [3]], "times"),
        (timedelta(days=1), "were plain numbers"),
    ],
)
def test_bad_times_are_refused(times, message):
    with pytest.raises(InputError, match=message):
        PLAIN.survival(ROWS, times)


def test_durations_are_converted_and_numbers_are_not_taken_for_them(predict):
    in_hours = replace(PLAIN, settings={"ties": "breslow", "units": {"response": "h"}})
    expected = PLAIN.survival(ROWS, [0.25, 2])
    minutes = pd.to_timedelta([15, 120], unit="min")
    for times in (minutes, list(minutes), np.array([15, 120], "m8[m]")):
        assert_allclose(in_hours.survival(ROWS, times), expected)
    assert_allclose(
        predict(in_hours, ROWS, "--times", "15minutes", "2hours")[0].iloc[:, 3:], expected
    )
    with pytest.raises(InputError, match="were durations, counted in h"):
        in_hours.survival(ROWS, 2)
    assert "all numbers or all durations" in predict(in_hours, ROWS, "--times", "1day", 2)[1]
    assert "'2years' is neither" in predict(in_hours, ROWS, "--times", "2years")[1]


def test_a_model_without_a_baseline_says_why(predict):
    earlier = Result.load(ROOT / "tests" / "stored" / "44f2ad7" / "result-cox.json")
    sets, is_case = np.arange(240) // 4, np.arange(240) % 4 == 0
    matched = screen(cohort()[["a"]], np.ones(240), "cox", status=is_case, site=sets)
    for result, message in [
        (replace(PLAIN, family="gamma"), "only the cox family"),
        (earlier, "an earlier release"),
        (matched, "to matched sets"),
    ]:
        with pytest.raises(InputError, match=message):
            result.survival(ROWS, 1)
        table, said = predict(result, ROWS, "--times", 1)
        assert table is None and "model.json: " in said and message in said


def test_each_row_takes_its_own_sites_baseline_or_none():
    expected = np.exp([[0, -3], [-1, -1]])
    assert_allclose(BY_SITE.survival(ROWS.assign(ward=[2, 1]), [1, 2]), expected)
    assert_allclose(BY_SITE.survival(ROWS, [1, 2], site=[2.0, 1.0]), expected)
    with pytest.warns(UserWarning, match="no events at the site 'quiet'"):
        assert_array_equal(BY_SITE.survival(ROWS, 2, site="quiet"), [[1], [1]])
    for site, message in [
        (None, "needs the rows' site; name it with site="),
        (["1", "3"], "row 1: the fit had no site '3'"),
        ("dropped", "no site 'dropped'"),
        (["1", None], "row 1: .*the site is missing"),
    ]:
        for means in (None, np.zeros(1)):
            with pytest.raises(InputError, match=message):
                replace(BY_SITE, fill_values=means).survival(ROWS, 1, site=site)


def test_the_command_adds_a_column_for_each_time_and_leaves_gaps(predict):
    rows = pd.DataFrame({"x": [0, 1, np.nan, 0], "ward": ["2", "1", "1", None]})
    assert "line 4: column 'x' is missing" in predict(BY_SITE, rows[:3], "--times", 1)[1]
    table, said = predict(BY_SITE, rows, "--times", 1, "2.0", 1, "--missing", "drop")
    assert list(table)[2:] == ["relative_hazard", "survival_1", "survival_2.0"]
    assert_allclose(table.iloc[:, 3:], np.exp([[0, -3], [-1, -1], [np.nan] * 2, [np.nan] * 2]))
    assert "1 rows have no site" in said
    filled = replace(PLAIN, fill_values=np.ones(1))
    assert_allclose(predict(filled, rows, "--times", 1)[0].survival_1[2], np.exp(-1))
    assert_allclose(filled.survival(rows, 1)[2], np.exp(-1))


def test_several_results_give_a_column_for_each_response_and_time(predict):
    results = Results({"os": PLAIN, "pfs": replace(PLAIN, coef=np.zeros(1))})
    expected = np.stack([each.survival(ROWS, [1, 2]) for each in results.values()], axis=1)
    assert_allclose(results.survival(ROWS, [1, 2]), expected)
    table = predict(results, ROWS, "--times", 1, 2)[0].iloc[:, 3:]
    assert list(table) == ["survival_os_1", "survival_os_2", "survival_pfs_1", "survival_pfs_2"]
    assert_allclose(table, expected.reshape(2, 4))


def test_the_file_keeps_every_digit_of_a_long_baseline_on_few_lines(tmp_path):
    steps = np.random.default_rng(0).exponential(1e-6, (2, 2000)).cumsum(axis=1).tolist()
    long = replace(PLAIN, baseline_hazards=(BaselineHazard(None, *map(tuple, steps), 5.0),))
    for result in (BY_SITE, long):
        result.save(tmp_path / "r.json")
        again = Result.load(tmp_path / "r.json")
        assert again.baseline_hazards == result.baseline_hazards
    assert (tmp_path / "r.json").read_text().count("\n") < 200


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"times": [1, 1], "cumulative_hazard": [1, 2]}, "do not rise"),
        ({"times": [1, 2]}, "2 times, but 1 values"),
        ({"times": [1, 2], "cumulative_hazard": [2, 1]}, "falls"),
        ({"cumulative_hazard": [-1]}, "falls"),
        ({"site": "3"}, "'3', is unknown or repeated"),
        ({"site": "2"}, "'2', is unknown or repeated"),
        ({"site": None}, "None, is unknown"),
    ],
)
def test_a_damaged_baseline_is_refused(tmp_path, change, message):
    BY_SITE.save(path := tmp_path / "r.json")
    document = json.loads(path.read_text())
    document["baseline_hazards"][0] |= change
    path.write_text(json.dumps(document))
    with pytest.raises(InputError, match=f"damaged result file: .*{message}"):
        Result.load(path)


def cohort(rows=240):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.standard_normal((rows, 4)), columns=["a", "noise", "age", "shift"])
    table["kind"], table["ward"] = rng.choice(list("pqr"), rows), rng.choice(["n", "s"], rows)
    eta = table.a + 1.5 * (table.kind == "q") + table.age / 2 + (table.ward == "s")
    eta += table["shift"]
    table["start"] = rng.integers(0, 5, rows) / 20
    table["stop"] = (table.start + 0.01 + rng.exponential(np.exp(-eta))).round(2)
    return table.assign(dead=rng.random(rows) < 0.8)


def breslow(table, eta, times):
    """Each row's curve, from the definition."""
    hazards = np.zeros((len(table), len(times)))
    for event in table[table.dead].itertuples():
        own = table.ward == event.ward
        at_risk = own & (table.start < event.stop) & (event.stop <= table.stop)
        hazards[own] += (event.stop <= times) / np.exp(eta[at_risk]).sum()
    return np.exp(-hazards * np.exp(eta)[:, None])


@pytest.mark.parametrize(("has_entry", "origin"), [(False, 0), (True, 100), (True, -1e5)])
def test_a_fits_curves_are_breslows_with_every_kind_of_term(predict, has_entry, origin):
    table, times = cohort(), np.array([0, 0.05, 0.2, 0.55, 1.5])
    design = np.c_[table.a, table.kind == "q", table.kind == "r", table.age]
    shown = table.drop(columns=["age"] if has_entry else ["age", "start"]).assign(
        a=table.a + origin
    )
    roles = {
        "status": "dead",
        "site": "ward",
        "offset": "shift",
        "entry": "start" if has_entry else None,
    }
    result = screen(shown, "stop", "cox", **roles, covariates=table[["age"]], refine=True, shards=3)
    assert result.names == ["a", "kind"]
    table["start"] *= has_entry
    beside = {"entry": table.start + 1e-6, "strata": table.ward, "offset": table["shift"].values}
    fit = PHReg(table.stop, design, table.dead, **beside).fit()
    expected = breslow(table, design @ fit.params + table["shift"].values, times)
    new = shown[["a", "kind", "ward", "shift"]].assign(age=table.age)
    assert_allclose(result.survival(new, times), expected, atol=1e-5)
    assert_allclose(predict(result, new, "--times", *times)[0].iloc[:, 3:], expected, atol=1e-5)


def test_they_are_statsmodels_own_curves_just_before_each_event():
    table = cohort()
    result = screen(table[["a", "noise"]], table[["stop", "dead"]], "cox", refine=True)
    fit = PHReg(table.stop, table[["a"]], table.dead).fit()
    times, _, survival = fit.baseline_cumulative_hazard[0]
    expected = survival ** np.exp(table[["a"]].to_numpy() * fit.params)
    assert_allclose(result.survival(table, times - 1e-3), expected, atol=1e-5)


def test_a_file_of_the_fits_name_is_that_site(predict):
    table = cohort()[["a", "stop", "dead", "ward"]]
    wards = {f"{name}.csv": rows.drop(columns="ward") for name, rows in table.groupby("ward")}
    for path, rows in wards.items():
        rows.to_csv(path, index=False)
    flags = "--family=cox", "--response=stop", "--status=dead", "--site-effects", "--refine"
    assert run_in_process("screen", *wards, *flags, "--out=r.json").returncode == 0
    result, rows = Result.load("r.json"), wards["s.csv"]
    by_label = screen(table, "stop", "cox", status="dead", site="ward", refine=True)
    found = predict(result, rows, "--times", 0.3, path="s.csv")[0]
    assert_allclose(found[["survival_0.3"]], by_label.survival(rows, 0.3, site="s"), atol=1e-5)
    assert "the fit had no site 'new.csv'" in predict(result, rows, "--times", 0.3)[1]


def test_each_response_has_the_curves_of_its_separate_fit():
    table = cohort()
    x, y = table[["a", "noise"]], pd.DataFrame({"os": table.stop, "late": table.stop + 0.1})
    options = {"status": table.dead, "entry": table.start, "refine": True}
    found = screen_many(x, y, "cox", **options).survival(x, [0.2, 1])
    for at, name in enumerate(y):
        assert_allclose(found[:, at], screen(x, y[name], "cox", **options).survival(x, [0.2, 1]))
