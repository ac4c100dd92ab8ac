#!/bin/bash
# A strong-scaling sweep over 1, 2, 4, ... ranks, up to the job's tasks. The arguments are those
# of `scaling`, which starts the ranks itself.
#
#   sbatch --ntasks 64 jobs/scaling.sbatch --rows 640000 --columns 6000 --shards 64 --out out/scaling
#
#SBATCH --job-name=dvs-scaling
#SBATCH --exclusive
#SBATCH --time=01:00:00
#SBATCH --open-mode=append
set -euo pipefail
source "${DVS_JOBS:-jobs}/environment.sh"

ranks=()
for ((count = 1; count < SLURM_NTASKS; count *= 2)); do
    ranks+=("$count")
done
"$DVS_PYTHON" -m dvs_mpi scaling --kind strong --ranks "${ranks[@]}" "$SLURM_NTASKS" \
    --launcher "$DVS_LAUNCHER" "$@"
