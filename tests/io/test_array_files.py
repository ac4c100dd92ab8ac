"""NumPy, MATLAB, HDF5 and Parquet files: their conventions, and what is refused."""

import os
import pickle
import sys
from decimal import Decimal
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.io import savemat

from dvs_mpi.errors import InputError

X = np.random.default_rng(0).poisson(0.8, (11, 4)).astype(np.float32)
Y = np.arange(11.0)
WORDS = ["yes", "no", "no"] * 3 + ["yes", "no"]
NAMES = ["a", "bb", "ç", "d"]


def is_mapped(array):
    while array is not None and not isinstance(array, np.memmap):
        array = getattr(array, "base", None)
    return array is not None


def test_plain_files_are_mapped_and_not_scanned(load):
    np.save("X.npy", np.where(X == 2, np.nan, X))
    np.save("y.npy", Y)
    with h5py.File("a.h5", "w", userblock_size=512) as file:
        file["X"], file["y"] = np.load("X.npy"), Y
    for whole in (load("X.npy", response="y.npy", shards=2), load("a.h5", shards=2)):
        assert all(is_mapped(shard.design.matrix) for shard in whole.shards)
        assert whole.x.dtype == np.float32
        assert_array_equal(whole.x, np.load("X.npy"))
        assert whole.shards[1].place(1).endswith("row 7")


def test_arrays_are_chosen_by_name(load):
    np.savez("a.npz", train=X.T, test=X, sick=WORDS, w=Y, columns=NAMES)
    with pytest.raises(InputError, match=r"'train', 'test'.* --matrix"):
        load("a.npz")
    whole = load("a.npz", matrix="train", transpose=True, response="sick", weights="w", drop=("ç",))
    assert whole.names == ["a", "bb", "d"]
    assert_array_equal(whole.x, X[:, [0, 1, 3]])
    assert whole.y.tolist() == WORDS
    assert_array_equal(whole.joined("weights"), Y)


def test_a_transposed_matrix_is_not_guessed(load):
    np.savez("a.npz", X=X.T, y=Y)
    with pytest.raises(InputError, match=r"11 values for the 4 rows .* --transpose"):
        load("a.npz")


def test_a_column_of_the_matrix_as_the_response(load):
    np.save("a.npy", np.column_stack([X, Y]))
    whole = load("a.npy", response="-1", drop=("0",), ranks=2)
    assert_array_equal(whole.x, X[:, 1:])
    assert_array_equal(whole.y, Y)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
@pytest.mark.parametrize("transpose", [False, True])
def test_sparse_layouts(load, small_blocks, layout, transpose):
    sparse.save_npz("a.npz", sparse.csr_array(X.T if transpose else X).asformat(layout))
    np.save("y.npy", Y)
    whole = load("a.npz", response="y.npy", transpose=transpose, ranks=2)
    assert_array_equal(whole.x, X)
    assert sparse.issparse(whole.shards[0].design.read(slice(0, 1)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"indices": [0, 99]}, "corrupt"),
        ({"indptr": [0, 3, 2]}, "corrupt"),
        ({"shape": [2, 10**12]}, "1,000,000,000,000 columns; the limit is"),
        ({"shape": [10**12, 2]}, "1,000,000,000,000 rows; the limit is"),
    ],
)
def test_a_bad_sparse_file(load, change, message):
    good = {"data": [1, 1], "indices": [0, 1], "indptr": [0, 1, 2], "shape": [2, 2]}
    np.savez("a.npz", format="csr", y=[0, 1], **good | change)
    with pytest.raises(InputError, match=message):
        load("a.npz")


class Trap:
    def __reduce__(self):
        return os.mkdir, ("unpickled",)


def test_nothing_is_unpickled(load):
    objects = np.full((11, 4), Trap())
    np.save("a.npy", objects)
    np.savez("b.npz", X=objects, y=Y)
    np.savez("c.npz", X=X, y=objects[:, 0])
    Path("d.npy").write_bytes(pickle.dumps(objects))
    for name in ("a.npy", "b.npz", "c.npz", "d.npy"):
        with pytest.raises(InputError, match=r"pickle.* never loaded"):
            load(name)
    np.savez("e.npz", X=X, y=Y, names=objects[0])
    assert "go without names" in load("e.npz").warnings
    assert not os.path.exists("unpickled")


def test_matlab_text(load):
    savemat("a.mat", {"X": X, "Y": np.array(WORDS, dtype=object), "names": NAMES})
    whole = load("a.mat")
    assert (whole.y.tolist(), whole.names) == (WORDS, NAMES)


def test_a_matlab_element_of_unknown_type(load):
    savemat("a.mat", {"X": X, "Y": Y})
    content = bytearray(Path("a.mat").read_bytes())
    content[content.index(X.tobytes("F")) - 8] = 200
    Path("a.mat").write_bytes(content)
    with pytest.raises(InputError, match="no known type"):
        load("a.mat")


def test_matlab_v73_text(load):
    def put(file, name, values, kind):
        file[name] = values
        file[name].attrs["MATLAB_class"] = np.bytes_(kind)
        return file[name].ref

    def units(*words):
        return np.array([[ord(c) for c in word] for word in words], np.uint16).T

    with h5py.File("a.mat", "w", userblock_size=512) as file:
        put(file, "X", X.T, "single")
        put(file, "names", units(*(name.ljust(2) for name in NAMES)), "char")
        cells = [put(file, f"#refs#/{i}", units(word), "char") for i, word in enumerate(WORDS)]
        put(file, "Y", np.array([cells], dtype=h5py.ref_dtype), "cell")
    with open("a.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    whole = load("a.mat")
    assert_array_equal(whole.x, X)
    assert (whole.y.tolist(), whole.names) == (WORDS, NAMES)


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_anndata_layout(load, small_blocks, layout):
    matrix = sparse.csr_array(X).asformat(layout)
    with h5py.File("a.h5ad", "w") as file:
        for key in ("data", "indices", "indptr"):
            file[f"X/{key}"] = getattr(matrix, key)
        file["X"].attrs.update({"encoding-type": f"{layout}_matrix", "shape": X.shape})
        file["var/_index"] = NAMES
        file["obs/sick/categories"] = ["no", "yes"]
        file["obs/sick/codes"] = [int(word == "yes") for word in WORDS]
    whole = load("a.h5ad", response="sick", ranks=2)
    assert_array_equal(whole.x, X)
    assert (whole.y.tolist(), whole.names) == (WORDS, NAMES)


@pytest.mark.parametrize("transpose", [False, True])
def test_a_compressed_dataset_serves_columns_and_sums(load, small_blocks, transpose):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("X", data=(X.T if transpose else X).astype(">f4"), compression="gzip")
        file["y"] = Y
    design = load("a.h5", transpose=transpose, shards=2).shards[1].design
    rows, columns = np.array([0, 4]), np.array([3, 0, 3])
    assert_array_equal(design.columns(columns, rows), X[6:][rows][:, columns])
    out, linear, origin = np.zeros((2, 4)), Y[None, :5], np.arange(4.0)
    design.add_sums(out, linear, Y[6:], origin)
    assert_allclose(out, [Y[:5] @ (X[6:] - origin), Y[6:] @ (X[6:] - origin) ** 2])


def test_parquet_types(load):
    frame = pd.DataFrame(
        {
            "flag": [True, False, True],
            "count": pd.array([1, None, 3], dtype="Int8"),
            "price": [Decimal("1.5"), Decimal("2.5"), Decimal("4.0")],
            "price.net": np.float32([1, 2, 3]),
            "site": ["a", "b", "a"],
            "y": pd.Categorical(["yes", "no", "no"]),
        },
        index=pd.Index([7, 5, 6], name="patient"),
    )
    frame.to_parquet("a.parquet")
    assert load("a.parquet", missing="mean").shards[0].factors == [4]
    frame.assign(site=pd.date_range("2020", periods=3)).to_parquet("b.parquet")
    with pytest.raises(InputError, match=r"column 'site' is of type timestamp.*--drop"):
        load("b.parquet")
    with pytest.raises(InputError, match=r"a\.parquet: row 1: column 'count' is missing"):
        load("a.parquet", drop=("site",))
    whole = load("a.parquet", drop=("site",), missing="mean")
    assert whole.x.tolist() == [[1, 1, 1.5, 1], [0, 2, 2.5, 2], [1, 3, 4, 3]]
    assert whole.y.tolist() == ["yes", "no", "no"]


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("a.parquet", "pyarrow", "parquet"),
        ("a.h5", "h5py", "hdf5"),
        ("a.svm", "sklearn.datasets", "libsvm"),
    ],
)
def test_a_missing_extra_names_its_install_command(load, monkeypatch, name, module, extra):
    Path(name).write_text("1 1:1")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"pip install .*\[{extra}\]"):
        load(name)
