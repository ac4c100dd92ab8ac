"""The job scripts on a real Slurm of two nodes, each with a scratch disk of its own."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT, run_cli
from network import QUIET, wait_until

from dvs_mpi import Result

pytestmark = pytest.mark.skipif(not shutil.which("slurmd"), reason="Slurm is not installed")

CONFIGURATION = """
ClusterName=dvs
SlurmctldHost=host0
SlurmUser=root
AuthInfo=socket=/run/munge-socket
StateSaveLocation={folder}/state
SlurmdSpoolDir=/dev/shm
SlurmctldPidFile=/dev/shm/slurmctld.pid
SlurmdPidFile=/dev/shm/slurmd.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
NodeName=host[0-1] CPUs=4
PartitionName=test Nodes=ALL Default=YES State=UP
"""


class Slurm:
    """Its daemons run on the hosts, and end with them."""

    def __init__(self, net):
        self.net, self.folder, first = net, net.folder, net.hosts[0]
        (self.folder / "state").mkdir()
        (self.folder / "slurm.conf").write_text(CONFIGURATION.format(folder=self.folder))
        self.variables = {
            **{
                k: v for k, v in os.environ.items() if not k.startswith(("SLURM", "SBATCH", "SRUN"))
            },
            # With UCX held to TCP, Slurm's pmi2 cannot take the ranks' addresses, and MPI hangs.
            "MPIR_CVAR_CH4_NETMOD": "ofi",
            "FI_PROVIDER": "tcp",
            "SLURM_CONF": str(self.folder / "slurm.conf"),
            "DVS_JOBS": str(ROOT / "jobs"),
            "DVS_PYTHON": sys.executable,
            "DVS_SCRATCH": str(net.local),
        }
        self.say("mungekey", "--create", "--keyfile=/dev/shm/key")
        files = ("--key-file=/dev/shm/key", "--pid-file=/dev/shm/pid", "--seed-file=/dev/shm/seed")
        self.start(first, "munged", "--foreground", "--force", "--socket=/run/munge-socket", *files)
        self.start(first, "slurmctld", "-D", "-c")
        for host in net.hosts:
            self.start(host, "slurmd", "-D")
        wait_until(lambda: self.say("sinfo", "-h", "-o", "%T %D") == "idle 2", "Slurm", 60)

    def start(self, host, *words):
        subprocess.Popen([*host.enter.split(), *words], env=self.variables, **QUIET)

    def say(self, *words):
        command = [*self.net.hosts[0].enter.split(), f"--wdns={self.folder}", *map(str, words)]
        done = subprocess.run(command, env=self.variables, capture_output=True, timeout=60)
        return done.stdout.decode().strip()

    def submit(self, *words):
        script = ROOT / "jobs" / "screen-local.sbatch"
        return self.say("sbatch", "--parsable", "--nodes=2", "--ntasks-per-node=2", script, *words)

    def end_of(self, job):
        """Its state, and what it printed. It must have left nothing on the nodes' disks."""
        wait_until(lambda: not self.say("squeue", "-h", "-j", job), f"job {job}", 60)
        printed = (self.folder / f"slurm-{job}.out").read_text()
        assert [os.listdir(host.disk) for host in self.net.hosts] == [[], []], printed
        return self.say("squeue", "-h", "-t", "all", "-j", job, "-o", "%T"), printed


def simulated(folder, n_shards):
    """The words of a refinement, and its result in one process."""
    size = "--shards", n_shards, "--columns", 700
    assert run_cli("simulate", "--case", "2.2", *size, "--out", folder / "my data").returncode == 0
    words = "my data", "--family", "binomial", "--refine"
    assert run_cli("screen", *words, "--out", "alone.json", cwd=folder).returncode == 0
    return (*words, "--out", "result.json"), Result.load(folder / "alone.json")


def assert_same(folder, expected):
    result = Result.load(folder / "result.json")
    assert (result.n_rows, result.settings["ranks"]) == (expected.n_rows, 4)
    assert result.support.tolist() == expected.support.tolist()
    np.testing.assert_allclose(result.coef, expected.coef, rtol=1e-7)
    return result


def test_shards_are_staged_screened_and_removed(hosts):
    slurm = Slurm(hosts(2))
    for n_shards in (5, 1):
        words, expected = simulated(slurm.folder, n_shards)
        state, printed = slurm.end_of(slurm.submit(*words))
        assert state == "COMPLETED", printed
        assert_same(slurm.folder, expected)
        shutil.rmtree(slurm.folder / "my data")
    state, printed = slurm.end_of(slurm.submit(*words))
    assert state == "FAILED" and "my data holds no shards" in printed


def test_a_job_that_slurm_terminates_resumes_to_the_same_answer(hosts):
    slurm = Slurm(hosts(2, round_trip_ms=150))
    words, expected = simulated(slurm.folder, 4)
    words, saved = (*words, "--checkpoint", "rounds"), slurm.folder / "rounds"
    job = slurm.submit(*words)
    wait_until(lambda: saved.exists() and saved.stat().st_size > 30_000, "a round", 60)
    slurm.say("scancel", job)  # the signals of a time limit, which cannot be under a minute
    state, printed = slurm.end_of(job)
    assert state == "CANCELLED" and "the same command resumes from rounds" in printed
    assert not (slurm.folder / "result.json").exists()
    state, printed = slurm.end_of(slurm.submit(*words))
    assert state == "COMPLETED", printed
    result = assert_same(slurm.folder, expected)
    assert 0 < result.settings["resumed_rounds"] < result.rounds - 1
