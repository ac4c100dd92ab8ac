"""Responses, weights and offsets that have a file of their own."""

import os
from math import prod

import numpy as np

from dvs_mpi._util.arrays import NO_COLUMNS
from dvs_mpi._util.names import listed, matches, quoted, suggestion
from dvs_mpi._util.reading import reading
from dvs_mpi.errors import InputError
from dvs_mpi.io.container import RESPONSE_NAMES, Container
from dvs_mpi.io.formats import detect, inspect, reader
from dvs_mpi.io.options import InputOptions
from dvs_mpi.io.source import Source
from dvs_mpi.io.vectors import Vector, numbers_if_possible


def locate(words: str) -> tuple[str, str | None] | None:
    """The file and column that FILE or FILE:COLUMN names, if that file exists."""
    if os.path.isfile(words):
        return words, None
    path, _, column = words.rpartition(":")
    return (path, column) if os.path.isfile(path) else None


def read_side_file(
    path: str, column: str | None, role: str, options: InputOptions, n_rows: int
) -> Vector:
    """One value a row. `n_rows`, the data's, settles whether a first word is a header."""
    own = _own_options(path, column, options)
    with reading(path):
        module = reader(detect(path, own))
        if hasattr(module, "open_container"):
            return _from_arrays(module.open_container(path), column, _usual_names(role))
        vector = _from_table(inspect(path, own).open(own), column, role)
        one_over = vector.row_word == "line" and len(vector.values) == n_rows + 1
        if one_over and _starts_with_header(vector.values):
            return vector.part(slice(1, None))
        return vector


def open_side_table(path: str, column: str | None, options: InputOptions) -> Source | None:
    """None for a file of arrays."""
    own = _own_options(path, column, options)
    with reading(path):
        if hasattr(reader(detect(path, own)), "open_container"):
            return None
        return inspect(path, own).open(own)


def side_column(source: Source, wanted: str | None, role: str) -> int:
    names = source.names or [str(at) for at in range(source.n_columns)]
    if wanted is not None:
        found = matches(names, wanted)
    else:
        found = [at for at in range(source.n_columns) if at not in source.ignored]
        if len(found) > 1:
            found = [at for word in _usual_names(role) for at in matches(names, word)]
    if len(found) != 1:
        raise _which(source.path, list(names), wanted)
    return found[0]


def _own_options(path: str, column: str | None, options: InputOptions) -> InputOptions:
    return InputOptions((path,), column, encoding=options.encoding, decimal=options.decimal)


def _usual_names(role: str) -> tuple[str, ...]:
    return RESPONSE_NAMES if role == "response" else (role,)


def _starts_with_header(values: np.ndarray) -> bool:
    """A word that no later row has, or the 0 that pandas writes above an unnamed series."""
    words = np.char.lower(values)
    if numbers_if_possible(values).dtype.kind == "U":
        return words[0] not in words[1:]
    return bool(words[0] == "0" and "0" not in words[1:])


def _from_arrays(container: Container, wanted: str | None, usual: tuple[str, ...]) -> Vector:
    shapes = container.shapes
    flat = [name for name, shape in shapes.items() if prod(shape) == max(shape, default=0)]
    if wanted is None and (len(shapes) == 1 or len(flat) == 1):
        return container.vector((flat or list(shapes))[0])
    name = container.find(*(usual if wanted is None else [wanted]))
    if name is None:
        raise _which(container.path, list(shapes), wanted)
    return container.vector(name)


def _from_table(source: Source, wanted: str | None, role: str) -> Vector:
    if source.n_rows == 0:
        return Vector(np.empty(0), source.path, range(0))
    column = side_column(source, wanted, role)
    source.verbatim = [column] if role == "id" else []
    piece = source.read(slice(0, source.n_rows), NO_COLUMNS, [column])
    return Vector(piece.fields[column], source.path, piece.row_ids, source.row_word)


def _which(path: str, names: list[str], wanted: str | None) -> InputError:
    if wanted is not None:
        return InputError(f"{path}: no single column {quoted(wanted)}; {suggestion(names, wanted)}")
    return InputError(f"{path}: it holds {listed(names)}; choose one as {path}:NAME")
