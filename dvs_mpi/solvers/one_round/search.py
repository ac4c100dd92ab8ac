"""The default's work after the round: a working set, DIHT for each size, and the choice of k."""

from dataclasses import dataclass

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices, largest, union
from dvs_mpi.model.likelihood import Likelihood
from dvs_mpi.model.queries import Scores
from dvs_mpi.model.terms import Model
from dvs_mpi.solvers.numerics.diht import Fit, diht
from dvs_mpi.solvers.numerics.subset import Subsets
from dvs_mpi.solvers.one_round.hessian import HessianEstimate
from dvs_mpi.solvers.one_round.noise import MISMATCH, Noise
from dvs_mpi.solvers.one_round.noise import evidence as evidence_of
from dvs_mpi.solvers.one_round.pilot import informative
from dvs_mpi.solvers.one_round.surrogate import StableSurrogate
from dvs_mpi.solvers.path import Path, PathFit
from dvs_mpi.solvers.scores import partial_out
from dvs_mpi.solvers.task import Task

SPARE_COLUMNS = 50  # in the working set, beside the anchors and the largest model
NEW_COLUMNS = 40  # that one scan of all columns may add to it
MAX_SCANS = 3
NOTABLE_Z = 3.5  # one irrelevant column in 2,000 has a larger gradient
WORTH_A_PLACE = 0.5  # of the penalty
FEWEST_FOR_BULK = 100  # columns outside the working set, to measure their gradients' variance
# An answer counts as weak past these limits.
WEAK_INFLATION = 2.0
WEAK_MISFIT = 3.0  # the pilot's mean loss on all rows, against that on its own
WEAK_DISPERSION = 1.5
WEAK_BULK = 1.5
WEAK_MARGIN = 0.6  # of the penalty, for a selected column's gain with all doubt counted


@dataclass(frozen=True)
class _Sizes:
    """Models of size 0, 1, ... on a working set, and how the EBIC rates them."""

    models: list[Model]
    losses: list[float]
    noises: list[float]
    criteria: list[float]
    best: int
    scale: float  # of the price, at the best


def sweep(rows: Likelihood, survey: Scores, task: Task) -> Path:
    """Choose a model from the pilot's `rows` and the round's `survey`."""
    surrogate, starts, noise = _settle_working_set(
        HessianEstimate(rows, survey, task.collinear), task
    )
    fits: list[Fit] = []
    for k, start in enumerate(starts):
        if fits and not task.family.quadratic:  # the quadratic model's coefficients can be far off
            smooth, warm = surrogate.on(start.columns), fits[-1].model.on(start.columns)
            start = min(start, warm, key=lambda guess: smooth.loss(guess.coef))
        fits.append(diht(surrogate, start, k))
    sizes = _rate(surrogate, [fit.model for fit in fits], [fit.loss for fit in fits], noise)
    best = fits[sizes.best]
    return Path(
        path=tuple(
            PathFit(surrogate.in_data(fit.model), fit.loss, value, fit.converged)
            for fit, value in zip(fits, sizes.criteria, strict=True)
        ),
        chosen=surrogate.in_data(surrogate.finish(best.model)),
        dispersion=noise.dispersion(best.loss),
        penalty_scale=sizes.scale,
        converged=best.converged,
        diagnostics=_doubts(rows, surrogate, sizes, noise) if noise.other_share else (),
    )


def _settle_working_set(
    evidence: HessianEstimate, task: Task
) -> tuple[StableSurrogate, list[Model], Noise]:
    """Grow the working set until no other column would matter to the model chosen on it."""
    survey = evidence.scores
    gradient, curvature = partial_out(survey, task.collinear)
    scores = gradient / np.sqrt(curvature)
    signs = np.sign(scores) * (scores**2 > NOTABLE_Z**2 * survey.totals.score_noise)
    outside = np.isfinite(curvature)
    noise = Noise(survey.totals, task, task.share_beyond(evidence.rows.count))
    columns = union(survey.anchors, survey.model.columns)
    outside[columns] = False
    entrants = largest(np.abs(scores) * outside, task.largest_k + SPARE_COLUMNS)
    for scans in range(MAX_SCANS + 1):
        outside[entrants] = False
        columns = union(columns, _without_copies(evidence.rows, np.sort(entrants), scores))
        surrogate = StableSurrogate(evidence, task, columns, signs[columns])
        sizes = _quadratic_sizes(surrogate, noise)
        coef = surrogate.spread(sizes.models[sizes.best])
        unanchored = surrogate.unanchored(coef)
        if scans == MAX_SCANS or not unanchored:
            break
        scan = evidence.scan(surrogate.table.x, columns, coef, curvature)
        squares = (scores + scan.correlation * np.sqrt(unanchored)) ** 2 * outside
        if noise.other_share:
            variance = squares.sum() / outside.sum() if outside.sum() >= FEWEST_FOR_BULK else 0.0
            loss = sizes.losses[sizes.best]
            noise = noise.measured(loss, unanchored, scan.doubt, float(variance), scan.mismatch)
        enough = 2 * WORTH_A_PLACE * task.criterion.price * sizes.noises[sizes.best]
        entrants = largest(squares * (squares > enough), NEW_COLUMNS)
        if not len(entrants):
            break
    return surrogate, sizes.models, noise


def _without_copies(rows: Likelihood, columns: Indices, scores: Floats) -> Indices:
    """Leave out a column that has an earlier one's score, and its values in the pilot's rows."""
    size = np.abs(scores[columns])
    tied = np.tril(np.isclose(size, size[:, None], rtol=1e-9, atol=0), -1)
    if not tied.any() or rows.shard.n_rows < 2:
        return columns
    x = rows.table(columns).x
    x -= x.mean(axis=0)
    products = x.T @ x
    bound = np.outer(products.diagonal(), products.diagonal())
    return columns[~(tied & (products**2 > bound * (1 - 1e-9))).any(axis=1)]


def _quadratic_sizes(surrogate: StableSurrogate, noise: Noise) -> _Sizes:
    """The best subsets of the surrogate's quadratic model, from which DIHT starts."""
    task = noise.task
    subsets = Subsets(surrogate.hessian, surrogate.target, len(task.fixed), task.collinear)
    subsets.include(np.flatnonzero(surrogate.pilot))
    models = subsets.path(task.largest_k)
    losses = [surrogate.quadratic_loss(surrogate.spread(model)) for model in models]
    return _rate(surrogate, models, losses, noise)


def _rate(
    surrogate: StableSurrogate, models: list[Model], losses: list[float], noise: Noise
) -> _Sizes:
    noises, doubts = [], []
    for model, loss in zip(models, losses, strict=True):
        noises.append(noise.total(loss, surrogate.unanchored(surrogate.spread(model))))
        costs, doubt = surrogate.members(model)
        doubts.append(float(doubt[np.argmin(costs)]) if len(costs) else 0.0)
    task, criterion, sizes = noise.task, noise.task.criterion, range(len(models))
    gained = evidence_of(losses, noises, doubts, criterion.price)
    values = criterion.along(losses[0], gained, sizes, 1.0)
    best = sizes[-1] if task.exact_k else int(np.argmin(values[: task.largest_choice + 1]))
    scale = noises[best] / (noise.dispersion(losses[best]) if task.family.has_scale else 1.0)
    values = criterion.along(losses[0], gained, sizes, scale)
    return _Sizes(models, losses, noises, values, best, scale)


def _doubts(
    rows: Likelihood, surrogate: StableSurrogate, sizes: _Sizes, noise: Noise
) -> tuple[str, ...]:
    """The reasons, if any, to think that more rounds would change the answer."""
    task, best = noise.task, sizes.best
    total, dispersion = sizes.noises[best], noise.dispersion(sizes.losses[best])
    costs, doubt = surrogate.members(sizes.models[best])
    clear = costs > task.criterion.price * total
    unsure = int(np.sum(clear & (costs < WEAK_MARGIN * task.criterion.price * (total + doubt))))
    gains = -np.diff(sizes.losses[best : best + 2])
    own = surrogate.table.loss(surrogate.pilot) + rows.count / task.count * task.least_loss
    misfit = informative(rows) and noise.totals.loss * rows.count > WEAK_MISFIT * own * task.count
    reasons = {
        "the pilot's rows say nothing about the response": not informative(rows),
        "the pilot's rows differ from the other rows": noise.mismatch > MISMATCH or misfit,
        "the surrogate's error outweighs the response's noise": total > WEAK_INFLATION * dispersion,
        "the response varies more than its family allows": not task.family.has_scale
        and dispersion > WEAK_DISPERSION,
        "the surrogate falls below zero, as no loss can": sizes.losses[best]
        < -task.criterion.price * total,
        "many unselected columns still go with the response": noise.bulk > WEAK_BULK,
        f"{unsure} of the selected columns may only stand in for others": unsure > 0,
        "the next column is left out only for the surrogate's error": not task.exact_k
        and bool(np.any(gains > task.criterion.price * dispersion)),
    }
    return tuple(reason for reason, holds in reasons.items() if holds)
