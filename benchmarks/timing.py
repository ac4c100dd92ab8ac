"""Timing programs side by side."""

import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

SEED = 2026

Row = dict[str, object]  # of a table


class Lap(NamedTuple):
    seconds: float
    value: Any


def timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> Lap:
    start = time.perf_counter()
    value = work(*arguments, **options)
    return Lap(time.perf_counter() - start, value)


def in_turns(runners: Mapping[Any, Callable[[], Lap]], repeats: int) -> dict[Any, Lap]:
    """Each runner's median time and last value. They take turns, so drift hits all alike."""
    laps = [{name: run() for name, run in runners.items()} for _ in range(repeats)]
    return {
        name: Lap(median(lap[name].seconds for lap in laps), laps[-1][name].value)
        for name in runners
    }


def cached(path: Path) -> Path:
    """Read it through, since a system may drop idle pages from its cache."""
    with open(path, "rb", buffering=0) as file:
        buffer = bytearray(2**24)
        while file.readinto(buffer):
            pass
    return path


def recovery(support: Iterable[int], true: Iterable[int]) -> str:
    """Such as `4/5+1`: four of five true columns, and one false one."""
    chosen, wanted = set(support), set(true)
    return f"{len(chosen & wanted)}/{len(wanted)}+{len(chosen - wanted)}"
