"""A time limit on MPI's start and end, which block and hold the interpreter's lock."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

# Its input ends when the block does, or the process that it watches.
WATCHER = """
import os, select, signal, sys
if not select.select([0], [], [], float(sys.argv[1]))[0]:
    print(sys.argv[2], file=sys.stderr, flush=True)
    if not select.select([0], [], [], 0.2)[0]:
        os.kill(os.getppid(), signal.SIGKILL)
"""


@contextmanager
def deadline(seconds: float, message: str) -> Iterator[None]:
    """If the block takes longer, another process prints `message` and kills this one."""
    words = [sys.executable, "-I", "-S", "-c", WATCHER, str(seconds), message]
    with subprocess.Popen(words, stdin=subprocess.PIPE) as watcher:
        try:
            yield
        finally:
            watcher.kill()
