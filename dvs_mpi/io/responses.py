"""A caller's response of several columns, each of which has a role of its own.

They are successes and failures; a time and a status; or an entry, a time and a status, as in R's
`Surv(start, stop, event)`.
"""

import re
from typing import Any

import numpy as np

from dvs_mpi.errors import InputError
from dvs_mpi.families import Family
from dvs_mpi.io.arguments import named_columns
from dvs_mpi.io.columns import Column, read_column
from dvs_mpi.roles import ENTRY_STEMS, flag_of

TIME_WORD = re.compile(r"time|duration|days|months|years|stop|^t$", re.IGNORECASE)
STATUS_WORD = re.compile(r"status|event|dead|death|died|observed|^e$", re.IGNORECASE)
ENTRY_WORD = re.compile(rf"{ENTRY_STEMS}|^t0$", re.IGNORECASE)
COLUMN_COUNTS = (2, 3)

NamedColumn = tuple[str | None, Any]


def response_columns(y: Any, n_rows: int) -> list[NamedColumn] | None:
    """From a table, a matrix, records or a tuple of vectors. None for any other response."""
    may_be_vectors = isinstance(y, tuple) and len(y) in COLUMN_COUNTS and len(y) != n_rows
    if may_be_vectors and all(np.shape(each) == (n_rows,) for each in y):
        return [named_columns(each, "the response")[0] for each in y]
    columns = [] if isinstance(y, str) else named_columns(y, "the response")
    return columns if len(columns) in COLUMN_COUNTS else None


def split_response(given: dict[str, Any], family: Family, n_rows: int, path: str) -> dict[str, Any]:
    """The `given` roles, with a response of several columns as the roles that it stands for."""
    columns = response_columns(given["response"], n_rows)
    if columns is None:
        return given
    roles = _survival(columns, path) if family.censored else _counts(columns, family, path)
    if twice := roles.keys() & given.keys() - {"response"}:
        role = min(twice)
        raise InputError(
            f"{path}: the response's {len(columns)} columns already give the {role}; give fewer "
            f"of them, or leave out {flag_of(role)}"
        )
    return given | roles


def _counts(columns: list[NamedColumn], family: Family, path: str) -> dict[str, Any]:
    """Successes and failures. Other columns get no roles, and are refused for their shape."""
    read = [read_column(array, f"{path}: the response") for _, array in columns]
    if family.labelled and len(read) == 2 and all(column.is_numeric for column in read):
        successes, failures = (column.values().astype(np.float64) for column in read)
        return {"response": columns[0][1], "trials": successes + failures}
    if status_column(columns) is None:
        return {}
    count, what = ("two", "a time") if len(read) == 2 else ("three", "an entry, a time")
    raise InputError(
        f"{path}: the response has {count} columns, but the {family.name} family takes one; if "
        f"they are {what} and its status, use the cox family"
    )


def _survival(columns: list[NamedColumn], path: str) -> dict[str, Any]:
    """Three columns are in R's order, unless their types or names say otherwise."""
    at = status_column(columns)
    if at is None and len(columns) == 2:
        raise InputError(
            f"{path}: it is not clear which of the response's two columns is the status; give the "
            "time as the response, and the other with --status"
        )
    times = list(columns)
    name, status = times.pop(-1 if at is None else at)
    if name is not None and not hasattr(status, "name"):
        status = {name: status}  # a warning goes by its name
    if len(times) == 1:
        return {"response": times[0][1], "status": status}
    (_, entry), (_, time) = sorted(times, key=lambda each: not ENTRY_WORD.search(each[0] or ""))
    return {"response": time, "status": status, "entry": entry}


def status_column(columns: list[NamedColumn]) -> int | None:
    """Which column is a status beside one or two times: by its type, its name or its values."""
    read = [read_column(array, "the response") for _, array in columns]
    names = [name or "" for name, _ in columns]
    signs = [
        [column.cells.dtype.kind in "bU" or column.categorical for column in read],
        [bool(STATUS_WORD.search(name)) and not TIME_WORD.search(name) for name in names],
    ]
    if len(columns) == 2:
        signs += [
            [_has_only(column, (0, 1)) for column in read],
            [_has_only(column, (0, 1, 2)) for column in read],
            [bool(TIME_WORD.search(name)) for name in reversed(names)],
        ]
    else:  # entry times may well be all 0 or 1, so values can only confirm the usual order
        signs += [[False, False, _has_only(read[2], (0, 1, 2)) and not _has_only(read[1], (0, 1))]]
    return next((sign.index(True) for sign in signs if sum(sign) == 1), None)


def _has_only(column: Column, values: tuple[int, ...]) -> bool:
    return column.is_numeric and bool(np.isin(column.cells[~column.missing], values).all())
