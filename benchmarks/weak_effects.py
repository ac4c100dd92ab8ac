"""Data with many weak effects of a known size, and how a selection from them is scored."""

from dataclasses import dataclass

import numpy as np
from designs import make_columns

from dvs_mpi.study.cases import correlate_neighbours, draw_outcome

# What one row tells about a coefficient, for a column of unit variance and a linear predictor
# near zero. It turns an effect's z into a coefficient.
INFORMATION = {
    "gaussian": 1.0,
    "binomial": 0.2,
    "poisson": 1.0,
    "negative-binomial": 0.66,
    "gamma": 2.0,
    "cox": 0.7,
    "single-index": 0.5,
}
RARE_EVENTS = -3.0  # the intercept at which a twentieth of the rows have an event
LEAST_CORRELATION = 0.5  # of an alternative, as in the results
N_SITES = 8
GROUP_WIDTH = 5


@dataclass(frozen=True)
class Case:
    columns: str = "independent"
    response: str = "gaussian"  # a family, or one of the special cases in `_outcome`
    n_true: int = 100
    n_rows: int = 4000
    n_columns: int = 1500
    z: float = 4.0  # of each effect, if the true columns were known
    cluster_size: int = 1

    @property
    def family(self) -> str:
        special = {"lognormal": "gaussian", "rare events": "binomial", "rare counts": "poisson"}
        return special.get(self.response, self.response.removeprefix("overdispersed "))


@dataclass(frozen=True)
class Data:
    x: np.ndarray
    y: np.ndarray
    family: str
    options: dict
    true: np.ndarray  # the first column of each true term
    width: int = 1  # of a term, in the data's columns

    def score(self, support: np.ndarray) -> dict[str, float]:
        """A selected column may stand for one true column that was left out, as its alternative."""
        chosen = np.unique(np.asarray(support, int) // self.width * self.width)
        wrong, missed = np.setdiff1d(chosen, self.true), np.setdiff1d(self.true, chosen)
        false = len(wrong) - _pairs(self.x[:, wrong], self.x[:, missed])
        return {
            "found": len(chosen) - false,
            "false share": false / max(len(chosen), 1),
            "without alternatives": len(wrong) / max(len(chosen), 1),
        }


def make(case: Case, rng: np.random.Generator) -> Data:
    x, options = _columns(case, rng)
    width = GROUP_WIDTH if case.columns == "groups" else 1
    true = width * np.sort(rng.choice(case.n_columns // width, case.n_true, replace=False))
    effects = np.zeros(case.n_rows)
    for j in true:
        if case.columns == "factors":
            part = rng.standard_normal(int(x[:, j].max()) + 1)[x[:, j].astype(int)]
        else:
            part = x[:, j : j + width] @ rng.standard_normal(width)
        effects += (part - part.mean()) / (part.std() or 1.0)
    is_rare = case.response.startswith("rare")
    information = np.exp(RARE_EVENTS) if is_rare else INFORMATION[case.family]
    eta = effects * case.z / np.sqrt(case.n_rows * information) + RARE_EVENTS * is_rare
    if case.columns == "sites":
        eta += rng.normal(0, 0.5, N_SITES)[options["site"]]
        x += rng.normal(0, 0.7, (N_SITES, case.n_columns))[options["site"]]
    if case.cluster_size > 1:
        options["cluster"] = cluster = np.arange(case.n_rows) // case.cluster_size
        eta += rng.standard_normal(cluster[-1] + 1)[cluster]
    y, status = _outcome(case, eta, rng)
    if status is not None:
        options["status"] = status
    return Data(x, y, case.family, options, true, width)


def _columns(case: Case, rng: np.random.Generator) -> tuple[np.ndarray, dict]:
    shape = case.n_rows, case.n_columns
    if case.columns in ("genotypes", "common factors"):
        return make_columns(case.columns.removeprefix("common "), shape, 1, rng), {}
    if case.columns == "sparse":  # from 0.3% to 10% of ones
        return (rng.random(shape) < np.geomspace(0.003, 0.1, shape[1])).astype(np.float64), {}
    if case.columns == "factors":  # of 2 to 10 levels
        codes = rng.integers(0, rng.integers(2, 11, shape[1]), shape)
        return codes.astype(np.float64), {"factors": list(range(shape[1]))}
    x = rng.standard_normal(shape)
    if case.cluster_size > 1:  # every other column is constant within a cluster
        x[:, ::2] = x[np.arange(shape[0]) // case.cluster_size, ::2]
    if case.columns.startswith("AR"):
        correlate_neighbours(x, float(case.columns[3:-1]))
    if case.columns == "groups":
        return x, {"groups": np.arange(shape[1]) // GROUP_WIDTH}
    if case.columns == "sites":
        return x, {"site": np.arange(shape[0]) * N_SITES // shape[0]}
    return x, {}


def _outcome(case: Case, eta: np.ndarray, rng: np.random.Generator):
    if case.response == "lognormal":
        return eta + rng.lognormal(size=len(eta)) / np.sqrt(np.e * (np.e - 1)), None
    if case.response == "overdispersed poisson":
        return 3.0 * rng.poisson(np.exp(eta)), None
    return draw_outcome(case.family, eta, rng)


def _pairs(wrong: np.ndarray, missed: np.ndarray) -> int:
    """How many of the wrong columns can each be paired with a missed one that it goes with."""
    from scipy.optimize import linear_sum_assignment

    if not wrong.size or not missed.size:
        return 0
    with np.errstate(invalid="ignore", divide="ignore"):
        correlations = np.corrcoef(wrong.T, missed.T)[: wrong.shape[1], wrong.shape[1] :]
    close = np.abs(correlations) >= LEAST_CORRELATION
    return int(close[linear_sum_assignment(close, maximize=True)].sum())
