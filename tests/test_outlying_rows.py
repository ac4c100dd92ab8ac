"""Warnings name the outlying rows, and every term has a coefficient that they do not sway."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import make_data

import dvs_mpi
from dvs_mpi.cli.main import main


def named(result, words):
    (warning,) = (each for each in result.warnings if words in each)
    return [int(row) for row in re.findall(r": (?:row|line) (\d+)", warning)]


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize(
    ("family", "n_columns"), [("gaussian", 600), ("poisson", 20), ("negative-binomial", 20)]
)
def test_gross_rows_are_named_with_the_worst_first(family, n_columns, refine):
    x, y, _ = make_data("poisson", 900, n_columns)
    y[[40, 850]] = 6e4, 9e4
    result = dvs_mpi.screen(x, y, family, shards=3, refine=refine)
    assert named(result, "most of the noise") == [850, 40]
    assert refine or result.rounds == 1


def test_many_gross_rows_are_counted_and_a_file_gives_its_lines(tmp_path):
    x, y, _ = make_data("gaussian", 600, 5)
    y[300:312] = 9999 - 10 * np.arange(12)
    table, paths = pd.DataFrame(x).add_prefix("v").assign(y=y), [tmp_path / n for n in "ab"]
    table[:250].to_csv(f"{paths[0]}.csv", index=False)
    table[250:].to_csv(f"{paths[1]}.csv", index=False)
    files, out = [f"{path}.csv" for path in paths], str(tmp_path / "r.json")
    assert main(["screen", *files, "--family", "gaussian", "--response", "y", "--out", out]) == 0
    result = dvs_mpi.Result.load(out)
    assert named(result, "There are 12 such rows") == named(result, "b.csv: line 52")
    assert named(result, "most of the noise") == [52, 53, 54, 55, 56]


@pytest.mark.parametrize("refine", [False, True])
def test_a_column_that_is_turned_away_names_its_own_row_and_not_a_worse_one(refine):
    x, y, _ = make_data("gaussian", 2000, 30)
    x[:, 1] = np.arange(2000) == 1777
    y[[1777, 5]] += 15, 25
    result = dvs_mpi.screen(x, y, shards=4, refine=refine)
    assert named(result, "turned away") == [1777]


def test_held_out_rows_are_named_apart_from_the_others():
    x, y, _ = make_data("gaussian", 800, 10)
    rows = [100, 200, 300, 400, 500]
    y[rows] = 9999
    result = dvs_mpi.screen(x, y, shards=2, hold_out=0.5)
    selecting, held = named(result, "most of the noise"), named(result, "held-out rows' noise")
    assert sorted(selecting + held) == rows


@pytest.mark.parametrize("refine", [False, True])
def test_levels_knots_and_covariates_have_the_fit_without_the_gross_row(tmp_path, refine):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(2000, 3)), columns=["x", "dose", "age"])
    table["arm"] = rng.choice(["a", "b"], 2000, p=[0.6, 0.4])
    table["y"] = table.eval("3 + x + dose - age") + (table.arm == "b") + rng.normal(size=2000)
    clean = smf.ols("y ~ x + dose + age + arm", table[1:]).fit().params
    table.loc[0, "y"] = 9000
    options = {"covariates": table[["age"]], "smooth": ["dose"], "shards": 2, "refine": refine}
    dvs_mpi.screen(table[["x", "dose", "arm"]], table.y, **options).save(tmp_path / "r.json")
    result = dvs_mpi.Result.load(tmp_path / "r.json")
    knots, (_, level) = result.effects_by_index.values()
    assert level.winsorized_coef == pytest.approx(clean["arm[T.b]"], abs=0.02)
    assert result.covariates[0].winsorized_coef == pytest.approx(clean["age"], abs=0.02)
    for knot in knots[1:-1]:
        height = result.winsorized_intercept + knot.winsorized_coef
        assert height == pytest.approx(3 + knot.knot, abs=0.2)
    assert f"{level.winsorized_coef:.5g}" in str(result)
