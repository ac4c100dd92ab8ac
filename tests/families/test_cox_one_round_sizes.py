"""One round's Cox coefficients for rare and skewed columns: near the exact ones, or in doubt."""

import numpy as np
import pytest

import dvs_mpi

ROWS = 3000
COLUMNS = {
    "normal": lambda rng: (rng.standard_normal(ROWS), 0.3),
    "rare": lambda rng: (rng.random(ROWS) < 0.01, 2.5),
    "skewed": lambda rng: (rng.lognormal(0, 2, ROWS), 0.05),
}


def fits(kind, seed, **options):
    """One round's coefficient of the first column over the exact one, and whether it doubts it."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((ROWS, 200))
    x[:, 0], effect = COLUMNS[kind](rng)
    death, end = (
        rng.exponential(np.exp(-effect * x[:, 0] - 0.4 * x[:, 1])),
        rng.exponential(3, ROWS),
    )
    given = x, np.minimum(death, end), "cox"
    found = dvs_mpi.screen(*given, status=death < end, **options)
    exact = dvs_mpi.screen(*given, status=death < end, refine=True, keep=[0, 1], k=0)
    return found.coef[0] / exact.coef[0] if 0 in found.support else np.nan, any(
        "--refine" in each or "refine=" in each for each in found.warnings
    )


@pytest.mark.parametrize("seed", range(3))
def test_one_shard_gives_a_skewed_column_its_exact_coefficient(seed):
    assert fits("skewed", seed)[0] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("kind", "options"),
    [("rare", {}), ("skewed", {}), ("skewed", {"cluster": np.arange(ROWS) // 2})],
)
def test_a_coefficient_that_is_far_off_gets_a_warning(kind, options):
    runs = [fits(kind, seed, shards=8, **options) for seed in range(8)]
    far_off = [has_doubts for ratio, has_doubts in runs if abs(ratio - 1) > 0.2]
    assert far_off and all(far_off)


def test_ordinary_columns_get_none():
    for seed in range(5):
        assert fits("normal", seed, shards=8) == (pytest.approx(1, abs=0.05), False)
