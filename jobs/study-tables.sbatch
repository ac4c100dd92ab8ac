#!/bin/bash
# The study's final step: write the tables from the records in a folder.
#
#   sbatch jobs/study-tables.sbatch out/study
#
#SBATCH --job-name=dvs-tables
#SBATCH --ntasks=1
#SBATCH --time=00:10:00
#SBATCH --open-mode=append
set -euo pipefail
source "${DVS_JOBS:-jobs}/environment.sh"

dvs_on_all_tasks study --tables-only --out "${1:?name the folder of the study}"
