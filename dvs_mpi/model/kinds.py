"""Columns that are not to be taken as plain numbers, as a reader or the user has marked them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi._util.labels import MISSING_LEVEL, number_label
from dvs_mpi._util.names import listed, matches, quoted
from dvs_mpi.errors import InputError
from dvs_mpi.model.terms import each_found, each_listed, find_columns

Key = int | str  # a predictor's index, or a covariate's name

COUNTED_CODES = 4096  # years too
AS_FACTOR = "name it with --factor"


@dataclass(frozen=True)
class Kind:
    """A factor's column holds codes, which each shard may give out in its own way."""

    name: str
    labels: Mapping[float, str] = field(default_factory=dict)  # any other code is its own label
    declared: bool = True  # False for text that has yet to show that it holds categories
    smooth: bool = False
    from_text_file: bool = False  # where a label such as 3.0 may be how the code 3 was written

    @property
    def recoded(self) -> bool:
        """Whether its codes are made up, and not the data's own numbers."""
        return any(label != MISSING_LEVEL for label in self.labels.values())

    def read(self, values: Floats) -> tuple[list[str], Indices]:
        """The labels that occur, with '' for a missing value, and each row's place among them."""
        codes, which = _distinct(values)
        return [self.labels.get(code) or number_label(code) for code in codes.tolist()], which


def _distinct(values: Floats) -> tuple[Floats, Indices]:
    """As `np.unique`. Codes are mostly small whole numbers, which need no sorting."""
    if len(values) and 0 <= values.min() <= values.max() < COUNTED_CODES:
        whole = values.astype(np.intp)
        if np.array_equal(whole, values):
            present = np.bincount(whole) > 0
            return np.flatnonzero(present).astype(np.float64), (np.cumsum(present) - 1)[whole]
    return np.unique(values, return_inverse=True)


def find_marked(
    option: str,
    wanted: Sequence[int | str],
    names: Sequence[str] | None,
    n_columns: int,
    covariates: Sequence[str],
) -> list[Key]:
    """Predictors, which are given as for --keep, and covariates."""
    beside, own = [], []
    for word in each_listed(wanted, names):
        found = matches(covariates, word) if isinstance(word, str) else []
        if found and (covariates[found[0]] == word or word not in (names or ())):
            beside.append(covariates[found[0]])
        else:
            own.append(word)
    return [*find_columns(own, names, n_columns, option).tolist(), *beside]


def with_smooth(
    kinds: Mapping[Key, Kind],
    keys: Sequence[Key],
    names: Sequence[str] | None,
    covariates: Mapping[str, np.ndarray],
) -> dict[Key, Kind]:
    marked = dict(kinds)
    for key in keys:
        name = name_of(key, names)
        if key in kinds or (isinstance(key, str) and covariates[key].dtype.kind == "U"):
            raise InputError(f"--smooth: {quoted(name)} is a factor, and a curve needs numbers")
        marked[key] = Kind(name, smooth=True)
    return marked


def groups_by_name(
    pairs: Sequence[tuple[int | str, str]], names: Sequence[str] | None, n_columns: int, source: str
) -> np.ndarray:
    """`Dataset.groups`, from some columns and their labels."""
    labels: dict[int, str] = {}
    columns = each_found([column for column, _ in pairs], names, n_columns, source)
    for at, (column, label) in zip(columns, pairs, strict=True):
        if labels.setdefault(at, label) != label:
            both = listed([labels[at], label])
            raise InputError(f"{source}: {column!r} is in the groups {both}, which cannot overlap")
    return np.array([labels.get(at, "") for at in range(n_columns)], dtype=str)


def name_of(key: Key, names: Sequence[str] | None) -> str:
    return key if isinstance(key, str) else f"x{key}" if names is None else names[key]


def describe(key: Key, name: str) -> str:
    """For a message."""
    if isinstance(key, str):
        return f"the covariate {quoted(name)}"
    return f"column {key if name == name_of(key, None) else quoted(name)}"
