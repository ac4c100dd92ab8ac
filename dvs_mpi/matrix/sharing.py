"""One pass over a storage for several problems, whose rows, origins and fills may differ."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices, Mask
from dvs_mpi._util.coroutines import Pause, paused, started
from dvs_mpi.matrix.base import ROUGH, Rows, count_of
from dvs_mpi.matrix.kernels import Operands

READING_COST = 8  # reading a value costs about as much as adding it to so many sums
# A column is summed again if moving its origin cancels all but this share of its squares.
LEAST_LEFT = 2.0**-12
LEAST_LEFT_IF_ROUGH = 2.0**-4  # a rough pass has fewer digits to lose


class _Storage(Protocol):
    """What a pass needs of `views.Storage`."""

    n_rows: int
    holds_values: bool
    fills_by_sum: bool

    def add_part(
        self, out: Floats, operands: Operands, rows: Rows, index: Indices | None
    ) -> None: ...


@dataclass(eq=False)
class Pass:
    """The arguments of `Storage.add_part`."""

    storage: _Storage
    rows: Rows
    index: Indices | None
    operands: Operands
    out: Floats

    def run(self) -> None:
        self.storage.add_part(self.out, self.operands, self.rows, self.index)


@dataclass(frozen=True)
class Fills:
    """For each sum, what stands in for each column's missing values."""

    by_sum: Sequence[Floats]

    def __getitem__(self, columns: slice | Indices) -> Floats:
        return np.array([fill[columns] for fill in self.by_sum])


# What becomes of a pass: it is made at once, unless its work is among those of `sharing_passes`.
_pass_runner: ContextVar[Callable[[Pass], None]] = ContextVar("pass_runner", default=Pass.run)


def run_pass(wanted: Pass) -> None:
    if wanted.storage.holds_values:
        _pass_runner.get()(wanted)
    else:
        wanted.run()


def sharing_passes(works: Sequence[Callable[[], None]]) -> list[Exception | None]:
    """Run all `works`, and make their passes together. Gives the error of each that fails."""
    if len(works) == 1:
        return [_error_of(works[0])]
    with started([partial(_pausing_at_passes, work) for work in works]) as coroutines:
        while waiting := {each.request: each for each in paused(coroutines)}:
            passes = _next_together(list(waiting))
            with np.errstate(over="ignore", invalid="ignore"):
                failure = _error_of(partial(_run_together, passes))
            for each in passes:
                waiting[each].resume(failure)
        return [each.result() for each in coroutines]


def _error_of(work: Callable[[], None]) -> Exception | None:
    try:
        work()
    except Exception as error:
        return error
    return None


def _pausing_at_passes(work: Callable[[], None], pause: Pause) -> Exception | None:
    """A coroutine that does the `work`, but leaves its passes to whoever resumes it."""

    def wait_for(wanted: Pass) -> None:
        if failure := pause(wanted):
            raise failure

    _pass_runner.set(wait_for)
    return _error_of(work)


def _next_together(waiting: Sequence[Pass]) -> list[Pass]:
    """The pass that ends earliest, and those that it pays to make with it.

    Problems go through their rows in runs. The others wait, and so all keep about in step.
    """
    first = min(waiting, key=lambda each: (_ends(each.rows)[1], count_of(each.rows)))
    others = [each for each in waiting if each is not first and _are_alike(first, each)]
    if not others:
        return [first]
    chosen, n_sums = [first], len(first.out)
    read = np.zeros(first.storage.n_rows, dtype=bool)
    read[first.rows], n_rows = True, count_of(first.rows)
    for each in others:
        more = count_of(each.rows) - int(np.count_nonzero(read[each.rows]))
        apart = n_rows * (READING_COST + n_sums) + count_of(each.rows) * (
            READING_COST + len(each.out)
        )
        if (n_rows + more) * (READING_COST + n_sums + len(each.out)) <= apart:
            read[each.rows], n_rows, n_sums = True, n_rows + more, n_sums + len(each.out)
            chosen.append(each)
    return chosen


def _run_together(passes: Sequence[Pass]) -> None:
    """Sums that several of them want are made once."""
    first = passes[0]
    if len(passes) == 1:
        run_pass(first)
        return
    rows, places = _all_rows([each.rows for each in passes])
    linear, square = _Distinct(count_of(rows)), _Distinct(count_of(rows))
    wanted = []
    for each, own in zip(passes, places, strict=True):
        operands, moves = each.operands, not _same(each.operands.origin, first.operands.origin)
        squares = () if operands.square is None else operands.square
        wanted.append(
            (
                [linear.add(weights, own, operands.fill) for weights in operands.linear],
                [square.add(weights, own, operands.fill) for weights in squares],
                [linear.add(weights, own, operands.fill) for weights in squares if moves],
            )
        )
    fills = [*linear.fills, *square.fills]
    alike = all(fill is fills[0] for fill in fills)
    operands = first.operands._replace(
        linear=linear.stacked(),
        square=square.stacked() if square.fills else None,
        fill=fills[0] if alike else Fills([fill for fill in fills if fill is not None]),
    )
    sums = np.zeros((len(fills), first.out.shape[1]))
    run_pass(Pass(first.storage, rows, first.index, operands, sums))
    linear_sums, square_sums = np.split(sums, [len(linear.fills)])
    for each, (own_linear, own_square, plain) in zip(passes, wanted, strict=True):
        found = np.vstack([linear_sums[own_linear], square_sums[own_square]])
        lost = ~np.isfinite(found).all(axis=0)  # perhaps only in another problem's rows
        if not _same(each.operands.origin, first.operands.origin):
            lost |= _move_to_own_origin(each, found, linear_sums[plain], operands.origin)
        if len(again := np.flatnonzero(lost)):
            exact = np.zeros((len(found), len(again)))
            index = again if each.index is None else each.index[again]
            each.storage.add_part(exact, each.operands.of_columns(again), each.rows, index)
            found[:, again] = exact
        each.out += found


class _Distinct:
    """Weights over all the rows that are read, once each."""

    def __init__(self, n_rows: int) -> None:
        self._n_rows, self._places = n_rows, dict[tuple[bytes, int], int]()
        self.fills: list[Floats | None] = []

    def add(self, weights: Floats, rows: Rows, fill: Floats | None) -> int:
        spread = np.zeros(self._n_rows)
        spread[rows] = weights
        key = spread.tobytes(), id(fill)
        if key not in self._places:
            self._places[key] = len(self.fills)
            self.fills.append(fill)
        return self._places[key]

    def stacked(self) -> Floats:
        return np.frombuffer(b"".join(key[0] for key in self._places)).reshape(-1, self._n_rows)


def _move_to_own_origin(each: Pass, sums: Floats, plain: Floats, origin: Floats | None) -> Mask:
    """Changes `sums` that are about another `origin`, and returns the columns that this spoils.

    `plain` has the linear sums of the squares' weights.
    """
    operands, n_linear = each.operands, len(each.operands.linear)
    own, other = (np.zeros(sums.shape[1]) if o is None else o for o in (operands.origin, origin))
    step = own - other
    sums[:n_linear] -= np.outer(operands.linear.sum(axis=1), step)
    if operands.square is None:
        return (own == 0) != (other == 0)  # the other rows may lie far from these
    counts, before = operands.square.sum(axis=1, keepdims=True), sums[n_linear:].copy()
    sums[n_linear:] += step * (step * counts - 2 * plain)
    least_left = LEAST_LEFT_IF_ROUGH if operands.precision >= ROUGH else LEAST_LEFT
    cancelled = sums[n_linear:] < least_left * before
    return np.asarray(cancelled.any(axis=0))


def _are_alike(one: Pass, other: Pass) -> bool:
    if one.storage is not other.storage or one.operands.precision != other.operands.precision:
        return False
    fills = one.operands.fill, other.operands.fill
    by_sum = one.storage.fills_by_sum and all(isinstance(fill, np.ndarray) for fill in fills)
    return _same(one.index, other.index) and (by_sum or fills[0] is fills[1])


def _same(one: np.ndarray | None, other: np.ndarray | None) -> bool:
    return one is other or (one is not None and other is not None and np.array_equal(one, other))


def _ends(rows: Rows) -> tuple[int, int]:
    return (rows.start, rows.stop) if isinstance(rows, slice) else (int(rows[0]), int(rows[-1]) + 1)


def _all_rows(parts: Sequence[Rows]) -> tuple[Rows, list[Rows]]:
    """Their union, and each one's places in it."""
    starts, stops = zip(*map(_ends, parts), strict=True)
    read = np.zeros(max(stops), dtype=bool)
    for rows in parts:
        read[rows] = True
    places = np.cumsum(read) - 1
    is_whole = read[min(starts) :].all()
    whole = slice(min(starts), max(stops)) if is_whole else np.flatnonzero(read)
    return whole, [places[rows] for rows in parts]
