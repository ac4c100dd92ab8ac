"""The parts that time large files on one rank and on two."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import median

import numpy as np
from genotypes import fileset
from timing import Lap, Row, recovery

from dvs_mpi import Result
from dvs_mpi.scaling.launches import Launcher
from dvs_mpi.study.cases import CASES

FLAGS = {"one round": [], "--refine": ["--refine"]}
REPEATS = 3
DENSE_ROWS, DENSE_COLUMNS = (2000, 500_000), 2000  # the first shows what no rank can share
BED_SHAPE = 100_000, 100_000
BARE_PRODUCT = """
import glob, sys, time, numpy as np
from mpi4py import MPI
comm, paths = MPI.COMM_WORLD, sorted(glob.glob(sys.argv[1] + "/*.X.npy"))
comm.Barrier()
start = time.perf_counter()
for path in np.array_split(paths, comm.size)[comm.rank]:
    x = np.load(path, mmap_mode="r")
    np.ones(len(x)) @ x
comm.Barrier()
if comm.rank == 0:
    np.save(sys.argv[2], time.perf_counter() - start)
"""


def two_ranks(scratch: Path) -> Iterator[Row]:
    """Whole launches on one rank and on two, each of one thread, with the files in the cache."""
    for n_rows in DENSE_ROWS:
        shards = _shards(scratch / f"dense-{n_rows}", n_rows)
        name, words = f"{n_rows:,} x {DENSE_COLUMNS:,} float64", [shards, "--family", "binomial"]
        yield from _speed_ups(name, words, CASES["2.1"].support, scratch)
    laps = [[_bare(n_ranks, shards, scratch) for n_ranks in (1, 2)] for _ in range(REPEATS)]
    yield _row(name, "a bare r @ X", laps) | {"private MB": "", "found": ""}
    bed, true = fileset(scratch / "genotypes", BED_SHAPE)
    name = f"{BED_SHAPE[0]:,} x {BED_SHAPE[1]:,} .bed"
    yield from _speed_ups(name, [bed, "--family", "gaussian"], true, scratch)


def _shards(folder: Path, n_rows: int) -> Path:
    size = ["--rows", n_rows, "--columns", DENSE_COLUMNS, "--shards", 20 if n_rows > 10**5 else 2]
    Launcher().run(2, ["-m", "dvs_mpi", "simulate", "--case", "2.1", *size, "--out", folder])
    return folder


def _speed_ups(name: str, words: list, true: Sequence[int], scratch: Path) -> Iterator[Row]:
    def screen(n_ranks: int, flags: list[str]) -> Lap:
        command = ["-m", "dvs_mpi", "screen", *words, *flags, "--out", scratch / "r.json"]
        seconds, timings = Launcher().run(n_ranks, command), Result.load(scratch / "r.json").timings
        return Lap(seconds, timings["pass"] + timings["communication"])

    for setting, flags in FLAGS.items():
        first = Launcher().measure(1, [*words, *flags], scratch)  # which fills the cache
        laps = [[screen(n_ranks, flags) for n_ranks in (1, 2)] for _ in range(REPEATS)]
        yield _row(name, setting, laps) | {
            "private MB": round(first.private_bytes / 1e6),
            "found": recovery(first.result.support, true),
        }


def _bare(n_ranks: int, shards: Path, scratch: Path) -> Lap:
    seconds = Launcher().run(n_ranks, ["-c", BARE_PRODUCT, shards, scratch / "seconds.npy"])
    return Lap(seconds, float(np.load(scratch / "seconds.npy")))


def _row(name: str, setting: str, laps: list[list[Lap]]) -> Row:
    """Each lap's value is its time in the rounds alone."""
    one, two = (Lap(*map(median, zip(*own, strict=True))) for own in zip(*laps, strict=True))
    return {
        "data": name,
        "setting": setting,
        "1 rank, s": f"{one.seconds:.2f}",
        "2 ranks, s": f"{two.seconds:.2f}",
        "speed-up": f"{one.seconds / two.seconds:.2f}",
        "in rounds, s": f"{one.value:.2f}, {two.value:.2f}",
        "their speed-up": f"{one.value / two.value:.2f}",
    }
