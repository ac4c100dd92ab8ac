"""Runs in adelie's own environment: times one cross-validated Lasso, and prints its coefficients.

Arguments: a folder with x.npy, y.npy and perhaps status.npy; the family; and options, as JSON.
"""

import json
import sys
import time
from pathlib import Path

import adelie
import numpy as np


def main(folder: Path, family: str, options: dict) -> None:
    x = np.asfortranarray(np.load(folder / "x.npy"))
    y = np.load(folder / "y.npy").astype(x.dtype)
    if family == "cox":
        status = np.load(folder / "status.npy").astype(x.dtype)
        glm = adelie.glm.cox(np.full_like(y, -1), y, status, tie_method="breslow")
    else:
        glm = getattr(adelie.glm, family)(y)
    start = time.perf_counter()
    found = adelie.cv_grpnet(x, glm, n_folds=5, seed=0, n_threads=1, progress_bar=False, **options)
    state = found.fit(x, glm, n_threads=1, progress_bar=False)
    seconds = time.perf_counter() - start
    coef = [*state.betas[-1].toarray().ravel().tolist(), float(state.intercepts[-1])]
    print(json.dumps([seconds, coef]))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2], json.loads(sys.argv[3]))
