"""Folders that table engines write: which of their files make up the table, and its partitions."""

import os
from glob import escape, glob
from urllib.parse import unquote

from dvs_mpi.errors import InputError
from dvs_mpi.io.delta_log import LOG as DELTA_LOG
from dvs_mpi.io.delta_log import LoggedFile, present_files

NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
EXPORT = "whose folder may hold deleted rows too; export the table as plain Parquet"
ICEBERG = "metadata/*.metadata.json"
# What marks a folder, as a pattern, and why its files are not simply the table.
UNREAD = {
    ICEBERG: f"an Iceberg table, {EXPORT}",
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


def table_files(folder: str, notes: list[str]) -> dict[str, LoggedFile] | None:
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
    whole = os.path.realpath(root) == inside
    files = {}
    for path, logged in present_files(root).items():
        name = os.path.relpath(path, inside)
        if not name.startswith(os.pardir + os.sep):
            files[os.path.join(folder, name)] = logged
        elif whole:  # a shallow clone names the files of another table
            files[path] = logged
    return files


def notes_on_named(paths: list[str]) -> list[str]:
    """For files that were named one by one, as by `table/*.parquet`."""
    marks = {
        DELTA_LOG: "a Delta Lake table, whose log says which files are current; name the folder"
    }
    marks |= {pattern: what for pattern, what in UNREAD.items() if EXPORT in what}
    roots = dict.fromkeys(_root(os.path.dirname(path) or os.curdir) for path in paths)
    return [
        f"{root}: the named files are read as they are, but this is {what}"
        for root in roots
        for pattern, what in marks.items()
        if _has(root, pattern)
    ]


def _root(folder: str) -> str:
    """The table's own folder, from that of a partition, a file prefix, or Iceberg's `data`."""
    while is_partition(os.path.basename(os.path.abspath(folder))) and not _has(folder, DELTA_LOG):
        folder = os.path.normpath(os.path.join(folder, os.pardir))
    name = os.path.basename(os.path.abspath(folder))
    above = os.path.normpath(os.path.join(folder, os.pardir))
    if name == "data" and _has(above, ICEBERG):
        return above
    if _has(above, DELTA_LOG) and not _has(folder, DELTA_LOG) and _has(folder, "part-*.parquet"):
        return above
    return folder


def _has(folder: str, pattern: str) -> bool:
    return bool(glob(os.path.join(escape(folder), pattern)))
