"""The sandwich covariance of a fit under clusters or sampling weights.

It is inverse(H) M inverse(H), where M sums the outer products of the independent units' scores.
With few clusters that is too small, and there are two corrections for it:

- CR1 multiplies it by G / (G - 1) * (N - 1) / (N - k), as Stata and statsmodels do.
- CR2 undoes each cluster's own leverage, and has a t test with Satterthwaite's degrees of freedom:
  Bell and McCaffrey, "Bias reduction in standard errors for linear regression with multi-stage
  samples" (2002). It assumes that rows are independent in finding that leverage, and so is still a
  little too small. CR3, the jackknife, is a little too large, so tests use the mean of the two.
"""

from dataclasses import dataclass

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi.families import Family
from dvs_mpi.model.dependence import Dependence
from dvs_mpi.model.evaluation import Evaluation
from dvs_mpi.model.meat import ClusterMeat, RowMeat
from dvs_mpi.model.queries import Ask, Both
from dvs_mpi.model.terms import Model
from dvs_mpi.solvers.numerics.linear import invert, whitener
from dvs_mpi.solvers.refine.expansion import Expansion

MOST_VALUES = 2**23  # in a round: 64 MB. Beyond that, more clusters are merged
MOST_FOR_CR2 = 2**21  # clusters times squared coefficients; beyond that, CR1 serves
FULL_LEVERAGE = 1 - 1e-8  # a cluster fits such a direction perfectly, and says nothing of its noise
MOST_UNSEEN = 0.5  # of a coefficient's variance, in such directions, if it is to be tested


@dataclass(frozen=True)
class Sandwich:
    covariance: Floats
    degrees: Floats  # of freedom, for each coefficient's t test; NaN if there can be none
    n_clusters: int = 0  # that have rows, after any merging


def for_errors(
    ask: Ask, model: Model, family: Family, dependence: Dependence, n_trial_rows: int | None
) -> Floats:
    """CR1, in one round. Cox's has no such factor, as in R and lifelines.

    If the weights count trials, the number of rows is given.
    """
    at_model, width = Evaluation((model,), (True,)), len(model.columns)
    count = n_trial_rows or dependence.count
    if dependence.n_clusters:
        (fit,), (scores, _) = ask(Both(at_model, ClusterMeat(model, _buckets(model, dependence))))
        meat, n_units = scores.T @ scores, float(len(scores))
    else:
        (fit,), meat = ask(Both(at_model, RowMeat(model, n_trial_rows is not None)))
        n_units = count
    factor = n_units / max(n_units - 1, 1) * (count - 1) / max(count - width, 1)
    inverse = invert(Expansion.of(fit).hessian)
    return inverse @ meat @ inverse * (1.0 if family.censored else factor)


def for_tests(ask: Ask, model: Model, dependence: Dependence, whole_rows: bool) -> Sandwich:
    """CR2 and CR3 for clusters. For rows it is HC3, the jackknife."""
    (fit,) = ask(Evaluation((model,), (True,)))
    hessian, width = Expansion.of(fit).hessian, len(model.columns)
    inverse = invert(hessian)
    if not dependence.n_clusters:
        meat = ask(RowMeat(model, whole_rows, inverse))
        return Sandwich(inverse @ meat @ inverse, np.full(width, np.inf))
    n_buckets = _buckets(model, dependence)
    scores, hessians = ask(ClusterMeat(model, n_buckets, n_buckets * width**2 <= MOST_FOR_CR2))
    count = len(scores)
    if hessians is not None:
        return _bias_reduced(whitener(hessian), scores, hessians)
    covariance = inverse @ scores.T @ scores @ inverse * count / max(count - width, 1)
    return Sandwich(covariance, np.full(width, max(count - width, 1.0)), count)


def _bias_reduced(whiten: Floats, scores: Floats, hessians: Floats) -> Sandwich:
    """In coordinates where the Hessian is I, cluster g has the part L of it, and scores u.

    Its corrected scores are (I - L)^(-1/2) u in CR2, and (I - L)^(-1) u in CR3. CR2's variance of a
    coefficient c'b is a quadratic form in the noise. With q = (I - L)^(-1/2) c for each cluster,
    that form has the Gram matrix diag(q'Lq) - P P', where P has the rows Lq. Satterthwaite's
    degrees of freedom are its squared trace over its sum of squares.
    """
    leverages, axes = np.linalg.eigh(whiten @ hessians @ whiten.T)
    leverages, is_seen = leverages.clip(0, FULL_LEVERAGE), leverages < FULL_LEVERAGE
    stretches = is_seen / np.sqrt(1 - leverages)
    contrasts = axes.swapaxes(1, 2) @ whiten  # each coefficient's c, on each cluster's axes
    along = np.einsum("gak,gk->ga", contrasts, scores)
    parts = np.vstack([np.einsum("gak,ga->gk", contrasts, along * stretches**n) for n in (1, 2)])

    pulls = axes @ (contrasts * (leverages * stretches)[:, :, None])  # Lq: (clusters, axes, k)
    own = np.einsum("gak,ga->gk", contrasts**2, leverages * stretches**2)
    lengths, cross = (pulls**2).sum(axis=1), np.einsum("gak,gbk->kab", pulls, pulls)
    squares = (own**2 - 2 * own * lengths).sum(axis=0) + (cross**2).sum(axis=(1, 2))
    trace = (own - lengths).sum(axis=0)
    can_test = (trace > (1 - MOST_UNSEEN) * (whiten**2).sum(axis=0)) & (squares > 0)
    degrees = np.divide(trace**2, squares, out=np.full(len(trace), np.nan), where=can_test)
    return Sandwich(parts.T @ parts / 2, degrees, len(scores))


def _buckets(model: Model, dependence: Dependence) -> int:
    return min(dependence.n_buckets, MOST_VALUES // max(len(model.columns), 1))
