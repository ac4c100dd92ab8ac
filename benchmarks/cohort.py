"""A genetics study: what is found in a cohort with linkage and ancestry, and what its files cost.

`recovery` needs msprime and abess, and plink2 on the PATH.
"""

import argparse
import math
import shutil
import subprocess
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import fmean

import numpy as np
from genotypes import write_bed, write_fam
from peers import abess_support
from timing import SEED, Lap, Row, in_turns, timed

from dvs_mpi import Result
from dvs_mpi._util.tables import markdown_table
from dvs_mpi.errors import require
from dvs_mpi.io.formats.plink.calls import BED_MAGIC
from dvs_mpi.matrix.genotype import bytes_for, pack
from dvs_mpi.scaling.launches import Launcher
from dvs_mpi.study.cases import draw_response

CHROMOSOMES, N_PCS = 22, 10
PEOPLE = {"A": 3000, "B": 2000, "C": 1000}
CHROMOSOME_LENGTH, LEAST_FREQUENCY = 500_000, 0.02
N_CAUSAL = 20
# In units of the noise, or of the log odds: for a standard deviation of a causal variant and of
# age, for sex, and for each population.
EFFECTS = {"gaussian": 0.14, "binomial": 0.3}
AGE_EFFECT, SEX_EFFECT, POPULATION_EFFECTS = 0.4, 0.3, (0.0, 0.8, -0.8)
TAGGING, UNLINKED = 0.8, 0.2  # squared correlations with a causal variant
GENOME_WIDE = 5e-8
MOST_SELECTED = 40
SPEED_SHAPE = (20_000, 50_000)


def simulate(seed: int) -> list[np.ndarray]:
    """Each chromosome's common variants by people. Three populations split 800 generations ago."""
    msprime = require("msprime", "bench", "this benchmark")
    demography = msprime.Demography()
    for name in (*PEOPLE, "ancestors"):
        demography.add_population(name=name, initial_size=10_000)
    demography.add_population_split(time=800, derived=list(PEOPLE), ancestral="ancestors")
    trees = msprime.sim_ancestry(
        PEOPLE,
        demography=demography,
        sequence_length=CHROMOSOME_LENGTH,
        recombination_rate=1e-8,
        num_replicates=CHROMOSOMES,
        random_seed=seed,
    )
    chromosomes = []
    for at, each in enumerate(trees):
        mutated = msprime.sim_mutations(each, rate=1.25e-8, random_seed=100 * seed + at)
        carried = mutated.genotype_matrix() > 0
        counts = carried[:, ::2].astype(np.int8) + carried[:, 1::2]
        chromosomes.append(counts[np.abs(counts.mean(axis=1) / 2 - 0.5) <= 0.5 - LEAST_FREQUENCY])
    return chromosomes


def write_chromosomes(folder: Path, packed: list[np.ndarray], fam: str) -> list[Path]:
    """The variants are numbered through all files."""
    first, paths = 0, []
    for number, part in enumerate(packed, 1):
        paths.append(folder / f"chr{number}.bed")
        paths[-1].write_bytes(BED_MAGIC + part.tobytes())
        variants = range(first, first := first + len(part))
        bim = "".join(f"{number}\trs{j}\t0\t{j + 1}\tA\tG\n" for j in variants)
        paths[-1].with_suffix(".bim").write_text(bim)
        paths[-1].with_suffix(".fam").write_text(fam)
    return paths


def write_table(path: Path, columns: dict[str, np.ndarray]) -> Path:
    """In the opposite order to the .fam file's, so that it must be joined."""
    rows = list(enumerate(zip(*columns.values(), strict=True)))[::-1]
    lines = (f"f{i}\ts{i}\t" + "\t".join(f"{value:.6g}" for value in row) for i, row in rows)
    path.write_text("\n".join(["\t".join(["#FID", "IID", *columns]), *lines, ""]))
    return path


def screen(files: list[Path], *words: object) -> Lap:
    out = files[0].with_name("result.json")
    seconds = Launcher().run(1, ["-m", "dvs_mpi", "screen", *files, *words, "--out", out])
    return Lap(seconds, Result.load(out).support.tolist())


def plink2(*words: object) -> None:
    command = ["plink2", *map(str, words), "--threads", "1"]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


def scan(stem: Path, traits: Path, covariates: Path, z: np.ndarray) -> list[int]:
    """Significant variants, from the best down, each unless it is linked to an earlier one."""
    files = ["--bfile", stem, "--pheno", traits, "--covar", covariates, "--out", stem]
    plink2(*files, "--glm", "hide-covar", "--covar-variance-standardize", "--pfilter", GENOME_WIDE)
    (report,) = stem.parent.glob(f"{stem.name}.y.glm.*")
    header, *rows = (line.split() for line in report.read_text().splitlines())
    report.unlink()
    leads: list[int] = []
    for row in sorted(rows, key=lambda row: float(row[header.index("P")])):
        variant = int(row[header.index("ID")].removeprefix("rs"))
        if np.all((z[leads] @ z[variant]) ** 2 < UNLINKED):
            leads.append(variant)
    return leads


def recovery(scratch: Path, cohorts: int) -> Iterator[Row]:
    """Means over the cohorts, on one rank and one thread."""
    if shutil.which("plink2") is None:
        raise SystemExit("plink2 is not on the PATH")
    figures = defaultdict(list)
    n = sum(PEOPLE.values())
    fam = "".join(f"f{i} s{i} 0 0 0 -9\n" for i in range(n))
    for seed in range(SEED, SEED + cohorts):
        rng, chromosomes, stem = np.random.default_rng(seed), simulate(seed), scratch / "all"
        files = write_chromosomes(scratch, list(map(pack, chromosomes)), fam)
        counts = np.vstack(chromosomes)
        stem.with_suffix(".bed").write_bytes(BED_MAGIC + pack(counts).tobytes())
        stem.with_suffix(".bim").write_text(
            "".join(f.with_suffix(".bim").read_text() for f in files)
        )
        stem.with_suffix(".fam").write_text(fam)
        z = counts - counts.mean(axis=1, keepdims=True, dtype=np.float32)
        z /= np.linalg.norm(z, axis=1, keepdims=True)
        age, sex = rng.normal(size=n), rng.integers(1, 3, n)
        pcs = {f"PC{at}": pc for at, pc in enumerate(principal_components(z, rng), 1)}
        table = {"age": 55 + 8 * age, "male": sex, **pcs}
        covariates = write_table(scratch / "covariates.txt", table)
        ancestry = np.repeat(POPULATION_EFFECTS, list(PEOPLE.values()))
        background = AGE_EFFECT * age + SEX_EFFECT * (sex - 1.5) + ancestry
        for family, effect in EFFECTS.items():
            causal = rng.choice(len(z), N_CAUSAL, replace=False)
            eta = effect * math.sqrt(n) * rng.choice([-1, 1], N_CAUSAL) @ z[causal] + background
            y = draw_response(family, eta, rng)
            traits = write_table(scratch / "traits.txt", {"y": y + (family == "binomial")})
            ours = partial(screen, files, "--response", traits, "--family", family)
            x = np.column_stack([counts.T, *table.values()])
            kept = range(len(z), x.shape[1])
            laps = {
                "no covariates, `--refine`": ours("--refine"),
                "one round": ours("--covariates", covariates),
                "`--refine`": ours("--covariates", covariates, "--refine"),
                "abess": timed(abess_support, x, y, family, MOST_SELECTED, 1, kept),
                "`plink2 --glm`, clumped": timed(scan, stem, traits, covariates, z),
            }
            for method, (seconds, support) in laps.items():
                linkage = (z[support] @ z[causal].T) ** 2
                found = np.sum(linkage.max(axis=0, initial=0) >= TAGGING)
                false = np.sum(linkage.max(axis=1) < UNLINKED)
                figures[family, method].append((len(z), len(support), found, false, seconds))
    for (family, method), runs in figures.items():
        variants, *means = map(fmean, zip(*runs, strict=True))
        named = zip(("selected", f"found of {N_CAUSAL}", "false", "seconds"), means, strict=True)
        row = {"family": family, "method": method, "variants": round(variants)}
        yield row | {name: f"{value:.1f}" for name, value in named}


def principal_components(z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Of every tenth variant, which thins out linkage."""
    from scipy.sparse.linalg import svds

    return svds(z[::10], N_PCS, v0=rng.normal(size=min(z[::10].shape)))[2][::-1]


def files(scratch: Path, repeats: int) -> Iterator[Row]:
    """22 files and 12 covariates, against the same genotypes in one file. Whole commands."""
    rng, stem, (n, p) = np.random.default_rng(SEED), scratch / "bare", SPEED_SHAPE
    _, score = write_bed(stem, SPEED_SHAPE, 0.02, rng)
    packed = np.fromfile(f"{stem}.bed", np.uint8, offset=len(BED_MAGIC)).reshape(p, bytes_for(n))
    table = {"age": rng.normal(55, 8, n).round(), "male": rng.integers(0, 2, n)}
    table |= {f"PC{at}": rng.normal(0, 0.01, n) for at in range(1, N_PCS + 1)}
    covariates = ["--covariates", write_table(scratch / "covariates.txt", table)]
    for family in EFFECTS:
        write_fam(stem, family, score, rng)
        fam = stem.with_suffix(".fam").read_text()
        parts = write_chromosomes(scratch, np.array_split(packed, CHROMOSOMES), fam)
        for setting, flags in {"one round": [], "`--refine`": ["--refine"]}.items():
            words = ["--family", family, *flags]
            runners = {
                "one file, s": partial(screen, [stem.with_suffix(".bed")], *words),
                "22 files": partial(screen, parts, *words),
                "22 files and covariates": partial(screen, parts, *words, *covariates),
            }
            (name, bare), *others = in_turns(runners, repeats).items()
            row = {"family": family, "setting": setting, name: f"{bare.seconds:.2f}"}
            yield row | {name: f"{lap.seconds / bare.seconds:.2f}x" for name, lap in others}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=("recovery", "files"))
    parser.add_argument("--cohorts", type=int, default=3)
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args()
    for part, count in ((recovery, args.cohorts), (files, args.repeats)):
        if args.parts is None or part.__name__ in args.parts:
            with tempfile.TemporaryDirectory() as scratch:
                print(f"{part.__doc__}\n\n{markdown_table(list(part(Path(scratch), count)))}\n")


if __name__ == "__main__":
    main()
