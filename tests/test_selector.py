import numpy as np
import pandas as pd
import pytest
from helpers import make_data
from scipy import sparse
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from dvs_mpi import DVSSelector, InputError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@parametrize_with_checks([DVSSelector(), DVSSelector(k=1, refine=True)])
def test_scikit_learns_estimator_checks(estimator, check):
    check(estimator)


def test_a_grid_search_over_a_pipeline_keeps_data_frame_names():
    x, y, support = make_data("binomial")
    frame = pd.DataFrame(x).add_prefix("gene")
    pipeline = make_pipeline(
        DVSSelector(shards=2).set_output(transform="pandas"), LogisticRegression()
    )
    search = GridSearchCV(pipeline, {"dvsselector__k": [1, 3]}, cv=3)
    search.fit(frame, np.where(y == 1, "ill", "well"))
    names = [f"gene{j}" for j in support]
    assert search.best_params_ == {"dvsselector__k": 3}
    assert search.best_estimator_[-1].feature_names_in_.tolist() == names
    assert search.best_estimator_[0].result_.names == names
    assert search.best_estimator_[0].result_.family == "binomial"


def test_the_screened_set_and_the_results_warnings():
    x, y, support = make_data("poisson")
    kept = DVSSelector("poisson", max_k=8, screened=True).fit(x, y).get_support(indices=True)
    assert len(kept) == 8 and set(support) < set(kept)
    with pytest.warns(UserWarning, match="max_k"):
        DVSSelector("poisson", max_k=2).fit(x, y)


def test_classes_are_not_fitted_as_amounts_unasked():
    x, y, _ = make_data("gaussian")
    classes = np.digitize(y, [-1, 1])
    with pytest.warns(UserWarning, match="only 3 values"):
        DVSSelector().fit(x, classes)


def test_it_refuses_what_screen_refuses():
    x, y, _ = make_data("gaussian")
    frame, backwards = pd.DataFrame(x), pd.Series(y)[::-1]
    damaged = sparse.csr_matrix(x)
    damaged.indices[0] = 10**6
    cases = [
        ((frame, backwards), "same index in another order"),
        ((frame, y, backwards.abs()), "same index in another order"),
        ((np.ma.masked_less(x, -3), y), "masked values"),
        ((x, np.ma.masked_less(y, -3)), "masked values"),
        ((damaged, y), "damaged"),
        ((damaged.T, y[:40]), "damaged"),
    ]
    for arguments, message in cases:
        with pytest.raises(InputError, match=message):
            DVSSelector().fit(*arguments)


def test_covariates_and_trials():
    x, y, support = make_data("binomial")
    selector = DVSSelector().fit(x, 2 * y, trials=np.full(600, 2), covariates=x[:, support[0]])
    assert set(support[1:]) <= set(selector.get_support(indices=True)) - {support[0]}
    assert not selector.get_support()[support[0]]
    assert selector.result_.family == "binomial"


def test_survival_times_with_named_columns_or_as_records():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.standard_normal((300, 3)), columns=list("abc"))
    time, dead = rng.exponential(np.exp(-x.b)), rng.random(300) < 0.7
    table = pd.concat([pd.DataFrame({"dead": dead, "ward": np.arange(300) % 2}), x], axis=1)
    named = DVSSelector().fit(table, time, status="dead", site="ward")
    assert np.array_equal(named.transform(table), x[["b"]])
    records = np.rec.fromarrays([dead, time])
    result = DVSSelector().fit(x, records, site=table.ward).result_
    assert result.family == "cox" and result.coef == pytest.approx(named.result_.coef)
