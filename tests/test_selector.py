import numpy as np
import pandas as pd
import pytest
from helpers import make_data
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from dvs_mpi import DVSSelector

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
    with pytest.warns(UserWarning, match="max-k"):
        DVSSelector("poisson", max_k=2).fit(x, y)
