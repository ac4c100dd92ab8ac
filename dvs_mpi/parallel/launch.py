"""Joining the MPI world from the command line, and leaving it."""

import math
import os
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import NoReturn

from dvs_mpi.errors import InputError
from dvs_mpi.parallel.communicator import Communicator
from dvs_mpi.parallel.mpi import PATIENCE_STAGGER, MpiCommunicator
from dvs_mpi.parallel.threads import set_threads_before_numpy

# Not SLURM_NTASKS, which a plain `python` inside a batch script sees too.
SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")
FIRST_SPECIAL_STEP = 0xFFFFFFF0  # Slurm numbers its batch and interactive steps from here
INSTALL_ADVICE = (
    "load your cluster's MPI (such as `module load openmpi`), or install one from PyPI with "
    "`pip install mpich`"
)
FLUSH_SECONDS = 0.2  # lets the launcher forward a message before the job is torn down
SPEAKER_SECONDS = 1.0  # in a broken launch, lets the first task speak before the others exit


def launched_size(environment: Mapping[str, str] = os.environ) -> tuple[str, int] | None:
    """The variable in which the nearest launcher states how many ranks it started, and that."""
    for name in SIZE_VARIABLES:
        if environment.get(name, "").isdecimal():
            typed = name.startswith("SLURM") and _is_slurm_shell(environment)
            return None if typed else (name, int(environment[name]))
    return None


def _is_slurm_shell(environment: Mapping[str, str]) -> bool:
    """In `srun --pty bash` and `salloc`, a command runs once, however many tasks there are."""
    step = environment.get("SLURM_STEP_ID", "")
    special = step.isdecimal() and int(step) >= FIRST_SPECIAL_STEP
    terminal = "SLURM_PTY_PORT" in environment or "SLURM_PTY_WIN_COL" in environment
    return (special or terminal) and environment.get("SLURM_PROCID", "0") == "0"


def launcher_rank() -> int:
    """This process's number according to its launcher, for use when MPI cannot say."""
    values = (os.environ.get(name, "") for name in RANK_VARIABLES)
    return next((int(value) for value in values if value.isdecimal()), 0)


def check_world_size(size: int) -> None:
    """Refuse a launch that gave separate worlds of one rank each."""
    launched = launched_size()
    if size == 1 and launched is not None and launched[1] > 1:
        raise InputError(
            f"the launcher started {launched[1]} tasks ({launched[0]}), but MPI sees a world of "
            "1 rank, so each task would run alone. Use the mpirun that belongs to the MPI library "
            "that mpi4py loads (`python -m mpi4py --mpi-lib-version` names it), or under Slurm "
            "`srun --mpi=pmi2` (MPICH) or `srun --mpi=pmix` (Open MPI). If each task is to "
            f"run alone, start it with `env -u {launched[0]}`"
        )


def join_world(
    on_stall: Callable[[Exception], None], advise: bool, timeout: float | None
) -> Communicator:
    """All launched ranks, with the BLAS threads set. Call before NumPy loads.

    Without an MPI library an unlaunched process runs alone, and says so if `advise`.
    """
    try:
        with _limited(timeout, "start", "a host is down or cut off, or the timeout is too short"):
            comm = _world(on_stall, advise, timeout)
    except InputError:
        if launcher_rank() != 0:
            time.sleep(SPEAKER_SECONDS)
        raise
    comm.meet(None)
    set_threads_before_numpy(comm)
    return comm


def leave_world(timeout: float | None) -> None:
    """MPI's finalisation, which without a timeout is left to the interpreter's exit."""
    mpi = sys.modules.get("mpi4py.MPI")
    if timeout is not None and mpi is not None and mpi.COMM_WORLD.Get_size() > 1:
        with _limited(timeout, "shut down", "the work is done, but a host is down or cut off"):
            mpi.Finalize()


def _limited(timeout: float | None, step: str, cause: str) -> AbstractContextManager[None]:
    if timeout is None:
        return nullcontext()
    from dvs_mpi.parallel.deadline import deadline

    rank = launcher_rank()
    seconds = timeout + PATIENCE_STAGGER * math.sqrt(rank)
    what = f"rank {rank} on {os.uname().nodename} has waited {seconds:.0f} s for MPI to {step}"
    return deadline(seconds, f"dvs-mpi: error: {what}: {cause}")


def _world(
    on_stall: Callable[[Exception], None], advise: bool, timeout: float | None
) -> Communicator:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:  # RuntimeError: mpi4py found no library
        launched = launched_size()
        if launcher_rank() > 0 or (launched is not None and launched[1] > 1):
            raise InputError(f"no MPI library could be loaded; {INSTALL_ADVICE}") from error
        if advise:
            note = f"no MPI library, so this is one process. For more, {INSTALL_ADVICE}"
            print(f"dvs-mpi: {note}", file=sys.stderr)
        return Communicator()
    check_world_size(MPI.COMM_WORLD.Get_size())
    return (
        MpiCommunicator(MPI.COMM_WORLD, on_stall, timeout)
        if MPI.COMM_WORLD.Get_size() > 1
        else Communicator()
    )


def abort(status: int) -> NoReturn:
    """End every rank now."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is not None and mpi.COMM_WORLD.Get_size() > 1:
        time.sleep(FLUSH_SECONDS)
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())  # MPI's own notice
        mpi.COMM_WORLD.Abort(status)
    sys.exit(status)
