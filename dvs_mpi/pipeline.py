"""The pipeline: a pilot, one sum over ranks, and a sweep on the pilot's rank or refinement."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from dvs_mpi._util.progress import Progress
from dvs_mpi.model.local import CACHE_BYTES
from dvs_mpi.model.preparation import Prepared, agree, compare_shards, prepare
from dvs_mpi.model.queries import Ask
from dvs_mpi.model.rounds import Delegate, Rounds, Work
from dvs_mpi.model.shard import Dataset
from dvs_mpi.parallel.communicator import Communicator
from dvs_mpi.settings import Settings

if TYPE_CHECKING:
    from dvs_mpi.result import Result


def screen_dataset(
    dataset: Dataset,
    settings: Settings,
    comm: Communicator,
    progress: Progress | None = None,
    checkpoint: str | None = None,
    solver: int | None = None,
) -> Result:
    """Collective: every rank passes its own shards, and gets the same result or the same error.

    The rank `solver` takes over the refinement from the pilot's, where it can.
    """
    progress = progress or Progress()
    return screen_and(_as_it_is, dataset, settings, comm, progress, checkpoint, solver)


def screen_and[T](
    finish: Callable[[Result], T],
    dataset: Dataset,
    settings: Settings,
    comm: Communicator,
    progress: Progress,
    checkpoint: str | None = None,
    solver: int | None = None,
) -> T:
    """The same, but rank 0 passes the result to `finish`, and every rank gets what that returns.

    A default run takes four collectives: the shards' summaries, the query, the sum and the end.
    """
    with comm.guarded():
        with progress.phase("checks"):
            dataset, summary = agree(dataset, settings, comm)
        if settings.method != "dvs":
            from dvs_mpi.baselines.aggregate import select_columns
            from dvs_mpi.result import reporting

            with progress.phase("pass"):
                selection = select_columns(dataset.shards, summary.n_columns, settings, comm)
            report = partial(reporting.of_baseline, selection, dataset, summary, settings, progress)
            return comm.from_root(lambda: finish(report()))
        with progress.phase("pilot"):
            data = prepare(dataset, summary, settings, comm, progress, _is_current(checkpoint))
        rounds = Rounds(comm, data, CACHE_BYTES if settings.refine else 0, progress)
        if solver is None or settings.grouped:  # groups are ranked on the pilot's rows
            solver = data.leader
        solve = partial(
            _solve, rounds.ask, partial(rounds.hand_over, solver), data, settings, rounds, progress
        )
        if checkpoint is not None:
            solve = partial(_resume, checkpoint, data, settings, rounds, progress)
        if data.leader == 0 or finish is _as_it_is:
            return rounds.lead(lambda: finish(solve()))
        return comm.from_root(partial(finish, rounds.lead(solve)))


def _as_it_is(result: Result) -> Result:
    return result


def _is_current(checkpoint: str | None) -> bool:
    """A resumed run takes its checkpoint's course. Earlier releases do not write the key `wide`."""
    if checkpoint is None:
        return True
    from dvs_mpi.checkpoint.journal import stored_header

    header = stored_header(checkpoint)
    return header is None or "wide" in header


def _resume(
    path: str, data: Prepared, settings: Settings, rounds: Rounds, progress: Progress
) -> Result:
    from dvs_mpi.checkpoint.replay import resumed

    with resumed(path, data, settings, rounds, progress) as ask:

        def here[T](work: Work[T], /) -> T:
            """Only this rank has the journal."""
            return work(ask, progress.best_so_far)

        result = _solve(ask, here, data, settings, rounds, progress)
    facts = {**result.settings, "resumed_rounds": ask.replayed}
    return replace(result, settings=facts, warnings=(*result.warnings, *ask.warnings))


def _solve(
    ask: Ask,
    delegate: Delegate,
    data: Prepared,
    settings: Settings,
    rounds: Rounds,
    progress: Progress,
) -> Result:
    # Imported here, since only one rank solves anything and imports are paid on every rank.
    from dvs_mpi.result import reporting
    from dvs_mpi.solvers import held_out, selection

    found, tested = selection.select(data, settings, ask, delegate, progress), None
    unlike = compare_shards(data, rounds.shard_sums, found.task.criterion.penalty)
    data = replace(data, unlike_shards=unlike)
    if data.held_out is not None:
        with progress.phase("hold-out"):
            tested = held_out.estimate(
                rounds.ask_held_out, found.solution, data.summary, data.held_out, settings
            )
    survival = None
    if data.pilot.family.censored:
        from dvs_mpi.solvers.survival import describe

        with progress.phase("survival"):
            found, survival = describe(found, tested, data, ask, rounds.ask_held_out)
    return reporting.of_selection(found, tested, survival, data, settings, rounds, progress)
