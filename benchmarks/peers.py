"""Other programs, run on the pooled rows."""

import json
import math
import os
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from timing import Lap

from dvs_mpi._util.workers import THREAD_VARIABLES
from dvs_mpi.errors import require

HERE = Path(__file__).resolve().parent
ADELIE_PYTHON = HERE.parent / ".venv-adelie" / "bin" / "python"
ONE_THREAD = {**os.environ, **dict.fromkeys(THREAD_VARIABLES, "1")}
ABESS_MODELS = {
    "gaussian": "LinearRegression",
    "binomial": "LogisticRegression",
    "poisson": "PoissonRegression",
    "gamma": "GammaRegression",
    "cox": "CoxPHSurvivalAnalysis",
}


def abess_support(
    x, y, family: str, max_k: int, threads: int, kept=(), status=None, groups=None
) -> list[int]:
    """With the same range of k and the same penalty as ours. The `kept` columns come last."""
    abess = require("abess", "bench", "this benchmark")
    log_rows, log_columns = map(math.log, x.shape)
    # abess adds ic_coef k (ln N + 2 ln p) to twice the negative log-likelihood.
    coefficient = (2 * log_rows + log_columns) / (log_rows + 2 * log_columns)
    model = getattr(abess, ABESS_MODELS[family])(
        support_size=range(len(kept), len(kept) + max_k + 1),
        always_select=list(kept) or None,
        ic_type="ebic",
        ic_coef=coefficient,
        thread=threads,
        group=groups,
    )
    y = y if status is None else np.column_stack([y, status])
    return np.flatnonzero(model.fit(x, y).coef_[: x.shape[1] - len(kept)]).tolist()


@contextmanager
def adelie_path(
    x: np.ndarray, y: np.ndarray, family: str, most: int, scratch: Path, **vectors: np.ndarray
) -> Iterator[Callable[[], Lap]]:
    """A warmed-up runner of adelie's path to `most` active terms, which gives the last support.

    adelie needs NumPy 1, so it runs in a process of its own, and times only the call there.
    """
    with _saved_for_adelie(scratch, x=x, y=y, **vectors) as folder:  # noqa: SIM117
        with subprocess.Popen(
            [ADELIE_PYTHON, HERE / "adelie_worker.py", folder, family, str(most)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=ONE_THREAD,
        ) as worker:

            def run() -> Lap:
                print(file=worker.stdin, flush=True)
                answer = worker.stdout.readline()
                if not answer:
                    raise SystemExit("adelie failed, with the message above")
                return Lap(*json.loads(answer))

            run()
            yield run


def adelie_cv(
    x: np.ndarray, y: np.ndarray, family: str, scratch: Path, options: dict, **vectors: np.ndarray
) -> Lap:
    """The time of a 5-fold cross-validated Lasso, and its coefficients with the intercept last."""
    with _saved_for_adelie(scratch, x=x, y=y, **vectors) as folder:
        words = [ADELIE_PYTHON, HERE / "adelie_cv_worker.py", folder, family, json.dumps(options)]
        run = subprocess.run(words, capture_output=True, text=True, env=ONE_THREAD)
    if run.returncode:
        raise SystemExit(f"adelie failed: {run.stderr}")
    return Lap(*json.loads(run.stdout.splitlines()[-1]))


@contextmanager
def _saved_for_adelie(scratch: Path, **arrays: np.ndarray) -> Iterator[str]:
    if not ADELIE_PYTHON.exists():
        raise SystemExit(f"{ADELIE_PYTHON} is missing; `make bench` installs it")
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        for name, values in arrays.items():
            np.save(Path(folder, f"{name}.npy"), values)
        yield folder
