"""A data file of a Delta Lake table: Parquet, with the columns and rows that the log gives it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Indices
from dvs_mpi.errors import InputError
from dvs_mpi.io.delta_log import LoggedFile
from dvs_mpi.io.formats.parquet import ParquetSource

PHYSICAL_NAME = b"delta.columnMapping.physicalName"
COLUMN_ID = b"delta.columnMapping.id"
FIELD_ID = b"PARQUET:field_id"


class DeltaSource(ParquetSource):
    """A column that was added after this file was written is null in all its rows."""

    def __init__(self, path: str, logged: LoggedFile) -> None:
        self.logged = logged
        super().__init__(path)

    def _layout(self, path: str) -> tuple[Any, int]:
        stored, n_rows = super()._layout(path)
        self.name_in_file = self._names_in_file(path, stored)
        fields = [
            stored.field(self.name_in_file[field.name]).with_name(field.name)
            if field.name in self.name_in_file
            else field
            for field in self.logged.schema
        ]
        n_deleted = np.count_nonzero(self.logged.deleted_rows < n_rows)
        return self.arrow.schema(fields, stored.metadata), n_rows - int(n_deleted)

    def _names_in_file(self, path: str, stored: Any) -> dict[str, str]:
        """For each of the table's columns that the file holds, its name there."""
        columns, mapping = self.logged.schema, self.logged.column_mapping
        if mapping == "id":
            held = {(field.metadata or {}).get(FIELD_ID): field.name for field in stored}
            if set(held) == {None}:
                raise InputError(f"{path}: it has no field IDs, which its Delta Lake log maps by")
            keys = [field.metadata[COLUMN_ID] for field in columns]
        else:
            held = {name.lower(): name for name in stored.names}  # Delta Lake ignores case
            keys = [
                (
                    field.metadata[PHYSICAL_NAME].decode() if mapping == "name" else field.name
                ).lower()
                for field in columns
            ]
        pairs = zip(columns.names, keys, strict=True)
        return {name: held[key] for name, key in pairs if key in held}

    def _batches(self, rows: Indices, names: list[str]) -> Iterator[tuple[Indices, list[Any]]]:
        deleted = self.logged.deleted_rows
        kept_before = deleted - np.arange(len(deleted))
        rows_in_file = rows + np.searchsorted(kept_before, rows, side="right")
        held = [name for name in names if name in self.name_in_file]
        names_in_file = [self.name_in_file[name] for name in held]
        for index, arrays in super()._batches(rows_in_file, names_in_file):
            by_name = dict(zip(held, arrays, strict=True))
            for name in set(names) - set(held):
                by_name[name] = self.arrow.nulls(len(index), self.schema.field(name).type)
            yield index - np.searchsorted(deleted, index), [by_name[name] for name in names]
