"""Runs in adelie's own environment: for each line of input, times one path and prints it.

Arguments: a folder with x.npy, y.npy and perhaps status.npy, entry.npy or groups.npy; the family;
and the number of terms to stop at.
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
    given = {path.stem: np.load(path) for path in folder.glob("*.npy") if path.stem != "x"}
    starts = np.unique(given["groups"], return_index=True)[1] if "groups" in given else None
    for _ in sys.stdin:
        if family == "cox":
            status, entry = given["status"].astype(x.dtype), given.get("entry", 0 * y)
            glm = adelie.glm.cox(entry.astype(x.dtype), y, status, tie_method="breslow")
        else:
            glm = getattr(adelie.glm, family)(y)
        start = time.perf_counter()
        state = adelie.grpnet(
            x,
            glm,
            groups=starts,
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
