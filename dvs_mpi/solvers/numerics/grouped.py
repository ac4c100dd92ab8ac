"""Best subsets of a quadratic model whose columns enter and leave in groups."""

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi.model.groups import Groups, diagonal_blocks
from dvs_mpi.solvers.numerics.linear import COLLINEAR, block_gains, independent
from dvs_mpi.solvers.numerics.subset import Subsets


class GroupedSubsets(Subsets):
    """A group goes by its first column, and a size counts groups.

    So that groups of any width compare, a move's gain is net of the `price` of the degrees of
    freedom beyond the first. That price may depend on the subset's gain.
    """

    def __init__(
        self,
        gram: Floats,
        target: Floats,
        n_fixed: int,
        start: Indices,
        groups: Groups,
        price: Callable[[float], float],
        most_degrees: int,
    ) -> None:
        self._groups, self._price, self._most_degrees = groups, price, most_degrees
        order = np.argsort(groups.first, kind="stable")
        self._columns = {
            int(own[0]): own.tolist()
            for own in np.split(order, np.flatnonzero(groups.leads[order])[1:])
        }
        super().__init__(gram, target, n_fixed, start[:0])
        self._blocks = [free for at in groups.blocks if len(free := at[at[:, 0] >= n_fixed])]
        self._ranks = np.ones(len(gram), np.intp)
        for index in self._blocks:
            values = np.linalg.eigvalsh(self._left_blocks(index))
            self._ranks[index[:, 0]] = (values > COLLINEAR).sum(axis=1)
        if start.max(initial=0) >= n_fixed:
            self.restart(start)

    def restart(self, members: Indices) -> None:
        super().restart(self._columns_of(members[members >= self._n_fixed]))
        self._moved(np.unique(self._groups.first[super().members]))

    @property
    def members(self) -> Indices:
        return self._members

    def support(self, members: Indices) -> Indices:
        used = super().support(self._columns_of(members))
        return used[np.union1d(np.arange(self._n_fixed), independent(self._gram[used][:, used]))]

    def toggle(self, j: int) -> None:
        members, leaving = self._members, j in self._members
        after = members[members != j] if leaving else np.sort(np.append(members, j))
        if leaving and self._groups.widths[members].sum() > self.degrees:
            return self.restart(after)  # columns that it made redundant come back
        for column in self._columns[j]:
            if not leaving and self._left[column] <= COLLINEAR:
                return self.restart(after)
            super().toggle(column)
        self._moved(after)

    def addition_gains(self) -> Floats:
        return self._net_gains(self._slope, self._left, map(self._left_blocks, self._blocks), 0)

    def removal_costs(self) -> Floats:
        _, coef, groups = self._whitened
        costs = 0.5 * np.bincount(groups.first, coef**2, len(coef))
        return (costs - self._price(self.gain) * (groups.widths - 1))[groups.leads]

    def exchange_gains(self) -> Floats:
        rows, coef, groups = self._whitened
        if not len(coef):
            return np.empty((0, len(self._gram)))
        starts = np.flatnonzero(groups.leads)
        slope = self._slope + np.add.reduceat(rows * coef[:, None], starts)
        left = self._left + np.add.reduceat(rows**2, starts)

        def blocks(index: Indices) -> Floats:
            parts = np.split(rows[:, index].transpose(1, 2, 0), starts[1:], axis=2)
            return self._left_blocks(index) + np.array([z @ z.swapaxes(1, 2) for z in parts])

        freed = groups.widths[starts, None]
        gains = self._net_gains(slope, left, map(blocks, self._blocks), freed)
        return gains - self.removal_costs()[:, None]

    def _columns_of(self, members: Indices) -> Indices:
        """Wider groups first, so that of two nested ones it is the narrower that is redundant."""
        first, widths = self._groups.first, self._groups.widths
        wanted = np.zeros(len(first), dtype=bool)
        wanted[first[members]] = True
        columns = np.flatnonzero(wanted[first])
        return columns[np.lexsort((first[columns], -widths[columns]))]

    def _moved(self, members: Indices) -> None:
        self._members, self.size = members, len(members)
        vars(self).pop("_whitened", None)

    @cached_property
    def _whitened(self) -> tuple[Floats, Floats, Groups]:
        """The members' rows and coefficients, one group after another, with unit covariance.

        Their products then add back what a member took from the other columns.
        """
        order = np.array(self._order, dtype=np.intp)
        places = np.flatnonzero(order >= self._n_fixed)
        places = places[np.argsort(self._groups.first[order[places]], kind="stable")]
        columns = order[places]
        rows = np.column_stack([self._rows[places], self._slope[columns]])
        groups, inverse = Groups.of(self._groups.first[columns]), -rows[:, columns]
        alone = groups.widths == 1
        rows[alone] /= np.sqrt(inverse.diagonal()[alone, None])
        for index in groups.blocks:
            values, axes = np.linalg.eigh(diagonal_blocks(inverse, index))
            rows[index] = axes.swapaxes(1, 2) @ rows[index] / np.sqrt(np.abs(values))[:, :, None]
        return rows[:, :-1], rows[:, -1], groups

    def _left_blocks(self, index: Indices) -> Floats:
        """What the subset leaves of each group's Gram matrix."""
        cross = self._gram[index][:, :, self._order]
        slopes = self._rows[: len(self._order), index].swapaxes(0, 1)
        return diagonal_blocks(self._gram, index) - cross @ slopes

    def _net_gains(
        self, slope: Floats, left: Floats, blocks: Iterable[Floats], freed: Indices | int
    ) -> Floats:
        gains = self._gains(slope, left)
        for index, block in zip(self._blocks, blocks, strict=True):
            possible = (gains[..., index] > -np.inf).any(axis=-1)
            possible &= (self._open & self._allowed)[index].all(axis=1)
            joint = np.full(possible.shape, -np.inf)
            joint[possible] = block_gains(slope[..., index][possible], block[possible])
            gains[..., index] = -np.inf
            gains[..., index[:, 0]] = joint
        gains -= self._price(self.gain) * (self._ranks - 1)
        return np.where(self.degrees - freed + self._ranks > self._most_degrees, -np.inf, gains)
