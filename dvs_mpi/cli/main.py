"""Start-up, dispatch and exit status. Loads neither NumPy nor a command until it is needed.

A command is a module here with `add_arguments(parser)` and `run(args, comm)`. Every rank runs
it, inside `Communicator.guarded`.
"""

import argparse
import gc
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from functools import cache, partial
from importlib import import_module
from io import StringIO, TextIOWrapper
from types import ModuleType
from typing import NoReturn

from dvs_mpi import __version__
from dvs_mpi._util.atomic import is_standard_output
from dvs_mpi._util.text import printable
from dvs_mpi.errors import InputError, RankError
from dvs_mpi.parallel import launch
from dvs_mpi.parallel.communicator import Communicator
from dvs_mpi.parallel.mpi import check_timeout

COMMANDS = {
    "demo": "screen the paper's Case 2.1, each rank making its own shard (the default)",
    "screen": "select the columns that explain a response",
    "shard": "convert data into memory-mappable shards",
    "simulate": "write one of the paper's cases as shards",
    "predict": "apply a result file to data",
    "extract": "write a result's columns as a small table",
    "plot": "draw a result's criterion and coefficients",
    "study": "regenerate the paper's tables",
    "scaling": "measure strong and weak scaling",
}
SHARED_COMMANDS = ("demo", "screen", "shard", "simulate", "extract", "study")  # they use all ranks
EXIT_FAILURE = 1
EXIT_BAD_INPUT = 2


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if message.endswith("required: DATA"):
            message += "; put it before any option that takes several values, such as --drop"
        raise InputError(f"{message} (see `{self.prog} --help`)")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> NoReturn:
        from dvs_mpi.matrix import KERNEL

        print(f"dvs_mpi {__version__} (kernel: {KERNEL})")
        parser.exit()


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command; returns the exit status."""
    words = list(sys.argv[1:] if argv is None else argv) or ["demo"]
    if isinstance(sys.stdout, TextIOWrapper):  # a column's name may not fit the locale
        sys.stdout.reconfigure(errors="backslashreplace")
    timeout = _early_timeout(words)
    status = _main(words, timeout)
    launch.leave_world(timeout)
    return status


def _main(words: list[str], timeout: float | None) -> int:
    comm: Communicator | None = None
    try:
        comm = launch.join_world(_abort, words[0] in SHARED_COMMANDS, timeout)
        with comm.guarded():
            _run(words, comm)
    except SystemExit:  # --help or --version
        return 0
    except KeyboardInterrupt:
        _end_interrupted(comm)
    except Exception as error:
        if comm is not None and comm.size > 1 and error is not comm.shared_error:
            _abort(error)  # MPI itself has failed
        if comm is None and not isinstance(error, InputError):
            _abort(error)
        if (launch.launcher_rank() if comm is None else comm.rank) == 0:
            _report(error)
        if comm is not None:
            comm.leave(give_up=partial(_abort, error, report=comm.rank != 0))
        return _status(error)
    return 0


def _run(words: list[str], comm: Communicator) -> None:
    parser = _Parser(
        prog="dvs-mpi",
        description="Distributed variable screening for generalized linear models.",
        epilog="Run on several ranks with: mpirun -n 8 python -m dvs_mpi COMMAND ...",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and kernel")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name == words[0]:
            _load(name).add_arguments(command)
            if name in SHARED_COMMANDS:
                _add_timeout(command)
    with redirect_stdout(sys.stdout if comm.rank == 0 else StringIO()):
        args, unknown = parser.parse_known_args(words)
    if unknown:
        usage = f"{parser.prog} {args.command} --help"
        raise InputError(f"unrecognized arguments: {' '.join(unknown)} (see `{usage}`)")
    check_timeout(getattr(args, "timeout", None))
    outputs = filter(None, (getattr(args, name, None) for name in ("out", "score_file")))
    # Where standard output carries an output file, what is said beside it would corrupt that.
    with redirect_stdout(sys.stderr if any(map(is_standard_output, outputs)) else sys.stdout):
        _load(args.command).run(args, comm)
    sys.stdout.flush()


def _add_timeout(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--timeout",
        type=float,
        metavar="SECONDS",
        help="end the job if a rank waits this long for the others (default: no limit)",
    )


def _early_timeout(words: list[str]) -> float | None:
    """It limits MPI's start too, so it is read before the rest, and refused later if it is bad."""
    parser = _Parser(add_help=False, allow_abbrev=False)
    _add_timeout(parser)
    try:
        return check_timeout(parser.parse_known_args(words)[0].timeout)
    except InputError:
        return None


@cache
def _load(command: str) -> ModuleType:
    """Imports leave no garbage, so the collector skips them, now and at exit, on every rank."""
    gc.disable()
    try:
        return import_module(f"dvs_mpi.cli.{command}")
    finally:
        gc.freeze()
        gc.enable()


def _status(error: Exception) -> int:
    return EXIT_BAD_INPUT if isinstance(error, InputError) else EXIT_FAILURE


def _report(error: Exception) -> None:
    if isinstance(error, BrokenPipeError):  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return
    if isinstance(error, InputError):
        text = printable(str(error))
    elif isinstance(error, OSError):
        text = printable(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    elif isinstance(error, MemoryError):
        text = f"out of memory ({error}); use more ranks or nodes, or the `shard` command"
    elif isinstance(error, RankError):
        text = str(error)
    else:
        import traceback

        text = "".join(traceback.format_exception(error)).rstrip()
    print(f"dvs-mpi: error: {text}", file=sys.stderr, flush=True)


def _abort(error: Exception, report: bool = True) -> NoReturn:
    """End the whole job from one rank, when the ranks cannot leave in order."""
    if report:
        _report(error)
    launch.abort(_status(error))


def _end_interrupted(comm: Communicator | None) -> NoReturn:
    """Ctrl-C. Dying by the signal skips MPI's finalisation, and the launcher ends the rest."""
    if comm is None or comm.rank == 0:
        print("dvs-mpi: interrupted", file=sys.stderr, flush=True)
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.raise_signal(signal.SIGINT)
    os._exit(EXIT_FAILURE)
