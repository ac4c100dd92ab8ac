"""Other programs, run on the pooled rows with the same range of k and the same penalty."""

import math

import numpy as np

from dvs_mpi.errors import require

ABESS_MODELS = {
    "gaussian": "LinearRegression",
    "binomial": "LogisticRegression",
    "poisson": "PoissonRegression",
}
LASSO_PATH = np.geomspace(1, 0.02, 30)  # shares of the lambda at which the first column enters


def abess_support(x, y, family: str, max_k: int, threads: int) -> list[int]:
    abess = require("abess", "bench", "this benchmark")
    log_rows, log_columns = map(math.log, x.shape)
    # abess adds ic_coef k (ln N + 2 ln p) to twice the negative log-likelihood.
    coefficient = (2 * log_rows + log_columns) / (log_rows + 2 * log_columns)
    model = getattr(abess, ABESS_MODELS[family])(
        support_size=range(max_k + 1), ic_type="ebic", ic_coef=coefficient, thread=threads
    )
    return np.flatnonzero(model.fit(x, y).coef_).tolist()


def skglm_support(x, y, family: str, max_k: int) -> list[int]:
    """Follow a Lasso path until it passes `max_k` columns; the EBIC picks a point on it."""
    skglm = require("skglm", "bench", "this benchmark")
    from dvs_mpi.families import FAMILIES, Response

    response = Response(y, np.ones(len(y)), np.zeros(len(y)))
    if family == "gaussian":
        model = skglm.Lasso(warm_start=True)
    else:
        model = skglm.SparseLogisticRegression(warm_start=True)
    largest = np.abs((y - y.mean()) @ x).max() / len(y)
    penalty = math.log(len(y)) + 0.5 * math.log(x.shape[1])
    best = math.inf, []
    for share in LASSO_PATH:
        coef = np.ravel(model.set_params(alpha=largest * share).fit(x, y).coef_)
        support = np.flatnonzero(coef)
        if len(support) > max_k:
            break
        loss = FAMILIES[family].loss(response, x[:, support] @ coef[support] + model.intercept_)
        misfit = len(y) / 2 * math.log(loss) if family == "gaussian" else loss
        best = min(best, (misfit + len(support) * penalty, support.tolist()))
    return best[1]
