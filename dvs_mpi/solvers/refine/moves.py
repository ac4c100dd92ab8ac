"""Which models are worth an exact fit, going by a quadratic model around the best one."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices, largest, union
from dvs_mpi.model.evaluation import Evaluated, narrowed
from dvs_mpi.model.groups import Groups
from dvs_mpi.model.terms import Model
from dvs_mpi.settings import DEFAULT_MAX_K
from dvs_mpi.solvers import sizes
from dvs_mpi.solvers.numerics.linear import invert, removal_costs, solve
from dvs_mpi.solvers.numerics.quadratic import Quadratic
from dvs_mpi.solvers.numerics.subset import Subsets
from dvs_mpi.solvers.refine.batched_newton import SMALL_MODEL, BatchedNewton, Candidate, Trial

# A parabola is exact for a Gaussian loss. For the others it can be far off, above all where a
# column nearly separates the classes, so moves are tried well short of a predicted win.
ADDITION_SHARE = 0.4  # of the penalty: the least predicted gain
REMOVAL_SHARE = 4.0  # the largest predicted cost
EXCHANGE_SHARE = 0.5  # the largest predicted net cost
# On text, half as many moves end in a worse optimum. Elsewhere few moves qualify.
EXCHANGES_PER_MEMBER = 6
MOST_MOVES = 120  # of each kind
LIKELY_GAIN = 1.5  # what an unfinished fit usually has left, in its next step's predicted gains
MOST_COMBINED = 8  # more moves at once seldom all still win
LEAP = 10  # columns added at once, after which a model's neighbours in size can wait
MILD_INFLATION = 2.0  # of the penalty: the sizes next to the best then cover what it would hide
TRUSTED_ERROR = 0.5  # of the penalty; the moves that are tried have about this margin


def removals(fit: Candidate, fits: BatchedNewton) -> list[Trial]:
    """The fit without each member that seems to cost little; a separating one always does."""
    n_fixed, model, hessian = len(fits.task.fixed), fit.ahead(), fit.at.hessian
    if fits.task.family.quadratic or hessian is None:
        return []
    inverse, groups = invert(hessian), fits.task.terms.groups_of(model.columns)
    costs = removal_costs(model.coef, inverse, groups) / fits.task.effective_sizes(groups)
    small = len(costs) <= SMALL_MODEL
    room = ((REMOVAL_SHARE if small else ADDITION_SHARE) * fits.penalty - costs) * groups.leads
    room = room[n_fixed:]
    trials = []
    for at in n_fixed + largest(room, MOST_MOVES * SMALL_MODEL // max(len(costs), SMALL_MODEL)):
        own, rest = groups.first == at, np.flatnonzero(groups.first != at)
        coef = model.coef - solve(inverse[own][:, own], model.coef[own]) @ inverse[own]
        near = None if small else _borrowed(Model(model.columns[rest], coef[rest]), fit.at, rest)
        trials.append(Trial(Model(model.columns[rest], coef[rest]), near))
    return trials


def combinations(base: Model, to_beat: float, fits: BatchedNewton) -> list[Trial]:
    """The best 2, 3, ... of the moves from `base` that win by themselves, taken together."""
    rated = [
        (fits.criterion(each, LIKELY_GAIN), at, each)
        for at, each in enumerate([*fits.by_size.values(), *fits.rivals])
    ]
    model, touched, trials = base, set[int](), list[Trial]()
    for value, _, each in sorted(rated):
        move = each.support ^ base.support
        if value >= to_beat or len(trials) == MOST_COMBINED:
            break
        if move and not move & touched:
            touched |= move
            columns = union(model.columns, each.at.model.columns)
            columns = columns[[j in base.support ^ touched for j in columns.tolist()]]
            change = each.ahead().on(columns).coef - base.on(columns).coef
            model = Model(columns, model.on(columns).coef + change)
            trials.append(Trial(model))
    return trials[1:] if len(base.columns) <= SMALL_MODEL else []


class Moves:
    """`block` is a model evaluated with other columns after its own `n_members`.

    `without` has that model's `removals`, which correct what the parabola says of them.
    """

    def __init__(
        self, block: Evaluated, n_members: int, without: Sequence[Evaluated], fits: BatchedNewton
    ) -> None:
        self._block, self._n_members, self._penalty = block, n_members, fits.penalty
        self.columns = block.model.columns
        self._task = task = fits.task
        self._inflated = fits.inflation > MILD_INFLATION
        self._n_fixed = len(task.fixed)
        null_loss = -np.inf if task.family.quadratic else fits.by_size[0].loss
        self.removal_costs = _removal_costs(block, n_members, without)
        self._groups = groups = task.terms.groups_of(self.columns)
        hessian = _stiffened(block, n_members, self.removal_costs, groups)
        self._quadratic = quadratic = Quadratic(
            block.model.coef, block.totals.loss, block.gradient, hessian, self._n_fixed, null_loss
        )
        penalty = partial(task.criterion.penalty_at, scale=fits.inflation * task.criterion.further)
        subsets = quadratic.subsets(np.arange(n_members), groups, penalty, task.most_degrees)
        self._size = subsets.size
        small = not task.family.quadratic and n_members <= SMALL_MODEL
        singles = list(self._single_moves(subsets)) if small else []
        self._best = sizes.search(
            subsets, task, lambda gain, k: fits.value(quadratic.loss(gain), k), to_zero=False
        )
        self._found = subsets.found
        if small:
            singles += [(subsets.support(members), None) for members in subsets.rivals]
        self._singles = singles if self._best <= SMALL_MODEL else []
        subsets.restart(self._found[self._best].model.columns)
        self.runners_up = block.model.columns[self._close_to_entering(subsets)]
        self.path = sizes.on_path(self._best, max(self._found), task)

    def foresaw(self, best: Candidate) -> bool:
        """Whether this is the model that the parabola chose, with about the loss that it said."""
        chosen = self._found[self._best]
        error = abs(self._quadratic.loss(chosen.gain) - (best.loss - best.gain))
        same = set(self.columns[chosen.model.columns].tolist()) == best.support
        return same and error < TRUSTED_ERROR * self._penalty

    def trials(self, tried: set[frozenset[int]], fixed_k: int | None) -> Iterator[Trial]:
        """For each new support, the parabola's minimum and, if that can be wild, a tame start."""
        block, seen = self._block, set(tried)
        hopeful = max(self._best, self._size) + sizes.NEIGHBOURS
        if self._inflated:  # what looks like overdispersion may be what a larger model explains
            hopeful = max(hopeful, DEFAULT_MAX_K)
        wanted = {size for size in self.path if size <= hopeful} | {fixed_k or 0}
        if self._best > max(
            SMALL_MODEL, self._n_fixed + self._size + LEAP
        ):  # so the next cycle goes on
            wanted = {k for k in wanted if not 0 < abs(k - self._best) <= sizes.NEIGHBOURS}
        on_path = [self._found[size].model for size in sorted(wanted & set(self._found))]
        for used, coef in [*((m.columns, m.coef) for m in on_path), *self._singles]:
            columns = self.columns[used]
            if (support := frozenset(columns.tolist())) in seen:
                continue
            seen.add(support)
            best = Model(columns, self._quadratic.minimiser(used) if coef is None else coef)
            shares = self._task.family.quadratic or len(used) > SMALL_MODEL
            yield Trial(best, _borrowed(best, block, used) if shares else None)
            if self._task.family.quadratic or (
                shares and len(used) != self._n_fixed + self._found[self._best].degrees
            ):
                continue
            added = np.count_nonzero(used >= self._n_members)
            gain = -0.5 * float(block.gradient[used] @ (best.coef - block.model.coef[used]))
            if len(used) < self._n_members + added or gain >= added * self._task.criterion.penalty:
                tame = Model(columns, self._cut(used))
                yield Trial(tame, _borrowed(tame, block, used) if shares else None)

    def rest_of_path(self, tried: set[frozenset[int]], best: Candidate) -> Iterator[Trial]:
        """The sizes that could not win. They start from `best` if the parabola chose that."""
        chosen = self._found[self._best].model
        shift = np.zeros(len(self.columns))
        if set(self.columns[chosen.columns].tolist()) == best.support:
            shift[chosen.columns] = best.ahead().on(self.columns[chosen.columns]).coef - chosen.coef
        for size in sorted(self.path & set(self._found)):
            used, coef = self._found[size].model.columns, self._found[size].model.coef
            model = Model(self.columns[used], coef + shift[used])
            if model.support not in tried:
                yield Trial(model, _borrowed(model, self._block, used))

    def _single_moves(self, subsets: Subsets) -> Iterator[tuple[Indices, None]]:
        members, penalty = subsets.members, self._penalty
        if self._task.k is None or len(members) < self._task.k:
            gains = (
                subsets.addition_gains()
                + (self._task.effective_sizes(self._groups) - 1) * (1 - ADDITION_SHARE) * penalty
            )
            for j in largest(np.where(gains > ADDITION_SHARE * penalty, gains, 0), MOST_MOVES):
                yield subsets.support(np.append(members, j)), None
        # A fixed size may lack strong columns, and an exchange then goes far from the parabola.
        margin = EXCHANGE_SHARE if self._task.k is None else REMOVAL_SHARE
        hope = np.maximum(subsets.exchange_gains() + margin * penalty, 0)
        shortlist = np.zeros_like(hope)
        for member in np.flatnonzero(hope.any(axis=1)):
            best = largest(hope[member], EXCHANGES_PER_MEMBER)
            shortlist[member, best] = hope[member, best]
        for place in largest(shortlist.ravel(), MOST_MOVES):
            leaving, entering = divmod(int(place), hope.shape[1])
            yield subsets.support(np.append(np.delete(members, leaving), entering)), None

    def _close_to_entering(self, subsets: Subsets) -> Indices:
        """Columns that nearly replace a member. Its gradient alone would hide such a relative."""
        hope = (
            subsets.exchange_gains().max(axis=0, initial=-np.inf) + EXCHANGE_SHARE * self._penalty
        )
        return largest(np.maximum(hope, 0), subsets.size)

    def _cut(self, used: Indices) -> Floats:
        """The block's own coefficients on `used`; the fixed columns absorb what is dropped."""
        fixed, dropped = slice(self._n_fixed), self._block.model.coef.copy()
        dropped[used] = 0
        coef, hessian = self._block.model.coef[used], self._quadratic.hessian
        coef[fixed] += solve(hessian[fixed, fixed], hessian[fixed] @ dropped)
        return coef


def _borrowed(model: Model, wider: Evaluated, used: Indices) -> Evaluated:
    """A block of `wider`'s Hessian, for a model on its columns `used`."""
    assert wider.hessian is not None
    return Evaluated(model, wider.totals, np.zeros(len(used)), wider.hessian[used[:, None], used])


def _removal_costs(
    block: Evaluated, n_members: int, without: Sequence[Evaluated]
) -> dict[int, float]:
    """By column, for the members that were tried."""
    if not without:
        return {}
    own = Candidate.of(narrowed(block, n_members))
    costs = {
        min(own.support - fit.support): fit.loss - LIKELY_GAIN * fit.gain - (own.loss - own.gain)
        for fit in map(Candidate.of, without)
    }
    return {column: cost for column, cost in costs.items() if np.isfinite(cost)}


def _stiffened(block: Evaluated, n_members: int, costs: dict[int, float], groups: Groups) -> Floats:
    """The Hessian, with as much curvature added to a member as makes it cost what it does."""
    assert block.hessian is not None
    if not costs:
        return block.hessian
    hessian = block.hessian.copy()
    inverse = invert(hessian[:n_members, :n_members])
    for at, column in enumerate(block.model.columns[:n_members].tolist()):
        if column not in costs:
            continue
        own = np.flatnonzero(groups.first[:n_members] == groups.first[at])
        pull = solve(inverse[own[:, None], own], block.model.coef[own])
        if (wald := float(pull @ block.model.coef[own])) > 0:
            hessian[own[:, None], own] += (
                np.outer(pull, pull) * max(0, 2 * costs[column] - wald) / wald**2
            )
    return hessian
