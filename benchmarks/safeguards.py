"""What each safeguard against heavy tails and overdispersion is worth, by switching it off."""

import math
from contextlib import nullcontext
from unittest.mock import patch

from replicating import run_parts

# isort: split
import designs
import numpy as np
from scipy import sparse
from trust import NOISES, word_counts

import dvs_mpi
from dvs_mpi._util.arrays import NO_COLUMNS
from dvs_mpi.families.poisson import Poisson
from dvs_mpi.solvers.noise import outliers, overdispersion
from dvs_mpi.solvers.one_round import pilot, search

ROWS, COLUMNS, N_TRUE = 2000, 1500, 5
SWITCHES = {
    "nothing": nullcontext(),
    "winsorizing": patch.object(outliers, "are_heavy", lambda tails, task: False),
    "allowance for skew": patch.object(outliers, "_penalty", lambda *a: a[-1].criterion.penalty),
    "Huber's pilot": patch.object(pilot, "HUBER_LIMIT", 1e12),
    "narrow members": patch.object(outliers, "broad_part", lambda ask, model, *rest: model),
    "ceiling on the mean": patch.object(Poisson, "trusted_margin", math.inf),
    "unmasking scan": patch.object(search._Sweep, "_scan", lambda self: NO_COLUMNS),
    "overdispersion": patch.object(Poisson, "overdispersion", lambda self, totals: 1.0),
    "its lowering": patch.object(overdispersion, "lowered", lambda factor, *rest: factor),
}
NEEDED_BY = {
    "costs, words": ("winsorizing", "allowance for skew"),
    "gross, gaussian": ("winsorizing", "Huber's pilot"),
    "lognormal, words, 30 effects": ("narrow members",),
    "overdispersed": ("overdispersion",),
    "counts, 20 effects": ("its lowering",),
    "counts, a gross predictor": ("ceiling on the mean",),
    "unlike shards": ("unmasking scan",),
}
FOR_COUNTS = ("ceiling on the mean", "overdispersion", "its lowering")


def signal(x, rng):
    """The true columns, and the sum of them at unit variance."""
    filled = np.asarray((x != 0).sum(axis=0)).ravel()
    true = rng.choice(np.flatnonzero(filled >= min(20, np.median(filled))), N_TRUE, replace=False)
    own = sparse.csc_array(x[:, true]).toarray()
    return true, ((own - own.mean(axis=0)) / own.std(axis=0)).sum(axis=1)


def cases(rng):
    """Names, columns, responses, families and true columns."""
    dense, words = rng.standard_normal((ROWS, COLUMNS)), word_counts(rng, ROWS, COLUMNS)
    rare = sparse.random(ROWS, COLUMNS, 0.005, "csr", random_state=rng, data_rvs=np.ones)
    for kind, x, name in ("rare", rare, "lognormal"), ("words", words, "costs"):
        (true, eta), errors = signal(x, rng), NOISES[name](rng, ROWS)
        yield f"{name}, {kind}", x, eta * 7 / ROWS**0.5 + errors / errors.std(), "gaussian", true
    true, eta = signal(dense, rng)
    yield "costs, dense", dense, 0.2 * eta + NOISES["costs"](rng, ROWS), "gaussian", true
    for name, size in ("overdispersed", 0.2), ("overdispersed, strong", 0.7):
        y = rng.poisson(rng.gamma(1, np.exp(1 + size * eta)))
        yield name, dense, y, "poisson", true
    for family, y in ("gaussian", rng.normal(0.2 * eta)), ("poisson", rng.poisson(np.exp(eta / 5))):
        y[rng.integers(ROWS, size=1 if family == "poisson" else 5)] = 10_000
        yield f"gross, {family}", dense, y, family, true
    true, eta = signal(rare, rng)
    yield "overdispersed, rare", rare, rng.poisson(rng.gamma(1, np.exp(eta / 8))), "poisson", true
    skewed = rng.standard_t(3, (ROWS, COLUMNS))
    y = rng.poisson(np.exp(np.clip(0.3 * skewed[:, :N_TRUE].sum(axis=1), -4, 4)))
    yield "counts, wild columns", skewed, y, "poisson", np.arange(N_TRUE)
    eta = dense[:, :N_TRUE] @ [1.0, 0.8, 0.6, 0.15, 0.1]
    yield "counts, unequal effects", dense, rng.poisson(np.exp(eta)), "poisson", np.arange(N_TRUE)
    y = rng.poisson(np.exp(0.5 * dense[:, :20].sum(axis=1)))
    yield "counts, 20 effects", dense, y, "poisson", np.arange(20)
    x, y = dense.copy(), rng.poisson(np.exp(0.4 * dense[:, :N_TRUE].sum(axis=1)))
    x[rng.integers(ROWS), 0] = 40
    yield "counts, a gross predictor", x, y, "poisson", np.arange(N_TRUE)
    y = rng.poisson(np.exp(0.35 * dense[:, :N_TRUE].sum(axis=1)))
    yield "counts, lognormal columns", np.exp(1.2 * dense), y, "poisson", np.arange(N_TRUE)
    x = sparse.hstack([dense[:, :30], words[:, 30:]], "csr")
    y = dense[:, :30].sum(axis=1) + NOISES["lognormal"](rng, ROWS)
    yield "lognormal, words, 30 effects", x, y, "gaussian", np.arange(30)
    x, y, true = designs.make_data("factors", "gaussian", (ROWS, COLUMNS), 10, rng)
    yield "common factors", x, y, "gaussian", true
    x, y, true = designs.make_data("shard-means", "gaussian", (ROWS, COLUMNS), 10, rng)
    yield "unlike shards", np.split(x, 10), np.split(y, 10), "gaussian", true


def compared(name, x, y, family, true, switches):
    shards = {} if isinstance(x, list) else {"shards": 10}
    for switch in switches:
        figures = {}
        for setting, refine in ("one round", False), ("refined", True):
            with SWITCHES[switch]:
                support = dvs_mpi.screen(x, y, family, refine=refine, **shards).support
            found = np.isin(true, support).sum()
            figures[f"{setting}: missed"] = len(true) - found
            figures[f"{setting}: false"] = len(support) - found
        yield {"design": name, "without": switch}, figures


def needed(rng):
    """True columns missed, and false ones selected, where a safeguard matters most."""
    for name, *case in cases(rng):
        if name in NEEDED_BY:
            yield from compared(name, *case, ("nothing", *NEEDED_BY[name]))


def everywhere(rng):
    """The same for every safeguard on every design."""
    for name, x, y, family, true in cases(rng):
        switches = [each for each in SWITCHES if family == "poisson" or each not in FOR_COUNTS]
        yield from compared(name, x, y, family, true, switches)


if __name__ == "__main__":
    run_parts({"needed": (needed, 10), "everywhere": (everywhere, 8)}, __doc__)
