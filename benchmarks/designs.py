"""Designs that are harder than the paper's, with the true columns at random places."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, ndtri

from dvs_mpi.study.cases import correlate_neighbours, draw_outcome, draw_response

# Coefficients for columns of unit variance: each lies between 1 and 2 times this.
SMALLEST_EFFECT = {"gaussian": 0.15, "binomial": 0.4, "poisson": 0.13}


@dataclass(frozen=True)
class HardDesign:
    columns: str
    families: tuple[str, ...] = ("gaussian", "binomial", "poisson")
    n_true: int = 8
    effect: float = 1.0  # makes up for the information that correlation or rarity takes away
    positives: float | None = None


DESIGNS = {
    "ar-0.8": HardDesign("autoregressive", effect=1.3),
    "factors": HardDesign("factors", effect=1.4),
    "20-true": HardDesign("independent", n_true=20),
    "heavy-tails": HardDesign("heavy"),
    "5%-positives": HardDesign("independent", ("binomial",), 5, 1.6, positives=0.05),
    "genotypes": HardDesign("genotypes"),
    "shard-means": HardDesign("shard-means"),
    "noise": HardDesign("autoregressive", n_true=0),
}


def make_columns(kind: str, shape: tuple[int, int], n_shards: int, rng: np.random.Generator):
    n_rows, n_columns = shape
    x = rng.standard_normal(shape)
    if kind == "autoregressive":
        correlate_neighbours(x, 0.8)
    elif kind == "factors":  # five factors carry half of the variance
        x += rng.standard_normal((n_rows, 5)) @ rng.standard_normal((5, n_columns)) / np.sqrt(5)
        x /= np.sqrt(2)
    elif kind == "heavy":  # Student's t with 4 degrees of freedom
        x /= np.sqrt(rng.standard_gamma(2.0, shape, dtype=np.float32))
    elif kind == "genotypes":  # two haplotypes with linkage; allele frequencies 0.05 to 0.5
        other = rng.standard_normal(shape)
        correlate_neighbours(x, 0.7)
        correlate_neighbours(other, 0.7)
        cut = ndtri(rng.uniform(0.05, 0.5, n_columns))
        return (x < cut).astype(np.int8) + (other < cut)
    elif kind == "shard-means":
        for rows in np.array_split(x, n_shards):
            rows += rng.normal(0, 0.7, n_columns)
    return x


def make_response(design: HardDesign, family: str, x: np.ndarray, rng: np.random.Generator):
    """The response and the sorted true columns."""
    support = np.sort(rng.choice(x.shape[1], design.n_true, replace=False))
    signs = rng.choice([-1, 1], design.n_true)
    coef = signs * rng.uniform(1, 2, design.n_true) * SMALLEST_EFFECT[family] * design.effect
    true = x[:, support].astype(np.float64)
    eta = (true - true.mean(axis=0)) / true.std(axis=0) @ coef
    if design.positives is not None:
        eta += brentq(lambda shift: expit(eta + shift).mean() - design.positives, -30, 30)
    return draw_response(family, eta, rng), support


def make_data(name: str, family: str, shape: tuple[int, int], n_shards: int, seed):
    rng = np.random.default_rng(seed)
    x = make_columns(DESIGNS[name].columns, shape, n_shards, rng)
    return x, *make_response(DESIGNS[name], family, x, rng)


# Hundreds of signals: the size of each, for columns of unit variance.
MANY_EFFECT = {"gaussian": 0.08, "binomial": 0.3, "poisson": 0.06}
MANY_COLUMNS = ("autoregressive", "blocks", "genotypes")
BLOCK_WIDTH = 20


def make_many_columns(kind: str, shape: tuple[int, int], rng: np.random.Generator):
    """float32 columns: AR(0.5), blocks that correlate at 0.5, or 0/1/2 counts in linkage."""
    x = np.empty(shape, np.float32)
    cut = ndtri(rng.uniform(0.05, 0.5, shape[1]))
    for rows in np.array_split(x, max(1, x.size // 2**22)):
        rows[:] = rng.standard_normal(rows.shape, np.float32)
        if kind == "autoregressive":
            correlate_neighbours(rows, 0.5)
        elif kind == "blocks":
            shared = rng.standard_normal((len(rows), -(-shape[1] // BLOCK_WIDTH)), np.float32)
            rows += np.repeat(shared, BLOCK_WIDTH, axis=1)[:, : shape[1]]
            rows /= np.sqrt(2)
        else:
            other = rng.standard_normal(rows.shape, np.float32)
            correlate_neighbours(rows, 0.9)
            correlate_neighbours(other, 0.9)
            rows[:] = (rows < cut).astype(np.int8) + (other < cut)
    return x


def make_many_response(family: str, x: np.ndarray, n_true: int, rng: np.random.Generator):
    """Effects shrink beyond 200 signals, so that they explain as much together."""
    support = np.sort(rng.choice(x.shape[1], n_true, replace=False))
    true = x[:, support]
    size = MANY_EFFECT[family] * min(1, np.sqrt(200 / n_true))
    coef = rng.choice([-1, 1], n_true) * size / true.std(axis=0, dtype=np.float64)
    eta = (true @ coef.astype(np.float32)).astype(np.float64)
    return draw_response(family, eta - eta.mean(), rng), support


# Beyond the paper's models: each name's family. Groups have 5 neighbouring columns, and the last
# 100 columns of the factors' table are codes for 2 to 50 levels.
MODELS = {
    **{family: family for family in ("cox", "negative-binomial", "gamma", "single-index")},
    "cox, late entry": "cox",
    "groups": "gaussian",
    "groups, binomial": "binomial",
    "factors": "gaussian",
}
WITH_ADELIE = ("cox", "cox, late entry", "groups", "groups, binomial")
WITH_ABESS = ("cox", "groups", "groups, binomial", "gamma")


def on_the_age_scale(eta: np.ndarray, rng: np.random.Generator):
    """Entry at 40 to 70, under a hazard that doubles in 7 years: entry, exit and the status.

    About a quarter are censored, as `draw_outcome` has it.
    """
    entry = rng.uniform(40, 70, len(eta))
    death = 10 * np.log(np.exp(entry / 10) + 400 * rng.exponential(np.exp(-eta)))
    time = np.minimum(death, entry + rng.exponential(30, len(eta)))
    return entry, time, (time == death).astype(np.float64)


def make_model(name, rng, n_rows=4000, n_columns=1500, n_true=5):
    """AR(0.5) columns with effects of about 0.3: x, y, the family, options and the true columns."""
    x, given = rng.standard_normal((n_rows, n_columns)), {}
    correlate_neighbours(x, 0.5)
    true = rng.choice(n_columns, n_true, replace=False)
    if name.startswith("groups"):
        given["groups"] = np.arange(n_columns) // 5
        true = (5 * rng.choice(n_columns // 5, (n_true, 1), replace=False) + np.arange(5)).ravel()
    effects = rng.uniform(0.25, 0.35, len(true)) * rng.choice([-1, 1], len(true))
    parts = x[:, true] * effects
    if name == "factors":
        given["factors"] = coded = list(range(n_columns - 100, n_columns))
        counts = rng.permutation(np.linspace(2, 50, 100).astype(int))
        for j, count in zip(coded, counts, strict=True):
            x[:, j] = rng.choice(count, n_rows, p=rng.dirichlet(np.full(count, 2.0)))
        small = rng.choice(np.array(coded)[counts <= 8], min(2, n_true), replace=False)
        true = np.append(rng.choice(coded[0], n_true - len(small), replace=False), small)
        parts = x[:, true] * effects
        for at, j in enumerate(small, n_true - len(small)):
            levels = rng.standard_normal(50)[x[:, j].astype(int)]
            parts[:, at] = levels * effects[at] / levels.std()
    if name == "cox, late entry":
        entry, y, status = on_the_age_scale(parts.sum(axis=1), rng)
        return x, y, "cox", {"status": status, "entry": entry}, np.sort(true)
    y, status = draw_outcome(MODELS[name], parts.sum(axis=1), rng)
    return x, y, MODELS[name], given if status is None else {"status": status}, np.sort(true)
