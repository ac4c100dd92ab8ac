"""The hidden folders in which shards are written: naming them, and getting rid of them."""

import os
import re
import shutil
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from dvs_mpi.io.shards.manifest import UNFINISHED

EARLIER = ".earlier"  # ends the name of a folder that is being replaced
LONGEST_NAME = 100
REMOVAL_TRIES = 5


def new_name(out: str) -> str:
    parent, name = os.path.split(os.path.realpath(out))
    return os.path.join(parent, f".{name[:LONGEST_NAME]}.{os.urandom(4).hex()}{UNFINISHED}")


def earlier_name(scratch: str) -> str:
    return scratch.removesuffix(UNFINISHED) + EARLIER


def discard(folder: str) -> None:
    """Renamed first, so that ranks that are still writing cannot add to it."""
    with suppress(OSError):
        os.rename(folder, folder + UNFINISHED)
    _remove(folder + UNFINISHED)


def abandon(scratch: str) -> None:
    """Every rank sees this through, since the launcher kills the rest once one has ended."""
    with _handling(signal.SIGINT, signal.SIG_IGN), _handling(signal.SIGTERM, signal.SIG_IGN):
        discard(scratch)
        _remove(earlier_name(scratch) + UNFINISHED)


@contextmanager
def termination_as_interrupt() -> Iterator[None]:
    """Slurm, and Open MPI after Ctrl-C, send SIGTERM, which would skip all clean-up."""
    with _handling(signal.SIGTERM, signal.default_int_handler):
        yield


def remove_discarded(out: str) -> None:
    """Finish what a killed run had begun to delete. No run has any use for these."""
    for folder in _beside(out, UNFINISHED + UNFINISHED, EARLIER + UNFINISHED):
        _remove(folder)


def leftover_warnings(out: str) -> list[str]:
    """These are not removed: a run on another node may be using them."""
    return [
        f"{folder} is from another run to the same folder; if that has ended, delete it"
        for folder in _beside(out, UNFINISHED, EARLIER)
    ]


def _beside(out: str, *endings: str) -> list[str]:
    parent, name = os.path.split(os.path.realpath(out))
    ending = "|".join(map(re.escape, endings))
    ours = re.compile(rf"\.{re.escape(name[:LONGEST_NAME])}\.[0-9a-f]{{8}}({ending})")
    try:
        return [os.path.join(parent, n) for n in sorted(os.listdir(parent)) if ours.fullmatch(n)]
    except OSError:
        return []


def _remove(folder: str) -> None:
    for _ in range(REMOVAL_TRIES):  # other ranks may be removing it too
        if os.path.lexists(folder):
            shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def _handling(number: signal.Signals, handler: Any) -> Iterator[None]:
    if (
        threading.current_thread() is not threading.main_thread()
        or signal.getsignal(number) is None
    ):
        yield  # Python cannot set a handler here, or could not put the present one back
        return
    before = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, before)
