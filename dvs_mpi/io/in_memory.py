"""A Python caller's tables, with their roles, on their way to shards or to a prediction."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, chain
from typing import Any, NamedTuple

import numpy as np

from dvs_mpi._util.arrays import Indices
from dvs_mpi._util.names import Names, digest, quoted, suggestion, take
from dvs_mpi._util.progress import Progress
from dvs_mpi.errors import InputError
from dvs_mpi.families import FAMILIES
from dvs_mpi.io.arguments import fetch_covariates, fetch_each, fetch_role
from dvs_mpi.io.frames import is_table, open_table
from dvs_mpi.io.loading import Loaded, cut_table, with_notes
from dvs_mpi.io.missing import summarise_missing
from dvs_mpi.io.options import ColumnNames, TableOptions
from dvs_mpi.io.responses import split_response
from dvs_mpi.io.roles.assign import (
    COVARIATES,
    EACH,
    Roles,
    listed_uses,
    remaining_columns,
    with_predictors,
)
from dvs_mpi.io.roles.lookup import Origin
from dvs_mpi.io.roles.repeats import repeated_ids, repeated_index
from dvs_mpi.io.roles.values import fetch_own, typed_values
from dvs_mpi.io.source import Source
from dvs_mpi.io.table import Table
from dvs_mpi.model.pilot_rows import pilot_sample
from dvs_mpi.model.shard import Dataset, Shard
from dvs_mpi.parallel.communicator import Communicator
from dvs_mpi.roles import flag_of, noun_of
from dvs_mpi.settings import Settings, check_count


def is_list_of_tables(x: Any) -> bool:
    """As opposed to one table, which may be a list of rows."""
    return isinstance(x, list | tuple) and all(
        is_table(each) or getattr(each, "ndim", 0) == 2 for each in x
    )


def make_table(
    x: Any, source: Source, roles: Roles, given: dict[str, Any], options: TableOptions
) -> Table:
    """`given` has the caller's values for the roles and covariates that are not columns of `x`."""
    fetched = fetch_own(source, roles)
    for use, values in given.items():
        if use == COVARIATES:
            fetched += fetch_covariates(values, x, source, roles.model, options)
        elif use in EACH:
            fetched += fetch_each(use, values, x, source)
        else:
            fetched.append(fetch_role(use, values, x, source))
    return Table(source, roles, typed_values(fetched, source, roles.model, options), options)


def open_tables(
    x: Any, covariates: Any, names: Sequence[str] | None, options: TableOptions, path: str
) -> list[Table]:
    """One for `x`, or for each in a list. A role in `options` is its values or a column's name."""
    if options.response is None and options.responses is None:
        raise InputError(f"{path}: the response is missing")
    given = listed_uses(options) | ({} if covariates is None else {COVARIATES: covariates})
    if names is not None:
        if not isinstance(names, Iterable):
            raise InputError(
                f"--names must be a list with a name for each predictor, not {names!r}"
            )
        names = list(names)
    if not is_list_of_tables(x):
        return [_table_to_fit(x, given, names, options, path)]
    for use, values in given.items():
        if not (
            _is_name(use, values) or (isinstance(values, list | tuple) and len(values) == len(x))
        ):
            raise InputError(f"{path} is a list of {len(x)} shards, but the {noun_of(use)} is not")
    tables = []
    for at, each in enumerate(x):
        own = {
            use: values if _is_name(use, values) else values[at] for use, values in given.items()
        }
        own = {use: v for use, v in own.items() if v is not None or use == "response"}
        tables.append(_table_to_fit(each, own, names, options, f"{path}[{at}]"))
        if _names(tables[at]) != _names(tables[0]):
            raise InputError(f"{path}[{at}]: its columns differ from {path}[0]'s, or their order")
    return tables


def as_column_names(given: Any, x: Any) -> Any:
    """A list of words is `ColumnNames`, unless it has one for each row and they name no columns."""
    if not (isinstance(given, list | tuple) and given and all(isinstance(w, str) for w in given)):
        return given
    tables = x if is_list_of_tables(x) else [x]
    source = open_table(tables[0], "X") if tables else None
    if source is not None and len(given) == source.n_rows and given[0] not in (source.names or ()):
        return given
    return ColumnNames(given)


def is_one_column(y: Any, x: Any) -> bool:
    """Whether it is a vector or a name, as opposed to a table of any number of columns."""
    if isinstance(y, str | ColumnNames):
        return isinstance(y, str)
    first = y[0] if is_list_of_tables(x) and isinstance(y, list | tuple) and y else y
    return not is_table(first) and np.ndim(first) == 1


def _is_name(use: str, values: Any) -> bool:
    return isinstance(values, str | ColumnNames) and use != COVARIATES


def _table_to_fit(
    x: Any, given: dict[str, Any], names: Sequence[str] | None, options: TableOptions, path: str
) -> Table:
    source = open_table(x, path)
    if "response" in given:
        given = split_response(given, FAMILIES[options.family or "gaussian"], source.n_rows, path)
    named: list[tuple[str, Origin]] = [
        (use, _column_named(source, EACH.get(use, use), name))
        for use, words in given.items()
        if _is_name(use, words)
        for name in ([words] if isinstance(words, str) else words)
    ]
    if names is not None:
        _rename(source, remaining_columns(source, [origin for _, origin in named]), names)
    beside = {use: values for use, values in given.items() if not _is_name(use, values)}
    origins = {use: origin for use, origin in named if use not in EACH}
    roles = with_predictors(source, origins, each=tuple(n for n in named if n[0] in EACH))
    if "cluster" not in given:
        source.notes += repeated_ids(source, roles, given) or repeated_index(x, given)
    return make_table(x, source, roles, beside, options)


def _column_named(source: Source, role: str, name: str) -> int:
    names = list(source.names or ())
    if names.count(name) != 1:
        hint = suggestion(names, name) if names else "for an array, pass a value for each row"
        option = "y" if role == "response" else flag_of(role)
        raise InputError(f"{option}: {source.path} has no one column named {quoted(name)}; {hint}")
    return names.index(name)


def _rename(source: Source, predictors: Indices, names: Sequence[str]) -> None:
    if len(names) != len(predictors):
        raise InputError(f"{len(names)} names for {len(predictors)} columns")
    renamed = list(source.names or [""] * source.n_columns)
    for at, name in zip(predictors.tolist(), names, strict=True):
        renamed[at] = str(name)
    source.names = renamed


def _names(table: Table) -> Names | None:
    return take(table.source.names, table.predictors)


class _Outline(NamedTuple):
    """What the other ranks learn of a rank's tables."""

    shapes: list[tuple[str, int, int]]  # each table's path, rows and predictors
    names_digest: bytes | None
    notes: list[str]


@dataclass
class _OwnTables:
    """`missing.Tables`, for one rank's tables among all ranks'."""

    tables: Sequence[Table]
    starts: Sequence[int]  # of each among all ranks' rows
    options: TableOptions
    n_rows: int
    n_columns: int
    path: str
    always_filled: bool = False

    def own_blocks(self) -> Iterator[tuple[Table, Indices, Shard]]:
        for table, start in zip(self.tables, self.starts, strict=True):
            if table.source.n_rows:
                for rows, shard in table.blocks(slice(0, table.source.n_rows)):
                    yield table, start + rows, shard


def load_tables(
    tables: Sequence[Table],
    options: TableOptions,
    n_shards: int | None,
    settings: Settings,
    comm: Communicator,
    progress: Progress,
) -> Loaded:
    """Collective, inside `Communicator.guarded`. Each table is a shard, unless it is the only one
    and `n_shards` cuts it.
    """
    if n_shards is not None:
        check_count("--shards", n_shards, 1)
    is_cut = n_shards is not None and comm.size == len(tables) == 1
    if not is_cut and n_shards not in (None, comm.size * len(tables)):
        raise InputError("--shards cuts one table in one process; these rows are in shards already")
    own, names, notes = _meet(tables, options, comm)
    found = summarise_missing(own, comm, progress)
    if is_cut:
        n_rows = own.n_rows - len(found.dropped)
        n_shards = max(1, min(n_shards or 1, n_rows))
        limit = settings.pilot_limit
        draw = partial(pilot_sample, n_shards=n_shards, seed=settings.seed, limit=limit)
        dataset = cut_table(tables[0], found, n_shards, comm, draw)
    else:
        shards = []
        for table, start in zip(tables, own.starts, strict=True):
            rows = found.kept_within(start, table.source.n_rows)
            shards.append(found.fill(table.read(rows)))
        starts = np.subtract(own.starts, np.searchsorted(found.dropped, own.starts))
        dataset = Dataset(shards, starts=starts.tolist())
    if tables:
        response, status = tables[0].name_of("response"), tables[0].name_of("status")
        dataset = replace(dataset, response_name=response, status_name=status)
    dataset = with_notes(replace(dataset, names=names), notes, found, options, comm)
    return Loaded(dataset, own.n_columns, found)


def _meet(
    tables: Sequence[Table], options: TableOptions, comm: Communicator
) -> tuple[_OwnTables, Names | None, list[str]]:
    """Line up all ranks' tables. Also gives the predictors' names, and all ranks' warnings.

    Ranks compare digests of the names, which themselves travel only if rank 0 has none.
    """
    names = _names(tables[0]) if tables else None
    outline = _Outline(
        [(table.source.path, table.source.n_rows, len(table.predictors)) for table in tables],
        digest(names) if comm.size > 1 else None,
        [note for table in tables for note in table.source.notes],
    )
    outlines = comm.meet(outline) if comm.size > 1 else [outline]
    named = [rank for rank, each in enumerate(outlines) if each.names_digest]
    for rank in named:
        if outlines[rank].names_digest != outlines[named[0]].names_digest:
            raise InputError(f"rank {rank}'s columns differ from rank {named[0]}'s, or their order")
    if named and named[0] > 0:
        names = comm.broadcast(names, root=named[0])

    shapes = [shape for each in outlines for shape in each.shapes]
    filled = [(path, width) for path, n_rows, width in shapes if n_rows]
    if not filled:
        raise InputError(f"{shapes[0][0] if shapes else 'X'}: there are no rows")
    first_path, n_columns = filled[0]
    for path, width in filled:
        if width != n_columns:
            raise InputError(f"{path}: {width} columns, but {first_path} has {n_columns}")
    first = sum(len(each.shapes) for each in outlines[: comm.rank])
    if options.site_effects:
        _make_sites(tables, first, len(shapes))
    starts = [0, *accumulate(n_rows for _, n_rows, _ in shapes)]
    own_starts = starts[first : first + len(tables)]
    own = _OwnTables(tables, own_starts, options, starts[-1], n_columns, first_path)
    return own, names, list(dict.fromkeys(chain.from_iterable(each.notes for each in outlines)))


def _make_sites(tables: Sequence[Table], first: int, n_tables: int) -> None:
    if n_tables < 2:
        raise InputError(
            "--site-effects makes a site of each listed shard, but X is one table; pass a list of "
            "tables, or give each row's label with --site"
        )
    for number, table in enumerate(tables, first):
        table.make_one_site(str(number))
