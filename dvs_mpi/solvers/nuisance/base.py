"""The steps of a run at which a nuisance parameter matters, as they are where there is none."""

from collections.abc import Callable

from dvs_mpi.model.evaluation import Evaluation
from dvs_mpi.model.likelihood import Likelihood
from dvs_mpi.model.queries import Ask, Both
from dvs_mpi.model.score_pass import ScorePass, Scores
from dvs_mpi.model.summary import DataSummary
from dvs_mpi.model.terms import Model
from dvs_mpi.settings import DEFAULT_MAX_ROUNDS
from dvs_mpi.solvers.refine import driver, final_fit
from dvs_mpi.solvers.refine.budget import Budget
from dvs_mpi.solvers.solution import ExactFit, Fit, OnBestSoFar, Refined, Solution
from dvs_mpi.solvers.task import Task

Pilot = tuple[ScorePass, float | None]  # as `fit_pilot` gives it


class Nuisance:
    """A subclass holds its latest estimate, and hides it from the solvers that it calls."""

    rounds_per_query = 1
    rounds_after_sweep = 0
    rounds_to_report = 0  # after a search in rounds

    def __init__(self, task: Task, summary: DataSummary) -> None:
        self.task = task

    @property
    def blurs_scores(self) -> bool:
        """Whether all columns' scores are only good enough to rank by, once they are summed."""
        return False

    def pilot(self, rows: Likelihood, fit: Callable[[Likelihood], Pilot]) -> Pilot:
        return fit(rows)

    def score(
        self, ask: Ask, query: ScorePass, rows: Likelihood, with_null: bool
    ) -> tuple[Scores, Likelihood, float | None]:
        """The pass; the pilot's rows as it saw them; and, if wanted, the null model's loss."""
        null = Evaluation((self.task.null_model,), (False,)) if with_null else Evaluation((), ())
        at_null, scores = ask(Both(null, query))
        return scores, rows, at_null[0].totals.loss if with_null else None

    def after_sweep(self, ask: Ask, found: Solution[Fit], rows: Likelihood) -> Solution[Fit]:
        return found

    def held_fixed(self, ask: Ask) -> Ask:
        """Single rounds about the model of `after_sweep`, with the parameter at its estimate."""
        return ask

    def refine(
        self, budget: Budget, scores: Scores, start: Model, task: Task, report: OnBestSoFar
    ) -> Refined:
        """The search's `task` may have another penalty than this one's."""
        return driver.refine(budget, scores, start, task, report)

    def fit(self, budget: Budget, start: Model, leave_out: bool = False) -> ExactFit:
        """One model's columns, and the nuisance parameter with them."""
        return final_fit.fit(budget, start, self.task, leave_out)

    def settle_at_null(self, ask: Ask) -> int:
        """Fix a parameter that losses can only be compared at one value of. Returns the rounds."""
        return 0

    def hidden(self, budget: Budget) -> Budget:
        """Rounds in which the family seems to have no such parameter."""
        return budget

    def hiding(self, ask: Ask) -> Ask:
        """The same, for a caller that does not count its rounds."""
        return self.hidden(Budget(ask, DEFAULT_MAX_ROUNDS)).ask


def refitted(found: Refined, fit: ExactFit) -> Refined:
    """The choice of a search that was nearly exact, with the exact fit of its model."""
    solution = Solution(found.search.shifted(fit.misfit - found.fit.misfit), fit)
    return solution if found.converged else solution.unfinished()
