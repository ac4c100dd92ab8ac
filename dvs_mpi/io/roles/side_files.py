"""Responses, weights, offsets and covariates that have a file of their own."""

import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dvs_mpi._util.arrays import Indices
from dvs_mpi._util.names import listed, matches, quoted, suggestion
from dvs_mpi._util.reading import reading
from dvs_mpi.errors import InputError
from dvs_mpi.io.formats import detect, inspect, reader, suffix_of
from dvs_mpi.io.formats.container import RESPONSE_NAMES, Container, find_array
from dvs_mpi.io.formats.plink.tables import lists_people, read_phenotypes
from dvs_mpi.io.options import InputOptions
from dvs_mpi.io.roles.join import Join
from dvs_mpi.io.source import Excerpt, Field, Source
from dvs_mpi.io.vectors import Vector, as_words, numbers_if_possible, without
from dvs_mpi.matrix import Rows

PLINK_NAME = re.compile(r"(?:PHENO|COVAR)([1-9][0-9]{0,5})", re.IGNORECASE)  # without a header
PEDIGREE = ("PAT", "MAT")


@dataclass(frozen=True)
class SideFile:
    path: str
    column: str | None


def locate(words: str) -> SideFile | None:
    """The file and column that FILE or FILE:COLUMN names, if that file exists."""
    if os.path.isfile(words):
        return SideFile(words, None)
    colons = (at for at in range(len(words) - 1, 0, -1) if words[at] == ":")
    at = next((at for at in colons if os.path.isfile(words[:at])), None)
    return None if at is None else SideFile(words[:at], words[at + 1 :])


class _Arrays(Source):
    """A file of named arrays, none of which is the predictors."""

    parsed = False

    def __init__(self, container: Container) -> None:
        names, ids = container.rows()
        self.shapes = {name: container.shapes[name] for name in names}
        lengths = Counter(_length(shape) for shape in self.shapes.values())
        super().__init__(container.path, max(lengths, key=lengths.__getitem__, default=0), 0, None)
        self.variables = {name: partial(container.vector, name) for name in names}
        self.ids = {} if ids is None else {self.name_of(ids): ids}

    def blocks(self, rows: Rows, predictors: Indices, fields: Sequence[int]) -> Iterator[Excerpt]:
        return iter(())


def _is_flat(shape: tuple[int, ...]) -> bool:
    return sum(length != 1 for length in shape) <= 1


def _length(shape: tuple[int, ...]) -> int:
    return max(shape, default=1) if _is_flat(shape) else shape[0]


def open_side(file: SideFile, options: InputOptions, data: Source, n_rows: int) -> Source:
    """`n_rows`, of the data that it serves, helps to settle whether a first row is a header."""
    own = InputOptions(
        (file.path,), response=file.column, encoding=options.encoding, decimal=options.decimal
    )
    with reading(file.path):
        kind = "csv" if suffix_of(file.path) in (".fam", ".psam") else detect(file.path, own)
        if hasattr(reader(kind), "open_container"):
            return _Arrays(reader(kind).open_container(file.path))
        people: set[str] = set()
        if "IID" in data.ids:
            people = set(as_words(data.vectors([data.ids["IID"]], True)[0].values).tolist())
        side = None
        if kind == "csv":
            side = read_phenotypes(file.path, options.encoding, people)
        if side is None:
            side = inspect(file.path, own).open(own)
            if side.names is None and _starts_with_header(side, n_rows):
                own = replace(own, header=True)
                side = inspect(file.path, own).open(own)
        if people and side.names is None and side.n_columns > 2:
            first, second = (each.values.tolist() for each in side.vectors([0, 1], verbatim=True))
            if lists_people(list(zip(first, second, strict=True)), people):
                side.ids, side.plink_codes = {"FID": 0, "IID": 1}, True
    return side


def _starts_with_header(side: Source, n_rows: int) -> bool:
    """Words that no later row has, or the 0 that pandas writes above an unnamed series."""
    if side.row_word != "line" or side.labelled or side.n_rows < 2:
        return False
    one_over = side.n_rows == n_rows + 1
    if not one_over and (side.n_rows == n_rows or side.n_columns == 1):
        return False
    columns = [np.char.lower(vector.values) for vector in side.vectors(range(side.n_columns))]
    if any(column[0] in column[1:] for column in columns):
        return False
    words = all(numbers_if_possible(column[:1]).dtype.kind == "U" for column in columns)
    return words or (one_over and [column[0] for column in columns] == ["0"])


def value_fields(side: Source) -> list[Field]:
    """All but the format's own IDs, ignored columns, and PLINK's parents.

    IDs that only a join finds, `Join.theirs`, are still among them.
    """
    fields: list[Field] = [*range(side.n_columns), *side.variables]
    taken = {*side.ignored, *side.ids.values()}
    pedigree = PEDIGREE if side.plink_codes else ()
    return [field for field in fields if field not in taken and side.name_of(field) not in pedigree]


def find_field(side: Source, wanted: str) -> Field | None:
    """By name, by position if there are no names, or as PLINK's PHENO1 or COVAR1.

    Unlike `lookup.find_field`, it gives None for a name that several columns have.
    """
    if side.variables:
        return find_array(list(side.variables), wanted)
    found = matches(side.names or [str(at) for at in range(side.n_columns)], wanted)
    if not found and side.plink_codes and (number := PLINK_NAME.fullmatch(wanted)):
        return next(iter(value_fields(side)[int(number[1]) - 1 :]), None)
    return found[0] if len(found) == 1 else None


def label_of(side: Source, field: Field, prefix: str) -> str:
    """Its name, or the one that PLINK would give it, or else its position."""
    if side.names is None and side.plink_codes:
        return f"{prefix}{value_fields(side).index(field) + 1}"
    return side.name_of(field) or str(field)


def no_such_field(side: Source, wanted: str) -> InputError:
    names = [label_of(side, field, "PHENO") for field in value_fields(side)]
    return InputError(
        f"{side.path}: no single column {quoted(wanted)}; {suggestion(names, wanted)}"
    )


def role_field(side: Source, wanted: str | None, role: str, ids: Sequence[Field] = ()) -> Field:
    """The column that is named, or the only one, or one with a name that is usual for the role."""
    if wanted is not None:
        field = find_field(side, wanted)
        if field is None:
            raise no_such_field(side, wanted)
        return field
    fields = [field for field in value_fields(side) if field not in ids]
    if isinstance(side, _Arrays) and len(fields) > 1:
        fields = [field for field in fields if _is_flat(side.shapes[str(field)])]
    if len(fields) == 1:
        return fields[0]
    for word in RESPONSE_NAMES if role == "response" else (role,):
        if (field := find_field(side, word)) is not None:
            return field
    names = listed(label_of(side, field, "PHENO") for field in fields)
    advice = f"{names}; choose one as {side.path}:NAME" if fields else "no values"
    raise InputError(f"{side.path}: it holds {advice}")


def joined(vector: Vector, join: Join, data: Source) -> Vector:
    """A side file's values for the data's rows; missing where it has no row for one."""
    assert join.rows is not None
    absent = join.rows < 0
    taken = vector.take(np.where(absent, 0, join.rows))

    def sample(row: int) -> str:
        keys = data.vectors(join.ours, verbatim=True)
        return " ".join(as_words(key.values[row : row + 1])[0] for key in keys)

    return replace(
        taken,
        values=without(taken.values.T, absent).T,
        row_ids=np.where(absent, -1, taken.row_ids),
        sample=sample,
    )
