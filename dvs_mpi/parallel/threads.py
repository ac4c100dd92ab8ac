"""BLAS threads that fit the cores which each rank really has."""

import math
import os
from collections import Counter
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext

from dvs_mpi.parallel.team import Team

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
CPU_QUOTA_FILE = "/sys/fs/cgroup/cpu.max"


def usable_cores() -> frozenset[int]:
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


def fair_share(mine: frozenset[int], on_node: Sequence[frozenset[int]], quota: float) -> int:
    """A rank's cores, each divided among the ranks that may run on it, within the node's quota."""
    claims = Counter(core for cores in on_node for core in cores)
    share = min(math.fsum(1 / claims[core] for core in mine), quota / len(on_node))
    return max(1, math.floor(share + 1e-9))


def threads_for_rank(team: Team) -> int | None:
    """This rank's share of its node, or None where the user has set a number. Collective."""
    node, mine = os.uname().nodename, usable_cores()
    everyone = team.gather((node, mine))
    if any(os.environ.get(name) for name in THREAD_VARIABLES):
        return None
    return fair_share(mine, [cores for host, cores in everyone if host == node], _cpu_quota())


def set_threads_before_numpy(team: Team) -> None:
    threads = threads_for_rank(team)
    if threads is not None:
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, str(threads)))


def limited_threads(team: Team) -> AbstractContextManager[object]:
    """The same limit for a program that has loaded NumPy already; needs threadpoolctl."""
    threads = threads_for_rank(team) if team.size > 1 else None
    if threads is None:
        return nullcontext()
    try:
        from threadpoolctl import threadpool_limits
    except ImportError:
        return nullcontext()
    return threadpool_limits(threads, user_api="blas")


def _cpu_quota() -> float:
    """The cores' worth of time that a container allows."""
    try:
        with open(CPU_QUOTA_FILE) as file:
            allowed, period = file.read().split()
        return int(allowed) / int(period)
    except (OSError, ValueError):
        return math.inf
