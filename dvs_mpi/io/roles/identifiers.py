"""Recognising columns that identify rows, which are easily left among the predictors."""

import re
from collections.abc import Container
from contextlib import suppress
from itertools import islice

import numpy as np

from dvs_mpi._util.arrays import NO_COLUMNS, Indices
from dvs_mpi._util.labels import ID_NAME, UNIT_NAME
from dvs_mpi._util.names import FeatureNames
from dvs_mpi.errors import InputError
from dvs_mpi.io.source import Field, Source
from dvs_mpi.io.vectors import Vector, numbers_if_possible

KEY_NAME = re.compile(r"iid|barcodes?|cell|donor", re.IGNORECASE)  # only to join files on
# What R, readr and pandas call row numbers that were saved without a name and read again.
RESAVED_NAME = re.compile(r"X(\.\d+)?|\.\.\.\d+|Unnamed: [\d.]+|level_0")
MOST_RESAVED = 5  # more such names are a scheme for naming measurements
ROWS_EXAMINED = 30
MOST_COMPARED = 6  # columns, when files are joined; they may share thousands
MOST_SEARCHED = 30  # of the unused columns, for IDs
LEAST_ROWS = 10  # fewer values show no pattern


def named_as_id(name: str) -> bool:
    name = name.removeprefix("#")
    return bool(ID_NAME.fullmatch(name) or UNIT_NAME.fullmatch(name) or KEY_NAME.fullmatch(name))


def id_fields(source: Source, taken: Container[object]) -> list[Field]:
    """Where IDs may stand: as the format says, under a telling name, or first and without a use."""
    if "IID" in source.ids:
        return [source.ids["IID"]]
    table = source.parsed and not source.labelled
    columns = range(source.n_columns if table else 0)
    named: list[Field] = [*(columns if source.names else ()), *source.variables]
    named = [f for f in named if f not in taken and named_as_id(source.name_of(f))]
    first = next((at for at in columns if at not in source.ignored), None)
    found = [*source.ids.values(), source.row_name_column, *named[:MOST_COMPARED], first]
    return list(dict.fromkeys(f for f in found if f is not None and f not in taken))


def spare_ids(source: Source, taken: Container[object]) -> list[Field]:
    """Unused fields, under any name, whose first values are distinct words or whole numbers."""
    columns = range(source.n_columns if source.parsed and not source.labelled else 0)
    unused = list(islice((at for at in columns if at not in taken), MOST_SEARCHED))
    arrays: list[Field] = [*islice((v for v in source.variables if v not in taken), MOST_SEARCHED)]
    first = {name: v.values[:ROWS_EXAMINED] for name, v in readable(source, arrays).items()}
    with suppress(InputError):  # a bad row is reported when the data are read
        rows = slice(0, min(source.n_rows, ROWS_EXAMINED))
        first |= source.read(rows, NO_COLUMNS, unused).fields.items() if unused else ()

    def could_be(cells: np.ndarray) -> bool:
        values = numbers_if_possible(cells)
        whole = values.dtype.kind != "f" or np.array_equal(values, np.round(values))
        return whole and len(set(cells.tolist())) == len(cells)

    return [field for field, cells in first.items() if could_be(cells)]


def named_ids(source: Source, taken: Container[object]) -> dict[str, Field]:
    """The fields that may hold IDs, each under a name."""
    fields = [f for f in id_fields(source, taken) if f not in source.ids.values()]
    names = ("row_names" if f in source.ignored else source.name_of(f) or "id" for f in fields)
    return source.ids | dict(zip(names, fields, strict=True))


def readable(source: Source, fields: list[Field]) -> dict[Field, Vector]:
    """As they are written, those of the fields that have one value a row."""
    with suppress(InputError):  # in one pass, if they all can be read
        source.vectors([field for field in fields if isinstance(field, int)], verbatim=True)
    found = {}
    for field in fields:
        with suppress(InputError):  # a bad row is reported when the data are read
            (vector,) = source.vectors([field], verbatim=True)
            if vector.values.shape == (source.n_rows,) and source.n_rows:
                found[field] = vector
    return found


def counts_rows(values: np.ndarray) -> bool:
    """Whether they run 0, 1, 2 or 1, 2, 3."""
    return values.dtype.kind != "U" and values[0] in (0, 1) and bool(np.all(np.diff(values) == 1))


def likely_ids(source: Source, predictors: Indices) -> list[int]:
    """The predictors that look like IDs or row numbers, by their names and first values."""
    if isinstance(source.names, FeatureNames) or source.variants is not None:
        return []
    names = {} if source.names is None else {at: source.names[at] for at in predictors.tolist()}
    found = {at for at, name in names.items() if ID_NAME.fullmatch(name)}
    if source.has_words and source.n_rows >= LEAST_ROWS:
        units = {at for at, name in names.items() if UNIT_NAME.fullmatch(name)}
        resaved = {at for at, name in names.items() if RESAVED_NAME.fullmatch(name)}
        if len(resaved) > MOST_RESAVED:
            resaved = set()
        columns = sorted({int(predictors[0]), *units, *resaved})
        with suppress(InputError):  # a bad row is reported when the data are read
            rows = slice(0, min(source.n_rows, ROWS_EXAMINED))
            for at, cells in source.read(rows, NO_COLUMNS, columns).fields.items():
                values = numbers_if_possible(cells)
                if values.dtype.kind == "U" or np.any(values != np.round(values.astype(float))):
                    continue
                distinct = len(np.unique(values))
                if (
                    counts_rows(values)
                    or (at in units and distinct > 2)
                    or (at in resaved and distinct == len(values))
                ):
                    found.add(at)
    return sorted(found)
