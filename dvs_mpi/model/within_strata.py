"""How much of each column's variance lies within strata that have no intercepts.

`model/centres.py` takes a sum for each stratum and column. Where those would be too many, a few
vectors v of random signs are centred within the strata instead. The square of v'x then has the
expected value sum w (x - its stratum's mean)^2, which is Hutchinson's estimate of a trace.
"""

import zlib
from dataclasses import dataclass

import numpy as np

from dvs_mpi._util.arrays import NO_COLUMNS, Floats
from dvs_mpi.matrix import add_by_cell
from dvs_mpi.model.event_times import strata_of
from dvs_mpi.model.likelihood import Likelihood
from dvs_mpi.model.local import LocalRows

N_PROBES = 16  # an estimate is then within about a third, which is enough to rank columns by
MARGIN = 2.0  # chance makes one estimate in 20 smaller than its true value over this
UNLIKE = 0.1  # of the columns; chance takes 6% beyond the margin
HARDLY_WITHIN = 1e-4  # a column with an effect then has risks that differ by some exp(100)
CONSTANT = 1e-12  # a share that is all rounding


def _probes(run: Likelihood) -> Floats:
    """Signs times the root of the weights. They are the same in both rounds."""
    response = run.response
    words = run.shard.place(0).encode(errors="replace"), strata_of(run.shard), response.values
    rng = np.random.default_rng([zlib.crc32(bytes(each)) for each in words])
    return rng.choice([-1.0, 1.0], (N_PROBES, run.shard.n_rows)) * np.sqrt(response.weights)


@dataclass(frozen=True)
class ProbeMeans:
    """Each probe's sum in each stratum, over the stratum's weight."""

    n_strata: int

    def size(self, width: int) -> int:
        return (1 + N_PROBES) * self.n_strata

    def add(self, rows: LocalRows, buffer: Floats) -> None:
        for run in rows.all_runs:
            vectors = np.vstack([run.response.weights, _probes(run)])
            strata = strata_of(run.shard)[None]
            add_by_cell(buffer.reshape(-1, self.n_strata), strata, np.ones(strata.shape), vectors)

    def read(self, buffer: Floats) -> Floats:
        sums = buffer.reshape(-1, self.n_strata)
        return sums[1:] / sums[0]


@dataclass(frozen=True)
class WithinShares:
    """For each column, the share of its variance that is within the strata.

    A column gets the median share, unless its own clearly differs, or is 0.
    """

    means: Floats  # from `ProbeMeans`
    width: int

    def size(self, width: int) -> int:
        return (N_PROBES + 2) * self.width

    def add(self, rows: LocalRows, buffer: Floats) -> None:
        for run, _ in rows.runs(NO_COLUMNS):
            weights = run.response.weights
            probes = _probes(run) - weights * self.means[:, strata_of(run.shard)]
            run.add_sums(buffer.reshape(N_PROBES + 2, -1), np.vstack([probes, weights]), weights)

    def read(self, buffer: Floats) -> Floats:
        *probed, sums, squares = buffer.reshape(N_PROBES + 2, -1)
        within, total = np.mean(np.square(probed), axis=0), squares - sums**2 / sums[-1]
        shares = np.divide(within, total, out=np.zeros_like(within), where=total > 0)
        varies = shares > CONSTANT
        usual = min(float(np.median(shares[varies])), 1.0) if varies.any() else 1.0
        shares = np.clip(usual, shares / MARGIN, shares * MARGIN) * varies
        return np.append(shares[:-1], 1.0)  # for the intercept


def are_unlike(shares: Floats) -> bool:
    """Whether many `WithinShares` are a column's own, which are only rough, or any is tiny."""
    known = shares[:-1][shares[:-1] > 0]
    if not len(known):
        return False
    return bool(np.mean(known != np.median(known)) > UNLIKE or known.min() < HARDLY_WITHIN)
