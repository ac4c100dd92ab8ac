"""Refinement: from the pilot to a model that no move improves on all rows.

A cycle scores all columns at the best model, sums one Hessian block of the most promising, and
fits the models that this suggests. Only an exact, lower EBIC replaces the best.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dvs_mpi._util.arrays import Indices, largest, union
from dvs_mpi.model.evaluation import Evaluated, narrowed
from dvs_mpi.model.score_pass import ScorePass, Scores
from dvs_mpi.model.terms import Model
from dvs_mpi.solvers import sizes
from dvs_mpi.solvers.path import Path, Report
from dvs_mpi.solvers.refine import alternatives
from dvs_mpi.solvers.refine.batched_newton import SMALL_MODEL, Candidate
from dvs_mpi.solvers.refine.budget import Budget, OutOfRounds
from dvs_mpi.solvers.refine.fitting import Fitting
from dvs_mpi.solvers.refine.moves import LIKELY_GAIN, MILD_INFLATION, Moves, combinations, removals
from dvs_mpi.solvers.scores import gains_and_shares, overlapping_terms
from dvs_mpi.solvers.task import MOST_ANCHORS, Task

MOST_ENTRANTS = 400  # or twice the model's size; a larger block costs more than another cycle
# Columns that only count together look like chance apart. A model has more of them the larger it
# is, so it gets this many more spare columns for each member, up to a limit. A large model gets
# none, since its block is already most of the cost.
SPARE_PER_MEMBER = 3
MOST_SPARE = 100
EXCHANGE_CANDIDATES = 20  # a member seldom has more than a few close relatives
# A model that the last block foresaw needs another only for a column outside it with more than
# this share of the penalty, which chance seldom gives, or of a member's worth.
HOPEFUL_GAIN = 0.6
HOPEFUL_SHARE = 0.9
NEAR = 3.0  # a quadratic model from within this of the optimum, in units of the noise, is sound
FAR = 0.25  # of the loss: while a step would gain more, scores say little
INFLATION_CHANGE = 0.9  # a smaller fall in the overdispersion does not call for another cycle
# Among many near-equal optima, as on text, each cycle finds a slightly better one. So after
# FREE_ROUNDS, a cycle calls for another only if it gains enough. That amount doubles with each
# cycle. It is a column's penalty at PENALTY_ROUND, and at most a share of the model's.
FREE_ROUNDS = 12
PENALTY_ROUND = 26
CYCLE_ROUNDS = 3
MOST_WORTH = 0.1
FREE_WAITS = 8  # local rounds for the points of the path that cannot win
LATE_WAITS = 2  # rounds that such a cycle then gives its unfinished models


def search(budget: Budget, scores: Scores, start: Model, task: Task, report: Report) -> Path:
    """Improve on `start`, in at least one round. `scores` are of a model near it."""
    noise = scores.totals.score_noise if task.family.has_outliers else 1.0
    start = start.on(task.terms.whole(start.columns))
    working = _Prospects(scores, task).working_set(start, noise * task.criterion.penalty, 0)
    fitting = Fitting(budget, task, report, start, working)
    try:
        _Search(fitting, scores).run(task, len(start.columns))
    except OutOfRounds:
        return fitting.conclude(finished=False)
    return fitting.conclude(finished=True)


def score_pass(model: Model, task: Task) -> ScorePass:
    anchors = model.columns if task.terms.degrees(model) <= MOST_ANCHORS else task.fixed
    return ScorePass(model, anchors[: task.anchor_room])


class _Prospects:
    """What each column would gain beside a scored model, or in the place of one of its own."""

    def __init__(self, scores: Scores, task: Task) -> None:
        self._task, self._anchors = task, scores.anchors
        self._gains, self._shares = gains_and_shares(scores, task)
        members = task.terms.whole(scores.model.columns)
        self._gains[members] = self._shares[members] = 0
        self._overlapping = overlapping_terms(scores, task)

    def working_set(self, model: Model, penalty: float, spare: int, *others: Indices) -> Indices:
        """The model's columns, and those most worth adding to it or exchanging into it."""
        terms = self._task.terms
        least = max(self._task.reach - terms.size(model), 0) + sizes.SPARE_COLUMNS + spare
        new = sizes.entrants(
            self._gains, penalty, least, max(MOST_ENTRANTS, 2 * terms.degrees(model))
        )
        relatives = largest(self._shares, EXCHANGE_CANDIDATES)
        new = union(self._anchors, new, relatives, self._overlapping, *others)
        return terms.whole(union(model.columns, np.sort(new)))

    def any_outside(self, columns: Indices, penalty: float) -> bool:
        hopeful = (self._gains > HOPEFUL_GAIN * penalty) | (self._shares > HOPEFUL_SHARE)
        hopeful[self._overlapping] = True
        return bool(np.delete(hopeful, columns).any())


class _Search:
    def __init__(self, fitting: Fitting, scores: Scores) -> None:
        self._scores = scores  # the latest
        self._fitting, self._fits = fitting, fitting.fits
        self._moves: Moves | None = None  # the last cycle's
        self._inflation = np.inf  # ... and the overdispersion that they were rated with
        self._began = 0  # the round in which this stage did

    def run(self, task: Task, width: int) -> None:
        fitting, fits, scored = self._fitting, self._fits, self._scores.model
        if not scored.support <= set(self._scores.anchors.tolist()):
            scored = task.null_model  # such scores do not show a member's relatives
        first = fitting.take_first_block()
        settled = fits.admits(first) and self._try_moves(first, width, (), scored)
        del first
        for stage in task.stages:
            fits.choose(stage)
            while not (settled and self._finish()):
                settled = self._cycle()
            settled, self._began = False, fitting.rounds

    @property
    def _late(self) -> bool:
        return self._fitting.rounds - self._began > FREE_ROUNDS

    @property
    def _inflation_fell(self) -> bool:
        fell = self._fits.inflation < INFLATION_CHANGE * self._inflation
        return fell and self._inflation > MILD_INFLATION

    def _cycle(self) -> bool:
        """Returns whether the best model has been shown to stay."""
        fitting, fits, task, moves = self._fitting, self._fits, self._fits.task, self._moves
        while fits.best.gain > max(NEAR * fits.noise, FAR * fits.best.loss):
            fitting.step()
        point = fits.best.ahead()
        query = score_pass(point, task)
        if len(query.anchors) < len(point.columns):
            query = replace(query, probe=alternatives.probe(fits.best.at, len(task.fixed)))
        self._scores = fitting.scores(query)
        prospects, best = _Prospects(self._scores, task), fits.best
        if moves and point.support == best.support and moves.foresaw(best):
            unsettled = fits.contenders() or self._inflation_fell
            if not (unsettled or prospects.any_outside(moves.columns, fits.penalty)):
                return True
        spare = min(SPARE_PER_MEMBER * fits.size(best), MOST_SPARE)
        spare *= fits.size(best) <= SMALL_MODEL
        relatives = [moves.runners_up] if moves else []
        working = prospects.working_set(best.ahead(), fits.penalty, spare, *relatives)
        block, without = fitting.block(working, removals(best, fits))
        return self._try_moves(block, len(best.step), without, point, fits.done(best))

    def _try_moves(
        self,
        block: Evaluated,
        width: int,
        without: Sequence[Evaluated],
        scored: Model,
        near: bool = False,
    ) -> bool:
        """Returns whether the block's model, its first `width` columns, is fitted and stays."""
        fitting, fits, task = self._fitting, self._fits, self._fits.task
        base = Candidate.of(narrowed(block, width))
        near = near or task.family.quadratic or fits.done(base, NEAR)
        self._moves, self._inflation = Moves(block, width, without, fits), fits.inflation
        fitting.follow(self._moves.path, self._moves.removal_costs)
        if trials := list(self._moves.trials(fitting.tried, fitting.fixed_k)):
            fitting.step(trials)
        size = fits.size(base)
        to_beat = fits.criterion(base, LIKELY_GAIN)
        if not task.family.quadratic and task.k is None:
            fitting.queue(combinations(base.ahead(), to_beat, fits))
        late, enough = self._late, task.rating(to_beat - self._worth_a_cycle(size), size)

        def stays() -> bool:
            if fits.best.support == base.support:
                return base.support == scored.support
            return late and task.rating(fits.criterion(fits.best), fits.size(fits.best)) > enough

        patience = LATE_WAITS if late and fits.inflation == 1 else np.inf
        while patience and near and stays() and fitting.undecided:
            fitting.step()
            patience -= 1
        return near and stays() and not self._inflation_fell

    def _worth_a_cycle(self, size: int) -> float:
        doublings = (self._fitting.rounds - self._began - PENALTY_ROUND) / CYCLE_ROUNDS
        penalties = 2.0 ** min(doublings, np.log2(max(1.0, MOST_WORTH * size)))
        return penalties * self._fits.task.criterion.penalty * self._fits.inflation

    def _finish(self) -> bool:
        """Fit the best model and the rest of the path. Returns False if that shows a better one."""
        fitting, fits, best, late = self._fitting, self._fits, self._fits.best, self._late
        if self._moves:
            fitting.queue(self._moves.rest_of_path(fitting.tried, best))
        relatives = alternatives.candidates(
            self._scores, best.at, fits.task.terms, fits.penalty, fits.noise
        )
        fitting.finish(FREE_WAITS if fitting.free else int(not late), np.sort(relatives))
        return late or self._fits.best.support == best.support
