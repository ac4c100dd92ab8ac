"""One shard's likelihood, with its columns measured from an origin that all ranks share."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi.families import Family, Response
from dvs_mpi.matrix import FINE, Rows, gram
from dvs_mpi.model.shard import Shard
from dvs_mpi.model.terms import intercepts, stored

# Rows are handled in runs, which bounds the scratch vectors of a tall shard and lets a run that
# was paged in for a few dense, row-major columns serve the pass over all of them.
RUN_ROWS = (256, 2**15)
RUN_VALUES = 2**25
# Very wide rows still come so many at a time, up to so many values: each run clears its own sums.
WIDE_RUN_ROWS, WIDE_RUN_VALUES = 2048, 2**28
TALLEST_RUN = 2**17
# A column whose mean is this many standard deviations from zero is shifted before it is squared.
FAR_FROM_ZERO = 8.0


@dataclass(frozen=True)
class Table:
    """A few dense columns of some rows, with what it takes to fit them. Sums are weighted."""

    x: Floats
    response: Response
    family: Family

    @property
    def weights(self) -> Floats:
        return self.response.weights

    def with_columns(self, x: Floats) -> Table:
        return Table(x, self.response, self.family)

    def eta(self, coef: Floats) -> Floats:
        """(n,), or (m, n) for the (m, columns) coefficients of m models."""
        eta = coef @ self.x.T
        eta += self.response.offset
        return eta

    def loss(self, coef: Floats) -> float:
        return float(self.family.loss(self.response, self.eta(coef)))

    def by_row(self, coef: Floats) -> tuple[Floats, Floats]:
        """`Family.derivatives`, which are for each unit of weight."""
        return self.family.derivatives(self.response, self.eta(coef))

    def residual(self, coef: Floats) -> Floats:
        """The loss's derivative in each row's eta."""
        return self.weights * self.by_row(coef)[0]

    def derivatives(self, coef: Floats) -> tuple[Floats, Floats]:
        """The gradient and the Hessian."""
        residual, variance = self.by_row(coef)
        return (self.weights * residual) @ self.x, gram(self.x, self.weights * variance)


class Likelihood:
    """A shard whose response and sites are coded, with its family and the columns' origin."""

    def __init__(
        self, shard: Shard, family: Family, origin: Floats | None = None, n_sites: int = 1
    ) -> None:
        self.shard = shard
        self.family = family
        self.origin = origin
        self.n_sites = n_sites
        self.width = shard.design.n_columns + n_sites  # of a vector over all coefficients
        self.count = shard.count

    @cached_property
    def response(self) -> Response:
        return self.shard.whole_response

    @cached_property
    def sites(self) -> Indices:
        """The number of each row's intercept."""
        if self.shard.site is None or self.n_sites == 1:
            return np.zeros(self.shard.n_rows, np.intp)
        return self.shard.site

    @property
    def scattered(self) -> bool:
        return self.shard.design.scattered

    def take(self, rows: Rows) -> Likelihood:
        part = self.of(self.shard.take_rows(rows))
        if "response" in vars(self):
            part.response = self.response.take(rows)
        return part

    def with_response(self, response: Response) -> Likelihood:
        """In place of the shard's own, and with the same weights."""
        rows = copy(self)
        rows.response = response
        return rows

    def of(self, shard: Shard) -> Likelihood:
        """Of other rows."""
        return Likelihood(shard, self.family, self.origin, self.n_sites)

    def by_site(self) -> Iterator[tuple[int, Rows]]:
        for site in np.flatnonzero(np.bincount(self.sites)).tolist():
            rows = np.flatnonzero(self.sites == site)
            consecutive = rows[-1] - rows[0] == len(rows) - 1
            yield site, slice(int(rows[0]), int(rows[-1]) + 1) if consecutive else rows

    def table(self, columns: Indices) -> Table:
        real = stored(columns)
        x = np.empty((self.shard.n_rows, len(columns)), order="F")
        x[:, real] = self.shard.design.columns(columns[real])
        return Table(self.from_origin(x, columns), self.response, self.family)

    def from_origin(self, x: Floats, columns: Indices, rows: slice = slice(None)) -> Floats:
        """Complete, in place, an array that has the design's values of the stored `columns`."""
        real = stored(columns)
        x[:, ~real] = self.n_sites == 1 or intercepts(self.sites[rows, None]) == columns[~real]
        if self.origin is not None:
            x -= np.where(real, self.origin[columns * real], 0.0)
        return x

    def add_sums(
        self, out: Floats, linear: Floats, square: Floats | None = None, precision: float = FINE
    ) -> None:
        """`Matrix.add_sums`, with the intercepts' columns after the others."""
        self.shard.design.add_sums(out[:, : -self.n_sites], linear, square, self.origin, precision)
        for sums, each in zip(out, linear if square is None else [*linear, square], strict=True):
            if self.n_sites == 1:
                sums[-1] += each.sum()
            else:
                sums[: -self.n_sites - 1 : -1] += np.bincount(self.sites, each, self.n_sites)

    def sums(self, linear: Floats, square: Floats | None = None, precision: float = FINE) -> Floats:
        out = np.zeros((len(linear) + (square is not None), self.width))
        self.add_sums(out, linear, square, precision)
        return out

    def runs(self) -> Iterator[Likelihood]:
        """The shard in consecutive parts, of a size that suits a pass."""
        design = self.shard.design
        if design.by_column or design.sparse:  # vectors over rows are then no longer than the sums
            step = max(RUN_ROWS[1], min(design.n_columns, TALLEST_RUN))
        else:
            width = max(design.values_per_row, 1)
            fitting = int(max(RUN_VALUES / width, min(WIDE_RUN_ROWS, WIDE_RUN_VALUES / width)))
            step = min(max(fitting, RUN_ROWS[0]), RUN_ROWS[1])
        if 0 < self.shard.n_rows <= step:
            yield self
            return
        for start in range(0, self.shard.n_rows, step):
            yield self.take(slice(start, min(start + step, self.shard.n_rows)))

    @cached_property
    def moments(self) -> tuple[Floats, Floats]:
        """Each column's mean and mean square, about the origin."""
        share = self.response.weights / self.count
        mean, square = self.sums(share[None], share)
        return mean, square


def choose_origin(rows: Likelihood) -> Floats | None:
    """The mean of each column that lies far from zero, 0 for the rest; None if none does."""
    mean, square = (moment[: -rows.n_sites] for moment in rows.moments)
    with np.errstate(over="ignore", invalid="ignore"):
        far = (square - mean**2) * FAR_FROM_ZERO**2 < mean**2
    return np.where(far, mean, 0.0) if far.any() else None
