"""One column of NumPy, pandas, Polars or Arrow, in a form that does not depend on the library.

The libraries are recognised by their modules' names, so that none of them has to be imported.
"""

import datetime
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Indices, Mask
from dvs_mpi._util.labels import label_of, labels_of
from dvs_mpi.errors import InputError
from dvs_mpi.io.vectors import without
from dvs_mpi.matrix import as_array

EXACT_DIGITS = 15  # a float64 tells apart all whole numbers of this length
NO_LENGTH = ("Y", "M", "generic")  # units of a duration that are no fixed number of seconds
NO_SINGLE_VALUE = (list, dict, set, np.ndarray, np.void, complex, np.complexfloating)


@dataclass(frozen=True)
class Column:
    """`cells` are numbers, words, dates, durations or other objects. A missing one is arbitrary."""

    cells: np.ndarray
    missing: Mask
    type_name: str  # for messages
    categorical: bool = False  # its type says that its values are labels, even if numbers
    long_numbers: bool = False  # the cells are objects that a float64 would round

    @property
    def is_numeric(self) -> bool:
        return self.cells.dtype.kind in "biuf" or self.long_numbers

    @property
    def is_text(self) -> bool:
        return self.cells.dtype.kind == "U"

    @property
    def unit(self) -> str | None:
        """Of a duration, in NumPy's spelling, such as "ns"."""
        return np.datetime_data(self.cells.dtype)[0] if self.cells.dtype.kind == "m" else None

    def values(self) -> np.ndarray:
        """Numbers with NaN where it holds numbers or durations, and otherwise `labels`."""
        if self.unit:
            return self.cells / np.array(1, f"m8[{self.unit}]") + np.where(self.missing, np.nan, 0)
        if self.long_numbers:
            return without(self.cells.astype(np.float64), self.missing)
        return without(self.cells, self.missing) if self.is_numeric else self.labels()

    def labels(self) -> np.ndarray:
        """Words, with '' for a missing value."""
        return without(labels_of(self.cells), self.missing)


def library_of(thing: Any) -> str:
    """The package that defines its class, or a class that this derives from."""
    packages = (kind.__module__.partition(".")[0] for kind in type(thing).__mro__)
    return next((name for name in packages if name in ("pandas", "polars", "pyarrow")), "")


def read_column(column: Any, what: str) -> Column:
    """`what` starts the message for a column that does not hold a single value in each row."""
    readers = {"pandas": _from_pandas, "polars": _from_polars, "pyarrow": _from_arrow}
    return readers.get(library_of(column), _from_numpy)(column, what)


def read_distinct(column: Any, what: str) -> tuple[Column, Indices | slice]:
    """Cells in the order in which they first come, and each row's place among them.

    Text and categories are read once for each label, which spares time and memory in a tall table.
    Any other column comes whole.
    """
    library = library_of(column)
    if library == "pandas":
        from pandas.api.types import infer_dtype

        if infer_dtype(column) in ("string", "categorical"):
            places, distinct = column.factorize(use_na_sentinel=False)
            return read_column(distinct, what), places
    if library == "polars" and str(column.dtype).startswith(("String", "Categorical", "Enum")):
        distinct = column.unique(maintain_order=True)
        return read_column(distinct, what), _places(column.to_list(), distinct.to_list())
    if library == "pyarrow" and str(column.type) in ("string", "large_string"):
        distinct = column.unique()
        return read_column(distinct, what), _places(column.to_pylist(), distinct.to_pylist())
    return read_column(column, what), slice(None)


def _places(cells: list[Any], distinct: list[Any]) -> Indices:
    place_of = {cell: at for at, cell in enumerate(distinct)}
    return np.fromiter(map(place_of.__getitem__, cells), np.intp, len(cells))


def _refusal(what: str, type_name: object) -> InputError:
    return InputError(f"{what} must hold real numbers or labels, but is of type {type_name}")


def _from_numpy(column: Any, what: str) -> Column:
    cells = as_array(column.toarray() if hasattr(column, "toarray") else column, what)
    if cells.dtype.kind in "US" and not isinstance(column, np.ndarray):
        cells = np.array(column, dtype=object)  # NumPy would make a word of a list's NaN
    if cells.ndim != 1:
        raise InputError(
            f"{what} must hold one value for each row, but has the shape {cells.shape}"
        )
    kind, name = cells.dtype.kind, str(cells.dtype)
    if kind in "OTS":
        return _from_objects(cells.tolist(), what)
    if kind not in "biufUMm" or (kind == "m" and np.datetime_data(cells.dtype)[0] in NO_LENGTH):
        raise _refusal(what, name)
    if kind == "b":
        cells = cells.view(np.uint8) != 0  # any byte but 0 is True
    return Column(cells, cells == "" if kind == "U" else cells != cells, name)


def _from_objects(cells: list[Any], what: str) -> Column:
    """Python's objects. Their types together decide what the column holds."""
    kinds = set(map(type, cells))
    if kinds <= {str, type(None)} and str in kinds:  # plain text, by far the commonest
        words = np.array([cell or "" for cell in cells], dtype=str)
        return Column(words, words == "", "text")
    for kind in kinds:
        if issubclass(kind, NO_SINGLE_VALUE):
            raise _refusal(what, kind.__name__)
    missing = np.array([not label_of(cell) for cell in cells], dtype=bool)
    present = [cell for cell, gap in zip(cells, missing.tolist(), strict=True) if not gap]
    kinds = set(map(type, present))

    def all_are(*wanted: type) -> bool:
        return all(issubclass(kind, wanted) for kind in kinds)

    def as_type(dtype: Any) -> np.ndarray:
        values = np.zeros(len(cells), dtype)
        values[~missing] = np.fromiter(present, dtype, len(present))
        return values

    name = " and ".join(sorted(kind.__name__ for kind in kinds))
    if any(issubclass(kind, str | bytes) for kind in kinds):
        return Column(np.array(list(map(label_of, cells)), dtype=str), missing, "text")
    if kinds and all_are(bool, np.bool_):
        return Column(as_type(bool), missing, name)
    if kinds and all_are(datetime.timedelta, np.timedelta64):
        return Column(as_type("timedelta64[us]"), missing, name)
    if not all_are(Real, Decimal, np.bool_):
        return Column(as_type(object), missing, name)
    try:
        numbers = as_type(np.float64)
    except OverflowError:
        raise InputError(f"{what} holds a number that is too large for a float") from None
    if kinds and all_are(Integral, Decimal) and np.any(np.abs(numbers) >= 10**EXACT_DIGITS):
        return Column(as_type(object), missing, name, long_numbers=True)
    return Column(numbers, missing, name)


def _from_pandas(column: Any, what: str) -> Column:
    if hasattr(column, "levels") and hasattr(column, "to_flat_index"):  # a MultiIndex
        column = column.to_flat_index()
    array = getattr(column, "array", column)  # of a Series or an Index
    dtype = array.dtype
    if hasattr(dtype, "categories"):
        missing = array.codes < 0
        if missing.all():
            return Column(np.full(len(array), ""), missing, "category", categorical=True)
        levels = read_column(dtype.categories, what)
        missing |= levels.missing[array.codes]
        return replace(levels, cells=levels.cells[array.codes], missing=missing, categorical=True)
    if hasattr(dtype, "pyarrow_dtype"):
        return _from_arrow(array.__arrow_array__(), what)
    if str(dtype).startswith(("Int", "UInt", "Float", "boolean")):  # with a mask of its own
        cells = array.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        return Column(cells, array.isna() | (cells != cells), str(dtype))
    return replace(_from_numpy(np.asarray(array), what), type_name=str(dtype))


def _from_polars(column: Any, what: str) -> Column:
    dtype = column.dtype
    name, missing = str(dtype), column.is_null().to_numpy()
    if dtype.is_nested():
        raise _refusal(what, name)
    if name == "Boolean" or (dtype.is_integer() and not name.endswith("128")):
        return Column(column.fill_null(strategy="zero").to_numpy(), missing, name)
    if dtype.is_float() or name.startswith("Duration"):
        return replace(_from_numpy(column.to_numpy(), what), type_name=name)
    found = _from_objects(column.to_list(), what)
    return replace(found, type_name=name, categorical=name.startswith(("Categorical", "Enum")))


def _from_arrow(column: Any, what: str) -> Column:
    import pyarrow as arrow

    kind, types = column.type, arrow.types
    extension = getattr(kind, "extension_name", None)
    if types.is_floating(kind) or types.is_duration(kind):  # a null becomes NaN or NaT
        return replace(_from_numpy(np.asarray(column), what), type_name=str(kind))
    if types.is_integer(kind) or types.is_boolean(kind):
        if not column.null_count:
            return Column(np.asarray(column), np.zeros(len(column), bool), str(kind))
        filled = column.fill_null(arrow.scalar(0).cast(kind))
        return Column(np.asarray(filled), np.asarray(column.is_null()), str(kind))
    if types.is_decimal(kind) and (kind.scale > 0 or kind.precision <= EXACT_DIGITS):
        # Through text, since Arrow's own cast does not give the nearest float.
        return _from_arrow(column.cast(arrow.string()).cast(arrow.float64()), what)
    is_encoded = types.is_dictionary(kind) or types.is_run_end_encoded(kind)
    inner = kind.value_type if is_encoded else kind
    if types.is_nested(inner) or extension not in (None, "arrow.bool8", "arrow.uuid", "arrow.json"):
        raise _refusal(what, kind)
    found = _from_objects(column.to_pylist(), what)
    return replace(found, type_name=str(kind), categorical=types.is_dictionary(kind))
