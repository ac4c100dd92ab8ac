"""The default's work after the round: a working set, a fit for each size, and the choice of k."""

from dataclasses import replace

import numpy as np

from dvs_mpi._util.arrays import NO_COLUMNS, Floats, Indices, union, without
from dvs_mpi.model.likelihood import Likelihood
from dvs_mpi.model.local import restate
from dvs_mpi.model.score_pass import Scores
from dvs_mpi.model.terms import Model
from dvs_mpi.solvers import sizes
from dvs_mpi.solvers.noise import overdispersion
from dvs_mpi.solvers.noise.one_round import Noise, Rating
from dvs_mpi.solvers.noise.outliers import HeavyTails, absorbed
from dvs_mpi.solvers.noise.skew import overrated
from dvs_mpi.solvers.numerics.diht import SurrogateFit, diht
from dvs_mpi.solvers.numerics.linear import COLLINEAR, invert
from dvs_mpi.solvers.numerics.newton import minimise
from dvs_mpi.solvers.numerics.subset import TIE, Subsets
from dvs_mpi.solvers.one_round.confirming import confirmed_dispersion, confirmed_fit
from dvs_mpi.solvers.one_round.diagnostics import (
    near_misses,
    near_separation,
    outlying_curvature,
    unsure_rate,
    weaknesses,
)
from dvs_mpi.solvers.one_round.hessian import HessianEstimate, Unmasking
from dvs_mpi.solvers.one_round.surrogate import WorkingSurrogate
from dvs_mpi.solvers.scores import overlapping_terms, partial_out, term_gains
from dvs_mpi.solvers.solution import Fit, OnBestSoFar, PathFit, Search, Solution
from dvs_mpi.solvers.task import Task

IDLE_SCANS = 3  # that may add columns without making the chosen model larger
EXPANSIONS = 3  # of the surrogate, on one working set
NOTABLE_Z = 3.5  # one irrelevant column in 2,000 has a larger gradient
FEWEST_FOR_BULK = 100  # columns outside the working set, to measure their gradients' variance
WORTH_A_SCAN = 0.5  # of the penalty: a column that gains less does not call for a new working set
NEIGHBOURS_TRIED = 4  # of a model of fixed size: a parabola often misorders the closest
SHOWN = 1e-2  # the tolerance, in units of the noise, for a fit that cannot be the best


def sweep(rows: Likelihood, scores: Scores, task: Task, report: OnBestSoFar) -> Solution[Fit]:
    """Choose a model from the pilot's `rows` and the round's `scores`."""
    heavy = HeavyTails.of(scores, task)
    if heavy is None:
        plain = _Sweep(HessianEstimate(rows, scores), task, report)
        found = plain.run()
        if scores.outlying is None or not len(plain.absorbed(found.fit.model).columns):
            return found
        heavy = HeavyTails(scores, scores.outlying, task)
    tamed = restate(rows, heavy.outlying.winsorizing), scores.winsorized()
    winsorized = _Sweep(HessianEstimate(*tamed), heavy.winsorized_task, report)
    found = winsorized.run()
    # A pilot that lacks strong columns sets limits so wide that outlying rows stay within them.
    excess = winsorized.absorbed(found.fit.model)
    if len(excess.columns):
        winsorized = _Sweep(_with_offset(*tamed, excess), heavy.winsorized_task, report)
        found = winsorized.run()
    # The columns are those of the winsorized response, and their fit is to the response itself.
    estimate = HessianEstimate(rows, scores.with_anchors(winsorized.anchors))
    chosen, surrogate = found.fit.model, winsorized.surrogate_for(estimate)
    places = [surrogate.columns.tolist().index(j) for j in chosen.columns.tolist()]
    model, loss = confirmed_fit(surrogate, Model(np.array(places, np.intp), chosen.coef), task)
    dispersion = replace(winsorized.noise, totals=scores.totals).dispersion(loss)
    dispersion = confirmed_dispersion(surrogate, model, loss, dispersion, task)
    account = heavy.account(chosen, excess.columns)
    scale = found.search.penalty_scale * account.penalty_ratio
    doubts = (
        *unsure_rate(account.turned_away, task),
        *outlying_curvature(scores),
        *found.search.diagnostics,
    )
    search = replace(found.search, penalty_scale=scale, winsorized=account, diagnostics=doubts)
    fit = replace(found.fit, model=surrogate.in_data(model), loss=loss, dispersion=dispersion)
    return Solution(search, fit)


def _with_offset(rows: Likelihood, scores: Scores, offset: Model) -> HessianEstimate:
    """The same sums, read as those of rows whose linear predictor has this further offset."""
    columns = union(scores.model.columns, offset.columns)
    model = Model(columns, scores.model.on(columns).coef - offset.on(columns).coef)
    response = replace(rows.response, offset=rows.table(offset.columns).eta(offset.coef))
    return HessianEstimate(rows.with_response(response), replace(scores, model=model))


class _Sweep:
    """The working set only grows, so that a model's places in it stay the same."""

    surrogate: WorkingSurrogate
    _rating: Rating

    def __init__(self, estimate: HessianEstimate, task: Task, report: OnBestSoFar) -> None:
        rows, scores = estimate.rows, estimate.scores
        if len(barred := overrated(rows, scores, task)):
            scores = scores.with_anchors(without(scores.anchors, barred))
            estimate = HessianEstimate(rows, scores)
        self._estimate, self._task, self._report = estimate, task, report
        self.anchors, share = scores.anchors, task.share_beyond(rows.count)
        self.noise = Noise(scores.totals, task, share, estimated=scores.hessian is None)
        gradient, self._curvature = partial_out(scores)
        self._curvature[barred] = np.inf  # like a column that the anchors explain
        self._z = gradient / np.sqrt(self._curvature)
        self._signs = np.sign(self._z) * (self._z**2 > NOTABLE_Z**2 * scores.totals.score_noise)
        known = union(scores.anchors, scores.model.columns, overlapping_terms(scores, task))
        self._columns = task.terms.whole(known)
        self._outside = np.isfinite(self._curvature)
        self._outside[self._columns] = False
        self._start = Model(np.arange(len(self._columns)), scores.model.on(self._columns).coef)
        self._earlier: dict[int, SurrogateFit] = {}
        self._latest_scan: tuple[frozenset[int], Unmasking | None] = frozenset(), None
        room = task.reach + sizes.SPARE_COLUMNS
        self._latest_squares = self._squares(self._z)
        self._admit(sizes.entrants(self._latest_squares, 0.0, room, room))

    def run(self) -> Solution[Fit]:
        for stage in self._task.stages:
            self._settle_working_set(stage)
            fits, rating = self._fit_path(stage)
        rows, totals = self._estimate.rows, self._estimate.scores.totals
        surrogate, best = self.surrogate, fits[rating.best]
        model, loss = confirmed_fit(surrogate, best.model, self._task)
        chosen = surrogate.in_data(model)
        shares = _shares(surrogate.members(best.model)[0], rating.losses[0], best.loss, loss)
        gains = self._gains_beside(best.model) / rating.noises[rating.best]
        search = Search(
            path=tuple(
                PathFit(surrogate.in_data(fit.model), fit.loss, rating.criteria[k], fit.converged)
                for k, fit in sorted(fits.items())
            ),
            criterion=rating.criteria[rating.best],
            penalty_scale=rating.scale,
            shares=dict(zip(chosen.columns.tolist(), shares.tolist(), strict=True)),
            gains=gains,
            noise=rating.noises[rating.best],
            parabola=surrogate.parabola_about(best.model.columns, chosen),
            diagnostics=(
                *weaknesses(rows, surrogate, best.model, rating, self.noise),
                *near_separation(rows, chosen, self._task),
                *near_misses(gains, self._task),
            ),
        )
        fit = Fit(
            model=chosen,
            loss=loss,
            converged=best.converged,
            dispersion=confirmed_dispersion(
                surrogate, model, loss, self.noise.dispersion(loss), self._task
            ),
            pearson=totals.pearson - 2 * (totals.loss - best.loss),
            overdispersed=overdispersion.in_one_round(rows, chosen, self.noise, best.loss),
        )
        return Solution(search, fit)

    def absorbed(self, chosen: Model) -> Model:
        """See `outliers.absorbed`."""
        places = [self._columns.tolist().index(j) for j in chosen.columns.tolist()]
        inverse = invert(self.surrogate.quadratic.hessian[np.ix_(places, places)])
        noise = self._rating.noises[self._rating.best]
        return absorbed(chosen, inverse, noise, self._estimate.scores, self._task)

    def _gains_beside(self, model: Model) -> Floats:
        """`Search.gains`, in units of the loss."""
        task, gains = self._task, 0.5 * self._latest_squares * self._outside
        quadratic, groups = self.surrogate.quadratic, self.surrogate.groups
        subsets = quadratic.subsets(model.columns, groups, lambda _: 0.0, task.most_degrees)
        own = np.maximum(subsets.addition_gains(), 0) / task.effective_sizes(groups)
        gains[self._columns] = np.bincount(groups.first, own * groups.leads)[groups.first]
        gains[task.terms.whole(self._columns[model.columns])] = 0
        return gains[: task.terms.n_columns]

    def _settle_working_set(self, task: Task) -> None:
        """Grow the working set until no other column would matter to the model chosen on it."""
        if task.k in self._earlier:
            self._start = self._earlier[task.k].model
        largest, idle = 0, 0
        while True:
            self._choose(task)
            size = self._rating.best
            self._report(size, self._rating.criteria[size])
            if size <= largest:
                idle += 1
            largest = max(size, largest)
            if idle == IDLE_SCANS or not len(entrants := self._scan()):
                return
            self._admit(entrants)

    def _fit_path(self, task: Task) -> tuple[dict[int, SurrogateFit], Rating]:
        """Fits on the surrogate itself, in place of its quadratic model's."""
        fits: dict[int, SurrogateFit] = {}
        rating, quadratic, polished = self._rating, self._rating.losses, set[int]()
        last = len(quadratic) - 1
        while True:
            best, wanted = rating.best, sizes.on_path(rating.best, last, task)
            near = {size for size in wanted if abs(size - best) <= 1} - polished
            if not near:
                break
            # Columns beyond the best have small coefficients, for which a parabola will do.
            end = best + sizes.NEIGHBOURS
            for size in sorted({size for size in wanted - set(fits) if size <= end} | near):
                fits[size] = self._fit(size, fits, size in near)
            polished |= near
            # Between two fitted sizes, the quadratic model is off by something in between.
            known = sorted(fits)
            errors = [fits[size].loss - quadratic[size] for size in known]
            losses = quadratic + np.interp(np.arange(last + 1), known, errors)
            rating = self.noise.rate_again(rating, losses)
        self._earlier = {
            size: fits.get(size) or SurrogateFit(self._found[size].model, rating.losses[size], True)
            for size in wanted
        }
        return self._earlier, rating

    def surrogate_for(self, estimate: HessianEstimate) -> WorkingSurrogate:
        return WorkingSurrogate(estimate, self._task, self._columns, self._signs[self._columns])

    def _fit(self, size: int, fits: dict[int, SurrogateFit], polish: bool) -> SurrogateFit:
        surrogate, start = self.surrogate, self._found[size].model
        if self._task.family.quadratic and not polish:
            return SurrogateFit(start, surrogate.quadratic.loss(self._found[size].gain), True)
        smooth = surrogate.on(start.columns)
        if smaller := [known for known in fits if known <= size]:
            # The quadratic model's coefficients can be far off.
            warm = fits[max(smaller)].model.on(start.columns)
            start = min(start, warm, key=lambda guess: smooth.loss(guess.coef))
        if polish:
            starts = [start, *([self._earlier[size].model] if size in self._earlier else [])]
            if size == self._task.k and not self._task.family.quadratic:
                starts += surrogate.quadratic.neighbours(
                    self._subsets(start.columns), NEIGHBOURS_TRIED
                )
            alike = (each for each in starts if len(each.columns) == len(start.columns))
            return min(map(self._polished, alike), key=lambda fit: fit.loss)
        coef, loss, converged = minimise(smooth, start.coef, SHOWN * surrogate.unit)
        return SurrogateFit(Model(start.columns, coef), loss, converged)

    def _polished(self, start: Model) -> SurrogateFit:
        """Thresholding works on single columns. Groups stay as the quadratic model chose them."""
        surrogate = self.surrogate
        if np.all(surrogate.groups.widths[len(surrogate.fixed) :] == 1):
            return diht(surrogate, start, len(start.columns) - len(surrogate.fixed))
        coef, *fit = minimise(surrogate.on(start.columns), start.coef, surrogate.tolerance)
        return SurrogateFit(Model(start.columns, coef), fit[0], bool(fit[1]))

    def _subsets(self, start: Indices) -> Subsets:
        groups, most = self.surrogate.groups, self._task.most_degrees
        return self.surrogate.quadratic.subsets(start, groups, self.noise.rough_penalty, most)

    def _squares(self, z: Floats) -> Floats:
        """Each outside column's squared z; for a group, twice its gain over its effective size."""
        if self._task.terms.owners is None:
            return z**2 * self._outside
        root = np.sqrt(self._curvature, where=self._outside, out=np.zeros(len(z)))
        gains = term_gains(self._estimate.scores, z * root, self._curvature, self._task)
        return 2 * gains * self._outside

    def _admit(self, entrants: Indices) -> None:
        terms = self._task.terms
        entrants = np.sort(terms.whole(entrants))
        self._outside[entrants] = False
        alone = terms.groups_of(entrants).widths == 1
        new = _without_copies(self._estimate.rows, entrants[alone], self._z)
        self._columns = union(self._columns, np.union1d(new, entrants[~alone]))
        self.surrogate = self.surrogate_for(self._estimate)

    def _choose(self, task: Task) -> None:
        """The best subsets of the quadratic model, which follows the fit if that moves far."""
        surrogate, penalty = self.surrogate, task.criterion.penalty
        for attempt in range(1, EXPANSIONS + 1):
            subsets = self._subsets(self._start.columns[self._start.coef != 0])
            sizes.search(
                subsets, task, lambda gain, k: self.noise.rough(surrogate.quadratic.loss(gain), k)
            )
            self._found = [subsets.found[size] for size in range(len(subsets.found))]
            effective_sizes = [
                task.criterion.effective_size(k, each.degrees) for k, each in enumerate(self._found)
            ]
            self._rating = rating = self.noise.rate(
                task, effective_sizes, *surrogate.along(self._found)
            )
            self._start = model = self._found[rating.best].model
            if task.family.quadratic:
                return
            smooth, tame = surrogate.on(model.columns), surrogate.quadratic.centre[model.columns]
            coef, loss, _ = minimise(
                smooth, min(model.coef, tame, key=smooth.loss), SHOWN * surrogate.unit
            )
            self._start = Model(model.columns, coef)
            # Models of one size differ by less than models of different sizes do.
            tolerance = penalty if task.k is None else SHOWN
            if abs(loss - rating.losses[rating.best]) < tolerance * rating.noises[rating.best]:
                return
            if attempt < EXPANSIONS:
                surrogate.expand(self._start)

    def _scan(self) -> Indices:
        """The columns that the chosen model unmasks."""
        surrogate, rating, outside = self.surrogate, self._rating, self._outside
        unanchored, noise = rating.unanchored[rating.best], rating.noises[rating.best]
        if not unanchored:
            return NO_COLUMNS
        coef = surrogate.spread(self._start)
        support, scan = self._latest_scan
        if scan is None or support != self._start.support or not self._task.is_wide:
            precision = self._task.ranking_precision
            scan = self._estimate.scan(
                surrogate.table, self._columns, coef, unanchored, self._curvature, precision
            )
            self._latest_scan = self._start.support, scan
        self._latest_squares = squares = self._squares(self._z + scan.change)
        variance = squares.sum() / outside.sum() if outside.sum() >= FEWEST_FOR_BULK else 0.0
        loss, pairwise = rating.losses[rating.best], surrogate.mean_variance(coef)
        self.noise = self.noise.measured(loss, unanchored, scan, pairwise, float(variance))
        self._rating = self.noise.rate_again(rating, rating.losses)
        penalty = 2 * self._task.criterion.next_penalty(rating.best) * noise
        if not np.any(squares > WORTH_A_SCAN * penalty):
            return NO_COLUMNS
        return sizes.entrants(
            squares, penalty, 0, max(sizes.SPARE_COLUMNS, 2 * self._found[rating.best].degrees)
        )


def _shares(costs: Floats, null_loss: float, promised: float, confirmed: float) -> Floats:
    """`Search.shares`. No term explains more than the model is confirmed to."""
    gained = null_loss - confirmed
    if gained <= 0:
        return np.zeros(len(costs))
    return np.minimum(costs * gained / max(null_loss - promised, gained), gained) / null_loss


def _without_copies(rows: Likelihood, columns: Indices, scores: Floats) -> Indices:
    """Leave out a column that has an earlier one's score, and its values in the pilot's rows."""
    size = np.abs(scores[columns])
    tied = np.tril(np.abs(size - size[:, None]) <= TIE * size, -1)
    if not tied.any() or rows.shard.n_rows < 2:
        return columns
    x = rows.table(columns).x
    x -= x.mean(axis=0)
    products = x.T @ x
    bound = np.outer(products.diagonal(), products.diagonal())
    return columns[~(tied & (products**2 > bound * (1 - COLLINEAR))).any(axis=1)]
