"""Screening for several responses, or for each class, over data that were loaded once."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from hashlib import sha256
from typing import Any

from dvs_mpi._util.names import quoted
from dvs_mpi._util.progress import Progress
from dvs_mpi.errors import InputError
from dvs_mpi.families import FAMILIES
from dvs_mpi.families.binomial import AGAINST_THE_REST
from dvs_mpi.io.loading import Loaded
from dvs_mpi.io.several import classes_of, for_response, responses_of
from dvs_mpi.model.local import CACHE_BYTES
from dvs_mpi.parallel.communicator import Communicator
from dvs_mpi.parallel.in_step import in_step
from dvs_mpi.pipeline import screen_dataset
from dvs_mpi.result import Result
from dvs_mpi.result.provenance import with_input
from dvs_mpi.result.several import Results
from dvs_mpi.settings import Settings

BATCH_BYTES = 2**31  # of private memory on a rank, for the problems that run together
LARGEST_BATCH = 64  # reading the matrix is then a negligible part of a pass
# What one problem holds at its peak, in numbers for each column, and for each of a rank's rows.
VALUES_PER_COLUMN, VALUES_PER_ROW = 40, 16
CACHED_COLUMNS = 500  # about a working set
FOLD_BYTES = 2**26  # for the Hessians of a fold's largest models


@dataclass(frozen=True)
class _Problem:
    key: Any
    settings: Settings
    load: Callable[[Communicator], Loaded]  # collective
    is_class: bool = False


def screen_loaded(
    loaded: Loaded,
    settings: Settings,
    each_class: bool,
    comm: Communicator,
    progress: Progress,
    facts: dict[str, Any],
    checkpoint: str | None = None,
) -> Results:
    """Collective. The `facts` join each result's settings; rank 0's results are the whole ones.

    The `checkpoint` is a folder, with an ordinary checkpoint for each problem.
    """
    with comm.guarded():
        problems = (_for_classes if each_class else _for_responses)(loaded, settings, comm)
        size = min(comm.gather(_batch_size(loaded, settings)))
        if checkpoint is not None:
            comm.together(partial(_make_folder, checkpoint))
        outcomes: list[Result | Exception] = []
        rounds, n_batches = 0, -(-len(problems) // size)
        size = -(-len(problems) // n_batches)
        for first in range(0, len(problems), size):
            batch = problems[first : first + size]
            progress.update(f"{first:,} of {len(problems):,} models are done")
            programs = [
                partial(_screen, problem, at, facts, checkpoint, progress.say)
                for at, problem in enumerate(batch)
            ]
            with progress.phase("screen"):
                found, n_sums = in_step(programs, comm)
            outcomes, rounds = [*outcomes, *found], rounds + n_sums
    pairs = list(zip((problem.key for problem in problems), outcomes, strict=True))
    failed = {key: error for key, error in pairs if isinstance(error, Exception)}
    if len(failed) == len(problems):
        comm.shared_error = _all_failed(failed)
        raise comm.shared_error
    return Results(
        {key: result for key, result in pairs if isinstance(result, Result)},
        failed={key: _cause(error) for key, error in failed.items()},
        each_class=each_class,
        rounds=rounds + loaded.missing.rounds,
        timings={**progress.timings, "total": progress.elapsed},
    )


def check_each_class(settings: Settings, trials: Any) -> None:
    if not FAMILIES[settings.family].labelled:
        raise InputError("--each-class needs the binomial family")
    for flag, value in {"--event": settings.event, "--trials": trials}.items():
        if value is not None:
            raise InputError(f"{flag} does not go with fitting each class against the rest")


def _for_responses(loaded: Loaded, settings: Settings, comm: Communicator) -> list[_Problem]:
    return [
        _Problem(columns["response"], settings, partial(for_response, loaded, columns))
        for columns in responses_of(loaded.dataset, comm)
    ]


def _for_classes(loaded: Loaded, settings: Settings, comm: Communicator) -> list[_Problem]:
    return [
        _Problem(label.value, replace(settings, event=label.value), lambda _: loaded, is_class=True)
        for label in classes_of(loaded.dataset, comm)
    ]


def _batch_size(loaded: Loaded, settings: Settings) -> int:
    designs = [shard.design for shard in loaded.dataset.shards]
    n_rows, n_bytes = sum(each.n_rows for each in designs), sum(each.nbytes for each in designs)
    needed = 8 * (VALUES_PER_COLUMN * loaded.n_columns + VALUES_PER_ROW * n_rows)
    if n_rows and any(each.by_column for each in designs):  # the pilot's rows may be copied
        pilot_bytes = n_bytes * min(1.0, (settings.pilot_limit or n_rows) / n_rows)
        needed += min(int(pilot_bytes), CACHE_BYTES)
    if settings.refine:
        needed += min(CACHE_BYTES, n_bytes * CACHED_COLUMNS // loaded.n_columns)
    needed += FOLD_BYTES * (settings.cv or 0)
    return max(1, min(BATCH_BYTES // needed, LARGEST_BATCH))


def _screen(
    problem: _Problem,
    place: int,
    facts: dict[str, Any],
    folder: str | None,
    say: Callable[[str], None],
    comm: Communicator,
) -> Result:
    """The batch's refinements go to the ranks in turn, by their `place` in it."""
    loaded = problem.load(comm)
    checkpoint = None if folder is None else os.path.join(folder, _file_name(problem.key))
    result = screen_dataset(
        loaded.dataset, problem.settings, comm, Progress(relay=say), checkpoint, place % comm.size
    )
    notes = result.warnings
    if problem.is_class:  # the user has asked for just that
        notes = tuple(note for note in notes if AGAINST_THE_REST not in note)
    # Its time is not its own, since it has taken turns with the others.
    return replace(with_input(result, loaded, facts), warnings=notes, timings={})


def _make_folder(path: str) -> None:
    if os.path.exists(path) and not os.path.isdir(path):
        raise InputError(f"{path}: for several models the checkpoint is a folder, not a file")
    try:
        os.makedirs(path, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot write: {error.strerror}") from error


def _file_name(key: Any) -> str:
    """Readable, and yet different for names that a file system would take as the same."""
    digest = sha256(str(key).encode(errors="backslashreplace")).hexdigest()[:12]
    return f"{re.sub(r'[^A-Za-z0-9_]+', '_', str(key))[:40]}-{digest}.checkpoint"


def _cause(error: Exception) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def _all_failed(failed: dict[Any, Exception]) -> Exception:
    key, first = next(iter(failed.items()))
    if not isinstance(first, InputError) or len(set(map(str, failed.values()))) == 1:
        return first
    return InputError(f"no model could be fitted; for {quoted(str(key))}: {first}")
