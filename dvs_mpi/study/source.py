"""What a study asks of its data, simulated or real."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from dvs_mpi.errors import InputError
from dvs_mpi.model.shard import Dataset
from dvs_mpi.result import Result
from dvs_mpi.settings import check_count
from dvs_mpi.study.checkpoints import Replication

Cells = Sequence[tuple[str, int]]  # each a case and a number of shards


@dataclass(frozen=True)
class Trial:
    """One replication's data. `describe` gives the optional fields of a result's record."""

    dataset: Dataset
    family: str
    seed: int
    describe: Callable[[Result], Mapping[str, Any]] = lambda result: {}


class Source(Protocol):
    """Where a study's data comes from. A trial depends on `settings` and the replication alone."""

    def settings(self) -> dict[str, Any]: ...

    def check(self, cells: Cells) -> None:
        """Fail, before a folder is started, if some trial could not be made."""

    def trial(self, replication: Replication) -> Trial: ...


def check_shards(cells: Cells, n_rows: int) -> None:
    for _, shards in cells:
        check_count("--shards", shards, 1)
        if shards > n_rows:
            raise InputError(f"{shards} shards need as many rows, and there are {n_rows}")


def method_seed(*key: int) -> int:
    """A seed for a replication's methods, from the numbers that identify it."""
    return int(np.random.SeedSequence(key).generate_state(1)[0])
