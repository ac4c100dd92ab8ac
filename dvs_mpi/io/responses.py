"""A caller's response of two columns: successes and failures, or a time and a status."""

import re
from typing import Any

import numpy as np

from dvs_mpi.errors import InputError
from dvs_mpi.families import Family
from dvs_mpi.io.arguments import named_columns
from dvs_mpi.io.columns import Column, read_column

TIME_WORD = re.compile(r"time|duration|days|months|years|stop|^t$", re.IGNORECASE)
STATUS_WORD = re.compile(r"status|event|dead|death|died|observed|^e$", re.IGNORECASE)

NamedColumn = tuple[str | None, Any]


def two_columns(y: Any, n_rows: int) -> list[NamedColumn] | None:
    """From a table, a matrix, records or a tuple of two vectors. None for any other response."""
    is_pair = isinstance(y, tuple) and len(y) == 2 and n_rows != 2
    if is_pair and all(np.shape(each) == (n_rows,) for each in y):
        return [named_columns(each, "the response")[0] for each in y]
    columns = [] if isinstance(y, str) else named_columns(y, "the response")
    return columns if len(columns) == 2 else None


def split_response(given: dict[str, Any], family: Family, n_rows: int, path: str) -> dict[str, Any]:
    """The `given` roles, with a response of two columns as the two roles that it stands for."""
    columns = two_columns(given["response"], n_rows)
    if columns is None or given.keys() & {"status", "trials"} & set(family.roles):
        return given
    read = [read_column(array, f"{path}: the response") for _, array in columns]
    if family.labelled and all(column.is_numeric for column in read):
        successes, failures = (column.values().astype(np.float64) for column in read)
        return given | {"response": columns[0][1], "trials": successes + failures}
    at = status_column(columns)
    if at is None and family.censored:
        raise InputError(
            f"{path}: it is not clear which of the response's two columns is the status; give the "
            "time as the response, and the other with --status"
        )
    if at is None:
        return given
    if not family.censored:
        raise InputError(
            f"{path}: the response has two columns, but the {family.name} family takes one; if "
            "they are a time and its status, use the cox family"
        )
    return given | {"response": columns[1 - at][1], "status": columns[at][1]}


def status_column(columns: list[NamedColumn]) -> int | None:
    """Which of two columns is a status beside a time: by its type, its values or its name."""
    read = [read_column(array, "the response") for _, array in columns]
    names = [name or "" for name, _ in columns]
    signs = (
        [column.cells.dtype.kind in "bU" or column.categorical for column in read],
        [bool(STATUS_WORD.search(name)) and not TIME_WORD.search(name) for name in names],
        [_has_only(column, (0, 1)) for column in read],
        [_has_only(column, (0, 1, 2)) for column in read],
        [bool(TIME_WORD.search(name)) for name in reversed(names)],
    )
    return next((sign.index(True) for sign in signs if sum(sign) == 1), None)


def _has_only(column: Column, values: tuple[int, ...]) -> bool:
    return column.is_numeric and bool(np.isin(column.cells[~column.missing], values).all())
