"""Parquet, through PyArrow. Only the row groups and columns that are wanted are decoded."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Indices
from dvs_mpi._util.names import ROW_NAME_HEADER, clean, first_repeat, quoted
from dvs_mpi._util.reading import reading
from dvs_mpi.errors import InputError, require
from dvs_mpi.io.options import InputOptions
from dvs_mpi.io.source import Excerpt, Source
from dvs_mpi.io.typed_source import TypedSource
from dvs_mpi.matrix import BLOCK_VALUES, DenseMatrix, Rows, as_indices

LEAST_BATCH_ROWS = 256  # each batch costs a few calls a column, however few its rows
BUFFER_BYTES = 2**16  # for each column; without one, PyArrow loads a row group's columns whole


class ParquetSource(TypedSource):
    def __init__(self, path: str) -> None:
        self.arrow = require("pyarrow", "parquet", "reading Parquet")
        self.parquet = require("pyarrow.parquet", "parquet", "reading Parquet")
        self.schema, n_rows = self._layout(path)
        self.stored_names = self.schema.names
        names = [clean(name) for name in self.stored_names]
        repeat = first_repeat(self.stored_names)
        if repeat is not None:
            raise InputError(f"{path}: more than one column is named {quoted(repeat)}")
        super().__init__(path, n_rows, len(names), names)
        index = (self.schema.pandas_metadata or {}).get("index_columns", [])
        self.ignored = [
            at
            for at, name in enumerate(self.stored_names)
            if name in index or ROW_NAME_HEADER.fullmatch(name)
        ]
        self.row_name_column = self.ignored[0] if len(self.ignored) == 1 else None
        is_category = self.arrow.types.is_dictionary
        self.categorical = {at for at, field in enumerate(self.schema) if is_category(field.type)}
        described = (self.schema.pandas_metadata or {}).get("columns", [])
        labels = {
            each.get("field_name") for each in described if each.get("pandas_type") == "categorical"
        }
        self.categorical |= {at for at, name in enumerate(self.stored_names) if name in labels}
        texts = ("string", "large_string", "string_view")
        self.worded = {at for at, field in enumerate(self.schema) if str(field.type) in texts}

    def _layout(self, path: str) -> tuple[Any, int]:
        """The columns, as an Arrow schema, and the number of rows."""
        with self._open(path) as file:
            schema, metadata = file.schema_arrow, file.metadata
        groups = [metadata.row_group(at).num_rows for at in range(metadata.num_row_groups)]
        self.group_starts = np.cumsum([0, *groups])
        return schema, metadata.num_rows

    def _open(self, path: str) -> Any:
        return self.parquet.ParquetFile(
            self.arrow.OSFile(path),  # a file object, since PyArrow takes some names for URIs
            buffer_size=BUFFER_BYTES,
            pre_buffer=False,
            page_checksum_verification=True,
        )

    def blocks(self, rows: Rows, predictors: Indices, fields: Sequence[int]) -> Iterator[Excerpt]:
        columns = predictors.tolist()
        wanted = list(dict.fromkeys([*columns, *fields]))
        names = [self.stored_names[column] for column in wanted]
        with reading(self.path):
            for index, batch in self._batches(as_indices(rows), names):
                arrays = dict(zip(wanted, batch, strict=True))
                values = np.empty((len(columns), len(index)))
                for at, column in enumerate(columns):
                    values[at] = self.as_predictor(column, arrays[column], index)
                by_field = {field: self.as_field(field, arrays[field]) for field in fields}
                yield Excerpt(DenseMatrix(values.T), by_field, index)

    def _batches(self, rows: Indices, names: list[str]) -> Iterator[tuple[Indices, list[Any]]]:
        """Some of the rows at a time, with an Arrow array for each of the named columns."""
        size = max(LEAST_BATCH_ROWS, BLOCK_VALUES // max(len(names), 1))
        with self._open(self.path) as file:
            for group, start in enumerate(self.group_starts[:-1]):
                low, high = np.searchsorted(rows, self.group_starts[group : group + 2])
                left = rows[low:high]
                if not len(left):
                    continue
                if not names:
                    yield left, []
                    continue
                for batch in file.iter_batches(size, [group], names, use_threads=False):
                    mine, left = np.split(left, [np.searchsorted(left, start + batch.num_rows)])
                    if len(mine):
                        taken = batch if len(mine) == batch.num_rows else batch.take(mine - start)
                        by_name = dict(zip(taken.schema.names, taken.columns, strict=True))
                        yield mine, [by_name[name] for name in names]
                    start = start + batch.num_rows
                    if not len(left):
                        break


def open_source(path: str, options: InputOptions, scan: None) -> Source:
    return ParquetSource(path)
