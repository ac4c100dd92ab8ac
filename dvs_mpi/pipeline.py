"""The pipeline: a pilot, one sum over ranks, and a sweep on the pilot's rank or refinement."""

from dataclasses import replace

from dvs_mpi._util.progress import Progress
from dvs_mpi.model.local import CACHE_BYTES
from dvs_mpi.model.preparation import Prepared, agree, prepare
from dvs_mpi.model.queries import Gradient, asking
from dvs_mpi.model.shard import Dataset
from dvs_mpi.parallel.communicator import Communicator
from dvs_mpi.parallel.rounds import Rounds
from dvs_mpi.result import Result, reporting
from dvs_mpi.settings import DEFAULT_MAX_ROUNDS, Settings

# Refinement evaluates its first moves in the third round. With fewer, the sweep's answer is better.
ROUNDS_TO_REFINE = 3


def screen_dataset(
    dataset: Dataset, settings: Settings, comm: Communicator, progress: Progress | None = None
) -> Result:
    """Collective: every rank passes its own shards, and gets the same result or the same error."""
    progress = progress or Progress()
    with progress.phase("checks"):
        dataset, summary = agree(dataset, settings, comm)
    if settings.method != "dvs":
        from dvs_mpi.baselines.aggregate import select_columns

        with progress.phase("pass"):
            selection = select_columns(dataset.shards, summary.n_columns, settings, comm)
        return comm.from_root(
            lambda: reporting.of_baseline(selection, dataset, summary, settings, progress)
        )
    with progress.phase("pilot"):
        data = prepare(dataset, summary, settings, comm, progress)
    rounds = Rounds(comm, data, CACHE_BYTES * settings.refine, progress)
    return rounds.lead(lambda: _solve(data, settings, rounds, progress))


def _solve(data: Prepared, settings: Settings, rounds: Rounds, progress: Progress) -> Result:
    # Imported here, since only one rank solves anything and imports are paid on every rank.
    from dvs_mpi.solvers import published
    from dvs_mpi.solvers.one_round import pilot, search
    from dvs_mpi.solvers.refine.search import refine
    from dvs_mpi.solvers.task import check_kept, make_task

    def report(size: int, criterion: float) -> None:
        progress.update(f"k = {size}, criterion {criterion:,.1f}")

    rows, task = data.pilot, make_task(data.summary, settings, data.terms)
    if settings.as_published:
        with progress.phase("pilot"):
            lasso, strength = published.fit_pilot(rows, task, settings.lasso_lambda)
        loss, gradient = rounds.ask(Gradient(lasso))
        with progress.phase("sweep"):
            path = published.sweep(rows, lasso, loss, gradient, task)
        return reporting.of_path(path, task, data, settings, strength, rounds.traffic, progress)

    allowed = (settings.max_rounds or DEFAULT_MAX_ROUNDS) if settings.refine else 1
    few_rounds = allowed < ROUNDS_TO_REFINE
    holds_all = not task.share_beyond(rows.count)
    with progress.phase("pilot"):
        sweeps = few_rounds and not holds_all
        query, chosen_strength = pilot.fit_pilot(rows, task, settings.lasso_lambda, sweeps)
    scores = rounds.ask(query)
    check_kept(scores, task)
    start = scores.model
    if few_rounds:
        with progress.phase("sweep"):
            if holds_all:  # the surrogate is then the loss itself, and refining needs no rounds
                path = refine(asking(rows, CACHE_BYTES), scores, start, task, None, report)
                path = replace(path, exact=None)
            else:
                path = search.sweep(rows, scores, task, report)
        start = path.chosen
    if allowed > 1:
        with progress.phase("refine"):
            path = refine(rounds.ask, scores, start, task, allowed - 1, report)
    elif settings.refine:
        path = replace(path, converged=False, diagnostics=())
    return reporting.of_path(path, task, data, settings, chosen_strength, rounds.traffic, progress)
