"""The scripts in jobs/, submitted to the real Slurm that `jobs/test-slurm.sh` starts."""

import csv
import json
import os
import subprocess
import time

import pytest
from helpers import MPI_ENV, ROOT, run_cli

pytestmark = pytest.mark.skipif(
    not os.environ.get("DVS_TEST_SLURM"), reason="needs the Slurm of `make test-slurm`"
)

JOBS = ROOT / "jobs"
JOB_SECONDS = 150


def command(folder, *words, **variables):
    environment = {**os.environ, **MPI_ENV, "DVS_JOBS": str(JOBS), **variables}
    return subprocess.run(
        [*map(str, words)],
        cwd=folder,
        env=environment,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=JOB_SECONDS,
    )


def wait_for(folder, job):
    """The job's exit status, and what all jobs in `folder` printed."""
    deadline = time.monotonic() + JOB_SECONDS
    while command(folder, "squeue", "--noheader", "--jobs", job).stdout:
        assert time.monotonic() < deadline, f"job {job} did not end"
        time.sleep(0.3)
    shown = command(folder, "scontrol", "show", "job", job).stdout
    fields = dict(word.split("=", 1) for word in shown.split() if "=" in word)
    printed = "".join(path.read_text() for path in sorted(folder.glob("slurm-*.out")))
    return (fields["JobState"], int(fields["ExitCode"].partition(":")[0])), printed


def sbatch(folder, tasks, script, *words, **variables):
    start = ("sbatch", "--parsable", "--ntasks", tasks, JOBS / script)
    submitted = command(folder, *start, *words, **variables)
    assert submitted.returncode == 0, submitted.stderr
    return wait_for(folder, submitted.stdout.strip())


@pytest.fixture(scope="module")
def shards(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data") / "case 2.1"
    made = run_cli("simulate", "--case", "2.1", "--shards", 6, "--columns", 200, "--out", folder)
    assert made.returncode == 0, made.stderr
    return folder


def test_screening_job_finds_the_true_columns(shards, tmp_path):
    words = (shards, "--family", "binomial", "--refine", "--out", "result.json")
    end, printed = sbatch(tmp_path, 4, "screen.sbatch", *words)
    assert end == ("COMPLETED", 0), printed
    result = json.loads((tmp_path / "result.json").read_text())
    assert result["n_rows"] == 3000
    found = {column["index"]: column["coef"] for column in result["selected"]}
    assert found == pytest.approx({1: 1.5, 3: 2.0, 5: -0.6}, abs=0.25)


@pytest.mark.parametrize("request_", ["--ntasks-per-node=3", "--nodes=1 --ntasks-per-node=3"])
def test_the_users_number_of_tasks_counts(shards, tmp_path, request_):
    words = (shards, "--family", "binomial", "--out", "result.json")
    start = ("sbatch", "--parsable", *request_.split(), JOBS / "screen.sbatch")
    end, printed = wait_for(tmp_path, command(tmp_path, *start, *words).stdout.strip())
    assert end == ("COMPLETED", 0), printed
    assert json.loads((tmp_path / "result.json").read_text())["settings"]["ranks"] == 3


def test_plain_srun_is_refused_with_the_fix(shards, tmp_path):
    words = (shards, "--family", "binomial", "--out", "result.json")
    end, printed = sbatch(tmp_path, 3, "screen.sbatch", *words, DVS_LAUNCHER="srun -n {ranks}")
    assert end == ("FAILED", 2), printed
    assert printed.count("started 3 tasks") == 1
    assert "srun --mpi=pmi2" in printed
    assert not (tmp_path / "result.json").exists()


def test_study_array_gives_the_figures_of_one_process(tmp_path):
    words = ("--cases", "2.1", "3.1", "--shards", 4, "--rows", 2000, "--columns", 60)
    words += ("--methods", "default", "refine", "kendall", "--replications", 5)
    submit = (JOBS / "submit-study.sh", 3, "array")
    submitted = command(tmp_path, *submit, *words, DVS_SBATCH="--ntasks=2")
    assert submitted.returncode == 0, submitted.stderr
    end, printed = wait_for(tmp_path, submitted.stdout.split()[1])
    assert end == ("COMPLETED", 0), printed
    assert run_cli("study", *words, "--out", tmp_path / "alone").returncode == 0
    table = (tmp_path / "array" / "results.csv").read_text()
    assert table == (tmp_path / "alone" / "results.csv").read_text()
    rows = list(csv.DictReader(table.splitlines()))
    assert [(row["replications"], row["sc"]) for row in rows] == [("5", "1.0")] * 6


def test_scaling_job_sweeps_up_to_its_tasks(tmp_path):
    words = ("--rows", 2000, "--columns", 300, "--shards", 4, "--out", "sweep")
    end, printed = sbatch(tmp_path, 4, "scaling.sbatch", *words)
    assert end == ("COMPLETED", 0), printed
    rows = list(csv.DictReader((tmp_path / "sweep" / "scaling.csv").read_text().splitlines()))
    measured = [row for row in rows if row["kind"] == "strong"]
    assert [int(row["ranks"]) for row in measured] == [1, 2, 4]
    for row in measured:
        speed_up = float(measured[0]["seconds"]) / float(row["seconds"])
        assert float(row["speed_up"]) == pytest.approx(speed_up, rel=0.05)
        assert float(row["efficiency"]) == pytest.approx(speed_up / int(row["ranks"]), rel=0.05)
    assert (tmp_path / "sweep" / "scaling.png").read_bytes().startswith(b"\x89PNG")
