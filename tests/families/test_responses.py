"""Responses as people hold them: successes out of trials, rates, and truth values."""

import numpy as np
import pandas as pd
import pytest
from helpers import make_data, reference_fit
from numpy.testing import assert_allclose

from dvs_mpi import InputError, Result, screen
from dvs_mpi.cli.main import main

RNG = np.random.default_rng(6)
X = RNG.normal(size=(400, 20))
TRIALS = np.r_[np.ones(100), RNG.integers(0, 40, 300)]  # the first shard has only 0 and 1
WINS = RNG.binomial(TRIALS.astype(int), 1 / (1 + np.exp(0.3 * X[:, 9] - 0.3 * X[:, 5])))
SHARES = WINS / np.maximum(TRIALS, 1)
EXPOSURE = np.r_[np.ones(100), RNG.uniform(0.2, 3, 300)]
COUNTS = RNG.poisson(EXPOSURE * np.exp(0.4 * X[:, 5] - 0.4 * X[:, 9]))


@pytest.fixture
def fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def fit(*words):
        assert main(["screen", *words, "--refine", "--out", "r.json"]) == 0
        return Result.load("r.json")

    return fit


def check(result, expected, sign=1):
    assert result.support.tolist() == [5, 9]
    assert_allclose(sign * np.r_[result.intercept, result.coef], expected.params, atol=1e-6)
    assert_allclose(result.std_errors, expected.bse[1:], rtol=1e-5)


def test_successes_out_of_trials(fit):
    used, pairs = TRIALS > 0, np.c_[WINS, TRIALS - WINS]
    expected = reference_fit("binomial", X[used][:, [5, 9]], pairs[used])
    for y, options in ((SHARES, {"weights": TRIALS}), (WINS, {"trials": TRIALS}), (pairs, {})):
        result = screen(X, y, "binomial", shards=4, refine=True, **options)
        check(result, expected)
        assert result.warnings == ()
        assert screen(X, y, "binomial", shards=2, **options).support.tolist() == [5, 9]
    check(screen(X, pairs, "binomial", refine=True, event=0), expected, -1)
    pd.DataFrame(X).add_prefix("x").assign(y=WINS, n=TRIALS).to_csv("a.csv", index=False)
    check(fit("a.csv", "--family", "binomial", "--trials", "n"), expected)
    assert main(["shard", "a.csv", "--trials", "n", "--shards", "3", "--out", "shards"]) == 0
    check(fit("shards", "--family", "binomial"), expected)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (SHARES, {}, "proportions the trials as weights"),
        (WINS, {"weights": TRIALS}, "Successes need their trials"),
        (WINS + 1, {"trials": TRIALS}, "must count successes, from 0 to the trials"),
        (SHARES, {"trials": TRIALS}, "must count successes"),
        (WINS, {"trials": TRIALS + 0.5}, "row 0: the trials must be a count"),
        (WINS, {"trials": TRIALS, "family": "poisson"}, "binomial family only"),
    ],
)
def test_successes_that_make_no_sense(y, options, message):
    with pytest.raises(InputError, match=message):
        screen(X, y, **{"family": "binomial", **options})


@pytest.mark.parametrize("given", [{"weights": EXPOSURE}, {"offset": np.log(EXPOSURE)}])
def test_rates_are_fitted_as_counts_with_an_offset(given):
    expected = reference_fit("poisson", X[:, [5, 9]], COUNTS, exposure=EXPOSURE)
    rates = np.round(COUNTS / EXPOSURE, 4)
    result = screen(X, rates, "poisson", shards=4, refine=True, **given)
    check(result, expected)
    assert_allclose(result.log_likelihood, expected.llf)
    assert len(result.warnings) == 1 and "read as rates" in result.warnings[0]
    assert result.settings["offset"] == ("offset" in given)  # whether `predict` needs one


def test_whole_counts_keep_their_weights_and_other_fractions_get_advice():
    weights = RNG.integers(1, 4, 400)
    expected = reference_fit(
        "poisson", X[:, [5, 9]], COUNTS, freq_weights=weights, exposure=EXPOSURE
    )
    check(
        screen(X, COUNTS, "poisson", weights=weights, offset=np.log(EXPOSURE), refine=True),
        expected,
    )
    assert (
        "give the counts and their exposure" in screen(X, COUNTS / EXPOSURE, "poisson").warnings[0]
    )


@pytest.mark.parametrize("data", ["a.csv", "a.parquet", "a.npz", "a.csv b.parquet"])
def test_truth_values_in_every_format(fit, data):
    x, y, _ = make_data("binomial", 200, 6)
    frame = pd.DataFrame(x).add_prefix("x").assign(y=y == 1)
    frame.to_csv("a.csv", index=False)
    frame.to_parquet("a.parquet")
    frame.astype({"y": "boolean"}).to_parquet("b.parquet")
    np.savez("a.npz", X=x, y=y == 1)
    words = [*data.split(), "--k", "3"]
    expected = screen(x, y, "binomial", k=3, refine=True).coef
    for event, sign in (("True", 1), ("FALSE", -1), ("1", 1)):
        assert_allclose(
            sign * fit(*words, "--family", "binomial", "--event", event).coef, expected, atol=1e-5
        )
    assert_allclose(fit(*words, "--family", "gaussian").coef, screen(x, y, k=3, refine=True).coef)
