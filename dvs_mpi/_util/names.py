"""Column names: finding one, and lining up the columns of two files."""

import re
import unicodedata
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from hashlib import sha256
from itertools import islice
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Indices
from dvs_mpi.errors import InputError

Names = Sequence[str]

NAMES_SHOWN = 6  # in a message
NAMES_SEARCHED = 20_000  # for a near miss; comparing is slow
LONGEST_SHOWN = 60
DIGITS = re.compile(r"([0-9]+)")
FEATURE_NAME = re.compile(r"feature_([0-9]{1,18})")
# What R, readr and pandas call a column of row names, after one or more trips through a file.
ROW_NAME_HEADER = re.compile(r"|Unnamed: 0(\.\d+)*|\.\.\.1|__index_level_\d+__")


class LazyNames(Sequence[str]):
    """Names that are made on demand, since there can be millions."""

    @abstractmethod
    def take(self, index: Indices) -> Names:
        """Some of them."""

    @abstractmethod
    def digest(self) -> bytes:
        """Equal digests mean equal names."""

    def may_have(self, name: str) -> bool:
        """False only if it has no such name, in any letter case."""
        return True

    def __eq__(self, other: object) -> bool:
        """Like a list of them."""
        return isinstance(other, list | LazyNames) and list(self) == list(other)


class FeatureNames(LazyNames):
    """`feature_7` for a LIBSVM file's index 7."""

    def __init__(self, numbers: range | Indices) -> None:
        self.numbers = numbers

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, at: Any) -> Any:
        numbers = self.numbers[at]
        return FeatureNames(numbers) if isinstance(at, slice) else f"feature_{numbers}"

    def take(self, index: Indices) -> Names:
        numbers = self.numbers
        return FeatureNames(numbers.start + index if isinstance(numbers, range) else numbers[index])

    def digest(self) -> bytes:
        numbers = self.numbers
        content = repr(numbers).encode() if isinstance(numbers, range) else numbers.tobytes()
        return sha256(content).digest()


def feature_number(name: str) -> int | None:
    match = FEATURE_NAME.fullmatch(name)
    return int(match[1]) if match else None


def clean(name: str) -> str:
    """Without outer spaces, and with accents composed, as they are when typed."""
    return name.strip() if name.isascii() else unicodedata.normalize("NFC", name).strip()


def natural_key(name: str) -> tuple[list[str | int], str]:
    """Sorts part-2 before part-10, whatever the locale."""
    pieces = DIGITS.split(name)
    return [int(piece) if at % 2 else piece for at, piece in enumerate(pieces)], name


def take(names: Names | None, index: Indices) -> Names | None:
    if names is None:
        return None
    whole = is_everything(index, len(names))
    if isinstance(names, LazyNames):
        return names if whole else names.take(index)
    return list(names) if whole else [names[at] for at in index.tolist()]


def is_everything(index: Indices, count: int) -> bool:
    """Whether `index`, which has no repeats, is 0, 1, ..., count - 1."""
    return len(index) == count and bool(np.all(index[1:] > index[:-1]))


def matches(names: Names | None, wanted: str) -> list[int]:
    """Where `wanted` stands: exactly, or failing that in another letter case."""
    if names is None:
        return []
    wanted = clean(wanted)
    if isinstance(names, FeatureNames):
        number, numbers = feature_number(wanted), names.numbers
        if isinstance(numbers, range):
            return [numbers.index(number)] if number is not None and number in numbers else []
        return np.flatnonzero(numbers == number).tolist()
    if isinstance(names, LazyNames) and not names.may_have(wanted):
        return []
    folded = wanted.casefold()
    exact = [at for at, name in enumerate(names) if name == wanted]
    return exact or [at for at, name in enumerate(names) if name.casefold() == folded]


def quoted(text: str) -> str:
    return f"'{text}'" if len(text) <= LONGEST_SHOWN else f"'{text[:LONGEST_SHOWN]}...'"


def as_argument(name: str) -> str:
    """As it would follow an option on the command line."""
    return name if re.fullmatch(r"[\w.]+", name) else quoted(name)


def listed(names: Iterable[str]) -> str:
    """The first few names, for a message."""
    first = list(islice(names, NAMES_SHOWN + 1))
    more = ", ..." if len(first) > NAMES_SHOWN else ""
    return ", ".join(map(quoted, first[:NAMES_SHOWN])) + more


def suggestion(names: Names, wanted: str) -> str:
    """The end of a message about a name that was not found."""
    known = list(filter(None, islice(names, NAMES_SEARCHED)))  # row names may have no name
    close = [name for name in known if name.casefold() == wanted.casefold()]
    close = close or get_close_matches(wanted, known, n=1, cutoff=0.75)
    return f"did you mean {quoted(close[0])}?" if close else f"it has {listed(known)}"


def first_repeat(names: Names | None) -> str | None:
    if names is None or isinstance(names, FeatureNames):
        return None
    seen: set[str] = set()
    for name in names:
        if name in seen:
            return name
        seen.add(name)
    return None


def digest(names: Names | None) -> bytes | None:
    """A fingerprint, by which ranks compare names without sending them."""
    if isinstance(names, LazyNames):
        return names.digest()
    return None if names is None else sha256(ascii(list(names)).encode()).digest()


def alignment(names: Names, path: str, reference: Names, reference_path: str) -> Indices:
    """Where each of the reference's columns stands among `names`."""
    position = {name: at for at, name in enumerate(names)}
    known = set(reference)
    lacking = [name for name in reference if name not in position]
    extra = [name for name in names if name not in known]
    if lacking or extra:
        sides = (("lacks", lacking), ("adds", extra))
        how = " and ".join(f"{verb} {listed(which)}" for verb, which in sides if which)
        raise InputError(
            f"{path}: its columns differ from those of {reference_path}: it {how}; "
            "leave such columns out with --drop"
        )
    repeat = first_repeat(names) or first_repeat(reference)
    if repeat is not None:
        raise InputError(
            f"{path}: its columns are not in the order of {reference_path}, and cannot be "
            f"matched by name because {quoted(repeat)} names more than one"
        )
    return np.array([position[name] for name in reference], dtype=np.intp)
