"""What ranks can do together. This class is the one-process twin of `MpiCommunicator`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from dvs_mpi._util.arrays import Floats

T = TypeVar("T")


class Communicator:
    """Every method is collective: all ranks call it, in the same order. Waiting ranks sleep."""

    rank = 0
    size = 1
    shared_error: Exception | None = None  # the last one that every rank raised in some form

    def together(self, work: Callable[[], T]) -> T:
        """Run `work` on every rank. If it fails on any, every rank raises that error.

        `work` must not itself communicate. Whatever can fail on only some ranks belongs in it.
        """
        return work()

    def from_root(self, work: Callable[[], T], root: int = 0) -> T:
        """Run `work` on the `root` rank alone; every rank gets its value, or its error."""
        return work()

    def gather(self, value: T) -> list[T]:
        """Every rank's small `value`, on every rank."""
        return [value]

    def sum(self, buffer: "Floats") -> "Floats":
        """One round: the sum of a C-contiguous float64 buffer over ranks, in place."""
        return buffer

    def broadcast(self, value: Any, root: int = 0) -> Any:
        """The `root` rank's `value`, on every rank."""
        return value

    def leave(self, give_up: Callable[[], None] | None = None) -> None:
        """Wait for all ranks to finish; `give_up` is called if they take more than seconds."""
