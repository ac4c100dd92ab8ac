"""Covariates: which columns the user's words name, and whether each holds numbers or labels."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from dvs_mpi._util.labels import first_typo
from dvs_mpi._util.names import quoted
from dvs_mpi._util.text import is_number
from dvs_mpi.errors import InputError
from dvs_mpi.io.source import Field
from dvs_mpi.io.vectors import Vector, as_words, numbers_if_possible
from dvs_mpi.model.kinds import AS_FACTOR


def each_field(
    words: str, find: Callable[[str], Field | None], order: list[Field]
) -> Iterator[tuple[str, Field | None]]:
    """`a,b` is two names and `PC1-PC10` a range of `order`, unless it is one name."""
    for word in [words] if find(words) is not None else words.split(","):
        field = find(word)
        dashes = [at for at, mark in enumerate(word) if mark == "-" and field is None]
        ranges = ((find(word[:at]), find(word[at + 1 :])) for at in dashes)
        spans = (
            order[order.index(first) : order.index(last) + 1]
            for first, last in ranges
            if first in order and last in order
        )
        yield from ((word, each) for each in next(filter(None, spans), [field]))


def columns_of(name: str, vector: Vector) -> dict[str, Vector]:
    """An array with several values a row is several covariates, numbered from 0."""
    if vector.values.ndim == 1:
        return {name or "c0": vector}
    if vector.values.ndim > 2:
        raise InputError(f"{vector.source}: expected rows by columns, found {vector.values.shape}")
    stem = f"{name}_" if name else "c"
    return {f"{stem}{at}": replace(vector, values=each) for at, each in enumerate(vector.values.T)}


def typed(
    name: str, vector: Vector, recode: Callable[[np.ndarray], np.ndarray], labels: bool | None
) -> Vector:
    """As float64, or as words if it is categorical. A fitted model says which, as `labels`.

    `recode` marks the missing values. A column that is mostly numbers must be all numbers.
    """
    if vector.categorical and labels is not False:
        return replace(vector, values=as_words(vector.values))
    values = recode(numbers_if_possible(vector.values, truth=True))
    if values.dtype.kind != "U":
        if not labels:
            return replace(vector, values=values.astype(np.float64))
        return replace(vector, values=np.where(values != values, "", as_words(vector.values)))
    at = None if labels else first_typo(values)
    if labels is False:
        at = next(at for at, word in enumerate(values) if word and not is_number(word))
    if at is not None:
        raise InputError(
            f"{vector.place(at)}: the covariate {quoted(name)} holds numbers, but here "
            f"{quoted(values[at])}; correct it, or if they are categories, {AS_FACTOR}"
        )
    return replace(vector, values=values)
