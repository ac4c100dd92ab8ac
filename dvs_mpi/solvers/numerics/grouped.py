"""Best subsets of a quadratic model whose columns enter and leave in groups."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dvs_mpi._util.arrays import NO_COLUMNS, Floats, Indices, Mask, without
from dvs_mpi.model.groups import Groups, diagonal_blocks
from dvs_mpi.solvers.numerics.linear import COLLINEAR, block_gains, block_ranks, independent
from dvs_mpi.solvers.numerics.subset import EXCHANGED_BEYOND, Subsets

MOST_BARRED = 3  # terms at once: enough to pass a factor, its duplicate and a coarser one
SHARED = 1e-6  # of a column's square: well above rounding, and well below one level's share


class _OwnParts(NamedTuple):
    """What each member adds to the others, in orthonormal directions, one member after another.

    Products of these add back what a member took from the other columns.
    """

    rows: Floats  # (directions, columns): each column's coordinates
    coef: Floats  # (directions,): the target's
    groups: Groups  # which directions belong to one member
    degrees: Indices  # (members,): the degrees of freedom that go when each leaves


class GroupedSubsets(Subsets):
    """A group goes by its first column, and a size counts groups.

    So that groups of any width compare, a move's gain is net of the `penalty` of the degrees of
    freedom beyond the first. That penalty may depend on the subset's gain.

    Groups may overlap, as nested or crossed factors do. Degrees of freedom are therefore ranks: a
    group pays only for the directions that it adds to the other members.
    """

    def __init__(
        self,
        gram: Floats,
        target: Floats,
        n_fixed: int,
        start: Indices,
        groups: Groups,
        penalty: Callable[[float], float],
        most_degrees: int,
    ) -> None:
        self._groups, self._penalty, self._most_degrees = groups, penalty, most_degrees
        order = np.argsort(groups.first, kind="stable")
        self._columns = {
            int(own[0]): own.tolist()
            for own in np.split(order, np.flatnonzero(groups.leads[order])[1:])
        }
        super().__init__(gram, target, n_fixed, start[:0])
        self._blocks = [free for at in groups.blocks if len(free := at[at[:, 0] >= n_fixed])]
        self._ranks = np.ones(len(gram), np.intp)
        for index in self._blocks:
            self._ranks[index[:, 0]] = block_ranks(self._left_blocks(index))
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
        return self._net_gains(self._slope, self._left, self._left_by_width, 0)

    def removal_costs(self) -> Floats:
        own = self._own_parts
        costs = 0.5 * np.bincount(own.groups.first, own.coef**2, len(own.coef))
        return costs[own.groups.leads] - self._penalty(self.gain) * (own.degrees - 1)

    def exchange_gains(self) -> Floats:
        if not self.size:
            return np.empty((0, len(self._gram)))
        rows, coef, groups, freed = self._own_parts
        starts = np.flatnonzero(groups.leads)
        slope = self._slope + np.add.reduceat(rows * coef[:, None], starts)
        left = self._left + np.add.reduceat(rows**2, starts)

        def without_each(index: Indices, beside_all: Floats) -> Floats:
            parts = np.split(rows[:, index].transpose(1, 2, 0), starts[1:], axis=2)
            return beside_all + np.array([z @ z.swapaxes(1, 2) for z in parts])

        blocks = map(without_each, self._blocks, self._left_by_width, strict=True)
        gains = self._net_gains(slope, left, blocks, freed[:, None])
        return gains - self.removal_costs()[:, None]

    def _search_around_overlaps(self, limit: int) -> None:
        """Search again without each member of the best subset that overlaps another term.

        Beside a factor, the terms nested in it gain nothing, and no one of them can take its
        place. So single moves never lead from the factor to several of them, even if those are
        better. This repeats until the best subset stays.
        """
        resume, searched = self.members, None
        while self.found[self._best] is not searched:
            searched, self.rivals = self.found[self._best], []
            self._return_to_best()
            members = self.members
            for member in self._overlapping_members().tolist():
                self._search_without(member, members, limit)
        self.restart(resume)

    def _search_without(self, member: int, members: Indices, limit: int) -> None:
        """Bar one of the `members`, and climb from the others.

        A term that overlaps others may take its place, and trap the search as it did. So the widest
        such newcomer is then barred too.
        """
        for _ in range(MOST_BARRED):
            self._allowed[member] = False
            self._exchanged.clear()
            self.restart(members[self._allowed[members]])
            self._climb_to_local_best(limit)
            self.rivals.append(self.members)
            newcomers = without(self._overlapping_members(), members)
            if not len(newcomers):
                break
            member = int(newcomers[0])
        self._allowed[:] = True
        self._exchanged.clear()

    def _climb_to_local_best(self, limit: int) -> None:
        """Go up until the rating has turned and down again, and end at the best subset passed."""
        start, passed = self.size, [(self._current_rating(), self.members)]

        def settle() -> None:
            self._settle()
            passed.append((self._current_rating(), self.members))

        def best() -> Indices:
            return min(passed, key=lambda each: each[0])[1]

        settle()
        while self.size < min(limit, len(best()) + EXCHANGED_BEYOND) and self._add_best():
            settle()
        while self.size > max(start - 1, 0):
            self._remove_cheapest()
            settle()
        self.restart(best())

    def _overlapping_members(self) -> Indices:
        """The members that span part of another term, the widest first."""
        if not self.size:
            return NO_COLUMNS
        rows, _, groups, degrees = self._own_parts
        starts = np.flatnonzero(groups.leads)
        # A member overlaps another member if it has fewer degrees of its own than its rank.
        found = degrees < self._ranks[self.members]
        # It overlaps an outsider if it takes part in a combination of that one's columns
        # which the subset spans.
        outside = ~np.isin(self._groups.first, self.members) & self._free
        spanned = [rows[:, outside & (self._left <= COLLINEAR)]]
        for index, blocks in zip(self._blocks, self._left_by_width, strict=True):
            for at in np.flatnonzero(self._overlaps[index[:, 0]]):
                values, axes = np.linalg.eigh(blocks[at])
                spanned.append(rows[:, index[at]] @ axes[:, values <= COLLINEAR])
        found |= np.add.reduceat((np.hstack(spanned) ** 2).sum(axis=1), starts) > SHARED
        members = self.members[found]
        return members[np.argsort(-self._ranks[members], kind="stable")]

    def _columns_of(self, members: Indices) -> Indices:
        """Wider groups first, so that of two nested ones it is the narrower that is redundant."""
        first, widths = self._groups.first, self._groups.widths
        wanted = np.zeros(len(first), dtype=bool)
        wanted[first[members]] = True
        columns = np.flatnonzero(wanted[first])
        return columns[np.lexsort((first[columns], -widths[columns]))]

    def _moved(self, members: Indices) -> None:
        self._members, self.size = members, len(members)
        for cached in ("_own_parts", "_left_by_width", "_overlaps"):
            vars(self).pop(cached, None)

    @cached_property
    def _left_by_width(self) -> list[Floats]:
        """`_left_blocks` of all free groups."""
        return [self._left_blocks(index) for index in self._blocks]

    @cached_property
    def _overlaps(self) -> Mask:
        """At each group's first column: whether it is an outsider that the members span in part."""
        overlaps = np.zeros(len(self._gram), dtype=bool)
        for index, blocks in zip(self._blocks, self._left_by_width, strict=True):
            outside = self._open[index].all(axis=1)
            firsts = index[outside, 0]
            overlaps[firsts] = block_ranks(blocks[outside]) < self._ranks[firsts]
        return overlaps

    @cached_property
    def _own_parts(self) -> _OwnParts:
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
        degrees = groups.widths[groups.leads]
        if self._groups.widths[self.members].sum() == self.degrees:
            return _OwnParts(rows[:, :-1], rows[:, -1], groups, degrees)
        # Where members overlap, some of their columns are redundant. Those come back when another
        # member leaves, so the directions that they span are not that member's own.
        redundant = np.flatnonzero(self._open & np.isin(self._groups.first, self.members))
        for at, member in enumerate(self.members):
            own = self._groups.first[columns] == member
            shared = rows[np.ix_(own, redundant[self._groups.first[redundant] != member])]
            values, axes = np.linalg.eigh(shared @ shared.T)
            axes = axes[:, values > COLLINEAR]
            rows[own] -= axes @ (axes.T @ rows[own])
            degrees[at] -= axes.shape[1]
        return _OwnParts(rows[:, :-1], rows[:, -1], groups, degrees)

    def _left_blocks(self, index: Indices) -> Floats:
        """What the subset leaves of each group's Gram matrix."""
        cross = self._gram[index][:, :, self._order]
        slopes = self._rows[: len(self._order), index].swapaxes(0, 1)
        return diagonal_blocks(self._gram, index) - cross @ slopes

    def _net_gains(
        self, slope: Floats, left: Floats, blocks: Iterable[Floats], freed: Indices | int
    ) -> Floats:
        gains = self._gains(slope, left)
        ranks = self._ranks
        if self._overlaps.any():
            ranks = np.broadcast_to(ranks, gains.shape).copy()
        for index, block in zip(self._blocks, blocks, strict=True):
            possible = (gains[..., index] > -np.inf).any(axis=-1)
            possible &= (self._open & self._allowed)[index].all(axis=1)
            joint = np.full(possible.shape, -np.inf)
            joint[possible] = block_gains(slope[..., index][possible], block[possible])
            gains[..., index] = -np.inf
            gains[..., index[:, 0]] = joint
            if (overlaps := self._overlaps[index[:, 0]]).any():
                ranks[..., index[overlaps, 0]] = block_ranks(block[..., overlaps, :, :])
        gains -= self._penalty(self.gain) * (ranks - 1)
        return np.where(self.degrees - freed + ranks > self._most_degrees, -np.inf, gains)
