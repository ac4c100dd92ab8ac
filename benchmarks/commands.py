"""The parts that time whole commands on files, from their start to their exit."""

import shutil
import subprocess
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import designs
import numpy as np
from genotypes import EFFECT, write_bed, write_fam
from scipy import sparse
from timing import SEED, Lap, Row, in_turns, recovery, timed

from dvs_mpi import Result
from dvs_mpi.scaling.launches import Launcher
from dvs_mpi.study.cases import draw_response

BARE_START = "import numpy; from mpi4py import MPI"
FLAGS = {"default": [], "refine": ["--refine"]}
BED_SHAPE, MISSING_SHARES = (20_000, 50_000), (0, 0.02)
THOUSAND_SHAPE, THOUSAND_TRUE = (100_000, 10_000), 1000


def launch(scratch: Path) -> Iterator[Row]:
    """The demo on 50 ranks, against 50 that only import NumPy and start MPI. Seconds."""
    # The bare launch gets one BLAS thread a rank too, which makes it as fast as it can be.
    runners = {
        "bare": partial(timed, Launcher().run, 50, ["-c", BARE_START]),
        "demo": partial(timed, Launcher().run, 50, ["-m", "dvs_mpi"]),
    }
    (bare, _), (demo, _) = in_turns(runners, 5).values()
    yield {"bare": f"{bare:.2f}", "demo": f"{demo:.2f}", "ratio": f"{demo / bare:.2f}"}


def plink(scratch: Path) -> Iterator[Row]:
    """A 20,000 x 50,000 .bed on one rank, against `plink2 --glm --threads 1`."""
    if shutil.which("plink2") is None:
        print("Skipped: plink2 is not on the PATH.")
        return
    stem, out = scratch / "genotypes", scratch / "result.json"
    scan = ["plink2", "--bfile", stem, "--glm", "allow-no-covars", "--threads", "1", "--out", stem]

    def screen(*words: str) -> Lap:
        command = ["-m", "dvs_mpi", "screen", f"{stem}.bed", *words, "--out", out]
        return Lap(Launcher().run(1, command), Result.load(out))

    for missing in MISSING_SHARES:
        rng = np.random.default_rng(SEED)
        true, score = write_bed(stem, BED_SHAPE, missing, rng)
        for family in EFFECT:
            write_fam(stem, family, score, rng)
            runners = {name: partial(screen, "--family", family, *f) for name, f in FLAGS.items()}
            peer = partial(timed, subprocess.run, scan, check=True, stdout=subprocess.DEVNULL)
            laps = in_turns({**runners, "plink2": peer}, 3)
            for setting in FLAGS:
                seconds, result = laps[setting]
                yield {
                    "missing calls": f"{missing:.0%}",
                    "family": family,
                    "setting": setting,
                    "seconds": f"{seconds:.2f}",
                    "found": recovery(result.support, true),
                    "rounds": result.rounds,
                    "plink2, s": f"{laps['plink2'].seconds:.2f}",
                    "plink2 / ours": f"{laps['plink2'].seconds / seconds:.2f}",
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
