"""Each measure against its U-statistics, written out over all pairs and triples."""

import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from helpers import FAMILIES

from dvs_mpi.baselines import blocks, pairs
from dvs_mpi.baselines.aggregate import select_columns
from dvs_mpi.matrix import as_matrix
from dvs_mpi.model.shard import Shard
from dvs_mpi.parallel.communicator import Communicator
from dvs_mpi.settings import BASELINES, Settings
from dvs_mpi.study.cases import draw_response

SIZES = (17, 0, 9, 1, 2, 3, 24)
LEAST_ROWS = {"pearson": 1, "kendall": 2, "sirs": 3, "dcor": 3}


def scores_of(method, x, y, sizes):
    ends = np.cumsum(sizes)
    table = Shard(as_matrix(x), y)
    shards = [
        table.take_rows(slice(int(a), int(b))) for a, b in zip(ends - sizes, ends, strict=True)
    ]
    return select_columns(
        shards, x.shape[1], Settings("gaussian", method, k=1), Communicator()
    ).scores


def pair_mean(values):
    return values[~np.eye(len(values), dtype=bool)].mean()


def triple_mean(left, right):
    """The mean of left[i, l] * right[k, l] over distinct i, k and l."""
    i, k, last = np.indices((len(left),) * 3)
    return (left[i, last] * right[k, last])[(i != k) & (i != last) & (k != last)].mean()


def brute_force(method, x, y, sizes):
    cuts = np.cumsum(sizes)[:-1]
    parts = zip(np.split(x, cuts), np.split(y, cuts), strict=True)
    parts = [part for part in parts if len(part[0]) >= LEAST_ROWS[method]]

    def average(statistic):
        return np.average([statistic(*part) for part in parts], weights=[len(u) for u, _ in parts])

    def gaps(v):
        return v[:, None] - v

    if method == "pearson":
        return abs(np.corrcoef(x, y)[0, 1])
    if method == "kendall":
        return abs(average(lambda u, v: pair_mean(np.sign(gaps(u)) * np.sign(gaps(v)))))
    if method == "sirs":
        used = np.concatenate([u for u, _ in parts])

        def terms(u, v):
            return ((u - used.mean()) / used.std())[:, None] * (gaps(v) < 0)

        return average(lambda u, v: triple_mean(terms(u, v), terms(u, v)))

    def covariance(first, second):
        def a(*part):
            return abs(gaps(part[first]))

        def b(*part):
            return abs(gaps(part[second]))

        return (
            average(lambda *part: pair_mean(a(*part) * b(*part)))
            + average(lambda *part: pair_mean(a(*part)))
            * average(lambda *part: pair_mean(b(*part)))
            - 2 * average(lambda *part: triple_mean(a(*part), b(*part)))
        )

    return covariance(0, 1) / np.sqrt(covariance(0, 0) * covariance(1, 1))


def mixed_data(family, rows):
    """Continuous, tied, mostly zero, skewed and drifting columns."""
    rng = np.random.default_rng(1)
    x = rng.standard_normal((rows, 6))
    y = draw_response(family, x[:, 0] - 0.5 * x[:, 1], rng)
    x[:, 1] = x[:, 1].round()
    x[:, 2] = x[:, 2] > 0.8
    x[:, 3] = np.exp(2 * x[:, 3])
    x[:, 4] += np.linspace(-5, 5, rows)
    return x, y


@pytest.mark.parametrize("direct_rows", [1, 5, pairs.DIRECT_ROWS])
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("method", BASELINES)
def test_scores_equal_brute_force_on_unequal_shards(method, family, direct_rows, monkeypatch):
    monkeypatch.setattr(pairs, "DIRECT_ROWS", direct_rows)
    monkeypatch.setattr(blocks, "CACHED_VALUES", 40)
    monkeypatch.setattr(blocks, "BLOCK_VALUES", 90)
    x, y = mixed_data(family, sum(SIZES))
    expected = [brute_force(method, column, y, SIZES) for column in x.T]
    np.testing.assert_allclose(scores_of(method, x, y, SIZES), expected, atol=1e-12)


@pytest.mark.parametrize("method", BASELINES)
@pytest.mark.parametrize("shift, tolerance", [(1e6, 1e-9), (-1e9, 1e-5)])
def test_scores_ignore_shifts_and_units(method, shift, tolerance):
    x, y = mixed_data("gaussian", sum(SIZES))
    plain = scores_of(method, x, y, SIZES)
    np.testing.assert_allclose(
        scores_of(method, x + shift, y + shift, SIZES), plain, atol=tolerance
    )
    np.testing.assert_allclose(scores_of(method, x * 1e-60, y * 1e60, SIZES), plain, atol=1e-12)


@pytest.mark.parametrize("method", BASELINES)
@pytest.mark.parametrize(
    "store",
    [
        np.uint8,
        np.float32,
        np.asfortranarray,
        scipy.sparse.csr_array,
        lambda x: scipy.sparse.csc_matrix(x.astype(np.uint8)),
    ],
)
def test_storage_does_not_change_scores(method, store):
    rng = np.random.default_rng(2)
    x = 50.0 * rng.integers(1, 6, (sum(SIZES), 8)) * (rng.random((sum(SIZES), 8)) < 0.3)
    x[:17, 3] = 0
    y = x[:, 0] + 40 * rng.standard_normal(len(x))
    expected = [brute_force(method, column, y, SIZES) for column in x.T]
    np.testing.assert_allclose(scores_of(method, store(x), y, SIZES), expected, atol=1e-12)


def test_kendall_counts_do_not_overflow_on_a_perfect_order():
    for rows in (pairs.DIRECT_ROWS, 20_000):
        y = np.arange(float(rows))
        assert scores_of("kendall", np.c_[y, -y], y, [rows]) == pytest.approx([1, 1], abs=1e-14)


def test_kendall_on_a_tall_shard_equals_scipy():
    rng = np.random.default_rng(3)
    x = rng.standard_normal((70_000, 1))
    y = x[:, 0] + rng.standard_normal(len(x))
    expected = scipy.stats.kendalltau(x[:, 0], y).statistic
    assert scores_of("kendall", x, y, [len(y)])[0] == pytest.approx(expected, abs=1e-12)


def test_dcor_on_a_tall_shard_nears_the_bivariate_normal_value():
    rng, rho = np.random.default_rng(4), 0.6
    x = rng.standard_normal((70_000, 1))
    y = rho * x[:, 0] + np.sqrt(1 - rho**2) * rng.standard_normal(len(x))
    top = (
        rho * np.arcsin(rho) + np.sqrt(1 - rho**2) - rho * np.arcsin(rho / 2) - np.sqrt(4 - rho**2)
    )
    expected = (top + 1) / (1 + np.pi / 3 - np.sqrt(3))
    assert scores_of("dcor", x, y, [len(y)])[0] == pytest.approx(expected, abs=0.01)


def test_sorting_separates_values_that_differ_in_the_last_bit():
    rng = np.random.default_rng(5)
    close = 1 + rng.permutation(50) * np.finfo(float).eps
    x = np.c_[close, -close, rng.standard_normal(50), rng.choice([-0.0, 0.0, -1.0], 50)]
    values, order = pairs.sort_columns(x)
    np.testing.assert_array_equal(values, np.sort(x.T))
    np.testing.assert_array_equal(np.take_along_axis(x.T, order, axis=1), values)
    np.testing.assert_array_equal(np.sort(order), np.tile(np.arange(50), (4, 1)))
