"""The paper's six simulation cases. Any rank can make any shard, alone."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi.errors import InputError
from dvs_mpi.matrix import DenseMatrix
from dvs_mpi.model.shard import Shard, part
from dvs_mpi.study.terms import ExtraTerms

PAPER_ROWS = 3000
PAPER_COLUMNS = 6000
PAPER_SHARDS = (10, 30, 50)
SHARED_FACTORS = 5  # Case 1.1: the true columns' factors, which every other column shares
RECURSION_STRETCH = 48
AR_RANGE = (0.2, 0.3)  # each shard draws its own autocorrelation from this range
LARGEST_NORM = 1.25
NOISE_SHAPE = 2.0
MEAN_FOLLOW_UP = 3.0


@dataclass(frozen=True)
class Case:
    name: str
    family: str
    design: str  # "independent", "autoregressive" or "confounded"
    leading_coef: tuple[float, ...]  # the other coefficients are zero

    @property
    def support(self) -> Indices:
        return np.flatnonzero(self.leading_coef)

    def with_family(self, family: str) -> Case:
        """The same columns. Large coefficients are scaled down, as a log link needs."""
        if family == self.family:
            return self
        coef = np.array(self.leading_coef) / max(1.0, math.hypot(*self.leading_coef) / LARGEST_NORM)
        return replace(self, family=family, leading_coef=tuple(coef.tolist()))


CASES = {
    case.name: case
    for case in (
        Case("1.1", "gaussian", "confounded", (2, 4, 6, 8, 10)),
        Case("1.2", "gaussian", "autoregressive", (0.25, -0.5, 1, 0.3, -0.2)),
        Case("2.1", "binomial", "independent", (0, 1.5, 0, 2, 0, -0.6)),
        Case("2.2", "binomial", "autoregressive", (0, 1.5, 0, 2, 0, -0.6)),
        Case("3.1", "poisson", "independent", (0, 0.8, -0.6, 0, 0.5)),
        Case("3.2", "poisson", "autoregressive", (0, 0.8, -0.6, 0, 0.5)),
    )
}


def make_shard(
    case: Case,
    index: int,
    n_shards: int,
    n_rows: int = PAPER_ROWS,
    n_columns: int = PAPER_COLUMNS,
    seed: int | tuple[int, ...] = 0,
    extra: ExtraTerms | None = None,
) -> Shard:
    """Shard `index` of a data set with `n_rows` rows in all."""
    leading = len(case.leading_coef)
    if n_columns < leading:
        raise InputError(f"case {case.name} needs at least {leading} columns, not {n_columns}")
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(index,)))
    rows = part(n_rows, n_shards, index)
    x = rng.standard_normal((rows.stop - rows.start, n_columns))
    if case.design == "autoregressive":
        correlate_neighbours(x, rng.uniform(*AR_RANGE))
    elif case.design == "confounded":
        factors, others = x[:, :SHARED_FACTORS], x[:, SHARED_FACTORS:]
        others += factors.sum(axis=1, keepdims=True)
        others /= 2
        factors += rng.standard_normal(factors.shape)
        factors /= np.sqrt(2)
    eta, kinds = x[:, :leading] @ case.leading_coef, {}
    if extra is not None:
        eta, kinds = eta + extra.apply(x), extra.kinds
    response, status = draw_outcome(case.family, eta, rng)
    source = f"case {case.name}, shard {index}"
    return Shard(DenseMatrix(x), response, source=source, status=status, kinds=kinds)


def correlate_neighbours(x: Floats, rho: float) -> None:
    """Turn independent standard normal columns into an AR(1) sequence, in place."""
    x[:, 1:] *= np.sqrt(1 - rho**2)
    # A short stretch of the recursion is a product with a triangle of powers of rho.
    lags = np.arange(RECURSION_STRETCH + 1)
    powers = np.triu(rho ** np.abs(lags - lags[:, None]))
    for start in range(0, x.shape[1], RECURSION_STRETCH):
        stretch = x[:, start : start + RECURSION_STRETCH + 1]
        stretch[:] = stretch @ powers[: stretch.shape[1], : stretch.shape[1]]


def draw_response(family: str, eta: Floats, rng: np.random.Generator) -> Floats:
    """A response with linear predictor `eta`; Gaussian noise has variance 1."""
    if family == "gaussian":
        return eta + rng.standard_normal(len(eta))
    if family == "binomial":
        return (rng.logistic(size=len(eta)) < eta).astype(np.float64)
    if family == "single-index":  # no link suits it, and its tails have no mean
        return np.exp(np.arcsinh(2 * eta + rng.standard_cauchy(len(eta)))) ** 3
    if family == "cox":  # Weibull times, whose hazard rises
        return (rng.exponential(size=len(eta)) / np.exp(eta)) ** (1 / NOISE_SHAPE)
    mean = np.exp(eta)
    if family != "poisson":
        mean = rng.gamma(NOISE_SHAPE, mean / NOISE_SHAPE)
    return mean if family == "gamma" else rng.poisson(mean).astype(np.float64)


def draw_outcome(
    family: str, eta: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats | None]:
    """The response and, for survival times, of which about a quarter are censored, the status."""
    response = draw_response(family, eta, rng)
    if family != "cox":
        return response, None
    ends = rng.exponential(MEAN_FOLLOW_UP, len(eta))
    return np.minimum(response, ends), (response <= ends).astype(np.float64)
