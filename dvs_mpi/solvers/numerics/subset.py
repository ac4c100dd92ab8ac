"""Best subsets of a quadratic model, by stepwise moves and exchanges.

Goodnight's sweep operator keeps the effect of every addition, removal and exchange at hand. Only
the members' rows of its tableau are held, so a move costs (members x columns).

For a column j outside the subset, let `slope` be its product with the target and `left` its square,
both given the members. Adding it gains slope^2 / (2 left). For a member, `slope` holds its
coefficient and `left` minus its variance, and the same formula gives minus the cost of removing it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import NO_COLUMNS, Floats, Indices
from dvs_mpi.model.terms import Model
from dvs_mpi.solvers.numerics.linear import COLLINEAR, independent, unit_diagonal

TIE = 1e-9  # moves whose gains differ by less than this share are tied; the earlier column wins
BACKSTOP = 20  # on loops in which each turn strictly gains, against rounding
# A path has clearly turned this far past its best size: columns that only count together show
# on the way back from there.
OVERSHOOT = 10
OVERSHOOT_SHARE = 0.1
EXCHANGED_SIZES = 30  # an exchange costs several moves, so larger sizes get one only at the best
EXCHANGED_BEYOND = 3  # past the best size, the members to exchange are there by chance

# From a gain, a size and its degrees of freedom; the lowest is the best.
Rating = Callable[[float, int, int], Any]


@dataclass(frozen=True)
class Subset:
    model: Model  # the minimiser, with the fixed columns first
    gain: float
    degrees: int
    variances: Floats  # the inverse Gram matrix's diagonal


class Subsets:
    """Minimises `b @ gram @ b / 2 - target @ b` over subsets that hold the first `n_fixed`.

    A gain is how far the minimum lies below zero. `found` has the best subset seen of each size.
    """

    def __init__(
        self, gram: Floats, target: Floats, n_fixed: int, start: Indices = NO_COLUMNS
    ) -> None:
        self._gram, self._scale = unit_diagonal(gram)
        self._target = target / self._scale
        self._n_fixed = n_fixed
        self._free = np.arange(len(gram)) >= n_fixed
        self._allowed = np.ones(len(gram), dtype=bool)
        self._exchanged: set[bytes] = set()
        self.found: dict[int, Subset] = {}
        self.rivals: list[Indices] = []  # the best members without each that overlaps another term
        self.restart(start)

    def restart(self, members: Indices) -> None:
        """From these columns, less any that is a combination of earlier ones."""
        used = np.concatenate([np.arange(self._n_fixed), members[members >= self._n_fixed]])
        rows = self._gram[used]
        kept = independent(rows[:, used])
        used, rows = used[kept], rows[kept]
        # Through a Cholesky root, since an inverse would blur what is collinear.
        root = np.linalg.inv(np.linalg.cholesky(rows[:, used]))
        rows, whitened = root @ rows, root @ self._target[used]
        self.gain = 0.5 * float(whitened @ whitened)
        self._left = self._gram.diagonal() - np.einsum("ij,ij->j", rows, rows)
        self._slope = self._target - whitened @ rows
        rows[:, used] = -root
        self._rows = np.empty((min(2 * len(used) + 64, len(self._gram)), len(self._gram)))
        self._rows[: len(used)] = root.T @ rows
        self._slope[used], self._left[used] = whitened @ root, -np.einsum("ij,ij->j", root, root)
        self._order = used.tolist()  # whose row is which
        self._open = self._free.copy()  # may be added
        self._open[used] = False
        self.size = int(self._free[used].sum())

    @property
    def members(self) -> Indices:
        """The subset, without the fixed columns."""
        return np.flatnonzero(self._free & ~self._open)

    @property
    def degrees(self) -> int:
        return len(self._open) - self._n_fixed - int(np.count_nonzero(self._open))

    def support(self, members: Indices) -> Indices:
        """The columns of a model with these members."""
        return np.concatenate([np.arange(self._n_fixed), members])

    def toggle(self, j: int) -> None:
        """Add or remove a free column."""
        count, pivot, slope = len(self._order), self._left[j], self._slope[j]
        if self._open[j]:
            row = self._gram[j] - self._gram[j, self._order] @ self._rows[:count]
            row[self._order] = self._rows[:count, j]
        else:
            at, count = self._order.index(j), count - 1
            row = self._rows[at].copy()
            self._rows[at], self._order[at] = self._rows[count], self._order[count]
            self._order.pop()
        rows, ratio = self._rows[:count], row / pivot
        column = rows[:, j].copy()
        rows -= np.dot(column[:, None], ratio[None])  # faster than broadcasting
        rows[:, j] = column / abs(pivot)
        self.gain += 0.5 * slope**2 / pivot
        self._slope -= slope * ratio
        self._left -= row * ratio
        self._slope[j], self._left[j] = slope / abs(pivot), -1 / pivot
        if self._open[j]:
            if count == len(self._rows):
                self._rows = np.concatenate([self._rows, np.empty_like(self._rows)])
            ratio[j] = -1 / pivot
            self._rows[count] = ratio
            self._order.append(j)
        self.size += 1 if self._open[j] else -1
        self._open[j] = not self._open[j]

    def addition_gains(self) -> Floats:
        """For each column; -inf where it cannot be added."""
        return self._gains(self._slope, self._left)

    def removal_costs(self) -> Floats:
        """For each member."""
        members = self.members
        return -0.5 * self._slope[members] ** 2 / self._left[members]

    def exchange_gains(self) -> Floats:
        """For each member (rows) that leaves and each column that enters."""
        members = self.members
        rows = self._rows[np.argsort(self._order)[len(self._order) - len(members) :]]
        ratio = rows / self._left[members, None]
        slope = self._slope - ratio * self._slope[members, None]
        return self._gains(slope, self._left - ratio * rows) - self.removal_costs()[:, None]

    def search(self, rating: Rating, reach: int, limit: int, whole: float = np.inf) -> int:
        """Climb to `reach` degrees and until the rating has turned, descend, and give the best.

        No subset grows past `limit`. The way down ends at 0 unless the best is larger than `whole`.
        """
        self._rating = cache(rating)  # the best subset's is asked for after every move
        self._best = min(self.found, key=self._rated, default=self.size)
        self._settle()
        for _ in range(BACKSTOP):
            self._climb(reach, limit)
            climbed = self.found[self._best]
            self._descend(lambda: self._best > EXCHANGED_SIZES and self._is_far_below())
            if self._best > EXCHANGED_SIZES:
                self._return_to_best()
                self._exchange()
                self._settle()
            if self.found[self._best].model.support == climbed.model.support:
                break
            self._return_to_best()
        self._search_around_overlaps(limit)
        if self._best <= whole:
            self._descend(lambda: False)
        return self._best

    def escape(self, size: int) -> None:
        """After a search: look beyond one exchange, by searching without each member in turn."""
        self.restart(self.found[size].model.columns)
        for member in self.members[:EXCHANGED_SIZES]:
            self.restart(self.found[size].model.columns)
            if member not in self.members:
                continue
            self.toggle(member)
            self._allowed[member] = False
            if self._add_best():
                self._exchange()
            self._allowed[member] = True
            self._exchanged.clear()
            self._settle()

    def _search_around_overlaps(self, limit: int) -> None:
        """Single columns need no such search, since exchanges reach whatever they span."""

    def _climb(self, reach: int, limit: int) -> None:
        while self.size < limit and not self._is_far_above(reach) and self._add_best():
            self._settle()

    def _add_best(self) -> bool:
        """Add the term that gains most. Returns False if none can be added."""
        gains = self.addition_gains()
        while gains.max(initial=-np.inf) > -np.inf:
            entering = _first_best(gains)
            if self._move(entering):
                return True
            gains[entering] = -np.inf
        return False

    def _move(self, entering: int, leaving: int | None = None) -> bool:
        """Add a term, or exchange a member for it. Returns whether the move was made.

        A factor displaces the members that are nested in it. The smaller subset is then recorded
        and the move undone, so that the search passes through every size.
        """
        before = self.members
        if leaving is not None:
            self.toggle(leaving)
        size = self.size
        self.toggle(entering)
        if self.size > size:
            return True
        self._record()
        self.restart(before)
        return False

    def _is_far_above(self, reach: int) -> bool:
        best = self.found[self._best].degrees
        enough = self.degrees >= max(reach, best + _overshoot(best))
        return enough and self.size >= self._best + EXCHANGED_BEYOND

    def _is_far_below(self) -> bool:
        return self.size <= self._best - _overshoot(self._best)

    def _return_to_best(self) -> None:
        self.restart(self.found[self._best].model.columns)

    def _descend(self, enough: Callable[[], bool]) -> None:
        while self.size and not enough():
            self._remove_cheapest()
            self._settle()

    def _remove_cheapest(self) -> None:
        self.toggle(int(self.members[np.argmin(self.removal_costs())]))

    def _settle(self) -> None:
        """Exchange if the size calls for it, and keep the subset if it is the best of its size."""
        if self.size <= min(self._best + EXCHANGED_BEYOND, EXCHANGED_SIZES):
            self._exchange()
        self._record()

    def _record(self) -> None:
        size = self.size
        if size not in self.found or self._beats(self.found[size]):
            used = np.flatnonzero(~self._open)
            inside = self._left[used] < -0.5  # a fixed column may be a combination of others
            scale = self._scale[used]
            model = Model(used, self._slope[used] * inside / scale)
            self.found[size] = Subset(model, self.gain, self.degrees, -self._left[used] / scale**2)
        if self._best not in self.found or self._rated(size) < self._rated(self._best):
            self._best = size

    def _rated(self, size: int) -> Any:
        return self._rating(self.found[size].gain, size, self.found[size].degrees)

    def _beats(self, other: Subset) -> bool:
        if other.degrees == self.degrees:
            return self.gain > other.gain * (1 + 1e-14)
        return bool(self._current_rating() < self._rated(self.size))

    def _current_rating(self) -> Any:
        return self._rating(self.gain, self.size, self.degrees)

    def _exchange(self) -> None:
        for _ in range(BACKSTOP * self.size):
            if self._open.tobytes() in self._exchanged:
                return
            if not self._exchange_best():
                self._exchanged.add(self._open.tobytes())
                return

    def _exchange_best(self) -> bool:
        """Make the exchange that gains most. Returns False if none gains."""
        gains, least = self.exchange_gains(), TIE * np.abs(self.removal_costs()).sum()
        while True:
            leaving, entering = divmod(_first_best(gains.ravel()), gains.shape[1])
            if not gains[leaving, entering] > least:
                return False
            if self._move(entering, int(self.members[leaving])):
                return True
            gains[leaving, entering] = -np.inf

    def _gains(self, slope: Floats, left: Floats) -> Floats:
        possible = (left > COLLINEAR) & self._open & self._allowed
        return np.where(possible, 0.5 * slope**2 / np.maximum(left, COLLINEAR), -np.inf)


def _overshoot(size: int) -> int:
    return max(OVERSHOOT, int(OVERSHOOT_SHARE * size))


def _first_best(gains: Floats) -> int:
    top = gains.max()
    return int((gains >= top - TIE * abs(top)).argmax()) if top > -np.inf else 0
