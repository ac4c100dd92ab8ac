"""What a run tells a user who has not said that the rows are dependent."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import sparse, stats

import dvs_mpi
from dvs_mpi import Result
from dvs_mpi.cli.main import main


def panel(n_people, visits, n_columns=300, constant=None, spread=1.0):
    """No column has an effect. The first `constant` ones are constant within a person."""
    rng = np.random.default_rng(0)
    person = rng.permutation(np.repeat(np.arange(n_people), visits))
    x = rng.normal(size=(len(person), n_columns))
    x[:, :constant] = rng.normal(size=(n_people, n_columns))[person, :constant]
    return x, spread * rng.normal(size=n_people)[person] + rng.normal(size=len(person)), person


def about(result, words):
    return [warning for warning in result.warnings if words in warning]


@pytest.mark.parametrize("refine", [False, True])
def test_the_inflation_is_the_median_squared_t_over_its_expected_value(refine, tmp_path):
    x, y, _ = panel(200, 4, 101)
    result = dvs_mpi.screen(x, y, shards=2, refine=refine)
    base = sm.add_constant(x[:, result.support])
    others = np.delete(x, result.support, axis=1).T
    t = np.array([sm.OLS(y, np.column_stack([base, each])).fit().tvalues[-1] for each in others])
    assert result.inflation == pytest.approx(np.median(t**2) / stats.chi2.median(1), rel=0.08)
    assert f"scores {result.inflation:.2f}" in str(result)
    result.save(tmp_path / "result.json")
    assert Result.load(tmp_path / "result.json").inflation == result.inflation


def test_the_warning_names_the_causes_that_are_left():
    x, y, _ = panel(300, 8)
    result = dvs_mpi.screen(x, y, shards=8)
    (warning,) = about(result, "inflation")
    assert result.rounds == 1 and all(word in warning for word in ("cluster", "covariates", "fdr"))
    assert all("dependent rows" in each for each in about(result, "refine=True"))
    assert "fdr" not in about(dvs_mpi.screen(x, y, fdr=0.01), "inflation")[0]


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("constant", [60, 300])
def test_clusters_take_away_the_inflation_that_they_explain(constant, refine):
    x, y, person = panel(200, 6, constant=constant)
    result = dvs_mpi.screen(x, y, cluster=person, shards=2, refine=refine)
    assert 0.6 < result.inflation < 1.4 and not result.warnings


def test_a_run_with_clusters_is_still_told_of_a_confounder():
    x, y, person = panel(200, 6, 600, constant=0, spread=0)
    rng = np.random.default_rng(1)
    hidden = rng.normal(size=(len(y), 8))
    x += 0.1 * hidden @ rng.normal(size=(8, 600))
    (warning,) = about(dvs_mpi.screen(x, y + hidden.sum(axis=1), cluster=person), "inflation")
    assert "covariates" in warning and "larger ones" in warning and "give cluster" not in warning


def test_a_minority_of_columns_shows_in_the_largest_scores():
    x, y, _ = panel(250, 8, 1000, constant=80)
    result = dvs_mpi.screen(x, y)
    assert result.inflation < 1.25 and about(result, "give cluster")


def test_columns_that_fit_away_a_few_clusters_are_noticed():
    x, y, _ = panel(25, 40, 200, constant=40)
    assert about(dvs_mpi.screen(x, y), "only about 25")
    x, y, _ = panel(25, 40, 200, constant=40, spread=0)
    assert dvs_mpi.screen(x, y + x[:, 0] - x[:, 1]).warnings == ()


def test_a_common_factor_moves_the_median_without_a_warning():
    rng = np.random.default_rng(0)
    factor, noise = rng.normal(size=(2, 400))
    x = rng.normal(size=(400, 200)) + 2 * factor[:, None]
    noise = sm.OLS(noise, sm.add_constant(factor)).fit().resid
    result = dvs_mpi.screen(x, noise + 0.09 * factor)  # z = 1.8, which chance often gives
    assert result.inflation > 2 and not result.warnings


def test_rare_columns_are_measured_against_their_own_median():
    rng = np.random.default_rng(0)
    x = sparse.random(2000, 1000, 0.002, "csr", random_state=rng, data_rvs=np.ones)
    result = dvs_mpi.screen(x, rng.random(2000) < 0.03, "binomial")
    assert 0.8 < result.inflation < 1.25 and not about(result, "inflation")


def test_few_columns_have_no_inflation():
    result = dvs_mpi.screen(*panel(100, 4, 12)[:2])
    assert result.inflation is None and "Inflation" not in str(result)


WAVES = np.tile(np.arange(400), 3)  # no label repeats in the first 400 rows


@pytest.mark.parametrize(
    ("name", "labels", "warns"),
    [
        ("patient_id", WAVES, True),
        ("code", [f"P{at}" for at in WAVES], True),
        ("patient_id", np.arange(1200), False),
        ("age", WAVES % 60, False),
        ("day", [f"2020-01-{1 + at % 28:02}" for at in WAVES], False),
        ("patient", WAVES % 2, False),
    ],
)
def test_a_dropped_id_that_repeats(name, labels, warns, tmp_path):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(1200, 3)), columns=["y", "a", "b"])
    data, out = str(tmp_path / "visits.csv"), str(tmp_path / "result.json")
    frame.assign(**{name: labels}).to_csv(data, index=False)
    assert main(["screen", data, "--family", "gaussian", "--drop", name, "--out", out]) == 0
    assert len(about(Result.load(out), f"give --cluster {name}")) == warns


def test_an_id_that_repeats_in_python():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(1200, 3)), columns=["y", "a", "b"])
    assert about(dvs_mpi.screen(frame.assign(id=WAVES), "y"), 'give cluster="id"')
    assert about(dvs_mpi.screen(frame.set_axis(pd.Index(WAVES, name="person")), "y"), "=X.index")
    assert dvs_mpi.screen(frame.set_axis(WAVES), "y").warnings == ()  # as `concat` leaves it


def test_weights_that_look_like_sampling_weights():
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(300, 5)), rng.lognormal(size=300)
    y, counts = rng.normal(size=300), rng.integers(1, 40, 300)
    assert about(dvs_mpi.screen(x, y, weights=weights / weights.mean()), "sampling_weights")
    quiet = [
        dvs_mpi.screen(x, y, weights=counts % 4),
        dvs_mpi.screen(x, rng.binomial(counts, 0.4), "binomial", trials=counts),
        dvs_mpi.screen(x, rng.poisson(3 * weights) / weights, "poisson", weights=weights),
    ]
    assert not any(about(result, "sampling_weights") for result in quiet)
