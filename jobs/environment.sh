# Sourced by every job script: the one place for what differs between clusters.
# Add your site's `module load ...` lines here, or set these variables before `sbatch`.

# The Python that has dvs_mpi.
: "${DVS_PYTHON:=$PWD/.venv/bin/python}"

# How to start ranks; {ranks} stands for their number. This suits MPICH. For a site's Open MPI use
# "srun --mpi=pmix -n {ranks}", and for Open MPI from PyPI "mpirun --bind-to none -n {ranks}".
if [[ -z ${DVS_LAUNCHER:-} ]]; then
    DVS_LAUNCHER='srun --mpi=pmi2 -n {ranks}'
fi

# A folder on each node's own disk, with the same path on all.
: "${DVS_SCRATCH:=${SLURM_TMPDIR:-${TMPDIR:-/tmp}}}"

# The job's tasks. The scripts ask for no number, since theirs would outrank --ntasks-per-node, and
# Slurm does not always state the total. It does list them by node, as in "8(x2),4".
if [[ -z ${SLURM_NTASKS:-} ]]; then
    SLURM_NTASKS=$(($(sed 's/(x/*(/g; s/,/+/g' <<<"$SLURM_TASKS_PER_NODE")))
fi

# Slurm 22.05 and later do not pass sbatch's --cpus-per-task on to srun.
export SRUN_CPUS_PER_TASK=${SLURM_CPUS_PER_TASK:-1}

# Run a dvs_mpi command on every task of the job.
dvs_on_all_tasks() {
    local launcher
    read -ra launcher <<<"${DVS_LAUNCHER//\{ranks\}/$SLURM_NTASKS}"
    "${launcher[@]}" "$DVS_PYTHON" -m dvs_mpi "$@"
}
