"""Every form in which NumPy and SciPy can hold the same numbers, against plain NumPy."""

import pickle
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import dvs_mpi
from dvs_mpi.matrix import as_matrix, kernels, one_below_another, to_dense

SHAPE = (100, 36)  # more than one whole tile of the widest kernel, in both orders
NATIVE = [np.dtype(code) for code in "?bBhHiIlLqQefdg"]
DTYPES = NATIVE + [dtype.newbyteorder() for dtype in NATIVE if dtype.itemsize > 1]
INDEX_DTYPES = [dtype for dtype in DTYPES if dtype.kind in "iu"]
FORMATS = ["csr", "csc", "coo", "bsr", "dia", "lil", "dok"]


@pytest.fixture(params=kernels.available())
def kernel(request, monkeypatch):
    monkeypatch.setattr(kernels, "KERNEL", request.param)
    monkeypatch.setattr(kernels, "loops", kernels.available()[request.param])


def counts(rng, share=0.5):
    return rng.integers(1, 100, SHAPE) * (rng.random(SHAPE) < share)


def stored_as(values, dtype, rng):
    """A true Boolean gets any byte but zero."""
    if dtype.kind != "b":
        return values.astype(dtype)
    return np.where(values, rng.integers(1, 256, values.shape), 0).astype(np.uint8).view(bool)


def meaning(values, dtype):
    return (values != 0 if dtype.kind == "b" else values).astype(float)


def backwards(array):
    return np.flip(np.flip(array).copy())


def with_gaps(array):
    return np.repeat(array, 2, axis=-1)[..., ::2]


def unaligned(array):
    return np.frombuffer(b"\0" + array.tobytes(), array.dtype, offset=1).reshape(array.shape)


LAYOUTS = [np.ascontiguousarray, np.asfortranarray, backwards, with_gaps, unaligned]


def assert_reads_as(matrix, expected, rng):
    """The pass, gathers and copies, over the whole matrix and over some rows and columns."""
    rows = np.flatnonzero(rng.random(len(expected)) < 0.7)
    index = rng.permutation(expected.shape[1])[:3]
    for view, x in [
        (matrix, expected),
        (matrix.take_rows(rows), expected[rows]),
        (matrix.take_columns(index), expected[:, index]),
        (matrix.take_columns(index).in_memory(), expected[:, index]),
    ]:
        everything, chosen = slice(0, len(x)), np.array([2, 0])
        assert_array_equal(to_dense(view.read(everything)).astype(float), x)
        assert_array_equal(view.columns(chosen), x[:, chosen])
        placed = np.zeros((len(x), 2), order="F")
        view.put_columns(placed, np.arange(2), chosen, everything)
        assert_array_equal(placed, x[:, chosen])
        assert_array_equal(view.totals()[0], x.sum(axis=0))
        weights, sums = rng.random(len(x)), np.zeros((2, x.shape[1]))
        view.add_sums(sums, weights[None], weights, None)
        assert_allclose(sums, [weights @ x, weights @ x**2])


@pytest.mark.usefixtures("kernel")
def test_every_dense_dtype_and_layout_is_read_in_place():
    rng = np.random.default_rng(0)
    for dtype, layout in product(DTYPES, LAYOUTS):
        values = counts(rng)
        array = layout(stored_as(values, dtype, rng))
        before = array.tobytes()
        matrix = as_matrix(array)
        assert np.shares_memory(matrix.matrix, array)
        assert_reads_as(matrix, meaning(values, dtype), rng)
        assert array.tobytes() == before


@pytest.mark.usefixtures("kernel")
def test_broadcast_arrays_and_the_matrix_class():
    rng = np.random.default_rng(1)
    for dtype in DTYPES:
        values = counts(rng)
        array, expected = stored_as(values, dtype, rng), meaning(values, dtype)
        assert_reads_as(as_matrix(array.view(np.matrix)), expected, rng)
        for part in (np.s_[:1], np.s_[:, :1]):
            matrix = as_matrix(np.broadcast_to(array[part], SHAPE))
            assert_reads_as(matrix, np.broadcast_to(expected[part], SHAPE), rng)


def odd_sparse(values, layout, kind, dtype, rng):
    """Each of its arrays is replaced by one of another dtype and layout."""
    build = getattr(sparse, f"{layout}_{kind}")
    if layout in ("lil", "dok"):
        return build(values.astype(bool if dtype.kind == "b" else np.int16))
    matrix = build(values, blocksize=(2, 3)) if layout == "bsr" else build(values)

    def rearranged(array):
        return LAYOUTS[rng.integers(len(LAYOUTS))](array)

    def retyped(index):
        fitting = [each for each in INDEX_DTYPES if np.array_equal(index.astype(each), index)]
        return rearranged(index.astype(fitting[rng.integers(len(fitting))]))

    matrix.data = rearranged(stored_as(matrix.data, dtype, rng))
    if hasattr(matrix, "coords"):
        matrix.coords = tuple(map(retyped, matrix.coords))
    else:
        for name in ("indices", "indptr", "row", "col", "offsets"):
            if hasattr(matrix, name):
                setattr(matrix, name, retyped(getattr(matrix, name)))
    return matrix


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
@pytest.mark.parametrize("layout", FORMATS)
def test_every_sparse_form_is_read_and_left_as_it_was(layout):
    rng = np.random.default_rng(FORMATS.index(layout))
    for dtype, kind in product(DTYPES, ["array", "matrix"]):
        values = counts(rng, share=rng.choice([0, 0.03, 0.03, 0.3]))
        given = odd_sparse(values, layout, kind, dtype, rng)
        before = pickle.dumps(given)
        assert_reads_as(as_matrix(given), meaning(values, dtype), rng)
        assert pickle.dumps(given) == before


@pytest.mark.usefixtures("kernel")
def test_sparse_booleans_of_any_byte():
    rng = np.random.default_rng(2)
    values = counts(rng)
    given = sparse.csr_array(values)
    given.data = stored_as(given.data, np.dtype(bool), rng)
    assert_reads_as(as_matrix(given), (values != 0).astype(float), rng)


@pytest.mark.parametrize("build", [sparse.csr_array, sparse.csr_matrix])
@pytest.mark.parametrize("dtype", [np.int32, np.int64])
def test_an_ordinary_csr_matrix_is_not_copied(build, dtype):
    given = build(counts(np.random.default_rng(3)))
    given.indices, given.indptr = given.indices.astype(dtype), given.indptr.astype(dtype)
    held = as_matrix(given).matrix
    for name in ("data", "indices", "indptr"):
        assert np.shares_memory(getattr(held, name), getattr(given, name))


def test_indices_changed_after_scipy_found_them_sorted():
    rng = np.random.default_rng(4)
    values = counts(rng)
    given = sparse.csr_array(values)
    assert given.has_canonical_format
    given.indices //= 2  # merges each pair of columns
    expected = np.zeros(SHAPE)
    expected[:, : SHAPE[1] // 2] = values[:, ::2] + values[:, 1::2]
    assert_reads_as(as_matrix(given), expected, rng)


def test_a_diagonal_far_outside_the_matrix_holds_nothing():
    given = sparse.dia_array((np.ones((2, 3)), [1, 2]), shape=(3, 3))
    given.offsets = np.array([1, 2**32])
    assert_array_equal(as_matrix(given).columns(np.arange(3)), np.eye(3, k=1))


@pytest.mark.parametrize("dtype", ["f2", ">f8"])
def test_dense_rows_that_scipy_cannot_hold_stack_with_sparse_ones(dtype):
    rng = np.random.default_rng(5)
    values = counts(rng)
    parts = [as_matrix(values[:40].astype(dtype)), as_matrix(sparse.csr_array(values[40:]))]
    assert_reads_as(one_below_another(parts), values, rng)


@pytest.mark.parametrize("dtype", ["c16", "m8[s]", "M8[s]", "V8"])
def test_other_dtypes_are_refused_by_name(dtype):
    given = sparse.csr_array(np.eye(3))
    given.data = np.zeros(3, dtype)
    for matrix in (given, np.zeros((3, 3), dtype)):
        with pytest.raises(dvs_mpi.InputError) as caught:
            as_matrix(matrix)
        assert str(np.dtype(dtype)) in str(caught.value)


def test_a_screen_gives_one_answer_for_equal_matrices():
    rng = np.random.default_rng(6)
    values = counts(rng) != 0
    y = 3 * values[:, 1] + rng.normal(size=len(values))
    expected = np.polyfit(values[:, 1], y, 1)[0]
    narrow = sparse.csr_array(values)
    narrow.indices = narrow.indices.astype(np.uint8)
    for given in (stored_as(values, np.dtype(bool), rng), narrow):
        result = dvs_mpi.screen(given, y, refine=True)
        assert result.support.tolist() == [1]
        assert_allclose(result.coef, [expected], rtol=1e-6)
