"""Finding the columns that identify rows, from their names and first values.

There are two main uses. `join.py` pairs the rows of two files by the fields that `id_fields` and
`spare_ids` offer, and tests them on all their values, so these two may offer too many.
`likely_ids` finds IDs that were left among the predictors, for a warning, so it is more cautious.
Beside these, `named_ids` names the `id_fields` for an output file.

A row that cannot be read is passed over here. It is reported when the data themselves are read.
"""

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

# Names from genetics that files are joined on. A predictor with such a name gets no warning.
KEY_NAME = re.compile(r"iid|barcodes?|cell|donor", re.IGNORECASE)
# What R, readr and pandas call row numbers that were saved without a name and read again.
RESAVED_NAME = re.compile(r"X(\.\d+)?|\.\.\.\d+|Unnamed: [\d.]+|level_0")

# These limits are round numbers, and their exact values matter little.
# Each saving adds one such column. More than a few are a scheme for measurements: X.1 to X.500.
MOST_RESAVED = 5
# Few enough to cost nothing, and enough for most counts and scores to repeat a value.
ROWS_EXAMINED = 30
# In fewer rows, a measurement is too often distinct or increasing by chance.
LEAST_ROWS = 10
# Two files may share thousands of names, and each column that is compared is held whole.
MOST_COMPARED = 6
# IDs stand near the left of a table, before what may be millions of predictors.
MOST_SEARCHED = 30


def named_as_id(name: str) -> bool:
    """Such as `id`, `sample_id`, `patient`, `barcode` or PLINK's `#IID`."""
    name = name.removeprefix("#")
    return any(pattern.fullmatch(name) for pattern in (ID_NAME, UNIT_NAME, KEY_NAME))


def is_row_count(values: np.ndarray) -> bool:
    """Whether they run 0, 1, 2 or 1, 2, 3."""
    return values.dtype.kind != "U" and values[0] in (0, 1) and bool(np.all(np.diff(values) == 1))


def is_table(source: Source) -> bool:
    """Whether IDs may be among its columns, as in CSV. A matrix or a LIBSVM file has none there."""
    return source.parsed and not source.labelled


def id_fields(source: Source, taken: Container[object]) -> list[Field]:
    """The usual places of IDs, best first, without the fields that are `taken` for another use.

    They are the format's own IDs, the row names, fields with a name like `id`, and a table's first
    column. Where there is PLINK's IID, it is the only one.
    """
    if "IID" in source.ids:
        return [source.ids["IID"]]
    columns = _table_columns(source)
    with_names: list[Field] = [*columns] if source.names else []
    with_names += source.variables
    named = [f for f in with_names if f not in taken and named_as_id(source.name_of(f))]
    first_column = next((column for column in columns if column not in source.ignored), None)
    places = [*source.ids.values(), source.row_name_column, *named[:MOST_COMPARED], first_column]
    return list(dict.fromkeys(f for f in places if f is not None and f not in taken))


def spare_ids(source: Source, taken: Container[object]) -> list[Field]:
    """Unused fields, under any name, whose first values are distinct words or whole numbers.

    An example is a column `accession` that follows a table's `site` and `age`.
    """
    unused_arrays = (name for name in source.variables if name not in taken)
    arrays = readable(source, list(islice(unused_arrays, MOST_SEARCHED)))
    first_values = {name: vector.values[:ROWS_EXAMINED] for name, vector in arrays.items()}
    unused_columns = (column for column in _table_columns(source) if column not in taken)
    columns = list(islice(unused_columns, MOST_SEARCHED))
    first_values.update(_first_cells(source, columns).items())
    return [field for field, cells in first_values.items() if _could_be_ids(cells)]


def _could_be_ids(cells: np.ndarray) -> bool:
    values = numbers_if_possible(cells)
    if values.dtype.kind == "f" and not np.array_equal(values, np.round(values)):
        return False
    return len(set(cells.tolist())) == len(cells)


def named_ids(source: Source, taken: Container[object]) -> dict[str, Field]:
    """The fields that may hold IDs, each under a name that an output file can give it."""
    found = dict(source.ids)
    for field in id_fields(source, taken):
        if field not in source.ids.values():
            name = "row_names" if field in source.ignored else source.name_of(field)
            found[name or "id"] = field
    return found


def readable(source: Source, fields: list[Field]) -> dict[Field, Vector]:
    """The values, as they are written, of those fields that have one value for each row."""
    # The source keeps what it reads, so this one pass usually serves all the columns below.
    with suppress(InputError):
        source.vectors([field for field in fields if isinstance(field, int)], verbatim=True)
    found = {}
    for field in fields:
        with suppress(InputError):
            (vector,) = source.vectors([field], verbatim=True)
            if source.n_rows and vector.values.shape == (source.n_rows,):
                found[field] = vector
    return found


def likely_ids(source: Source, predictors: Indices) -> list[int]:
    """The predictors that look like IDs or row numbers.

    A name such as `id` is enough. In a table, the first values decide for the first predictor, for
    names such as `patient`, and for names such as `Unnamed: 0`.
    """
    if isinstance(source.names, FeatureNames) or source.variants is not None:
        return []
    names = {} if source.names is None else {at: source.names[at] for at in predictors.tolist()}
    found = _matching(ID_NAME, names)
    if len(predictors) and source.has_words and source.n_rows >= LEAST_ROWS:
        found |= _ids_by_first_values(source, int(predictors[0]), names)
    return sorted(found)


def _ids_by_first_values(source: Source, first_predictor: int, names: dict[int, str]) -> set[int]:
    units, resaved = _matching(UNIT_NAME, names), _matching(RESAVED_NAME, names)
    if len(resaved) > MOST_RESAVED:
        resaved = set()
    found = set()
    for column, cells in _first_cells(source, sorted({first_predictor, *units, *resaved})).items():
        values = numbers_if_possible(cells)
        if values.dtype.kind == "U" or np.any(values != np.round(values.astype(float))):
            continue
        n_distinct = len(np.unique(values))
        # With only two values, `case` or `patient` marks a group and not a person.
        numbers_units = column in units and n_distinct > 2
        # Row numbers keep their gaps and their order when a table is filtered or sorted.
        old_row_numbers = column in resaved and n_distinct == len(values)
        if is_row_count(values) or numbers_units or old_row_numbers:
            found.add(column)
    return found


def _matching(pattern: re.Pattern[str], names: dict[int, str]) -> set[int]:
    return {column for column, name in names.items() if pattern.fullmatch(name)}


def _table_columns(source: Source) -> range:
    return range(source.n_columns if is_table(source) else 0)


def _first_cells(source: Source, columns: list[int]) -> dict[int, np.ndarray]:
    """The first rows of some columns, or nothing if those rows cannot be read."""
    if not columns:
        return {}
    try:
        return source.read(slice(0, min(source.n_rows, ROWS_EXAMINED)), NO_COLUMNS, columns).fields
    except InputError:
        return {}
