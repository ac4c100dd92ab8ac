"""The pipeline: a pilot, one sum over ranks, a sweep on rank 0, and perhaps refinement."""

from dvs_mpi._util.progress import Progress
from dvs_mpi.model.preparation import Prepared, agree, prepare
from dvs_mpi.model.queries import Gradient
from dvs_mpi.model.shard import Dataset
from dvs_mpi.parallel.communicator import Communicator
from dvs_mpi.parallel.rounds import Rounds
from dvs_mpi.result import Result, reporting
from dvs_mpi.settings import DEFAULT_MAX_ROUNDS, Settings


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
        data = prepare(dataset, summary, settings, comm)
    rounds = Rounds(comm, data.shards, summary.n_columns, dataset.names, progress)
    return rounds.lead(lambda: _on_root(data, settings, rounds, progress))


def _on_root(data: Prepared, settings: Settings, rounds: Rounds, progress: Progress) -> Result:
    # Imported here, since only rank 0 solves anything and imports are paid on every rank.
    from dvs_mpi.solvers import published
    from dvs_mpi.solvers.one_round import pilot
    from dvs_mpi.solvers.one_round import search as stable
    from dvs_mpi.solvers.refine import search as refine
    from dvs_mpi.solvers.task import check_kept, make_task

    rows, task = data.pilot, make_task(data.summary, settings, data.terms)
    strength = settings.lasso_lambda
    if settings.as_published:
        with progress.phase("pilot"):
            lasso, strength = published.fit_pilot(rows, task, strength)
        loss, gradient = rounds.ask(Gradient(lasso))
        with progress.phase("sweep"):
            sweep = published.sweep(rows, lasso, loss, gradient, task)
    else:
        with progress.phase("pilot"):
            query, strength = pilot.fit_pilot(rows, task, strength)
        survey = rounds.ask(query)
        check_kept(survey, task)
        with progress.phase("sweep"):
            sweep = stable.sweep(rows, survey, task)
        del survey  # it can be large, and refinement makes its own
    if settings.refine:
        with progress.phase("refine"):
            allowed = (settings.max_rounds or DEFAULT_MAX_ROUNDS) - rounds.count
            sweep = refine.refine(rounds.ask, sweep, task, allowed)
    traffic = rounds.count, rounds.bytes
    return reporting.of_sweep(sweep, task, data, settings, strength, traffic, progress)
