"""Write a small cohort into the working folder: 22 PLINK filesets, traits, and new people.

The people come in families of four siblings. Ten variants, age, sex, ancestry and the family's
way of life set the BMI. The variants are listed in causal.txt.
"""

from pathlib import Path

import numpy as np

N_FIT, N_NEW, PER_CHROMOSOME = 3000, 500, 200
SIBLINGS = 4
DIVERGENCE = 0.05  # Fst, between two populations

rng = np.random.default_rng(1)
n, p = N_FIT + N_NEW, 22 * PER_CHROMOSOME
n_families, family = n // SIBLINGS, np.arange(n) // SIBLINGS
people = np.array([f"f{family[at]} p{at}" for at in range(n)])  # FID and IID
population = rng.integers(0, 2, n_families)
common, scale = rng.uniform(0.15, 0.85, p), 1 / DIVERGENCE - 1
frequencies = rng.beta(scale * common, scale * (1 - common), (2, p))[population]
mothers, fathers = rng.binomial(2, frequencies, (2, n_families, p))
genotypes = rng.binomial(1, mothers[family] / 2) + rng.binomial(1, fathers[family] / 2)
causal = np.sort(rng.choice(p, 10, replace=False))
age, sex = rng.integers(40, 70, n), rng.choice(["female", "male"], n)
bmi = genotypes[:, causal] @ rng.choice([-0.8, 0.8], 10) + rng.normal(20, 1.4, n)
bmi += 0.1 * age + (sex == "male") + (3 * population + rng.normal(0, 1.6, n_families))[family]


def write_fileset(stem, rows, variants, swap=False):
    counts = genotypes[rows][:, variants].T
    codes = np.array([3, 2, 0])[2 - counts if swap else counts].reshape(len(counts), -1, 4)
    Path(f"{stem}.bed").write_bytes(
        b"\x6c\x1b\x01" + (codes @ [1, 4, 16, 64]).astype("u1").tobytes()
    )
    alleles = "G A" if swap else "A G"
    lines = (f"{1 + j // PER_CHROMOSOME} rs{j} 0 {1000 * (j + 1)} {alleles}\n" for j in variants)
    Path(f"{stem}.bim").write_text("".join(lines))
    Path(f"{stem}.fam").write_text("".join(f"{who} 0 0 0 -9\n" for who in people[rows]))


for at, variants in enumerate(np.split(np.arange(p), 22), 1):
    write_fileset(f"chr{at}", slice(0, N_FIT), variants)
write_fileset("new", slice(N_FIT, n), np.arange(p), swap=True)
write_fileset("everyone", slice(0, n), np.arange(0, p, 2))
lines = (f"{people[i]} {bmi[i]:.2f} {age[i]} {sex[i]}\n" for i in rng.permutation(n))
Path("traits.txt").write_text("FID IID bmi age sex\n" + "".join(lines))
Path("causal.txt").write_text("".join(f"rs{j}\n" for j in causal))
