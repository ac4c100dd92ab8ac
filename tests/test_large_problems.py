"""What changes on large data: a pilot on shortlists or none at all, and rough sums for ranking."""

import numpy as np
import pytest
from helpers import make_data, make_outcome, reference_fit, run_in_process, write_bed

from dvs_mpi import InputError, Result, screen
from dvs_mpi.matrix import kernels
from dvs_mpi.model import preparation
from dvs_mpi.solvers import task
from dvs_mpi.solvers.one_round import shortlist

SETTINGS = pytest.mark.parametrize("refine", [False, True])


@pytest.fixture
def as_if_large(monkeypatch):
    def switch():
        monkeypatch.setattr(preparation, "WIDE_COLUMNS", 0)
        monkeypatch.setattr(task, "ROUGH_FROM_VALUES", 0)
        monkeypatch.setattr(shortlist, "SHORTLISTED", 12)

    return switch


@SETTINGS
@pytest.mark.parametrize(
    "family", ["gaussian", "binomial", "poisson", "negative-binomial", "gamma", "cox"]
)
def test_every_family_selects_the_same_columns(as_if_large, family, refine):
    x, y, given, support = make_outcome(family, 1600, 300, size=0.6)
    usual = screen(x, y, family, shards=4, refine=refine, **given)
    as_if_large()
    large = screen(x.astype(np.float32), y, family, shards=4, refine=refine, **given)
    assert large.support.tolist() == usual.support.tolist() == support.tolist()
    np.testing.assert_allclose(large.coef, usual.coef, rtol=1e-4 if refine else 0.05)
    assert (large.pilot_lambda is None) == refine


@SETTINGS
def test_a_column_that_shows_only_beside_others_is_found(as_if_large, refine):
    as_if_large()
    x = make_data("gaussian", 1200, 400)[0]
    x[:, 300] = 0.7 * x[:, 5] + np.sqrt(0.51) * x[:, 300]
    y = x[:, 5] - 0.7 * x[:, 300] + 0.5 * np.random.default_rng(1).standard_normal(len(x))
    assert abs(np.corrcoef(x[:, 300], y)[0, 1]) < 0.06
    assert screen(x, y, shards=4, refine=refine).support.tolist() == [5, 300]


@SETTINGS
@pytest.mark.parametrize("shards", [1, 4])
def test_groups_kept_columns_and_sites_keep_their_numbers(as_if_large, shards, refine):
    x, y, support = make_data("gaussian", 1200, 300)
    site = np.arange(len(x)) % 3
    options = {"groups": np.arange(300) // 2, "keep": [298], "site": site, "shards": shards}
    usual = screen(x, y + site, refine=refine, **options)
    as_if_large()
    large = screen(x, y + site, refine=refine, **options)
    assert set(support) < set(large.support) == set(usual.support)


@SETTINGS
def test_noise_and_constants_select_nothing(as_if_large, refine):
    as_if_large()
    x, y = make_data("gaussian", 800, 300)[0], np.random.default_rng(5).standard_t(3, 800)
    assert not len(screen(x, y, shards=2, refine=refine).support)
    assert not len(screen(np.ones((800, 20)), y, shards=2, refine=refine).support)


@SETTINGS
@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("keep", [None, [7]])
def test_a_bad_value_late_in_the_pilots_rows_is_named(as_if_large, refine, bad, keep):
    as_if_large()
    x, y, _ = make_data("gaussian", 900, 40)
    x[850, 7] = bad
    with pytest.raises(InputError, match=r"row 850.*column 7"):
        screen(x.astype(np.float32), y, refine=refine, keep=keep)


@SETTINGS
def test_rank_0_seldom_passes_over_all_columns(monkeypatch, refine):
    x, y, support = make_data("gaussian", 700, preparation.WIDE_COLUMNS + 1)
    heights, plain = [], kernels.add_dense

    def counted(out, values, factors, *rest):
        heights.append(factors.linear.shape[1] * (values.shape[1] == x.shape[1]))
        plain(out, values, factors, *rest)

    monkeypatch.setattr("dvs_mpi.matrix.dense.add_dense", counted)
    assert screen(x, y, pilot_rows=333, refine=refine).support.tolist() == support.tolist()
    assert heights.count(333) in ((0,) if refine else (2, 3))


def test_a_wide_checkpoint_replays_all_its_rounds(as_if_large, tmp_path):
    as_if_large()
    x, y, _ = make_data("binomial", 900, 60)
    first, again = (
        screen(x, y, "binomial", refine=True, checkpoint=tmp_path / "c") for _ in range(2)
    )
    assert again.settings["resumed_rounds"] == first.rounds - 1 and not again.warnings


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_rough_passes_over_genotypes_leave_the_fit_exact(as_if_large, tmp_path, family):
    """With missing calls, exact copies, a rare variant, a covariate, and interleaved sites."""
    as_if_large()
    rng = np.random.default_rng(0)
    counts = rng.binomial(2, rng.uniform(0.1, 0.9, 200), (3000, 200)).astype(float)
    counts[:, 150] = rng.random(3000) < 0.02
    counts[rng.random(counts.shape) < 0.02] = np.nan
    counts[:, 11:14] = counts[:, [10]]
    x = np.where(np.isnan(counts), np.nanmean(counts, axis=0).astype(np.float32), counts)
    site, age = rng.integers(0, 5, 3000), rng.normal(50, 10, 3000).round(1)
    eta = 0.8 * (x[:, 10] - x[:, 90]) + 2.5 * x[:, 150] + 0.02 * age + 0.3 * site
    eta -= eta.mean()
    noise = rng.standard_normal(3000) if family == "gaussian" else rng.logistic(size=3000)
    y = (eta + noise).round(3) if family == "gaussian" else (eta + noise > 0) * 1.0
    bed, side = write_bed(tmp_path / "g", counts), tmp_path / "side.csv"
    rows = (f"s{at},{y[at]},{age[at]},c{site[at]}\n" for at in range(3000))
    side.write_text("IID,y,age,centre\n" + "".join(rows))
    roles = {"--response": "y", "--covariates": "age", "--site": "centre"}
    words = [word for flag, name in roles.items() for word in (flag, f"{side}:{name}")]
    done = run_in_process(
        "screen", bed, "--family", family, "--refine", *words, "--out", tmp_path / "r.json"
    )
    assert done.returncode == 0, done.stderr
    result = Result.load(tmp_path / "r.json")
    assert result.support.tolist() == [10, 90, 150] and result.alternatives[0] == (11, 12, 13)
    design = np.column_stack([x[:, result.support], age, np.eye(5)[site]])
    reference = reference_fit(family, design, y, intercept=False)
    np.testing.assert_allclose(result.coef, reference.params[:3], rtol=1e-7)
    np.testing.assert_allclose(result.std_errors, reference.bse[:3], rtol=1e-5)
