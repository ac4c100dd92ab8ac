"""A million variants: from the cache, from the disk, and projected to many ranks."""

import os
import resource
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from genotypes import fileset
from timing import Row, cached, recovery, timed

from dvs_mpi._util.figures import new_figure
from dvs_mpi._util.tables import markdown_table
from dvs_mpi.io.formats.plink.variant_table import read_variants
from dvs_mpi.scaling.launches import Launcher, Measurement
from dvs_mpi.scaling.model import DEFAULT_BANDWIDTH, DEFAULT_LATENCY, CostModel

FLAGS = {"default": [], "--refine": ["--refine"]}
SHAPE, PRIVATE_CAP, REPEATS = (20_000, 1_000_000), 2 * 10**9, 3
PROJECTED_PEOPLE, PROJECTED_RANKS = 500_000, (1, 2, 5, 10, 25, 50, 100, 200, 500)
BLOCK_BYTES = 512  # the unit in which the system counts what is read from a disk


def biobank(scratch: Path) -> Iterator[Row]:
    """20,000 people x 1,000,000 variants, a 5 GB .bed, with each rank's heap capped at 2 GB."""
    bed, true = fileset(scratch / "biobank", SHAPE)
    models = {}
    for setting, flags in FLAGS.items():
        laps = [[_run(n, bed, flags) for n in (1, 2)] for _ in range(REPEATS)]
        runs = [sorted(own, key=_seconds)[REPEATS // 2] for own in zip(*laps, strict=True)]
        models[setting] = _model(runs[0])
        for run in runs:
            yield {
                "setting": setting,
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


def _run(n_ranks: int, bed: Path, flags: list[str]) -> Measurement:
    """The ranks inherit the cap."""
    usual, words = resource.getrlimit(resource.RLIMIT_DATA), ["--family", "gaussian", *flags]
    resource.setrlimit(resource.RLIMIT_DATA, (PRIVATE_CAP, usual[1]))
    try:
        return Launcher().measure(n_ranks, [cached(bed), *words], bed.parent)
    finally:
        resource.setrlimit(resource.RLIMIT_DATA, usual)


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
