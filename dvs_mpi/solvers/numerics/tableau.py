"""A parabola's minimum on a changing set of columns, by Jordan's exchange steps."""

from copy import copy

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices, Mask
from dvs_mpi.solvers.numerics.linear import independent, invert, unit_diagonal

# Of a column's curvature. Rounding builds up over the steps, so this is wider than `COLLINEAR`.
REDUNDANT = 1e-8


class Tableau:
    """Each column has a *contrast* a, a combination of the columns, that measures its own effect.

    For a column outside the model, that is the column less its projection on the model. For a
    member, it is its column of the model's inverse Hessian. In both cases, with g the gradient at
    zero, -g'a is the estimate, a'Ha is its variance, and the column's gain is half their ratio
    (g'a)^2 / a'Ha. The tableau also keeps `forms @ a`, for any linear forms.
    """

    def __init__(self, hessian: Floats, target: Floats, forms: Floats, members: Indices) -> None:
        """`target` is -g, and `forms` is (m, columns). Redundant `members` are left out."""
        unit, self._scale = unit_diagonal(hessian)
        members = members[independent(unit[np.ix_(members, members)])]
        self.members: Mask = np.isin(np.arange(len(unit)), members)
        inverse = invert(unit[np.ix_(members, members)])
        rows = -inverse @ unit[members]  # the contrasts' entries for the members
        rows[:, members] = inverse
        table = np.vstack([unit, target / self._scale, forms / self._scale])
        self._table = table * ~self.members + table[:, members] @ rows
        self._table[members] = rows

    @property
    def estimates(self) -> Floats:
        return self._table[len(self.members)]

    @property
    def variances(self) -> Floats:
        """Infinite for a column that the members make redundant."""
        diagonal = self._table.diagonal()
        return np.where(diagonal > REDUNDANT, diagonal, np.inf)

    @property
    def forms(self) -> Floats:
        return self._table[len(self.members) + 1 :]

    @property
    def member_forms(self) -> Floats:
        """`forms @ inverse(H)`, on the members and in their own units."""
        return self.forms[:, self.members] / self._scale[self.members]

    @property
    def coef(self) -> Floats:
        """The minimum, over all columns."""
        return self.estimates * self.members / self._scale

    def covariance(self, places: Indices) -> Floats:
        """Of the estimates of some columns that are all members, or all outside."""
        return self._table[np.ix_(places, places)]

    def without_forms(self) -> Tableau:
        """A copy."""
        other = copy(self)
        other._table = self._table[: len(self.members) + 1].copy()
        other.members = self.members.copy()
        return other

    def exchange(self, place: int) -> None:
        """Let a column enter, or a member leave."""
        table = self._table
        pivot, row, column = table[place, place], table[place].copy(), table[:, place].copy()
        table -= np.outer(column / pivot, row)
        table[:, place], table[place] = column / pivot, -row / pivot
        table[place, place] = 1 / pivot
        self.members[place] ^= True
