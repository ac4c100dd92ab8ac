"""Write three small .h5ad files into the working folder, and a table of their donors.

Five genes, listed in causal.txt, the batch and the donor set the odds that a cell responds. The
batch and the donor also shift the other genes. The last file has donors of its own.
"""

from pathlib import Path

import anndata
import numpy as np
import pandas as pd
from scipy import sparse

N_CELLS, N_GENES, N_DONORS = 9000, 1500, 120

rng = np.random.default_rng(1)
donor = np.concatenate([rng.integers(0, 80, 6000), rng.integers(80, N_DONORS, N_CELLS - 6000)])
batch, age = donor % 3, rng.integers(25, 75, N_DONORS)
means = rng.lognormal(-1.5, 1, N_GENES) * rng.lognormal(0, 0.5, (3, N_GENES))
causal = np.sort(rng.choice(np.flatnonzero(means.min(axis=0) > 0.5), 5, replace=False))
counts = rng.poisson(means[batch] * rng.lognormal(0, 0.4, (N_DONORS, N_GENES))[donor])
x = np.log1p(counts, dtype=np.float32)
signal = (x[:, causal] - x[:, causal].mean(axis=0)) @ rng.choice([-0.8, 0.8], 5)
signal += rng.normal(0, 1, N_DONORS)[donor]
responds = rng.logistic(signal + 1.2 * (batch - 1) + 0.02 * (age[donor] - 50)) > 0

obs = pd.DataFrame(
    {
        "state": pd.Categorical(np.where(responds, "responding", "resting")),
        "donor": pd.Categorical([f"D{at}" for at in donor]),
        "batch": pd.Categorical(batch),
        "log_depth": np.log(counts.sum(axis=1)),
    },
    pd.Index([f"cell{at}" for at in range(N_CELLS)], dtype=object),
)
var = pd.DataFrame(index=pd.Index([f"GENE{j}" for j in range(N_GENES)], dtype=object))
cells = anndata.AnnData(sparse.csr_matrix(x), obs, var)
for name, rows in zip(("run1", "run2", "new"), np.split(np.arange(N_CELLS), 3), strict=True):
    cells[rows][:, rng.permutation(N_GENES)].copy().write_h5ad(f"{name}.h5ad")
pd.DataFrame({"donor": [f"D{at}" for at in range(N_DONORS)], "age": age}).to_csv(
    "donors.csv", index=False
)
Path("causal.txt").write_text("".join(f"GENE{j}\n" for j in causal))
