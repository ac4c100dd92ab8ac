"""The parts that time whole commands on files, from their start to their exit."""

import os
import shutil
import subprocess
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from unittest.mock import patch

import designs
import numpy as np
from genotypes import EFFECT, write_bed, write_fam
from scipy import sparse
from timing import SEED, Lap, Row, cached, in_turns, recovery, timed

from dvs_mpi import Result
from dvs_mpi.matrix import kernels
from dvs_mpi.scaling.launches import Launcher
from dvs_mpi.study.cases import draw_response

BARE_START = "import numpy; from mpi4py import MPI"
FLAGS = {"default": [], "refine": ["--refine"]}
BED_SHAPE, MISSING_SHARES = (20_000, 400_000), (0, 0.02)
CSV_SHAPES = (20_000, 2000), (400_000, 100)
READ_CSV = "import sys, pyarrow.csv as c; c.read_csv(sys.argv[1], c.ReadOptions(use_threads=False))"
THOUSAND_SHAPE, THOUSAND_TRUE = (100_000, 10_000), 1000


def launch(scratch: Path) -> Iterator[Row]:
    """The demo on 50 ranks, against 50 that only import NumPy and start MPI. Seconds."""
    # The bare launch gets one BLAS thread a rank too, which makes it as fast as it can be.
    runners = {
        "bare": partial(timed, Launcher().run, 50, ["-c", BARE_START]),
        "demo": partial(timed, Launcher().run, 50, ["-m", "dvs_mpi"]),
    }
    (bare, _), (demo, _) = in_turns(runners, 3).values()
    yield {"bare": f"{bare:.2f}", "demo": f"{demo:.2f}", "ratio": f"{demo / bare:.2f}"}


def plink(scratch: Path) -> Iterator[Row]:
    """A 20,000 x 400,000 .bed on one rank, against one run of `plink2 --glm --threads 1`."""
    if shutil.which("plink2") is None:
        print("Skipped: plink2 is not on the PATH.")
        return
    stem, out = scratch / "genotypes", scratch / "result.json"
    scan = ["plink2", "--bfile", stem, "--glm", "allow-no-covars", "--threads", "1", "--out", stem]
    compared = list(dict.fromkeys([kernels.KERNEL, *({"avx2"} & set(kernels.available()))]))

    def screen(kernel: str, *words: str) -> Lap:
        command = ["-m", "dvs_mpi", "screen", cached(stem.with_suffix(".bed")), *words]
        with patch.dict(os.environ, {kernels.VARIABLE: kernel}):
            return Lap(Launcher().run(1, [*command, "--out", out]), Result.load(out))

    for missing in MISSING_SHARES:
        rng = np.random.default_rng(SEED)
        true, score = write_bed(stem, BED_SHAPE, missing, rng)
        for family in EFFECT:
            write_fam(stem, family, score, rng)
            runners = {
                (kernel, setting): partial(screen, kernel, "--family", family, *flags)
                for kernel in compared
                for setting, flags in FLAGS.items()
            }
            laps = in_turns(runners, 3)
            peer = timed(subprocess.run, scan, check=True, stdout=subprocess.DEVNULL).seconds
            for (kernel, setting), (seconds, result) in laps.items():
                yield {
                    "missing calls": f"{missing:.0%}",
                    "family": family,
                    "kernel": kernel,
                    "setting": setting,
                    "seconds": f"{seconds:.2f}",
                    "found": recovery(result.support, true),
                    "rounds": result.rounds,
                    "plink2, s": f"{peer:.1f}",
                    "plink2 / ours": f"{peer / seconds:.1f}",
                }


def table(scratch: Path) -> Iterator[Row]:
    """CSV files of 370 MB, against a command that only reads them with pyarrow."""
    path, launcher = scratch / "table.csv", Launcher()
    for n_rows, n_columns in CSV_SHAPES:
        rng = np.random.default_rng(SEED)
        x = rng.standard_normal((n_rows, n_columns))
        y = draw_response("gaussian", x[:, :5].sum(axis=1), rng)
        header = ",".join(["y", *(f"x{j}" for j in range(n_columns))])
        np.savetxt(path, np.column_stack([y, x]), "%.6g", ",", header=header, comments="")
        del x
        commands = {
            "ours": ["-m", "dvs_mpi", "screen", cached(path), "--family", "gaussian"],
            "pyarrow": ["-c", READ_CSV, path],
        }
        runners = {name: partial(timed, launcher.run, 1, words) for name, words in commands.items()}
        (ours, _), (peer, _) = in_turns(runners, 3).values()
        yield {
            "table": f"{n_rows:,} x {n_columns:,}",
            "MB": round(path.stat().st_size / 1e6),
            "seconds": f"{ours:.2f}",
            "pyarrow, s": f"{peer:.2f}",
            "ours / pyarrow": f"{ours / peer:.2f}",
        }


def thousand_signals(scratch: Path) -> Iterator[Row]:
    """1,000 signals in 100,000 x 10,000 float32, from a memory-mapped .npy, on one rank."""
    rng = np.random.default_rng(SEED)
    x = designs.make_many_columns("autoregressive", THOUSAND_SHAPE, rng)
    np.save(scratch / "X.npy", x)
    responses = {
        family: designs.make_many_response(family, x, THOUSAND_TRUE, rng)
        for family in ("gaussian", "binomial", "poisson")
    }
    del x
    for family, (y, true) in responses.items():
        np.save(scratch / "y.npy", y)
        words = [scratch / "X.npy", "--response", scratch / "y.npy", "--family", family]
        for setting, flags in FLAGS.items():
            run = Launcher().measure(1, [*words, *flags], scratch)
            yield {
                "family": family,
                "setting": setting,
                "seconds": f"{run.seconds:.1f}",
                "private MB": round(run.private_bytes / 1e6),
                "found": recovery(run.result.support, true),
                "rounds": run.result.rounds,
                "MB sent": f"{run.result.bytes / 1e6:.1f}",
            }


def wide_sparse(scratch: Path) -> Iterator[Row]:
    """100,000 x 1,000,000 with 20 million non-zeros, from a file, on one rank."""
    rng, shape, non_zeros = np.random.default_rng(SEED), (100_000, 1_000_000), 20_000_000
    places = tuple(rng.integers(0, size, non_zeros) for size in shape)
    x = sparse.csr_matrix((rng.standard_normal(non_zeros), places), shape=shape)
    true = np.sort(rng.choice(shape[1], 5, replace=False))
    sparse.save_npz(scratch / "X.npz", x, compressed=False)
    np.save(scratch / "y.npy", draw_response("gaussian", x[:, true] @ np.full(5, 3.0), rng))
    words = [scratch / "X.npz", "--response", scratch / "y.npy", "--family", "gaussian"]
    for setting, flags in FLAGS.items():
        run = Launcher().measure(1, [*words, "--shards", 10, *flags], scratch)
        yield {
            "setting": setting,
            "seconds": f"{run.seconds:.1f}",
            "peak MB": round(run.resident_bytes / 1e6),
            "found": recovery(run.result.support, true),
        }
