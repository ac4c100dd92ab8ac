"""The step after the search, which holds the model to the noise that its columns really have.

The search takes every column's score to have the same variance. The review sums how the scores of
a working set scatter, and runs `Stepwise` with the design effects that this shows:

                        no option                    clusters or sampling weights
    the default         on the pilot's rows          in one more round
    refinement          in one more round            in cycles, until the model stays the same

With those options the search runs at a `cautious` penalty, so that it does not fit away the very
scatter that is to be measured. The review then adds what it left out. The default's sweep gets the
same review where a baseline hazard that was held fixed has misled it.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices, largest, union
from dvs_mpi.model.dependence import Dependence
from dvs_mpi.model.likelihood import Likelihood
from dvs_mpi.model.queries import Ask, asking, restating
from dvs_mpi.model.score_pass import Scores
from dvs_mpi.model.score_sums import ByRow, Scatter, ScoreSums
from dvs_mpi.model.summary import DataSummary
from dvs_mpi.model.terms import Model, stored
from dvs_mpi.settings import DEFAULT_MAX_ROUNDS
from dvs_mpi.solvers import sizes
from dvs_mpi.solvers.noise.covariance import for_errors
from dvs_mpi.solvers.noise.design_effects import RowGauge, gauge_for
from dvs_mpi.solvers.noise.stepwise import Stepwise
from dvs_mpi.solvers.noise.verdict import (
    ORDINARY_COLUMNS,
    annotated,
    moved,
    thin_columns,
    too_few_units,
    with_path,
)
from dvs_mpi.solvers.nuisance import Nuisance
from dvs_mpi.solvers.refine import alternatives, final_fit
from dvs_mpi.solvers.refine.budget import Budget, OutOfRounds
from dvs_mpi.solvers.refine.prospects import Prospects, score_pass
from dvs_mpi.solvers.scores import partial_out
from dvs_mpi.solvers.solution import Fit, Parabola, Refined, Solution
from dvs_mpi.solvers.task import Task

FEWEST_CANDIDATES = 20  # enough for the runners-up, and for the median design effect
MOST_CANDIDATES = 500  # a round sums the square of their number, for every row
BUCKET_VALUES = 2**18  # clusters times columns: each step of the search goes through them all
FEWEST_BUCKETS = 256  # a variance from so many is right within a tenth
MOST_CYCLES = 8  # two or three are usual
MOST_STEPS = 3  # for a misled sweep
LONG_STEP = 0.05  # of the explained loss; such a step changes the coefficients by about a fifth
# This share of the columns has a larger squared score than this, if the noise is the model's. It
# is small enough to show a minority of columns that lie between clusters.
UPPER_SHARE, UPPER_SQUARE = 0.05, 3.8415
FEWEST_SCORES = 200  # among fewer columns, that share could be the true ones


def cautious(task: Task, scores: Scores) -> Task:
    """With the penalty raised by as much as the columns' upper scores are inflated."""
    gradient, curvature = partial_out(scores)
    usable = np.isfinite(curvature)
    if usable.sum() < FEWEST_SCORES or not scores.totals.score_noise > 0:
        return task
    squares = gradient[usable] ** 2 / curvature[usable] / scores.totals.score_noise
    inflation = float(np.quantile(squares, 1 - UPPER_SHARE)) / UPPER_SQUARE
    return task.with_penalty_times(max(inflation, 1.0))


@dataclass(frozen=True)
class Review:
    task: Task  # with the penalty that the user asked for
    summary: DataSummary

    @property
    def _dependence(self) -> Dependence | None:
        return self.summary.dependence

    def on_sample(self, found: Solution[Fit], rows: Likelihood) -> Solution[Fit]:
        """Of a sweep's model and its parabola, with the pilot's rows' design effects."""
        task, whole = self._judged(found), found.search.parabola
        assert whole is not None
        known = whole.model.columns[stored(whole.model.columns)]
        gains = np.zeros(task.terms.n_columns)
        gains[known] = found.search.gains[known]
        parabola = whole.on(self._working_set(found.robust, gains, task, both_ways=False))
        ask, at_first = _on_response(asking(rows), found), 0.0
        # False members have fitted away some of the noise, so it is measured again without them.
        for _ in range(MOST_CYCLES):
            scatter = self._scatter(ask, parabola.model)
            assert isinstance(scatter.units, ByRow)
            own = _noise(scatter, task)
            gauge, at_first = RowGauge(scatter, scatter.units, own, sample=True), at_first or own
            width, noise = len(found.robust.columns), found.search.noise * own / at_first
            search = Stepwise(parabola, width, gauge, noise, task, False, _costs(found, task))
            search.run()
            if search.model.support == found.fit.model.support:
                break
            found = moved(found, search, self.task, found.fit.loss)
            parabola = parabola.about(search.model)
        return annotated(found, search, task, None)

    def in_one_round(self, found: Solution[Fit], ask: Ask, nuisance: Nuisance) -> Solution[Fit]:
        """Of a sweep's model: with clusters or sampling weights, or if the `nuisance` misled it."""
        if found.search.is_misled:
            return self._of_misled(found, nuisance.hiding(ask))
        ask = _on_response(nuisance.held_fixed(ask), found)
        return self._step(found, ask, _costs(found, self._judged(found)))[0]

    def _of_misled(self, found: Solution[Fit], ask: Ask) -> Solution[Fit]:
        """Each review is also a Newton step, so a long one is followed by another."""
        swept, null_loss = found.fit.model.support, found.search.path[0].loss
        for _ in range(MOST_STEPS):
            found, gain = self._step(found, ask, {})
            if gain <= max(LONG_STEP * (null_loss - found.fit.loss), 1.0):
                break
        else:
            doubts = (*found.search.diagnostics, "its coefficients had not settled")
            found = replace(found, search=replace(found.search, diagnostics=doubts))
        if found.fit.model.support == swept:
            return found
        return replace(found, search=replace(found.search, usual_design_effect=None))

    def _step(
        self, found: Solution[Fit], ask: Ask, costs: dict[int, float]
    ) -> tuple[Solution[Fit], float]:
        """One review, and by how much it lowers the loss."""
        task, gains = self._judged(found), found.search.gains
        search, scatter = self._search(ask, found.robust, gains, task, costs, both_ways=True)
        doubts: tuple[str, ...] = ()
        if _any_unmeasured(gains, search, task):
            doubts = ("more columns stand out than one round can measure the noise of",)
        found = moved(found, search, self.task, scatter.totals.loss)
        found = replace(found, search=replace(found.search, diagnostics=doubts))
        return self._concluded(found, search, scatter), -search.rise

    def refined(self, found: Refined, nuisance: Nuisance, budget: Budget) -> Refined:
        """`budget` is what the search has left. If that runs out, the model stays as it is.

        A model that ignores the clusters is no answer at all, so their rounds are not limited.
        """
        if self._dependence:
            budget = Budget(budget.answer, DEFAULT_MAX_ROUNDS, budget.free)
        elif not found.converged:
            return found
        try:
            return self._in_cycles(found, nuisance, budget)
        except OutOfRounds:
            return found.unfinished()

    def _in_cycles(self, found: Refined, nuisance: Nuisance, budget: Budget) -> Refined:
        task, ask = self._judged(found), _on_response(nuisance.hidden(budget).ask, found)
        rounds = budget.through(ask, nuisance.rounds_per_query)
        model, gains, costs = found.robust, found.search.gains, _costs(found, task)
        seen, effects = {model.support}, np.ones(len(gains))  # the design effects, where known
        for _ in range(MOST_CYCLES):
            search, scatter = self._search(
                rounds.ask, model, gains / effects, task, costs, self._dependence is not None
            )
            real = stored(search.columns)
            effects[search.columns[real]] = search.now.effects.used[real]
            if costs:
                costs = dict(zip(search.columns.tolist(), search.now.gains.tolist(), strict=True))
            is_new = search.model.support not in seen
            if search.model.support != model.support:
                seen.add(search.model.support)
                model = final_fit.fit(rounds, search.model, task).model
                scores = rounds.ask(score_pass(model, task))
                gains = Prospects(scores, task).gains[: len(gains)] / search.noise
            if not (
                is_new or (self._dependence and _any_unmeasured(gains / effects, search, task))
            ):
                break

        has_moved = model.support != found.fit.model.support
        if has_moved or self._dependence:
            noises = search.noise * effects[np.maximum(model.columns, 0)]
            searched = replace(
                found.search,
                alternatives=alternatives.of_model(rounds.ask, model, task, noises),
                gains=gains,
                winsorized=found.search.winsorized
                and replace(found.search.winsorized, model=model),
            )
            fit = nuisance.fit(budget, model) if has_moved else found.fit
            found = with_path(Solution(searched, fit), search, self.task)
        else:
            history = found.search.history
            found = replace(found, search=replace(found.search, history=history + history[-1:]))
        return self._concluded(found, search, scatter)

    def with_errors(self, found: Refined, ask: Ask) -> Refined:
        """With the sandwich for its covariance, if there are clusters or sampling weights."""
        if self._dependence is None:
            return found
        n_trial_rows = self.summary.n_rows if self.summary.has_trials else None
        covariance = for_errors(
            ask, found.fit.model, self.task.family, self._dependence, n_trial_rows
        )
        return replace(found, fit=replace(found.fit, covariance=covariance, sandwich=None))

    def _concluded[AnyFit: Fit](
        self, found: Solution[AnyFit], search: Stepwise, scatter: Scatter
    ) -> Solution[AnyFit]:
        found = annotated(found, search, self.task, self._dependence)
        if self._dependence is None:
            return found
        warnings = tuple(
            dict.fromkeys([*found.search.warnings, *too_few_units(scatter, self._dependence)])
        )
        thin = thin_columns(scatter, found.fit.model)
        return replace(found, search=replace(found.search, warnings=warnings, thin=thin))

    def _search(
        self,
        ask: Ask,
        model: Model,
        gains: Floats,
        task: Task,
        costs: dict[int, float],
        both_ways: bool,
    ) -> tuple[Stepwise, Scatter]:
        """One round, and the search on what it shows."""
        scatter = self._scatter(ask, model.on(self._working_set(model, gains, task, both_ways)))
        width = len(model.columns)
        share = max(1 - width / task.count, 0.5)
        noise = _noise(scatter, task, share)
        gauge = gauge_for(scatter, noise, share)
        parabola = Parabola(scatter.model, scatter.gradient, scatter.hessian)
        search = Stepwise(parabola, width, gauge, noise, task, both_ways, costs)
        search.run()
        return search, scatter

    def _working_set(self, model: Model, gains: Floats, task: Task, both_ways: bool) -> Indices:
        """The model's columns, and then the candidates."""
        if not both_ways:
            return task.terms.whole(
                union(model.columns, np.sort(largest(gains, FEWEST_CANDIDATES)))
            )
        size = task.terms.size(model)
        least = max(task.reach - size, 0) + FEWEST_CANDIDATES
        entrants = sizes.entrants(gains, task.criterion.next_penalty(size), least, MOST_CANDIDATES)
        others = np.sort(union(entrants, _ordinary(gains)))
        return task.terms.whole(union(model.columns, others))

    def _scatter(self, ask: Ask, model: Model) -> Scatter:
        dependence = self._dependence or Dependence(self.summary.count)
        room = max(BUCKET_VALUES // max(len(model.columns), 1), FEWEST_BUCKETS)
        n_buckets = min(dependence.n_buckets, room)
        return ask(
            ScoreSums(model, n_buckets, dependence.has_sampling_weights, self.summary.has_trials)
        )

    def _judged(self, found: Solution[Fit]) -> Task:
        """The task on the response that the columns were selected on."""
        winsorized = found.search.winsorized
        return self.task if winsorized is None else winsorized.task_for(self.task)


def _on_response(ask: Ask, found: Solution[Fit]) -> Ask:
    """Rounds on that response."""
    winsorized = found.search.winsorized
    return ask if winsorized is None else restating(ask, winsorized.change)


def _noise(scatter: Scatter, task: Task, degrees_share: float = 1.0) -> float:
    """The rows' own, but no less than their rounding. Its square must not underflow either."""
    rounding = max(task.criterion.dispersions[0], np.finfo(float).tiny ** 0.5)
    return task.bounded_noise(max(scatter.totals.score_noise / degrees_share, rounding))


def _costs(found: Solution[Fit], task: Task) -> dict[int, float]:
    """What the search found that removing each member would cost, unless the parabola knows."""
    if task.family.quadratic:
        return {}
    null_loss = found.search.path[0].loss
    return {column: share * null_loss for column, share in found.search.shares.items()}


def _ordinary(gains: Floats) -> Indices:
    usable = np.flatnonzero(gains > 0)
    return usable[:: math.ceil(len(usable) / ORDINARY_COLUMNS) or 1]


def _any_unmeasured(gains: Floats, search: Stepwise, task: Task) -> bool:
    """Whether a column outside the working set would pass at the lowest design effect in it."""
    effects = search.now.effects.used[search.now.gains > 0]
    lowest = float(effects.min()) if len(effects) else 1.0
    hopeful = gains > lowest * task.criterion.next_penalty(len(search.members))
    hopeful[search.columns[stored(search.columns)]] = False
    return bool(hopeful.any())
