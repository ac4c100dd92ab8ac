"""Numbers that stand for a missing value."""

import h5py
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from dvs_mpi.errors import InputError

RNG = np.random.default_rng(2)
X = RNG.integers(20, 60, (40, 3))
Y = RNG.integers(1, 5, 40)
X[[1, 7], 2], Y[4] = -999, -999
COMPLETE = np.delete(np.arange(40), [1, 4, 7])


@pytest.mark.parametrize("name", ["a.csv", "a.parquet", "a.npz", "a.npy", "sparse.npz"])
def test_a_code_is_pointed_out_and_can_be_given(load, small_blocks, name):
    frame = pd.DataFrame(X).add_prefix("x").assign(y=Y)
    frame.to_csv("a.csv", index=False)
    frame.to_parquet("a.parquet")
    np.savez("a.npz", X=X, y=Y)
    np.save("a.npy", X)
    np.save("y.npy", Y)
    sparse.save_npz("sparse.npz", sparse.csr_array(X))
    options = {"response": "y.npy"} if name in ("a.npy", "sparse.npz") else {}
    warning = load(name, **options).warnings
    assert "'the response'" in warning and "--missing-codes -999" in warning
    assert "'x2'" in warning or name == "sparse.npz"
    options |= {"missing_codes": (-999.0,), "ranks": 2}
    with pytest.raises(InputError, match="is missing"):
        load(name, **options)
    whole = load(name, missing="drop", **options)
    assert (whole.x.tolist(), whole.y.tolist()) == (X[COMPLETE].tolist(), Y[COMPLETE].tolist())
    assert_allclose(load(name, missing="mean", **options).x[1, 2], X[COMPLETE, 2].mean())


@pytest.mark.parametrize("seed", range(5))
def test_ordinary_data_get_no_warning(load, seed):
    rng = np.random.default_rng(seed)
    x = np.hstack(
        [
            rng.negative_binomial(1, 0.4, (300, 200)),
            rng.integers(-9, 100, (300, 50)),
            rng.integers(0, 2, (300, 20)) * 255,
            np.rint(rng.normal(0, 3, (300, 100))),
        ]
    )
    np.savez("a.npz", X=x, y=rng.normal(size=300))
    assert load("a.npz").warnings == ""


def test_codes_that_a_file_declares(load):
    with h5py.File("a.h5", "w") as file:
        file["X"] = np.where(X == -999, 1e20, X).astype(np.float32)
        file["y"] = np.where(Y == -999, -(2**31), Y).astype(np.int32)  # R's NA
        file["X"].attrs["_FillValue"] = 1e20
    whole = load("a.h5", missing="drop", ranks=2)
    assert (whole.x.tolist(), whole.y.tolist()) == (X[COMPLETE].tolist(), Y[COMPLETE].tolist())


@pytest.mark.parametrize("name", ["g.raw", "g.parquet"])
def test_plinks_export_keeps_plinks_codes(load, name):
    status = np.array([1, 2, 0, -9] * 10)
    head = {"FID": 0, "IID": range(500, 540), "PAT": 0, "MAT": 0, "SEX": 1, "PHENOTYPE": status}
    frame = pd.DataFrame({**head, "rs1_A": X[:, 0] % 3})
    frame.to_csv("g.raw", sep=" ", index=False)
    frame.to_parquet("g.parquet")
    with pytest.raises(InputError, match="column 'PHENOTYPE' is missing"):
        load(name, family="gaussian")
    whole = load(name, missing="drop", family="binomial", ranks=3)
    assert (whole.names, whole.y.tolist()) == (["SEX", "rs1_A"], [1, 2] * 10)
