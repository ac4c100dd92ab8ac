"""Shards of rows, and what one rank holds of a data set."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi.families import Response
from dvs_mpi.families.values import Origin, as_numbers, refuse
from dvs_mpi.matrix import Matrix, Rows
from dvs_mpi.matrix.base import spans
from dvs_mpi.model.kinds import Key, Kind
from dvs_mpi.roles import PerRow

CATEGORIES = "categories"  # among a shard's `types`


@dataclass(frozen=True)
class Shard(PerRow[np.ndarray]):
    """Some rows of the data, with a vector for each of their roles.

    The roles hold what the data had until all ranks have agreed on their coding. The status is then
    1 for an event, sites and clusters are numbered from 0, and sampling weights are scaled.
    """

    design: Matrix
    response: np.ndarray
    source: str = "X"  # the file, for messages
    row_ids: range | Indices | None = None  # the rows' numbers there; default 0, 1, ...
    row_word: str = "row"  # "line" where row_ids are a text file's line numbers
    row_names: np.ndarray | None = None  # the IDs that `predict` was asked to copy
    # By name: float64, or words. They stand here until they are coded, and join the design.
    covariates: Mapping[str, np.ndarray] = field(default_factory=dict)
    # For a role or a covariate whose numbers stand for more: `CATEGORIES`, or a duration's unit.
    types: Mapping[str, str] = field(default_factory=dict)
    kinds: Mapping[Key, Kind] = field(default_factory=dict)  # of factors and smooth columns
    # For several responses: their columns and those of their own roles, by role and name.
    several: Mapping[tuple[str, str], np.ndarray] = field(default_factory=dict)
    # The other file that a role came from, by the role or by its key in `several`.
    side_files: Mapping[str | tuple[str, str], str] = field(default_factory=dict)
    fold: Indices | None = None  # each row's, under cross-validation
    clock: Floats | None = None  # each row's entry and exit, (n, 2); see `model/clock.py`

    @property
    def n_rows(self) -> int:
        return self.design.n_rows

    @property
    def count(self) -> float:
        """The number of rows, each counted as often as its weight says."""
        return float(self.n_rows if self.weights is None else self.weights.sum())

    @property
    def whole_response(self) -> Response:
        """With weights of 1 and an offset of 0 where the shard has none."""
        weights = np.ones(self.n_rows) if self.weights is None else self.weights
        offset = np.zeros(self.n_rows) if self.offset is None else self.offset
        values, times = (
            (self.response, None) if self.status is None else (self.status, self.response)
        )
        return Response(
            values=values,
            weights=weights,
            offset=offset,
            times=times,
            clusters=self.cluster,
            sampling=self.sampling_weights,
            entry=self.entry,
        )

    @property
    def factors(self) -> list[int]:
        """Among the predictors."""
        return [j for j, kind in self.kinds.items() if isinstance(j, int) and not kind.smooth]

    def place(self, row: int) -> str:
        """Where a row came from, as the start of an error message."""
        return (
            f"{self.source}: {self.row_word} {row if self.row_ids is None else self.row_ids[row]}"
        )

    def origin_of(self, role: str) -> Origin:
        return _Beside(self.side_files[role], self) if role in self.side_files else self

    def values(self, keys: Sequence[Key]) -> Iterator[tuple[Key, np.ndarray]]:
        """Of some predictors, and then of some covariates."""
        index = np.array([key for key in keys if isinstance(key, int)], np.intp)
        for span in spans(len(index), self.n_rows):
            yield from zip(index[span].tolist(), self.design.columns(index[span]).T, strict=True)
        yield from ((key, self.covariates[key]) for key in keys if isinstance(key, str))

    def labels(self, key: Key, values: np.ndarray) -> tuple[list[str], Indices]:
        """`Kind.read` for a factor's `values`, which are words if it is a covariate."""
        if isinstance(key, int):
            return self.kinds[key].read(values)
        words, which = np.unique(values, return_inverse=True)
        return words.tolist(), which

    def take_rows(self, rows: Rows) -> Shard:
        """Some rows (a slice, or increasing indices); the design is not copied."""
        ids = range(self.n_rows) if self.row_ids is None else self.row_ids
        if isinstance(rows, slice):
            ids = ids[rows]
        else:
            ids = ids.start + rows * ids.step if isinstance(ids, range) else ids[rows]
        return replace(
            self.with_roles({role: values[rows] for role, values in self.roles.items()}),
            design=self.design.take_rows(rows),
            row_ids=ids,
            row_names=None if self.row_names is None else self.row_names[rows],
            covariates={name: values[rows] for name, values in self.covariates.items()},
            several={key: values[rows] for key, values in self.several.items()},
            fold=None if self.fold is None else self.fold[rows],
            clock=None if self.clock is None else self.clock[rows],
        )

    def with_roles(self, vectors: Mapping[str, Any]) -> Shard:
        return replace(self, **vectors)

    def out_of(self, trials: Floats) -> Shard:
        """From successes as the response to their share, with the trials as weights."""
        successes = self.response
        if successes.dtype != np.float64:
            successes = as_numbers(successes, "response", self)
        refuse(trials, (trials < 0) | (trials % 1 > 0), "trials must be a count", self)
        wrong = (successes < 0) | (successes > trials) | (successes % 1 > 0)
        refuse(successes, wrong, "response must count successes, from 0 to the trials", self)
        weights = trials if self.weights is None else trials * np.asarray(self.weights, np.float64)
        return replace(self, response=successes / np.maximum(trials, 1), weights=weights)


@dataclass(frozen=True)
class _Beside:
    """The `Origin` of values that a side file holds for a shard's rows."""

    source: str
    shard: Shard

    def place(self, row: int) -> str:
        return f"{self.source}, for {self.shard.place(row)}"


@dataclass(frozen=True)
class Dataset:
    """One rank's view of the data: its own shards, which may be none."""

    shards: Sequence[Shard]
    # On one rank: the pilot's rows, which the shards hold as well. See `model/pilot_rows.py`.
    pilot: Shard | None = None
    names: Sequence[str] | None = None  # of the predictors; needed on rank 0
    warnings: Sequence[str] = field(default_factory=tuple)  # from reading; rank 0's are reported
    sample: Rows | None = None  # which of all rows the pilot's are
    dropped: Mapping[str, int] = field(default_factory=dict)  # by site: rows with missing values
    pilot_of_all: bool = True  # the `pilot` is drawn from all shards, and not from one file
    # Each shard's first row among all rows. Default: the shards follow each other by rank.
    starts: Sequence[int] | None = None
    groups: np.ndarray | None = None  # on rank 0: each predictor's label, or '' if it is alone
    response_name: str = ""  # as the user calls it
    status_name: str = ""  # likewise
    # With a `pilot`: draws it and its `sample` anew, as if some of all rows were not there.
    draw_pilot: Callable[[Indices], tuple[Shard, Rows]] | None = None


def part(total: int, parts: int, index: int) -> slice:
    """The `index`-th of `parts` near-equal ranges of `total`; the larger ones come first."""
    size, extra = divmod(total, parts)
    start = index * size + min(index, extra)
    return slice(start, start + size + (index < extra))


def own_shards(n_shards: int, n_ranks: int, rank: int) -> range:
    """The shards that a rank holds. Rank 0 always holds shard 0."""
    return range(n_shards)[part(n_shards, n_ranks, rank)]
