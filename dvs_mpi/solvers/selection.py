"""The paper's Algorithm 1, as the pilot's rank runs it. `ask` is one round."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from dvs_mpi._util.progress import Progress
from dvs_mpi.model.evaluation import Evaluation
from dvs_mpi.model.local import CACHE_BYTES
from dvs_mpi.model.preparation import Prepared
from dvs_mpi.model.queries import Ask, Both, asking
from dvs_mpi.model.score_pass import Gradient
from dvs_mpi.settings import DEFAULT_MAX_ROUNDS, Settings
from dvs_mpi.solvers import published
from dvs_mpi.solvers.one_round.pilot import fit_pilot
from dvs_mpi.solvers.one_round.search import sweep
from dvs_mpi.solvers.path import Path
from dvs_mpi.solvers.refine.budget import Budget
from dvs_mpi.solvers.refine.stages import refine
from dvs_mpi.solvers.site_scales import UnlikeScale, unlike_scales
from dvs_mpi.solvers.task import Task, check_kept, make_task

# Refinement evaluates its first moves in the third round. With fewer, the sweep's answer is better.
ROUNDS_TO_REFINE = 3


@dataclass(frozen=True)
class Selection:
    path: Path
    task: Task
    pilot_lambda: float | None
    unlike_scales: list[UnlikeScale] = field(default_factory=list)


def select(data: Prepared, settings: Settings, ask: Ask, progress: Progress) -> Selection:
    rows, task = data.pilot, make_task(data.summary, settings, data.terms)
    task = replace(task, sample=rows)
    allowed = (settings.max_rounds or DEFAULT_MAX_ROUNDS) if settings.refine else 1
    few_rounds, report = allowed < ROUNDS_TO_REFINE, partial(_report, progress)
    sweeps = few_rounds and task.share_beyond(rows.count) > 0

    with progress.phase("pilot"):
        query, strength = fit_pilot(rows, task, settings.lasso_lambda, sweeps)
    null = Evaluation((task.null_model,) * sweeps, (False,) * sweeps)
    at_null, scores = ask(Both(null, replace(query, unseen_sites=data.unseen_sites)))
    check_kept(scores, task, held_out=data.held_out is not None)

    if sweeps:
        with progress.phase("sweep"):
            path = replace(sweep(rows, scores, task, report), null_loss=at_null[0].totals.loss)
    elif few_rounds:  # the pilot has all rows, so that refining takes no communication
        with progress.phase("sweep"):
            local = Budget(asking(rows, CACHE_BYTES), DEFAULT_MAX_ROUNDS, free=True)
            path = replace(refine(local, scores, scores.model, task, report), exact=None)
    if allowed > 1:
        with progress.phase("refine"):
            start = path.chosen if few_rounds else scores.model
            path = refine(Budget(ask, allowed - 1), scores, start, task, report)
    elif settings.refine:
        path = replace(path, converged=False, diagnostics=())
    counts = np.array([site.count for site in data.summary.fitted_sites])
    return Selection(path, task, strength, unlike_scales(scores, path.chosen, counts))


def as_published(data: Prepared, settings: Settings, ask: Ask, progress: Progress) -> Selection:
    rows, task = data.pilot, make_task(data.summary, settings, data.terms)
    with progress.phase("pilot"):
        lasso, strength = published.fit_pilot(rows, task, settings.lasso_lambda)
    loss, gradient = ask(Gradient(lasso))
    with progress.phase("sweep"):
        return Selection(published.sweep(rows, lasso, loss, gradient, task), task, strength)


def _report(progress: Progress, size: int, criterion: float) -> None:
    progress.update(f"k = {size}, criterion {criterion:,.1f}")
