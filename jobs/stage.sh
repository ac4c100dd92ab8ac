#!/bin/bash
# For `screen-local.sbatch`, once on each node: copy this node's run of consecutive shards from the
# folder FROM to the new folder TO, print "staged", and remove TO when the input ends.
# Copies that an earlier, killed attempt of this job left beside TO are removed first.
set -euo pipefail
shopt -s nullglob extglob
from=$1 to=$2 made=false

finish() {
    if (($? != 0)) && ! ${staged:-false}; then
        echo "staging $from to $to failed on $HOSTNAME" >&2
        echo failed
    fi
    if $made; then
        rm -rf -- "$to"
    fi
}
trap finish EXIT

mapfile -t shards < <(
    for path in "$from"/*.X.npy "$from"/*.X.data.npy; do echo "${path%.X.*npy}"; done | sort -V
)
if ((${#shards[@]} == 0)); then
    echo "$from holds no shards; the \`shard\` command makes them" >&2
    exit 2
fi
first=$(((${#shards[@]} * SLURM_PROCID + SLURM_NTASKS - 1) / SLURM_NTASKS))
end=$(((${#shards[@]} * (SLURM_PROCID + 1) + SLURM_NTASKS - 1) / SLURM_NTASKS))

# A requeued job keeps its number, but so may a job of another cluster or another user. So a folder
# is removed only if it is this user's, and its mark names this job and an earlier attempt.
job="${SLURM_CLUSTER_NAME:-}/${SLURM_JOB_ID:-}" attempt=${SLURM_RESTART_COUNT:-0}
for earlier in "$(dirname -- "$to")/dvs-${SLURM_JOB_ID:-}"*; do
    if [[ -O $earlier && ! -L $earlier && -f $earlier/.job ]] &&
        read -r its_attempt its_job <"$earlier/.job" &&
        [[ $its_job == "$job" && $its_attempt =~ ^[0-9]+$ ]] && ((its_attempt < attempt)); then
        rm -rf -- "$earlier" || true
    fi
done

mkdir -m 700 -- "$to"
made=true
echo "$attempt $job" >"$to/.job"
files=("$from"/!(*.factors).json "$from"/fill_values.np[y])
for shard in "${shards[@]:first:end-first}"; do
    files+=("$shard".*)
done
if ((${#files[@]})); then
    cp -- "${files[@]}" "$to"
fi
staged=true
echo staged
read -r || true
