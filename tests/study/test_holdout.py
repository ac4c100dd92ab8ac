"""The logistic refit and its AUC, against scikit-learn."""

import numpy as np
import pytest
from helpers import make_data
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from dvs_mpi.errors import InputError
from dvs_mpi.study.holdout import RIDGE, auc, fit_logistic, held_out_auc, split_rows


def reference():
    return LogisticRegression(C=1 / RIDGE, solver="newton-cholesky", tol=1e-12, max_iter=500)


@pytest.mark.parametrize("separated", [False, True])
def test_refit_equals_scikit_learn_and_stays_finite(separated):
    x, y, _ = make_data("binomial", rows=200, columns=6)
    event = x[:, 0] > 0.2 if separated else y == 1
    model = reference().fit(x, event)
    expected = np.r_[model.intercept_, model.coef_[0]]
    np.testing.assert_allclose(fit_logistic(x, event), expected, atol=1e-5)


def test_auc_counts_ties_as_half():
    rng = np.random.default_rng(0)
    event = rng.random(300) < 0.3
    scores = rng.integers(0, 4, 300) + 1.0 * event
    assert auc(scores, event) == pytest.approx(roc_auc_score(event, scores), abs=1e-12)


def test_held_out_auc_ignores_units_copies_and_constants():
    x, y, _ = make_data("binomial", rows=400, columns=5)
    training, held_out = np.arange(300), np.arange(300, 400)
    model = make_pipeline(StandardScaler(), reference()).fit(x[training], y[training])
    expected = roc_auc_score(y[held_out], model.decision_function(x[held_out]))
    awkward = np.c_[x * 1e-3 + 1e4, x[:, 0], np.arange(400) >= 350]
    assert held_out_auc(awkward, y == 1, training, held_out) == pytest.approx(expected, abs=1e-3)
    assert held_out_auc(x[:, :0], y == 1, training, held_out) == 0.5


def test_each_class_gives_up_its_share():
    event, rng = np.arange(100) < 30, np.random.default_rng(0)
    training, held_out = split_rows(event, 0.2, rng)
    assert sorted([*training, *held_out]) == list(range(100))
    assert (len(held_out), event[held_out].sum()) == (20, 6)
    with pytest.raises(InputError, match="class of 30 rows"):
        split_rows(event, 0.01, rng)
