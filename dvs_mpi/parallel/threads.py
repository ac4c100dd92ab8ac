"""BLAS threads that fit the cores which each rank really has."""

import math
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress

from dvs_mpi._util import workers
from dvs_mpi.parallel.communicator import Communicator


def fair_share(mine: frozenset[int], on_node: Sequence[frozenset[int]], quota: float) -> int:
    """A rank's cores, each divided among the ranks that may run on it, within the node's quota."""
    claims = Counter(core for cores in on_node for core in cores)
    share = min(math.fsum(1 / claims[core] for core in mine), quota / len(on_node))
    return max(1, math.floor(share + 1e-9))


def threads_for_rank(comm: Communicator) -> int | None:
    """This rank's share of its node, or None where the user has set a number. After `meet`."""
    if workers.requested() is not None:
        return None
    node, mine = comm.places[comm.rank]
    on_node = [cores for host, cores in comm.places if host == node]
    return fair_share(mine, on_node, workers.cpu_quota())


def set_threads_before_numpy(comm: Communicator) -> None:
    threads = threads_for_rank(comm)
    if threads is not None:
        os.environ.update(dict.fromkeys(workers.THREAD_VARIABLES, str(threads)))


@contextmanager
def borrowed_cores(comm: Communicator) -> Iterator[None]:
    """For work on one rank while the others sleep: its passes take the threads of its whole node.

    The node never runs more threads than its ranks have between them, nor on other cores.
    """
    on_node = [cores for host, cores in comm.places if host == comm.places[comm.rank].host]
    with ExitStack() as stack:
        if len(on_node) > 1:
            threads = min(workers.count() * len(on_node), workers.cpu_quota())
            with suppress(AttributeError, OSError):  # a launcher may have bound it to one core
                stack.callback(os.sched_setaffinity, 0, os.sched_getaffinity(0))
                os.sched_setaffinity(0, frozenset.union(*on_node))
            threads = min(threads, len(workers.usable_cores()))
            stack.enter_context(workers.limited_to(max(workers.count(), int(threads))))
        yield


@contextmanager
def limited_threads(comm: Communicator) -> Iterator[None]:
    """The same limit for a program that has loaded NumPy already. BLAS needs threadpoolctl."""
    threads = threads_for_rank(comm) if comm.size > 1 else None
    with ExitStack() as stack:
        if threads is not None:
            stack.enter_context(workers.limited_to(threads))
            with suppress(ImportError):
                from threadpoolctl import threadpool_limits

                stack.enter_context(threadpool_limits(threads, user_api="blas"))
        yield
