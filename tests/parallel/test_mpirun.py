"""Real launches: the MPI tests on 1, 2 and 3 ranks, wrong launches, and faults."""

import json
import os
import re
import signal
import subprocess
from functools import partial

import numpy as np
import pytest
from helpers import (
    MPI_ENV,
    ROOT,
    exec_on_ranks,
    launcher,
    make_data,
    run_cli,
    run_in_process,
    run_on_ranks,
    run_python,
)

from dvs_mpi import Result
from dvs_mpi._util.workers import THREAD_VARIABLES, usable_cores
from dvs_mpi.parallel.threads import fair_share

SMALL_DEMO = ("demo", "--rows", 600, "--columns", 50)


def sabotaged(sabotage, *words):
    """Python arguments that run the program after `sabotage`, which may use `rank`."""
    lines = [
        "import os, signal, sys, time",
        "from dvs_mpi.cli.main import main",
        "from dvs_mpi.parallel.launch import launcher_rank",
        "rank = launcher_rank()",
        sabotage,
        f"sys.exit(main({list(map(str, words))}))",
    ]
    return "-c", "\n".join(lines)


def in_pass(action):
    """Sabotage that runs `action` in place of each rank's part of the round."""
    return f"from dvs_mpi.model.rounds import Rounds\nRounds._add_up = lambda *_: {action}"


def messages(done):
    return [line for line in done.stderr.splitlines() if line.startswith("dvs-mpi")]


@pytest.fixture
def job(tmp_path):
    """The words of a run whose --out holds an earlier result, and a check that it still does."""
    x, y, _ = make_data("gaussian")
    np.savez(tmp_path / "data.npz", X=x, y=y)
    out = tmp_path / "r.json"
    out.write_text("earlier")
    yield "screen", tmp_path / "data.npz", "--family", "gaussian", "--out", out
    assert out.read_text() == "earlier"
    assert sorted(os.listdir(tmp_path)) == ["data.npz", "r.json"]


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_the_mpi_tests_pass(ranks):
    tests = ROOT / "tests" / "parallel" / "test_on_ranks.py"
    words = ["-m", "mpi4py", "-m", "pytest", "--with-mpi", "-xq", "-p", "no:cacheprovider", tests]
    env = {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "PYTEST_PLUGINS": "pytest_mpi,pytest_timeout"}
    done = run_python(*words, ranks=ranks, timeout=170, cwd=ROOT, env=env)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count(" passed") == ranks


def test_worlds_of_size_one_are_refused_with_the_fix():
    done = run_cli(*SMALL_DEMO, env={"SLURM_STEP_NUM_TASKS": "4"})
    assert (done.returncode, done.stdout) == (2, "")
    assert "started 4 tasks" in done.stderr and "srun --mpi=pmi2" in done.stderr


def test_a_plain_python_in_a_batch_script_is_not_refused():
    assert run_cli(*SMALL_DEMO, env={"SLURM_NTASKS": "4"}).returncode == 0


def test_a_missing_mpi_library_gets_install_advice():
    absent = {"MPI4PY_LIBMPI": "absent-libmpi.so"}
    alone = run_cli(*SMALL_DEMO, env=absent)
    assert alone.returncode == 0 and "pip install mpich" in alone.stderr
    launched = run_cli(*SMALL_DEMO, env=absent, ranks=2)
    assert launched.returncode == 2 and "Traceback" not in launched.stderr
    (message,) = messages(launched)
    assert "pip install mpich" in message


def test_the_python_call_needs_neither_mpi_nor_scipy():
    code = "import sys, numpy, dvs_mpi; x = numpy.eye(30); dvs_mpi.screen(x, x[0], shards=2)"
    done = run_python("-c", f"{code}; print({{'mpi4py', 'scipy'}} & set(sys.modules))")
    assert done.stdout == "set()\n", done.stderr


@pytest.mark.parametrize(
    ("mine", "others", "quota", "threads"),
    [
        (range(8), [], np.inf, 8),
        (range(8), [range(8)] * 2, np.inf, 2),
        (range(2), [range(2)] * 49, np.inf, 1),
        (range(4), [range(4, 8)], np.inf, 4),
        (range(6), [range(6), range(6, 12), range(6, 12)], np.inf, 3),
        (range(64), [range(64)], 4.0, 2),
    ],
)
def test_each_rank_gets_its_share_of_the_cores(mine, others, quota, threads):
    assert fair_share(frozenset(mine), [frozenset(c) for c in (mine, *others)], quota) == threads


def test_blas_really_runs_with_that_share(monkeypatch):
    for name in THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    report = "print('threads', threadpoolctl.threadpool_info()[0]['num_threads'], file=sys.stderr)"
    sabotage = f"import atexit, threadpoolctl\natexit.register(lambda: rank or {report})"
    done = run_python(*sabotaged(sabotage, *SMALL_DEMO), ranks=2)
    threads = int(done.stderr.partition("threads ")[2].split()[0])
    assert 1 <= threads <= max(1, len(usable_cores()) // 2)


def test_a_bug_on_one_rank_ends_the_job_with_one_message(job):
    done = run_python(*sabotaged(in_pass("rank == 1 and 1 / 0"), *job), ranks=3)
    assert done.returncode == 1
    assert messages(done) == ["dvs-mpi: error: rank 1 failed:"]
    assert done.stderr.count("ZeroDivisionError") == 1


@pytest.mark.parametrize(
    ("victim", "step"),
    [(2, "cli.screen.settings_from"), (1, "io.loading.cut_table"), (2, "pipeline.prepare")],
)
def test_a_bug_between_collectives_shows_its_own_message(job, victim, step):
    module, _, name = f"dvs_mpi.{step}".rpartition(".")
    sabotage = f"import {module} as m\nif rank == {victim}: m.{name} = lambda *_: {{}}['own words']"
    done = run_python(*sabotaged(sabotage, *job), ranks=3)
    assert done.returncode == 1
    assert messages(done) == [f"dvs-mpi: error: rank {victim} failed:"]
    assert done.stderr.count("Error") == done.stderr.count("KeyError: 'own words'") == 1


def test_a_rank_with_no_memory_for_the_sum_ends_the_job(job):
    sabotage = (
        "from dvs_mpi.model.rounds import Rounds\nusual = Rounds._sum\n"
        "Rounds._sum = lambda self, size, rest: usual(self, 2**58 if rank else size, rest)"
    )
    done = run_python(*sabotaged(sabotage, *job), ranks=2)
    assert done.returncode == 1 and "dvs-mpi: error: out of memory" in done.stderr


COUNTING = """
import os
from mpi4py import MPI
from dvs_mpi.cli.main import main
world, calls = MPI.COMM_WORLD, []
class Counting:
    def __getattr__(self, name):
        calls.extend([name] * (not name.startswith("Get_")))
        return getattr(world, name)
MPI.COMM_WORLD = Counting()
try:
    raise SystemExit(main())
finally:
    MPI.COMM_WORLD = world
    os.write(2, f"calls {' '.join(calls)}\\n".encode())
"""


@pytest.mark.parametrize("data", ["shards", "table.csv", "x.npy --response y.npy", "{rank}.npz"])
def test_a_default_run_takes_six_collectives_in_all(tmp_path, monkeypatch, data):
    x, y, _ = make_data("gaussian", 600, 700)
    x[:, 5] += 2000
    if data == "shards":
        size = "--shards", 30, "--columns", 700
        made = run_in_process("simulate", "--case", "1.1", *size, "--out", tmp_path / data)
        assert made.returncode == 0, made.stderr
    elif data == "table.csv":
        header = ",".join([*(f"gene{j}" for j in range(700)), "y"])
        np.savetxt(tmp_path / data, np.c_[x, y], "%.3f", ",", header=header, comments="")
    np.save(tmp_path / "x.npy", x)
    np.save(tmp_path / "y.npy", y)
    for rank in range(3):
        np.savez(tmp_path / f"{rank}.npz", X=x[rank::3], y=y[rank::3])
    words = "screen", *data.split(), "--family", "gaussian", "--out", "r.json"
    monkeypatch.chdir(tmp_path)
    done = exec_on_ranks(COUNTING, *words, ranks=3)
    assert done.returncode == 0, done.stderr
    calls = [line.split()[1:] for line in done.stderr.splitlines() if line.startswith("calls")]
    assert calls == [[*["Iallgather"] * 4, "Iallreduce", "Iallgather"]] * 3


def test_an_error_does_not_wait_for_ranks_that_are_busy(job):
    action = "open('absent.npy') if rank else time.sleep(600)"
    done = run_python(*sabotaged(in_pass(action), *job), ranks=3, timeout=60)
    assert done.returncode == 1
    assert messages(done) == ["dvs-mpi: error: absent.npy: No such file or directory"]


def test_the_timeout_ends_a_job_whose_rank_has_stopped(job):
    action = "rank == 1 and os.kill(os.getpid(), signal.SIGSTOP)"
    done = run_python(*sabotaged(in_pass(action), *job, "--timeout", 3), ranks=2, timeout=60)
    (message,) = messages(done)
    assert done.returncode != 0 and re.search(r"rank 0 on \S+ has waited \d+ s", message)


@pytest.mark.parametrize(("seconds", "status"), [("60", 0), ("0", 2), ("nan", 2), ("soon", 2)])
def test_a_timeout_is_a_positive_number_that_does_not_disturb_a_run(seconds, status):
    done = run_cli(*SMALL_DEMO, "--timeout", seconds, ranks=2)
    assert done.returncode == status and len(messages(done)) == bool(status)


@pytest.mark.parametrize("victim", [0, 2])
def test_a_killed_rank_ends_the_job(job, victim):
    action = f"rank == {victim} and os.kill(os.getpid(), signal.SIGKILL)"
    done = run_python(*sabotaged(in_pass(action), *job), ranks=3)
    assert done.returncode != 0 and "Traceback" not in done.stderr


def test_ctrl_c_ends_the_job_without_a_traceback(job):
    action = "rank == 1 and (print('busy', flush=True), time.sleep(600))"
    command = [*launcher(3), *sabotaged(in_pass(action), *job)]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, text=True, env=os.environ | MPI_ENV, **pipes) as process:
        try:
            assert process.stdout.readline() == "busy\n"
            process.send_signal(signal.SIGINT)
            _, err = process.communicate(timeout=30)
        finally:
            process.terminate()
    assert "Traceback" not in err


def test_a_full_disk_keeps_the_earlier_result_and_still_prints_the_new_one(job):
    sabotage = "def full(_): raise OSError(28, os.strerror(28))\nos.fsync = full"
    done = run_python(*sabotaged(sabotage, *job), ranks=2)
    assert done.returncode == 1 and "Selected 3 columns" in done.stdout
    assert messages(done) == [f"dvs-mpi: error: {job[-1]}: cannot write: No space left on device"]


def test_an_unwritable_out_fails_before_the_data_is_read(tmp_path):
    out = tmp_path / "absent" / "r.json"
    done = run_on_ranks("screen", "absent.npy", "--family", "gaussian", "--out", out, ranks=2)
    assert done.returncode == 2
    assert messages(done) == [f"dvs-mpi: error: {out}: cannot write: No such file or directory"]


def test_progress_is_plain_and_comes_from_rank_0_alone(tmp_path):
    sabotage = "from dvs_mpi._util import progress\nprogress.QUIET_SECONDS = 0"
    out = tmp_path / "r.json"
    done = run_python(*sabotaged(sabotage, *SMALL_DEMO, "--refine", "--out", out), ranks=3)
    rounds = json.loads(out.read_text())["rounds"]
    assert re.findall(r"] round (\d+), 100%", done.stderr)[-2:] == [str(rounds - 1), str(rounds)]
    assert done.stderr.count("] simulate") == 1
    assert "\x1b" not in done.stderr


def screened(tmp_path, ranks, *words):
    out = tmp_path / "r.json"
    run = run_in_process if ranks == 1 else partial(run_on_ranks, ranks=ranks)
    done = run("screen", *words, "--family", "binomial", "--out", out)
    assert done.returncode == 0, done.stderr
    return Result.load(out), done


def test_more_ranks_give_one_file_the_same_answer(tmp_path):
    x, y, support = make_data("binomial", 900, 700, rho=0.7)
    np.savez(tmp_path / "data.npz", X=x, y=y)
    words = tmp_path / "data.npz", "--pilot-rows", 400
    one, seven = (screened(tmp_path, ranks, *words)[0] for ranks in (1, 7))
    assert one.support.tolist() == seven.support.tolist() == support.tolist()
    assert one.pilot_lambda == pytest.approx(seven.pilot_lambda)
    np.testing.assert_allclose(one.coef, seven.coef, rtol=1e-9)


@pytest.mark.parametrize("flags", [[], ["--refine"]])
def test_a_tiny_first_shard_leaves_the_pilot_to_a_large_one_on_any_rank(tmp_path, flags):
    x, y, support = make_data("binomial", 1200, 700)
    paths = [tmp_path / f"{name}.npz" for name in ("tiny", "small", "large")]
    for path, rows in zip(paths, np.s_[:6, 6:100, 100:], strict=True):
        np.savez(path, X=x[rows], y=y[rows])
    (one, _), (three, done) = (screened(tmp_path, ranks, *paths, *flags) for ranks in (1, 3))
    assert one.support.tolist() == three.support.tolist() == support.tolist()
    np.testing.assert_allclose(one.coef, three.coef, rtol=1e-9)
    assert re.search(r"from \S*large.npz \(1,100 rows\)", done.stderr)
    assert done.stdout.count("Selected 3 columns") == 1
