"""Finding the predictors that a user wants in every model."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np

from dvs_mpi._util.arrays import Indices
from dvs_mpi._util.names import matches, suggestion
from dvs_mpi.errors import InputError


def find_columns(
    wanted: Sequence[int | str], names: Sequence[str] | None, n_columns: int
) -> Indices:
    """Sorted indices for columns given by name or by position. A name wins over a position."""
    found: set[int] = set()
    for column in (each for given in wanted for each in _listed(given, names)):
        number = _position(column, names) if isinstance(column, str) else column
        if (
            isinstance(number, bool)
            or not isinstance(number, Integral)
            or not 0 <= int(number) < n_columns
        ):
            hint = f"; {suggestion(names, column)}" if names and isinstance(column, str) else ""
            raise InputError(
                f"keep: {column!r} is neither a predictor's name nor a position from 0 to "
                f"{n_columns - 1}{hint}"
            )
        found.add(int(number))
    return np.array(sorted(found), dtype=np.intp)


def _listed(given: int | str, names: Sequence[str] | None) -> Sequence[int | str]:
    """`a,b` is two columns, unless it is one's name."""
    return given.split(",") if isinstance(given, str) and not matches(names, given) else [given]


def _position(column: str, names: Sequence[str] | None) -> int:
    named = matches(names, column)
    if len(named) > 1:
        raise InputError(f"keep: {column!r} names the columns {named}; give a position")
    digits = column.removeprefix("x") if names is None else column
    return named[0] if named else int(digits) if digits.isdecimal() else -1
