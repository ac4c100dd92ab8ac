"""Simulated PLINK files."""

from pathlib import Path

import numpy as np
from timing import SEED

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi.io.formats.plink.calls import BED_MAGIC
from dvs_mpi.study.cases import draw_response

N_TRUE = 10
EFFECT = {"gaussian": 0.08, "binomial": 0.16}  # for each standard deviation of a variant
BLOCK = 500  # variants drawn at a time
MISSING_CODE = 1
FEW_MISSING = 0.002


def fileset(stem: Path, shape: tuple[int, int]) -> tuple[Path, Indices]:
    """With a few missing calls and a Gaussian trait. Returns the .bed, and the true variants."""
    rng = np.random.default_rng(SEED)
    true, score = write_bed(stem, shape, FEW_MISSING, rng)
    write_fam(stem, "gaussian", score, rng)
    return stem.with_suffix(".bed"), true


def write_bed(
    stem: Path, shape: tuple[int, int], missing: float, rng: np.random.Generator
) -> tuple[Indices, Floats]:
    """Independent variants, with allele frequencies from 0.05 to 0.5, for a multiple of 4 samples.

    Returns the true variants, and the sum of their standardised genotypes with random signs.
    """
    n_samples, n_variants = shape
    true = np.sort(rng.choice(n_variants, N_TRUE, replace=False))
    score = np.zeros(n_samples)
    with open(f"{stem}.bed", "wb") as bed:
        bed.write(BED_MAGIC)
        for first in range(0, n_variants, BLOCK):
            size = (min(BLOCK, n_variants - first), n_samples)
            frequency = rng.uniform(0.05, 0.5, (size[0], 1))
            draws = rng.integers(0, 2**16, size, np.uint16)
            some = draws < (2**16 * (1 - (1 - frequency) ** 2)).astype(np.uint16)
            both = draws < (2**16 * frequency**2).astype(np.uint16)
            for at in true[(true >= first) & (true < first + BLOCK)] - first:
                counts = some[at].astype(float) + both[at]
                score += rng.choice([-1, 1]) * (counts - counts.mean()) / counts.std()
            codes = 3 - some.view(np.uint8) - 2 * both.view(np.uint8)
            codes.flat[rng.integers(0, codes.size, round(missing * codes.size))] = MISSING_CODE
            bed.write(sum(codes[:, at::4] << 2 * at for at in range(4)).tobytes())
    lines = (f"1\trs{j}\t0\t{j + 1}\tA\tG\n" for j in range(n_variants))
    Path(f"{stem}.bim").write_text("".join(lines))
    return true, score


def write_fam(stem: Path, family: str, score: Floats, rng: np.random.Generator) -> None:
    """With a quantitative phenotype, or PLINK's 1 and 2 for controls and cases."""
    y = draw_response(family, EFFECT[family] * score, rng) + (family == "binomial")
    Path(f"{stem}.fam").write_text("".join(f"f{i} s{i} 0 0 0 {v:g}\n" for i, v in enumerate(y)))
