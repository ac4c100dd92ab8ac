#!/bin/bash
# Start a private one-node Slurm in a scratch folder, run tests/slurm against it, and stop it.
# It listens on the loopback address only, and leaves any other Slurm alone. The arguments go to
# pytest. DVS_SLURM_PORT moves its two ports.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
export DVS_PYTHON=${DVS_PYTHON:-$root/.venv/bin/python}
PATH=$(dirname "$DVS_PYTHON"):$PATH:/usr/sbin:/usr/local/sbin
port=${DVS_SLURM_PORT:-16817}
start_seconds=30

for program in mungekey munged slurmctld slurmd sbatch srun sinfo squeue scancel scontrol; do
    if ! command -v "$program" >/dev/null; then
        echo "$program is missing. Install Slurm and munge: 'apt-get install slurm-wlm munge' on" \
            "Debian or Ubuntu, 'dnf install slurm slurm-slurmctld slurm-slurmd munge' on Fedora." >&2
        exit 2
    fi
done
if [[ ! -x $DVS_PYTHON ]]; then
    echo "$DVS_PYTHON is missing. Run 'make test-slurm', or set DVS_PYTHON." >&2
    exit 2
fi

# A site's defaults, or those of an enclosing job, must not reach the private cluster.
unset "${!SLURM_@}" "${!SBATCH_@}" "${!SRUN_@}"
scratch=$(mktemp -d)
chmod 755 "$scratch" # munged wants its socket's folder open to all
mkdir "$scratch"/{state,spool,munge}
export SLURM_CONF=$scratch/slurm.conf
daemons=() # the last one started comes first
ready=false

stop() {
    local status=$? pid
    set +e
    if $ready; then
        timeout 10 scancel --partition=test
        for _ in {1..20}; do
            [[ -z $(timeout 5 squeue --noheader) ]] && break
            sleep 0.5
        done
    fi
    for pid in "${daemons[@]}"; do
        kill "$pid" 2>/dev/null
        wait "$pid"
    done
    if ((status == 0)); then
        rm -rf "$scratch"
    else
        echo "The logs and the jobs' files are in $scratch" >&2
    fi
}
trap stop EXIT
trap 'exit 130' INT TERM

start() {
    "$@" >"$scratch/$1.log" 2>&1 &
    daemons=("$!" "${daemons[@]}")
}

wait_until() {
    local deadline=$((SECONDS + start_seconds))
    until "$@"; do
        if ((SECONDS > deadline)); then
            echo "Slurm did not start in $start_seconds s." >&2
            tail -n 5 "$scratch"/*.log >&2
            exit 1
        fi
        sleep 0.2
    done
}

node_is_idle() {
    [[ $(timeout 5 sinfo --noheader --format=%T 2>/dev/null) == idle ]]
}

cat >"$SLURM_CONF" <<EOF
ClusterName=dvs
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort=$port
SlurmdPort=$((port + 1))
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=$(id -un)
SlurmdUser=$(id -un)
AuthInfo=socket=$scratch/munge/socket
StateSaveLocation=$scratch/state
SlurmdSpoolDir=$scratch/spool
SlurmctldPidFile=$scratch/slurmctld.pid
SlurmdPidFile=$scratch/slurmd.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4
PartitionName=test Nodes=ALL Default=YES State=UP
EOF

mungekey --create --keyfile="$scratch/munge/key"
start munged --foreground --socket="$scratch/munge/socket" --key-file="$scratch/munge/key" \
    --pid-file="$scratch/munge/pid" --seed-file="$scratch/munge/seed"
wait_until test -S "$scratch/munge/socket"
start slurmctld -D -c
start slurmd -D -N localhost
wait_until node_is_idle
ready=true

cd "$root"
DVS_TEST_SLURM=1 "$DVS_PYTHON" -m pytest tests/slurm --basetemp="$scratch/tests" "$@"
