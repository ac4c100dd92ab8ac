#!/bin/bash
# One screening run. The arguments are those of `screen`. From the checkout's root:
#
#   sbatch --ntasks 32 jobs/screen.sbatch shards/ --family binomial --out result.json
#
#SBATCH --job-name=dvs-screen
#SBATCH --time=00:30:00
#SBATCH --open-mode=append
set -euo pipefail
# Slurm runs a copy of this script, so its neighbours are found by DVS_JOBS.
source "${DVS_JOBS:-jobs}/environment.sh"

dvs_on_all_tasks screen "$@"
