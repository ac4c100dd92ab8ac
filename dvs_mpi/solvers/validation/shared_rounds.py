"""Asking all folds' questions in one round.

Every rank imports this module to answer `Moments`, so it imports no solver.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from dvs_mpi._util.arrays import NO_COLUMNS, Floats
from dvs_mpi._util.coroutines import paused, started
from dvs_mpi.model.folds import WithoutFold
from dvs_mpi.model.local import LocalRows
from dvs_mpi.model.queries import Ask, Restated, SharingPasses


class ColumnMoments(NamedTuple):
    n_rows: float  # the sum of the weights
    mean: Floats  # of each column, about the origin
    square: Floats  # ... and its mean square


def in_shared_rounds[T](solvers: Sequence[Callable[[Ask], T]], ask: Ask, width: int) -> list[T]:
    """Each solver asks as if it were alone. All together take as many rounds as the slowest."""
    with started(solvers) as coroutines:
        while waiting := paused(coroutines):
            answers = ask(SharingPasses(tuple(each.request for each in waiting), width))
            for each in waiting:
                each.resume(answers.pop(0))
        return [each.result() for each in coroutines]


@dataclass(frozen=True)
class Moments:
    """The query for `ColumnMoments`."""

    def size(self, width: int) -> int:
        return 1 + 2 * width

    def add(self, rows: LocalRows, buffer: Floats) -> None:
        for run, _ in rows.runs(NO_COLUMNS):
            weights = run.response.weights
            buffer[0] += weights.sum()
            run.add_sums(buffer[1:].reshape(2, -1), weights[None], weights)

    def read(self, buffer: Floats) -> ColumnMoments:
        mean, square = buffer[1:].reshape(2, -1) / (buffer[0] or 1.0)
        return ColumnMoments(float(buffer[0]), mean, square)


def training_moments(ask: Ask, n_folds: int, width: int) -> list[ColumnMoments]:
    """One round: without each fold, and then of all rows."""
    queries = tuple(Restated(WithoutFold(fold), Moments()) for fold in range(n_folds + 1))
    return ask(SharingPasses(queries, width))
