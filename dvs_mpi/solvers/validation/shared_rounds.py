"""Asking all folds' questions in one round.

Every rank imports this module to answer `Moments`, so it imports no solver.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from dvs_mpi._util.arrays import NO_COLUMNS, Floats
from dvs_mpi._util.coroutines import paused, started
from dvs_mpi.model.local import LocalRows
from dvs_mpi.model.queries import Ask, SharingPasses

T = TypeVar("T")


def in_shared_rounds(solvers: Sequence[Callable[[Ask], T]], ask: Ask, width: int) -> list[T]:
    """Each solver asks as if it were alone. All together take as many rounds as the slowest."""
    with started(solvers) as coroutines:
        while waiting := paused(coroutines):
            answers = ask(SharingPasses(tuple(each.request for each in waiting), width))
            for each in waiting:
                each.resume(answers.pop(0))
        return [each.result() for each in coroutines]


@dataclass(frozen=True)
class Moments:
    """The rows' count, and each column's mean and mean square about the origin."""

    def size(self, width: int) -> int:
        return 1 + 2 * width

    def add(self, rows: LocalRows, buffer: Floats) -> None:
        for run, _ in rows.runs(NO_COLUMNS):
            weights = run.response.weights
            buffer[0] += weights.sum()
            run.add_sums(buffer[1:].reshape(2, -1), weights[None], weights)

    def read(self, buffer: Floats) -> tuple[float, Floats, Floats]:
        mean, square = buffer[1:].reshape(2, -1) / (buffer[0] or 1.0)
        return float(buffer[0]), mean, square
