"""Checking a response, weight or offset, with messages that name the row at fault."""

from typing import Any, Protocol

import numpy as np

from dvs_mpi._util.arrays import Floats, Mask
from dvs_mpi.errors import InputError

LARGEST_VALUE = 1e60  # products of two sums of squares must stay finite
TRUTH_VALUES = {"true": 1.0, "false": 0.0}


class Origin(Protocol):
    """Where some rows came from."""

    @property
    def source(self) -> str: ...

    def place(self, row: int) -> str: ...


def as_numbers(
    values: np.ndarray, name: str, origin: Origin, largest: float = LARGEST_VALUE
) -> Floats:
    if values.dtype.kind not in "biufOUS":
        raise InputError(f"{origin.source}: the {name} must be real numbers, not {values.dtype}")
    if values.dtype.kind in "OU" and len(values) and _word(values[0]) in TRUTH_VALUES:
        values = np.array([TRUTH_VALUES.get(_word(each), each) for each in values], dtype=object)
    try:
        numbers = np.asarray(values, dtype=np.float64)
    except TypeError, ValueError:
        row = next(i for i, value in enumerate(values) if not _is_number(value))
        advice = "; two labels need the binomial family" if name == "response" else ""
        raise InputError(
            f"{origin.place(row)}: the {name} {str(values[row])!r} is not a number{advice}"
        ) from None
    refuse(numbers, np.isnan(numbers), f"{name} is missing", origin)
    refuse(numbers, np.abs(numbers) > largest, f"{name} is too large", origin)
    return numbers


def refuse(values: Floats, bad: Mask, cause: str, origin: Origin) -> None:
    if bad.any():
        row = int(np.argmax(bad))
        raise InputError(f"{origin.place(row)}: the {cause} (found {values[row]:g})")


def _word(value: Any) -> str:
    return str(value).strip().lower()


def _is_number(value: Any) -> bool:
    try:
        float(value)
    except TypeError, ValueError:
        return False
    return True
