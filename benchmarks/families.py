"""Recovery beyond the paper's models: survival, skewed responses, groups and factors."""

from replicating import run_parts

# isort: split
import designs
import numpy as np
from peers import abess_support
from scipy import sparse

import dvs_mpi
from dvs_mpi.study.cases import NOISE_SHAPE, draw_outcome

SETTINGS = {"one round": {"shards": 8}, "refined": {"shards": 8, "refine": True}}
# With few rows, best subset is no longer always right. abess takes minutes for Cox on 4,000.
ROWS = ((4000, 700), (700, 400))


def supports(x, y, family, given):
    for setting, options in SETTINGS.items():
        yield setting, dvs_mpi.screen(x, y, family, **given, **options).support


def recovery(rng):
    """Exact recovery of 5 effects of about 0.3 in 4,000 x 1,500, AR(0.5), 8 shards."""
    for name in designs.MODELS:
        *problem, true = designs.make_model(name, rng)
        yield {"model": name}, {s: np.array_equal(found, true) for s, found in supports(*problem)}


def noise(rng):
    """Columns selected from pure noise in 4,000 x 1,500: dense, or with 0.2% ones."""
    rare = sparse.random(4000, 1500, 0.002, "csr", random_state=rng, data_rvs=np.ones)
    for name in designs.MODELS:
        x, y, family, given, _ = designs.make_model(name, rng, n_true=0)
        figures = {setting: len(found) for setting, found in supports(x, y, family, given)}
        if name == "factors":
            for other in ("binomial", "poisson", "cox"):
                y, status = draw_outcome(other, np.zeros(len(y)), rng)
                found = supports(x, y, other, given | {"status": status})
                yield {"model": f"factors, {other}"}, {s: len(each) for s, each in found}
        else:
            figures |= {f"rare: {s}": len(found) for s, found in supports(rare, y, family, given)}
        yield {"model": name}, figures


def against_abess(rng):
    """The same effects, against abess on the pooled rows with the same price and up to 10 terms."""
    for name in (*designs.WITH_ABESS, "gamma, inverse link"):
        for n_rows in ROWS[name == "cox"]:
            x, y, family, given, true = _problem(name, rng, n_rows)
            found = dict(supports(x, y, family, given))
            found["abess"] = abess_support(x, y, family, 10, 1, **given)
            figures = {f"{s}: exact": np.array_equal(each, true) for s, each in found.items()}
            for setting, each in found.items():
                figures[f"{setting}: F1"] = 2 * np.isin(each, true).sum() / (len(each) + len(true))
            yield {"model": name, "rows": n_rows}, figures


def _problem(name, rng, n_rows):
    """abess has only the inverse link for the Gamma family, so one model has that one."""
    if name in designs.MODELS:
        return designs.make_model(name, rng, n_rows)
    x, _, family, given, true = designs.make_model("gamma", rng, n_rows)
    rate = np.maximum(1 + x[:, true] @ rng.choice([-0.1, 0.1], len(true)), 0.1)
    return x, rng.gamma(NOISE_SHAPE, 1 / (NOISE_SHAPE * rate)), family, given, true


def intervals(rng):
    """The coverage of 95% intervals, with 30% of 2,000 rows held out and 8 of 300 columns selected.

    Four have effects, and the rest have none.
    """
    x, coef = rng.standard_normal((2000, 300)), np.r_[np.full(4, 0.15), np.zeros(296)]
    for family in ("cox", "negative-binomial", "gamma"):
        y, status = draw_outcome(family, x @ coef, rng)
        options = {"k": 8, "hold_out": 0.3, "seed": int(rng.integers(2**31))}
        result = dvs_mpi.screen(x, y, family, status=status, **options)
        for value, (low, high) in zip(coef[result.support], result.intervals, strict=True):
            yield {"family": family}, {"effect" if value else "null": low <= value <= high}


PARTS = {
    "recovery": (recovery, 100),
    "noise": (noise, 40),
    "intervals": (intervals, 300),
    "abess": (against_abess, 20),
}

if __name__ == "__main__":
    run_parts(PARTS, __doc__)
