"""Spreading a study's replications over array tasks and ranks, and running them."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from dvs_mpi._util.progress import Progress
from dvs_mpi.errors import InputError
from dvs_mpi.parallel.communicator import Communicator
from dvs_mpi.pipeline import screen_dataset
from dvs_mpi.study import checkpoints
from dvs_mpi.study.checkpoints import Replication, RunRecord
from dvs_mpi.study.methods import settings_for, tuning_of
from dvs_mpi.study.source import Cells, Source, Trial


@dataclass(frozen=True)
class Plan:
    """What a folder should hold after the run, and this process's part of that."""

    cells: Cells
    replications: Mapping[str, int]  # by method
    max_k: int | None = None
    redo: Sequence[str] = ()
    part: int = 0  # from 0
    parts: int = 1


Task = tuple[Replication, list[str]]  # and the methods that it still lacks


def run_study(
    source: Source, plan: Plan, folder: Path, comm: Communicator, progress: Progress
) -> None:
    """Add the plan's missing records to `folder`. Collective; each run uses one process."""
    tasks, tunings = comm.from_root(lambda: _prepare(source, plan, folder))
    # Dealt in the order of the cells, for even loads; run in the order of the replications, so
    # that an unfinished study covers every cell.
    mine = sorted(tasks[comm.rank :: comm.size], key=lambda task: task[0].number)

    def work() -> None:
        for done, (replication, methods) in enumerate(mine, 1):
            trial = source.trial(replication)
            for method in methods:
                max_k = tunings[method].get("max_k")
                checkpoints.save_record(folder, _run(trial, replication, method, max_k))
            progress.say(_status(done, len(mine), comm.size, progress.elapsed))

    comm.together(work)


def missing_tasks(plan: Plan, folder: Path) -> list[Task]:
    """This part's unfinished work. Parts are cut from the whole plan, so they never overlap."""
    finished = {method: checkpoints.finished(folder, method) for method in plan.replications}
    everything = [
        Replication(case, shards, number)
        for case, shards in plan.cells
        for number in range(max(plan.replications.values()))
    ]
    tasks = []
    for replication in everything[plan.part :: plan.parts]:
        methods = [
            method
            for method, count in plan.replications.items()
            if replication.number < count and replication.file_name not in finished[method]
        ]
        if methods:
            tasks.append((replication, methods))
    return tasks


def _prepare(source: Source, plan: Plan, folder: Path) -> tuple[list[Task], dict[str, Any]]:
    """The work, and each method's tuning."""
    source.check(plan.cells)
    settings = source.settings()
    tunings = {
        m: tuning_of(m, plan.max_k, {} if m in plan.redo else checkpoints.read_tuning(folder, m))
        for m in plan.replications
    }
    # A run that is going to be refused must discard nothing.
    checkpoints.open_study(folder, settings, {m: tunings[m] for m in tunings if m not in plan.redo})
    for method in plan.redo:
        checkpoints.discard(folder, method)
    checkpoints.open_study(folder, settings, tunings)
    return missing_tasks(plan, folder), tunings


def _run(trial: Trial, replication: Replication, method: str, max_k: int | None) -> RunRecord:
    start = time.perf_counter()
    try:
        settings = settings_for(method, trial.family, max_k, trial.seed)
        result = screen_dataset(trial.dataset, settings, Communicator())
    except InputError as error:
        raise InputError(
            f"{method} on {replication.shards} shards, replication {replication.number}: {error}"
        ) from error
    seconds = round(time.perf_counter() - start, 4)
    support, warnings = result.support.tolist(), list(result.warnings)
    record = RunRecord(method, replication, support, result.rounds, seconds, warnings)
    return replace(record, **trial.describe(result))


def _status(done: int, total: int, ranks: int, elapsed: float) -> str:
    share = f" on rank 0 of {ranks}" if ranks > 1 else ""
    minutes = elapsed * (total - done) / done / 60
    return f"{done} of {total} replications{share}; about {minutes:.1f} min left"
