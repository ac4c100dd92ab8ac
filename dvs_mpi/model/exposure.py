"""How much of the baseline hazard each row meets, and the sums over cells that go with that.

Time is cut into *cells*, which are numbered through all strata. With H the cumulative hazard at the
end of each cell, a row meets H[its cell]. With entry times it meets H(exit) - H(entry), where H is
linear within a cell. Either way that is A H, for a matrix A with a few entries in each row. The
risk sets are the same product transposed: A' (the rows' risks), summed from the last cell back.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi.families import Response
from dvs_mpi.matrix import add_by_cell

NEVER_AT_RISK = -1e4  # as a log hazard: finite, yet no event is expected


@dataclass(frozen=True)
class Exposure:
    """The matrix A for some rows: the `cells` of its entries and their `shares`, (entries, n)."""

    cells: Indices
    shares: Floats

    @staticmethod
    def of(response: Response) -> "Exposure":
        assert response.cells is not None
        if response.spans is None:
            return Exposure(response.cells[None], np.ones((1, len(response.cells))))
        entry, exit = response.spans.T
        entry_cells, exit_cells = np.ceil(entry), np.ceil(exit)
        unmet_by_entry, unmet_by_exit = entry_cells - entry, exit_cells - exit
        cells = np.array([response.cells, entry_cells, exit_cells - 1, entry_cells - 1], np.intp)
        shares = np.array([1 - unmet_by_exit, unmet_by_entry - 1, unmet_by_exit, -unmet_by_entry])
        used = 4 if shares[2:].any() else 2
        return Exposure(np.maximum(cells[:used], 0), shares[:used] * (exit > entry))

    def times(self, cumulative: Floats) -> Floats:
        """A times each of these vectors over cells, which lie along the last axis."""
        met = cumulative.take(self.cells[0], axis=-1) * self.shares[0]
        for cells, shares in zip(self.cells[1:], self.shares[1:], strict=True):
            met += cumulative.take(cells, axis=-1) * shares
        return met

    def add_transposed(
        self, out: Floats, factors: Floats, vectors: Floats, picks: Indices | None = None
    ) -> None:
        """Add A' (`factors` times each of the `vectors`, or of some) to that one's row of `out`."""
        add_by_cell(out, self.cells, self.shares * factors, vectors, picks)


def log_hazards(baselines: Floats, response: Response) -> Floats:
    """The log of what each row meets, from the log of H for one model or for several."""
    if response.spans is None:
        return baselines[..., response.cells]
    return safe_log(Exposure.of(response).times(np.exp(baselines)))


def safe_log(hazards: Floats) -> Floats:
    return np.log(hazards, out=np.full_like(hazards, NEVER_AT_RISK), where=hazards > 0)


def last_shares(response: Response) -> Floats:
    """How much of its own cell each row meets."""
    if response.spans is None:
        return np.ones(len(response.values))
    entry, exit = response.spans.T
    return exit - np.maximum(entry, np.ceil(exit) - 1)


def accumulated(
    values: Floats,
    bounds: Sequence[int] | Indices,
    backward: bool = False,
    operation: np.ufunc = np.add,
) -> Floats:
    """Along the last axis, within each stratum. `bounds` has their first cells, and then the end.

    Strata of one length are done together, since there may be very many.
    """
    direction = -1 if backward else 1
    if len(bounds) == 2:
        return operation.accumulate(values[..., ::direction], axis=-1)[..., ::direction]
    firsts, lengths, totals = np.asarray(bounds[:-1]), np.diff(bounds), np.empty_like(values)
    for length in np.unique(lengths).tolist():
        cells = firsts[lengths == length, None] + np.arange(length)[::direction]
        totals[..., cells] = operation.accumulate(values[..., cells], axis=-1)
    return totals
