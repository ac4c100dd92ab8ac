"""A million variants: against the last release, from the disk, and projected to many ranks."""

import os
import resource
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from genotypes import fileset
from timing import Row, cached, recovery, timed

from dvs_mpi._util.figures import new_figure
from dvs_mpi._util.tables import markdown_table
from dvs_mpi.io.formats.plink.variant_table import read_variants
from dvs_mpi.scaling.launches import Launcher, Measurement
from dvs_mpi.scaling.model import DEFAULT_BANDWIDTH, DEFAULT_LATENCY, CostModel

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "44f2ad7"
FLAGS = {"default": [], "--refine": ["--refine"]}
SHAPE, PRIVATE_CAP, REPEATS = (20_000, 1_000_000), 2 * 10**9, 3
PROJECTED_PEOPLE, PROJECTED_RANKS = 500_000, (1, 2, 5, 10, 25, 50, 100, 200, 500)
BLOCK_BYTES = 512  # the unit in which the system counts what is read from a disk


def biobank(scratch: Path) -> Iterator[Row]:
    """20,000 people x 1,000,000 variants, a 5 GB .bed, with each rank's heap capped at 2 GB."""
    bed, true = fileset(scratch / "biobank", SHAPE)
    homes = {"this": ROOT} | _released(scratch / "release")
    cells = [("this", 1), ("this", 2), *[(RELEASE, 1)] * (RELEASE in homes)]
    models = {}
    for setting, flags in FLAGS.items():
        laps = [[_run(homes[name], n, bed, flags) for name, n in cells] for _ in range(REPEATS)]
        runs = [sorted(own, key=_seconds)[REPEATS // 2] for own in zip(*laps, strict=True)]
        models[setting] = _model(runs[0])
        for (version, _), run in zip(cells, runs, strict=True):
            yield {
                "setting": setting,
                "version": version,
                "ranks": run.ranks,
                "seconds": f"{run.seconds:.1f}",
                **{name: f"{run.result.timings[name]:.1f}" for name in ("load", "pass")},
                "rank 0 alone": f"{_model(run).serial:.2f}",
                "private MB": round(run.private_bytes / 1e6),
                "rounds": run.result.rounds,
                "MB sent": round(run.result.bytes / 1e6),
                "found": recovery(run.result.support, true),
            }
    print(markdown_table(list(_from_disk(bed))), end="\n\n")
    table_seconds = timed(read_variants, str(cached(bed.with_suffix(".bim"))), None).seconds
    curves = {setting: _projected(model, table_seconds) for setting, model in models.items()}
    rows = [
        {"projection, s": setting, **{f"{n} ranks": f"{curve[n]:.1f}" for n in PROJECTED_RANKS}}
        for setting, curve in curves.items()
    ]
    print(markdown_table(rows), end="\n\n")
    _draw(curves).savefig(picture := scratch.parent / "projection.png", dpi=100)
    print(f"The plot is in {picture}.\n")


def _released(folder: Path) -> dict[str, Path]:
    """Its source, with its kernel built."""
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode:
        print(f"The release is skipped: git has no commit {RELEASE} here.")
        return {}
    folder.mkdir()
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
    for words in (["setup.py", "build_ext", "--inplace"], ["-m", "compileall", "dvs_mpi"]):
        subprocess.run([sys.executable, *words], cwd=folder, check=True, capture_output=True)
    if not any(folder.glob("dvs_mpi/matrix/_kernel*.so")):
        raise SystemExit(f"the kernel of {RELEASE} did not build, so it would seem too slow")
    return {RELEASE: folder}


@contextmanager
def _started_from(home: Path) -> Iterator[None]:
    """The ranks import the package that is there, and inherit the cap."""
    folder, usual = os.getcwd(), resource.getrlimit(resource.RLIMIT_DATA)
    os.chdir(home)
    resource.setrlimit(resource.RLIMIT_DATA, (PRIVATE_CAP, usual[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_DATA, usual)
        os.chdir(folder)


def _run(home: Path, n_ranks: int, bed: Path, flags: list[str]) -> Measurement:
    with _started_from(home):
        return Launcher().measure(
            n_ranks, [cached(bed), "--family", "gaussian", *flags], bed.parent
        )


def _seconds(run: Measurement) -> float:
    return run.seconds


def _model(run: Measurement) -> CostModel:
    return CostModel.fit(run, DEFAULT_LATENCY, DEFAULT_BANDWIDTH)


def _from_disk(bed: Path) -> Iterator[Row]:
    """With the file dropped from the page cache before each."""
    words = [bed, "--family", "gaussian"]
    runners = {
        "reading it": lambda: cached(bed),
        "default": lambda: Launcher().measure(1, words, bed.parent),
    }
    for name, run in runners.items():
        with open(bed, "rb") as file:
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        before, seconds = _bytes_read(), timed(run).seconds
        times = (_bytes_read() - before) / bed.stat().st_size
        yield {
            "not cached": name,
            "seconds": f"{seconds:.1f}",
            "read from disk": f"{times:.2f} times",
        }


def _bytes_read() -> int:
    users = resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN
    return BLOCK_BYTES * sum(resource.getrusage(each).ru_inblock for each in users)


def _projected(model: CostModel, table_seconds: float) -> dict[int, float]:
    """Every rank reads the table of variants. The rest of its work goes by its people."""
    shared = (model.shared - table_seconds) * PROJECTED_PEOPLE / SHAPE[0]
    large = replace(model, start=model.start + table_seconds, shared=shared)
    return {n: sum(large.phases(n, weak=False).values()) for n in PROJECTED_RANKS}


def _draw(curves: dict[str, dict[int, float]]):
    figure = new_figure((6.5, 4.2))
    axes, first = figure.subplots(), next(iter(curves.values()))
    for setting, curve in curves.items():
        axes.loglog(list(curve), list(curve.values()), "--o", markersize=4, label=setting)
    axes.loglog(list(first), [first[1] / n for n in first], ":", color="grey", label="ideal")
    axes.set_xticks(PROJECTED_RANKS, map(str, PROJECTED_RANKS))
    axes.yaxis.set_major_formatter("{x:g}")
    title = f"Projection, not measured: {PROJECTED_PEOPLE:,} people x {SHAPE[1]:,} variants"
    axes.set(title=title, xlabel="ranks", ylabel="seconds")
    axes.legend()
    return figure
