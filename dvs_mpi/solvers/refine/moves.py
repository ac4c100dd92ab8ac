"""Which models are worth an exact fit, going by the parabola about the best one.

A move adds a term, removes a member, or exchanges one for the other. On a working set with gradient
g and Hessian H at the coefficients b, the parabola is loss + g'd + d'H d / 2 at b + d. `Subsets`
finds its best subset of each size without a further round.

A *place* is a position in the working set, and a *column* is one of the data's.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices, largest, union
from dvs_mpi.model.groups import Groups
from dvs_mpi.model.terms import Model
from dvs_mpi.settings import DEFAULT_MAX_K
from dvs_mpi.solvers import sizes
from dvs_mpi.solvers.noise.overdispersion import has_fallen, may_hide_columns
from dvs_mpi.solvers.numerics.linear import invert, removal_costs, solve
from dvs_mpi.solvers.numerics.quadratic import Quadratic
from dvs_mpi.solvers.numerics.subset import Subsets
from dvs_mpi.solvers.refine.batched_newton import SMALL_MODEL, BatchedNewton, Candidate
from dvs_mpi.solvers.refine.expansion import Expansion, Trial

# A parabola is exact for a Gaussian loss. For the others it can be far off, above all where a
# column nearly separates the classes, so moves are tried well short of a predicted win.
# All three limits are multiples of the penalty.
ADDITION_SHARE = 0.4  # the least predicted gain
REMOVAL_SHARE = 4.0  # the largest predicted cost
EXCHANGE_SHARE = 0.5  # the largest predicted net cost
# On text, half as many moves end in a worse optimum. Elsewhere few moves qualify.
EXCHANGES_PER_MEMBER = 6
MOST_MOVES = 120  # of each kind
LIKELY_GAIN = 1.5  # what an unfinished fit usually has left, in its next step's predicted gains
MOST_COMBINED = 8  # more moves at once seldom all still win
LEAP = 10  # columns added at once, after which a model's neighbours in size can wait
NEAR = 3.0  # a parabola from within this of the optimum, in units of the noise, is sound
TRUSTED_ERROR = 0.5  # of the penalty; the moves that are tried have about this margin


def removals(fit: Candidate, fits: BatchedNewton) -> list[Trial]:
    """The fit without each member that seems to cost little; a separating one always does.

    With V the inverse Hessian, dropping the coefficients b[m] moves all of them by
    -V[:, m] inverse(V[m, m]) b[m], and costs half of Wald's statistic.
    """
    task, model = fits.task, fit.ahead()
    if task.family.quadratic:  # the parabola's costs are exact
        return []
    inverse, groups = invert(fit.at.hessian), task.terms.groups_of(model.columns)
    costs = removal_costs(model.coef, inverse, groups) / task.effective_sizes(groups)
    small = len(costs) <= SMALL_MODEL
    limit = (REMOVAL_SHARE if small else ADDITION_SHARE) * fits.penalty
    margins = np.where(groups.leads, limit - costs, 0.0)
    margins[: len(task.fixed)] = 0
    trials = []
    for member in largest(margins, MOST_MOVES * SMALL_MODEL // max(len(costs), SMALL_MODEL)):
        own, rest = groups.first == member, np.flatnonzero(groups.first != member)
        coef = model.coef - solve(inverse[own][:, own], model.coef[own]) @ inverse[own]
        smaller = Model(model.columns[rest], coef[rest])
        trials.append(Trial(smaller, None if small else fit.at.lent_to(smaller, rest)))
    return trials


def combinations(base: Model, to_beat: float, fits: BatchedNewton) -> list[Trial]:
    """The best 2, 3, ... of the moves from `base` that win by themselves, taken together."""
    if len(base.columns) > SMALL_MODEL:
        return []
    likely_value = partial(fits.criterion, optimism=LIKELY_GAIN)
    model, changed, trials = base, set[int](), list[Trial]()
    for fit in sorted([*fits.by_size.values(), *fits.rivals], key=likely_value):
        if likely_value(fit) >= to_beat or len(trials) == MOST_COMBINED:
            break
        move = fit.support ^ base.support  # the columns that it adds or removes
        if move and move.isdisjoint(changed):
            changed |= move
            columns = union(model.columns, fit.at.model.columns)
            columns = columns[np.isin(columns, list(base.support ^ changed))]
            change = fit.ahead().on(columns).coef - base.on(columns).coef
            model = Model(columns, model.on(columns).coef + change)
            trials.append(Trial(model))
    return trials[1:]  # the first is one move, which has been tried


class Moves:
    """The search of one parabola, and the models that it proposes.

    `block` is the expansion on the working set, about a model on its first `width` columns.
    `without` has the answers for that model's `removals`, which correct what the parabola says of
    them. `was_fitted` says that the model was already at its optimum a step earlier.
    """

    def __init__(
        self,
        block: Expansion,
        width: int,
        fits: BatchedNewton,
        without: Sequence[Expansion] = (),
        was_fitted: bool = False,
    ) -> None:
        task = fits.task
        self._block, self._width, self._task = block, width, task
        self._penalty, self._overdispersion = fits.penalty, fits.overdispersion
        self._n_fixed = len(task.fixed)
        self._groups = task.terms.groups_of(block.model.columns)

        self.columns = block.model.columns  # the working set
        self.base = Candidate.of(block.narrowed(width))  # the model that the moves start from
        # Whether the parabola can be trusted to show that no move wins.
        self.are_sound = was_fitted or task.family.quadratic or fits.done(self.base, NEAR)
        self.removal_costs = _tried_costs(self.base, without)

        hessian = _stiffened(block, width, self.removal_costs, self._groups)
        null_loss = -np.inf if task.family.quadratic else fits.by_size[0].loss
        self._parabola = parabola = Quadratic(
            block.model.coef, block.totals.loss, block.gradient, hessian, self._n_fixed, null_loss
        )
        further = partial(
            task.criterion.penalty_at, scale=fits.overdispersion * task.criterion.further
        )
        subsets = parabola.subsets(np.arange(width), self._groups, further, task.most_degrees)
        self._base_size = subsets.size

        # Where the parabola is inexact and fits are cheap, its close losers are tried as well.
        tries_losers = not task.family.quadratic and width <= SMALL_MODEL
        losers = [*self._additions(subsets), *self._exchanges(subsets)] if tries_losers else []
        self._best_size = sizes.search(
            subsets, task, lambda gain, size: fits.value(parabola.loss(gain), size), to_zero=False
        )
        self._found = subsets.found
        self._close_losers: list[Indices] = []
        if tries_losers and self._best_size <= SMALL_MODEL:
            self._close_losers = [subsets.support(each) for each in [*losers, *subsets.rivals]]

        subsets.restart(self._found[self._best_size].model.columns)
        self.runners_up = self.columns[self._close_to_entering(subsets)]
        self.path = sizes.on_path(self._best_size, max(self._found), task)  # the sizes to report

    def foresaw(self, best: Candidate) -> bool:
        """Whether this is the model that the parabola chose, with about the loss that it said."""
        predicted = self._parabola.loss(self._found[self._best_size].gain)
        error = abs(predicted - (best.loss - best.gain))
        return self._chose(best) and error < TRUSTED_ERROR * self._penalty

    def are_outdated(self, overdispersion: float) -> bool:
        """Whether larger models may win at this overdispersion than at the search's."""
        return has_fallen(self._overdispersion, overdispersion)

    def trials(self, tried: set[frozenset[int]], fixed_k: int | None) -> Iterator[Trial]:
        """For each new support, the parabola's minimum and, if that can be wild, a tame start.

        The supports are the parabola's best subset of each size that might win, which may be many
        moves from the base, and the close losers. See `_may_be_wild` and `_tame_start`.
        """
        seen = set(tried)
        for places, coef in self._proposals(fixed_k):
            support = frozenset(self.columns[places].tolist())
            if support in seen:
                continue
            seen.add(support)
            if coef is None:
                coef = self._parabola.minimiser(places)
            yield self._trial(places, coef)
            if self._may_be_wild(places, coef):
                yield self._trial(places, self._tame_start(places))

    def rest_of_path(self, tried: set[frozenset[int]], best: Candidate) -> Iterator[Trial]:
        """The sizes that could not win. They start from `best` if the parabola chose that."""
        chosen = self._found[self._best_size].model
        shift = np.zeros(len(self.columns))
        if self._chose(best):
            shift[chosen.columns] = best.ahead().on(self.columns[chosen.columns]).coef - chosen.coef
        for size in sorted(self.path & set(self._found)):
            places, coef = self._found[size].model.columns, self._found[size].model.coef
            model = Model(self.columns[places], coef + shift[places])
            if model.support not in tried:
                yield Trial(model, self._block.lent_to(model, places))

    def _chose(self, fit: Candidate) -> bool:
        places = self._found[self._best_size].model.columns
        return set(self.columns[places].tolist()) == fit.support

    def _proposals(self, fixed_k: int | None) -> Iterator[tuple[Indices, Floats | None]]:
        """The places of each model to try, with the parabola's minimiser if that is at hand."""
        best = self._best_size
        largest_hope = max(best, self._base_size) + sizes.NEIGHBOURS
        if may_hide_columns(self._overdispersion):
            largest_hope = max(largest_hope, DEFAULT_MAX_K)
        wanted = {size for size in self.path if size <= largest_hope} | {fixed_k or 0}
        if best > max(SMALL_MODEL, self._n_fixed + self._base_size + LEAP):
            # Another cycle follows such a leap, so the best size's neighbours can wait.
            wanted = {k for k in wanted if k == best or abs(k - best) > sizes.NEIGHBOURS}
        for size in sorted(wanted & set(self._found)):
            yield self._found[size].model.columns, self._found[size].model.coef
        for places in self._close_losers:
            yield places, None

    def _trial(self, places: Indices, coef: Floats) -> Trial:
        model = Model(self.columns[places], coef)
        borrows = self._task.family.quadratic or len(places) > SMALL_MODEL
        return Trial(model, self._block.lent_to(model, places) if borrows else None)

    def _may_be_wild(self, places: Indices, coef: Floats) -> bool:
        """Whether the parabola's minimum drops a column or promises much, and so lies far off.

        Large models are dear, so among them only the parabola's choice gets a second start.
        """
        best_width = self._n_fixed + self._found[self._best_size].degrees
        if self._task.family.quadratic or (len(places) > SMALL_MODEL and len(places) != best_width):
            return False
        added = np.count_nonzero(places >= self._width)
        step = coef - self._block.model.coef[places]
        gain = -0.5 * float(self._block.gradient[places] @ step)
        drops_a_column = len(places) - added < self._width
        return bool(drops_a_column or gain >= added * self._task.criterion.penalty)

    def _tame_start(self, places: Indices) -> Floats:
        """The base model's coefficients at `places`; the fixed columns absorb what is dropped."""
        fixed, dropped = slice(self._n_fixed), self._block.model.coef.copy()
        dropped[places] = 0
        coef, hessian = self._block.model.coef[places], self._parabola.hessian
        coef[fixed] += solve(hessian[fixed, fixed], hessian[fixed] @ dropped)
        return coef

    def _additions(self, subsets: Subsets) -> Iterator[Indices]:
        """The members with each term whose predicted gain is a fair share of its penalty."""
        members, penalty = subsets.members, self._penalty
        if self._task.k is not None and len(members) >= self._task.k:
            return
        # A group's gain is net of its further degrees' penalty, of which only a share counts here.
        further = self._task.effective_sizes(self._groups) - 1
        gains = subsets.addition_gains() + further * (1 - ADDITION_SHARE) * penalty
        for entering in largest(np.where(gains > ADDITION_SHARE * penalty, gains, 0), MOST_MOVES):
            yield np.append(members, entering)

    def _exchanges(self, subsets: Subsets) -> Iterator[Indices]:
        """The members after each exchange that is predicted to lose little."""
        # A fixed size may lack strong columns, and an exchange then goes far from the parabola.
        margin = EXCHANGE_SHARE if self._task.k is None else REMOVAL_SHARE
        hope = np.maximum(subsets.exchange_gains() + margin * self._penalty, 0)  # (members, places)
        shortlist = np.zeros_like(hope)
        for member in np.flatnonzero(hope.any(axis=1)):
            best = largest(hope[member], EXCHANGES_PER_MEMBER)
            shortlist[member, best] = hope[member, best]
        for entry in largest(shortlist.ravel(), MOST_MOVES):
            leaving, entering = divmod(int(entry), hope.shape[1])
            yield np.append(np.delete(subsets.members, leaving), entering)

    def _close_to_entering(self, subsets: Subsets) -> Indices:
        """Places that nearly replace a member. Its gradient alone would hide such a relative."""
        gains = subsets.exchange_gains().max(axis=0, initial=-np.inf)
        return largest(np.maximum(gains + EXCHANGE_SHARE * self._penalty, 0), subsets.size)


def _tried_costs(base: Candidate, without: Sequence[Expansion]) -> dict[int, float]:
    """What each removal from `base` is likely to cost once fitted, by the term's first column."""
    lowest = base.loss - base.gain
    costs = {
        min(base.support - fit.support): fit.loss - LIKELY_GAIN * fit.gain - lowest
        for fit in map(Candidate.of, without)
    }
    return {column: cost for column, cost in costs.items() if np.isfinite(cost)}


def _stiffened(block: Expansion, width: int, costs: dict[int, float], groups: Groups) -> Floats:
    """The Hessian, with as much curvature added to a member as makes it cost what it does.

    For a member with coefficients b and covariance V, let u = inverse(V) b, so that Wald's
    statistic is w = u'b. Adding u u' (2 cost - w) / w^2 to its block raises that to twice the cost.
    """
    if not costs:
        return block.hessian
    hessian = block.hessian.copy()
    inverse = invert(hessian[:width, :width])
    for at, column in enumerate(block.model.columns[:width].tolist()):
        if column not in costs:
            continue
        own = np.flatnonzero(groups.first[:width] == groups.first[at])
        pull = solve(inverse[own[:, None], own], block.model.coef[own])
        wald = float(pull @ block.model.coef[own])
        if wald > 0:
            shortfall = max(0, 2 * costs[column] - wald)
            hessian[own[:, None], own] += np.outer(pull, pull) * shortfall / wald**2
    return hessian
