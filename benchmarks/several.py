"""The parts that time several problems over one matrix: responses, and cross-validation's folds."""

import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path

import designs
import numpy as np
from genotypes import EFFECT, N_TRUE, write_bed, write_fam
from peers import adelie_cv
from timing import SEED, Row, cached, timed

from dvs_mpi import Result, Results, screen, screen_many
from dvs_mpi.matrix import GenotypeMatrix
from dvs_mpi.scaling.launches import Launcher
from dvs_mpi.study.cases import draw_response

N_RESPONSES = 16
DENSE_SHAPES, BED_SHAPE = ((100_000, 4000), (20_000, 50_000)), (20_000, 100_000)
CV_SHAPE = 20_000, 5000


def responses(scratch: Path) -> Iterator[Row]:
    """16 refined responses with 10 true columns each, together and one at a time. Single runs."""
    rng = np.random.default_rng(SEED)
    for shape in DENSE_SHAPES:
        yield from _dense(rng.random(shape, np.float32), rng)
    yield from _genotypes(scratch, rng)


def _dense(x: np.ndarray, rng: np.random.Generator) -> Iterator[Row]:
    for family in EFFECT:
        y = _traits(lambda index: x[:, index], x.shape[1], family, rng)
        seconds, together = timed(screen_many, x, y, family, refine=True)
        laps = [timed(screen, x, own, family, refine=True) for own in y.T]
        name = f"{len(x):,} x {x.shape[1]:,} float32"
        yield _row(name, family, seconds, together, *zip(*laps, strict=True), None)


def _genotypes(scratch: Path, rng: np.random.Generator) -> Iterator[Row]:
    """Whole commands, without missing calls or traits, which is where plink2 is at its fastest."""
    stem, traits, out = scratch / "genotypes", scratch / "traits.txt", scratch / "result.json"
    write_fam(stem, "gaussian", write_bed(stem, BED_SHAPE, 0, rng)[1], rng)
    bed, (n, p) = cached(stem.with_suffix(".bed")), BED_SHAPE
    calls = GenotypeMatrix(np.memmap(bed, np.uint8, "r", 3).reshape(p, -1), n)
    names = [f"t{at}" for at in range(N_RESPONSES)]
    y = _traits(calls.columns, p, "gaussian", rng)
    lines = (f"f{i} s{i} " + " ".join(f"{value:.6g}" for value in row) for i, row in enumerate(y))
    traits.write_text("\n".join(["#FID IID " + " ".join(names), *lines, ""]))

    def run(*words: object) -> float:
        options = ["--family", "gaussian", "--refine", "--out", out]
        return Launcher().run(1, ["-m", "dvs_mpi", "screen", bed, *options, *words])

    seconds, together, peer = run("--responses", traits), Results.load(out), None
    laps = [(run("--response", f"{traits}:{name}"), Result.load(out)) for name in names]
    if shutil.which("plink2"):
        files = ["--bfile", stem, "--pheno", traits, "--out", stem]
        scan = ["plink2", *files, "--glm", "allow-no-covars", "--threads", "1"]
        peer = timed(subprocess.run, scan, check=True, stdout=subprocess.DEVNULL).seconds
    yield _row(f"{n:,} x {p:,} .bed", "gaussian", seconds, together, *zip(*laps, strict=True), peer)


def _traits(columns, n_columns: int, family: str, rng: np.random.Generator) -> np.ndarray:
    def one() -> np.ndarray:
        true = columns(np.sort(rng.choice(n_columns, N_TRUE, replace=False))).astype(float)
        score = (true - true.mean(axis=0)) / true.std(axis=0) @ rng.choice([-1, 1], N_TRUE)
        return draw_response(family, EFFECT[family] * score, rng)

    return np.column_stack([one() for _ in range(N_RESPONSES)])


def _row(name, family, seconds, together, times, alone, peer) -> Row:
    pairs = zip(together.values(), alone, strict=True)
    return {
        "data": name,
        "family": family,
        "together, s": f"{seconds:.1f}",
        "apart, s": f"{sum(times):.1f}",
        "share": f"{seconds / sum(times):.0%}",
        "same columns": sum(np.array_equal(ours.support, own.support) for ours, own in pairs),
        "rounds": together.rounds,
        "slowest's": max(result.rounds for result in alone),
        "plink2 / ours": f"{peer / seconds:.1f}" if peer else "",
    }


def cross_validation(scratch: Path) -> Iterator[Row]:
    """`cv=5` on 20,000 x 5,000 float32, against adelie's `cv_grpnet` at its defaults."""
    rng = np.random.default_rng(SEED)
    x = designs.make_many_columns("autoregressive", CV_SHAPE, rng)
    for n_true in (10, 200):
        for family in EFFECT:
            y, _ = designs.make_many_response(family, x, n_true, rng)
            seconds, result = timed(screen, x, y, family, cv=5)
            peer, coef = adelie_cv(x, y, family, scratch, {})
            yield {
                "true columns": n_true,
                "family": family,
                "seconds": f"{seconds:.1f}",
                "columns": result.k,
                "rounds": result.rounds,
                "adelie, s": f"{peer:.1f}",
                "adelie's columns": np.count_nonzero(coef[:-1]),
                "adelie / ours": f"{peer / seconds:.1f}",
            }
