"""Writing a folder of shards, which appears whole or not at all."""

import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi._util.atomic import PathLike
from dvs_mpi._util.names import Names, natural_key, quoted
from dvs_mpi._util.variants import Variants
from dvs_mpi.errors import InputError
from dvs_mpi.io.formats.plink.variant_table import bim_text
from dvs_mpi.io.shards import manifest
from dvs_mpi.io.shards.arrays import GrowingArray, GrowingCalls, save, save_table
from dvs_mpi.io.shards.scratch import (
    abandon,
    discard,
    earlier_name,
    new_name,
    remove_discarded,
    termination_as_interrupt,
)
from dvs_mpi.io.vectors import join
from dvs_mpi.matrix import to_dense
from dvs_mpi.model.kinds import Key, Kind
from dvs_mpi.model.shard import Shard
from dvs_mpi.parallel.communicator import Communicator

DESKTOP_LITTER = (".DS_Store", "Thumbs.db")


def shard_name(index: int, n_shards: int) -> str:
    """A name that sorts in order, in a shell too."""
    return f"shard-{index:0{max(3, len(str(n_shards - 1)))}d}"


@contextmanager
def new_shard_folder(
    path: PathLike, comm: Communicator, *, overwrite: bool = False
) -> Iterator[str]:
    """Collective. Gives a hidden folder to write in, which becomes `path` if the block succeeds.

    Inside the block, write within `comm.together`, so that a failure reaches every rank.
    """
    shown = os.fspath(path)
    scratch = comm.from_root(lambda: _begin(shown, overwrite))
    try:
        with termination_as_interrupt():
            yield scratch
            comm.together(lambda: None)  # every rank has finished writing
            comm.from_root(lambda: _commit(scratch, shown, overwrite))
    except BaseException as error:
        abandon(scratch)
        if isinstance(error, OSError) and error.errno is not None:
            raise OSError(error.errno, f"cannot write: {error.strerror}", shown) from error
        raise


def write_shard(folder: PathLike, name: str, shard: Shard) -> None:
    """Write one shard, block by block, as dense or sparse as it is and in its own dtype."""
    design = shard.design
    writer = ShardWriter(folder, name, design.n_columns, design.dtype, design.sparse)
    writer.append(shard)
    writer.close()


def write_columns(
    folder: PathLike,
    names: Names | None,
    means: Floats | None,
    variants: Variants | None,
    packed: bool,
) -> None:
    """What the shards share: names, variants, and the means that filled missing values."""
    if variants is not None and packed and (lines := bim_text(variants)) is not None:
        manifest.write_text(os.path.join(folder, manifest.BIM), lines)  # which opens far sooner
        names = None
    elif variants is not None:
        manifest.write_variants(os.fspath(folder), variants)
    if names is not None:
        manifest.write_names(os.fspath(folder), names)
    if means is not None:
        save(os.path.join(folder, manifest.MEANS), means)


class ShardWriter:
    """Adds rows to a shard. It keeps no file open, so that there can be thousands at once.

    If it is `packed`, the genotypes go to `calls`, and `append` takes all else of the same rows.
    """

    def __init__(
        self,
        folder: PathLike,
        name: str,
        n_columns: int,
        dtype: np.dtype,
        sparse: bool,
        packed: bool = False,
    ) -> None:
        self.stem = os.path.join(folder, name)
        self.n_columns = n_columns
        self.sparse, self.packed = sparse, packed
        self.vectors: dict[str, list[np.ndarray]] = {}
        self.tables: dict[str, dict[str, list[np.ndarray]]] = {}  # by the file's suffix
        self.kinds: Mapping[Key, Kind] = {}  # the latest rows', which know every earlier code
        self.row_lengths = [np.zeros(1, dtype=np.int64)]
        if packed:
            self.calls = GrowingCalls(self.stem + manifest.PACKED)
        elif sparse:
            self.values = GrowingArray(self.stem + manifest.SPARSE[0], dtype)
            self.indices = GrowingArray(self.stem + manifest.SPARSE[1], np.dtype(np.int32))
        else:
            self.values = GrowingArray(self.stem + manifest.DENSE, dtype, n_columns)

    def append(
        self,
        shard: Shard,
        input_rows: Indices | None = None,
        ids: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        for span in () if self.packed else shard.design.row_ranges():
            block = shard.design.read(span)
            if self.sparse:
                block = block if block.has_sorted_indices else block.sorted_indices()
                self.values.append(block.data)
                self.indices.append(block.indices)
                self.row_lengths.append(np.diff(block.indptr))
            else:
                self.values.append(to_dense(block))
        self.kinds = shard.kinds
        for name, role in manifest.VECTORS.items():
            values = input_rows if role is None else shard.roles.get(role)
            if values is not None:
                self.vectors.setdefault(name, []).append(values)
        covariates = dict(shard.covariates)
        if shard.site is not None:
            covariates[manifest.SITE] = shard.site
        for suffix, table in ((manifest.COVARIATES, covariates), (manifest.IDS, ids or {})):
            for name, values in table.items():
                self.tables.setdefault(suffix, {}).setdefault(name, []).append(values)

    def close(self) -> None:
        if self.packed:
            self.calls.close()
            save(self.stem + manifest.SHAPE, np.array([sum(self.calls.counts), self.n_columns]))
        else:
            self.values.close()
        if self.sparse:
            self.indices.close()
            pointers = np.cumsum(np.concatenate(self.row_lengths))
            # SciPy maps the indices in place only if the pointers have their dtype.
            small = pointers[-1] <= np.iinfo(np.int32).max
            save(self.stem + manifest.SPARSE[2], pointers.astype(np.int32) if small else pointers)
            save(self.stem + manifest.SHAPE, np.array([len(pointers) - 1, self.n_columns]))
        for name, parts in self.vectors.items():
            save(f"{self.stem}.{name}.npy", join(parts))
        if self.kinds:
            manifest.write_factors(self.stem, self.kinds)
        for suffix, table in self.tables.items():
            save_table(self.stem + suffix, {name: join(parts) for name, parts in table.items()})


def _begin(shown: str, overwrite: bool) -> str:
    scratch = new_name(shown)
    try:
        _check_target(shown, overwrite)
        remove_discarded(shown)
        os.makedirs(scratch)
    except OSError as error:
        raise InputError(f"{shown}: cannot write: {error.strerror}") from error
    return scratch


def _check_target(shown: str, overwrite: bool) -> None:
    """Only an empty folder is replaced unasked, and only a folder of shards when asked."""
    target = os.path.realpath(shown)
    if not os.path.exists(target):
        return
    if not os.path.isdir(target):
        raise InputError(f"{shown}: it is a file; name a folder")
    if os.path.ismount(target) or target == os.getcwd():
        raise InputError(f"{shown}: it cannot be replaced; name a new folder inside it")
    present = sorted(set(os.listdir(target)) - set(DESKTOP_LITTER))
    if present and not overwrite:
        raise InputError(f"{shown}: it is not empty; name another folder, or add --overwrite")
    ours = set(manifest.FOLDER_FILES)
    with suppress(InputError):
        ours.update(manifest.read_manifest(target) or ())
    for name in present:
        if not (name in ours or manifest.shard_stem(name) or manifest.companion_stem(name)):
            raise InputError(
                f"{shown}: --overwrite replaces shards only, and {quoted(name)} is not one; "
                "move it away, or name another folder"
            )


def _commit(scratch: str, shown: str, overwrite: bool) -> None:
    _check_target(shown, overwrite)  # again: hours may have passed
    files = os.listdir(scratch)
    manifest.write_manifest(scratch, sorted(files, key=natural_key))
    target, earlier = os.path.realpath(shown), earlier_name(scratch)
    try:
        if os.path.exists(target):
            shutil.copymode(target, scratch)
            os.rename(target, earlier)
        os.rename(scratch, target)
    except BaseException:
        with suppress(OSError):
            os.rename(earlier, target)
        raise
    discard(earlier)
