"""Converting any input into a folder of memory-mappable shards, a block at a time."""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from dvs_mpi._util.arrays import Indices
from dvs_mpi._util.progress import Progress
from dvs_mpi.errors import InputError
from dvs_mpi.io.catalog import Catalog
from dvs_mpi.io.missing import MissingSummary, summarise_missing
from dvs_mpi.io.options import InputOptions
from dvs_mpi.io.roles.identifiers import named_ids, readable
from dvs_mpi.io.shards import manifest
from dvs_mpi.io.shards.factors import Factors
from dvs_mpi.io.shards.folder import ShardWriter, new_shard_folder, shard_name, write_columns
from dvs_mpi.io.shards.scratch import leftover_warnings
from dvs_mpi.io.table import Table
from dvs_mpi.matrix import Matrix, as_indices, as_matrix
from dvs_mpi.matrix.base import spans
from dvs_mpi.model.columns import agree_on_columns
from dvs_mpi.model.pilot_rows import pilot_sample
from dvs_mpi.model.shard import CATEGORIES, Shard, own_shards, part
from dvs_mpi.parallel.communicator import Communicator

FAILURE_FLAG = "failed"  # a file by which one rank tells the others to stop
CALLS_PER_VALUE = 32  # so many take the room of a double


@dataclass(frozen=True)
class Conversion:
    n_rows: int
    n_columns: int
    n_shards: int
    form: str  # dense, sparse or packed
    warnings: tuple[str, ...]


def convert(
    options: InputOptions,
    out: str,
    comm: Communicator,
    *,
    seed: int | None,
    overwrite: bool,
    progress: Progress,
) -> Conversion:
    """Collective: each rank writes its own shards. Without a `seed`, rows keep their order."""
    if options.per_rank:
        raise InputError(
            f"{options.data[0]}: `shard` deals rows out across all files, so {{rank}} does not "
            "apply; name the files, or convert each node's files on that node"
        )
    with new_shard_folder(out, comm, overwrite=overwrite) as folder:
        catalog = Catalog(options, comm, progress)
        comm.from_root(lambda: _refuse_replacing_input(out, catalog.files))
        found = summarise_missing(catalog, comm, progress)
        n_rows = catalog.n_rows - len(found.dropped)
        wanted = options.shards or max(comm.size, len(catalog.entries))
        n_shards = min(wanted, n_rows)
        mine = own_shards(n_shards, comm.size, comm.rank)
        homes = np.full(catalog.n_rows, -1, dtype=np.int32)
        homes[found.kept(slice(0, n_rows))] = assign_rows(n_rows, n_shards, seed)
        names = {at: shard_name(at, n_shards) for at in mine}
        factors = Factors(catalog.dtype == np.float64 and not catalog.sparse, n_rows)
        packed = all(comm.gather(_packs(catalog)))
        units: set[str] = set()
        steps = _write(catalog, found, homes, names, folder, factors, packed, units)
        comm.together(lambda: _until_any_rank_fails(steps, folder, progress))
        units = units.union(*comm.gather(units))
        of_units = comm.from_root(lambda: _unit_notes(units, catalog.path))
        seen = [each for own in comm.gather(factors.seen) for each in own]
        doubts = comm.from_root(lambda: agree_on_columns(seen, n_rows)[1] if seen else [])
        means = found.means if catalog.fill_values is None else catalog.fill_values
        comm.from_root(
            lambda: write_columns(folder, catalog.names, means, catalog.variants, packed)
        )
    notes = [*catalog.notes, *found.notes, *doubts, *of_units]
    notes += comm.from_root(lambda: leftover_warnings(out))
    if n_shards < wanted:
        notes.append(f"{n_rows} rows make only {n_shards} shards, not {wanted}")
    form = "packed" if packed else "sparse" if catalog.sparse else "dense"
    return Conversion(n_rows, catalog.n_columns, n_shards, form, tuple(notes))


def assign_rows(n_rows: int, n_shards: int, seed: int | None) -> np.ndarray:
    """Each row's shard: at random, with the first shard being `screen`'s pilot sample."""
    sizes = [len(range(n_rows)[part(n_rows, n_shards, at)]) for at in range(n_shards)]
    in_order = np.repeat(np.arange(n_shards, dtype=np.int32), sizes)
    if seed is None:
        return in_order
    homes = np.ones_like(in_order)
    homes[pilot_sample(n_rows, n_shards, seed, None)] = 0
    homes[homes > 0] = np.random.default_rng([seed, 1]).permutation(in_order[sizes[0] :])
    return homes


def _packs(catalog: Catalog) -> bool:
    """Whether this rank's share of the rows is all hard calls, whose gaps take one set of means."""
    folders = {os.path.dirname(entry.file.path) for entry in catalog.entries}
    stored = [entry.file.path.endswith(manifest.PACKED) for entry in catalog.entries]
    if not all(e.always_filled for e in catalog.entries) and not (
        all(stored) and len(folders) == 1
    ):
        return False
    return all(
        not piece.kinds and piece.design.take_rows(slice(0, 1)).as_packed() is not None
        for _, _, piece in catalog.own_blocks()
    )


def _write(
    catalog: Catalog,
    found: MissingSummary,
    homes: np.ndarray,
    names: dict[int, str],
    folder: str,
    factors: Factors,
    packed: bool,
    units: set[str],
) -> Iterator[float]:
    """One pass over the rows of the shards in `names`; after each block, the share that is done.

    It adds the units of the rows' times to `units`.
    """
    writers = {
        at: ShardWriter(folder, name, catalog.n_columns, catalog.dtype, catalog.sparse, packed)
        for at, name in names.items()
    }
    rows = np.flatnonzero(np.isin(homes, list(names)))
    done, last, ids = 0, None, {}
    for table, numbers, piece in catalog.blocks(rows):
        if table is not last:
            last, ids = table, _ids(table, catalog.id_names)
        first = catalog.start_of(numbers[0])
        units |= _time_units(piece)
        if packed:
            for share in _write_calls(piece.design, homes[numbers], writers):
                yield (done + share * len(numbers)) / len(rows)
        blocks = (
            [(piece, numbers)] if packed else _in_memory(found.fill(piece), numbers, table, factors)
        )
        for block, here in blocks:
            for home in np.unique(homes[here]).tolist():
                which = np.flatnonzero(homes[here] == home)
                own = {name: values[here[which] - first] for name, values in ids.items()}
                writers[home].append(block.take_rows(which), here[which], own)
            done += len(here)
            yield done / len(rows)
    for writer in writers.values():
        writer.close()


def _time_units(piece: Shard) -> set[str]:
    """Of the response and the entry times: a duration's unit, or '' for any other values."""
    types = (piece.types.get(role, "") for role in ("response", "entry") if role in piece.roles)
    return {"" if kind == CATEGORIES else kind for kind in types}


def _unit_notes(units: set[str], path: str) -> list[str]:
    """A folder holds plain numbers, so a later run could not tell that their units differ."""
    if len(units) > 1:
        shown = " and ".join(sorted(unit or "none" for unit in units))
        raise InputError(f"{path}: the times have different units, {shown}; convert all to numbers")
    return [
        f"the response is a duration, and is stored as a number in its own unit, {unit}"
        for unit in units - {""}
    ]


def _in_memory(
    piece: Shard, numbers: Indices, table: Table, factors: Factors
) -> Iterator[tuple[Shard, Indices]]:
    """A few rows at a time, checked, and with their factors in the folder's codes."""
    for span in piece.design.row_ranges():
        block = replace(piece.take_rows(span), design=as_matrix(piece.design.read(span)))
        table.refuse_non_finite(block)
        yield factors.recoded(block), numbers[span]


def _write_calls(
    design: Matrix, homes: np.ndarray, writers: dict[int, ShardWriter]
) -> Iterator[float]:
    """Some variants at a time for all shards, so that the input is read once. Yields the share."""
    dealt = {home: np.flatnonzero(homes == home) for home in np.unique(homes).tolist()}
    for home, which in dealt.items():
        writers[home].calls.begin_rows(len(which))
    for span in spans(design.n_columns, design.n_rows / CALLS_PER_VALUE):
        strip = design.take_columns(as_indices(span))
        for home, which in dealt.items():
            if (calls := strip.take_rows(which).as_packed()) is None:
                raise InputError("the genotypes changed while they were being read")
            writers[home].calls.append(calls)
        yield span.stop / design.n_columns


def _ids(table: Table, names: frozenset[str]) -> dict[str, np.ndarray]:
    """They let a file be joined to the shards, in which the rows have another order."""
    fields = {n: field for n, field in named_ids(table.source, table.roles).items() if n in names}
    vectors, absent = (
        readable(table.source, list(fields.values())),
        np.full(table.source.n_rows, ""),
    )
    return {name: vectors[f].values if f in vectors else absent for name, f in fields.items()}


def _until_any_rank_fails(steps: Iterator[float], folder: str, progress: Progress) -> None:
    """Busy ranks would be aborted with a failed one, and leave the unfinished folder behind."""
    flag = os.path.join(folder, FAILURE_FLAG)
    try:
        for share in steps:
            progress.say(f"writing shards: {share:.0%}")
            if os.path.exists(flag):
                return
    except Exception:
        with suppress(OSError):
            open(flag, "w").close()
        raise


def _refuse_replacing_input(out: str, inputs: tuple[str, ...]) -> None:
    target = os.path.realpath(out)
    for path in inputs:
        if os.path.dirname(os.path.realpath(path)) == target:
            raise InputError(f"{out}: it holds the input {path}; name another folder")
