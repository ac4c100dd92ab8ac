"""Whether answers can be trusted: heavy tails, sites, intervals, alternatives and many signals."""

from itertools import product

from replicating import run_parts

# isort: split
import designs
import numpy as np
from scipy import sparse

import dvs_mpi
from dvs_mpi.study.cases import correlate_neighbours, draw_response

FAMILIES = ("gaussian", "binomial", "poisson")
SETTINGS = {"one round": {"shards": 10}, "refined": {"shards": 10, "refine": True}}
NOISES = {
    "normal": lambda rng, n: rng.standard_normal(n),
    "lognormal": lambda rng, n: rng.lognormal(size=n),
    "t3": lambda rng, n: rng.standard_t(3, n),
    "costs": lambda rng, n: rng.lognormal(0, 1.3, n) * (rng.random(n) < 0.3),
}


def word_counts(rng, n_rows=2000, n_words=5000):
    """Zipf's law, documents of unequal length, and words that come in bursts."""
    rates = np.outer(rng.lognormal(0, 0.8, n_rows), 8 / np.arange(10, n_words + 10))
    counts = sparse.csr_array((rng.random(rates.shape) < rates).astype(np.float64))
    counts.data = rng.zipf(3, counts.nnz).astype(np.float64)
    return counts


def rare_ones(rng, n_rows):
    return sparse.random(n_rows, 5000, 0.002, "csr", random_state=rng, data_rvs=np.ones)


COLUMNS = {
    "rare": lambda rng: rare_ones(rng, 20_000),
    "rarer": lambda rng: rare_ones(rng, 3000),
    "sparse": lambda rng: sparse.random(5000, 3000, 0.01, "csr", random_state=rng),
    "text": word_counts,
    "dense": lambda rng: rng.standard_normal((2000, 1500)),
}


def found_and_false(result, true, setting):
    found = len(set(result.support.tolist()) & set(true.tolist()))
    return {f"{setting}: found": found, f"{setting}: false": len(result.support) - found}


def noise(rng):
    """False columns a run, where the response is pure noise."""
    for kind, make in COLUMNS.items():
        x = make(rng)
        responses = {name: draw(rng, x.shape[0]) for name, draw in NOISES.items()}
        for setting, options in SETTINGS.items():
            sizes = {n: len(dvs_mpi.screen(x, y, **options).support) for n, y in responses.items()}
            yield {"columns": kind, "setting": setting}, sizes


def power(rng):
    """Five columns with a z of 7; `plain` counts those that pay their price by least squares."""
    for kind, make in COLUMNS.items():
        x = make(rng)
        n_rows, n_columns = x.shape
        filled = np.asarray((x != 0).sum(axis=0)).ravel()
        true = rng.choice(np.flatnonzero(filled >= min(20, np.median(filled))), 5, replace=False)
        own = sparse.csc_array(x[:, true]).toarray()
        own -= own.mean(axis=0)
        for name, draw in NOISES.items():
            errors = draw(rng, n_rows)
            y = own @ (7 / np.linalg.norm(own, axis=0)) + errors / errors.std()
            inverse = np.linalg.inv(own.T @ own)
            gains = (inverse @ (y @ own)) ** 2 / (2 * inverse.diagonal())
            figures = {"plain": np.sum(gains > np.log(n_rows * n_columns**0.5))}
            for setting, options in SETTINGS.items():
                figures |= found_and_false(dvs_mpi.screen(x, y, **options), true, setting)
            yield {"columns": kind, "noise": name}, figures


def gross(rng):
    """Five effects among 1,500 columns of 4,000 rows, where one response has been replaced."""
    x, true = rng.standard_normal((4000, 1500)), rng.choice(1500, 5, replace=False)
    for family, value in product(("gaussian", "poisson"), (100, 1e4, 1e9)):
        y, figures = draw_response(family, x[:, true] @ np.full(5, 0.2), rng), {}
        y[rng.integers(4000)] = value
        for setting, options in SETTINGS.items():
            figures |= found_and_false(dvs_mpi.screen(x, y, family, **options), true, setting)
        yield {"family": family, "value": f"{value:g}"}, figures


def sites(rng):
    """Exact recovery of 5 in 1,500 AR(0.5) columns, at unequal sites of 4,000 rows in all.

    Sites differ in level and in their columns' means. One has 4 rows, and one has no events.
    """
    for family, count in product(FAMILIES, (5, 15, 50)):
        shares = rng.lognormal(0, 0.7, count - 1)
        sizes = rng.permutation(
            [4, *(4 + rng.multinomial(4000 - 4 * count, shares / shares.sum()))]
        )
        true, tables, responses = np.sort(rng.choice(1500, 5, replace=False)), [], []
        coef = rng.choice([-1, 1], 5) * {"gaussian": 0.3, "binomial": 0.5, "poisson": 0.25}[family]
        for size in sizes:
            x = rng.standard_normal((size, 1500))
            correlate_neighbours(x, 0.5)
            tables.append(x + rng.normal(0, 0.7, 1500))
            responses.append(draw_response(family, tables[-1][:, true] @ coef + rng.normal(), rng))
        responses[np.argsort(sizes)[1]][:] *= family == "gaussian"
        pooled = np.vstack(tables), np.concatenate(responses), family
        labels, figures = np.repeat(np.arange(count), sizes), {}
        for setting, refine in (("one round", False), ("refined", True)):
            runs = {
                "files": dvs_mpi.screen(
                    tables, responses, family, site_effects=True, refine=refine
                ),
                "column": dvs_mpi.screen(*pooled, site=labels, shards=10, refine=refine),
            }
            figures |= {f"{setting}: {k}": np.array_equal(r.support, true) for k, r in runs.items()}
        plain = dvs_mpi.screen(tables, responses, family)
        figures["advised without"] = any("site_effects" in each for each in plain.warnings)
        yield {"family": family, "sites": count}, figures


def intervals(rng):
    """The coverage of 95% intervals, with 30% of 2,000 rows held out and 8 of 300 columns selected.

    Four have effects so weak that each is selected about half of the time; the rest have none.
    """
    dense, coef = rng.standard_normal((2000, 300)), np.r_[np.full(4, 0.07), np.zeros(296)]
    rare = (rng.random(dense.shape) < 0.05).astype(np.float64)
    eta = dense @ coef
    cases = {
        "normal": (dense, eta + rng.standard_normal(2000), "gaussian"),
        "lognormal": (dense, eta + rng.lognormal(size=2000) / 2, "gaussian"),
        "costs": (dense, eta + NOISES["costs"](rng, 2000) / 3, "gaussian"),
        "lognormal, 5% ones": (rare, rare @ coef + rng.lognormal(size=2000) / 8, "gaussian"),
        "unequal variance": (
            dense,
            eta + rng.normal(0, np.exp(dense[:, 0] / 2 - 0.25)),
            "gaussian",
        ),
        "skewed and unequal": (
            dense,
            eta + (rng.lognormal(size=2000) - np.e**0.5) * np.exp(dense[:, 0] / 3) / 2,
            "gaussian",
        ),
        "binomial": (dense / 2, draw_response("binomial", eta * 2, rng), "binomial"),
        "poisson": (dense, draw_response("poisson", eta, rng), "poisson"),
        "overdispersed": (dense, rng.poisson(np.exp(1 + eta) * rng.gamma(1, 1, 2000)), "poisson"),
    }
    for name, (x, y, family) in cases.items():
        result = dvs_mpi.screen(x, y, family, k=8, hold_out=0.3, seed=int(rng.integers(2**31)))
        truth = coef[result.support] * (4 if family == "binomial" else 1)
        for value, (low, high) in zip(truth, result.intervals, strict=True):
            yield {"response": name}, {"weak" if value else "null": low <= value <= high}


def alternatives(rng):
    """Ten of 2,000 variants in 4,000 people, in tightly linked blocks of 20 with duplicates."""
    haplotypes = np.empty((2, 4000, 100, 20), dtype=bool)
    haplotypes[..., 0] = rng.random((2, 4000, 100)) < rng.uniform(0.1, 0.5, 100)
    for at in range(1, 20):
        changes = rng.choice([0, 0.002, 0.01, 0.05], 100)
        haplotypes[..., at] = haplotypes[..., at - 1] ^ (rng.random((2, 4000, 100)) < changes)
    x = haplotypes.sum(axis=0, dtype=np.int8).reshape(4000, -1)
    for family, size in zip(FAMILIES, (0.15, 0.35, 0.14), strict=True):
        true = 20 * rng.choice(100, 10, replace=False) + rng.integers(20, size=10)
        own = (x[:, true] - x[:, true].mean(axis=0)) / x[:, true].std(axis=0)
        y = draw_response(family, own @ rng.choice([-size, size], 10), rng)
        result = dvs_mpi.screen(x, y, family, shards=10, refine=True)
        listed = [j for each in result.alternatives for j in each]
        yield (
            {"family": family},
            {
                "selected": np.isin(true, result.support).mean(),
                "selected or listed": np.isin(true, [*result.support, *listed]).mean(),
                "a list's length": len(listed) / len(result.support),
            },
        )


def many(rng):
    """200 signals in 20,000 x 5,000. One round has a pilot of 5,000 rows."""
    for kind in designs.MANY_COLUMNS:
        x = designs.make_many_columns(kind, (20_000, 5000), rng)
        for family in FAMILIES:
            y, true = designs.make_many_response(family, x, 200, rng)
            once, refined = (dvs_mpi.screen(x, y, family, refine=each) for each in (False, True))
            figures = found_and_false(once, true, "one round")
            if not np.array_equal(once.support, true):
                figures["warned"] = any("refine" in each for each in once.warnings)
            figures |= found_and_false(refined, true, "refined") | {"rounds": refined.rounds}
            yield {"columns": kind, "family": family}, figures


PARTS = {
    "noise": (noise, 40),
    "power": (power, 40),
    "gross": (gross, 10),
    "sites": (sites, 30),
    "intervals": (intervals, 300),
    "alternatives": (alternatives, 40),
    "many": (many, 2),
}

if __name__ == "__main__":
    run_parts(PARTS, __doc__)
