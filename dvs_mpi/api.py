"""`dvs_mpi.screen`: the pipeline for arrays that are already in memory, or memory-mapped."""

import os
from collections.abc import Callable, Sequence, Set
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from dvs_mpi._util.atomic import PathLike
from dvs_mpi._util.names import digest
from dvs_mpi._util.progress import Progress
from dvs_mpi.errors import InputError
from dvs_mpi.families import FAMILIES
from dvs_mpi.families.values import as_numbers
from dvs_mpi.frames import (
    check_order,
    column_names,
    covariate_names,
    read_covariates,
    read_groups,
    read_sites,
    time_and_status,
    without_column,
)
from dvs_mpi.frames.predictors import Predictors
from dvs_mpi.matrix import as_array
from dvs_mpi.model.kinds import find_marked, with_smooth
from dvs_mpi.model.shard import SITE, Dataset, Shard, pilot_sample, split
from dvs_mpi.parallel.communicator import Communicator
from dvs_mpi.parallel.mpi import MpiCommunicator, check_timeout
from dvs_mpi.parallel.threads import limited_threads
from dvs_mpi.pipeline import screen_dataset
from dvs_mpi.result import Result
from dvs_mpi.settings import DEFAULT_GAMMA, DEFAULT_NOISE_COLUMNS, Settings, check_count


def screen(
    X: Any,
    y: Any,
    family: str = "gaussian",
    *,
    shards: int | None = None,
    comm: Any = None,
    k: int | None = None,
    max_k: int | None = None,
    refine: bool = False,
    as_published: bool = False,
    method: str = "dvs",
    intercept: bool = True,
    keep: Sequence[int | str] | None = None,
    weights: Any = None,
    offset: Any = None,
    trials: Any = None,
    status: Any = None,
    covariates: Any = None,
    site: Any = None,
    site_effects: bool = False,
    hold_out: float | None = None,
    factors: Sequence[int | str] | None = None,
    groups: Any = None,
    smooth: Sequence[int | str] | None = None,
    knots: int | None = None,
    gamma: float = DEFAULT_GAMMA,
    event: Any = None,
    names: Sequence[str] | None = None,
    lasso_lambda: float | None = None,
    max_rounds: int | None = None,
    pilot_rows: int | None = None,
    noise_columns: int = DEFAULT_NOISE_COLUMNS,
    seed: int = 0,
    progress: bool = False,
    checkpoint: PathLike | None = None,
    timeout: float | None = None,
) -> Result:
    """Select the few columns of `X` that jointly explain `y`.

    `X` is rows by columns: an array of any numeric dtype, a SciPy sparse matrix or a DataFrame.
    It may also be a list of these, one for each shard; `y`, `weights` and `offset` are then
    lists too. `shards` cuts a single table into that many, in this process.

    Text and categorical columns are factors, which enter whole; `factors` names numeric codes that
    are too. `groups` is a label for each column, or a dict from columns to labels or from labels to
    lists of columns; columns with one label enter together. The `smooth` columns are always in the
    model, as splines.

    `covariates` are always in the model: a DataFrame, which is joined on its index if `X` has
    one, a dict of columns or an array. Text and categorical columns become indicators. A binomial
    `y` may count successes out of `trials`, or have two columns: successes and failures.

    For the Cox family `y` is the time, and `status` is 1 for an event and 0 for censoring: a value
    for each row, or the name of a DataFrame's column. `event` names the event in any other coding.
    `y` may also hold both, as scikit-survival's records of (event, time).

    Each site has an intercept of its own. `site` is a label for each row, or the name of a
    DataFrame's column. With `site_effects`, each listed shard is a site, numbered from 0.

    `hold_out` is the share of the rows that take no part in the selection, and then give the
    coefficients, `intervals` and `p_values`.

    With an mpi4py `comm`, every rank calls this with its own rows and the same options, and gets
    the same result. Bad input raises `InputError`, a `ValueError`, on every rank. A rank
    that waits `timeout` seconds for the others aborts the job.

    The other options match the command line's; `docs/usage.md` describes them.
    """
    world = (
        Communicator() if comm is None else MpiCommunicator(comm, timeout=check_timeout(timeout))
    )
    reporter = Progress(show=progress and world.rank == 0)
    if status is None:
        y, status = time_and_status(y)
    named = {k: v for k, v in {"site": site, "status": status}.items() if isinstance(v, str)}

    def check() -> tuple[Settings, Dataset]:
        settings = Settings(
            family=family,
            method=method,
            k=k,
            max_k=max_k,
            refine=bool(refine),
            as_published=bool(as_published),
            intercept=bool(intercept),
            lasso_lambda=lasso_lambda,
            gamma=gamma,
            keep=_as_tuple(keep),
            event=event,
            max_rounds=max_rounds,
            pilot_rows=pilot_rows,
            noise_columns=noise_columns,
            seed=seed,
            hold_out=hold_out,
            factors=_as_tuple(factors),
            smooth=_as_tuple(smooth),
            knots=knots,
            grouped=groups is not None,
        )
        if checkpoint is not None and not refine:
            raise InputError("checkpoint needs refine, whose rounds it saves")
        if site_effects and site is not None:
            raise InputError("give site or site_effects, not both")
        source = "X" if comm is None else f"rank {world.rank}'s X"
        if trials is not None and not FAMILIES[family].labelled:
            raise InputError("trials apply to the binomial family only")
        beside = {"response": y, "weights": weights, "offset": offset, "trials": trials}
        notes: list[str] = []
        read = partial(_shard, settings=settings, names=names, notes=notes)
        beside |= {"status": status, "covariates": covariates, "site": site}
        matrix = X
        for role, name in named.items():
            matrix, beside[role] = without_column(matrix, name, role)
        tables, found = _tables(matrix, beside, source, read)
        dataset = _dataset(tables, found if names is None else names, shards, settings, world)
        if groups is not None and tables:
            labels = read_groups(groups, dataset.names, tables[0].design.n_columns)
            dataset = replace(dataset, groups=labels)
        called = str(getattr(y, "name", ""))
        return settings, replace(dataset, warnings=tuple(notes), response_name=called)

    journal = None if checkpoint is None else os.fspath(checkpoint)
    with world.guarded():
        settings, dataset = check()
        if world.size > 1:
            dataset = _with_names_and_warnings(dataset, world)
        if site_effects:
            dataset = _shards_as_sites(dataset, world)
        with limited_threads(world):
            result = screen_dataset(dataset, settings, world, reporter, journal)
    return replace(result, settings=result.settings | named)  # `predict` looks for those columns


def _as_tuple(columns: Any) -> tuple[int | str, ...]:
    if isinstance(columns, Set):
        columns = sorted(columns, key=str)
    return () if columns is None else tuple(np.atleast_1d(np.asarray(columns, object)).tolist())


def _shards_as_sites(dataset: Dataset, comm: Communicator) -> Dataset:
    counts = comm.gather(0 if dataset.pilot else len(dataset.shards))
    if sum(counts) < 2:
        raise InputError(
            "site_effects makes a site of each listed shard, but X is one table; pass a list of "
            "tables, or each row's label as `site`"
        )
    shards = [
        replace(
            shard, covariates={**shard.covariates, SITE: np.broadcast_to(str(at), shard.n_rows)}
        )
        for at, shard in enumerate(dataset.shards, sum(counts[: comm.rank]))
    ]
    return replace(dataset, shards=shards)


def _tables(
    matrix: Any, vectors: dict[str, Any], source: str, read: Callable[..., Shard]
) -> tuple[list[Shard], list[str] | None]:
    """One shard for each table given, and the tables' own column names."""
    if not isinstance(matrix, list | tuple) or not all(getattr(m, "ndim", 0) == 2 for m in matrix):
        return [read(matrix, vectors, source)], column_names(matrix)
    for name, values in vectors.items():
        if values is not None and (
            not isinstance(values, list | tuple) or len(values) != len(matrix)
        ):
            raise InputError(f"{source} is a list of {len(matrix)} shards, but the {name} is not")
    tables = []
    for i, each in enumerate(matrix):
        own = {name: None if values is None else values[i] for name, values in vectors.items()}
        tables.append(read(each, own, f"{source}[{i}]"))
        if column_names(each) != column_names(matrix[0]):
            raise InputError(
                f"{source}[{i}]: its columns differ from {source}[0]'s, or their order"
            )
    return tables, column_names(matrix[0]) if matrix else None


def _shard(
    matrix: Any,
    vectors: dict[str, Any],
    source: str,
    *,
    settings: Settings,
    names: Sequence[str] | None,
    notes: list[str],
) -> Shard:
    """Warnings are added to `notes`."""
    table, beside = (
        Predictors(matrix, names, source),
        covariate_names(vectors["covariates"], source),
    )
    factors = find_marked("factors", settings.factors, table.names, table.n_columns, beside)
    design, kinds = table.read(factors)
    if vectors["response"] is None:
        raise InputError(f"{source}: the response is missing")
    arrays: dict[str, Any] = {}
    for name, values in vectors.items():
        if values is None:
            continue
        if name == "covariates":
            labelled = {each: each in factors or None for each in beside}
            arrays[name], found = read_covariates(values, matrix, design.n_rows, source, labelled)
            notes += found
            continue
        notes += check_order(matrix, values, name, source)
        if name == "site":
            labels = read_sites(values, None, design.n_rows, source)
            arrays["covariates"] = {**arrays.get("covariates", {}), SITE: labels}
            continue
        array = as_array(values, f"{source}'s {name}")
        if (
            name == "response"
            and FAMILIES[settings.family].labelled
            and array.shape[1:] == (2,)
            and array.dtype.kind in "iuf"
            and vectors["trials"] is None
        ):
            array, arrays["trials"] = array[:, 0], array.sum(axis=1, dtype=np.float64)
        arrays[name] = array[:, 0] if array.ndim == 2 and array.shape[1] == 1 else array
        if arrays[name].shape != (design.n_rows,):
            raise InputError(
                f"{source}: {design.n_rows} rows, but the {name} has the shape {array.shape}"
            )
    trials = arrays.pop("trials", None)
    smooth = find_marked("smooth", settings.smooth, table.names, table.n_columns, beside)
    kinds = with_smooth(kinds, smooth, table.names, arrays.get("covariates", {}))
    shard = Shard(design, source=source, kinds=kinds, **arrays)
    return shard if trials is None else shard.out_of(as_numbers(trials, "number of trials", shard))


def _dataset(
    tables: list[Shard],
    names: Sequence[str] | None,
    n_shards: int | None,
    settings: Settings,
    comm: Communicator,
) -> Dataset:
    names = None if names is None else [str(name) for name in names]
    if n_shards is None:
        return Dataset(tables, names=names)
    check_count("shards", n_shards, 1)
    if comm.size > 1 or len(tables) != 1:
        if n_shards != comm.size * len(tables):
            raise InputError(
                "shards cuts one table in one process; these rows are in shards already"
            )
        return Dataset(tables, names=names)
    table = tables[0]
    n_shards = max(1, min(n_shards, table.n_rows))
    sample = pilot_sample(table.n_rows, n_shards, settings.seed, settings.pilot_limit)
    shards = split(table, n_shards, range(n_shards))
    return Dataset(shards, table.take_rows(sample), names, sample=sample)


def _with_names_and_warnings(dataset: Dataset, comm: Communicator) -> Dataset:
    """Of all ranks. They compare digests; the names themselves travel only if rank 0 has none."""
    digests, warnings = zip(*comm.meet((digest(dataset.names), dataset.warnings)), strict=True)
    named = [(rank, own) for rank, own in enumerate(digests) if own]
    for rank, own in named:
        if own != named[0][1]:
            raise InputError(
                f"rank {rank}'s columns differ from rank {named[0][0]}'s, or their order"
            )
    root = named[0][0] if named else 0
    names = comm.broadcast(dataset.names, root=root) if root else dataset.names
    return replace(dataset, names=names, warnings=tuple(chain.from_iterable(warnings)))
