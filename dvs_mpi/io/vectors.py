"""One value a row: responses, weights and offsets, as numbers or as words."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dvs_mpi._util.arrays import Mask
from dvs_mpi.errors import InputError

# A file's cells, as R, pandas, SAS, Stata, Weka, SQL and spreadsheets write them; in lower case.
MISSING_CELLS = frozenset(
    {"", "na", "n/a", "<na>", "nan", "-nan", "null", "\\n", ".", "?"}
    | {"#n/a", "#div/0!", "#num!", "#value!", "#ref!"}
)


@dataclass(frozen=True)
class Vector:
    """A value for every row, and where the values came from."""

    values: np.ndarray
    source: str
    row_ids: range | np.ndarray  # the values' places there
    row_word: str = "row"
    note: str = ""  # a convention by which some values count as missing

    def place(self, row: int) -> str:
        return f"{self.source}: {self.row_word} {self.row_ids[row]}"

    def part(self, span: slice) -> "Vector":
        return replace(self, values=self.values[span], row_ids=self.row_ids[span])


def as_vector(array: np.ndarray, source: str) -> Vector:
    """A stored array of shape (n,), (n, 1) or (1, n)."""
    if sum(length != 1 for length in array.shape) > 1 and array.size:
        raise InputError(f"{source}: expected one value a row, found the shape {array.shape}")
    if array.dtype.kind not in "biufSU":
        raise InputError(f"{source}: expected real numbers or words, found {array.dtype}")
    values = np.asarray(array).reshape(-1)
    if values.dtype.kind == "S":
        values = np.char.decode(values, "utf-8", "replace")
    return Vector(values, source, range(len(values)))


def numbers_if_possible(values: np.ndarray) -> np.ndarray:
    """Text becomes numbers if all of it can. Missing values become NaN, or among words ''."""
    if values.dtype.kind != "U":
        return values
    words = np.char.strip(values).tolist()
    words = ["" if word.lower() in MISSING_CELLS else word for word in words]
    if all(map(is_number, filter(None, words))):
        return np.array([float(word or "nan") for word in words], dtype=np.float64)
    return np.array(words, dtype=str)


def is_number(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return "_" not in word  # Python reads 2024_01 as 202401


def is_missing(values: np.ndarray) -> Mask:
    """For values from `numbers_if_possible`."""
    return values == "" if values.dtype.kind == "U" else values != values


def join(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Parts of one vector. If any part holds words, the whole does."""
    if any(part.dtype.kind == "U" for part in parts):
        parts = [as_words(part) for part in parts]
    return np.concatenate(parts) if parts else np.empty(0)


def as_words(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "U":
        return values
    return np.array([str(value).removesuffix(".0") for value in values.tolist()], dtype=str)
