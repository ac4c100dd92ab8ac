import os
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import make_data, run_on_ranks
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from dvs_mpi import Result
from dvs_mpi.cli.main import main
from dvs_mpi.io.loading import load_dataset
from dvs_mpi.io.options import InputOptions
from dvs_mpi.model.pilot_rows import pilot_sample
from dvs_mpi.parallel.communicator import Communicator

X, Y, TRUE = make_data("binomial", rows=400, columns=6)
X, Y = X[np.argsort(Y, kind="stable")], np.sort(Y)
FRAME = pd.DataFrame(X, columns=list("abcdef")).assign(y=np.where(Y > 0, "yes", "no"))


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("a.csv", index=False)


def shard(*words):
    return main(["shard", *words, "--out", "out"])


def stored(key):
    return [np.load(path) for path in sorted(Path("out").glob(f"*.{key}.npy"))]


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def load(path):
    return load_dataset(InputOptions((path,)), Communicator())


def test_rows_are_spread_and_the_first_shard_is_the_pilots_sample():
    FRAME.assign(w=np.arange(400), t=2.0).to_csv("a.csv", index=False)
    assert shard("a.csv", "--shards", "3", "--seed", "7", "--weights", "w", "--exposure", "t") == 0
    rows = stored("input_row")
    assert_array_equal(rows[0], pilot_sample(400, 3, 7, None))
    assert [len(part) for part in rows] == [134, 133, 133]
    assert all(abs(Y[part].mean() - Y.mean()) < 0.1 for part in rows)
    order = np.concatenate(rows)
    assert sorted(order) == list(range(400))
    assert_array_equal(np.vstack(stored("X")), X[order])
    assert np.concatenate(stored("y")).tolist() == FRAME.y[order].tolist()
    assert_array_equal(np.concatenate(stored("weights")), order)
    assert_allclose(load("out").dataset.shards[2].offset, np.log(2))


def test_the_folder_gives_the_files_result():
    shard("a.csv", "--shards", "3")
    for data, out in (("a.csv", "file.json"), ("out", "folder.json")):
        assert main(["screen", data, "--family", "binomial", "--shards", "3", "--out", out]) == 0
    of_file, of_folder = Result.load("file.json"), Result.load("folder.json")
    assert of_folder.names == of_file.names == [FRAME.columns[at] for at in TRUE]
    assert_allclose(of_folder.coef, of_file.coef, rtol=1e-6)


def test_several_files_of_different_types_in_order():
    np.savez("1.npz", X=np.ones((3, 6), np.uint8), y=[0, 1, 1])
    assert shard("1.npz", "a.csv", "--shards", "2", "--keep-order") == 0
    assert_array_equal(np.vstack(stored("X")), np.vstack([np.ones((3, 6)), X]))
    assert stored("y")[0][:4].tolist() == ["0", "1", "1", "no"]


def test_ranks_write_the_same_bytes():
    shard("a.csv", "--shards", "2")
    run = run_on_ranks("shard", "a.csv", "--shards", 2, "--out", "three", ranks=3)
    assert run.stdout == "Wrote 400 rows and 6 columns to three as 2 dense shards.\n"
    assert contents("three") == contents("out")


def test_sparse_shards_stay_sparse_and_are_mapped():
    matrix = sparse.csr_array(np.where(X > 1, X, 0).astype(np.float32))
    sparse.save_npz("a.npz", matrix)
    assert shard("a.npz", "--response", "a.csv:y", "--shards", "2", "--keep-order") == 0
    second = load("out").dataset.shards[1].design.matrix
    assert second.dtype == np.float32
    assert (second != matrix[200:]).nnz == 0
    assert not second.data.flags.writeable
    assert not second.indices.flags.writeable


def test_missing_values(capsys):
    np.save("x.npy", np.where(np.arange(400)[:, None] == 9, [0, np.nan, 0, 0, 0, 0], X))
    words = ["x.npy", "--response", "a.csv:y", "--keep-order"]
    assert shard(*words) == 2
    assert "x.npy: row 9: column 1 is missing" in capsys.readouterr().err
    assert shard(*words, "--missing", "drop") == 0
    assert_array_equal(stored("X")[0], np.delete(X, 9, axis=0))
    assert shard(*words, "--missing", "mean", "--overwrite") == 0
    mean = np.delete(X[:, 1], 9).mean()
    assert_allclose([stored("X")[0][9, 1], load("out").fill_values[1]], mean)


def test_more_shards_than_rows(capsys):
    FRAME[:2].to_csv("a.csv", index=False)
    assert shard("a.csv", "--shards", "5") == 0
    assert "2 rows make only 2 shards" in capsys.readouterr().err


def test_nothing_is_overwritten_unasked(capsys):
    shard("a.csv", "--shards", "4")
    before = contents("out")
    Path("bad.csv").write_text(FRAME.to_csv(index=False) + "1,2\n")
    for words, message in [
        (["a.csv"], "add --overwrite"),
        (["bad.csv", "--overwrite"], "line 402"),
        (["out", "--overwrite"], "it holds the input"),
    ]:
        assert shard(*words) == 2
        assert message in capsys.readouterr().err
        assert contents("out") == before
    Path("out/thesis.tex").write_text("")
    assert shard("a.csv", "--overwrite") == 2
    assert "'thesis.tex' is not one" in capsys.readouterr().err
    os.remove("out/thesis.tex")
    assert shard("a.csv", "--shards", "2", "--overwrite") == 0
    assert len(stored("X")) == 2
    assert sorted(os.listdir()) == ["a.csv", "bad.csv", "out"]


@pytest.mark.parametrize("name", ["big.csv", "big.npz"])
def test_memory_does_not_grow_with_the_matrix(name, monkeypatch):
    for module in ("matrix.base", "matrix.stored", "io.formats.delimited"):
        monkeypatch.setattr(f"dvs_mpi.{module}.BLOCK_VALUES", 2**15)
    big = np.random.default_rng(0).integers(0, 9, (3000, 500)).astype(float)
    if name == "big.csv":
        np.savetxt(name, big, "%d", ",")
    else:
        np.savez(name, X=big[:, 1:], y=big[:, 0])
    shard("a.csv")  # imports first
    tracemalloc.start()
    try:
        response = "0" if name == "big.csv" else "y"
        assert shard(name, "--response", response, "--shards", "4", "--overwrite") == 0
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < big.nbytes / 3
