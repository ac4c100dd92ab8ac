"""The threads that share one rank's pass over its rows. Imports no NumPy."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

THREAD_VARIABLES = (
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "OMP_NUM_THREADS",
)
CPU_QUOTA_FILE = "/sys/fs/cgroup/cpu.max"
MOST_THREADS = 8  # more wait for the interpreter's lock, or for memory

_limit: ContextVar[int | None] = ContextVar("limit", default=None)


def usable_cores() -> frozenset[int]:
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


@cache
def cpu_quota() -> float:
    """The cores' worth of time that a container allows."""
    try:
        with open(CPU_QUOTA_FILE) as file:
            allowed, period = file.read().split()
        return int(allowed) / int(period)
    except OSError, ValueError:
        return math.inf


def requested() -> int | None:
    """The number of threads that the environment gives BLAS, if it names one."""
    values = (os.environ.get(name, "").partition(",")[0] for name in THREAD_VARIABLES)
    return next((int(value) for value in values if value.isdecimal() and int(value)), None)


def count() -> int:
    available = _limit.get() or requested() or min(len(usable_cores()), cpu_quota())
    return max(1, min(int(available), MOST_THREADS))


@contextmanager
def limited_to(threads: int) -> Iterator[None]:
    token = _limit.set(threads)
    try:
        yield
    finally:
        _limit.reset(token)


def each[T, U](work: Callable[[T], U], parts: Sequence[T]) -> list[U]:
    """`work` on all parts at once; the calling thread takes the first."""
    others = [_pool(os.getpid()).submit(work, part) for part in parts[1:]]
    return [work(parts[0]), *(future.result() for future in others)]


@cache
def _pool(process: int) -> Any:
    """One for each process, since a forked child inherits no threads."""
    from concurrent.futures import ThreadPoolExecutor

    return ThreadPoolExecutor(MOST_THREADS)
