"""Hazard ratios with their own intervals: in the printed tables, the frame and the forest plot."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.hazard_regression import PHReg

import dvs_mpi
from dvs_mpi._util.figures import save_figure
from dvs_mpi.cli.plot import draw
from dvs_mpi.result.effects import Site

RNG, ROWS = np.random.default_rng(0), 400
X = pd.DataFrame(RNG.standard_normal((ROWS, 2)), columns=["a", r"$\b{$"])
X["stage"] = RNG.choice(["I", "II", "rare"], ROWS, p=[0.55, 0.4, 0.05])
AGE = pd.DataFrame({"age": RNG.normal(60, 10, ROWS)})
TIME = RNG.exponential(np.exp(-0.6 * X.a - 0.02 * AGE.age - (X.stage == "II")))
DIED = (RNG.random(ROWS) < 0.8) & (X.stage != "rare")
X["cured"] = ~DIED & (RNG.random(ROWS) < 0.4)


@cache
def fit(*columns, **options):
    x = X[list(columns)]
    return dvs_mpi.screen(x, TIME, "cox", status=DIED, covariates=AGE, k=len(columns), **options)


def printed(result, name):
    """The hazard ratio in that row, and the two ends that follow it."""
    (line,) = (line for line in str(result).splitlines() if f"  {name}  " in line)
    return [float(each) for each in re.search(r"(\S+)  (\S+) to (\S+)", line).groups()]


def forest(result):
    (axes,) = (each for each in draw(result).axes if each.get_title() == "Hazard ratios")
    left, right = ([t.get_text() for t in a.get_yticklabels()] for a in (axes, *axes.child_axes))
    return axes, dict(zip(left, right, strict=True))


def test_refined_intervals_are_those_of_statsmodels():
    result = fit("a", refine=True)
    reference = PHReg(TIME, np.column_stack([X.a, AGE.age]), status=DIED).fit()
    a, age = np.exp(np.column_stack([reference.params, reference.conf_int()]))
    assert printed(result, "a") == pytest.approx(a, rel=1e-3)
    assert printed(result, "age") == pytest.approx(age, rel=1e-3)
    frame = result.to_frame()
    assert frame.filter(like="hazard_ratio").to_numpy()[0] == pytest.approx(a, rel=1e-5)
    assert "low" not in frame and "intervals are not adjusted for selection" in str(result)


def test_held_out_intervals_are_printed_only_as_hazard_ratios():
    result = fit("a", hold_out=0.5)
    ends, frame = result.intervals[0], result.to_frame()
    assert printed(result, "a")[1:] == pytest.approx(np.exp(ends), rel=1e-3)
    assert printed(result, "age")[1:] == pytest.approx(np.exp(result.covariates[0].interval), 1e-3)
    assert "97.5%" not in str(result)
    assert [frame.low[0], frame.high[0]] == ends.tolist()
    assert [frame.hazard_ratio_low[0], frame.hazard_ratio_high[0]] == pytest.approx(np.exp(ends))


def test_one_round_has_no_intervals():
    result = fit("a")
    assert "95%" not in str(result) and "hazard_ratio_low" not in result.to_frame()
    assert forest(result)[1]["a [0]"] == f"{result.hazard_ratios[0]:.4g}"


def test_what_separates_has_no_interval_and_the_other_levels_keep_theirs():
    result = fit("a", "stage", "cured", refine=True)
    lines = [line.split() for line in str(result).splitlines() if line.endswith("separates")]
    assert [lines[0][1], lines[1][0], len(lines)] == ["cured", "stage=rare", 2]
    ratio, low, high = printed(result, "stage=II")
    assert 1 < low < ratio < high < 5
    assert result.to_frame().set_index("name").hazard_ratio_low.dropna().index.tolist() == ["a"]
    axes, rows = forest(result)
    assert rows["cured [2]"] == rows["stage=rare"] == "separates: no finite estimate"
    assert rows["stage=I"] == "reference" and axes.get_xlim()[0] > 0.5


def test_the_forest_draws_each_interval_in_its_row(tmp_path):
    result = fit("a", r"$\b{$", hold_out=0.5)
    axes, rows = forest(result)
    assert list(rows) == ["a [0]", r"$\b{$ [1]", "Adjusted for:", "age"]
    bars = {line.get_ydata()[0]: line.get_xdata() for line in axes.lines[:-1:2]}
    assert np.array([bars[0], bars[1]]) == pytest.approx(np.exp(result.intervals))
    assert bars[3] == pytest.approx(np.exp(result.covariates[0].interval))
    assert axes.get_xscale() == "log" and axes.lines[-1].get_xdata() == [1, 1]
    save_figure(draw(result), tmp_path / "f.svg")  # fails if a name is parsed as mathematics


def test_the_forest_has_only_the_leading_columns_and_none_without_any():
    x = np.random.default_rng(1).standard_normal((ROWS, 60))
    rows = forest(dvs_mpi.screen(x, TIME, "cox", status=DIED, k=50))[1]
    assert len(rows) == 41 and rows["..."] == "and 10 more terms"
    assert len(draw(dvs_mpi.screen(x, TIME, "cox", status=DIED, k=0)).axes) == 1


def test_the_summary_has_the_concordance_the_ties_and_few_lines_for_many_strata():
    result = fit("a", hold_out=0.5)
    sites = [Site(str(at), 2 + at % 3, 0, 0.5 * (at > 6), 0.0) for at in range(20_000)]
    settings = result.settings | {"ties": "efron", "entry": True}
    figures = {"concordance": 0.7, "held_out_concordance": 0.65}
    text = str(replace(result, sites=tuple(sites), settings=settings, **figures))
    assert "Harrell's C 0.700 within strata on the rows that chose" in text
    assert "Harrell's C 0.650 within strata on 200 held-out rows" in text
    assert "Efron's method for ties, each row at risk from its entry time" in text
    assert "20,000 strata of 2 to 4 rows, 7 without an event" in text
    assert "\nHarrell's C 0.700 on" in str(replace(result, explained=None, **figures))
    assert len(text.splitlines()) < 40 and "Efron" not in str(result)


@pytest.mark.parametrize("refine", [False, True])
def test_a_covariate_that_separates_is_marked_in_its_table(refine):
    covariates = AGE.assign(leak=-np.log(TIME))
    result = dvs_mpi.screen(
        X[["a"]], TIME, "cox", status=DIED, covariates=covariates, refine=refine
    )
    marked = [line.split()[0] for line in str(result).splitlines() if line.endswith("separates")]
    assert marked == ["leak"] and result.separating_covariates == ("leak",)
