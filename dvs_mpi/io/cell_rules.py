"""From a column's cells to numbers or labels. Every column with a role is typed here."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np

from dvs_mpi._util.labels import LONGEST_CODE, first_typo, labels_of
from dvs_mpi._util.names import clean, quoted
from dvs_mpi._util.text import is_number
from dvs_mpi.errors import InputError
from dvs_mpi.io.vectors import (
    MISSING_CELLS,
    Vector,
    numbers_if_possible,
    with_codes,
    without,
)
from dvs_mpi.model.kinds import AS_FACTOR
from dvs_mpi.roles import ROLES, Holds

PLINK_MISSING = -9
PLINK_NO_CATEGORY = "NONE"


@dataclass(frozen=True)
class CellRules:
    """Which cells are missing, and what a label is. A missing value comes out as NaN, or as ''.

    Text in a file is tidied: padding goes, and marks such as NA are missing values. Text that a
    program holds, or that a file declares to be categories, is `literal`: each string is a label.
    A prediction reads both alike, by the model's `levels`. A cell that spells one of these is that
    level, and any other is tidied.
    """

    numbers: tuple[float, ...] = ()  # that stand for a missing value
    words: frozenset[str] = frozenset()  # likewise
    literal: bool = False
    levels: frozenset[str] | None = None

    def for_plink(self) -> CellRules:
        """As in PLINK, the user's numbers take the place of -9."""
        numbers = self.numbers or (PLINK_MISSING,)
        return replace(self, numbers=numbers, words=self.words | {PLINK_NO_CATEGORY})

    def for_column(self, categorical: bool, levels: Collection[str] | None = None) -> CellRules:
        if levels is not None:
            return replace(self, literal=False, levels=frozenset(levels))
        return replace(self, literal=self.literal or categorical)

    def label(self, cell: str) -> str:
        tidy = clean(cell)
        if tidy in self.words or (is_number(tidy) and float(tidy) in self.numbers):
            return ""
        if self.literal or cell in (self.levels or ()):
            return cell
        return "" if tidy.lower() in MISSING_CELLS else tidy

    def labels(self, vector: Vector) -> np.ndarray:
        values = vector.values
        if values.dtype.kind == "U" and self.literal and not (self.numbers or self.words):
            return values
        if values.dtype.kind == "f":
            too_long = np.abs(values) >= LONGEST_CODE
            if too_long.any():
                raise InputError(
                    f"{vector.place(int(np.argmax(too_long)))}: this code is too long to tell "
                    "apart from others as a number; store the codes as text"
                )
        distinct, which = np.unique(values, return_inverse=True)
        return np.array(list(map(self.label, labels_of(distinct).tolist())), dtype=str)[which]

    def numbers_or_words(self, values: np.ndarray, truth: bool = True) -> np.ndarray:
        """Text becomes numbers if all of it can. With `truth`, true and false are numbers."""
        if values.dtype.kind == "U" and self.words:
            values = without(values, np.isin(np.char.strip(values), list(self.words)))
        return with_codes(numbers_if_possible(values, truth), self.numbers)

    def role_values(self, role: str, vector: Vector) -> np.ndarray:
        """Words may remain among the numbers of a role; `require_numbers` refuses them."""
        holds, is_text = ROLES[role].holds, vector.values.dtype.kind == "U"
        if holds is Holds.LABELS or (holds is Holds.OUTCOMES and is_text and self.literal):
            return self.labels(vector)
        return self.numbers_or_words(vector.values, truth=role != "response")

    def covariate_values(self, name: str, vector: Vector, is_factor: bool | None) -> np.ndarray:
        """As float64, or as labels. The user or a fitted model may say which, by `is_factor`.

        Otherwise categories and text are labels, but a file's text is numbers if all of it can
        be. A column that is mostly numbers must be all numbers.
        """
        if is_factor or (is_factor is None and vector.categorical):
            return self.labels(vector)
        values = self.numbers_or_words(vector.values)
        stays_text = is_factor is None and self.literal and vector.values.dtype.kind == "U"
        if values.dtype.kind != "U" and not stays_text:
            return values.astype(np.float64)
        labels = self.labels(vector)
        typo = first_typo(labels) if is_factor is None else first_word(values)
        if typo is not None:
            raise InputError(
                f"{vector.place(typo)}: the covariate {quoted(name)} holds numbers, but here "
                f"{quoted(labels[typo])}; correct it, or if they are categories, {AS_FACTOR}"
            )
        return labels


def require_numbers(
    values: np.ndarray, role: str, what: str, place: Callable[[int], str]
) -> np.ndarray:
    """Some of `CellRules.role_values` as float64. A word among them is refused at its `place`."""
    values = numbers_if_possible(values, truth=role != "response")
    if values.dtype.kind == "U":
        at = first_word(values)
        raise InputError(f"{place(at)}: {what} must be a number, not {quoted(values[at])}")
    return np.asarray(values, np.float64)


def first_word(words: np.ndarray) -> int:
    """Of words that `numbers_or_words` has left, the first that is no number."""
    return next(at for at, word in enumerate(words) if word and not is_number(word))
