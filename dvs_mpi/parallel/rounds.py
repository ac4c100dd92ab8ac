"""Rounds: rank 0 broadcasts a query, every rank adds up its shards, and one Allreduce sums them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi._util.progress import Progress
from dvs_mpi.model.checks import check_sums
from dvs_mpi.model.likelihood import Likelihood
from dvs_mpi.model.queries import Query
from dvs_mpi.parallel.communicator import Communicator

T = TypeVar("T")


class Rounds:
    """Lets rank 0 work as if it held all rows, while the other ranks answer or sleep."""

    def __init__(
        self,
        comm: Communicator,
        shards: Sequence[Likelihood],
        n_columns: int,
        names: Sequence[str] | None,
        progress: Progress,
    ) -> None:
        self._comm = comm
        self._shards = shards
        self._n_columns = n_columns
        self._names = names
        self._progress = progress
        self.count = 0
        self.bytes = 0  # that each rank contributes to the sums

    def lead(self, work: Callable[[], T]) -> T:
        """Run `work`, which may `ask`, on rank 0. Every rank gets its value or its error."""
        if self._comm.rank != 0:
            while (query := self._comm.broadcast(None)) is not None:
                self._sum(query)
            return self._comm.from_root(work)
        try:
            outcome = partial(_return, work())
        except Exception as error:
            if error is self._comm.shared_error:  # the other ranks have raised it too
                raise
            outcome = partial(_raise, error)
        self._comm.broadcast(None)
        return self._comm.from_root(outcome)

    def ask(self, query: Query[T], /) -> T:
        """One round. For rank 0, inside `lead`."""
        self._progress.say(f"round {self.count + 1}")
        with self._progress.phase("communication"):
            self._comm.broadcast(query)
        return query.read(self._sum(query))

    def _sum(self, query: Query[Any]) -> Floats:
        with self._progress.phase("communication"):
            buffer = self._comm.together(lambda: self._add_up(query))
            self._comm.sum(buffer)
        self.count += 1
        self.bytes += buffer.nbytes
        return buffer

    def _add_up(self, query: Query[Any]) -> Floats:
        with self._progress.phase("pass"), np.errstate(over="ignore", invalid="ignore"):
            buffer = np.zeros(query.size(self._n_columns))
            query.add(self._shards, buffer)
            if self.count == 0:
                check_sums(buffer, [rows.shard for rows in self._shards], self._names)
            return buffer


def _return(value: Any) -> Any:
    return value


def _raise(error: Exception) -> Any:
    raise error
