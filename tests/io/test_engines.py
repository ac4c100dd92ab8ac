"""Folders as table engines write them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from deltalake import DeltaTable, write_deltalake

from dvs_mpi.errors import InputError

FRAME = pd.DataFrame({"a": np.arange(12.0) % 5, "y": np.arange(12.0), "site": ["x y", "z/1"] * 6})


@pytest.mark.parametrize("partition", [None, ["site"]])
@pytest.mark.parametrize("checkpoint", [False, True])
def test_a_delta_table_is_its_present_rows(load, partition, checkpoint):
    write_deltalake("t t", FRAME.assign(y=-1.0), partition_by=partition)
    write_deltalake("t t", FRAME[:8], mode="overwrite", partition_by=partition)
    if checkpoint:
        DeltaTable("t t").create_checkpoint()
    write_deltalake("t t", FRAME[8:], mode="append", partition_by=partition)
    DeltaTable("t t").delete("y = 3")
    whole = load("t t", covariates=("site",), ranks=2)
    found = sorted(zip(whole.y.tolist(), whole.covariates["site"], strict=True))
    assert found == list(FRAME.drop(3)[["y", "site"]].itertuples(index=False, name=None))
    named = load(*sorted(Path("t t").rglob("part*.parquet")), drop=("site",))
    assert "this is a Delta Lake table" in named.warnings
    if partition:
        (one,) = Path("t t").glob("site=x*")
        assert sorted(load(one).y) == [0, 2, 4, 6, 8, 10]


def test_a_delta_table_with_a_damaged_log(load):
    write_deltalake("t", FRAME)
    next(Path("t/_delta_log").glob("*.json")).write_text("{")
    with pytest.raises(InputError, match="cannot read its Delta Lake log"):
        load("t")


def test_partition_folders_and_their_columns(load):
    FRAME.assign(year=np.arange(12) // 6).to_parquet("t", partition_cols=["year", "site"])
    Path("t/_SUCCESS").touch()
    whole = load("t", covariates=("year,site",), ranks=3)
    expected = pd.read_parquet("t")
    assert whole.y.tolist() == expected["y"].tolist()
    assert whole.covariates == {name: expected[name].tolist() for name in ("year", "site")}
    assert whole.warnings == ""
    assert "partition columns 'year', 'site' are left out" in load("t").warnings
    FRAME.assign(label=FRAME["y"] // 6)[["a", "label"]].to_parquet("u", partition_cols="label")
    assert load("u").y.tolist() == [0] * 6 + [1] * 6


@pytest.mark.parametrize(
    ("mark", "folder", "message"),
    [
        ("t/metadata/v1.metadata.json", "t", "Iceberg"),
        ("t/metadata/v1.metadata.json", "t/data", "Iceberg"),
        ("t/data/.hoodie/hoodie.properties", "t/data", "Hudi"),
        ("t/data/_temporary/0/part", "t/data", "has not finished"),
        ("t/zarr.json", "t", "write_h5ad"),
    ],
)
def test_tables_that_are_not_read(load, mark, folder, message):
    for path in (Path(mark), Path("t/data/part-0.parquet")):
        path.parent.mkdir(parents=True, exist_ok=True)
        FRAME[["a", "y"]].to_parquet(path)
    with pytest.raises(InputError, match=message):
        load(folder)


def test_whatever_is_left_out_is_named(load):
    Path("t/_spark_metadata").mkdir(parents=True)
    FRAME[["a", "y"]].to_parquet("t/part-0.parquet")
    for name in ("part-1.orc", "000002_0"):
        Path("t", name).write_bytes(b"ORC")
    warnings = load("t").warnings
    assert "not read: '000002_0', 'part-1.orc'" in warnings
    assert "its log, _spark_metadata, is not read" in warnings
