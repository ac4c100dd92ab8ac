"""The communicator of MPI ranks. Imports neither NumPy nor, until one is made, MPI."""

import math
import pickle
import time
import traceback
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from dvs_mpi.errors import InputError, RankError
from dvs_mpi.parallel.communicator import Communicator

if TYPE_CHECKING:
    from dvs_mpi._util.arrays import Floats

T = TypeVar("T")

# A rank inside a blocking MPI call spins, and starves ranks that share its core. So ranks poll
# a non-blocking call, and sleep for a share of the time they have waited so far.
SHORTEST_SLEEP = 5e-5
LONGEST_SLEEP = 2e-2
SLEEP_SHARE = 0.05
# A failed rank waits this long for the others before `on_stall` may end the job. Higher ranks
# wait a little longer, so that one message appears when several fail.
PATIENCE_SECONDS = 3.0
PATIENCE_STAGGER = 1.0
MESSAGE_VALUES = 2**30  # MPI-3 counts are 32-bit, so longer buffers go in pieces


class MpiCommunicator(Communicator):
    """`on_stall(error)` is called on a failed rank while the others are still busy."""

    def __init__(self, comm: Any, on_stall: Callable[[Exception], None] | None = None) -> None:
        from mpi4py import MPI

        self._mpi = MPI
        self.comm = comm
        self.rank = comm.Get_rank()
        self.size = comm.Get_size()
        self._on_stall = on_stall

    def together(self, work: Callable[[], T]) -> T:
        failure: Exception | None = None
        try:
            value = work()
        except Exception as error:
            failure = error
        failed = bytearray(self.size)
        stalled = partial(self._on_stall, failure) if failure and self._on_stall else None
        self._wait(self.comm.Iallgather(bytes([failure is not None]), failed), stalled)
        if not any(failed):
            return value
        first = failed.index(1)
        shared = self.broadcast(failure and self._portable(failure), root=first)
        self.shared_error = failure if failure and first == self.rank else shared
        raise self.shared_error

    def from_root(self, work: Callable[[], T], root: int = 0) -> T:
        if self.rank != root:
            value, failure = self.broadcast(None, root)
            if failure is not None:
                raise failure
            return value
        try:
            value = work()
        except Exception as error:
            self.broadcast((None, self._portable(error)), root)
            self.shared_error = error
            raise
        self.broadcast((value, None), root)
        return value

    def gather(self, value: T) -> list[T]:
        mine = pickle.dumps(value)
        lengths = bytearray(8 * self.size)
        self._wait(self.comm.Iallgather(len(mine).to_bytes(8, "little"), lengths))
        starts = range(0, len(lengths), 8)
        width = max(int.from_bytes(lengths[at : at + 8], "little") for at in starts)
        everyone = bytearray(width * self.size)
        self._wait(self.comm.Iallgather(mine.ljust(width, b"\0"), everyone))
        return [pickle.loads(everyone[at : at + width]) for at in range(0, len(everyone), width)]

    def sum(self, buffer: "Floats") -> "Floats":
        flat = buffer.reshape(-1)
        for start in range(0, len(flat), MESSAGE_VALUES):
            self.comm.Allreduce(self._mpi.IN_PLACE, flat[start : start + MESSAGE_VALUES])
        return buffer

    def broadcast(self, value: Any, root: int = 0) -> Any:
        message = bytearray(pickle.dumps(value) if self.rank == root else b"")
        length = bytearray(len(message).to_bytes(8, "little"))
        self._wait(self.comm.Ibcast(length, root=root))
        if self.rank != root:
            message = bytearray(int.from_bytes(length, "little"))
        self._wait(self.comm.Ibcast(message, root=root))
        return value if self.rank == root else pickle.loads(message)

    def leave(self, give_up: Callable[[], None] | None = None) -> None:
        """Sleep until every rank is done, since ranks spin in MPI's finalisation."""
        self._wait(self.comm.Ibarrier(), give_up)

    def _wait(self, request: Any, give_up: Callable[[], None] | None = None) -> None:
        start = time.monotonic()
        patience = PATIENCE_SECONDS + PATIENCE_STAGGER * math.sqrt(self.rank)
        while not request.Test():
            waited = time.monotonic() - start
            if give_up is not None and waited > patience:
                give_up()
            time.sleep(min(max(SLEEP_SHARE * waited, SHORTEST_SLEEP), LONGEST_SLEEP))

    def _portable(self, error: Exception) -> Exception:
        """A stand-in that is sure to survive pickling."""
        if isinstance(error, InputError):
            return InputError(str(error))
        if isinstance(error, OSError) and error.errno is not None:
            return OSError(error.errno, error.strerror, error.filename)
        if isinstance(error, MemoryError):
            return MemoryError(f"rank {self.rank}: {error}")
        details = "".join(traceback.format_exception(error)).rstrip()
        return RankError(f"rank {self.rank} failed:\n{details}")
