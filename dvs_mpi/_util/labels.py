"""Categories' labels: holding them as numbers, and telling them from other text."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi._util.text import is_number

WHOLE = re.compile(r"[+-]?[0-9]+(?=\.0*$)")
# Numbers as people write them: 12%, $5, (0.7), <0.01, 1,5.
AMOUNT = re.compile(r"[($€£¥~<\s+\-\u2212]*[0-9.,' ]*[0-9][\s%)$€£*]*")
MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
DATE = re.compile(
    r"[0-9]{4}([-/.])[0-9]{1,2}\1[0-9]{1,2}([ T].*)?|(19|20)[0-9]{2}-(0[1-9]|1[0-2])"
    r"|[0-9]{1,2}([-/.])[0-9]{1,2}\5[0-9]{2,4}( .*)?|[0-9]{1,2}:[0-9]{2}(:[0-9.]+)?( ?[ap]m)?"
    rf"|[0-9]{{1,2}}[-/ .]*{MONTH}[-/ .,]*[0-9]{{2,4}}([ :].*)?"
    rf"|{MONTH}\.? [0-9]{{1,2}},? [0-9]{{4}}( .*)?",
    re.IGNORECASE,
)
UNIT = "(sample|subject|patient|participant|person|individual|case|row|record|obs|observation)"
ID_NAME = re.compile(rf"({UNIT}[ _.]?)?id|index|{UNIT}[ _.]?(no|nr|num|number)\.?", re.IGNORECASE)
# These may as well name a measurement or a 0/1 column, so their values decide.
UNIT_NAME = re.compile(rf"{UNIT}|.+[ _.]id|[efips]id", re.IGNORECASE)


class Coder(dict[Any, float]):
    """Numbers each label as it first comes. `read` gives a cell's label, or '' if it is missing."""

    def __init__(self, read: Callable[[Any], str]) -> None:
        self.read = read
        self.labels: dict[float, str] = {}
        self._codes = {"": math.nan}

    def __missing__(self, cell: Any) -> float:
        label = self.read(cell)
        if label not in self._codes:
            self._codes[label] = code = float(len(self.labels))
            self.labels[code] = label
        if label or isinstance(cell, str):  # every NaN would be one more key
            self[cell] = self._codes[label]
        return self._codes[label]

    def codes(self, cells: Iterable[Any]) -> Floats:
        return np.fromiter(map(self.__getitem__, cells), np.float64)


def number_label(value: float) -> str:
    """The same whether the number was stored in single or double precision."""
    if value != value or value.is_integer():
        return str(int(value)) if value == value else ""
    return str(
        np.float32(value) if abs(value) < 1e30 and float(np.float32(value)) == value else value
    )


def without_point(word: str) -> str:
    """`3` for `3.0`, which is how a column of codes is written once it has a missing value."""
    whole = WHOLE.match(word)
    return whole[0] if whole else word


def is_amount(word: str) -> bool:
    return is_number(word) or word.lower() in ("true", "false") or bool(AMOUNT.fullmatch(word))


def plain_form(label: str) -> str | float:
    """Equal for two spellings of one label."""
    plain = "".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".")
    return float(plain) if is_number(plain) else {"true": 1.0, "false": 0.0}.get(plain, plain)


def two_spellings(labels: Sequence[str]) -> list[str]:
    seen: dict[str | float, str] = {}
    for label in labels:
        if (other := seen.setdefault(plain_form(label), label)) != label:
            return [other, label]
    return []


def first_typo(words: np.ndarray) -> int | None:
    """In a column of text that is mostly numbers, the first cell that is none. '' is missing."""
    distinct, counts = np.unique(words[words != ""], return_counts=True)
    plain = np.array([is_number(word) for word in distinct.tolist()], dtype=bool)
    numeric = [is_number(word.replace(",", ".")) for word in distinct.tolist()]
    if plain.all() or 2 * counts[numeric].sum() <= counts.sum():
        return None
    return int(np.argmax(np.isin(words, distinct[~plain])))
