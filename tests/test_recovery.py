"""A floor on how often the selection is exactly the true model.

Each kind of response is drawn on each design. The shards are so small that the pilot misses true
columns, and there are too many columns for the round to carry the whole Hessian. So the answer
depends on the rules that make up for both, and a change that weakens one lowers the counts here.
"""

import numpy as np
import pytest
from scipy.special import ndtri

from dvs_mpi import screen

ROWS, COLUMNS, SHARDS, TRUE_COLUMNS = 1500, 520, 15, 8
DESIGNS = (
    "independent",
    "neighbours",
    "masked pairs",
    "common causes",
    "heavy tails",
    "genotypes",
    "shard means",
)
# The family that is fitted, and the least effect of a column's standard deviation.
RESPONSES = {
    "normal": ("gaussian", 0.25),
    "outliers": ("gaussian", 0.4),
    "binary": ("binomial", 0.65),
    "counts": ("poisson", 0.2),
    "overdispersed counts": ("poisson", 0.25),
    "negative binomial": ("negative-binomial", 0.27),
    "amounts": ("gamma", 0.18),
    "survival": ("cox", 0.3),
    "unknown link": ("single-index", 0.3),
}
# The exact recoveries of the release 44f2ad7, in the order of DESIGNS and of RESPONSES.
# Raise them when the method gets better.
RELEASED = {
    "one round": ([7, 8, 3, 8, 8, 7, 4], [5, 5, 6, 7, 3, 0, 6, 6, 7]),
    "refined": ([9, 9, 9, 9, 9, 9, 9], [7, 7, 7, 7, 7, 7, 7, 7, 7]),
}
# Rounding, or a change of no consequence, may tip a few close calls.
MARGIN_IN_ALL = 3
MARGIN_OF_EACH = 2


def correlated_neighbours(correlation, rng):
    """Standard normal columns that follow an AR(1) process."""
    columns = rng.standard_normal((COLUMNS, ROWS))
    for j in range(1, COLUMNS):
        columns[j] = correlation * columns[j - 1] + np.sqrt(1 - correlation**2) * columns[j]
    return columns.T.copy()


def draw_columns(design, rng):
    if design in ("neighbours", "masked pairs"):
        return correlated_neighbours(0.8, rng)
    if design == "genotypes":
        cut = ndtri(rng.uniform(0.05, 0.5, COLUMNS))
        first, second = (correlated_neighbours(0.7, rng) < cut for _ in range(2))
        return first.astype(np.int8) + second
    if design == "heavy tails":
        return rng.standard_t(4, (ROWS, COLUMNS))
    x = rng.standard_normal((ROWS, COLUMNS))
    if design == "common causes":
        x += rng.standard_normal((ROWS, 5)) @ rng.standard_normal((5, COLUMNS)) / np.sqrt(5)
    if design == "shard means":
        x += np.repeat(rng.normal(0, 0.7, (SHARDS, COLUMNS)), ROWS // SHARDS, axis=0)
    return x


def draw_model(design, rng):
    """The true columns, and their effects as multiples of the least one."""
    sizes = rng.uniform(1, 2, TRUE_COLUMNS)
    if design == "masked pairs":  # neighbours with opposite effects, each of which is weak alone
        firsts = 2 * rng.choice(COLUMNS // 2, TRUE_COLUMNS // 2, replace=False)
        return np.r_[firsts, firsts + 1], 1.5 * np.repeat([1, -1], TRUE_COLUMNS // 2) * sizes
    signs = rng.choice([-1, 1], TRUE_COLUMNS)
    return rng.choice(COLUMNS, TRUE_COLUMNS, replace=False), signs * sizes


def draw_response(response, eta, rng):
    """The response, and the options that go with it, as lists of shards."""
    mean = np.exp(eta)
    if response == "survival":
        death, end = rng.exponential(1 / mean), rng.exponential(3, ROWS)
        return np.split(np.minimum(death, end), SHARDS), {"status": np.split(death <= end, SHARDS)}
    draws = {
        "normal": lambda: rng.normal(eta),
        "outliers": lambda: eta + rng.standard_t(1.5, ROWS),
        "binary": lambda: rng.logistic(eta) > 0,
        "counts": lambda: rng.poisson(mean),
        "overdispersed counts": lambda: 4 * rng.poisson(mean),
        "negative binomial": lambda: rng.poisson(rng.gamma(2, mean / 2)),
        "amounts": lambda: rng.gamma(2, mean / 2),
        "unknown link": lambda: np.exp(2 * rng.normal(eta)),
    }
    return np.split(draws[response](), SHARDS), {}


def recoveries(refine, seed=0):
    """For each design (a row) and response (a column), whether the true model was selected."""
    exact = np.zeros((len(DESIGNS), len(RESPONSES)), bool)
    for row, design in enumerate(DESIGNS):
        rng = np.random.default_rng([seed, row])
        x = draw_columns(design, rng)
        for column, (response, (family, least)) in enumerate(RESPONSES.items()):
            true, effects = draw_model(design, rng)
            standard = (x[:, true] - x[:, true].mean(axis=0)) / x[:, true].std(axis=0)
            y, options = draw_response(response, standard @ (least * effects), rng)
            result = screen(np.split(x, SHARDS), y, family, refine=refine, **options)
            exact[row, column] = set(result.support) == set(true)
    return exact


@pytest.mark.parametrize("setting", RELEASED)
def test_the_true_model_is_selected_about_as_often_as_by_the_release(setting):
    exact = recoveries(refine=setting == "refined")
    by_design, by_response = RELEASED[setting]
    counts = [*exact.sum(axis=1), *exact.sum(axis=0)]
    worse = [
        f"{name}: {now}, from {before}"
        for name, now, before in zip(
            [*DESIGNS, *RESPONSES], counts, [*by_design, *by_response], strict=True
        )
        if now < before - MARGIN_OF_EACH
    ]
    assert worse == []
    assert exact.sum() >= sum(by_design) - MARGIN_IN_ALL
