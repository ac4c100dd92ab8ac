"""Folders that table engines write: which of their files make up the table, and its partitions."""

import os
from glob import escape, glob
from urllib.parse import unquote, urlparse

from dvs_mpi._util.names import listed
from dvs_mpi.errors import InputError, require

DELTA_LOG = "_delta_log"
DELTA_FEATURES = {"timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"}  # that leave files whole
NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
EXPORT = "whose folder may hold deleted rows too; export the table as plain Parquet"
# What marks a folder, as a pattern, and why its files are not simply the table.
UNREAD = {
    "metadata/*.metadata.json": f"an Iceberg table, {EXPORT}",
    ".hoodie": f"a Hudi table, {EXPORT}",
    "snapshot/snapshot-*": f"a Paimon table, {EXPORT}",
    "delete_delta_*": f"a transactional Hive table, {EXPORT}",
    "_temporary/*": "the output of a job that has not finished, as _temporary shows",
    ".zgroup": "a Zarr store, which is not read; for AnnData, use write_h5ad()",
    "zarr.json": "a Zarr store, which is not read; for AnnData, use write_h5ad()",
}
UNREAD_LOGS = ("_spark_metadata", "_committed_*")


def is_partition(name: str) -> bool:
    return "=" in name.strip("=") and not name.startswith((".", "_"))


def partition_of(path: str) -> dict[str, str]:
    """The columns that a file's folders stand for, as in `year=2020/site=a/part-0.parquet`."""
    values: dict[str, str] = {}
    folder, name = os.path.split(os.path.dirname(path))
    while is_partition(name):
        key, _, value = name.partition("=")
        values = {unquote(key): "" if value == NULL_PARTITION else unquote(value), **values}
        folder, name = os.path.split(folder)
    return values


def table_files(folder: str, notes: list[str]) -> list[str] | None:
    """The present files of a table that has a log. None for a plain folder."""
    root = _root(folder)
    for pattern, what in UNREAD.items():
        if _has(root, pattern):
            raise InputError(f"{root}: it is {what}")
    for pattern in UNREAD_LOGS:
        if _has(root, pattern):
            notes.append(
                f"{root}: its log, {pattern}, is not read, so files from failed or overwritten "
                "jobs would count as rows"
            )
    if not _has(root, DELTA_LOG):
        return None
    inside = os.path.realpath(folder)
    files = (os.path.relpath(path, inside) for path in _delta_files(root))
    whole = os.path.realpath(root) == inside
    return [os.path.join(folder, name) for name in files if whole or not name.startswith("..")]


def notes_on_named(paths: list[str]) -> list[str]:
    """For files that were named one by one, as by `table/*.parquet`."""
    marks = {DELTA_LOG: "a Delta Lake table, whose log says which files are current"}
    marks |= {pattern: what for pattern, what in UNREAD.items() if EXPORT in what}
    roots = dict.fromkeys(_root(os.path.dirname(path) or os.curdir) for path in paths)
    return [
        f"{root}: the named files are read as they are, but this is {what}"
        + "; name the folder" * (pattern == DELTA_LOG)
        for root in roots
        for pattern, what in marks.items()
        if _has(root, pattern)
    ]


def _root(folder: str) -> str:
    """The table's own folder, from that of a partition or from Iceberg's `data`."""
    while is_partition(os.path.basename(os.path.abspath(folder))):
        folder = os.path.normpath(os.path.join(folder, os.pardir))
    above = os.path.normpath(os.path.join(folder, os.pardir))
    iceberg = os.path.basename(os.path.abspath(folder)) == "data" and _has(
        above, next(iter(UNREAD))
    )
    return above if iceberg else folder


def _has(folder: str, pattern: str) -> bool:
    return bool(glob(os.path.join(escape(folder), pattern)))


def _delta_files(folder: str) -> list[str]:
    deltalake = require("deltalake", "delta", f"{folder}: reading a Delta Lake table")
    try:
        table = deltalake.DeltaTable(os.path.realpath(folder))
        features = set(table.protocol().reader_features or ()) - DELTA_FEATURES
        settings, uris = table.metadata().configuration, table.file_uris()
    except Exception as error:
        cause = " ".join(str(error).split())
        raise InputError(
            f"{folder}: cannot read its Delta Lake log, {DELTA_LOG}: {cause}"
        ) from error
    if settings.get("delta.columnMapping.mode", "none") != "none":
        features.add("columnMapping")
    if features:
        raise InputError(
            f"{folder}: this Delta Lake table uses {listed(sorted(features))}, so its files alone "
            "do not give its rows and names; export it as plain Parquet"
        )
    paths = [unquote(urlparse(uri).path) if uri.startswith("file:") else uri for uri in uris]
    return [path if os.path.exists(path) else unquote(path) for path in paths]
