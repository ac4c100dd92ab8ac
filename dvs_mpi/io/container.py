"""Files of named arrays (.npy, .npz, .mat, HDF5): which is the matrix, and which the response."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from enum import Enum, auto
from math import prod

import numpy as np

from dvs_mpi._util.arrays import Indices
from dvs_mpi._util.names import Names, clean, listed, matches, quoted, suggestion
from dvs_mpi._util.reading import check_size, reading
from dvs_mpi.errors import InputError
from dvs_mpi.io.options import InputOptions
from dvs_mpi.io.source import Piece, Source
from dvs_mpi.io.vectors import Vector, as_vector
from dvs_mpi.matrix import Matrix, Rows

MATRIX_NAMES = ("X", "data", "features", "fea")
RESPONSE_NAMES = ("y", "response", "label", "labels", "target", "outcome", "class", "gnd")
NAME_ARRAYS = ("names", "feature_names", "column_names", "columns", "colnames", "var/_index")


class Access(Enum):
    """How a rank holds its rows of a matrix."""

    MAPPED = auto()  # in place
    ON_DEMAND = auto()  # decoded block by block at each pass
    COPIED = auto()  # in memory, since the file can only be read from its start


class Container(ABC):
    """Named arrays. `shapes` are as their writer saw them."""

    path: str
    shapes: dict[str, tuple[int, ...]]

    @abstractmethod
    def array(self, name: str) -> np.ndarray:
        """A small array, whole."""

    @abstractmethod
    def matrix(self, name: str, transpose: bool) -> tuple[Matrix, Access]:
        """A two-dimensional array."""

    def vector(self, name: str) -> Vector:
        with reading(self.path):
            return as_vector(self.array(name), f"{self.path}, array {quoted(name)}")

    def find(self, *wanted: str) -> str | None:
        return find_array(list(self.shapes), *wanted)


def find_array(names: Sequence[str], *wanted: str) -> str | None:
    """The first of `wanted` that names just one array, by its path or by the end of that."""
    for word in wanted:
        for choices in (names, [name.rpartition("/")[2] for name in names]):
            found = matches(choices, word.lstrip("/"))
            if len(found) == 1:
                return names[found[0]]
    return None


class MatrixSource(Source):
    """A matrix that gives any of its rows."""

    parsed = False

    def __init__(self, path: str, design: Matrix, access: Access, names: Names | None) -> None:
        super().__init__(path, design.n_rows, design.n_columns, names)
        self.design = design
        self.access = access
        self.on_demand = access is Access.ON_DEMAND
        self.sparse, self.dtype = design.sparse, design.dtype

    def blocks(self, rows: Rows, predictors: Indices, fields: Sequence[int]) -> Iterator[Piece]:
        design = self.design.take_rows(rows)
        values = design.columns(np.array(fields, dtype=np.intp)).T.copy() if fields else ()
        row_ids = range(rows.start, rows.stop) if isinstance(rows, slice) else rows
        by_field = dict(zip(fields, values, strict=True))
        yield Piece(design.take_columns(predictors), by_field, row_ids)

    def read(self, rows: Rows, predictors: Indices, fields: Sequence[int]) -> Piece:
        piece = next(self.blocks(rows, predictors, fields))
        if self.access is Access.COPIED:
            return replace(piece, design=piece.design.in_memory())
        return piece


class ContainerSource(MatrixSource):
    def __init__(self, container: Container, options: InputOptions) -> None:
        name = _matrix_name(container, options.matrix)
        check_size(container.path, *container.shapes[name][:: -1 if options.transpose else 1])
        super().__init__(container.path, *container.matrix(name, options.transpose), None)
        self.container = container
        self.variables = [other for other in container.shapes if other != name]
        response = find_array(self.variables, *RESPONSE_NAMES)
        self.defaults = {} if response is None else {"response": response}
        self.names = self._column_names()

    def variable(self, name: str) -> Vector:
        return self.container.vector(name)

    def _column_names(self) -> Names | None:
        name = find_array(self.variables, *NAME_ARRAYS)
        if name is None:
            return None
        try:
            values = self.variable(name).values
        except InputError as error:
            self.notes.append(f"{error}; the columns go without names")
            return None
        if values.dtype.kind != "U" or len(values) != self.n_columns:
            self.notes.append(
                f"{self.path}: {quoted(name)} is not one word for each of the {self.n_columns} "
                "columns, so they go without names"
            )
            return None
        return [clean(value) for value in values.tolist()]


def _matrix_name(container: Container, wanted: str | None) -> str:
    path, shapes = container.path, container.shapes
    if not shapes:
        raise InputError(f"{path}: it holds no arrays")
    name = container.find(*(MATRIX_NAMES if wanted is None else [wanted]))
    if name is None and wanted is not None:
        raise InputError(f"{path}: no array {quoted(wanted)}; {suggestion(list(shapes), wanted)}")
    if name is None:
        wide = [name for name, size in shapes.items() if len(size) == 2 and prod(size) > max(size)]
        if len(wide) != 1:
            raise InputError(
                f"{path}: which of {listed(shapes)} holds the predictors? Name it with --matrix"
            )
        name = wide[0]
    if len(shapes[name]) != 2:
        advice = "; name a response file with --response" if len(shapes) == 1 else ""
        raise InputError(
            f"{path}: expected rows by columns, found the shape {shapes[name]}{advice}"
        )
    return name
