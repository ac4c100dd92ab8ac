"""One value a row, for a role or a covariate, as numbers or as words."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from dvs_mpi._util.arrays import Indices, Mask
from dvs_mpi._util.names import quoted
from dvs_mpi._util.text import is_number
from dvs_mpi.errors import InputError
from dvs_mpi.families.values import TRUTH_VALUES
from dvs_mpi.matrix.recoded import holds_code

# A file's cells, as R, pandas, SAS, Stata, Weka, SQL and spreadsheets write them; in lower case.
MISSING_CELLS = frozenset(
    {"", "na", "n/a", "<na>", "nan", "-nan", "null", "\\n", ".", "?"}
    | {"#n/a", "#div/0!", "#num!", "#value!", "#ref!"}
)
R_MISSING_INTEGER = -(2**31)  # R's NA, where its integers were saved as they are


@dataclass(frozen=True)
class Vector:
    """A value for every row, and where the values came from."""

    values: np.ndarray
    source: str
    row_ids: range | np.ndarray  # the values' places there
    row_word: str = "row"
    categorical: bool = False  # as the file declares: the values are labels, even if numbers
    unit: str | None = None  # of durations, such as "ns"
    sample: Callable[[int], str] | None = None  # after a join: a row's ID

    def place(self, row: int) -> str:
        """After a join, a row that the file lacks has the place -1."""
        line = f": {self.row_word} {self.row_ids[row]}" if self.row_ids[row] >= 0 else ""
        return self.source + line + (f": sample {quoted(self.sample(row))}" if self.sample else "")

    def take(self, rows: slice | Indices) -> Vector:
        return replace(self, values=self.values[rows], row_ids=pick(self.row_ids, rows))


def pick(row_ids: range | Indices, rows: slice | Indices) -> range | Indices:
    if isinstance(rows, slice):
        return row_ids[rows]
    return row_ids.start + rows * row_ids.step if isinstance(row_ids, range) else row_ids[rows]


def as_vector(array: np.ndarray, source: str) -> Vector:
    """A stored array of shape (n,), (n, 1) or (1, n). One with several values a row stays so."""
    if array.dtype.kind not in "biufSU":
        raise InputError(f"{source}: expected real numbers or words, found {array.dtype}")
    values = np.asarray(array)
    if sum(length != 1 for length in array.shape) <= 1 or not array.size:
        values = values.reshape(-1)
    if values.dtype.kind == "S":
        values = np.char.decode(values, "utf-8", "replace")
    if values.dtype.kind == "i" and values.itemsize == 4:
        values = without(values, values == R_MISSING_INTEGER)
    return Vector(values, source, range(len(values)))


def without(values: np.ndarray, missing: Mask) -> np.ndarray:
    """With NaN, or among words '', where values are `missing`."""
    if not missing.any():
        return values
    return np.where(missing, "" if values.dtype.kind == "U" else np.nan, values)


def numbers_if_possible(values: np.ndarray, truth: bool = False) -> np.ndarray:
    """Text becomes numbers if all of it can. Missing values become NaN, or among words ''.

    With `truth`, the words true and false are numbers.
    """
    if values.dtype.kind != "U":
        return values
    words = values.tolist()
    if "_" not in "".join(words):
        with suppress(ValueError):
            return np.array(words, dtype=np.float64)
    plain = {word: word.strip() for word in set(words)}
    plain = {word: "" if text.lower() in MISSING_CELLS else text for word, text in plain.items()}
    numeric = {w: str(TRUTH_VALUES.get(t.lower(), t)) for w, t in plain.items()} if truth else plain
    if all(map(is_number, filter(None, numeric.values()))):
        numbers = {word: float(text or "nan") for word, text in numeric.items()}
        return np.array([numbers[word] for word in words], dtype=np.float64)
    return np.array([plain[word] for word in words], dtype=str)


def with_codes(values: np.ndarray, codes: Sequence[float]) -> np.ndarray:
    """For values from `numbers_if_possible`: those that equal a code become missing."""
    if not codes:
        return values
    if values.dtype.kind != "U":
        return without(values, holds_code(values, codes))
    words = [w for w in set(values.tolist()) if is_number(w) and float(w) in codes]
    return without(values, np.isin(values, words))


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
    words = [str(value).removesuffix(".0") if value == value else "" for value in values.tolist()]
    return np.array(words, dtype=str)
