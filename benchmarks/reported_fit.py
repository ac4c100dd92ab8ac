"""How far one round's figures of fit are from what its coefficients give on all rows."""

from replicating import run_parts

# isort: split
import numpy as np
from scipy import sparse

import dvs_mpi
from dvs_mpi.families import FAMILIES, Response

ROWS = 2000
DRAWS = {
    "gaussian": lambda rng, eta: rng.normal(2 * eta),
    "binomial": lambda rng, eta: (rng.logistic(2 * eta) > 0).astype(float),
    "poisson": lambda rng, eta: rng.poisson(np.exp(eta)).astype(float),
    "negative-binomial": lambda rng, eta: rng.poisson(rng.gamma(2, np.exp(eta) / 2)).astype(float),
    "gamma": lambda rng, eta: rng.gamma(3, np.exp(eta)),
}


def documents(rng, n_words=1000):
    """Words in bursts, on two topics. Some documents are very long, and four are pasted files."""
    topic = rng.choice([-1.0, 1.0], ROWS)
    leaning = rng.normal(0, 1.5, n_words) * (rng.random(n_words) < 0.1)
    rates = np.outer(rng.lognormal(0, 1.1, ROWS), rng.lognormal(-4, 1, n_words))
    rates *= np.exp(np.outer(topic, leaning)) * rng.gamma(0.15, 1 / 0.15, rates.shape)
    x = rng.poisson(rates).astype(float)
    x[rng.choice(ROWS, 4)] += rng.poisson(3 * x.mean(axis=0) ** 0.3, (4, n_words)) * 5
    return sparse.csr_array(x), 1.5 * topic


def dense(rng, n_true, size):
    x = rng.standard_normal((ROWS, 600))
    return x, x[:, :n_true].sum(axis=1) * size


def skewed(rng):
    x = rng.lognormal(0, 1.2, (ROWS, 600))
    return x, np.log(x[:, :4]).sum(axis=1) * 0.3


DESIGNS = {
    "5 effects": lambda rng: dense(rng, 5, 0.3),
    "5 strong effects": lambda rng: dense(rng, 5, 0.9),
    "40 effects": lambda rng: dense(rng, 40, 0.3),
    "a gross row": lambda rng: dense(rng, 5, 0.3),
    "skewed columns": skewed,
    "documents": documents,
}


def truly_explained(result, x, y):
    """The share of the deviance, which is 0 for a model that is worse than a constant."""
    family = FAMILIES[result.family]
    response = Response(y, np.ones(len(y)), np.zeros(len(y)), shape=result.shape or np.inf)
    null = np.full(len(y), family.null_eta(*family.null_sums(response)))
    eta = x[:, result.support] @ result.coef + result.intercept
    return max(0.0, 1 - family.loss(response, eta) / family.loss(response, null))


def explained(rng):
    """With 8 shards. A run is far off if its figure misses the true one by over 0.15."""
    for name, make in DESIGNS.items():
        x, eta = make(rng)
        for family, draw in DRAWS.items():
            y = draw(rng, eta)
            if name == "a gross row" and family != "binomial":
                y[rng.integers(ROWS)] = 1000
            result = dvs_mpi.screen(x, y, family, shards=8)
            true = truly_explained(result, x, y)
            error = abs(result.explained - true)
            figures = {"true": true, "error": error, "far off": error > 0.15}
            figures["advised"] = any("refine" in each for each in result.warnings)
            yield {"design": name, "family": family}, figures


if __name__ == "__main__":
    run_parts({"explained": (explained, 20)}, __doc__)
