"""The job scripts after a requeue, with a stand-in for `srun` that runs one task."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT

from dvs_mpi.cli.main import main

JOBS = ROOT / "jobs"


@pytest.fixture
def job(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("scratch").mkdir()
    Path("srun").write_text('#!/bin/bash\nwhile [[ $1 == -* ]]; do shift; done\nexec "$@"\n')
    Path("srun").chmod(0o700)
    slurm = {"JOB_ID": "7", "JOB_NUM_NODES": "1", "NTASKS": "1", "PROCID": "0", "CLUSTER_NAME": "a"}
    ours = {"JOBS": str(JOBS), "SCRATCH": "scratch", "PYTHON": sys.executable, "LAUNCHER": "env"}
    variables = {f"SLURM_{name}": value for name, value in slurm.items()}
    variables |= {f"DVS_{name}": value for name, value in ours.items()}
    return os.environ | variables | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}


def stage_and_die(folder, environment):
    words = ["bash", JOBS / "stage.sh", "shards", folder]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(words, env=environment, **pipes) as step:
        assert step.stdout.readline() == b"staged\n"
        step.kill()
        step.wait()


def test_a_requeued_job_removes_its_own_copies_and_no_others(job):
    size = ["--shards", "2", "--rows", "200", "--columns", "10"]
    assert main(["simulate", "--case", "2.1", *size, "--out", "shards"]) == 0
    stage_and_die("scratch/dvs-7-ours", job)
    stage_and_die("scratch/dvs-7-elsewhere", job | {"SLURM_CLUSTER_NAME": "b"})
    stage_and_die("scratch/dvs-77-another", job | {"SLURM_JOB_ID": "77"})
    stage_and_die("scratch/dvs-7-sibling", job)
    Path("scratch/dvs-7-sibling/.job").write_text("1 a/7\n")  # of the same attempt
    Path("scratch/dvs-7").mkdir()
    others = set(Path("scratch").rglob("*")) - set(Path("scratch").glob("dvs-7-ours/**/*"))
    words = ["bash", JOBS / "screen-local.sbatch", "shards", "--family", "binomial"]
    subprocess.run(words, env=job | {"SLURM_RESTART_COUNT": "1"}, timeout=90, check=True)
    assert set(Path("scratch").rglob("*")) == others - {Path("scratch/dvs-7-ours")}


def test_no_task_of_an_array_discards_the_records_of_the_others(job):
    array = job | {"SLURM_ARRAY_TASK_ID": "2", "SLURM_ARRAY_TASK_COUNT": "2"}
    words = ["bash", JOBS / "study.sbatch", "--out", "study", "--redo", "default"]
    done = subprocess.run(words, env=array, capture_output=True, text=True, timeout=90)
    assert done.returncode == 2 and "discard the others' records" in done.stderr
