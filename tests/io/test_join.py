"""Side files are joined by ID where both sides have one, and say so where they cannot be."""

from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from helpers import write_bed
from scipy import sparse

from dvs_mpi.errors import InputError

N = 24
RNG = np.random.default_rng(3)
ORDER = RNG.permutation(N)
Y = np.arange(N) + 0.5
X = pd.DataFrame(RNG.integers(0, 3, (N, 3)), columns=["a", "b", "c"])
WORDS = [f"P{at}" for at in range(N)]
NUMBERS = (1000 + 7 * RNG.permutation(N)).tolist()


def save(frame, name, **style):
    frame.to_parquet(name) if name.endswith("parquet") else frame.to_csv(name, **style)
    return name


@pytest.mark.parametrize("ids", [WORDS, NUMBERS, list(range(1, N + 1))])
@pytest.mark.parametrize("data", ["x.csv", "x.parquet"])
@pytest.mark.parametrize("side", ["r.csv", "r.parquet"])
@pytest.mark.parametrize(("ours", "theirs"), [("who", "who"), ("patient", "sample_id")])
def test_a_column_of_ids(load, ids, data, side, ours, theirs):
    save(X.assign(**{ours: ids}), data)
    table = pd.DataFrame({"site": "north", theirs: ids, "y": Y}).iloc[ORDER]
    save(table.reset_index(drop=True), side)  # its row numbers agree, and mean nothing
    whole = load(data, response=f"{side}:y", drop=(ours,), ranks=3)
    assert (whole.y.tolist(), whole.warnings) == (Y.tolist(), "")


@pytest.mark.parametrize("ids", [WORDS, NUMBERS])
def test_row_names_with_rows_lacking_and_to_spare(load, ids):
    X.set_axis(ids)[:20].to_csv("x.csv")
    pd.Series(Y, ids, name="y")[2:][::-1].to_csv("r.csv")
    with pytest.raises(InputError, match=rf"r\.csv: sample '{ids[0]}': the response is missing"):
        load("x.csv", response="r.csv")
    assert load("x.csv", response="r.csv", missing="drop", ranks=2).y.tolist() == Y[2:20].tolist()


def test_several_data_files_share_one_side_file(load):
    X.set_axis(WORDS)[:10].to_csv("1.csv")
    X.set_axis(WORDS)[10:].to_csv("2.csv")
    pd.Series(Y, WORDS, name="y").iloc[ORDER].to_csv("r.csv")
    assert load("2.csv", "1.csv", response="r.csv", ranks=3).y.tolist() == [*Y[10:], *Y[:10]]


def test_rows_that_are_only_counted_go_by_position(load):
    X.set_axis(range(1, N + 1)).to_csv("x.csv", index_label="who")
    pd.Series(Y, name="y").to_csv("r.csv", index_label="who")
    whole = load("x.csv", response="r.csv", drop=("who",))
    assert (whole.y.tolist(), whole.warnings) == (Y.tolist(), "")
    X[:10].to_csv("1.csv", index_label="id")
    X[10:].reset_index(drop=True).to_csv("2.csv", index_label="id")
    pd.Series(Y, name="y").to_csv("r.csv", index_label="id")
    assert load("1.csv", "2.csv", response="r.csv", drop=("id",)).y.tolist() == Y.tolist()


def test_row_numbers_in_another_order(load):
    X.to_csv("x.csv")
    pd.Series(Y, name="y").iloc[ORDER].to_csv("r.csv")
    whole = load("x.csv", response="r.csv")
    assert whole.y.tolist() == Y.tolist()
    assert "joined on these numbers" in whole.warnings
    X.iloc[ORDER].to_csv("x.csv")
    pd.Series(Y, name="y").to_csv("r.csv")
    with pytest.raises(InputError, match="may be an ID or just a count of the rows"):
        load("x.csv", response="r.csv")


def test_numbers_are_one_id_however_they_are_written(load):
    ids = [100_000, *range(7, 6 + N)]
    X.assign(id=ids).to_parquet("x.parquet")
    written = ["1e+05", *(f"{number:03d}" for number in ids[1:])]
    pd.DataFrame({"id": written, "y": Y}).iloc[ORDER].to_csv("r.csv", index=False)
    assert load("x.parquet", response="r.csv", drop=("id",)).y.tolist() == Y.tolist()
    ids = [f"1.{at}" for at in range(N)]  # but 1.1 is not 1.10
    X.assign(id=ids).to_csv("x.csv", index=False)
    pd.DataFrame({"id": ids, "y": Y}).iloc[ORDER].to_csv("r.csv", index=False)
    assert load("x.csv", response="r.csv:y", drop=("id",)).y.tolist() == Y.tolist()


def test_a_row_for_each_donor_serves_all_their_rows(load):
    X.assign(donor=np.repeat(list("pqrs"), 6), y=Y).to_csv("x.csv", index=False)
    Path("d.csv").write_text("donor,sex,arm\ns,f,u\nq,m,v\nr,f,v\np,m,u\nt,m,u\n")
    whole = load("x.csv", covariates=("d.csv",), drop=("donor",), ranks=2)
    assert whole.covariates == {
        "sex": list("m" * 12 + "f" * 12),
        "arm": list("u" * 6 + "v" * 12 + "u" * 6),
    }


def test_an_id_that_comes_twice(load):
    X.assign(id=WORDS).to_csv("x.csv", index=False)
    pd.DataFrame({"id": ["P5", *WORDS[1:]], "y": Y}).to_csv("r.csv", index=False)
    with pytest.raises(InputError, match=r"r\.csv: line 7: sample 'P5' is listed twice"):
        load("x.csv", response="r.csv:y", drop=("id",))
    frame = X.assign(who=np.arange(N) // 2, y=Y)
    frame[["a", "who"]].to_csv("x.csv", index=False)
    frame[["y", "who"]][::-1].to_csv("r.csv", index=False)
    assert "check their order" in load("x.csv", response="r.csv:y", drop=("who",)).warnings


def test_ids_that_do_not_match_are_never_passed_over(load):
    X.set_axis(WORDS).assign(y=Y).to_csv("x.csv")
    pd.Series(Y, [word.lower() for word in WORDS], name="age").to_csv("r.csv")
    message = r"x.csv: line 2 has 'P0' .* r.csv: line 2 has 'p0'"
    with pytest.raises(InputError, match=message):
        load("x.csv", covariates=("r.csv",))
    assert "paired by position" in load("x.csv", weights="r.csv").warnings
    np.savez("x.npz", X=X, y=Y)
    assert "x.npz has no such IDs" in load("x.npz", covariates=("r.csv",)).warnings


@pytest.mark.parametrize("ids", [WORDS, NUMBERS])
@pytest.mark.parametrize("side", ["r.csv", "r.parquet", "r.npz", "r.txt"])
@pytest.mark.parametrize("name", ["eid", "kit"])
def test_plinks_samples_under_any_name_and_in_any_column(load, ids, side, name):
    write_bed("g", X.to_numpy(), people=map(str, ids))
    table = pd.DataFrame({"age": 50, "y": Y, name: ids}).iloc[ORDER].reset_index(drop=True)
    if side == "r.npz":
        np.savez(side, **{key: column.tolist() for key, column in table.items()})
    else:
        save(table, side, **({"sep": " ", "index": False} if side == "r.txt" else {}))
    whole = load("g.bed", response=f"{side}:y", ranks=2)
    assert (whole.y.tolist(), whole.warnings) == (Y.tolist(), "")


def test_values_without_ids_beside_data_that_have_them(load):
    write_bed("g", X.to_numpy())
    np.save("y.npy", np.where(Y < 2, -9, Y))
    whole = load("g.bed", response="y.npy", missing="drop")
    assert whole.y.tolist() == Y[2:].tolist()
    assert "y.npy has no such IDs; rows are paired by position" in whole.warnings


def test_arrays_of_row_names_and_of_column_names(load):
    np.savez("a.npz", X=X[:10], rownames=WORDS[:10], genes=list("abc"))
    np.savez("b.npz", X=X.iloc[10:, ::-1], rownames=WORDS[10:], genes=list("cba"))
    pd.Series(Y, WORDS, name="y").iloc[ORDER].to_csv("r.csv")
    whole = load("a.npz", "b.npz", response="r.csv")
    assert (whole.x.tolist(), whole.y.tolist()) == (X.to_numpy().tolist(), Y.tolist())
    assert whole.names == list("abc")


def test_cell_rangers_names_and_barcodes(load):
    matrix = sparse.csc_array(X.to_numpy().T)
    with h5py.File("a.h5", "w") as file:
        for key in ("data", "indices", "indptr", "shape"):
            file[f"matrix/{key}"] = getattr(matrix, key)
        file["matrix/barcodes"] = WORDS
        file["matrix/features/id"], file["matrix/features/name"] = list("123"), list("abc")
    pd.Series(Y, WORDS, name="y").iloc[ORDER].to_csv("r.csv")
    assert "unless --names chooses" in load("a.h5", response="r.csv", transpose=True).warnings
    whole = load("a.h5", response="r.csv", transpose=True, names="name")
    assert (whole.names, whole.y.tolist()) == (list("abc"), Y.tolist())


@pytest.mark.parametrize("ids", [WORDS, NUMBERS])
@pytest.mark.parametrize("data", ["x.csv", "x.npz"])
def test_ids_under_names_that_say_nothing(load, ids, data):
    X.assign(tube=ids).to_csv("x.csv")
    np.savez("x.npz", X=X, tube=ids)
    pd.DataFrame({"age": 50, "y": Y, "kit": ids}).iloc[ORDER].to_csv("r.csv", index=False)
    whole = load(data, response="r.csv:y", drop=("tube",) * (data == "x.csv"))
    assert (whole.y.tolist(), whole.warnings) == (Y.tolist(), "")


@pytest.mark.parametrize("index", [False, True])
def test_ages_are_not_taken_for_numbered_samples(load, index):
    write_bed("g", X.to_numpy(), people=map(str, range(1, N + 1)))
    table = pd.DataFrame({"eid": range(1, N + 1), "age": 20 + np.arange(N) % 3, "y": Y})
    table.iloc[ORDER].reset_index(drop=True).to_csv("r.tsv", sep="\t", index=index)
    assert load("g.bed", response="r.tsv:y").y.tolist() == Y.tolist()
