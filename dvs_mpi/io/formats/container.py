"""Files of named arrays (.npy, .npz, .mat, HDF5): which is the matrix, and which the response."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from enum import Enum, auto
from functools import partial
from math import prod

import numpy as np

from dvs_mpi._util.arrays import Indices
from dvs_mpi._util.names import Names, clean, listed, matches, quoted, suggestion
from dvs_mpi._util.reading import check_size, reading
from dvs_mpi.errors import InputError
from dvs_mpi.io.options import InputOptions
from dvs_mpi.io.source import Excerpt, Source
from dvs_mpi.io.vectors import Vector, as_vector
from dvs_mpi.matrix import Matrix, Rows

MATRIX_NAMES = ("X", "data", "features", "fea")
RESPONSE_NAMES = ("y", "response", "label", "labels", "target", "outcome", "class", "gnd")
NAME_ARRAYS = ("names", "feature_names", "column_names", "columns", "colnames", "var/_index")
ID_ARRAYS = ("row_names", "rownames", "sample_names", "sample_ids", "ids", "barcodes")


class Access(Enum):
    """How a rank holds its rows of a matrix."""

    IN_PLACE = auto()  # memory-mapped, or decoded block by block at each pass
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

    def shape_as_read(self, name: str, transpose: bool) -> tuple[int, ...]:
        """The numbers of rows and of columns that `matrix` gives."""
        return self.shapes[name][::-1] if transpose else self.shapes[name]

    def vector(self, name: str) -> Vector:
        with reading(self.path):
            return as_vector(self.array(name), f"{self.path}, array {quoted(name)}")

    def beside(self, name: str, transpose: bool) -> list[str]:
        """The arrays that may hold a value for each row of the matrix `name`."""
        return [other for other in self.shapes if other != name]

    def names_arrays(self, name: str, transpose: bool) -> list[str]:
        """What may name the columns of the matrix `name`, by its own name or by its length."""
        others = [other for other in self.shapes if other != name]
        if (found := find_array(others, *NAME_ARRAYS)) is not None:
            return [found]
        n_rows, n_columns = self.shape_as_read(name, transpose)
        fitting = (o for o in others if prod(self.shapes[o]) == n_columns != n_rows)
        return list(filter(self._could_be_names, fitting))

    def ids_array(self, name: str, transpose: bool) -> str | None:
        """The array that identifies its rows."""
        n_rows = self.shape_as_read(name, transpose)[0]
        fitting = [o for o in self.beside(name, transpose) if prod(self.shapes[o]) == n_rows]
        return find_array(fitting, *ID_ARRAYS)

    def rows(self) -> tuple[list[str], str | None]:
        """For a file beside the data: the arrays that it offers, and the one with their IDs."""
        return list(self.shapes), self.find(*ID_ARRAYS)

    def missing_codes(self, name: str) -> tuple[float, ...]:
        """The values that the file declares to be missing in an array."""
        return ()

    def _could_be_names(self, name: str) -> bool:
        try:
            values = self.vector(name).values
        except InputError:  # such as pickled words
            return True
        return values.dtype.kind == "U" and 2 * len(set(values.ravel().tolist())) > values.size

    def matrix_name(self, wanted: str | None) -> str:
        path, shapes = self.path, self.shapes
        if not shapes:
            raise InputError(f"{path}: it holds no arrays")
        name = self.find(*MATRIX_NAMES) if wanted is None else self.named(wanted)
        if name is None:
            wide = [n for n, size in shapes.items() if len(size) == 2 and prod(size) > max(size)]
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

    def named(self, wanted: str) -> str:
        name = self.find(wanted)
        if name is None:
            hint = suggestion(list(self.shapes), wanted)
            raise InputError(f"{self.path}: no array {quoted(wanted)}; {hint}")
        return name

    def find(self, *wanted: str) -> str | None:
        return find_array(list(self.shapes), *wanted)


def find_array(names: Sequence[str], *wanted: str) -> str | None:
    """The first of `wanted` that names just one array, by its path or by the end of that."""
    for word in wanted:
        depth = word.count("/") + 1
        ends = ["/".join(name.split("/")[-depth:]) for name in names]
        for choices in (names, [name.partition("/")[2] for name in names], ends):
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
        self.sparse, self.dtype = design.sparse, design.dtype

    def blocks(self, rows: Rows, predictors: Indices, fields: Sequence[int]) -> Iterator[Excerpt]:
        design = self.design.take_rows(rows)
        values = design.columns(np.array(fields, dtype=np.intp)).T.copy() if fields else ()
        row_ids = range(rows.start, rows.stop) if isinstance(rows, slice) else rows
        by_field = dict(zip(fields, values, strict=True))
        yield Excerpt(design.take_columns(predictors), by_field, row_ids)

    def read(self, rows: Rows, predictors: Indices, fields: Sequence[int]) -> Excerpt:
        excerpt = next(self.blocks(rows, predictors, fields))
        if self.access is Access.COPIED:
            return replace(excerpt, design=excerpt.design.in_memory())
        return excerpt


class ContainerSource(MatrixSource):
    def __init__(self, container: Container, options: InputOptions) -> None:
        name, transpose = container.matrix_name(options.matrix), options.transpose
        check_size(container.path, *container.shape_as_read(name, transpose))
        super().__init__(container.path, *container.matrix(name, transpose), None)
        beside = container.beside(name, transpose)
        self.variables = {other: partial(container.vector, other) for other in beside}
        response = find_array(beside, *RESPONSE_NAMES)
        self.defaults = {} if response is None else {"response": response}
        ids = container.ids_array(name, transpose)
        self.ids = {} if ids is None else {self.name_of(ids): ids}
        self.missing_codes = container.missing_codes(name)
        if options.names is not None:
            self.names = self._read_names(container, container.named(options.names))
        elif len(names := container.names_arrays(name, transpose)) > 1:
            self.notes.append(
                f"{self.path}: the columns go without names, unless --names chooses one of "
                + listed(names)
            )
        elif names:
            try:
                self.names = self._read_names(container, names[0])
            except InputError as error:
                self.notes.append(f"{error}; the columns go without names")

    def _read_names(self, container: Container, name: str) -> Names:
        values = container.vector(name).values
        if values.dtype.kind != "U" or values.shape != (self.n_columns,):
            raise InputError(
                f"{self.path}: {quoted(name)} is not one word for each of the {self.n_columns} "
                "columns"
            )
        return [clean(value) for value in values.tolist()]
