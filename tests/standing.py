"""Real ranks that stay up from test to test, since starting them costs more than most runs do.

Run as a program, this file is one such rank. It blocks on a socket between runs, and ends when
the socket closes.
"""

import os
import socket
import subprocess
import sys
import tempfile
import warnings
from contextlib import ExitStack
from multiprocessing.connection import Client, Connection
from pathlib import Path

SECONDS = 90
JOBS = {}  # by the number of ranks


class StandingRanks:
    """`start` is the command line that runs Python on that many `ranks`."""

    def __init__(self, start, ranks, env):
        with ExitStack() as stack, socket.socket(socket.AF_UNIX) as door:
            self._folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            door.bind(str(self._folder / "door"))
            door.listen(ranks)
            door.settimeout(SECONDS)
            self._process = subprocess.Popen(
                [*start, __file__, self._folder], stdin=subprocess.DEVNULL, env=env
            )
            stack.callback(self._end)
            self._links = [
                stack.enter_context(Connection(door.accept()[0].detach())) for _ in range(ranks)
            ]
            self.close = stack.pop_all().close

    def run(self, code, args):
        """Like `python -c code args`, in this process's folder. The ranks must end alike."""
        out, err = self._folder / "out", self._folder / "err"
        for path in (out, err):
            path.write_bytes(b"")
        try:
            for link in self._links:
                link.send((code, args, os.getcwd()))
            statuses = {link.recv() if link.poll(SECONDS) else hang() for link in self._links}
        except (EOFError, OSError) as error:
            raise AssertionError(f"a rank did not return ({error!r}):\n{err.read_text()}") from None
        assert len(statuses) == 1, f"the ranks ended with {statuses}:\n{err.read_text()}"
        return subprocess.CompletedProcess(args, statuses.pop(), out.read_text(), err.read_text())

    def _end(self):
        try:
            self._process.wait(5)
        except subprocess.TimeoutExpired:
            self._process.terminate()  # unlike a kill, this lets mpirun end its ranks
            self._process.wait()


def close_all():
    while JOBS:
        JOBS.popitem()[1].close()


def hang():
    raise TimeoutError(f"no answer in {SECONDS} s")


def serve(folder):
    with Client(str(folder / "door")) as link:
        for number, name in enumerate(["out", "err"], 1):
            os.dup2(os.open(folder / name, os.O_WRONLY | os.O_APPEND | os.O_CREAT), number)
        while True:
            try:
                code, sys.argv[1:], cwd = link.recv()
            except EOFError:
                return
            os.chdir(cwd)
            status = 0
            try:
                with warnings.catch_warnings():  # forgets which have been shown already
                    exec(code, {"__name__": "__main__"})
            except SystemExit as end:
                status = end.code or 0
            sys.stdout.flush()
            sys.stderr.flush()
            link.send(status)


if __name__ == "__main__":
    serve(Path(sys.argv[1]))
