import numpy as np
import pytest
from scipy.stats import rankdata

from dvs_mpi._util.quantiles import Quantiles


def summarised(values, weights, cuts):
    parts = zip(np.array_split(values, cuts), np.array_split(weights, cuts), strict=True)
    return Quantiles.merged(Quantiles.of(*part).thinned() for part in parts)


def test_few_values_have_exact_midranks_and_a_weight_is_a_repeated_row():
    rng = np.random.default_rng(0)
    values, weights = rng.poisson(20, 300).astype(float), rng.integers(0, 4, 300)
    repeated = np.repeat(values, weights)
    ranks = summarised(values, weights.astype(float), 3).ranks(repeated)
    assert ranks == pytest.approx((rankdata(repeated) - 0.5) / len(repeated))


@pytest.mark.parametrize("order", [np.sort, np.asarray])
def test_thinned_summaries_give_close_ranks_that_no_transformation_changes(order):
    values, weights = order(np.random.default_rng(1).standard_normal(30_000)), np.ones(30_000)
    summary = summarised(values, weights, 7)
    assert len(summary.values) <= 7 * 512
    assert summary.ranks(values) == pytest.approx(rankdata(values) / 30_000, abs=1.5e-3)
    assert summary.at(np.array([0.0, 1.0])).tolist() == [values.min(), values.max()]
    bent = np.exp(3 * values)
    assert np.array_equal(summarised(bent, weights, 7).ranks(bent), summary.ranks(values))
