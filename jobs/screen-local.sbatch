#!/bin/bash
# One screening run from the nodes' own disks. Each node copies its part of a shard folder to its
# scratch, and removes it at the end. The other arguments are those of `screen`.
#
#   sbatch --nodes 4 --ntasks-per-node 32 jobs/screen-local.sbatch shards/ --family binomial
#
#SBATCH --job-name=dvs-screen
#SBATCH --time=00:30:00
#SBATCH --open-mode=append
set -euo pipefail
source "${DVS_JOBS:-jobs}/environment.sh"

shards=${1:?name a folder of shards}
shift
# Each attempt has a folder of its own, so that nothing a killed one left can be in its way.
staged=$DVS_SCRATCH/dvs-$SLURM_JOB_ID-$RANDOM$RANDOM
nodes=$SLURM_JOB_NUM_NODES

# A job that is out of time can start no more steps. So the step that copies stays, beside the run,
# and removes the copies when its input ends or it is terminated.
export SLURM_OVERLAP=1
coproc stage {
    exec srun --mpi=none --nodes="$nodes" --ntasks="$nodes" --ntasks-per-node=1 \
        bash "${DVS_JOBS:-jobs}/stage.sh" "$shards" "$staged"
}
step=$stage_PID input=${stage[1]}
exec {answers}<&"${stage[0]}"
trap 'exec {input}>&-; wait "$step" || true' EXIT
for ((node = 0; node < nodes; node++)); do
    read -r answer <&"$answers" && [[ $answer == staged ]] || exit 2
done

dvs_on_all_tasks screen "$staged" --node-local "$@"
