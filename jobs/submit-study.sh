#!/bin/bash
# Submit the study as an array of PARTS tasks, and the table step for when all have succeeded.
# Prints the two job numbers. After a failure or a time-out, the same command resumes.
#
#   jobs/submit-study.sh PARTS FOLDER [arguments of `study`...]
#
# DVS_SBATCH holds further options for the array, such as "--ntasks=16 --time=30".
set -euo pipefail
if [[ $# -lt 2 || ! $1 =~ ^[1-9][0-9]*$ ]]; then
    echo "usage: $0 PARTS FOLDER [arguments of study...]" >&2
    exit 2
fi
export DVS_PARTS=$1
folder=$2
shift 2
DVS_JOBS=$(cd "$(dirname "$0")" && pwd)
export DVS_JOBS
read -ra options <<<"${DVS_SBATCH:-}"

# --parsable prints NUMBER, or NUMBER;CLUSTER.
array=$(sbatch --parsable --array="1-$DVS_PARTS" ${options[@]+"${options[@]}"} \
    "$DVS_JOBS/study.sbatch" "$@" --out "$folder")
tables=$(sbatch --parsable --dependency="afterok:${array%%;*}" --kill-on-invalid-dep=yes \
    "$DVS_JOBS/study-tables.sbatch" "$folder")
echo "${array%%;*} ${tables%%;*}"
