"""Sums by which data are known again, however their rows are spread over ranks."""

from dataclasses import dataclass

import numpy as np

from dvs_mpi._util.arrays import NO_COLUMNS, Floats
from dvs_mpi.model.event_times import strata_of
from dvs_mpi.model.local import LocalRows

VECTORS = 8  # room for the response, weights, offset and the like, after the columns
ROUNDING = 1e-12  # of the largest size that a sum could have; reordering gives under 1e-14
SPREAD = np.uint64(0x9E3779B97F4A7C15)  # the golden ratio, as in SplitMix64


@dataclass(frozen=True)
class Fingerprint:
    """Three sums of each column: times a blend of the response and the like, under weights that
    depend on the rows' numbers, and of its squares.

    Each file numbers its rows anew, so only the first shows that two have traded responses.
    """

    n_columns: int

    def size(self, width: int) -> int:
        return 3 * (self.n_columns + VECTORS)

    def add(self, rows: LocalRows, buffer: Floats) -> None:
        columns, rest = np.split(self.read(buffer), [self.n_columns], axis=1)
        for run, _ in rows.runs(NO_COLUMNS):
            shard = run.shard
            ids = np.arange(shard.n_rows) if shard.row_ids is None else np.asarray(shard.row_ids)
            keys = (ids.astype(np.uint64) + np.uint64(1)) * SPREAD
            weights = 0.5 + ((keys ^ keys >> np.uint64(31)) * SPREAD) / 2.0**65
            # Its last bits depend on the machine.
            origin = None if run.origin is None else _rounded(run.origin)
            y, blend = run.response, np.zeros(shard.n_rows)
            vectors: tuple[np.ndarray | None, ...]
            vectors = np.ones(shard.n_rows), strata_of(shard), y.values, y.weights, y.offset
            # An entry time shares its time's place, since stored sums have room for no more.
            times = y.times if y.entry is None else shard.response + np.pi * y.entry
            vectors += times, y.clusters, y.sampling
            for at, values in enumerate(vectors):
                if values is not None:
                    rest[1:, at] += weights @ values, np.square(values, dtype=np.float64).sum()
                    if at > 0:  # the ones only count the rows
                        blend += weights**at * values
            linear = np.array([blend, weights])
            shard.design.add_sums(columns, linear, np.ones(shard.n_rows), origin)

    def read(self, buffer: Floats) -> Floats:
        return buffer.reshape(3, -1)

    def differing(self, ours: Floats, theirs: Floats) -> int | None:
        """The first column, or after them the first vector, whose sums differ beyond rounding."""
        squares = ours[2]
        norms = np.sqrt(squares)
        ones, *vectors = norms[self.n_columns :]
        sizes = np.array([sum(vectors) * norms, ones * norms, squares])
        same = np.abs(ours - theirs) <= ROUNDING * sizes
        if same.all():
            return None
        alone = same[1:].all(axis=0)
        return self.n_columns if alone.all() else int(np.argmin(alone))


def _rounded(values: Floats) -> Floats:
    fractions, exponents = np.frexp(values)
    return np.ldexp(fractions.astype(np.float32).astype(np.float64), exponents)
