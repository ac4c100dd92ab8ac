"""Plain functions that take turns, and can pause at any depth of their calls.

Each has a thread for its stack, but only one of them or their caller runs at a time. So they need
no locks, and the order of their steps is the same in every run and on every rank.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import copy_context
from typing import Any

Pause = Callable[[Any], Any]  # takes a request, and returns the caller's reply to it


class _Cancelled(BaseException):
    """Unwinds a coroutine that will never be resumed."""


class Coroutine[T]:
    """After each `resume` it either has a `request`, or `is_done` with a `value` or an `error`."""

    value: T

    def __init__(self, work: Callable[[Pause], T]) -> None:
        self.request: Any = None
        self.error: BaseException | None = None
        self.is_done = self._is_cancelled = False
        self._reply: Any = None
        self._own_turn, self._callers_turn = threading.Semaphore(0), threading.Semaphore(0)
        threading.Thread(target=copy_context().run, args=(self._run, work), daemon=True).start()

    def resume(self, reply: Any = None) -> None:
        """Start it, or answer its request. Returns once it has paused again, or ended."""
        self._reply, self.request = reply, None
        self._own_turn.release()
        self._callers_turn.acquire()

    def result(self) -> T:
        if self.error is not None:
            raise self.error
        return self.value

    def cancel(self) -> None:
        """Does not wait, since after an interrupt it may be in the middle of a long step."""
        self._is_cancelled = True
        self._own_turn.release()

    def _run(self, work: Callable[[Pause], T]) -> None:
        try:
            self._wait()
            self.value = work(self._pause)
        except BaseException as error:
            self.error = error
        self.is_done = True
        self._callers_turn.release()

    def _pause(self, request: Any) -> Any:
        self.request = request
        self._callers_turn.release()
        self._wait()
        reply, self._reply = self._reply, None
        return reply

    def _wait(self) -> None:
        if not self._is_cancelled:
            self._own_turn.acquire()
        if self._is_cancelled:
            raise _Cancelled


@contextmanager
def started[T](works: Sequence[Callable[[Pause], T]]) -> Iterator[list[Coroutine[T]]]:
    """Each has run up to its first request. Those that are not done by the end are cancelled."""
    coroutines: list[Coroutine[T]] = []
    try:
        for work in works:
            coroutines.append(Coroutine(work))
            coroutines[-1].resume()
        yield coroutines
    finally:
        for each in coroutines:
            each.cancel()


def paused[T](coroutines: Sequence[Coroutine[T]]) -> list[Coroutine[T]]:
    return [each for each in coroutines if not each.is_done]
