"""Every kernel that runs here, held to plain NumPy on seeded random cases."""

import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse

from dvs_mpi import InputError
from dvs_mpi._util import workers
from dvs_mpi.matrix import (
    FINE,
    ROUGH,
    GenotypeMatrix,
    as_matrix,
    base,
    genotype,
    gram,
    kernels,
    recoded,
    side_by_side,
    to_dense,
    twin,
)
from dvs_mpi.matrix.centred import centred
from dvs_mpi.matrix.decoded import DecodedGenotypes
from dvs_mpi.matrix.stored import StoredMatrix, StoredRows

CASES = 40
SIZES = [0, 1, 2, 3, 5, 6, 7, 16, 17, 24, 33, 49, 97, 131, 260]
DTYPES = ["f8", "f4", "f2", "g", "i1", "u1", "?", "i2", "u2", "i4", "u4", "i8", ">f8", ">f4", ">i2"]


@pytest.fixture(autouse=True, params=kernels.available())
def kernel(request, monkeypatch):
    monkeypatch.setattr(kernels, "KERNEL", request.param)
    monkeypatch.setattr(kernels, "loops", kernels.available()[request.param])
    monkeypatch.setattr(kernels, "VALUES_PER_THREAD", 10)
    monkeypatch.setattr(kernels, "PRODUCTS_PER_THREAD", 10)
    monkeypatch.setattr(base, "BLOCK_VALUES", 3000)
    monkeypatch.setattr(genotype, "REPACKED_BYTES", 500)
    monkeypatch.setattr(genotype, "STRIP_VARIANTS", 200)
    monkeypatch.setattr(twin, "TILE_VALUES", 1000)
    monkeypatch.setattr(twin, "TILE_COLUMNS", 48)
    monkeypatch.setattr(twin, "SPARSE_VALUES", 500)
    with workers.limited_to(1):
        yield request.param


def scattered(values, rng):
    """The same array, in any order, with gaps, backwards, or off its alignment."""
    steps = rng.choice([1, 1, 1, 1, -1, 2, -3], values.ndim)
    shape = np.abs(steps) * values.shape
    offset = rng.choice([0, 0, 1, 3])
    space = np.zeros(offset + shape.prod() * values.itemsize, np.uint8)[offset:]
    whole = space.view(values.dtype).reshape(shape, order=rng.choice(["C", "F"]))
    view = whole[tuple(slice(None, None, step) for step in steps)]
    view[...] = values
    return view


def numbers(shape, dtype, rng):
    dtype = np.dtype(dtype)
    if dtype.kind in "iu":
        limits = np.iinfo(dtype)
        values = rng.integers(
            max(limits.min, -(2**40)), min(limits.max, 2**40), shape, endpoint=True
        )
    else:
        values = rng.normal(size=shape) if dtype.kind == "f" else rng.random(shape) < 0.5
    return values.astype(dtype)


def with_gaps(x, rng):
    if x.dtype.kind == "f":
        x[rng.random(x.shape) < rng.choice([0, 0.002, 0.2])] = np.nan
    return x


def pack(x, rng):
    """With arbitrary bits after the last sample."""
    codes = rng.integers(0, 4, (x.shape[1], -(-len(x) // 4) * 4))
    codes[:, : len(x)] = np.select([x == 2, x == 1, x == 0], [0, 2, 3], 1).T
    packed = sum(codes[:, at::4] << 2 * at for at in range(4)).astype(np.uint8)
    return GenotypeMatrix(packed, len(x))


def dense(shape, rng):
    x = with_gaps(numbers(shape, rng.choice(DTYPES), rng), rng)
    return as_matrix(scattered(x, rng)), x


def compressed(shape, rng):
    x = numbers(shape, rng.choice(["f8", "f4", "g", "u1", "?", "i2", "u4", "i8"]), rng)
    x = with_gaps(x * (rng.random(shape) < rng.choice([0.02, 0.3, 1])), rng)
    csr = sparse.csr_array(x)
    if rng.random() < 0.5:
        csr.indices, csr.indptr = csr.indices.astype(np.int64), csr.indptr.astype(np.int64)
    return as_matrix(csr), x


def genotypes(shape, rng):
    x = with_gaps(rng.binomial(2, rng.random(shape[1]), shape).astype(np.float32), rng)
    return pack(x, rng), x


def stored(shape, rng):
    x = with_gaps(numbers(shape, rng.choice(["f8", ">f4", "u1"]), rng), rng)
    if rng.random() < 0.3:
        csr = sparse.csr_array(x.astype(float))
        return StoredRows("file", csr.data, csr.indices, csr.indptr, shape), x.astype(float)
    by_column = rng.random() < 0.5
    return StoredMatrix("file", x.T if by_column else x, by_column), x


def joined(shape, rng):
    left, a = compressed((shape[0], shape[1] // 3), rng)
    right, b = genotypes((shape[0], shape[1] - shape[1] // 3), rng)
    return side_by_side(left, right), np.hstack([a, b])


def other_alleles(shape, rng):
    matrix, x = genotypes(shape, rng)
    which = rng.random(shape[1]) < 0.5
    return recoded.flipped(matrix, which), np.where(which, 2 - x, x)


def coded_gaps(shape, rng):
    x = rng.integers(0, 4, shape, dtype=np.int16)
    matrix = as_matrix(sparse.csr_array(x) if rng.random() < 0.5 else x)
    return recoded.with_gaps(matrix, [3]), np.where(x == 3, np.nan, x)


def decoded(shape, rng):
    x = genotypes(shape, rng)[1] / rng.choice([1, 2])
    calls = np.nan_to_num(x, nan=-9).T.astype(np.float32)
    matrix = DecodedGenotypes(lambda variants, samples: calls[np.ix_(variants, samples)], *shape)
    return matrix.held(slice(0, shape[0])), x


def centred_in_groups(shape, rng):
    x = rng.integers(0, 3, shape).astype(float)
    matrix = as_matrix([np.array, np.asfortranarray, sparse.csr_array][rng.integers(3)](x.copy()))
    columns = np.flatnonzero(rng.random(shape[1]) < rng.choice([0.3, 1]))
    means, groups = rng.normal(size=(4, len(columns))), rng.integers(0, 4, shape[0])
    x[:, columns] -= means[groups]
    return centred(matrix, columns, means, groups), x


STORAGES = [
    dense,
    compressed,
    genotypes,
    stored,
    joined,
    other_alleles,
    coded_gaps,
    decoded,
    centred_in_groups,
]


def some_rows(n, rng):
    if rng.random() < 0.5:
        return slice(*sorted(rng.integers(0, n + 1, 2).tolist()))
    return np.flatnonzero(rng.random(n) < rng.choice([0.2, 0.9]))


def viewed(matrix, x, rng):
    """Up to three views, one on top of the other."""
    for kind in rng.choice(["rows", "columns", "fill"], rng.integers(0, 4)):
        if kind == "rows":
            rows = some_rows(len(x), rng)
            matrix, x = matrix.take_rows(rows), x[rows]
        elif kind == "columns":
            index = rng.permutation(x.shape[1])[: int(x.shape[1] * rng.choice([0.1, 0.9]))]
            matrix, x = matrix.take_columns(index), x[:, index]
        else:
            means = rng.integers(0, 65, x.shape[1]) / 32
            matrix, x = matrix.filled(means), np.where(np.isnan(x), means, x)
    return matrix, x


def cases(storage):
    for seed in range(CASES * (4 if storage is dense else 1)):
        rng = np.random.default_rng(seed)
        matrix, x = storage(tuple(rng.choice(SIZES, 2).tolist()), rng)
        yield *viewed(matrix, x.astype(np.float64), rng), rng


def factors(x, rng, count=None):
    n, p = x.shape
    count = rng.choice([1, 2, 3, 4, 7, 8, 9, 35]) if count is None else count
    linear = rng.normal(size=(count, n)) * (rng.random(n) < 0.9)
    square = scattered(rng.random(n), rng) if rng.random() < 0.7 else None
    origin = scattered(rng.normal(1, 1, p) * (rng.random(p) < 0.4), rng)
    return scattered(linear, rng), square, origin if rng.random() < 0.6 else None


def sums_of(matrix, linear, square, origin, precision=0.0):
    out = np.zeros((len(linear) + (square is not None), matrix.n_columns))
    matrix.add_sums(out, linear, square, origin, precision)
    return out


def check_sums(matrix, x, linear, square, origin, rng):
    z = x if origin is None else x - origin
    terms = [(w, z) for w in linear] + ([] if square is None else [(square, z**2)])
    expected = np.array([(w[:, None] * values).sum(axis=0) for w, values in terms])
    size = np.array([(abs(w[:, None]) * (1 + abs(values))).sum(axis=0) for w, values in terms])
    before = rng.normal(size=expected.shape)
    out = scattered(before, rng)
    matrix.add_sums(out, linear, square, origin)
    np.testing.assert_array_equal(np.isnan(out), np.isnan(expected))
    assert not (abs(out - before - expected) > 1e-13 * (1 + size)).any()


@pytest.mark.parametrize("storage", STORAGES)
def test_sums_match_plain_numpy(storage):
    for matrix, x, rng in cases(storage):
        check_sums(matrix, x, *factors(x, rng), rng)


@pytest.mark.parametrize("storage", STORAGES)
def test_values_come_out_as_they_went_in(storage):
    for matrix, x, rng in cases(storage):
        copy = matrix.in_memory()
        assert (copy.sparse, copy.dtype) == (matrix.sparse, matrix.dtype.newbyteorder("="))
        for each in (matrix, copy):
            assert (each.n_rows, each.n_columns) == x.shape
            rows, index = some_rows(len(x), rng), rng.integers(0, x.shape[1] or 1, x.shape[1] // 2)
            np.testing.assert_array_equal(to_dense(each.read(rows)), x[rows])
            np.testing.assert_array_equal(each.columns(index, rows), x[rows][:, index])
            out, places = (
                np.zeros((len(x) // 2, x.shape[1]), order="F"),
                rng.permutation(len(index)),
            )
            each.put_columns(out, places, index, slice(len(x) - len(out), len(x)))
            np.testing.assert_array_equal(out[:, places], x[len(x) - len(out) :, index])
            np.testing.assert_array_equal(each.incomplete_rows(), np.isnan(x).any(axis=1))
            totals = np.nansum(x, axis=0), np.isnan(x).sum(axis=0)
            np.testing.assert_allclose(each.totals(), totals, atol=1e-9)
        check_sums(copy, x, *factors(x, rng), rng)


@pytest.mark.parametrize("storage", STORAGES)
def test_threads_change_no_bit(storage):
    for matrix, x, rng in cases(storage):
        arguments = factors(x, rng)
        alone = sums_of(matrix, *arguments)
        with workers.limited_to(rng.choice([2, 3, 8])):
            np.testing.assert_array_equal(sums_of(matrix, *arguments), alone)


@pytest.mark.parametrize(
    ("form", "shape", "count"),
    [
        (np.ascontiguousarray, (13, 4500), 6),
        (np.ascontiguousarray, (20, 1100), 210),
        (np.asfortranarray, (5001, 7), 6),
        (np.asfortranarray, (1700, 3), 210),
        (sparse.csr_array, (5, 1500), 3),
        (pack, (301, 2100), 2),
        (pack, (135, 1030), 19),
        (pack, (6700, 135), 9),
    ],
)
def test_sums_carry_across_the_blocks_of_a_large_matrix(form, shape, count):
    rng = np.random.default_rng(0)
    x = rng.choice([0, 1, 2, np.nan], shape, p=[0.4, 0.3, 0.25, 0.05])
    means = rng.integers(0, 65, shape[1]) / 32
    matrix = as_matrix(pack(x, rng) if form is pack else form(x)).filled(means)
    linear, square, origin = rng.normal(size=(count, len(x))), rng.random(len(x)), means[::-1] // 1
    check_sums(matrix, np.where(np.isnan(x), means, x), linear, square, origin, rng)


@pytest.mark.parametrize("form", [np.ascontiguousarray, np.asfortranarray, sparse.csr_array])
@pytest.mark.parametrize(("dtype", "mean"), [("f8", 1e13), ("f4", 1e6), ("i4", 2e9)])
def test_a_huge_mean_costs_no_digits(form, dtype, mean):
    rng = np.random.default_rng(0)
    x = (mean + 3 * rng.normal(size=(101, 37))).astype(dtype)
    origin = x.mean(axis=0, dtype=np.float64)
    linear, square = rng.normal(size=(2, 101)), rng.random(101)
    check_sums(as_matrix(form(x)), x.astype(np.float64), linear, square, origin, rng)


@pytest.mark.parametrize("size", [1e25, 1e-30])
def test_float32_squares_neither_overflow_nor_vanish(size):
    x = (np.random.default_rng(0).normal(size=(50, 20)) * size).astype(np.float32)
    found = sums_of(as_matrix(x), np.ones((1, 50)), np.ones(50), None)
    np.testing.assert_allclose(found[1], (x.astype(float) ** 2).sum(axis=0), rtol=1e-14)


@pytest.mark.parametrize("form", [np.ascontiguousarray, np.asfortranarray, sparse.csr_array])
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("place", [(0, 0), (30, 17), (52, 36)])
def test_a_value_that_is_not_finite_shows_in_its_column_without_weight(form, bad, place):
    x, weights = np.ones((53, 37)), np.ones(53)
    x[place], weights[place[0]] = bad, 0
    found = sums_of(as_matrix(form(x)), weights[None], weights, None)
    assert np.argwhere(~np.isfinite(found)).tolist() == [[0, place[1]], [1, place[1]]]


def test_a_constant_variant_has_no_variance_about_its_mean():
    rng = np.random.default_rng(0)
    means = np.array([0.0, 1.0, 2.0])
    x = np.where(rng.random((1001, 3)) < 0.1, np.nan, means)
    matrix = pack(x, rng).filled(means).take_rows(slice(3, 998))
    linear, square = rng.normal(size=(9, 995)), rng.random(995)
    assert abs(sums_of(matrix, linear, square, means)).max() < 1e-13
    squares = sums_of(matrix, linear, square, means * (1 + 2.0**-40))[-1]
    np.testing.assert_allclose(squares, square.sum() * (means * 2.0**-40) ** 2, rtol=1e-3)


@pytest.mark.parametrize(("array", "value"), [("indices", 9), ("indices", -1), ("indptr", 99)])
def test_the_compiled_loops_stop_at_an_index_that_changed(kernel, array, value):
    if kernel == "numpy":
        pytest.skip("NumPy checks its own indices")
    matrix = as_matrix(sparse.csr_array(np.ones((3, 3))))
    getattr(matrix.matrix, array)[1] = value
    with pytest.raises(InputError, match="out of range"):
        sums_of(matrix, np.ones((1, 3)), None, None)
    with pytest.raises(InputError, match="out of range"):
        matrix.columns(np.arange(2))


@pytest.mark.parametrize("storage", [dense, compressed, genotypes])
def test_rows_beyond_the_matrix_are_an_error(storage):
    matrix = storage((8, 20), np.random.default_rng(0))[0].take_rows(np.array([1, 99]))
    with pytest.raises((ValueError, IndexError)):
        sums_of(matrix, np.ones((1, 2)), None, None)
    with pytest.raises((ValueError, IndexError)):
        matrix.columns(np.arange(2))


@pytest.mark.parametrize("storage", [dense, compressed, genotypes])
def test_columns_beyond_the_matrix_are_an_error(storage):
    matrix = storage((8, 20), np.random.default_rng(0))[0]
    with pytest.raises((ValueError, IndexError)):
        matrix.columns(np.array([1, 20]))


@pytest.mark.parametrize("share", [0.003, 0.1, 0.5, 0.99])
def test_scattered_samples_are_packed_anew(share):
    rng = np.random.default_rng(0)
    matrix, x = genotypes((2051, 5), rng)
    rows = np.flatnonzero(rng.random(len(x)) < share)
    copy = matrix.take_rows(rows).in_memory()
    np.testing.assert_array_equal(copy.read(slice(0, len(rows))), x[rows])


def test_a_variant_may_be_missing_in_every_sample():
    rng = np.random.default_rng(0)
    means = rng.integers(0, 65, 1030) / 32
    x = np.tile(means, (520, 1))
    check_sums(pack(x * np.nan, rng).filled(means), x, *factors(x, rng, 3), rng)


def rare_variants(n_samples, rng):
    """From a few carriers to common ones, for either allele, with missing calls."""
    frequencies = np.geomspace(0.5 / n_samples, 0.5, 12)
    x = rng.binomial(2, np.r_[frequencies, 1 - frequencies], (n_samples, 24)).astype(float)
    x[rng.random(x.shape) < 0.01] = np.nan
    means = np.nanmean(x, axis=0).astype(np.float32).astype(float)
    return pack(x, rng).filled(means), np.where(np.isnan(x), means, x)


@pytest.mark.parametrize("precision", [FINE, ROUGH])
@pytest.mark.parametrize("gross", [1, 1e6, 1e30])
@pytest.mark.parametrize("share", [1, 0.3])
def test_packed_sums_keep_their_bound_beside_gross_weights(precision, gross, share):
    rng = np.random.default_rng(0)
    matrix, x = rare_variants(5000, rng)
    rows = np.flatnonzero(rng.random(len(x)) < share)
    matrix, x = matrix.take_rows(rows), x[rows]
    linear, square = rng.normal(size=(3, len(x))), rng.lognormal(0, 2, len(x))
    linear[:, 7] *= gross
    square[7] *= gross
    origin = np.where(x.mean(axis=0) > 1.9, 2.0, 0.0)
    found, z = sums_of(matrix, linear, square, origin, precision), x - origin
    terms = [(w, z, precision) for w in linear] + [(square, z**2, min(precision, 2.0**-20))]
    for sums, (w, values, step) in zip(found, terms, strict=True):
        bound = step * np.median(abs(w)) * abs(values).sum(axis=0)
        rounding = 1e-14 * abs(w) @ (abs(values) + 2 * origin)  # of double precision itself
        assert np.all(abs(sums - w @ values) <= bound + rounding)
    if precision == ROUGH and gross == 1:  # so the bound is not met by doing no rounding
        assert abs(found[0] - linear[0] @ z).max() > 1e-6


def test_the_errors_of_equal_weights_do_not_add_up():
    """A binary response has two residuals. Rounded alike, they would shift every common variant."""
    rng = np.random.default_rng(0)
    x = rng.binomial(2, 0.9, (40_000, 4)).astype(float)
    residuals = np.where(rng.random(len(x)) < 0.3, 0.7001, -0.3001)
    error = sums_of(pack(x, rng), residuals[None], None, None, ROUGH)[0] - residuals @ x
    assert abs(error).max() < ROUGH * np.sqrt(len(x))


@pytest.mark.parametrize("form", [np.ascontiguousarray, np.asfortranarray])
@pytest.mark.parametrize("unit", [1, 1e-40, 1e40])
def test_rough_sums_of_float32_values_hold_at_any_scale(form, unit):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(6001, 70))
    x[:, :6] = x[:, :6] * [1e25, 1e-25, 1e-38, 0, 0, 1] + [0, 0, 0, 0, 0.1, 3e6]
    x = x.astype(np.float32)
    origin = np.where(np.isin(np.arange(70), [4, 5]), x.mean(axis=0, dtype=float), 0)
    linear, square, z = unit * rng.normal(size=(6, len(x))), unit * rng.random(len(x)), x - origin
    found = sums_of(as_matrix(form(x)), linear, square, origin, ROUGH)
    errors = abs(found - np.vstack([linear @ z, square @ z**2]))
    assert np.all(errors <= 1e-5 * np.vstack([abs(linear) @ abs(z), square @ z**2]))
    assert (errors[0, 6:].max() > 1e-8 * unit) == (unit == 1)  # float32 holds only those weights
    x[17, 40] = np.nan
    found = sums_of(as_matrix(form(x)), linear, square, origin, ROUGH)
    assert np.flatnonzero(np.isnan(found).any(axis=0)).tolist() == [40]


def test_a_gram_matrix_matches_plain_numpy():
    rng = np.random.default_rng(0)
    for n, width in [*rng.choice(SIZES, (CASES, 2)), (2051, 53)]:
        x = np.asfortranarray(rng.normal(size=(n + 3, width)))[3:]
        picks = rng.permutation(width)[: width * 2 // 3] if rng.random() < 0.5 else None
        weights, used = rng.random(n), x if picks is None else x[:, picks]
        expected, first = (used.T * weights) @ used, rng.integers(0, used.shape[1] + 1)
        found = gram(x, weights, picks)
        np.testing.assert_array_equal(found, found.T)
        np.testing.assert_allclose(found, expected, atol=1e-11)
        with workers.limited_to(3):
            np.testing.assert_array_equal(gram(x, weights, picks), found)
            known = expected[:first, :first]
            np.testing.assert_allclose(gram(x, weights, picks, known), expected, atol=1e-11)


def test_sums_by_cell_match_a_product_with_indicators():
    rng = np.random.default_rng(0)
    for n, k, n_cells in rng.choice(SIZES[:-3], (3 * CASES, 3)):
        vectors = scattered(rng.normal(size=(k + 2, n)), rng)
        picks = rng.permutation(k + 2)[:k] if rng.random() < 0.5 else None
        cells, shares = rng.integers(0, n_cells + 1, (3, n)), rng.normal(size=(3, n))
        out = scattered(np.ones((k + 2 * (picks is None), n_cells + 1)), rng)
        kernels.add_by_cell(out, scattered(cells, rng), scattered(shares, rng), vectors, picks)
        spread = (np.eye(n_cells + 1)[cells] * shares[:, :, None]).sum(axis=0)
        expected = 1 + (vectors if picks is None else vectors[picks]) @ spread
        np.testing.assert_allclose(out, expected, atol=1e-11)


@pytest.mark.parametrize("n_rows", [1, 9])
def test_a_cell_beyond_the_sums_is_refused(n_rows):
    ones = np.ones((1, n_rows))
    with pytest.raises(IndexError):
        kernels.add_by_cell(np.zeros((1, 2)), np.full((1, n_rows), 2), ones, ones)


@pytest.mark.parametrize("inward", [False, True])
def test_running_sums_meet_at_the_middle_of_each_block(inward):
    rng = np.random.default_rng(0)
    for half, n_blocks, width in rng.integers([1, 0, 0], [9, 4, 12], (CASES, 3)).tolist():
        values = rng.normal(size=(2 * half * n_blocks, width))
        which, place = np.divmod(np.arange(len(values)), half)
        depth = np.where(which % 2 == inward, half - place, place)
        expected = ((which[:, None] == which) & (depth[:, None] >= depth)) @ values
        kernels.loops.accumulate_halves(values, half, inward)
        np.testing.assert_allclose(values, expected, atol=1e-12)


@pytest.mark.parametrize("storage", [genotypes, other_alleles])
def test_hard_calls_come_out_packed_with_their_gaps(storage):
    rng = np.random.default_rng(0)
    for shape in rng.choice(SIZES, (CASES, 2)).tolist():
        (left, a), (right, b) = storage(tuple(shape), rng), genotypes((shape[0], 3), rng)
        rows, index = some_rows(len(a), rng), rng.permutation(shape[1] + 3)[1:]
        packed = side_by_side(left, right).take_rows(rows).take_columns(index).as_packed()
        x = np.hstack([a, b])[rows][:, index]
        np.testing.assert_array_equal(GenotypeMatrix(packed, len(x)).read(slice(0, len(x))), x)
    assert side_by_side(right, as_matrix(b)).as_packed() is None


def version_with(name):
    command = [sys.executable, "-m", "dvs_mpi", "--version"]
    environment = {**os.environ, kernels.VARIABLE: name}
    return subprocess.run(command, env=environment, capture_output=True, text=True)


def test_the_environment_chooses_the_kernel(kernel):
    assert version_with(kernel).stdout.endswith(f"(kernel: {kernel})\n")
    refused = version_with(f"{kernel}-9")
    assert refused.returncode == 2
    assert f"DVS_MPI_KERNEL={kernel}-9: no such kernel" in refused.stderr
