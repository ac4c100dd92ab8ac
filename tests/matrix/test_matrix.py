import tracemalloc

import numpy as np
import pytest
from scipy import sparse

import dvs_mpi
from dvs_mpi.matrix import ColumnSubset, RowSubset, as_matrix, kernels
from dvs_mpi.matrix import base as design

FORMS = {
    "float64": lambda x: x,
    "column-major": np.asfortranarray,
    "strided": lambda x: np.repeat(x, 2, axis=1)[:, ::2],
    "big-endian": lambda x: x.astype(">f8"),
    **{
        name: lambda x, name=name: x.astype(name)
        for name in ("float32", "float16", "uint8", "int64")
    },
    "csr": sparse.csr_array,
    "csc": sparse.csc_matrix,
    "coo-uint8": lambda x: sparse.coo_array(x.astype("uint8")),
    "row-subset": lambda x: RowSubset(as_matrix(np.repeat(x, 2, 0)), np.arange(0, 2 * len(x), 2)),
    "column-subset": lambda x: ColumnSubset(as_matrix(x[:, ::-1]), np.arange(x.shape[1])[::-1]),
}


@pytest.fixture(params=[(1, 4000), (3, 4000), (3, 40000)], ids=["alone", "by-columns", "by-rows"])
def small_blocks(request, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", str(request.param[0]))
    monkeypatch.setattr(kernels, "TILE_BYTES", request.param[1])
    monkeypatch.setattr(kernels, "SMALL_PRODUCT", 100)
    monkeypatch.setattr(kernels, "SINGLE_SUM_ROWS", 40)
    monkeypatch.setattr(kernels, "SHIFTED_VALUES", 200)
    monkeypatch.setattr(kernels, "VALUES_PER_THREAD", 100)
    monkeypatch.setattr(design, "BLOCK_VALUES", 2000)


def sums_of(matrix, linear, square, origin):
    wrapped = as_matrix(matrix)
    out = np.zeros((len(linear) + 1, wrapped.n_columns))
    wrapped.add_sums(out, linear, square, origin)
    return out


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shifted", [False, True])
def test_every_form_gives_the_same_sums_and_columns(form, shifted, small_blocks):
    rng = np.random.default_rng(0)
    x = rng.integers(0, 250, (97, 131)) * (rng.random((97, 131)) < 0.3).astype(float)
    linear, square = rng.normal(size=(3, 97)), rng.random(97)
    origin = rng.integers(0, 9, 131) * (rng.random(131) < 0.1) * 1.0 if shifted else None
    z = x - (origin if shifted else 0)
    expected = np.vstack([linear @ z, square @ z**2])
    scale = np.abs(expected).max(axis=1, keepdims=True)
    found = sums_of(FORMS[form](x), linear, square, origin)
    np.testing.assert_allclose(
        found / scale, expected / scale, atol=1e-6 if "32" in form else 1e-13
    )
    index, rows = np.array([7, 130, 0]), np.array([3, 4, 96])
    wrapped = as_matrix(FORMS[form](x))
    np.testing.assert_array_equal(wrapped.columns(index), x[:, index])
    np.testing.assert_array_equal(wrapped.take_rows(rows).columns(index), x[rows][:, index])


@pytest.mark.parametrize("size", [1e25, 1e-30])
def test_float32_squares_neither_overflow_nor_vanish(size):
    x = (np.random.default_rng(0).normal(size=(50, 4)) * [1, size, 1, 1]).astype(np.float32)
    found = sums_of(x, np.ones((1, 50)), np.ones(50), None)
    np.testing.assert_allclose(found[1], (x.astype(float) ** 2).sum(axis=0), rtol=1e-6)


def test_float32_sums_stay_accurate_over_a_million_rows():
    x = np.full((1_000_000, 2), 0.1, dtype=np.float32)
    found = sums_of(x, np.ones((1, len(x))), np.ones(len(x)), None)
    np.testing.assert_allclose(found[:, 0], [1e5, 1e4], rtol=2e-5)


def test_repeated_sparse_entries_add_up_and_the_input_is_untouched():
    matrix = sparse.csr_array(([1.0, 2.0], [0, 0], [0, 2]), shape=(1, 2))
    assert sums_of(matrix, np.ones((1, 1)), np.ones(1), None).tolist() == [[3, 0], [9, 0]]
    assert matrix.nnz == 2


@pytest.mark.parametrize("form", ["uint8", "float32", "sparse"])
@pytest.mark.parametrize("setting", [{}, {"refine": True}, {"as_published": True}])
def test_screening_makes_no_whole_copy_of_a_shard(form, setting):
    rng = np.random.default_rng(0)
    x = (rng.integers(0, 50, (1500, 8000), dtype=np.uint8) == 0).astype(np.uint8)
    y = 5.0 * x[:, 3] + rng.normal(size=1500)
    x = sparse.csr_array(x) if form == "sparse" else x.astype(form)
    tracemalloc.start()
    result = dvs_mpi.screen(x, y, max_k=3, **setting)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.support.tolist() == [3]
    assert peak < 1500 * 8000 * 1.5  # a float32 copy would take 4 bytes a value
