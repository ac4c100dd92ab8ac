"""Several collective programs over the same ranks, whose collectives and passes are shared.

Each program gets a communicator of its own, and runs as if it were alone. They all go on until
each has reached a sum. Those sums are then filled in one pass, and added up in one Allreduce.
"""

import math
import traceback
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, NoReturn

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi._util.coroutines import Coroutine, Pause, paused, started
from dvs_mpi.matrix.sharing import sharing_passes
from dvs_mpi.parallel.communicator import Communicator, portable


class _Message(NamedTuple):
    value: Any
    is_failure: bool


class _Sum(NamedTuple):
    buffer: Floats  # flat
    fill: Callable[[], None] | None


class _Share(Communicator):
    """One program's part in the ranks' collectives. Its failure concerns no other program."""

    is_alone = False

    def __init__(self, comm: Communicator, pause: Pause) -> None:
        self.rank, self.size, self._pause = comm.rank, comm.size, pause

    def sum(self, buffer: Floats, fill: Callable[[], None] | None = None) -> Floats:
        flat = buffer.reshape(-1)
        failure = self._pause(_Sum(flat, fill))
        if not len(flat) or math.isnan(flat[0]):
            self._exchange(None, failure)
        return buffer

    def abort(self, error: Exception) -> NoReturn:
        self._pause(error)
        raise error

    def _exchange(self, value: Any, failure: Exception | None = None) -> list[Any]:
        own = value if failure is None else portable(failure, self.rank)
        message = _Message(own, failure is not None)
        messages: list[_Message] = [message] if self.size == 1 else self._pause(message)
        first = next((rank for rank, each in enumerate(messages) if each.is_failure), None)
        if first is None:
            return [each.value for each in messages]
        self.shared_error = failure if failure and first == self.rank else messages[first].value
        raise self.shared_error


def in_step[T](
    programs: Sequence[Callable[[Communicator], T]], comm: Communicator
) -> tuple[list[T | Exception], int]:
    """Collective. Gives each program's value or the error that ended it, and the number of sums."""

    def run(program: Callable[[Communicator], T], pause: Pause) -> T | Exception:
        share = _Share(comm, pause)
        try:
            with share.guarded():
                return program(share)
        except Exception as error:
            traceback.clear_frames(error.__traceback__)  # which hold the program's arrays
            return error

    n_sums = 0
    with started([partial(run, program) for program in programs]) as coroutines:
        while waiting := paused(coroutines):
            for each in waiting:
                if isinstance(each.request, Exception):
                    comm.abort(each.request)
            if talking := [each for each in waiting if isinstance(each.request, _Message)]:
                _exchange(talking, comm)
            else:
                _sum(waiting, comm)
                n_sums += 1
        return [each.result() for each in coroutines], n_sums


def _exchange[T](programs: Sequence[Coroutine[T]], comm: Communicator) -> None:
    by_rank = comm.gather([each.request for each in programs])
    for each, messages in zip(programs, zip(*by_rank, strict=True), strict=True):
        each.resume(list(messages))


def _sum[T](programs: Sequence[Coroutine[T]], comm: Communicator) -> None:
    """As in `MpiCommunicator.sum`, a NaN tells the other ranks that a program has failed."""
    sums: list[_Sum] = [each.request for each in programs]
    failures = sharing_passes([each.fill or (lambda: None) for each in sums])
    for each, failure in zip(sums, failures, strict=True):
        if failure is not None:
            each.buffer[:1] = math.nan
    if comm.size > 1:
        total = comm.sum(np.concatenate([each.buffer for each in sums]))
        ends = np.cumsum([len(each.buffer) for each in sums])
        for each, part in zip(sums, np.split(total, ends[:-1]), strict=True):
            each.buffer[:] = part
    for program, failure in zip(programs, failures, strict=True):
        program.resume(failure)
