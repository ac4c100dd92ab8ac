"""Time by phase, and progress lines for long work."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

QUIET_SECONDS = 3.0  # short runs print nothing; long ones print at most this often


class Progress:
    """Times named phases and, if `show`, writes plain throttled lines to standard error.

    One that is a part of some larger work passes its lines to the `relay` instead.
    """

    def __init__(self, show: bool = False, relay: Callable[[str], None] | None = None) -> None:
        self.show, self._relay = show, relay
        self.timings: dict[str, float] = {}
        self._start = self._last_line = self._last_charge = time.perf_counter()
        self._open: list[str] = []
        self._status = ""

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    def say(self, text: str) -> None:
        now = time.perf_counter()
        if self._relay is not None:
            self._relay(text)
        elif self.show and now - self._last_line >= QUIET_SECONDS:
            self._last_line = now
            print(f"[{self.elapsed:6.0f} s] {text}{self._status}", file=sys.stderr, flush=True)

    def update(self, status: str) -> None:
        """What every line ends with from now on."""
        self._status = f"; {status}"
        self.say(self._open[-1] if self._open else "working")

    def best_so_far(self, size: int, criterion: float) -> None:
        self.update(f"k = {size}, criterion {criterion:,.1f}")

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Add the time inside the block to `timings[name]`, less that of phases within it."""
        if not self._open:
            self.say(name)
        self._charge()
        self._open.append(name)
        try:
            yield
        finally:
            self._charge()
            self._open.pop()

    def _charge(self) -> None:
        now = time.perf_counter()
        if self._open:
            name = self._open[-1]
            self.timings[name] = self.timings.get(name, 0.0) + now - self._last_charge
        self._last_charge = now
