"""Subsets of whole groups, against brute force."""

from itertools import combinations

import numpy as np
import pytest

from dvs_mpi.model.groups import Groups
from dvs_mpi.solvers.numerics.grouped import GroupedSubsets

LABELS = np.array([-1, 1, 2, 3, 2, 5, 3, 3, 8, 9, 9, 11, 11, 11])
PENALTY = 0.7


def problem(seed):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((60, len(LABELS))) @ (np.eye(len(LABELS)) + 0.3 * rng.random((14, 14)))
    x *= 10.0 ** rng.integers(-3, 4, len(LABELS))
    return x, rng.standard_normal(60) + x[:, [2, 4, 8]] @ (0.5 / x[:, [2, 4, 8]].std(axis=0))


def subsets_of(x, y, start=(), most=99):
    start = np.array(start, np.intp)
    return GroupedSubsets(x.T @ x, x.T @ y, 1, start, Groups.of(LABELS), lambda _: PENALTY, most)


def net_gain(x, y, members):
    used = x[:, np.isin(LABELS, [-1, *members])]
    unit = used / np.abs(used).max(axis=0)
    fitted = unit @ np.linalg.lstsq(unit, y)[0]
    return 0.5 * fitted @ fitted - PENALTY * (np.linalg.matrix_rank(unit) - 1 - len(members))


@pytest.mark.parametrize("seed", range(4))
def test_every_move_has_its_true_gain(seed):
    x, y = problem(seed)
    subsets, members, others = subsets_of(x, y, [4, 8]), [2, 3, 8], [1, 5, 9, 11]
    for j in (9, 3, 9):
        subsets.toggle(j)
    now = net_gain(x, y, members)
    assert (subsets.members.tolist(), subsets.size, subsets.degrees) == (members, 3, 6)
    assert np.flatnonzero(np.isfinite(subsets.addition_gains())).tolist() == others
    added = [net_gain(x, y, [*members, j]) - now for j in others]
    assert subsets.addition_gains()[others] == pytest.approx(added, abs=1e-5)
    for at, member in enumerate(members):
        rest = [j for j in members if j != member]
        assert subsets.removal_costs()[at] == pytest.approx(now - net_gain(x, y, rest), abs=1e-5)
        exchanged = [net_gain(x, y, [*rest, j]) - now for j in others]
        assert subsets.exchange_gains()[at, others] == pytest.approx(exchanged, abs=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_the_search_finds_the_best_groups(seed):
    x, y = problem(seed)
    subsets, terms = subsets_of(x, y), np.unique(LABELS[1:]).tolist()
    size = subsets.search(lambda gain, _, degrees: PENALTY * degrees - gain, 7, 7)
    every = (members for k in range(8) for members in combinations(terms, k))
    best = max(every, key=lambda members: net_gain(x, y, members) - PENALTY * len(members))
    assert (
        subsets.found[size].model.columns.tolist()
        == np.flatnonzero(np.isin(LABELS, [-1, *best])).tolist()
    )


def test_a_redundant_column_is_not_paid_for_and_a_nested_group_gives_way():
    x, y = problem(0)
    x /= x.std(axis=0)
    x[:, 13] = x[:, 0] - 2 * x[:, 12]
    x[:, 5] = x[:, 3] + x[:, 7]
    subsets = subsets_of(x, y, [5])
    subsets.toggle(11)
    subsets.toggle(3)
    assert (subsets.members.tolist(), subsets.degrees) == ([3, 11], 5)
    assert subsets.gain - 3 * PENALTY == pytest.approx(net_gain(x, y, [3, 11]))


def test_no_group_enters_that_would_leave_too_few_rows():
    subsets = subsets_of(*problem(0), [2], most=4)
    assert np.flatnonzero(np.isfinite(subsets.addition_gains())).tolist() == [1, 5, 8, 9]
