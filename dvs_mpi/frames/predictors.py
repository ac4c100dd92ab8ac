"""A caller's predictors, some of which may be text or categories."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi._util.labels import Coder
from dvs_mpi._util.names import quoted
from dvs_mpi.errors import InputError
from dvs_mpi.frames import column_names, is_categorical, label_of
from dvs_mpi.matrix import DenseMatrix, Matrix, as_array, as_matrix
from dvs_mpi.model.kinds import AS_FACTOR, Key, Kind, name_of

NUMERIC_TYPES = ("float", "int", "uint", "bool", "double", "halffloat", "sparse")


class Predictors:
    """Numbers are used in place where they can be. Any other table is copied once, with codes."""

    def __init__(self, matrix: Any, names: Sequence[str] | None, source: str) -> None:
        self.source, self.types = source, _column_types(matrix)
        if not (self.types or isinstance(matrix, Matrix) or hasattr(matrix, "tocsr")):
            matrix = as_array(matrix, source)
            if matrix.ndim == 2 and matrix.dtype.kind in "OUS":
                self.types = [matrix.dtype] * matrix.shape[1]
        self.given, self.design = matrix, None
        if all(map(_is_numeric, set(self.types))):
            self.design = as_matrix(matrix, source)
        self.n_columns = len(self.types) if self.design is None else self.design.n_columns
        self.names = column_names(matrix) if names is None else [str(name) for name in names]
        if self.names is not None and len(self.names) != self.n_columns:
            if names is not None:
                raise InputError(f"{len(self.names)} names for {self.n_columns} columns")
            self.names = None

    def read(
        self, factors: Collection[Key], numeric: Collection[int] = ()
    ) -> tuple[Matrix, dict[Key, Kind]]:
        """The `factors` are declared such. `numeric` columns are numbers, even if categorical."""
        kinds: dict[Key, Kind] = {
            j: Kind(name_of(j, self.names)) for j in factors if isinstance(j, int)
        }
        if self.design is not None:
            return self.design, kinds
        values = np.empty((len(self.given), self.n_columns), order="F")
        for j, dtype in enumerate(self.types):
            name, declared = (
                name_of(j, self.names),
                j in kinds or (is_categorical(dtype) and j not in numeric),
            )
            cells = np.asarray(self._column(j, declared))
            numbers = None if declared else self._numbers(cells, name)
            if numbers is None:
                coder = Coder(label_of)
                try:
                    numbers = coder.codes(
                        cells.astype(str) if cells.dtype.kind in "mM" else cells.tolist()
                    )
                except TypeError as error:
                    raise InputError(f"{self.source}: column {quoted(name)}: {error}") from error
                kinds[j] = Kind(name, coder.labels, declared)
            values[:, j] = numbers
        return DenseMatrix(values), kinds

    def _column(self, j: int, as_objects: bool) -> Any:
        if not hasattr(self.given, "iloc"):
            arrow = hasattr(self.given, "column_names")
            column = self.given.column(j) if arrow else self.given[:, j]
            return np.array(column.to_pylist(), object) if arrow and as_objects else column
        return self.given.iloc[:, j]

    def _numbers(self, cells: np.ndarray, name: str) -> Floats | None:
        """None for text."""
        if cells.dtype.kind in "biuf":
            return cells.astype(np.float64, copy=False)
        if cells.dtype.kind in "OUS":
            with suppress(TypeError, ValueError):
                numbers = cells.astype(np.float64)
                # Python reads 2024_01 as 202401.
                joined = (cell for cell in cells.tolist() if isinstance(cell, str) and "_" in cell)
                return None if any(joined) else numbers
            if any(isinstance(cell, str | bytes) for cell in cells.tolist()):
                return None
            with suppress(TypeError, ValueError):
                return np.array([float(c) if label_of(c) else np.nan for c in cells.tolist()])
        kind = (
            cells.dtype if cells.dtype.kind != "O" else type(next(filter(label_of, cells))).__name__
        )
        raise InputError(
            f"{self.source}: column {quoted(name)} is of type {kind}; make it real numbers, drop "
            f"it, or if it holds categories, {AS_FACTOR}"
        )


def has_labels(matrix: Any) -> bool:
    """Whether some column is text or categorical."""
    types = _column_types(matrix)
    if any(map(is_categorical, types)):
        return True
    if (
        all(map(_is_numeric, set(types)))
        and getattr(matrix, "dtype", np.dtype(float)).kind not in "OUS"
    ):
        return False
    return any(isinstance(cell, str | bytes) for cell in np.asarray(matrix).flat)


def _column_types(matrix: Any) -> list[Any]:
    """Of a frame from pandas, Polars or Arrow, as words."""
    types = (
        matrix.schema.types if hasattr(matrix, "column_names") else getattr(matrix, "dtypes", ())
    )
    if not hasattr(matrix, "columns"):
        return []
    words: dict[Any, str] = {}
    return [words.get(each) or words.setdefault(each, str(each)) for each in types]


def _is_numeric(dtype: Any) -> bool:
    return str(dtype).lower().startswith(NUMERIC_TYPES) and not str(dtype).startswith("interval")
