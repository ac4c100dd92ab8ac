"""Categories' labels: holding them as numbers, and telling them from other text."""

import datetime
import math
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi._util.names import clean
from dvs_mpi._util.text import is_number

MISSING_LEVEL = "(missing)"
LONGEST_CODE = 2**53  # from here on, whole numbers share a float64
WHOLE = re.compile(r"[+-]?[0-9]+(?=(\.0)?$)")
ISO_TIME = re.compile(r"([0-9]{4}-[0-9]{2}-[0-9]{2})t?([0-9:.]*)(z|[+-][0-9:]+)?")
# Durations without their spaces, as NumPy writes them, and as Python or pandas does.
COUNTED_TIME = re.compile(r"(-?[0-9]+)([a-z]+)s")
DAYS_AND_CLOCK = re.compile(
    r"(?:(-?[0-9]+)days?,?\+?)?(?:([0-9]+):([0-9]{2}):([0-9]{2}(?:\.[0-9]+)?))?"
)
SECONDS_IN = {
    "week": "604800",
    "day": "86400",
    "hour": "3600",
    "minute": "60",
    "second": "1",
    "millisecond": "1e-3",
    "microsecond": "1e-6",
    "nanosecond": "1e-9",
}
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


def label_of(cell: Any) -> str:
    """Any object as a label, with '' for a missing value."""
    if isinstance(cell, str | bytes):
        return str.__str__(cell) if isinstance(cell, str) else cell.decode(errors="replace")
    if isinstance(cell, float | np.floating):
        return number_label(float(cell))
    if cell is None or str(cell) in ("<NA>", "NaT", "NaN"):
        return ""
    if isinstance(cell, datetime.datetime) and cell.tzinfo is None:
        cell = np.datetime64(cell.isoformat())
    if isinstance(cell, np.datetime64):
        return str(np.datetime_as_string(cell, unit="auto"))
    return str(cell)


def labels_of(cells: np.ndarray) -> np.ndarray:
    """`label_of` for each cell of a vector."""
    if cells.dtype.kind == "U":
        return cells
    if cells.dtype.kind == "O":
        return np.array(list(map(label_of, cells.tolist())), dtype=str)
    distinct, which = np.unique(cells, return_inverse=True)
    return np.array(list(map(label_of, distinct)), dtype=str)[which]


def without_point(word: str) -> str:
    """`3` for `3.0`, which is how a column of codes is written once it has a missing value."""
    whole = WHOLE.match(word)
    return whole[0] if whole else word


def written_as_floats(labels: Collection[str]) -> bool:
    """Whether a text file's labels are numbers, whose final `.0` says nothing.

    Codes such as 250, 250.0 and 401.9 are not: there it tells two of them apart.
    """
    if not all(map(is_number, labels)):
        return False
    return all(map(WHOLE.match, labels)) or not two_spellings(list(labels))


def matching_level(label: str, levels: Collection[str]) -> str | None:
    """The level of a fitted model that a label stands for, if there is just one.

    A table loses spellings on its way through formats: padding goes, and 007, TRUE or a date come
    back in a program's own spelling. Two spellings that were both typed are two labels.
    """
    if label in levels:
        return label
    found = [level for level in levels if clean(level) == clean(label)]
    form = _value_form(label)
    if not found and form is not None:
        found = [level for level in levels if _value_form(level) == form]
        if is_number(label) and not _is_computed(label):
            all_numbers = all(is_number(level) or level == MISSING_LEVEL for level in levels)
            found = [
                level
                for level in found
                if not is_number(level) or (all_numbers and _is_computed(level))
            ]
    return found[0] if len(found) == 1 else None


def _is_computed(number: str) -> bool:
    """Whether it is spelt as a program that holds it as a number would."""
    return number in (number_label(float(number)), str(_value_form(number)))


def _value_form(label: str) -> Decimal | str | None:
    """Equal for two spellings of one number, truth value, time or duration, and else None."""
    plain = "".join(label.lower().split())
    if time := ISO_TIME.fullmatch(plain):
        zone = (time[3] or "").replace("z", "+0000").replace(":", "")
        return f"{time[1]} {re.sub('[:.]', '', time[2]).rstrip('0')} {zone}"
    if (seconds := _seconds(plain)) is not None:
        return f"{seconds.normalize()} seconds"
    plain = {"true": "1", "false": "0"}.get(plain, plain)
    if not is_number(plain) or not math.isfinite(float(plain)):
        return None
    return Decimal(plain if abs(float(plain)) >= LONGEST_CODE else number_label(float(plain)))


def _seconds(plain: str) -> Decimal | None:
    """The length of a duration, whose unit differs from one library to the next."""
    if (counted := COUNTED_TIME.fullmatch(plain)) and counted[2] in SECONDS_IN:
        return Decimal(counted[1]) * Decimal(SECONDS_IN[counted[2]])
    if plain and (clock := DAYS_AND_CLOCK.fullmatch(plain)):
        days, hours, minutes, seconds = map(Decimal, clock.groups("0"))
        return ((24 * days + hours) * 60 + minutes) * 60 + seconds
    return None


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
