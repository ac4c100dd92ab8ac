#!/bin/bash
# The study as an array job: task I of N runs part I/N, into one folder. `submit-study.sh` submits
# this with the final table step. The arguments are those of `study`.
#
# To repeat some tasks only, say how many parts there are:
#
#   DVS_PARTS=10 sbatch --ntasks 4 --array=3,7 jobs/study.sbatch --out out/study
#
#SBATCH --job-name=dvs-study
#SBATCH --array=1-10
#SBATCH --time=02:00:00
#SBATCH --open-mode=append
#SBATCH --requeue
set -euo pipefail
source "${DVS_JOBS:-jobs}/environment.sh"

parts=${DVS_PARTS:-$SLURM_ARRAY_TASK_COUNT}
for word in "$@"; do
    if [[ ${word%%=*} == --redo ]] && ((parts > 1)); then
        echo "--redo would let each late or requeued task discard the others' records;" \
            "delete FOLDER/records/METHOD instead, and submit without it" >&2
        exit 2
    fi
done

dvs_on_all_tasks study "$@" --part "$SLURM_ARRAY_TASK_ID/$parts"
