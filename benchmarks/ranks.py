"""The parts that time large files on one rank and on two."""

import resource
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from genotypes import write_bed, write_fam
from timing import SEED, Lap, Row, in_turns, recovery

from dvs_mpi import Result
from dvs_mpi.scaling.launches import Launcher
from dvs_mpi.scaling.model import SERIAL_PHASES
from dvs_mpi.study.cases import CASES

FLAGS = {"default": [], "refine": ["--refine"]}
MISSING_SHARE = 0.002
BIOBANK_SHAPE, PRIVATE_CAP = (20_000, 1_000_000), 2 * 10**9
BARE_PRODUCT = """
import glob, sys, numpy as np
from mpi4py import MPI
paths = sorted(glob.glob(sys.argv[1] + "/*.X.npy"))
for path in np.array_split(paths, MPI.COMM_WORLD.size)[MPI.COMM_WORLD.rank]:
    x = np.load(path, mmap_mode="r")
    np.ones(len(x)) @ x
"""


def two_ranks(scratch: Path) -> Iterator[Row]:
    """Whole launches on one rank and on two, each of one thread, with the files in the cache."""
    size = ["--rows", 500_000, "--columns", 2000, "--shards", 20]
    Launcher().run(2, ["-m", "dvs_mpi", "simulate", "--case", "2.1", *size, "--out", scratch / "s"])
    yield from dense_speed_ups(scratch / "s", scratch)
    yield from genotype_speed_ups(*_fileset(scratch / "g", (20_000, 200_000)), scratch)


def dense_speed_ups(shards: Path, scratch: Path, repeats: int = 5) -> Iterator[Row]:
    screen = [shards, "--family", "binomial"]
    yield from _speed_ups("8 GB of float64", screen, CASES["2.1"].support, scratch, repeats)
    runners = {f"{n}": partial(_bare, n, shards) for n in (1, 2)}
    yield _row("8 GB of float64", "a bare r @ X", *in_turns(runners, repeats).values(), [])


def genotype_speed_ups(
    bed: Path, true: np.ndarray, scratch: Path, repeats: int = 5
) -> Iterator[Row]:
    yield from _speed_ups("1 GB .bed", [bed, "--family", "gaussian"], true, scratch, repeats)


def biobank(scratch: Path) -> Iterator[Row]:
    """20,000 people x 1,000,000 variants, a 5 GB .bed, with each rank's heap capped at 2 GB."""
    yield from capped_runs(*_fileset(scratch / "g", BIOBANK_SHAPE), scratch)


def capped_runs(bed: Path, true: np.ndarray, scratch: Path) -> Iterator[Row]:
    usual = resource.getrlimit(resource.RLIMIT_DATA)
    resource.setrlimit(resource.RLIMIT_DATA, (PRIVATE_CAP, usual[1]))  # the ranks inherit it
    try:
        for setting, flags in FLAGS.items():
            for n_ranks in (1, 2):
                run = Launcher().measure(n_ranks, [bed, "--family", "gaussian", *flags], scratch)
                yield {
                    "setting": setting,
                    "ranks": n_ranks,
                    "seconds": f"{run.seconds:.1f}",
                    **{name: f"{run.result.timings[name]:.1f}" for name in ("load", "pass")},
                    "serial": f"{sum(run.result.timings.get(n, 0) for n in SERIAL_PHASES):.1f}",
                    "private MB": round(run.private_bytes / 1e6),
                    "rounds": run.result.rounds,
                    "MB sent": round(run.result.bytes / 1e6),
                    "found": recovery(run.result.support, true),
                }
    finally:
        resource.setrlimit(resource.RLIMIT_DATA, usual)


def _fileset(stem: Path, shape: tuple[int, int]) -> tuple[Path, np.ndarray]:
    rng = np.random.default_rng(SEED)
    true, score = write_bed(stem, shape, MISSING_SHARE, rng)
    write_fam(stem, "gaussian", score, rng)
    return stem.with_suffix(".bed"), true


def _speed_ups(
    data: str, words: list, true: np.ndarray, scratch: Path, repeats: int
) -> Iterator[Row]:
    def screen(n_ranks: int, flags: list[str]) -> Lap:
        command = ["-m", "dvs_mpi", "screen", *words, *flags, "--out", scratch / "r.json"]
        return Lap(Launcher().run(n_ranks, command), Result.load(scratch / "r.json"))

    screen(2, [])  # fills the cache
    for setting, flags in FLAGS.items():
        laps = in_turns({f"{n}": partial(screen, n, flags) for n in (1, 2)}, repeats)
        yield _row(data, setting, *laps.values(), true)


def _bare(n_ranks: int, shards: Path) -> Lap:
    return Lap(Launcher().run(n_ranks, ["-c", BARE_PRODUCT, shards]), None)


def _row(data: str, setting: str, one: Lap, two: Lap, true: np.ndarray | list) -> Row:
    return {
        "data": data,
        "setting": setting,
        "1 rank, s": f"{one.seconds:.2f}",
        "2 ranks, s": f"{two.seconds:.2f}",
        "speed-up": f"{one.seconds / two.seconds:.2f}",
        "found": recovery(two.value.support, true) if two.value else "",
    }
