"""The communicator of MPI ranks. Imports neither NumPy nor, until one is made, MPI."""

import math
import os
import pickle
import struct
import time
import traceback
import zlib
from collections.abc import Callable
from functools import partial
from itertools import accumulate
from numbers import Real
from typing import TYPE_CHECKING, Any, NoReturn

from dvs_mpi.errors import InputError
from dvs_mpi.parallel.communicator import Communicator, portable

if TYPE_CHECKING:
    from dvs_mpi._util.arrays import Floats

# A rank inside a blocking MPI call spins, and starves ranks that share its core. So ranks poll
# a non-blocking call, and sleep for a share of the time they have waited so far.
SHORTEST_SLEEP = 5e-5
LONGEST_SLEEP = 2e-2
SLEEP_SHARE = 0.05
POLLS = 8  # between sleeps: one poll moves only a step of a collective that is under way
# A failed rank waits this long for the others before `on_stall` may end the job. Higher ranks
# wait a little longer, so that one message appears when several fail.
PATIENCE_SECONDS = 3.0
PATIENCE_STAGGER = 1.0
LONGEST_TIMEOUT = 1e9  # the system's timers hold no more
MESSAGE_BYTES = 2**30  # MPI-3's counts and displacements are 32-bit, so more goes in pieces

# Each rank has a slot of a fixed size in an exchange, which spares a collective for the lengths.
HEADER = struct.Struct("<Q??")  # the message's length, and whether it is an error, and compressed
LARGEST_SLOT = 2**13  # goes out at once, within TCP's first window
ALL_SLOTS = 72_000  # from 80 kB on, MPICH gathers around a ring: a step for each rank
COMPRESSIBLE = 32  # a message of more slots than this will not fit one anyway


def check_timeout(seconds: Any) -> float | None:
    if seconds is not None and not (
        isinstance(seconds, Real) and 0 < float(seconds) <= LONGEST_TIMEOUT
    ):
        raise InputError(f"--timeout must be a positive number of seconds, not {seconds!r}")
    return None if seconds is None else float(seconds)


class MpiCommunicator(Communicator):
    """`on_stall(error)` ends the job from one rank: one that has failed while the others are busy,
    or that has waited `timeout` seconds in one collective.
    """

    def __init__(
        self,
        comm: Any,
        on_stall: Callable[[Exception], None] | None = None,
        timeout: float | None = None,
    ) -> None:
        from mpi4py import MPI

        self._mpi = MPI
        self.comm = comm
        self.rank = comm.Get_rank()
        self.size = comm.Get_size()
        self._on_stall = on_stall
        self._timeout = timeout
        self._room = max(0, min(LARGEST_SLOT, ALL_SLOTS // self.size) - HEADER.size)

    def sum(self, buffer: Floats, fill: Callable[[], None] | None = None) -> Floats:
        """A rank that fails sends a NaN, upon which all ranks ask each other what happened."""
        flat, failure = buffer.reshape(-1), None
        try:
            super().sum(buffer, fill)
        except Exception as error:
            flat[:1], failure = math.nan, error
        step = MESSAGE_BYTES // flat.itemsize
        for start in range(0, len(flat), step):
            request = self.comm.Iallreduce(self._mpi.IN_PLACE, flat[start : start + step])
            self._wait(request, self._stalled(failure))
        if not len(flat) or math.isnan(flat[0]):
            self._exchange(None, failure)
        return buffer

    def collect(self, value: Any) -> list[Any]:
        from mpi4py.util.pkl5 import Intracomm  # which has no limit on a message's size

        self.gather(None)  # where a rank that has failed can say so
        return Intracomm(self.comm).gather(value) or []

    def abort(self, error: Exception) -> NoReturn:
        if self.size > 1:
            (self._on_stall or traceback.print_exception)(error)
            self.comm.Abort(1)
        raise error

    def leave(self, give_up: Callable[[], None] | None = None) -> None:
        self._wait(self.comm.Ibarrier(), give_up)

    def _exchange(self, value: Any, failure: Exception | None = None) -> list[Any]:
        content = value if failure is None else portable(failure, self.rank)
        message = b"" if content is None else pickle.dumps(content)
        compressed = self._room < len(message) < COMPRESSIBLE * self._room
        message = zlib.compress(message) if compressed else message
        header = HEADER.pack(len(message), failure is not None, compressed)
        width = HEADER.size + self._room
        mine, slots = (header + message[: self._room]).ljust(width), bytearray(width * self.size)
        self._wait(self.comm.Iallgather(mine, slots), self._stalled(failure))

        headers = [HEADER.unpack_from(slots, width * rank) for rank in range(self.size)]
        first = next((rank for rank, (_, failed, _) in enumerate(headers) if failed), None)
        lengths = [length for length, _, _ in headers]
        if first is not None:  # only the first failure is sent in full
            lengths = [length if rank == first else 0 for rank, length in enumerate(lengths)]
        messages = [
            slots[width * rank + HEADER.size : width * rank + HEADER.size + min(length, self._room)]
            for rank, length in enumerate(lengths)
        ]
        self._complete(messages, lengths, memoryview(message))

        def read(rank: int) -> Any:
            if rank == self.rank:
                return failure or value
            data = zlib.decompress(messages[rank]) if headers[rank][2] else messages[rank]
            return pickle.loads(data) if data else None

        if first is None:
            return list(map(read, range(self.size)))
        self.shared_error = error = read(first)
        raise error

    def _complete(self, messages: list[bytearray], lengths: list[int], mine: memoryview) -> None:
        """Add what did not fit the slots, in collectives of at most `MESSAGE_BYTES`."""
        while senders := [at for at, each in enumerate(messages) if len(each) < lengths[at]]:
            most = max(1, MESSAGE_BYTES // len(senders))
            counts = [min(most, n - len(each)) for n, each in zip(lengths, messages, strict=True)]
            starts = [0, *accumulate(counts)]
            pieces = memoryview(bytearray(starts.pop()))
            piece = mine[len(messages[self.rank]) :][: counts[self.rank]]
            if len(senders) > 1:
                self._wait(self.comm.Iallgatherv(piece, [pieces, (counts, starts)]))
            else:
                pieces[: len(piece)] = piece
                self._wait(self.comm.Ibcast(pieces, root=senders[0]))
            for at in senders:
                messages[at] += pieces[starts[at] : starts[at] + counts[at]]

    def _stalled(self, failure: Exception | None) -> Callable[[], None] | None:
        return partial(self._on_stall, failure) if failure and self._on_stall else None

    def _wait(self, request: Any, give_up: Callable[[], None] | None = None) -> None:
        start = time.monotonic()
        stagger = PATIENCE_STAGGER * math.sqrt(self.rank)
        while not any(request.Test() for _ in range(POLLS)):
            waited = time.monotonic() - start
            if give_up is not None and waited > PATIENCE_SECONDS + stagger:
                give_up()
            if self._timeout is not None and waited > self._timeout + stagger:
                self.abort(
                    TimeoutError(
                        f"rank {self.rank} on {os.uname().nodename} has waited {waited:.0f} s for "
                        "the other ranks: a host is down or cut off, or the timeout is too short"
                    )
                )
            time.sleep(min(max(SLEEP_SHARE * waited, SHORTEST_SLEEP), LONGEST_SLEEP))
