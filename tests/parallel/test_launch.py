"""Which environments count as a launch of several tasks."""

import pytest
from helpers import run_cli

from dvs_mpi.parallel.launch import launched_size

STEP = {"SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": "0", "SLURM_STEP_ID": "0"}
TERMINAL = {**STEP, "SLURM_PTY_PORT": "1"}


@pytest.mark.parametrize(
    ("environment", "size"),
    [
        (STEP, 2),
        (TERMINAL, None),
        ({**STEP, "SLURM_STEP_ID": "4294967290"}, None),  # the shell of salloc
        ({**TERMINAL, "SLURM_PROCID": "1"}, 2),  # srun --pty has started the command itself
        ({**TERMINAL, "OMPI_COMM_WORLD_SIZE": "4"}, 4),  # mpirun, typed in that shell
        ({"SLURM_NTASKS": "8"}, None),  # a batch script
    ],
)
def test_the_number_of_tasks(environment, size):
    assert (launched_size(environment) or [None])[-1] == size


def test_a_command_typed_in_a_slurm_shell_runs():
    assert run_cli("--version", env=TERMINAL).returncode == 0
    refused = run_cli("--version", env=STEP)
    assert refused.returncode == 2 and "env -u SLURM_STEP_NUM_TASKS" in refused.stderr
