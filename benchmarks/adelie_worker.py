"""Runs in adelie's own environment: for each line of input, times one path and prints it.

Arguments: a folder with x.npy and y.npy, the family, and the number of columns to stop at.
"""

import json
import sys
import time
from pathlib import Path

import adelie
import numpy as np


def main(folder: Path, family: str, most: int) -> None:
    x = np.asfortranarray(np.load(folder / "x.npy", mmap_mode="r")).copy(order="F")
    y = np.load(folder / "y.npy").astype(x.dtype)
    for _ in sys.stdin:
        glm = getattr(adelie.glm, family)(y)
        start = time.perf_counter()
        state = adelie.grpnet(
            x,
            glm,
            lmda_path_size=20,
            min_ratio=0.05,
            n_threads=1,
            early_exit=False,
            progress_bar=False,
            exit_cond=lambda state: state.active_set_size >= most,
        )
        seconds = time.perf_counter() - start
        print(json.dumps([seconds, state.betas[-1].nonzero()[1].tolist()]), flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2], int(sys.argv[3]))
