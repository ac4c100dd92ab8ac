"""A loss's second-order expansion on a working set of columns."""

from collections.abc import Callable

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi.model.groups import Groups
from dvs_mpi.model.terms import Model
from dvs_mpi.solvers.numerics.grouped import GroupedSubsets
from dvs_mpi.solvers.numerics.linear import solve
from dvs_mpi.solvers.numerics.subset import Subsets


class Quadratic:
    """About `centre`, where the loss is `loss`. The first `n_fixed` columns are always in.

    Far below a strong fit, a parabola can make the null model look nearly as good as the fit.
    Given the true `null_loss`, a term of the next order mends that.
    """

    def __init__(
        self,
        centre: Floats,
        loss: float,
        gradient: Floats,
        hessian: Floats,
        n_fixed: int,
        null_loss: float = -np.inf,
    ) -> None:
        self.centre, self.hessian, self.target = centre, hessian, hessian @ centre - gradient
        self._n_fixed, self._at_centre = n_fixed, loss
        self._at_zero = loss + 0.5 * float(centre @ (self.target - gradient))
        fixed = np.arange(n_fixed)
        rise = self._at_zero - 0.5 * float(self.target[fixed] @ self.minimiser(fixed)) - loss
        self._bend = max(0.0, null_loss - loss - rise) / rise**2 if rise > 0 else 0.0

    def subsets(
        self, start: Indices, groups: Groups, penalty: Callable[[float], float], most_degrees: int
    ) -> Subsets:
        """`penalty` is that of a group's further degrees, beside a model with the given loss."""
        problem = self.hessian, self.target, self._n_fixed, start
        if np.all(groups.widths[self._n_fixed :] == 1):
            return Subsets(*problem)
        return GroupedSubsets(*problem, groups, lambda gain: penalty(self.loss(gain)), most_degrees)

    def loss(self, gain: float) -> float:
        """Of a subset with this gain."""
        loss = self._at_zero - gain
        return loss + self._bend * max(loss - self._at_centre, 0.0) ** 2

    def neighbours(self, subsets: Subsets, count: int) -> list[Model]:
        """The best models that differ from the current subset by an exchange."""
        gains = subsets.exchange_gains()
        places = np.argsort(-gains, axis=None, kind="stable")[:count]
        places = places[np.isfinite(gains.flat[places])]
        supports = (
            subsets.support(np.append(np.delete(subsets.members, leaving), entering))
            for leaving, entering in zip(*np.unravel_index(places, gains.shape), strict=True)
        )
        return [Model(each, self.minimiser(each)) for each in supports]

    def minimiser(self, used: Indices) -> Floats:
        return solve(self.hessian[used[:, None], used], self.target[used])
