"""Columns that would serve about as well as a selected one."""

from dataclasses import replace

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices, largest, without
from dvs_mpi.model.evaluation import Evaluation
from dvs_mpi.model.inspection import Inspected, Inspection
from dvs_mpi.model.queries import Ask
from dvs_mpi.model.score_pass import Scores
from dvs_mpi.model.terms import Model, Terms
from dvs_mpi.solvers.numerics.linear import (
    COLLINEAR,
    invert,
    left_over,
    removal_costs,
    solve,
    whitener,
)
from dvs_mpi.solvers.refine.expansion import Expansion
from dvs_mpi.solvers.refine.prospects import score_pass
from dvs_mpi.solvers.solution import Alternatives
from dvs_mpi.solvers.task import Task

# In log-likelihood. One proxy beats the true column by more in under 1 of 400 cases, whatever
# their correlation; the best of many does so in a few of 100.
AS_WELL = 4.0
LEAST_CORRELATION = 0.5  # any column serves about as well as one that was barely selected
SLACK = 0.07  # of the weakest member's z: the error in what a candidate would have in its place
MOST_CANDIDATES = 1000  # beside two for each member


def of_model(ask: Ask, model: Model, task: Task, noises: Floats) -> Alternatives:
    """For a fitted model that no search has scored, whose columns each have their own noise."""
    if not task.terms.size(model):
        return {}
    fit, query = Expansion.of(*ask(Evaluation((model,), (True,)))), score_pass(model, task)
    if len(query.anchors) < len(model.columns):
        query = replace(query, probe=probe(fit, len(task.fixed)))
    noise = float(noises[len(task.fixed) :].max())
    penalty = task.criterion.next_penalty(task.terms.size(model)) * float(noises.min())
    others = without(candidates(ask(query), fit, task.terms, penalty, noise), model.columns)
    if not len(others):
        return {}
    seen = ask(Inspection(model, np.sort(others)))
    return alternatives(fit, invert(fit.hessian), seen, task.terms, noises)


def probe(fit: Expansion, n_fixed: int) -> Model:
    """A combination of the members whose covariance with each is that one's standard deviation.

    A close relative of any member then shows in one sum, where the members' own rows of the
    Hessian would take one each. Neighbours get opposite signs, so that a column which goes a
    little with several does not.
    """
    spreads = _spreads(fit.hessian[:n_fixed], np.arange(n_fixed), fit.hessian.diagonal())
    signs = (-1.0) ** np.argsort(np.argsort(fit.model.columns))
    covariances = np.where(spreads < np.inf, spreads, 0) * signs
    return Model(fit.model.columns, solve(fit.hessian, covariances))


def relatives(
    scores: Scores, fit: Expansion, terms: Terms, weakest: float
) -> tuple[Floats, Floats]:
    """Each column's correlation with its closest member, and its hope of replacing that one.

    The scored model is about the `fit`. In a member's place, a column's z is about its correlation
    with the member times the member's z, plus its own z beside the model. The hope is that as a
    share of the weakest member's z. `weakest` is the `least_removal_cost`.
    """
    n_fixed, rows, anchors = len(terms.fixed), scores.hessian_rows, scores.anchors
    spreads = _spreads(rows[:n_fixed], anchors[:n_fixed], scores.diagonal)
    if scores.probed is not None:
        close = np.abs(scores.probed)
    else:
        used = np.flatnonzero(np.isin(anchors, scores.model.columns))
        inverse = np.zeros((len(used), len(anchors)))
        inverse[:, used] = invert(rows[np.ix_(used, anchors[used])])
        close = np.zeros(len(spreads))
        for slopes, spread in zip(inverse, spreads[anchors[used]], strict=True):
            if spread < np.inf:
                np.maximum(close, np.abs(slopes @ rows) * spread, out=close)
    close /= spreads
    close[close < LEAST_CORRELATION] = 0
    own = np.abs(scores.gradient) / spreads / np.sqrt(2 * weakest)
    return close, np.where(close > 0, close + own, 0.0)


def least_removal_cost(fit: Expansion, terms: Terms, penalty: float) -> float:
    """What removing the weakest member would cost."""
    costs = removal_costs(fit.model.coef, invert(fit.hessian), terms.groups_of(fit.model.columns))
    return float(max(penalty, np.min(costs[len(terms.fixed) :], initial=1e300)))


def candidates(
    scores: Scores, fit: Expansion, terms: Terms, penalty: float, noise: float
) -> Indices:
    """Columns that might replace one of the scored model's, which is about the `fit`."""
    weakest = least_removal_cost(fit, terms, penalty)
    hope = relatives(scores, fit, terms, weakest)[1]
    needed = np.sqrt(max(1 - AS_WELL * noise / weakest, 0)) - SLACK
    hope[hope < needed] = 0
    if terms.owners is not None:
        hope[: terms.n_columns] *= terms.groups.widths == 1
    hope[-1] = 0  # the intercept's place, which the scores have even if the model does not
    return largest(hope, MOST_CANDIDATES + 2 * len(scores.model.columns))


def alternatives(
    fit: Expansion, inverse: Floats, seen: Inspected, terms: Terms, noise: Floats | float
) -> Alternatives:
    """For each member, the inspected columns that lose little in its place. Groups get none.

    This goes by the parabola about the fit, whose Hessian has this `inverse`. Removing a member
    with coefficient b and variance v costs b^2 / (2 v). Take a column with gradient g, slope s on
    that member, and curvature c given all members. It then regains
    (s b / v - g)^2 / (2 (c + s^2 / v)).
    """
    hessian, fixed, found = fit.hessian, slice(len(terms.fixed)), {}
    alone = terms.groups_of(terms.whole(fit.model.columns)).widths == 1
    slopes = seen.cross @ inverse
    left = np.maximum(seen.diagonal - np.einsum("ij,ij->i", slopes, seen.cross), 0)
    whiten = whitener(hessian[fixed, fixed])
    ours, theirs = whiten @ hessian[fixed], whiten @ seen.cross[:, fixed].T
    variances = np.outer(left_over(seen.diagonal, theirs), left_over(hessian.diagonal(), ours))
    correlations = (seen.cross - theirs.T @ ours) / np.sqrt(variances)
    noises = np.broadcast_to(noise, len(hessian))
    for at in range(fixed.stop, len(hessian)):
        if not alone[at]:
            continue
        near = np.flatnonzero(np.abs(correlations[:, at]) >= LEAST_CORRELATION)
        coef, variance, slope = seen.model.coef[at], abs(inverse[at, at]), slopes[near, at]
        curvature = left[near] + slope**2 / variance
        curvature[curvature <= COLLINEAR * seen.diagonal[near]] = np.inf
        regained = (slope * coef / variance - seen.gradient[near]) ** 2 / curvature
        costs = 0.5 * (coef**2 / variance - regained)
        serves = (costs <= AS_WELL * noises[at] + COLLINEAR * regained) & (curvature < np.inf)
        each = zip(seen.others[near[serves]].tolist(), correlations[near[serves], at], strict=True)
        listed = [(column, float(np.clip(correlation, -1, 1))) for column, correlation in each]
        listed.sort(key=lambda pair: (-round(abs(pair[1]), 9), pair[0]))
        found[int(fit.model.columns[at])] = tuple(listed)
    return found


def _spreads(fixed_rows: Floats, fixed: Indices, diagonal: Floats) -> Floats:
    """The root of each column's curvature given the fixed ones; infinite where none is left."""
    return np.sqrt(left_over(diagonal, whitener(fixed_rows[:, fixed]) @ fixed_rows))
