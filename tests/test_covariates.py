"""Covariates are always in the model and reported apart, from Python and from files."""

import json
import tracemalloc
from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import FAMILIES, make_data, reference_fit, run_on_ranks
from numpy.testing import assert_allclose
from scipy import sparse

from dvs_mpi import InputError, Result, screen
from dvs_mpi.cli.main import main
from dvs_mpi.study.cases import draw_response

N = 600
IDS = [f"P{at}" for at in range(N)]


def study(family="gaussian"):
    """Column 0 has no effect, and follows age. The rows are sorted by batch."""
    x, _, _ = make_data(family, N, 30)
    rng = np.random.default_rng(1)
    age, batch = rng.normal(0, 1, N), np.repeat(["b10", "b2", "b1"], N // 3)
    x[:, 0] += 2 * age
    eta = 0.7 * x[:, 4] - 0.7 * x[:, 9] + 0.7 * age + 0.5 * (batch == "b2")
    table = pd.DataFrame({"age": 500 + 10 * age, "batch": batch}, IDS)
    return pd.DataFrame(x, IDS).add_prefix("g"), draw_response(family, eta, rng), table


def check(result, x, y, table, family="gaussian"):
    columns = [x.iloc[:, [4, 9]], table["age"], table["batch"] == "b2", table["batch"] == "b10"]
    expected = reference_fit(family, np.column_stack(columns).astype(float), y)
    assert (result.support.tolist(), result.kept, result.n_columns) == ([4, 9], (), 30)
    assert max(result.screened) < 30 and max(result.path[-1].support) < 30
    labels = [effect.label for effect in result.covariates]
    assert labels == ["age", "batch=b1", "batch=b2", "batch=b10"]
    age, reference, *levels = result.covariates
    assert (reference.coef, reference.std_error) == (0, None)
    coef = [result.intercept, *result.coef, *(each.coef for each in (age, *levels))]
    errors = [*result.std_errors, *(each.std_error for each in (age, *levels))]
    assert_allclose(coef, expected.params, rtol=1e-5)
    assert_allclose([result.intercept_std_error, *errors], expected.bse, rtol=1e-4)
    return expected


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_the_fit_equals_statsmodels(family, form):
    x, y, table = study(family)
    assert 0 in screen(x, y, family, refine=True).support
    parts = [slice(0, 200), slice(200, 400), slice(400, N)]  # each has one level
    xs, ys, tables = ([each[s] for s in parts] for each in (form(x.to_numpy()), y, table))
    result = screen(xs, ys, family, covariates=tables, refine=True)
    check(result, x, y, table, family)
    price = np.log(N) + 0.5 * np.log(30)
    assert_allclose(result.ebic, 2 * price - result.log_likelihood)
    quick = screen(form(x.to_numpy()), y, family, covariates=table, shards=3)
    assert (quick.support.tolist(), quick.rounds) == ([4, 9], 1)


def test_frames_are_joined_on_their_index():
    x, y, table = study()
    extra = pd.DataFrame({"age": [1.0], "batch": ["unused"]}, ["Q"])
    result = screen(x, y, covariates=pd.concat([extra, table[::-1]]), refine=True)
    check(result, x, y, table)
    assert result.warnings == ()
    with pytest.raises(InputError, match="index lacks 'P0'"):
        screen(x, y, covariates=table[1:])
    assert "by position" in screen(x.to_numpy(), y, covariates=table).warnings[0]


def test_other_containers_and_kinds():
    x, y, table = study()
    expected = screen(x, y, covariates=table, keep=["g1"], refine=True)
    assert expected.kept == (1,)
    codes = pd.Categorical(table["batch"].str[1:].astype(int))
    dummies = np.c_[table["age"], table["batch"] == "b2", table["batch"] == "b10"]
    for given in (table.to_numpy(), table.to_dict("list"), table.assign(batch=codes), dummies):
        result = screen(x, y, covariates=given, keep=["g1"], refine=True)
        assert_allclose(result.coef, expected.coef)
    assert [effect.name for effect in result.covariates] == ["c0", "c1", "c2"]


def test_the_matrix_is_not_copied():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((4000, 2000), dtype=np.float32)
    y, batch = x[:, 3] + rng.normal(size=4000), rng.choice(list("abc"), 4000)
    screen(x[:99], y[:99])  # the imports
    tracemalloc.start()
    result = screen(x, y, covariates={"batch": batch}, shards=4)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.support.tolist() == [3] and peak < x.nbytes / 2


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (IDS, "'z' has 600 levels in 600 rows"),
        (["1", "2", "2", "2.O"] * 150, "row 3: the covariate 'z' holds numbers, but here '2.O'"),
        ([1.0, np.nan] * 300, "row 1: the covariate 'z' is missing"),
        (["a", None] * 300, "row 1: the covariate 'z' is missing"),
        (pd.array([1, None] * 300, "Int64"), "row 1: the covariate 'z' is missing"),
        ([0] * 200 + [1] * 400, "the covariate 'z' is a combination of"),
        (pd.date_range("2020", periods=N), "'z' is of type datetime"),
    ],
)
def test_bad_covariates(column, message):
    x, y, table = study()
    with pytest.raises(InputError, match=message):
        screen(x, y, covariates=table.assign(z=column))


def test_the_response_itself_and_two_spellings_of_a_level():
    x, y, table = study()
    with pytest.raises(InputError, match="the covariate 'z' is the response"):
        screen(x, y, covariates=table.assign(z=y))
    (warning,) = screen(x, y, covariates={"sex": ["male", "female", "Male"] * 200}).warnings
    assert "'Male', 'male' as two levels" in warning


def test_constant_covariates_and_settings_that_take_none():
    x, y, table = study()
    result = screen(x, y, covariates=table.assign(z=1), refine=True)
    check(result, x, y, table)
    assert result.warnings == ("constant covariates are left out: 'z'",)
    for setting in ({"as_published": True}, {"method": "pearson"}):
        with pytest.raises(InputError, match="covariates do not go with"):
            screen(x, y, covariates=table, **setting)
    with pytest.raises(InputError, match="neither a predictor's name nor a position from 0 to 29"):
        screen(x, y, covariates=table, keep=[30])


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x, y, table = study()
    x.assign(y=y).to_csv("x.csv")
    x.assign(y=y).join(table).to_parquet("whole.parquet")
    np.savez("x.npz", X=x, y=y, rownames=IDS)
    table.assign(note="?").sample(frac=1, random_state=0).to_csv("c.csv", index_label="patient")
    return x, y, table


def fit(*words):
    assert main(["screen", *words, "--family", "gaussian", "--refine", "--out", "r.json"]) == 0
    return Result.load("r.json")


def predicted(capsys, *words):
    capsys.readouterr()
    assert main(["predict", "r.json", *words]) == 0
    return pd.read_csv(StringIO(capsys.readouterr().out))


@pytest.mark.parametrize(
    "words",
    [
        ["x.csv", "--covariates", "c.csv:age,batch"],
        ["x.npz", "--covariates", "c.csv:age", "--covariates", "c.csv:batch"],
        ["x.csv", "--covariates", "c.csv:age-batch"],
        ["whole.parquet", "--covariates", "age,batch"],
    ],
)
def test_screen_shard_and_predict(files, capsys, words):
    expected = check(fit(*words), *files).fittedvalues
    assert "Adjusted for" in capsys.readouterr().out
    assert json.loads(Path("r.json").read_text())["format_version"] == 2
    assert_allclose(predicted(capsys, words[0])["mean"], expected, atol=1e-6)
    assert main(["shard", *words, "--shards", "3", "--out", "shards"]) == 0
    check(fit("shards"), *files)
    table = predicted(capsys, "shards", "--id", "input_row")
    assert_allclose(table["mean"], expected[table["id"]], atol=1e-6)
    assert_allclose(
        predicted(capsys, "x.npz", "--covariates", "c.csv")["mean"], expected, atol=1e-6
    )


def test_a_file_is_joined_to_shuffled_shards_or_refused(files, capsys):
    _, y, table = files
    assert main(["shard", "x.csv", "--shards", "3", "--out", "shards"]) == 0
    check(fit("shards", "--covariates", "c.csv:age,batch"), *files)
    table.to_csv("bare.csv", index=False)
    assert main(["screen", "shards", "--family", "gaussian", "--covariates", "bare.csv"]) == 2
    assert "shares no IDs with the shards" in capsys.readouterr().err
    np.save("y.npy", y)
    assert "shuffled" in fit("shards", "--response", "y.npy").warnings[0]


def test_predict_names_what_it_lacks(files, capsys):
    x, _, table = files
    fit("x.csv", "--covariates", "c.csv:age,batch")
    cases = [
        (x, "lacks the model's covariates 'age', 'batch'; give them with --covariates"),
        (x.join(table).rename(columns={"age": "AGE"}), "lacks the model's covariates 'age'"),
        (x.join(table.replace("b2", "b7")), "line 202: the covariate 'batch' has the level 'b7'"),
        (x.join(table.replace("b2", None)), "line 202: the covariate 'batch' is missing"),
    ]
    for frame, message in cases:
        frame.to_csv("new.csv")
        assert main(["predict", "r.json", "new.csv"]) == 2
        assert message in capsys.readouterr().err
    blank = predicted(capsys, "new.csv", "--missing", "drop")["mean"].isna()
    assert blank.tolist() == (table["batch"] == "b2").tolist()


def test_ranks_agree_on_the_levels_of_the_rows_that_are_kept(files):
    x, y, table = files
    table = table.assign(
        batch=["a_lost_level", *table["batch"][1:]], age=[np.nan, *table["age"][1:]]
    )
    table.to_csv("c.csv")
    words = [
        "x.csv",
        "--covariates",
        "c.csv",
        "--family",
        "gaussian",
        "--refine",
        "--out",
        "r.json",
    ]
    run = run_on_ranks("screen", *words, ranks=3)
    assert run.returncode == 2 and run.stderr.count("error") == 1
    assert "c.csv: line 2: the covariate 'age' is missing" in run.stderr
    assert run_on_ranks("screen", *words, "--missing", "drop", ranks=3).returncode == 0
    check(Result.load("r.json"), x[1:], y[1:], table[1:])


@pytest.mark.parametrize("smooth", [False, True])
def test_a_factor_or_a_curve_among_them_needs_the_intercept(smooth):
    rng = np.random.default_rng(0)
    x, z = rng.standard_normal((300, 5)), rng.random(300) if smooth else rng.choice([*"abc"], 300)
    options = {"covariates": pd.DataFrame({"z": z}), "smooth": ["z"] * smooth, "intercept": False}
    with pytest.raises(InputError, match="'z' is a factor or a curve"):
        screen(x, 5 + x[:, 0], "gaussian", **options)
