"""Rounds: one rank broadcasts a query, every rank adds up its rows, and one Allreduce sums them."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi._util.progress import Progress
from dvs_mpi.model.checks import check_sums
from dvs_mpi.model.local import CACHE_BYTES, LocalRows
from dvs_mpi.model.preparation import Prepared
from dvs_mpi.model.queries import Query
from dvs_mpi.parallel.communicator import Communicator

T = TypeVar("T")


class Rounds:
    """Lets the pilot's rank work as if it held all rows, while the other ranks answer or sleep."""

    def __init__(
        self, comm: Communicator, data: Prepared, cache_bytes: int, progress: Progress
    ) -> None:
        self._comm = comm
        self._data = data
        self._rows = {False: LocalRows(data.shards, cache_bytes)}  # by whether they are held out
        self._progress = progress
        self._count = 0
        self._bytes = 0

    @property
    def traffic(self) -> tuple[int, int]:
        """The rounds so far, and the bytes that each rank has contributed to their sums."""
        return self._count, self._bytes

    def lead(self, work: Callable[[], T]) -> T:
        """Run `work`, which may `ask`, on the pilot's rank. Every rank gets its value or error."""
        comm, leader = self._comm, self._data.leader
        if comm.rank != leader:
            while (asked := comm.broadcast(None, leader)) is not None:
                self._sum(*asked)
            return comm.from_root(work, leader)
        try:
            outcome = partial(_return, work())
        except Exception as error:
            if error is comm.shared_error:  # the other ranks have raised it too
                raise
            outcome = partial(_raise, error)
        comm.broadcast(None, leader)
        return comm.from_root(outcome, leader)

    def ask(self, query: Query[T], /, held_out: bool = False) -> T:
        """One round. For the pilot's rank, inside `lead`."""
        with self._progress.phase("communication"):
            self._comm.broadcast((query, held_out), self._data.leader)
        return query.read(self._sum(query, held_out))

    def ask_held_out(self, query: Query[T], /) -> T:
        return self.ask(query, held_out=True)

    def _sum(self, query: Query[Any], held_out: bool) -> Floats:
        data = self._data.held_out if held_out and self._data.held_out else self._data
        if held_out not in self._rows:
            self._rows = {held_out: LocalRows(data.shards, CACHE_BYTES)}
        with self._progress.phase("communication"):
            buffer = self._comm.together(lambda: self._add_up(query, self._rows[held_out], data))
            self._comm.sum(buffer)
        self._count += 1
        self._bytes += buffer.nbytes
        return buffer

    def _add_up(self, query: Query[Any], rows: LocalRows, data: Prepared) -> Floats:
        def report(share: float) -> None:
            self._progress.say(f"round {self._count + 1}, {share:.0%} of the pass")

        with self._progress.phase("pass"), np.errstate(over="ignore", invalid="ignore"):
            buffer = np.zeros(query.size(data.pilot.width))
            with rows.reporting(report):
                query.add(rows, buffer)
            if self._count == 0:
                shards = [each.shard for each in data.shards]
                check_sums(buffer, shards, self._data.dataset.names)
            return buffer


def _return(value: Any) -> Any:
    return value


def _raise(error: Exception) -> Any:
    raise error
