"""Rounds: one rank broadcasts a query, every rank adds up its rows, and one Allreduce sums them."""

import pickle
from collections.abc import Callable
from functools import partial
from io import BytesIO
from typing import Any, NamedTuple, Protocol

import numpy as np

from dvs_mpi._util import workers
from dvs_mpi._util.arrays import Floats
from dvs_mpi._util.paging import Prefetch
from dvs_mpi._util.progress import Progress
from dvs_mpi.model.checks import check_sums
from dvs_mpi.model.likelihood import Likelihood
from dvs_mpi.model.local import CACHE_BYTES, LocalRows
from dvs_mpi.model.outlying_rows import FoundRows, OutlyingRows
from dvs_mpi.model.preparation import Prepared
from dvs_mpi.model.queries import Ask, Query
from dvs_mpi.parallel.communicator import Communicator
from dvs_mpi.parallel.threads import borrowed_cores


class _Request(NamedTuple):
    size: int  # of the buffer
    content: bytes  # pickled, so that a rank which cannot read it still joins the sum


class _LookUp(NamedTuple):
    wanted: OutlyingRows
    held_out: bool


class _HandOver(NamedTuple):
    rank: int
    work: bytes  # pickled


# It may ask, and report its best so far.
type Work[T] = Callable[[Ask, Callable[[int, float], None]], T]


class Delegate(Protocol):
    """Has a part of the solving done, perhaps on another rank."""

    def __call__[T](self, work: Work[T], /) -> T: ...


class Rounds:
    """Lets the pilot's rank work as if it held all rows, while the other ranks answer or sleep.

    Until the first round, each rank fetches its rows from the disk.
    The first round also carries the origin out, and `Prepared.shard_sums` back.
    """

    def __init__(
        self, comm: Communicator, data: Prepared, cache_bytes: int, progress: Progress
    ) -> None:
        self._comm = comm
        self._data = data
        self._leader = data.leader
        self._cache_bytes = cache_bytes
        self._rows: dict[bool, LocalRows] = {}  # by whether they are held out
        self._progress = progress
        self._threads = workers.count()  # its own, without those that it may borrow
        self._count = 0
        self._bytes = 0
        designs = (each.shard.design for each in data.shards)
        arrays = (array for design in designs for array in design.arrays())
        self._prefetch = Prefetch(arrays if comm.is_alone else ())
        self.shard_sums = data.shard_sums  # of all ranks, after the first round

    @property
    def traffic(self) -> tuple[int, int]:
        """The rounds so far, and the bytes that each rank has contributed to their sums."""
        return self._count, self._bytes

    def lead[T](self, work: Callable[[], T]) -> T:
        """Run `work`, which may `ask`, on the pilot's rank. Every rank gets its value."""
        try:
            return self._led_by(self._data.leader, work)
        finally:
            self._prefetch.stop()

    def hand_over[T](self, rank: int, work: Work[T], /) -> T:
        """Let another rank lead for a while. For the pilot's rank, after the first round."""
        if rank == self._leader:
            return work(self.ask, self._progress.best_so_far)
        message = _HandOver(rank, _without_rows(work, self._data))
        return self._take_over(self._comm.broadcast(message, self._leader))

    def _take_over(self, message: _HandOver) -> Any:
        def work() -> Any:
            unpickler = _WithoutRows(BytesIO(message.work))
            return unpickler.load()(self.ask, self._progress.best_so_far)

        return self._led_by(message.rank, work)

    def _led_by[T](self, leader: int, work: Callable[[], T]) -> T:
        comm, before, self._leader = self._comm, self._leader, leader
        try:
            if comm.rank == leader:
                with borrowed_cores(comm):
                    return comm.broadcast(work(), leader)
            while True:
                message = comm.broadcast(None, leader)
                if isinstance(message, _Request):
                    self._sum(message.size, partial(pickle.loads, message.content))
                elif isinstance(message, _LookUp):
                    self._find(*message)
                elif isinstance(message, _HandOver):
                    self._take_over(message)
                else:
                    return message
        finally:
            self._leader = before

    def ask[T](self, query: Query[T], /, held_out: bool = False) -> T:
        """One round. For the rank that leads."""
        data, first = self._data, self._count == 0
        size = query.size(self._part(held_out).pilot.width)
        content = query, held_out, data.pilot.origin if first else None
        whole = size + data.shard_sums.size if first else size
        with self._progress.phase("communication"):
            if self._comm.size > 1:
                self._comm.broadcast(_Request(whole, pickle.dumps(content)), self._leader)
            buffer = self._sum(whole, lambda: content)
        if first:
            self.shard_sums = buffer[size:].reshape(data.shard_sums.shape)
        return query.read(buffer[:size])

    def ask_held_out[T](self, query: Query[T], /) -> T:
        return self.ask(query, held_out=True)

    def look_up(self, wanted: OutlyingRows, /, held_out: bool = False) -> FoundRows:
        """For the pilot's rank, inside `lead`, after the first round."""
        self._comm.broadcast(_LookUp(wanted, held_out), self._data.leader)
        return self._find(wanted, held_out)

    def _find(self, wanted: OutlyingRows, held_out: bool) -> FoundRows:
        with np.errstate(over="ignore", invalid="ignore"):
            own = wanted.find(self._local(held_out))
        return FoundRows.merged(self._comm.gather(own))

    def _part(self, held_out: bool) -> Prepared:
        return self._data.held_out if held_out and self._data.held_out else self._data

    def _local(self, held_out: bool) -> LocalRows:
        """Only one part at a time keeps its columns."""
        if held_out not in self._rows:
            cache_bytes = CACHE_BYTES if held_out else self._cache_bytes
            self._rows = {held_out: LocalRows(self._part(held_out).shards, cache_bytes)}
        return self._rows[held_out]

    def count_earlier(self, n_bytes: int) -> None:
        """A round that a run took before it was stopped. Never the first."""
        self._count += 1
        self._bytes += n_bytes

    def _sum(self, size: int, content: Callable[[], tuple]) -> Floats:
        try:
            buffer = np.zeros(size)
        except MemoryError as error:
            self._comm.abort(error)
        self._comm.sum(buffer, lambda: self._add_up(buffer, *content()))
        self._count += 1
        self._bytes += buffer.nbytes
        return buffer

    def _add_up(
        self, buffer: Floats, query: Query[Any], held_out: bool, origin: Floats | None
    ) -> None:
        def report(share: float) -> None:
            self._progress.say(f"round {self._count + 1}, {share:.0%} of the pass")

        if self._count == 0:
            self._prefetch.stop()
            self._data = self._data.about(origin)
            buffer, rest = np.split(buffer, [len(buffer) - self._data.shard_sums.size])
            rest[:] = self._data.shard_sums.ravel()
        data = self._part(held_out)
        with self._progress.phase("pass"), np.errstate(over="ignore", invalid="ignore"):
            rows = self._local(held_out)
            with rows.reporting(report), workers.limited_to(self._threads):
                query.add(rows, buffer)
            if self._count == 0:
                check_sums(buffer, [each.shard for each in data.shards], self._data.dataset.names)


def _without_rows(work: Work[Any], data: Prepared) -> bytes:
    """Pickled, with None for the pilot's rows, which never leave their rank, and for the names."""

    class Pickler(pickle.Pickler):
        def persistent_id(self, value: Any) -> str | None:
            if isinstance(value, Likelihood):
                return "stays"
            if value is not None and value is data.terms.names:
                return "stays"
            return None

    Pickler(stream := BytesIO()).dump(work)
    return stream.getvalue()


class _WithoutRows(pickle.Unpickler):
    def persistent_load(self, key: str) -> None:
        return None
