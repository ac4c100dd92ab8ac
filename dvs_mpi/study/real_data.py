"""The real-data study's data: one table, partitioned at random for each replication."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Indices
from dvs_mpi.errors import InputError
from dvs_mpi.io.loading import load_dataset
from dvs_mpi.io.options import InputOptions
from dvs_mpi.matrix import one_below_another
from dvs_mpi.model.preparation import agree
from dvs_mpi.model.shard import Dataset, Shard, part
from dvs_mpi.parallel.communicator import Communicator
from dvs_mpi.result import Result
from dvs_mpi.settings import Settings, check_count
from dvs_mpi.study.checkpoints import Replication
from dvs_mpi.study.holdout import held_out_auc, split_rows
from dvs_mpi.study.source import Cells, Trial, check_shards, method_seed

KIND = "real data"
CASE = "data"  # stands where a simulation has its case's name
PAPER_SHARDS = (1, 10, 20, 30)
HOLD_OUT_STREAM, PARTITION_STREAM = 1, 2  # keep these draws apart from the methods' seed


@dataclass(frozen=True)
class RealData:
    table: Shard  # with its response coded
    names: Sequence[str] | None
    family: str
    hold_out: float | None  # the share of the rows
    seed: int

    def settings(self) -> dict[str, Any]:
        return {
            "kind": KIND,
            "rows": self.table.n_rows,
            "columns": self.table.design.n_columns,
            "checksum": _checksum(self.table),
            "family": self.family,
            "hold_out": self.hold_out,
            "seed": self.seed,
        }

    def check(self, cells: Cells) -> None:
        check_shards(cells, len(self.split(0)[0]))

    def split(self, number: int) -> tuple[Indices, Indices]:
        """A replication's training and held-out rows, the same at every number of shards."""
        if self.hold_out is None:
            return np.arange(self.table.n_rows), np.arange(0)
        rng = np.random.default_rng((self.seed, 0, number, HOLD_OUT_STREAM))
        return split_rows(self.table.response == 1, self.hold_out, rng)

    def trial(self, replication: Replication) -> Trial:
        training, held_out = self.split(replication.number)
        key = (self.seed, replication.shards, replication.number)
        shuffled = np.random.default_rng((*key, PARTITION_STREAM)).permutation(training)
        shards = [
            self.table.take_rows(np.sort(shuffled[part(len(shuffled), replication.shards, index)]))
            for index in range(replication.shards)
        ]

        def describe(result: Result) -> dict[str, Any]:
            if self.hold_out is None:
                return {"names": result.names}
            x = self.table.design.columns(result.support)
            auc = held_out_auc(x, self.table.response == 1, training, held_out)
            return {"names": result.names, "auc": auc}

        return Trial(Dataset(shards, names=self.names), self.family, method_seed(*key), describe)


def load(options: InputOptions, family: str, hold_out: float | None, seed: int) -> RealData:
    """Read and check all of the data, in this process."""
    check_count("--seed", seed, 0)
    if hold_out is not None and family != "binomial":
        raise InputError("--hold-out reports an AUC, so it needs --family binomial")
    if hold_out is not None and not 0 < hold_out < 1:
        raise InputError(f"--hold-out must be between 0 and 1, such as 0.2, not {hold_out:g}")
    alone = Communicator()
    dataset, summary = agree(load_dataset(options, alone).dataset, Settings(family), alone)
    if summary.weighted or summary.has_offset:
        raise InputError(f"{options.data[0]}: the study takes no weights or offset")
    if len(summary.layout.coded):
        name = summary.layout.codings[summary.layout.coded[0]].name
        raise InputError(f"{options.data[0]}: the study takes no factors, such as {name!r}")
    table = _one_table(dataset.shards, options.data[0])
    return RealData(table, dataset.names, family, hold_out, seed)


def _one_table(shards: Sequence[Shard], source: str) -> Shard:
    """In memory, since every run reads its rows in another order."""
    if len(shards) == 1:
        return replace(shards[0], design=shards[0].design.in_memory())
    response = np.concatenate([shard.response for shard in shards])
    return Shard(one_below_another([shard.design for shard in shards]), response, source=source)


def _checksum(table: Shard) -> str:
    """Of the values, so that a moved file resumes and a changed one does not."""
    digest = hashlib.sha256(table.response.tobytes())
    for span in table.design.row_ranges():
        block = table.design.read(span)
        for array in (block.indptr, block.indices, block.data) if table.design.sparse else (block,):
            digest.update(np.ascontiguousarray(array, dtype=np.float64).tobytes())
    return digest.hexdigest()
