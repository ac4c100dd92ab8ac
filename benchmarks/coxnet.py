"""Held-out Harrell's C of `cv=5` on SurvSet's tables, against scikit-survival's Coxnet.

The tables are all those with one row for each person, at most 10,000 rows, at least 10 predictors
and at least 100 events. Both methods see the same three quarters of the rows, with text columns as
indicators and gaps filled by the mean. Coxnet gets standardised columns and 30 penalties, and is
refitted at the one with the best mean C in 5 folds, as its manual does it.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from sklearn.model_selection import KFold
from sksurv.linear_model import CoxnetSurvivalAnalysis
from sksurv.metrics import concordance_index_censored
from sksurv.util import Surv
from SurvSet.data import SurvLoader

import dvs_mpi
from dvs_mpi._util.tables import markdown_table

MOST_ROWS, FEWEST_PREDICTORS, FEWEST_EVENTS = 10_000, 10, 100


def tables():
    loader = SurvLoader()
    for name in loader.df_ds.ds:
        frame = loader.load_dataset(name)["df"]
        x = frame.filter(regex="^(num|fac)_")
        is_large = x.shape[1] >= FEWEST_PREDICTORS and frame.event.sum() >= FEWEST_EVENTS
        if is_large and "time2" not in frame and len(frame) <= MOST_ROWS:
            x = pd.get_dummies(x, drop_first=True).astype(float)
            yield name, x.fillna(x.mean()).to_numpy(), Surv.from_dataframe("event", "time", frame)


def harrells_c(y, risk) -> float:
    return concordance_index_censored(y["event"], y["time"], risk)[0]


def coxnet(x, y, seed: int) -> np.ndarray:
    """Its coefficients, for the columns as they are."""
    spread = np.where(x.std(axis=0) > 0, x.std(axis=0), np.inf)
    z = (x - x.mean(axis=0)) / spread
    whole = CoxnetSurvivalAnalysis(n_alphas=30, alpha_min_ratio=0.01, max_iter=1000).fit(z, y)
    scores = np.zeros(len(whole.alphas_))
    for train, test in KFold(5, shuffle=True, random_state=seed).split(z):
        path = CoxnetSurvivalAnalysis(alphas=whole.alphas_, max_iter=1000).fit(z[train], y[train])
        own = [harrells_c(y[test], risk) for risk in (z[test] @ path.coef_).T]
        scores += np.pad(own, (0, len(scores) - len(own)), "edge")  # a path may end early
    return whole.coef_[:, np.argmax(scores)] / spread


def compare(x, y, seed: int, split: int) -> tuple[float, float]:
    test = np.random.default_rng([seed, split]).permutation(len(y)) < len(y) // 4
    ours = dvs_mpi.screen(x[~test], y[~test], "cox", cv=5, seed=split)
    theirs = coxnet(x[~test], y[~test], split)
    risks = x[test][:, ours.support] @ ours.coef, x[test] @ theirs
    return harrells_c(y[test], risks[0]), harrells_c(y[test], risks[1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--splits", type=int, default=4)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    rows, means = [], []
    for name, x, y in tables():
        own, theirs = np.array([compare(x, y, args.seed, at) for at in range(args.splits)]).T
        means.append((own.mean(), theirs.mean()))
        figures = {"ours": own.mean(), "Coxnet": theirs.mean(), "difference": np.mean(own - theirs)}
        figures["its error"] = np.std(own - theirs, ddof=1) / np.sqrt(args.splits)
        label = {"table": "{}, {:,} x {:,}".format(name, *x.shape)}
        rows.append(label | {key: f"{value:.3f}" for key, value in figures.items()})
    own, theirs = np.array(means).T
    print(markdown_table(rows))
    print(
        f"\nOver {len(rows)} tables, the mean C is {own.mean():.4f} against {theirs.mean():.4f}. "
        f"Ours is over 0.01 behind on {np.sum(own < theirs - 0.01)}, and over 0.01 ahead on "
        f"{np.sum(own > theirs + 0.01)}."
    )


if __name__ == "__main__":
    main()
