"""Terms that nest or overlap, against brute force over all subsets of terms."""

from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pytest

import dvs_mpi
from dvs_mpi.model.groups import Groups
from dvs_mpi.solvers.numerics.grouped import GroupedSubsets
from dvs_mpi.study.cases import draw_response

ROWS = 500
KINDS = ("nested", "crossed", "duplicate", "numeric", "group", "collinear", "site", "covariate")


class Table(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    options: dict
    term_of: np.ndarray  # for each column of x
    designs: list  # for each term
    fixed: np.ndarray


def design(term):
    """Whole numbers are a factor's codes, and anything else is one or more numeric columns."""
    return np.eye(term.max() + 1)[term, 1:] if term.dtype.kind == "i" else term.reshape(ROWS, -1)


def draw_table(kind, family, seed):
    """Five terms that overlap through an item's 12 levels, and one that does not."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    item, z = rng.integers(12, size=ROWS), rng.normal(size=(3, ROWS))
    a, b, c, ab = item % 3, item // 3 % 2, item // 6, item % 6

    def score(factor):
        return rng.normal(size=12)[factor]

    terms = {
        "nested": [item, ab, a, b, c],
        "crossed": [ab, a + 3 * c, item // 3, a, np.minimum(item, 4)],
        "duplicate": [ab, rng.permutation(6)[ab], a, (a + 1) % 3, b],
        "numeric": [item, score(item), score(a), a, score(b)],
        "group": [ab, np.c_[score(ab), score(ab)], np.c_[score(a), z[1]], a, z[1]],
        "collinear": [np.eye(3)[a], np.c_[z[1], z[2], z[1] - z[2]], z[1], ab, np.c_[z[2], b]],
    }.get(kind, [item, ab, item // 3, b, c])
    terms.append(z[0])
    terms = [terms[at] for at in rng.permutation(len(terms))]
    designs = [design(term) for term in terms]
    eta = np.zeros(ROWS)
    for at in rng.choice(len(terms), rng.integers(2, 5), replace=False):
        effect = designs[at] @ rng.normal(size=designs[at].shape[1])
        eta += (effect - effect.mean()) / effect.std() * rng.uniform(0.15, 0.5)
    y = draw_response(family, eta * (2 if family == "binomial" else 1), rng)

    term_of = np.repeat(range(len(terms)), [term.size // ROWS for term in terms])
    factors = [j for j, at in enumerate(term_of) if terms[at].dtype.kind == "i"]
    options, fixed = {"factors": factors, "groups": term_of}, np.ones((ROWS, 1))
    if kind in ("site", "covariate"):
        fixed, labels = np.eye(3)[a], np.array(["p", "q", "r"])[a]
        options |= {"site": labels} if kind == "site" else {"covariates": {"a": labels}}
    return Table(np.column_stack(terms).astype(float), y, options, term_of, designs, fixed)


def fit(family, x, y):
    """The negative log-likelihood, up to a constant, and the rank of x."""
    basis, values, _ = np.linalg.svd(x, full_matrices=False)
    basis = basis[:, values > 1e-8 * values[0]]
    if family == "gaussian":
        return ROWS / 2 * np.log(np.sum((y - basis @ (basis.T @ y)) ** 2)), basis.shape[1]
    eta = np.zeros(ROWS)
    for _ in range(8):
        mean = 1 / (1 + np.exp(-eta))
        eta += basis @ np.linalg.solve(basis.T * mean * (1 - mean) @ basis, basis.T @ (y - mean))
    return np.sum(np.logaddexp(0, eta) - y * eta), basis.shape[1]


@cache
def every_fit(kind, family, seed):
    table = draw_table(kind, family, seed)
    count = len(table.designs)
    subsets = [each for k in range(count + 1) for each in combinations(range(count), k)]
    designs = (np.hstack([table.fixed, *(table.designs[at] for at in each)]) for each in subsets)
    return table, dict(zip(subsets, (fit(family, x, table.y) for x in designs), strict=True))


def each_without_one(terms):
    return [terms[:at] + terms[at + 1 :] for at in range(len(terms))]


def excess(kind, family, seed, decoys=0, **setting):
    """How far the selected terms' EBIC is above the lowest, among those of their size if `k`.

    A subset does not count if the rest of it spans one of its terms.
    """
    table, fits = every_fit(kind, family, seed)
    x = np.c_[table.x, np.random.default_rng(seed).normal(size=(ROWS, decoys))]
    term_of = np.r_[table.term_of, 100 + np.arange(decoys)]
    result = dvs_mpi.screen(x, table.y, family, **table.options | {"groups": term_of}, **setting)
    ebic = {
        terms: misfit
        + len(terms) * np.log(ROWS * x.shape[1] ** 0.5)
        + max(rank - table.fixed.shape[1] - len(terms), 0) * np.log(ROWS) / 2
        for terms, (misfit, rank) in fits.items()
        if len(terms) == setting.get("k", len(terms))
        and all(fits[rest][1] < rank for rest in each_without_one(terms))
    }
    return ebic[tuple(np.unique(term_of[result.support]).tolist())] - min(ebic.values())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("setting", [{}, {"shards": 3}, {"shards": 3, "refine": True}], ids=str)
def test_a_gaussian_search_reaches_the_lowest_ebic(kind, setting):
    assert max(excess(kind, "gaussian", seed, **setting) for seed in range(3)) < 1e-6


@pytest.mark.parametrize("kind", KINDS)
def test_refinement_reaches_the_lowest_binomial_ebic(kind):
    assert max(excess(kind, "binomial", seed, shards=3, refine=True) for seed in range(2)) < 1e-3


@pytest.mark.parametrize("kind", KINDS)
def test_a_fixed_k_gets_the_best_terms_of_that_number(kind):
    assert excess(kind, "gaussian", 0, shards=3, refine=True, k=2) < 1e-6


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("refine", [False, True])
def test_overlapping_terms_are_weighed_among_many_columns(kind, refine):
    """One round estimates most of this Hessian, and may then misorder two close models."""
    allowed = 1e-6 if refine else 2.0
    assert excess(kind, "gaussian", 1, decoys=550, shards=2, refine=refine) < allowed


def gram_problem(kind):
    table = draw_table(kind, "gaussian", 0)
    x = np.hstack([np.ones((ROWS, 1)), *table.designs])
    labels = np.repeat(range(-1, len(table.designs)), [1, *(d.shape[1] for d in table.designs)])
    return x, table.y, Groups.of(labels)


@pytest.mark.parametrize("kind", KINDS[:6])
def test_every_move_among_overlapping_terms_has_its_true_gain(kind):
    x, y, groups = gram_problem(kind)
    terms = np.flatnonzero(groups.leads)[1:].tolist()

    @cache
    def net_gain_and_rank(members):
        used = x[:, np.isin(groups.first, [0, *members])]
        coef, _, rank, _ = np.linalg.lstsq(used, y, rcond=1e-8)
        return 0.5 * y @ used @ coef - 0.7 * (rank - 1 - len(members)), rank

    for start in combinations(terms, 3):
        subsets = GroupedSubsets(x.T @ x, x.T @ y, 1, np.array(start), groups, lambda _: 0.7, 99)
        members = frozenset(subsets.members.tolist())
        now = net_gain_and_rank(members)[0]
        rests = [members, *(members - {member} for member in sorted(members))]
        costs = [now - net_gain_and_rank(rest)[0] for rest in rests[1:]]
        assert subsets.removal_costs() == pytest.approx(costs, abs=1e-4)
        rows = [subsets.addition_gains(), *subsets.exchange_gains()]
        for rest, gains in zip(rests, rows, strict=True):
            for term in set(terms) - members:
                after, rank = net_gain_and_rank(rest | {term})
                adds = rank > net_gain_and_rank(rest)[1]
                assert gains[term] == pytest.approx(after - now if adds else -np.inf, abs=1e-4)


@pytest.mark.parametrize("kind", KINDS[:6])
def test_the_search_skips_no_size_when_a_factor_displaces_several_members(kind):
    x, y, groups = gram_problem(kind)
    narrow = np.flatnonzero(groups.widths <= 2)
    subsets = GroupedSubsets(x.T @ x, x.T @ y, 1, narrow, groups, lambda _: 0.0, 99)
    start = subsets.size
    subsets.search(lambda gain, size, _: size - gain, 9, 9)
    assert sorted(subsets.found) == list(range(max(start, *subsets.found) + 1))
