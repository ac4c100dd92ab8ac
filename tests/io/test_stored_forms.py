"""Matrices in files, with every dtype and byte order of values and of sparse indices."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from dvs_mpi.errors import InputError

SHAPE = (50, 20)
DTYPES = ["?", "i1", "u1", ">i2", "u4", ">u8", "f2", ">f2", "f4", ">f8", "g"]
INDEX_DTYPES = ["i2", "u2", ">u2", "i4", ">i4", "u4", "i8", ">i8", "u8"]


def example(dtype, rng):
    """Counts, and what they mean in that dtype."""
    values = rng.integers(1, 100, SHAPE) * (rng.random(SHAPE) < 0.3)
    np.save("y.npy", rng.normal(size=len(values)))
    return values, values.astype(dtype).astype(float)


def stored_as(values, dtype):
    """Booleans keep the counts as their bytes."""
    return values.astype(np.uint8).view(bool) if dtype == "?" else values.astype(dtype)


def assert_loads_as(whole, expected):
    assert_array_equal(whole.x.astype(float), expected)
    sums, index = np.zeros((2, SHAPE[1])), np.arange(SHAPE[1])
    for shard in whole.shards:
        ones = np.ones(shard.design.n_rows)
        shard.design.add_sums(sums, ones[None], ones, None)
    assert_allclose(sums, [expected.sum(axis=0), (expected**2).sum(axis=0)])
    assert_array_equal(np.vstack([shard.design.columns(index) for shard in whole.shards]), expected)


@pytest.mark.parametrize("dtype", DTYPES)
def test_dense_files(load, dtype):
    values, expected = example(dtype, np.random.default_rng(0))
    array = stored_as(values, dtype)
    np.save("rows.npy", array)
    np.save("columns.npy", np.asfortranarray(array))
    np.savez("rows.npz", X=array)
    np.savez("columns.npz", X=np.asfortranarray(array))
    for name, compression in [("plain.h5", None), ("packed.h5", "gzip")]:
        with h5py.File(name, "w") as file:
            file.create_dataset("X", data=array, compression=compression)
    for name in ("rows.npy", "columns.npy", "rows.npz", "columns.npz", "plain.h5", "packed.h5"):
        assert_loads_as(load(name, response="y.npy", shards=2), expected)


@pytest.mark.parametrize("layout", ["csr", "csc"])
@pytest.mark.parametrize("dtype", DTYPES)
def test_compressed_sparse_files(load, dtype, layout):
    rng = np.random.default_rng([DTYPES.index(dtype), layout == "csr"])
    values, expected = example(dtype, rng)
    matrix = sparse.csr_array(values).asformat(layout)
    arrays = {
        "data": stored_as(matrix.data, dtype),
        "indices": matrix.indices.astype(rng.choice(["i1", "u1", *INDEX_DTYPES])),
        "indptr": matrix.indptr.astype(rng.choice(INDEX_DTYPES)),
        "shape": np.array(SHAPE),
    }
    np.savez("a.npz", format=layout, **arrays)
    with h5py.File("a.h5", "w") as file:
        file.create_group("X").update(arrays)
    for name in ("a.npz", "a.h5"):
        assert_loads_as(load(name, response="y.npy", shards=2), expected)
    if layout == "csr":
        Path("shards").mkdir()
        for name, array in arrays.items():
            np.save(f"shards/part.X.{name}.npy", array)
        Path("y.npy").rename("shards/part.y.npy")
        assert_loads_as(load("shards"), expected)


@pytest.mark.parametrize("layout", ["coo", "bsr", "dia"])
@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
def test_other_sparse_formats_in_npz(load, layout):
    rng = np.random.default_rng(1)
    for dtype in DTYPES:
        values, expected = example(dtype, rng)
        sparse.save_npz("a.npz", sparse.csr_array(values).asformat(layout))
        with np.load("a.npz") as archive:
            arrays = dict(archive)
        arrays["data"] = stored_as(arrays["data"], dtype)
        for name in sorted({"indices", "indptr", "row", "col", "coords"} & set(arrays)):
            arrays[name] = arrays[name].astype(rng.choice(INDEX_DTYPES))
        np.savez("a.npz", **arrays)
        try:
            assert_loads_as(load("a.npz", response="y.npy"), expected)
        except InputError as error:  # SciPy's own reader may refuse a dtype that it never writes
            assert dtype == "f2" or dtype.startswith(">")
            assert str(np.dtype(dtype)) in str(error)


def test_complex_sparse_values_are_refused_by_name(load):
    values, _ = example("f8", np.random.default_rng(2))
    for layout in ("csr", "csc", "coo"):
        sparse.save_npz("a.npz", sparse.csr_array(values * 1j).asformat(layout))
        with pytest.raises(InputError, match=r"a\.npz.*complex128"):
            load("a.npz", response="y.npy")
