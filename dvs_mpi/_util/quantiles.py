"""A distribution in a few of its own values, in a form that adds up over shards."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from dvs_mpi._util.arrays import Floats

SUMMARY_POINTS = 512  # ranks are then right to about a thousandth
GRID_CELLS = 2048


@dataclass(frozen=True)
class Quantiles:
    """Only the values' order is used, so an increasing transformation changes no weight."""

    values: Floats  # distinct and increasing
    weights: Floats  # positive

    @staticmethod
    def of(values: Floats, weights: Floats) -> Quantiles:
        used = weights > 0
        distinct, which = np.unique(values[used], return_inverse=True)
        totals = np.bincount(which, weights[used], len(distinct))
        return Quantiles(distinct, totals.astype(np.float64))

    @staticmethod
    def merged(parts: Iterable[Quantiles]) -> Quantiles:
        pairs = [np.empty((2, 0)), *(np.array([part.values, part.weights]) for part in parts)]
        return Quantiles.of(*np.hstack(pairs))

    def thinned(self, most: int = SUMMARY_POINTS) -> Quantiles:
        """With both ends, and evenly spaced in weight."""
        return self.thinned_to(np.linspace(0, 1, most))

    def thinned_to(self, shares: Floats) -> Quantiles:
        """To the values at these shares, from 0 to 1. Each value stands for those nearest it."""
        if len(self.values) <= len(shares):
            return self
        kept = np.unique(self.places(shares))
        below = np.cumsum(self.weights)
        halfway = (below[kept[:-1]] + below[kept[1:] - 1]) / 2
        return Quantiles(self.values[kept], np.diff([0, *halfway, below[-1]]))

    def at(self, shares: Floats) -> Floats:
        """The least values with so much of the weight at or below them."""
        return self.values[self.places(shares)]

    def ranks(self, values: Floats) -> Floats:
        """The share of the weight below each, with half of that at it."""
        below = np.concatenate([[0], np.cumsum(self.weights)])
        lower, upper = (below[self.values.searchsorted(values, s)] for s in ("left", "right"))
        return (lower + upper) / (2 * below[-1])

    def places(self, shares: Floats) -> np.ndarray:
        """Of the values that are `at` these shares."""
        below = np.cumsum(self.weights)
        return np.minimum(below.searchsorted(shares * below[-1]), len(below) - 1)


@dataclass(frozen=True)
class Grid:
    """Values in cells that share their leading bits. It does not matter how rows were divided.

    Cells are as narrow as their number allows, and each stands at the least of its values.
    """

    cells: Quantiles
    dropped_bits: int

    @staticmethod
    def of(values: Floats, weights: Floats, dropped_bits: int = 0) -> Grid:
        exact = Quantiles.of(values + 0.0, weights)  # -0.0 has other bits than 0.0
        bits = exact.values.view(np.int64)
        changes = (bits[1:] ^ bits[:-1]).view(np.uint64)
        if len(changes) >= GRID_CELLS:
            finest = int(np.partition(changes, -GRID_CELLS)[-GRID_CELLS]).bit_length()
            dropped_bits = max(dropped_bits, finest)
        starts = np.flatnonzero(np.append(True, changes >= 2**dropped_bits)[: len(bits)])
        return Grid(
            Quantiles(exact.values[starts], np.add.reduceat(exact.weights, starts)), dropped_bits
        )

    @staticmethod
    def merged(parts: Sequence[Grid]) -> Grid:
        whole = Quantiles.merged(part.cells for part in parts)
        return Grid.of(whole.values, whole.weights, max(part.dropped_bits for part in parts))
