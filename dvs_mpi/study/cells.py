"""A study's records by cell, and their estimates as table fields."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

from dvs_mpi.study.checkpoints import RunRecord
from dvs_mpi.study.methods import METHODS
from dvs_mpi.study.metrics import Estimate


@dataclass(frozen=True)
class Cell:
    """One method's records for one case and number of shards."""

    case: str
    shards: int
    method: str
    records: Sequence[RunRecord]


def cells_of(records: Sequence[RunRecord]) -> list[Cell]:
    """By case, then shards, then method."""

    def key(record: RunRecord) -> tuple[str, int, int]:
        return record.replication.case, record.replication.shards, METHODS.index(record.method)

    return [
        Cell(case, shards, METHODS[method], list(group))
        for (case, shards, method), group in groupby(sorted(records, key=key), key)
    ]


def estimate_fields(name: str, value: Estimate | None) -> dict[str, float | None]:
    """An estimate as two CSV fields."""
    mean, error = (None, None) if value is None else (value.mean, value.error)
    return {name: mean, f"{name}_se": error}


def with_error(value: Estimate, decimals: int = 2) -> str:
    error = "" if value.error is None else f" ({value.error:.{decimals}f})"
    return f"{value.mean:.{decimals}f}{error}"
