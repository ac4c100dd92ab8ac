"""One data set in every format: the same rows, the same columns selected, and damage noticed."""

import json
import os
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed
from helpers import exec_on_ranks
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.io import savemat
from sklearn.datasets import dump_svmlight_file

import dvs_mpi
from dvs_mpi.cli.main import main
from dvs_mpi.errors import InputError
from dvs_mpi.io.loading import load_dataset
from dvs_mpi.io.options import InputOptions
from dvs_mpi.matrix import to_dense
from dvs_mpi.model.pilot_rows import pilot_sample
from dvs_mpi.parallel.communicator import Communicator

SHARDS, SEED, TRUE = 3, 5, [2, 11, 19]
RNG = np.random.default_rng(3)
X = RNG.binomial(2, 0.4, (601, 20)).astype(float)  # genotypes, so that PLINK can hold them
Y = (RNG.logistic(size=601) < X[:, TRUE] @ [2.0, -2.0, 1.8] - 1.4).astype(int)
X, Y = X[np.argsort(Y, kind="stable")], np.sort(Y)  # sorted by label, as files often are
NAMES = [f"snp{at}" for at in range(20)]
FRAME = pd.DataFrame(X, columns=NAMES).assign(y=Y)


def save_hdf5(path, **layout):
    with h5py.File(path, "w") as file:
        file.create_dataset("X", data=X, **layout)
        file["y"], file["names"] = Y, NAMES


def save_v73(path, is_sparse):
    """As MATLAB lays it out: a 512-byte preamble, and arrays transposed or in CSC form."""
    with h5py.File(path, "w", userblock_size=512) as file:
        if is_sparse:
            matrix = sparse.csc_array(X)
            file["X/data"] = matrix.data
            file["X/ir"], file["X/jc"] = np.uint64(matrix.indices), np.uint64(matrix.indptr)
            file["X"].attrs["MATLAB_sparse"] = np.uint64(len(X))
        else:
            file.create_dataset("X", data=X.T, chunks=(7, 200), compression="gzip")
        file["Y"] = Y[None, :].astype(float)
        for name in "XY":
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


WRITERS = {
    "a.npy": lambda path: np.save(path, X),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(X, np.uint8)),
    "a.npz": lambda path: np.savez(path, X=X, y=Y),
    "packed.npz": lambda path: np.savez_compressed(path, X=np.asfortranarray(X), y=Y),
    "sparse.npz": lambda path: sparse.save_npz(path, sparse.csr_array(X)),
    "a.mat": lambda path: savemat(path, {"X": X, "Y": Y[:, None]}, do_compression=True),
    "sparse.mat": lambda path: savemat(path, {"X": sparse.csc_array(X), "Y": Y}),
    "v73.mat": lambda path: save_v73(path, is_sparse=False),
    "v73sparse.mat": lambda path: save_v73(path, is_sparse=True),
    "a.h5": save_hdf5,
    "packed.h5": lambda path: save_hdf5(path, chunks=(64, 8), compression="gzip"),
    "a.csv": lambda path: FRAME.to_csv(path, index=False),
    "words.csv": lambda path: FRAME.assign(
        y=[[" no", "NO", "Yes", "yes"][2 * y + at % 2] for at, y in enumerate(Y)]
    ).to_csv(path, sep=";", decimal=",", encoding="utf-16"),
    "a.tsv.gz": lambda path: FRAME.to_csv(path, sep="\t", index=False),
    "a.parquet": lambda path: FRAME.to_parquet(path, row_group_size=170),
    "a.libsvm": lambda path: dump_svmlight_file(X, Y, path, zero_based=False),
    "zero.txt": lambda path: dump_svmlight_file(X, Y, path),
    "a.bed": lambda path: to_bed(path, X, properties={"sid": NAMES, "pheno": Y}),
}
NEED_RESPONSE = {"a.npy", "fortran.npy", "sparse.npz"}
NAMED = {"a.h5", "packed.h5", "a.csv", "words.csv", "a.tsv.gz", "a.parquet", "a.bed"}

SCREEN_ALL = """
import json, sys
from dvs_mpi.cli.main import main
sys.exit(max(main(words) for words in json.loads(sys.argv[1])))
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("formats")
    np.save(folder / "y.npy", Y)
    for name, write in WRITERS.items():
        write(str(folder / name))
    return folder


@pytest.fixture(autouse=True)
def in_folder(folder, monkeypatch):
    monkeypatch.chdir(folder)


def arguments(name):
    return [name, *["--response", "y.npy"] * (name in NEED_RESPONSE)]


def load(path, like, **options):
    response = "y.npy" if like in NEED_RESPONSE else None
    options = InputOptions((str(path),), response=response, **options)
    return load_dataset(options, Communicator(), seed=SEED, pilot_limit=150).dataset


def values(*shards):
    return np.vstack([to_dense(shard.design.read(slice(0, shard.n_rows))) for shard in shards])


@pytest.mark.parametrize("name", WRITERS)
def test_the_rows_and_the_pilot_are_the_tables(name):
    dataset = load(name, name, shards=SHARDS)
    assert [shard.n_rows for shard in dataset.shards] == [201, 200, 200]
    assert_array_equal(values(*dataset.shards), X)
    assert_array_equal(values(dataset.pilot), X[pilot_sample(len(X), SHARDS, SEED, 150)])
    assert (dataset.names == NAMES) == (name in NAMED)
    assert not dataset.warnings


@pytest.mark.parametrize("ranks", [1, 3])
def test_every_format_selects_the_same_columns(ranks, tmp_path):
    common = ["--family", "binomial", "--shards", str(SHARDS), "--seed", str(SEED), "--max-k", "6"]
    commands = [
        ["screen", *arguments(name), *common, "--out", str(tmp_path / name)] for name in WRITERS
    ]
    if ranks == 1:
        assert [main(words) for words in commands] == [0] * len(commands)
    else:
        run = exec_on_ranks(SCREEN_ALL, json.dumps(commands), ranks=ranks)
        assert run.returncode == 0, run.stderr
    expected = dvs_mpi.screen(X, Y, family="binomial", shards=SHARDS, seed=SEED, max_k=6)
    assert expected.support.tolist() == TRUE
    for name in WRITERS:
        result = dvs_mpi.Result.load(tmp_path / name)
        assert result.support.tolist() == TRUE, name
        assert_allclose(result.coef, expected.coef, rtol=1e-4, err_msg=name)
        assert (result.names == [NAMES[at] for at in TRUE]) == (name in NAMED)


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_converts_to_the_same_shards(name, tmp_path):
    out = str(tmp_path / "shards")
    assert main(["shard", *arguments(name), "--shards", "3", "--seed", "5", "--out", out]) == 0
    dataset = load(out, None)
    order = np.concatenate([np.load(f"{out}/shard-00{at}.input_row.npy") for at in range(3)])
    assert_array_equal(values(*dataset.shards), X[order])
    assert (dataset.names == NAMES) == (name in NAMED)


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_predicts_the_same(name, tmp_path):
    model, out = str(tmp_path / "model.json"), str(tmp_path / "out.csv")
    result = dvs_mpi.screen(X, Y, family="binomial", k=3)
    result.save(model)
    assert main(["predict", model, name, "--out", out]) == 0
    expected = result.intercept + X[:, result.support] @ result.coef
    assert_allclose(pd.read_csv(out)["linear_predictor"], expected, atol=1e-12)


@pytest.mark.parametrize("name", sorted(set(WRITERS) - {"a.libsvm", "zero.txt"}))
@pytest.mark.parametrize("damage", ["cut", "noise"])
def test_a_damaged_file_is_refused_by_name(name, damage, tmp_path):
    content = Path(name).read_bytes()
    cut = content[: len(content) * 2 // 3 + 1]
    noise = np.random.default_rng(0).bytes(len(content))
    (tmp_path / name).write_bytes(cut if damage == "cut" else noise)
    for companion in ("a.fam", "a.bim"):
        os.link(companion, tmp_path / companion)
    with pytest.raises(InputError, match=name):
        values(*load(tmp_path / name, name).shards)
