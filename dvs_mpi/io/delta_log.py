"""The log of a Delta Lake table, which says what its Parquet files mean.

The `deltalake` package replays the commits and checkpoints. See the Delta Transaction Log Protocol,
https://github.com/delta-io/delta/blob/master/PROTOCOL.md.
"""

import os
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote, urlparse

import numpy as np

from dvs_mpi._util.arrays import NO_COLUMNS, Indices
from dvs_mpi._util.names import listed
from dvs_mpi.errors import InputError, require

LOG = "_delta_log"
# The protocol tells a reader to refuse a table that has any reader feature it does not know.
KNOWN_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "v2Checkpoint",
    "vacuumProtocolCheck",
}
LAST_READER_VERSION = 3


@dataclass(frozen=True)
class LoggedFile:
    """What the log says of one data file."""

    schema: Any  # the table's present columns, less the partition columns, as an Arrow schema
    column_mapping: str  # how the file identifies them: "none", "name" or "id"
    partition: dict[str, str | float]  # a null is NaN in a numeric column, and otherwise ""
    deleted_rows: Indices


def present_files(folder: str) -> dict[str, LoggedFile]:
    """The data files of the table's latest version, by their absolute paths."""
    purpose = f"{folder}: reading a Delta Lake table"
    deltalake, arrow = require("deltalake", "delta", purpose), require("pyarrow", "delta", purpose)
    root = os.path.realpath(folder)
    try:
        table = deltalake.DeltaTable(root)
        _refuse_unknown_features(folder, table)
        metadata, schema = table.metadata(), arrow.schema(table.schema().to_arrow())
        added = arrow.table(table.get_add_actions(flatten=True))
        deleted = _deleted_rows(folder, table, arrow)
    except InputError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{folder}: cannot read its Delta Lake log, {LOG}: {cause}") from error
    if not added.num_rows:
        return {}
    keys = metadata.partition_columns
    values = {key: _partition_values(added[f"partition.{key}"], arrow) for key in keys}
    stored = arrow.schema([field for field in schema if field.name not in keys])
    mapping = metadata.configuration.get("delta.columnMapping.mode", "none").lower()
    paths = [_local_path(folder, root, uri) for uri in added["path"].to_pylist()]
    if not set(deleted) <= set(paths):
        raise InputError(f"{folder}: a deletion vector belongs to none of this table's files")
    return {
        path: LoggedFile(
            stored, mapping, {key: values[key][at] for key in keys}, deleted.get(path, NO_COLUMNS)
        )
        for at, path in enumerate(paths)
    }


def _refuse_unknown_features(folder: str, table: Any) -> None:
    protocol = table.protocol()
    unknown = set(protocol.reader_features or ()) - KNOWN_FEATURES
    if protocol.min_reader_version > LAST_READER_VERSION:
        unknown.add(f"reader version {protocol.min_reader_version}")
    if unknown:
        raise InputError(
            f"{folder}: this Delta Lake table uses {listed(sorted(unknown))}, which cannot be "
            "read; export it as plain Parquet"
        )


def _deleted_rows(folder: str, table: Any, arrow: Any) -> dict[str, Indices]:
    """For each file with a deletion vector, the rows that are no longer part of the table."""
    if "deletionVectors" not in (table.protocol().reader_features or ()):
        return {}
    if not hasattr(table, "deletion_vectors"):
        raise InputError(f"{folder}: reading its deletionVectors needs a newer deltalake package")
    deleted = {}
    for batch in arrow.RecordBatchReader.from_stream(table.deletion_vectors()):
        for uri, kept in zip(batch["filepath"], batch["selection_vector"], strict=True):
            path = _local_path(folder, os.path.realpath(folder), uri.as_py())
            deleted[path] = np.flatnonzero(~kept.values.to_numpy(zero_copy_only=False))
    return deleted


def _partition_values(column: Any, arrow: Any) -> list[Any]:
    if arrow.types.is_decimal(column.type):
        column = column.cast(arrow.float64())
    if arrow.types.is_integer(column.type) or arrow.types.is_floating(column.type):
        return [np.nan if value is None else value for value in column.to_pylist()]
    return column.cast(arrow.string()).fill_null("").to_pylist()


def _local_path(folder: str, root: str, uri: str) -> str:
    """The log names a file by a URI, which is relative to the table or absolute."""
    parts = urlparse(uri)
    if parts.scheme == "file":
        uri = parts.path
    elif parts.netloc:
        raise InputError(f"{folder}: its log names {uri}, which is not a local file")
    return os.path.normpath(os.path.join(root, unquote(uri)))
