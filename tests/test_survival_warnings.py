"""Warnings of start-stop rows, late entry, matched sets, and a status that marks censoring."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from helpers import run_in_process

import dvs_mpi
from dvs_mpi._util.spelling import in_python

AT_RISK = "comes to be at risk"


def start_stop(gaps="whole", people=300):
    """Shuffled rows, in which nothing has an effect."""
    rng, rows = np.random.default_rng(0), []
    for person, end in enumerate(rng.exponential(3, people)):
        steps = np.ones(40) if gaps == "whole" else rng.exponential(float(gaps), 40)
        cuts = [0, *(cut for cut in steps.cumsum() if cut < end), end]
        rows += [(person, a, b, int(b == end)) for a, b in pairwise(cuts)]
    table = pd.DataFrame(rng.permutation(rows), columns=["id", "a", "b", "died"])
    return table.assign(x=rng.standard_normal(len(table)))


def late_entry(follow_up=8.0, rows=600):
    rng = np.random.default_rng(0)
    age = rng.uniform(40, 70, rows)
    columns = {"a": age, "b": age + rng.exponential(follow_up, rows), "x": rng.normal(size=rows)}
    return pd.DataFrame(columns).assign(died=rng.integers(0, 2, rows))


def matched(size, cases=1, sets=60):
    rng = np.random.default_rng(0)
    case = np.tile(np.arange(size) < cases, sets).astype(int)
    x = rng.standard_normal((len(case), 3)) + case[:, None] * [0.5, 0, 0]
    return x, case, np.repeat(np.arange(sets), size)


def said(result, words):
    return [warning for warning in result.warnings if words in warning]


def cox(table, **options):
    return dvs_mpi.screen(table, "b", "cox", **{"status": "died", **options})


@pytest.mark.parametrize("options", [{}, {"refine": True}, {"k": 0, "shards": 2}])
@pytest.mark.parametrize(
    "table", [start_stop(), start_stop(2), start_stop(25, people=900), late_entry()], ids=range(4)
)
def test_an_entry_time_is_known_by_its_values(table, options):
    table = table.drop(columns="id", errors="ignore")
    (warning,) = said(cox(table, **options), AT_RISK)
    assert warning.startswith("column 0 ('a')") and warning.endswith('give entry="a"')


def test_an_entry_time_among_covariates_or_without_a_name():
    table = late_entry()
    (warning,) = said(cox(table.drop(columns="a"), covariates=table[["a"]]), AT_RISK)
    assert warning.startswith("column 'a'") and warning.endswith("give it with entry=")
    result = dvs_mpi.screen(table[["x", "a"]].to_numpy(), table.b, "cox", status=table.died)
    assert said(result, "column 1 looks like the time at which")
    assert not said(cox(table, entry="a"), AT_RISK)


def test_a_name_makes_up_for_weak_evidence_but_not_for_none():
    rng, table = np.random.default_rng(1), late_entry(follow_up=150)
    assert not said(cox(table), AT_RISK)
    noise = pd.DataFrame(rng.standard_normal((len(table), 200))).add_prefix("g")
    named = table.rename(columns={"a": "age_at_entry"})
    wide = pd.concat([noise.iloc[:, :100], named, noise.iloc[:, 100:]], axis=1)
    assert said(cox(wide, k=0), "('age_at_entry') looks like")
    for days in (rng.exponential(900, len(table)), rng.uniform(100, 900, len(table))):
        assert not said(cox(named.assign(b=days)), AT_RISK)


def test_ordinary_columns_below_the_time_are_no_entry_times():
    rng = np.random.default_rng(0)
    days = np.sort(np.ceil(rng.exponential(1200, 400))) + 1
    columns = {
        "row": np.arange(400),
        "small": rng.random(400),
        "genotype": rng.integers(0, 3, 400),
        "late": 300.5 * (days > 301) * rng.integers(0, 2, 400),
        "stay": np.minimum(days, rng.poisson(80, 400)),
    }
    assert not said(cox(pd.DataFrame(columns).assign(b=days, died=1), k=0), AT_RISK)


def test_a_repeated_id_points_to_what_the_run_lacks(tmp_path):
    start_stop().to_csv(tmp_path / "t.csv", index=False)
    words = [tmp_path / "t.csv", "--family=cox", "--response=b", "--status=died", "--drop", "id"]
    without = run_in_process("screen", *words, "a").stderr
    assert "start with --entry" in without and "give --cluster id" in without
    given = run_in_process("screen", *words, "--entry=a").stderr
    assert "give --cluster id" in given and "false columns" not in given
    table = start_stop().astype({"id": int}).set_index("id")
    assert said(cox(table.drop(columns="died"), status=table.died), "start with entry=")


@pytest.mark.parametrize("options", [{"hold_out": 0.3}, {"cv": 2}])
def test_start_stop_rows_are_not_to_be_held_out_one_by_one(options):
    table, words = start_stop(2, people=150), "begin where others end"
    people = table.pop("id")
    assert said(cox(table, entry="a", **options), words)
    assert not said(cox(table, entry="a"), words)
    assert not said(cox(table, entry="a", cluster=people, **options), words)
    years = late_entry().assign(a=lambda t: np.floor(t.a), b=lambda t: np.ceil(t.b))
    assert not said(cox(years, entry="a", **options), words)


def test_the_stop_time_among_the_predictors_is_named_but_the_start_is_not():
    table, options = start_stop(2).drop(columns="id"), {"entry": "a", "keep": ["z"]}
    assert said(cox(table.assign(z=table.b * 365), **options), "('z') is the time itself")
    assert not said(cox(table.assign(z=table.a), **options), "itself")
    in_months = table.assign(z=table.b, b=np.ceil(12 * table.b))
    assert said(cox(in_months, keep=["z"]), "('z') is the time itself")


def test_tiny_sites_of_a_binomial_run_point_to_the_cox_family():
    def warned(size, **options):
        x, case, site = matched(size, size // 2)
        return said(dvs_mpi.screen(x, case, "binomial", site=site, **options), "the set as site")

    assert "about 100% too large" in warned(2)[0]
    assert "about 11% too large" in warned(10)[0]
    assert not warned(20) and warned(20, hold_out=0.5)
    assert not warned(2, trials=np.full(120, 30))


def test_several_cases_in_a_matched_set_shrink_the_coefficients():
    def warned(size, cases, **options):
        x, case, site = matched(size, cases)
        result = dvs_mpi.screen(x, np.ones(len(x)), "cox", status=case, site=site, **options)
        return "".join(said(result, "method for ties"))

    assert "33%" in warned(4, 2) and 'ties="efron"' in warned(4, 2)
    assert "23%" in warned(4, 2, ties="efron") and "ties=" not in warned(4, 2, ties="efron")
    assert not warned(4, 1) and not warned(40, 2)


@pytest.mark.parametrize(
    ("name", "warns"),
    [
        *((name, True) for name in ("censored", "cens", "CNSR", "is_censored", "OS.censor")),
        *((name, False) for name in ("died", "uncensored", "not_censored", "census", "licensed")),
    ],
)
def test_a_status_named_like_a_censoring_flag(name, warns):
    table = late_entry(rows=60).drop(columns="a").rename(columns={"died": name})
    assert bool(said(cox(table, status=name), "give event=0")) == warns
    assert not said(cox(table, status=name, event=1), "censoring")


def test_the_status_has_its_name_by_every_route(tmp_path):
    table = late_entry(rows=60).rename(columns={"died": "censored"})
    x, y, words = table[["x"]], table[["b", "censored"]], "the status 'censored' is named like"
    assert said(dvs_mpi.screen(x, y.b, "cox", status=y.censored), words)
    assert said(dvs_mpi.screen(x, y, "cox"), words)
    assert said(dvs_mpi.screen(x, y.to_records(index=False), "cox"), words)
    statuses = pd.DataFrame({"died": y.censored, "censored": y.censored})
    results = dvs_mpi.screen_many(x, table[["a", "b"]], "cox", status=statuses)
    assert [len(said(result, words)) for result in results.values()] == [0, 1]
    table.to_csv(tmp_path / "t.csv", index=False)
    options = "--family=cox", "--response=b", "--status=censored"
    assert words in run_in_process("screen", tmp_path / "t.csv", *options).stderr
    by_position = *options[:2], f"--status={table.columns.get_loc('censored')}"
    assert words in run_in_process("screen", tmp_path / "t.csv", *by_position).stderr


def test_an_entry_column_with_a_space_is_respelled():
    assert in_python("give --entry 'age in'") == "give entry='age in'"
