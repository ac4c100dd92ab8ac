"""What a round can ask of all rows, and ways to combine such questions.

A query says how long its buffer is, adds a rank's rows to it, and reads the total. Its `width` is
the number of coefficients that there are: the columns, and then the intercepts.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from dvs_mpi._util.arrays import Floats, Mask
from dvs_mpi.families import Totals
from dvs_mpi.matrix.sharing import sharing_passes
from dvs_mpi.model.likelihood import Likelihood
from dvs_mpi.model.local import LocalRows, Restatement


class Query[Answer](Protocol):
    def size(self, width: int) -> int: ...
    def add(self, rows: LocalRows, buffer: Floats) -> None: ...
    def read(self, buffer: Floats) -> Answer: ...


class Ask(Protocol):
    """Answers a query over all rows: one round."""

    def __call__[T](self, query: Query[T], /) -> T: ...


@dataclass(frozen=True)
class Both[T, U]:
    """Two queries in one round. The first one's size does not depend on the width."""

    first: Query[T]
    second: Query[U]

    def size(self, width: int) -> int:
        return self.first.size(width) + self.second.size(width)

    def add(self, rows: LocalRows, buffer: Floats) -> None:
        first, second = np.split(buffer, [self.first.size(0)])
        self.first.add(rows, first)
        self.second.add(rows, second)

    def read(self, buffer: Floats) -> tuple[T, U]:
        first, second = np.split(buffer, [self.first.size(0)])
        return self.first.read(first), self.second.read(second)


@dataclass(frozen=True)
class SharingPasses:
    """Any number of queries in one round, which make their passes over the matrix together."""

    queries: tuple[Query[Any], ...]
    width: int

    def size(self, width: int) -> int:
        return sum(query.size(width) for query in self.queries)

    def add(self, rows: LocalRows, buffer: Floats) -> None:
        def add(query: Query[Any], part: Floats) -> None:
            with np.errstate(over="ignore", invalid="ignore"):
                query.add(rows.branch(), part)

        works = [
            partial(add, *pair) for pair in zip(self.queries, self._parts(buffer), strict=True)
        ]
        failures = [each for each in sharing_passes(works) if each is not None]
        if failures:
            raise failures[0]

    def read(self, buffer: Floats) -> list[Any]:
        return [q.read(part) for q, part in zip(self.queries, self._parts(buffer), strict=True)]

    def _parts(self, buffer: Floats) -> list[Floats]:
        return np.split(buffer, np.cumsum([query.size(self.width) for query in self.queries])[:-1])


@dataclass(frozen=True)
class Restated[T]:
    """A query about the same rows with another response."""

    change: Restatement
    query: Query[T]

    def size(self, width: int) -> int:
        return self.query.size(width)

    def add(self, rows: LocalRows, buffer: Floats) -> None:
        with rows.restated(self.change):
            self.query.add(rows, buffer)

    def read(self, buffer: Floats) -> T:
        return self.query.read(buffer)


def restating(ask: Ask, change: Restatement) -> Ask:
    return lambda query: ask(Restated(change, query))


def asking(rows: Likelihood, cache_bytes: int = 0) -> Ask:
    """Answers queries for one shard alone."""
    local = LocalRows([rows], cache_bytes)

    def ask[T](query: Query[T], /) -> T:
        buffer = np.zeros(query.size(rows.width))
        with np.errstate(over="ignore", invalid="ignore"):
            query.add(local, buffer)
        return query.read(buffer)

    return ask


def answer_locally[T](query: Query[T], rows: Likelihood) -> T:
    return asking(rows)(query)


def read_totals(buffer: Floats) -> Totals:
    return Totals(*buffer[: Totals.COUNT].tolist())


def triangle_size(width: int) -> int:
    return width * (width + 1) // 2


def triangle(matrix: Floats) -> Floats:
    """What is sent of a symmetric matrix."""
    return matrix[_upper(len(matrix))]


def symmetric(packed: Floats, width: int) -> Floats:
    """From its `triangle`."""
    matrix, upper = np.empty((width, width)), _upper(width)
    matrix[upper] = matrix.T[upper] = packed
    return matrix


def _upper(width: int) -> Mask:
    return np.arange(width)[:, None] <= np.arange(width)
