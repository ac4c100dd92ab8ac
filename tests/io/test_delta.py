"""A Delta Lake table is what its log says, whatever its folders and files are called."""

import datetime
import json
import struct
import zlib
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake

from dvs_mpi.errors import InputError

ROWS = np.arange(12.0)
COLUMNS = {"a": ROWS % 5, "b": ROWS**2, "y": ROWS}


def actions(kind, table="t"):
    logs = sorted(Path(table, "_delta_log").glob("*.json"))
    lines = [json.loads(line) for log in logs for line in log.read_text().splitlines()]
    return [line[kind] for line in lines if kind in line]


def commit(*lines, table="t"):
    log = Path(table, "_delta_log")
    version = len(list(log.glob("*.json")))
    (log / f"{version:020}.json").write_text("\n".join(map(json.dumps, lines)))


def removal(add):
    return {"remove": {"path": add["path"], "dataChange": True}}


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (["a b%20/é", "x=1", None], ["a b%20/é", "x=1"]),
        ([2020, -3, None], [2020, -3]),
        ([0.5, 1e20, None], [0.5, 1e20]),
        ([True, False, None], [1, 0]),
        ([datetime.date(2020, 1, 2), datetime.date(1, 1, 1), None], ["2020-01-02", "0001-01-01"]),
    ],
)
def test_partition_values_come_from_the_log(load, values, expected):
    write_deltalake("k=v/t", pa.table({**COLUMNS, "k": values * 4}), partition_by=["k"])
    for at, add in enumerate(actions("add", "k=v/t")):
        (stored,) = Path("k=v/t").rglob(Path(add["path"]).name)
        Path(f"k=v/t/k={at}").mkdir()
        stored.rename(f"k=v/t/k={at}/part 0.parquet")
        commit(removal(add), {"add": add | {"path": f"k={at}/part%200.parquet"}}, table="k=v/t")
    whole = load("k=v/t", covariates=("k",), missing="drop", ranks=2)
    found = dict(zip(whole.y.tolist(), whole.covariates["k"], strict=True))
    assert found == {row: expected[row % 3] for row in range(12) if row % 3 < 2}


@pytest.mark.parametrize("mode", ["name", "id"])
def test_mapped_columns_that_are_renamed_and_dropped(load, mode):
    table = pa.table({**COLUMNS, "site": ["u", "v"] * 6})
    write_deltalake(
        "t", table, partition_by=["site"], configuration={"delta.columnMapping.mode": mode}
    )
    (metadata,) = actions("metaData")
    schema = json.loads(metadata["schemaString"])
    del schema["fields"][0]
    schema["fields"][0]["name"] = "a"
    commit({"metaData": metadata | {"schemaString": json.dumps(schema)}})
    if mode == "id":
        for path in Path("t").rglob("*.parquet"):
            stored = pq.read_table(path)
            fields = [field.with_name(f"c{at}") for at, field in enumerate(stored.schema)]
            pq.write_table(pa.table(stored.columns, schema=pa.schema(fields)), path)
    whole = load("t", covariates=("site",))
    assert whole.names == ["a"]
    assert sorted(whole.y) == ROWS.tolist()
    assert whole.x[:, 0].tolist() == (whole.y**2).tolist()
    assert whole.covariates["site"] == ["uv"[int(y) % 2] for y in whole.y]


def test_an_added_column_is_missing_in_older_files(load):
    table = pa.table(COLUMNS)
    write_deltalake("t", table[:5].drop_columns("b"))
    write_deltalake("t", table[5:], mode="append", schema_mode="merge")
    whole = load("t", missing="drop")
    assert whole.names == ["a", "b"]
    assert whole.x.tolist() == [[row % 5, row**2] for row in range(5, 12)]


@pytest.mark.parametrize("deleted", [[0, 1, 5, 6, 11], [3]])
def test_a_deletion_vector_hides_its_rows(load, small_blocks, deleted):
    write_deltalake("t t", pa.table(COLUMNS), configuration={"delta.enableDeletionVectors": "true"})
    assert load("t t").y.tolist() == ROWS.tolist()
    # The protocol's magic number, then one Roaring bitmap that has one array container.
    bitmap = struct.pack("<IQIIIHHI", 1681511377, 1, 0, 12346, 1, 0, len(deleted) - 1, 16)
    bitmap += np.array(deleted, "<u2").tobytes()
    framed = struct.pack(">BI", 1, len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap))
    Path("t t/deletion_vector_00000000-0000-0000-0000-000000000000.bin").write_bytes(framed)
    vector = {"storageType": "u", "pathOrInlineDv": "0" * 20, "offset": 1}
    vector |= {"sizeInBytes": len(bitmap), "cardinality": len(deleted)}
    (add,) = actions("add", "t t")
    commit(removal(add), {"add": add | {"deletionVector": vector}}, table="t t")
    whole = load("t t", ranks=2)
    assert sorted(whole.y) == np.delete(ROWS, deleted).tolist()
    assert whole.x[:, 1].tolist() == (whole.y**2).tolist()


def test_files_that_are_named_by_absolute_uris(load):
    write_deltalake("t", pa.table(COLUMNS))
    (add,) = actions("add")
    moved = Path("t", add["path"]).rename("else where.parquet").absolute()
    commit(removal(add), {"add": add | {"path": moved.as_uri()}})
    assert load("t").y.tolist() == ROWS.tolist()
    commit({"add": add | {"path": "s3://bucket/part.parquet"}})
    with pytest.raises(InputError, match=r"s3://bucket/part\.parquet"):
        load("t")


def test_an_unknown_reader_feature_is_refused_by_name(load):
    write_deltalake("t", pa.table(COLUMNS))
    features = {"readerFeatures": ["rowShuffling"], "writerFeatures": ["rowShuffling"]}
    commit({"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}})
    with pytest.raises(InputError, match="rowShuffling"):
        load("t")
