"""What ranks can do together. This class is the one-process twin of `MpiCommunicator`."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

from dvs_mpi._util.workers import usable_cores
from dvs_mpi.errors import InputError, RankError

if TYPE_CHECKING:
    from dvs_mpi._util.arrays import Floats


class Place(NamedTuple):
    """Where a rank runs."""

    host: str
    cores: frozenset[int]


class Communicator:
    """All ranks call each method, in the same order. Waiting ranks sleep.

    Every collective but the sum is the same `_exchange`, so a rank that has failed can join
    whichever one the others reach next, and hand them its error. No collective is spent on
    asking whether all is well.
    """

    rank = 0
    size = 1
    is_alone = True  # False where other programs take turns with this one on the same ranks
    shared_error: Exception | None = None  # the last one that every rank raised in some form
    places: tuple[Place, ...] = ()  # by rank, once the ranks have met

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """An error inside the block, on any rank, is raised by the others' next collective.

        So the block must not do anything that can fail after its last collective.
        """
        try:
            yield
        except Exception as error:
            if error is not self.shared_error:
                self._exchange(None, error)
            raise

    def gather[T](self, value: T) -> list[T]:
        """Every rank's `value`, on every rank."""
        return self._exchange(value)

    def broadcast(self, value: Any, root: int = 0) -> Any:
        """The `root` rank's `value`, on every rank."""
        return self._exchange(value if self.rank == root else None)[root]

    def collect[T](self, value: T) -> list[T]:
        """Every rank's `value` on rank 0, and nothing on the others, to which none is sent."""
        return [value]

    def meet[T](self, value: T) -> list[T]:
        """A `gather` that also sets `places`."""
        everyone = self.gather((Place(os.uname().nodename, usable_cores()), value))
        self.places = tuple(place for place, _ in everyone)
        return [theirs for _, theirs in everyone]

    def together[T](self, work: Callable[[], T]) -> T:
        """Run `work` on every rank, and wait until all have done so or one has failed."""
        with self.guarded():
            value = work()
            self.gather(None)
        return value

    def from_root[T](self, work: Callable[[], T], root: int = 0) -> T:
        """Run `work` on the `root` rank alone; every rank gets its value, or its error."""
        with self.guarded():
            return self.broadcast(work() if self.rank == root else None, root)

    def sum(self, buffer: Floats, fill: Callable[[], None] | None = None) -> Floats:
        """The sum of a C-contiguous float64 buffer over ranks, in place, after `fill` has run.

        Since the last collective, only `fill` may have done anything that can fail on some ranks.
        """
        if fill is not None:
            fill()
        return buffer

    def abort(self, error: Exception) -> NoReturn:
        """End every rank, from one that cannot even join the collective that is due."""
        raise error

    def leave(self, give_up: Callable[[], None] | None = None) -> None:
        """Wait for all ranks to finish; `give_up` is called if they take more than seconds."""

    def _exchange(self, value: Any, failure: Exception | None = None) -> list[Any]:
        """Every rank's `value`, unless any has a `failure`: then all raise the first."""
        return [value]


def portable(error: Exception, rank: int) -> Exception:
    """A stand-in for this rank's error that is sure to survive pickling."""
    if isinstance(error, InputError):
        return InputError(str(error))
    if isinstance(error, OSError) and error.errno is not None:
        return OSError(error.errno, error.strerror, error.filename)
    if isinstance(error, MemoryError):
        return MemoryError(f"rank {rank}: {error}")
    import traceback

    details = "".join(traceback.format_exception(error)).rstrip()
    return RankError(f"rank {rank} failed:\n{details}")
