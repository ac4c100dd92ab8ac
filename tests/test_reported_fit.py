"""One round's figures of fit are those of its coefficients, or it says that they may not be."""

import numpy as np
import pytest
from helpers import BASEHOCK, make_data, needs_basehock
from scipy import io, sparse
from sklearn.metrics import d2_log_loss_score, d2_tweedie_score

import dvs_mpi


def advice(result):
    return " ".join(warning for warning in result.warnings if "refine" in warning)


def long_documents(rng, n_rows=1400, n_words=700):
    """Words in bursts on two topics, where four documents are pasted files."""
    y = rng.random(n_rows) < 0.5
    rates = np.outer(rng.lognormal(0, 1.1, n_rows), rng.lognormal(-4, 1, n_words))
    rates *= np.exp(np.outer(y - 0.5, rng.normal(0, 3, n_words) * (rng.random(n_words) < 0.15)))
    x = rng.poisson(rates * rng.gamma(0.15, 1 / 0.15, rates.shape)).astype(float)
    x[rng.choice(n_rows, 4)] += 5 * rng.poisson(3 * x.mean(axis=0) ** 0.3, (4, n_words))
    return x, y


def test_long_documents_do_not_make_the_fit_look_perfect():
    for seed in range(3):
        x, y = long_documents(np.random.default_rng(seed))
        result = dvs_mpi.screen(x, y, "binomial", shards=4)
        true = d2_log_loss_score(y, result.predict(x))
        assert result.explained == pytest.approx(true, abs=0.15)
        assert max(result.importance) <= result.explained + 0.01


def test_a_gross_amount_calls_for_refinement_and_a_gross_count_does_not():
    x, counts, support = make_data("poisson", 2000, 100)
    amounts = np.random.default_rng(0).gamma(3, np.exp(x[:, support].sum(axis=1) / 3) / 3)
    counts[1234] = amounts[1234] = 1000
    assert "outlying rows" in advice(dvs_mpi.screen(x, amounts, "gamma", shards=8))
    result = dvs_mpi.screen(x, counts, "poisson", shards=8)
    true = d2_tweedie_score(counts, result.predict(x), power=1)
    assert result.explained == pytest.approx(true, abs=0.02)
    assert "outlying rows" not in advice(result)


@needs_basehock
def test_one_round_on_real_text_advises_refinement():
    data = io.loadmat(BASEHOCK)
    x, y = sparse.csr_array(data["X"]), data["Y"].ravel()
    for seed in (101, 108, 109):  # no column of these splits is in or out by a narrow margin
        rows = np.random.default_rng(seed).permutation(len(y))[:1400]
        result = dvs_mpi.screen(x[rows], y[rows], "binomial", shards=10, seed=seed)
        assert "more columns came close" in advice(result)
