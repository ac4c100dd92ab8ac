"""Answering a solver's queries with the baseline hazard profiled out, in two rounds each.

The first round sums each model's risk sets, which gives its own baseline hazard. The second asks
the query of a Poisson model with that hazard as an offset. Its gradient is the partial
likelihood's, and its loss and Hessian are put right here.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Floats, union
from dvs_mpi.model.evaluation import Evaluated, Evaluation
from dvs_mpi.model.inspection import Inspected, Inspection, Reach
from dvs_mpi.model.meat import ClusterMeat, RowMeat
from dvs_mpi.model.partial_likelihood import Risks
from dvs_mpi.model.queries import Ask, Both, Query, Restated
from dvs_mpi.model.risk_sets import Cells, RiskSums, WithBaseline
from dvs_mpi.model.score_pass import ScorePass, Scores
from dvs_mpi.model.score_sums import Scatter, ScoreSums
from dvs_mpi.model.terms import Model, stored
from dvs_mpi.solvers.refine.expansion import Expansion

# Shares of a column's curvature that are left within the risk sets.
LEAST_WITHIN = 1e-3  # below this, the rounding of a rough sum could pass for a score
NONE_WITHIN = 1e-10


@dataclass(frozen=True)
class Profiler:
    cells: Cells
    centres_scores: bool  # `ScoreSums` measure the columns from their means in the risk sets
    searched: Cells | None = None  # the cells of the latest search
    within: Floats | None = None  # see `WithinShares`

    def answer[T](self, ask: Ask, query: Query[T], /) -> tuple[T, list[Risks]]:
        """With the risk sets that it took."""
        wanted, cells, risks = list(self._models(query)), self.cells, list[Risks]()
        if isinstance(query, ScoreSums) and self.centres_scores:
            cells = self.searched or cells  # so many columns' means in finer ones would be dear
        if wanted:
            risks = ask(RiskSums.of(cells, *zip(*wanted, strict=True)))
        asked, read = self._given(query, iter(risks))
        return read(ask(Restated(cells, asked))), risks

    def risk_sums(self, models: list[Model]) -> Query[list[Risks]]:
        """Without Hessians."""
        return RiskSums.of(self.cells, models, [False] * len(models))

    def _models(self, query: Query[Any]) -> Iterator[tuple[Model, bool]]:
        """Those whose risk sets it needs, and whether for a Hessian."""
        if isinstance(query, Both):
            yield from (*self._models(query.first), *self._models(query.second))
        elif isinstance(query, Evaluation):
            yield from zip(query.models, query.hessians, strict=True)
        elif isinstance(query, Inspection) and len(query.others):
            yield from self._models(_widened(query))
        elif isinstance(query, ScorePass):
            yield query.model, False
        elif isinstance(query, ScoreSums):
            yield query.model, self.centres_scores
        elif isinstance(query, RowMeat | ClusterMeat):
            yield query.model, True

    def _given(
        self, query: Query[Any], risks: Iterator[Risks]
    ) -> tuple[Query[Any], Callable[[Any], Any]]:
        """What to ask in its place, given the `_models`' risk sets, and how to read the answer."""
        if isinstance(query, Both):
            (first, read_first), (second, read_second) = (
                self._given(part, risks) for part in (query.first, query.second)
            )
            return Both(first, second), lambda pair: (read_first(pair[0]), read_second(pair[1]))
        if isinstance(query, Evaluation):
            own = [next(risks) for _ in query.models]
            query = replace(query, baselines=np.array([each.baseline for each in own]))
            return query, lambda answers: list(map(_partial, answers, own, strict=True))
        if isinstance(query, Inspection) and len(query.others):
            inspection, (wide, read) = query, self._given(_widened(query), risks)
            return wide, lambda answers: _inspected(inspection, Expansion.of(*read(answers)))
        if isinstance(query, ScorePass):
            return Restated(WithBaseline(next(risks).baseline), query), self.within_strata
        if isinstance(query, ScoreSums | RowMeat | ClusterMeat):
            at = next(risks)
            means = None if at.absorbed is None else at.absorbed.risk_means()
            query = Restated(WithBaseline(at.baseline), replace(query, risk_means=means))
            return query, lambda answer: with_loss(answer, at.loss)
        if not isinstance(query, Reach | Inspection):  # these two do not depend on the baseline
            raise TypeError(f"no baseline hazard is known for {type(query).__name__}")
        return query, lambda answer: answer

    def within_strata(self, scores: Scores) -> Scores:
        """Scores that rank the columns as if each stratum had an intercept.

        The curvature is too large by the part between the strata, so the gradient is raised to
        match. A column that is constant within them loses both.
        """
        if self.within is None:
            return scores
        varies = self.within > 0
        return replace(
            scores,
            gradient=scores.gradient * varies / np.sqrt(np.maximum(self.within, LEAST_WITHIN)),
            hessian_rows=scores.hessian_rows * varies * varies[scores.anchors, None],
            diagonal=scores.diagonal * varies,
            hessian=None if scores.hessian is None else scores.hessian * varies * varies[:, None],
        )


def with_loss[T](answer: T, loss: float) -> T:
    if isinstance(answer, Scatter):
        return replace(answer, totals=replace(answer.totals, loss=loss))
    return answer


def _widened(query: Inspection) -> Evaluation:
    """Whether a column could replace a member takes the true Hessian of both."""
    return Evaluation((query.model.on(union(query.model.columns, query.others)),), (True,))


def _partial(answer: Evaluated, risks: Risks) -> Evaluated:
    """From the Poisson model's answer to the partial likelihood's."""
    answer = replace(answer, totals=replace(answer.totals, loss=risks.loss))
    if risks.absorbed is None:
        return answer
    fixed, model = Expansion.of(answer).hessian, answer.model
    # A column that is constant within every risk set would be left with only its rounding. One
    # with a coefficient may instead have come to separate.
    varies = fixed.diagonal() * (1 - NONE_WITHIN) > risks.absorbed.products.diagonal()
    used = varies | (model.coef != 0) | ~stored(model.columns)
    hessian = (fixed - risks.absorbed.hessian) * used * used[:, None]
    return replace(answer, gradient=answer.gradient * used, hessian=hessian)


def _inspected(query: Inspection, wide: Expansion) -> Inspected:
    k = len(query.model.columns)
    related = wide.hessian[k:, :k], wide.hessian.diagonal()[k:], wide.gradient[k:]
    return Inspected(query.model, query.others, *related)
