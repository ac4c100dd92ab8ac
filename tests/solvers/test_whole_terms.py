"""Factors and groups whose worth no single column shows."""

from functools import partial

import numpy as np
import pytest

import dvs_mpi
from dvs_mpi.study.cases import draw_outcome

pytestmark = [
    pytest.mark.parametrize("refine", [False, True]),
    pytest.mark.parametrize("family", ["gaussian", "binomial", "cox"]),
]


def table():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((3000, 600))
    x[:, 0], x[:, 2] = rng.integers(0, 16, 3000), rng.integers(0, 50, 3000)
    x[:, 1] = x[:, 0] // 4
    return x, rng


def selected(x, eta, rng, family, refine, **options):
    y, status = draw_outcome(family, eta + 0.4 * x[:, 9], rng)
    result = dvs_mpi.screen(x, y, family, status=status, shards=6, refine=refine, **options)
    return result.support.tolist()


@pytest.mark.parametrize("column", [0, 1])
def test_of_two_nested_factors_the_right_one_is_selected(family, refine, column):
    x, rng = table()
    eta = np.sin(2 * x[:, column]) * 1.3
    assert selected(x, eta, rng, family, refine, factors=[0, 1, 2]) == [column, 9]


def test_an_effect_of_the_reference_level_alone_is_found(family, refine):
    x, rng = table()
    eta = 3.0 * (x[:, 0] == np.bincount(x[:, 0].astype(int)).argmax()) - 1
    assert selected(x, eta, rng, family, refine, factors=[0, 1, 2]) == [0, 9]


def test_a_group_whose_columns_cancel_is_found_and_k_counts_it_once(family, refine):
    x, rng = table()
    x[:, 5] = 0.97 * x[:, 4] + 0.24 * x[:, 5]
    groups, eta = np.arange(600) // 2, 1.8 * (x[:, 4] - x[:, 5])
    assert selected(x, eta, rng, family, refine, groups=groups, k=2) == [4, 5, 8, 9]


def test_a_member_with_no_effect_stays_in_its_group(family, refine):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((1000, 6))
    y, status = draw_outcome(family, 0.6 * x[:, 0], rng)
    fit = partial(dvs_mpi.screen, x, y, family, status=status, refine=refine)
    first, second = fit(keep=[0, 1]).coef
    x[:, 0] += (second - 1e-3) / first * x[:, 1]
    assert fit(groups={0: "g", 1: "g"}).coef == pytest.approx([first, 1e-3], abs=1e-5)
