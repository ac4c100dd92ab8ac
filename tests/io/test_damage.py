"""A damaged sparse index or a short file is an error that names the file, in every format."""

import os
import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy import io, sparse

from dvs_mpi.cli.main import main
from dvs_mpi.errors import InputError

X = sparse.csr_array(np.random.default_rng(0).poisson(0.7, (30, 9)).astype(float))
Y = np.arange(30.0)


def arrays(layout):
    matrix = X.asformat(layout)
    return {name: getattr(matrix, name).copy() for name in ("data", "indices", "indptr")}


def npz(layout, parts):
    np.savez("a.npz", format=layout, shape=X.shape, y=Y, **parts)
    return "a.npz"


def hdf5(layout, parts):
    with h5py.File("a.h5", "w") as file:
        file["y"] = Y
        file.create_group("X").update(parts)
        file["X"].attrs.update({"shape": X.shape, "encoding-type": f"{layout}_matrix"})
    return "a.h5"


def matlab_v73(layout, parts):
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        file["y"] = Y
        ir, jc = (parts[name].astype(np.uint64) for name in ("indices", "indptr"))
        file.create_group("X").update({"data": parts["data"], "ir": ir, "jc": jc})
        file["X"].attrs.update({"MATLAB_class": "double", "MATLAB_sparse": X.shape[0]})
    return "a.mat"


def matlab_v5(layout, parts):
    """SciPy writes only sound matrices, so their bytes are replaced afterwards."""
    io.savemat("a.mat", {"X": X.tocsc(), "y": Y})
    content = Path("a.mat").read_bytes()
    for name, sound in arrays("csc").items():
        kind = 9 if name == "data" else 5
        old, new = (struct.pack("=II", kind, a.nbytes) + a.tobytes() for a in (sound, parts[name]))
        assert old in content
        content = content.replace(old, new.ljust(len(old), b"\0"))
    Path("a.mat").write_bytes(content)
    return "a.mat"


def folder(layout, parts):
    np.savez("sound.npz", format="csr", shape=X.shape, y=Y, **arrays("csr"))
    assert main(["shard", "sound.npz", "--shards", "1", "--keep-order", "--out", "a"]) == 0
    for name, values in parts.items():
        np.save(f"a/shard-000.X.{name}.npy", values)
    return "a"


WRITERS = [
    (npz, "csr"),
    (npz, "csc"),
    (hdf5, "csr"),
    (hdf5, "csc"),
    (matlab_v73, "csc"),
    (matlab_v5, "csc"),
    (folder, "csr"),
]


@pytest.mark.parametrize(("write", "layout"), WRITERS)
def test_the_sound_matrix_is_read(load, write, layout):
    np.testing.assert_array_equal(load(write(layout, arrays(layout))).x, X.toarray())


@pytest.mark.parametrize(("write", "layout"), WRITERS)
@pytest.mark.parametrize(
    ("name", "at", "value"),
    [
        ("indices", 3, 10**6),
        ("indices", -1, 30),
        ("indices", 3, -1),
        ("indptr", 2, 10**6),
        ("indptr", 2, -4),
        ("indptr", 0, -5),
        ("indptr", -1, 10**6),
        ("indices", -1, None),
        ("indptr", -1, None),
        ("data", -1, None),
    ],
)
def test_a_damaged_index_is_refused_by_name(load, write, layout, name, at, value):
    if (write, name, value) == (matlab_v73, "indptr", None):
        pytest.skip("there the pointers state the width, so this is a sound, narrower matrix")
    parts = arrays(layout)
    if value is None:
        parts[name] = np.delete(parts[name], at)
    else:
        parts[name][at] = value
    path = write(layout, parts)
    with pytest.raises(InputError, match=r"^a(\.\w+|/shard-000\.X\.\w+\.npy): "):
        load(path)


@pytest.mark.parametrize("name", ["X.data", "X.indices", "X.indptr", "X.shape", "y"])
@pytest.mark.parametrize("left", [0, 20, -1])
def test_a_short_file_of_a_sparse_shard_is_refused_by_name(load, name, left):
    path = f"{folder('csr', {})}/shard-000.{name}.npy"
    os.truncate(path, left % os.path.getsize(path))
    with pytest.raises(InputError, match=f"^{path}: .*truncated"):
        load("a")
