"""Choosing the size for a false-discovery rate."""

import numpy as np
import pytest
from helpers import make_outcome, run_in_process, run_on_ranks
from scipy import stats

import dvs_mpi
from dvs_mpi.solvers.noise.false_discovery import Schedule

SETTINGS = pytest.mark.parametrize("refine", [False, True])


def weak_effects(seed, n_true=25, shape=(1000, 300)):
    """The first columns have effects at z = 4."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(shape)
    return x, x[:, :n_true].sum(axis=1) * 4 / shape[0] ** 0.5 + rng.standard_normal(shape[0])


def levels(schedule, n_terms):
    k = np.arange(1, 21)
    return schedule.rate * k / (n_terms + 1 - k * (1 - schedule.rate))


@pytest.mark.parametrize("width", [1, 2, 8])
def test_each_term_needs_the_p_value_of_benjamini_and_gavrilov(width):
    schedule, sizes = Schedule.of(0.1, np.full(500, width), 1e12, 1, 20), np.arange(21)
    penalties = np.diff(schedule.total(sizes, width * sizes))
    assert 0.075 <= schedule.rate <= 0.1
    assert stats.chi2.sf(2 * penalties, width) == pytest.approx(levels(schedule, 500), rel=0.01)


@pytest.mark.parametrize("n_fixed", [1, 25])
def test_with_few_rows_the_first_term_needs_what_a_t_test_would(n_fixed):
    schedule, degrees = Schedule.of(0.01, np.ones(50, int), 60, n_fixed, 20), 59 - n_fixed
    t = stats.t.isf(levels(schedule, 50)[0] / 2, degrees)
    assert schedule.total(1, 1) == pytest.approx(30 * np.log1p(t**2 / degrees), rel=0.005)


@SETTINGS
def test_most_weak_effects_are_found_at_about_the_rate(refine):
    found, shares = [], []
    for seed in range(2):
        support = dvs_mpi.screen(*weak_effects(seed), shards=2, fdr=0.1, refine=refine).support
        found.append(np.sum(support < 25))
        shares.append(np.mean(support >= 25))
    assert np.mean(found) >= 18 and 0 < np.mean(shares) <= 0.125
    assert dvs_mpi.screen(*weak_effects(0), shards=2, refine=refine).k <= 12


def test_on_orthogonal_columns_it_is_a_rule_on_their_p_values():
    x, y = weak_effects(1, 8, (5000, 40))
    x = np.linalg.qr(x - x.mean(axis=0))[0]
    z = np.abs(y @ x) / np.std(y - x @ (y @ x), ddof=41)
    rate, k = 0.3 - 0.02, np.arange(1, 41)
    needed = stats.norm.isf(np.minimum(rate * k / (41 - k * (1 - rate)), rate) / 2)
    size = np.argmax(np.cumsum(np.sort(z)[::-1] ** 2 - needed**2)) + 1
    result = dvs_mpi.screen(x, y, shards=2, fdr=0.3, refine=True)
    assert set(result.support) == set(np.argsort(-z)[:size])


@SETTINGS
@pytest.mark.parametrize("family", dvs_mpi.families.FAMILIES)
def test_every_family_keeps_what_the_ebic_selects(family, refine):
    x, y, options = make_outcome(family, rows=400, columns=10, size=0.7)[:3]
    sure, more = (
        set(dvs_mpi.screen(x, y, family, shards=2, refine=refine, fdr=rate, **options).support)
        for rate in (None, 0.05)
    )
    assert sure and sure <= more and len(more) <= 6


def test_two_events_in_a_rare_column_do_not_pass_in_one_round():
    rng = np.random.default_rng(0)
    x, y = rng.standard_normal((2000, 30)), np.zeros(2000)
    y[::40], x[:, 0] = 1, 0
    x[[1200, 1240, 1201, 1202, 1203, 1204], 0] = 1  # its score has z = 4.8
    assert stats.poisson.sf(1, 6 * y.mean()) > 0.1 / 30
    assert dvs_mpi.screen(x, y, "poisson", shards=2, fdr=0.1).k == 0
    x[[1280, 1320, 1360], 0] = 1
    assert dvs_mpi.screen(x, y, "poisson", shards=2, fdr=0.1).support.tolist() == [0]


def test_one_round_says_where_its_own_error_threatens_the_rate():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((800, 520)) + rng.standard_normal((800, 5)) @ rng.normal(size=(5, 520))
    y = x[:, :30] @ rng.choice([-0.5, 0.5], 30) + rng.standard_normal(800)
    assert "may be above" in " ".join(dvs_mpi.screen(x, y, shards=4, fdr=0.1).warnings)


def test_false_terms_between_few_clusters_do_not_let_each_other_in():
    cluster, shares = np.arange(600) // 10, []
    for seed in range(2):
        rng = np.random.default_rng(seed)
        x = rng.standard_normal((600, 200))
        x[:, 20:] = x[cluster, 20:]
        y = (
            0.4 * x[:, :20].sum(axis=1)
            + rng.standard_normal(60)[cluster]
            + rng.standard_normal(600)
        )
        support = dvs_mpi.screen(x, y, shards=2, fdr=0.2, cluster=cluster).support
        assert set(range(20)) <= set(support)
        shares.append(np.mean(support >= 20))
    assert np.mean(shares) <= 0.2


def test_a_mild_overdispersion_raises_the_penalty_of_a_rate_alone():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((600, 10))
    y = rng.poisson(np.exp(0.4 * x[:, 0]) * rng.gamma(8, 1 / 8, 600))
    result = dvs_mpi.screen(x, y, "poisson", fdr=0.1, refine=True)
    mean = result.predict(x)
    assert result.penalty_scale == pytest.approx(np.sum((y - mean) ** 2) / mean.sum(), rel=0.02)
    assert result.penalty_scale > 1.05
    assert dvs_mpi.screen(x, y, "poisson", refine=True).penalty_scale == 1


def test_the_command_on_two_ranks_gives_what_python_gives(tmp_path):
    x, y = weak_effects(2, 10, (400, 60))
    data, out = tmp_path / "data.npz", tmp_path / "result.json"
    np.savez(data, X=x, y=y)
    run = run_on_ranks(
        "screen", data, "--family", "gaussian", "--fdr", 0.1, "--refine", "--out", out, ranks=2
    )
    assert "false-discovery rate of 0.1" in run.stdout, run.stderr
    expected = dvs_mpi.screen(x, y, fdr=0.1, refine=True)
    assert dvs_mpi.Result.load(out).support.tolist() == expected.support.tolist()


@pytest.mark.parametrize(
    "options", ["0", "1", "nan", "0.1 --k 3", "0.1 --gamma 1", "0.1 --as-published"]
)
def test_what_makes_no_sense_is_refused_by_name(options, tmp_path):
    x, y = weak_effects(0, 2, (50, 5))
    np.savez(tmp_path / "data.npz", X=x, y=y)
    run = run_in_process(
        "screen", tmp_path / "data.npz", "--family", "gaussian", "--fdr", *options.split()
    )
    assert run.returncode and "--fdr" in run.stderr
