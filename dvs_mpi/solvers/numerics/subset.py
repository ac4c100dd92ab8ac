"""Best subsets of a small quadratic model, by stepwise moves and exchanges.

Goodnight's sweep operator keeps the effect of every addition, removal and exchange at hand.
"""

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi.model.terms import Model
from dvs_mpi.solvers.numerics.linear import COLLINEAR, unit_diagonal

TIE = 1e-9  # moves whose gains differ by less than this share are tied; the earlier column wins
EXCHANGES_PER_SIZE = 20  # a backstop against rounding; each exchange strictly gains


class Subsets:
    """Minimises `b @ gram @ b / 2 - target @ b` over subsets that hold the first `n_fixed`.

    A gain is how far the minimum lies below zero.
    """

    def __init__(
        self, gram: Floats, target: Floats, n_fixed: int, tolerance: float = COLLINEAR
    ) -> None:
        unit, self._scale = unit_diagonal(gram)
        size = len(unit)
        self._swept = np.zeros((size + 1, size + 1))
        self._swept[:size, :size] = unit
        self._swept[size, :size] = self._swept[:size, size] = target / self._scale
        self._inside = np.zeros(size, dtype=bool)
        self._n_fixed = n_fixed
        self._tolerance = tolerance
        self.include(np.arange(n_fixed))

    @property
    def members(self) -> Indices:
        """The subset, without the fixed columns."""
        return np.flatnonzero(self._inside[self._n_fixed :]) + self._n_fixed

    @property
    def gain(self) -> float:
        return -0.5 * float(self._swept[-1, -1])

    @property
    def model(self) -> Model:
        """The minimiser on the current subset, with the fixed columns first."""
        used = np.concatenate([np.arange(self._n_fixed), self.members])
        return Model(used, self._swept[-1, used] * self._inside[used] / self._scale[used])

    def include(self, columns: Indices) -> None:
        """Add each column that is not a combination of those already in."""
        for j in columns.tolist():
            if not self._inside[j] and self._swept[j, j] > self._tolerance:
                self.toggle(j)

    def toggle(self, j: int) -> None:
        swept = self._swept
        pivot, row = swept[j, j], swept[j].copy()
        swept -= np.dot(row[:, None], row[None] / pivot)
        swept[j] = swept[:, j] = row / abs(pivot)
        swept[j, j] = -1 / pivot
        self._inside[j] = not self._inside[j]

    def addition_gains(self) -> Floats:
        """For each column; -inf where it cannot be added."""
        return self._gains(self._swept[-1, :-1], self._swept.diagonal()[:-1])

    def removal_costs(self) -> Floats:
        """For each member."""
        members = self.members
        return -0.5 * self._swept[-1, members] ** 2 / self._swept[members, members]

    def exchange_gains(self) -> Floats:
        """For each member (rows) that leaves and each column that enters."""
        members = self.members
        rows = self._swept[members, :-1]
        ratio = rows / self._swept[members, members][:, None]
        slope = self._swept[-1, :-1] - ratio * self._swept[-1, members][:, None]
        left = self._swept.diagonal()[:-1] - ratio * rows
        return self._gains(slope, left) - self.removal_costs()[:, None]

    def path(self, largest: int) -> list[Model]:
        """The best model found for each size from 0: going up from here, and then down."""
        best: dict[int, tuple[float, Model]] = {}
        tried: set[bytes] = set()

        def settle() -> int:
            size = len(self.members)
            if size <= largest and self._inside.tobytes() not in tried:
                self._exchange()
                tried.add(self._inside.tobytes())
                if size not in best or self.gain > best[size][0] * (1 + 1e-14):
                    best[size] = self.gain, self.model
            return size

        while settle() < largest:
            gains = self.addition_gains()
            if gains.max(initial=-np.inf) == -np.inf:
                break
            self.toggle(_first_best(gains))
        while len(self.members):
            self.toggle(self.members[np.argmin(self.removal_costs())])
            settle()
        return [best[size][1] for size in range(len(best))]

    def _exchange(self) -> None:
        for _ in range(EXCHANGES_PER_SIZE if len(self.members) else 0):
            gains = self.exchange_gains()
            leaving, entering = divmod(_first_best(gains.ravel()), gains.shape[1])
            if not gains[leaving, entering] > TIE * self.removal_costs().sum():
                return
            self.toggle(self.members[leaving])
            self.toggle(entering)

    def _gains(self, slope: Floats, left: Floats) -> Floats:
        possible = (left > self._tolerance) & ~self._inside
        possible[..., : self._n_fixed] = False
        return np.where(possible, 0.5 * slope**2 / np.where(possible, left, 1.0), -np.inf)


def _first_best(gains: Floats) -> int:
    top = gains.max()
    return int(np.argmax(gains >= top - TIE * abs(top))) if np.isfinite(top) else 0
