"""Roles, several files, the pilot's rows and missing values."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from dvs_mpi.errors import InputError
from dvs_mpi.model.pilot_rows import pilot_sample
from dvs_mpi.model.shard import part

X = np.random.default_rng(1).integers(1, 99, (20, 3)).astype(float)
Y = np.arange(20.0)
FRAME = pd.DataFrame(X, columns=["a", "b", "c"]).assign(y=Y)
GAPS = X.copy()
GAPS[[0, 1, 9, 19], [0, 2, 2, 1]] = np.nan
COMPLETE = ~np.isnan(GAPS).any(axis=1)


def test_roles_by_name(load):
    FRAME.assign(w=Y + 1, t=2.0, key="k").to_csv("a.csv", index=False)
    whole = load("a.csv", response="B", weights="w", exposure="t", drop=("key", "y"), ranks=2)
    assert whole.names == ["a", "c"]
    assert_array_equal(whole.y, X[:, 1])
    assert_array_equal(whole.joined("weights"), Y + 1)
    assert_allclose(whole.joined("offset"), np.log(2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"response": "weigth"}, "neither a file nor a column of a.csv; did you mean 'weight'"),
        ({"drop": ("nope",)}, "--drop 'nope' is not a column of a.csv"),
        ({"drop": ("y",)}, "which is the response"),
        ({"drop": ("a", "b", "c", "weight")}, "no columns are left"),
        ({"weights": "weight"}, "line 2: column 'weight' must be a number, not 'heavy'"),
        ({"exposure": "y", "response": "weight"}, "line 2: column 'y' is 0, but an exposure"),
        ({"response": "y", "offset": "y"}, "cannot be the offset as well"),
        ({"shards": 10**12}, "limited to"),
    ],
)
def test_bad_roles(load, options, message):
    FRAME.assign(weight="heavy").to_csv("a.csv", index=False)
    with pytest.raises(InputError, match=message):
        load("a.csv", ranks=2, **options)


@pytest.mark.parametrize("values", [Y + 0.5, np.array(["not spam", "spam"] * 10)])
@pytest.mark.parametrize(
    "style",
    [
        {"header": False, "index": False},
        {"index": False},
        {},
        {"sep": ";", "decimal": ",", "index": False},
    ],
)
def test_a_response_file_spans_all_data_files(load, values, style):
    np.save("a.npy", X[:7])
    np.save("b.npy", X[7:])
    pd.Series(values, name="result").to_csv("r.csv", **style)
    whole = load("a.npy", "b.npy", response="r.csv", ranks=2)
    assert_array_equal(whole.y, values)
    assert "r.csv" in whole.root.files
    with pytest.raises(InputError, match=r"r\.csv: 2[01] values for the 7 rows of a\.npy"):
        load("a.npy", response="r.csv")


@pytest.mark.parametrize("ranks", [1, 2, 5])
def test_files_are_aligned_by_name_in_natural_order(load, ranks):
    os.mkdir("d")
    Path("d/part-0.csv").write_text("")
    FRAME[:0].to_csv("d/part-1.csv", index=False)
    FRAME[:5].to_csv("d/part-2.csv", index=False)
    FRAME[5:][["y", "c", "a", "b"]].to_csv("d/part-10.csv.gz", sep=";")
    Path("d/README.txt").write_text("notes")
    Path("d/._part-2.csv").write_bytes(b"\0\5")
    whole = load("d", ranks=ranks)
    assert (whole.names, whole.root.n_shards) == (["a", "b", "c"], 2)
    assert_array_equal(whole.x, X)
    assert whole.root.dataset.pilot is None
    assert whole.root.dataset.shards[0].source == "d/part-2.csv"
    assert "no rows in 'd/part-0.csv', 'd/part-1.csv'" in whole.warnings


def test_files_with_other_columns_are_refused(load):
    FRAME.to_csv("a.csv", index=False)
    FRAME.rename(columns={"b": "e"}).to_parquet("b.parquet")
    with pytest.raises(InputError, match=r"b\.parquet: .* of a\.csv: it lacks 'b' and adds 'e'"):
        load("a.csv", "b.parquet", ranks=2)
    assert load("a.csv", "b.parquet", drop=("b", "e")).names == ["a", "c"]
    with pytest.raises(InputError, match="named twice"):
        load("a.csv", "./a.csv")


def test_a_folder_made_by_hand(load):
    os.mkdir("d")
    for name, rows in {"s0": slice(0, 0), "s1": slice(0, 8), "s3": slice(8, 20)}.items():
        np.save(f"d/{name}.X.npy", X[rows])
        np.save(f"d/{name}.y.npy", Y[rows])
    whole = load("d", ranks=3)
    assert_array_equal(whole.x, X)
    assert "no file has the number 2" in whole.warnings
    assert_array_equal(load(*sorted(Path("d").iterdir())).y, Y)
    with pytest.raises(InputError, match="3 shards already"):
        load("d", shards=2)
    with pytest.raises(InputError, match="already holds its response, so leave out --response"):
        load("d", response="events")
    np.save("d/s1.weights.npy", Y[:8])
    with pytest.raises(InputError, match=r"s3\.X\.npy: it has no weights"):
        load("d")
    os.remove("d/s3.y.npy")
    with pytest.raises(InputError, match=r"s3\.y\.npy: missing"):
        load("d")


@pytest.mark.parametrize(("ranks", "shards"), [(1, 3), (2, 3), (5, 3), (3, None), (25, None)])
@pytest.mark.parametrize("name", ["a.csv", "a.parquet", "a.npz"])
def test_rows_are_dropped_before_cutting_and_sampling(load, small_blocks, name, ranks, shards):
    frame = pd.DataFrame(GAPS, columns=["a", "b", "c"]).assign(y=Y)
    frame.to_csv("a.csv", index=False)
    frame.to_parquet("a.parquet", row_group_size=7)
    np.savez("a.npz", X=GAPS, y=Y)
    whole = load(name, missing="drop", ranks=ranks, shards=shards, seed=4, pilot_limit=5)
    x, y, n_shards = X[COMPLETE], Y[COMPLETE], shards or ranks
    parts = [y[part(16, n_shards, at)].tolist() for at in range(n_shards)]
    assert [shard.response.tolist() for shard in whole.shards] == list(filter(None, parts))
    assert_array_equal(whole.x, x)
    pilot, sample = whole.root.dataset.pilot, pilot_sample(16, shards or 1, 4, 5)
    assert_array_equal(whole.values(pilot), x[sample])
    assert_array_equal(pilot.response, y[sample])
    assert whole.shards[0].place(0) == f"{name}: {'line 4' if name == 'a.csv' else 'row 2'}"
    assert "dropped 4 of 20 rows" in whole.warnings
    assert whole.root.missing.rounds == 0


def test_a_shard_that_loses_every_row_is_not_the_pilot(load):
    np.savez("a.npz", X=GAPS[:2], y=Y[:2])
    np.savez("b.npz", X=GAPS[2:], y=Y[2:])
    whole = load("a.npz", "b.npz", missing="drop", ranks=2)
    assert whole.root.dataset.shards[0].source == "b.npz"
    with pytest.raises(InputError, match="every row has a missing value"):
        load("a.npz", missing="drop")


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("name", ["a.npy", "a.npz"])
def test_means_are_global_and_leave_out_rows_without_a_response(load, small_blocks, name, ranks):
    np.save("a.npy", GAPS)
    sparse.save_npz("a.npz", sparse.csr_array(GAPS))
    np.save("y.npy", np.where(Y == 5, np.nan, Y))
    with pytest.raises(InputError, match=r"y\.npy: row 5: the response is missing"):
        load(name, response="y.npy")
    whole = load(name, response="y.npy", missing="mean", ranks=ranks)
    kept = GAPS[Y != 5]
    means = np.nanmean(kept, axis=0)
    expected = np.where(np.isnan(kept), means, kept)
    assert_allclose(whole.root.fill_values, means)
    assert_allclose(whole.x, expected)
    assert (whole.root.missing.rounds, whole.root.missing.bytes) == (1, 2 * 3 * 8 + 8)
    pilot, rows = whole.root.dataset.pilot, expected
    assert_allclose(pilot.design.columns(np.array([2, 0])), rows[:, [2, 0]])
    out = np.zeros((1, 3))
    pilot.design.add_sums(out, np.ones((1, pilot.n_rows)), None, None)
    assert_allclose(out[0], rows.sum(axis=0))
