"""`extract` writes the data's own values."""

import numpy as np
import pandas as pd
import pytest
from helpers import run_in_process, run_on_ranks, write_bed
from pandas.testing import assert_frame_equal

from dvs_mpi import Result


def ok(run):
    assert run.returncode == 0, run.stderr
    return run


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.standard_normal((300, 40)).round(5)).add_prefix("g")
    table["kind"], table["other"] = rng.choice(["u", "v", "w"], (2, 300))
    table["out"] = (table.g7 + 2 * (table.kind == "v") + rng.standard_normal(300)).round(4)
    table["two"] = (table.g9 + rng.standard_normal(300)).round(4)
    table.insert(0, "sample_id", [f"{at:04}" for at in range(300)])
    table.loc[5, "g7"] = table.loc[9, "out"] = np.nan
    table.to_csv("t.csv", index=False)
    words = ["t.csv", "--family", "gaussian", "--missing", "mean", "--drop", "sample_id"]
    ok(run_in_process("screen", *words, "two", "--response", "out", "--out", "r.json"))
    ok(run_in_process("screen", *words, "--responses", "out,two", "--out", "both.json"))
    return table.reset_index(names="row")


def read(path):
    return (
        pd.read_parquet(path)
        if path.endswith("parquet")
        else pd.read_csv(path, dtype={"sample_id": str})
    )


@pytest.mark.parametrize("out", ["x.csv", "x.parquet"])
def test_ids_response_and_columns_with_their_gaps(table, out):
    ok(run_in_process("extract", "r.json", "t.csv", "--out", out))
    assert_frame_equal(read(out), table[["row", "sample_id", "out", "g7", "kind"]])
    ok(run_in_process("extract", "both.json", "t.csv", "--covariates", "g0", "--out", out))
    assert_frame_equal(
        read(out), table[["row", "sample_id", "out", "two", "g0", "g7", "g9", "kind"]]
    )


def test_the_screened_columns_of_other_rows_without_a_response(table):
    table.drop(columns=["row", "out"]).iloc[:, ::-1].to_csv("new.csv", index=False)
    run = ok(run_in_process("extract", "r.json", "new.csv", "--screened", "--out", "x.csv"))
    result = Result.load("r.json")
    names = [result.name_of(index) for index in result.screened]
    assert len(names) > 10 and "response was not found" in run.stderr
    assert_frame_equal(read("x.csv"), table[["row", "sample_id", *names]])


def test_on_ranks_into_one_file_or_one_each(table, tmp_path):
    wanted = table[["row", "sample_id", "out", "g7", "kind"]]
    for rank in range(3):
        table[100 * rank :][:100].drop(columns="row").to_csv(f"part{rank}.csv", index=False)
    for data in ("t.csv", "part{rank}.csv"):
        words = ["extract", tmp_path / "r.json", tmp_path / data, "--out"]
        ok(run_on_ranks(*words, tmp_path / "x.parquet", ranks=3))
        assert_frame_equal(read("x.parquet"), wanted)
        ok(run_on_ranks(*words, tmp_path / "x{rank}.csv", ranks=3))
        for rank in range(3):
            assert_frame_equal(
                read(f"x{rank}.csv"), wanted[100 * rank :][:100].reset_index(drop=True)
            )


def test_genotypes_count_the_fits_allele(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    counts = rng.binomial(2, 0.3, (400, 20)).astype(float)
    y, counts[3, 6] = (counts[:, 6] + rng.standard_normal(400)).round(3), np.nan
    write_bed("g", counts, y)
    write_bed(
        "flipped", 2 - counts, y, variants=[(f"rs{j}", "1", j + 1, "G", "A") for j in range(20)]
    )
    ok(run_in_process("screen", "g.bed", "--family", "gaussian", "--out", "r.json"))
    for bed in ("g.bed", "flipped.bed"):
        ok(run_in_process("extract", "r.json", bed, "--out", "x.csv"))
        found = read("x.csv")
        assert found["IID"][7] == "s7"
        np.testing.assert_array_equal(found.iloc[:, -2:], np.column_stack([y, counts[:, 6]]))


def test_bad_outputs_are_refused(table):
    for out, cause in {
        "t.csv": "overwrite",
        "x.xlsx": "must end in",
        "no/x.csv": "cannot write",
    }.items():
        run = run_in_process("extract", "r.json", "t.csv", "--out", out)
        assert run.returncode == 2 and cause in run.stderr


def test_the_response_is_the_fits_or_none_and_keeps_its_zeros(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    counts = np.random.default_rng(0).binomial(2, 0.4, (200, 10))
    for stem in ("g", "other"):
        write_bed(stem, counts, counts[:, 0])
    np.save("trait.npy", counts[:, 5] + 0.5)
    words = ["screen", "g.bed", "--family", "gaussian", "--k", 1, "--out", "r.json"]
    for flags, wanted in (([], counts[:, 0]), (["--response", "trait.npy"], counts[:, 5] + 0.5)):
        ok(run_in_process(*words, *flags))
        ok(run_in_process("extract", "r.json", "./g.bed", "--out", "x.csv"))
        np.testing.assert_array_equal(read("x.csv").iloc[:, -2], wanted)
    run = ok(run_in_process("extract", "r.json", "other.bed", "--out", "x.csv"))
    assert list(read("x.csv")) == ["row", "FID", "IID", "rs5"] and "not found" in run.stderr


def test_escaped_text_is_reported_and_a_rank_without_rows_writes_the_same_types(table, tmp_path):
    table[:2].drop(columns="row").assign(kind="+/+").to_csv("few.csv", index=False)
    words = ["extract", tmp_path / "r.json", tmp_path / "few.csv", "--out"]
    assert "'+/+' is escaped" in ok(run_in_process(*words, "x.csv")).stderr
    ok(run_on_ranks(*words, tmp_path / "x{rank}.parquet", ranks=3))
    assert read("x0.parquet")["kind"].tolist() == ["+/+"] and read("x2.parquet").empty
    assert read("x2.parquet").dtypes.equals(read("x0.parquet").dtypes)


def test_a_model_without_columns_leaves_the_ids_and_the_response(table):
    words = ["--family", "gaussian", "--response", "two", "--drop", "sample_id,out,g7", "--k", "0"]
    ok(run_in_process("screen", "t.csv", *words, "--out", "none.json"))
    ok(run_in_process("extract", "none.json", "t.csv", "--out", "x.csv"))
    assert_frame_equal(read("x.csv"), table[["row", "sample_id", "two"]])
