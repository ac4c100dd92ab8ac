"""Which models are worth an exact fit, going by a quadratic model around the best one."""

from collections.abc import Iterator

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices, largest, union
from dvs_mpi.model.queries import Evaluated
from dvs_mpi.model.terms import Model
from dvs_mpi.solvers.numerics.linear import solve
from dvs_mpi.solvers.numerics.subset import Subsets
from dvs_mpi.solvers.task import Task

# A parabola is exact for a Gaussian loss. For the others it can be far off, above all where a
# column nearly separates the classes, so moves are tried well short of a predicted win.
ADDITION_SHARE = 0.4  # of the penalty: the least predicted gain
THOROUGH_ADDITION_SHARE = 0.2  # the same, once the first answer has proved wrong
MOST_ADDITIONS = 80
REMOVAL_SHARE = 2.0  # the largest predicted cost
EXCHANGE_SHARE = 0.5  # the largest predicted net cost
EXCHANGES_PER_MEMBER = 3
MOST_EXCHANGES = 60


def propose(
    block: Evaluated, n_members: int, noise: float, task: Task, thorough: bool
) -> Iterator[list[Model]]:
    """For each support worth trying, the parabola's minimum and, if that can be wild, a tame start.

    `block` is the best model, evaluated with other columns after its own `n_members`.
    """
    coef, n_fixed = block.model.coef, len(task.fixed)
    target = block.hessian @ coef - block.gradient
    subsets = Subsets(block.hessian, target, n_fixed)
    subsets.include(np.arange(n_fixed, n_members))
    supports = (
        []
        if task.family.quadratic
        else list(_single_moves(subsets, noise * task.criterion.price, task, thorough))
    )
    path = subsets.path(task.largest_k)
    supports += [model.columns for model in (path[-1:] if task.exact_k else path)]
    for used in supports:
        used = union(np.arange(n_fixed), used)
        columns = block.model.columns[used]
        starts = [Model(columns, solve(block.hessian[used][:, used], target[used]))]
        added = np.count_nonzero(used >= n_members)
        gain = -0.5 * float(block.gradient[used] @ (starts[0].coef - coef[used]))
        modest = len(used) == n_members + added and gain < added * task.criterion.price
        if not (task.family.quadratic or modest):
            starts.append(Model(columns, _cut(block, used, n_fixed)))
        yield starts


def _single_moves(subsets: Subsets, price: float, task: Task, thorough: bool) -> Iterator[Indices]:
    members = subsets.members
    if len(members) < task.largest_k:
        gains = subsets.addition_gains()
        least = price * (THOROUGH_ADDITION_SHARE if thorough else ADDITION_SHARE)
        for j in largest(np.where(gains > least, gains, 0), MOST_ADDITIONS):
            yield np.append(members, j)
    if not task.exact_k:
        for i in np.flatnonzero(subsets.removal_costs() < REMOVAL_SHARE * price):
            yield np.delete(members, i)
    hope = np.maximum(subsets.exchange_gains() + EXCHANGE_SHARE * price, 0)
    shortlist = np.zeros_like(hope)
    for member, row in enumerate(hope):
        best = largest(row, EXCHANGES_PER_MEMBER)
        shortlist[member, best] = row[best]
    for place in largest(shortlist.ravel(), MOST_EXCHANGES):
        leaving, entering = divmod(int(place), hope.shape[1])
        yield np.append(np.delete(members, leaving), entering)


def _cut(block: Evaluated, used: Indices, n_fixed: int) -> Floats:
    """The best model's own coefficients on `used`; the fixed columns absorb what is dropped."""
    dropped = block.model.coef.copy()
    dropped[used] = 0
    coef = block.model.coef[used]
    coef[:n_fixed] += solve(block.hessian[:n_fixed, :n_fixed], block.hessian[:n_fixed] @ dropped)
    return coef
