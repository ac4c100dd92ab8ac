"""Shared by the tests: running the program, and small data sets."""

import os
import re
import shutil
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path

import numpy as np
import pytest
import standing

from dvs_mpi import families
from dvs_mpi.cli.main import main
from dvs_mpi.matrix import as_matrix
from dvs_mpi.model.likelihood import Likelihood
from dvs_mpi.model.shard import Shard
from dvs_mpi.model.summary import combine, summarise
from dvs_mpi.model.terms import Terms
from dvs_mpi.settings import Settings
from dvs_mpi.solvers.task import make_task
from dvs_mpi.study.cases import correlate_neighbours, draw_outcome, draw_response

ROOT = Path(__file__).resolve().parent.parent
BASEHOCK = ROOT.parent / "shared" / "data" / "BASEHOCK.mat"
needs_basehock = pytest.mark.skipif(not BASEHOCK.exists(), reason="BASEHOCK.mat is absent")
needs_plink2 = pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is not on the PATH")
FAMILIES = ("gaussian", "binomial", "poisson")

# Open MPI needs these to run as root and on more ranks than cores; MPICH ignores them.
MPI_ENV = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
}
STANDING_ENV = {**os.environ, **MPI_ENV}  # as it is before any test changes it
# Open MPI's launcher adds a framed notice of its own to any exit status but 0.
LAUNCHER_NOTICE = re.compile(r"^-{70,}\n.*?^-{70,}\n", re.MULTILINE | re.DOTALL)


def launcher(ranks):
    """The start of a command line that runs Python on `ranks` real ranks (None: no mpirun)."""
    if ranks is None:
        return [sys.executable]
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return [shutil.which("mpirun", path=search), "-n", str(ranks), sys.executable]


def run_python(*args, ranks=None, timeout=90, env=None, cwd=None):
    """Run Python under a time-out; returns a CompletedProcess with text output."""
    command = [*launcher(ranks), *map(str, args)]
    with subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        cwd=cwd,
        env={**os.environ, **MPI_ENV, **(env or {})},
    ) as process:
        try:
            out, err = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            process.terminate()  # unlike a kill, this lets mpirun end its ranks
            raise
    return subprocess.CompletedProcess(
        command, process.returncode, out, LAUNCHER_NOTICE.sub("", err)
    )


def run_cli(*args, **options):
    return run_python("-m", "dvs_mpi", *args, **options)


def exec_on_ranks(code, *args, ranks):
    """Like `run_python("-c", ...)`, on real ranks that other tests share. Leave nothing patched."""
    if ranks not in standing.JOBS:
        standing.JOBS[ranks] = standing.StandingRanks(launcher(ranks), ranks, STANDING_ENV)
    try:
        return standing.JOBS[ranks].run(code, list(map(str, args)))
    except BaseException:  # the ranks may be out of step now
        standing.JOBS.pop(ranks).close()
        raise


def run_on_ranks(*args, ranks):
    """Like `run_cli`, for tests that need real ranks, but not the job's own start and end."""
    code = "from dvs_mpi.cli.main import main; raise SystemExit(main())"
    return exec_on_ranks(code, *args, ranks=ranks)


def run_in_process(*args):
    """Like `run_cli` on one rank, for tests that do not need the cost of a new process."""
    with redirect_stdout(StringIO()) as out, redirect_stderr(StringIO()) as err:
        status = main(list(map(str, args)))
    return subprocess.CompletedProcess(args, status, out.getvalue(), err.getvalue())


def plink2(*words):
    run = subprocess.run(
        ["plink2", *map(str, words), "--threads", "1", "--memory", "640"],
        capture_output=True,
        text=True,
        timeout=60,
    )
    assert run.returncode == 0, run.stdout + run.stderr


def write_bed(stem, counts, y=None, people=None, variants=None):
    """With bed-reader. `variants` are rows of ID, chromosome, position and the two alleles."""
    from bed_reader import to_bed

    people = [f"s{at}" for at in range(len(counts))] if people is None else list(people)
    variants = variants or [(f"rs{j}", "1", j + 1, "A", "G") for j in range(counts.shape[1])]
    fields = ("sid", "chromosome", "bp_position", "allele_1", "allele_2")
    properties = dict(zip(fields, zip(*variants, strict=True), strict=True))
    pheno = ["-9"] * len(people) if y is None else list(map(str, y))
    properties |= {"fid": people, "iid": people, "pheno": pheno}
    to_bed(f"{stem}.bed", np.ascontiguousarray(counts, np.float32), properties, num_threads=1)
    return f"{stem}.bed"


def make_data(family, rows=600, columns=40, seed=0, rho=0.0):
    """X, y and the three true columns, whose effects are easy to find."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((rows, columns))
    if rho:
        correlate_neighbours(x, rho)
    support = np.sort(rng.choice(columns, 3, replace=False))
    size = {"gaussian": 1.0, "binomial": 1.5, "poisson": 0.5}[family]
    eta = 0.3 + x[:, support] @ (size * np.array([1.0, -1.0, 0.8]))
    return x, draw_response(family, eta, rng), support


def make_outcome(family, rows=600, columns=40, seed=0, size=0.5):
    """X, y, a Cox model's `status` as an option, and the three true columns."""
    rng = np.random.default_rng(seed)
    x, support = rng.standard_normal((rows, columns)), np.sort(rng.choice(columns, 3, False))
    y, status = draw_outcome(family, 0.3 + x[:, support] @ (size * np.array([1, -1, 0.8])), rng)
    return x, y, {} if status is None else {"status": status}, support


def likelihood(family, x, y, **vectors):
    return Likelihood(Shard(as_matrix(x), y, **vectors), families.FAMILIES[family])


def task_for(rows, **settings):
    name = rows.family.name
    summary = combine([[summarise(rows.shard, rows.family)]], rows.family, None)
    terms = Terms(rows.shard.design.n_columns, settings.get("intercept", True))
    return make_task(summary, Settings(name, **settings), terms)


def reference_fit(family, x, y, intercept=True, scale=None, **vectors):
    """statsmodels' maximum-likelihood fit, with the intercept first."""
    import statsmodels.api as sm

    design = np.column_stack([np.ones(len(y)), x]) if intercept else x
    return sm.GLM(y, design, reference_family(family), **vectors).fit(tol=1e-12, scale=scale)


def reference_family(name):
    import statsmodels.api as sm

    return getattr(sm.families, name.capitalize())()
