"""One table gives one model and one prediction, by whichever route it comes."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from dvs_mpi import InputError, Result, screen
from dvs_mpi.cli.main import main

N = 240
FRAMES = {
    "pandas": lambda table: table,
    "polars": pl.from_pandas,
    "arrow": lambda table: pa.Table.from_pandas(table, preserve_index=False),
}
ROUTES = (*FRAMES, "csv", "parquet")
# Every route reads these labels alike, once the column is named as a factor.
CLEAR = [
    ["low", "mid", "high"],
    ["250", "250.0", "250.00", "V58.6"],
    ["250.0", "250.00", "401.9"],
    ["007", "7", "1e3", "1000"],
    ["a, b", 'say "c"', "très"],
    [1, 2, 30],
    [0.5, 2.0, 7.25],
    [True, False],
    [2**60, 2**60 + 1, 3],
]
# A file's text is tidied and a program's is not, so these give either route a model of its own.
DOUBTFUL = [["a", "a ", "b"], ["NA", "EU", "AS"], ["20", "31", "45"], ["1.0", "2.0", "3.0"]]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def random_table(rng, choices, gaps):
    """A factor, a covariate and a site, each with labels from the `choices` and an effect."""
    table = pd.DataFrame(rng.standard_normal((N, 3)).round(3), columns=["a", "b", "noise"])
    table["count"], table["flag"] = rng.poisson(3, N), rng.random(N) < 0.5
    table["w"], table["o"] = rng.integers(1, 4, N), rng.normal(size=N).round(3)
    y = table.a + table.b + table["count"] + 2 * table.flag + table.o
    for name in ("f", "c", "s"):
        labels = choices[rng.integers(len(choices))]
        which = rng.integers(len(labels), size=N)
        table[name], y = pd.Series([labels[at] for at in which]), y + 2 * which
    table["y"] = (y + rng.standard_normal(N)).round(3)
    if gaps:
        for name in ("b", "count", "flag", "f"):
            table[name] = table[name].convert_dtypes().mask(rng.random(N) < 0.05)
    return table


def written(table, route):
    getattr(table, f"to_{route}")(f"t.{route}", index=False)
    return f"t.{route}"


def fit(table, route, factors=("f", "c"), **options):
    if route in FRAMES:
        x, covariates = (FRAMES[route](each) for each in (table.drop(columns="c"), table[["c"]]))
        roles = {"weights": "w", "offset": "o", "site": "s", "covariates": covariates}
        return screen(x, "y", factors=factors, refine=True, **roles, **options)
    words = "--family gaussian --weights w --offset o --site s --covariates c --refine --out r"
    more = [f"--{name}={value}" for name, value in options.items()]
    assert main(["screen", written(table, route), *words.split(), *more, "--factor", *factors]) == 0
    return Result.load("r")


def predict(result, table, route):
    if route in FRAMES:
        return result.predict(FRAMES[route](table))
    result.save("r")
    assert main(["predict", "r", written(table, route), "--out", "p.csv"]) == 0
    return pd.read_csv("p.csv")["mean"].to_numpy()


def least_squares(table, names):
    """The fitted values, from pandas' own coding."""
    numbers = table[[name for name in names if name != "f"]].astype(float)
    labels = pd.get_dummies(table[["f", "c", "s"]].astype(str), dtype=float)
    x, root = np.c_[numbers.fillna(numbers.mean()), labels], np.sqrt(table.w.to_numpy())
    coef = np.linalg.lstsq(x * root[:, None], (table.y - table.o) * root, rcond=None)[0]
    return x @ coef + table.o


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_random_table_gives_the_same_fit_and_predictions_by_every_route(seed):
    rng = np.random.default_rng(seed)
    table = random_table(rng, CLEAR, gaps=seed % 2)
    options = {"missing": "mean"} if seed % 2 else {}
    for route, other in zip(ROUTES, np.roll(ROUTES, 1 + seed % 4), strict=True):
        result = fit(table, route, **options)
        assert result.names == ["a", "b", "count", "flag", "f"], route
        expected = least_squares(table, result.names)
        assert_allclose(predict(result, table, other), expected, atol=1e-6, err_msg=route + other)


@pytest.mark.parametrize("seed", range(8))
def test_where_routes_fit_differently_each_model_predicts_alike_by_all(seed):
    table = random_table(np.random.default_rng(seed), DOUBTFUL, gaps=False)
    for route in ("pandas", ROUTES[3 + seed % 2]):
        result = fit(table, route, ["f"], missing="drop")
        used = table if route == "pandas" else table[~table.eq("NA").any(axis=1)]
        assert result.n_rows == len(used)
        first, *others = (predict(result, used, other) for other in ROUTES)
        for other in others:
            assert_allclose(other, first, atol=1e-8)
        residuals = used.y - first  # of a weighted fit with intercepts
        assert abs(residuals @ used.w) < 1e-5


@pytest.mark.parametrize("route", ROUTES)
def test_a_label_keeps_its_spelling(route):
    table = random_table(np.random.default_rng(0), CLEAR[1:2], gaps=False)
    result = fit(table, route)
    for levels in (result.effects, result.covariates):
        assert sorted(each.level for each in levels) == CLEAR[1]
    assert sorted(site.name for site in result.sites) == CLEAR[1]


def test_another_spelling_is_not_taken_for_a_level():
    table = random_table(np.random.default_rng(0), [["250.0", "V58.6"]], gaps=False)
    with pytest.raises(InputError, match=r"has the level '250\.00', which the fit did not see"):
        fit(table, "csv").predict(table.replace("250.0", "250.00"))


def test_whole_codes_are_one_level_whether_or_not_a_file_writes_their_point():
    table = random_table(np.random.default_rng(0), [[1, 2, 30]], gaps=False)[["f", "y"]]
    table[:120].to_csv("a.csv", index=False)
    table[120:].astype(float).to_csv("b.csv", index=False)
    assert (
        main(["screen", "a.csv", "b.csv", "--family", "gaussian", "--factor", "f", "--out", "r"])
        == 0
    )
    result = Result.load("r")
    assert [each.level for each in result.effects] == ["1", "2", "30"]
    assert any("taken as one level" in warning for warning in result.warnings)


def test_a_shard_folder_cannot_stand_in_for_padded_labels(capsys):
    table = random_table(np.random.default_rng(0), DOUBTFUL[:1], gaps=False)[["f", "y"]]
    screen(table, "y").save("r")
    assert main(["shard", written(table, "csv"), "--out", "s"]) == 0
    assert main(["predict", "r", "s"]) == 2
    assert "differ in their padding" in capsys.readouterr().err


@pytest.mark.parametrize("route", ROUTES)
def test_every_route_warns_of_ids_and_codes_and_takes_a_word_for_missing(route):
    table = random_table(np.random.default_rng(0), CLEAR[:1], gaps=False)
    doubtful = table.assign(sample_id=np.arange(N), b=table.b.mask(table.index % 9 == 0, -999))
    warnings = "\n".join(fit(doubtful, route).warnings)
    assert "'sample_id' is among the predictors" in warnings
    assert ("missing_codes=-999" if route in FRAMES else "--missing-codes -999") in warnings
    worded = table.assign(f=table.f.mask(table.index % 9 == 0, "unknown"))
    if route != "parquet":  # whose types are its own: a column of text is never numbers
        worded["b"] = table.b.astype(str).mask(table.index % 10 == 0, "unknown")
    codes = {"missing_codes" if route in FRAMES else "missing-codes": "unknown"}
    result, kept = fit(worded, route, missing="drop", **codes), ~worded.eq("unknown").any(axis=1)
    assert_allclose(result.predict(worded[kept]), least_squares(table[kept], result.names))


@pytest.mark.parametrize("route", ["pandas", "parquet"])
def test_a_duration_is_predicted_in_the_unit_of_the_fit(route):
    table = random_table(np.random.default_rng(0), [[1, 2, 3]], gaps=False)
    table["c"] = pd.to_timedelta(table.c, unit="D")
    result = fit(table, route, ["f"])
    assert any("covariate c is a duration" in warning for warning in result.warnings)
    expected = predict(result, table, route)
    assert np.corrcoef(expected, table.y)[0, 1] > 0.9
    for other in (*FRAMES, "parquet"):
        assert_allclose(predict(result, table.astype({"c": "m8[ms]"}), other), expected)
    halves = [table[["c"]][:120], table[["c"]][120:].astype("m8[ms]")]
    with pytest.raises(InputError, match="covariate c is in the unit ms"):
        screen([table[["a", "y"]][:120], table[["a", "y"]][120:]], "y", covariates=halves)


@pytest.mark.parametrize("route", ROUTES)
def test_a_column_of_row_labels_is_left_out_where_its_name_says_so(route):
    table = random_table(np.random.default_rng(0), CLEAR[:1], gaps=False)
    result = fit(table.assign(pid=[f"P{at}" for at in range(N)]), route)
    assert "pid" not in result.names and "left out as an ID" in "".join(result.warnings)


@pytest.mark.parametrize("route", ["pandas", "arrow", "parquet"])
def test_a_categorical_response_is_doubted_as_an_amount(route):
    table = random_table(np.random.default_rng(0), CLEAR[:1], gaps=False)
    table["y"] = pd.Categorical(np.digitize(table.y, [8, 11]))
    assert "the response is categorical" in "".join(fit(table, route).warnings)


def test_one_class_against_the_rest():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.standard_normal((600, 8))).add_prefix("v")
    scores = 2 * x.iloc[:, :6] + rng.gumbel(size=(600, 6))
    table = x.assign(y=np.array([*"abcdef"])[scores.to_numpy().argmax(axis=1)]).sort_values("y")
    expected = screen(table.drop(columns="y"), table.y == "e", "binomial", refine=True)
    words = ["--family", "binomial", "--event", "e", "--refine", "--shards", "5", "--out", "r"]
    assert main(["screen", written(table, "csv"), *words]) == 0
    for result in (screen(table, "y", "binomial", event="e", refine=True), Result.load("r")):
        assert_allclose(result.coef, expected.coef, atol=1e-6)
        assert result.classes == ("not e", "e") and "against the rest" in result.warnings[0]
    with pytest.raises(InputError, match=r"one value too many.*name it with event="):
        screen(table, "y", "binomial")


def test_a_listed_shard_may_be_blank_and_its_roles_none():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((N, 4))
    y = x[:, 2] + rng.standard_normal(N)
    expected = screen(x, y, refine=True).coef
    for missing in ("refuse", "drop", "mean"):
        found = screen([np.empty((0, 0)), x], [[], y], refine=True, missing=missing)
        assert_allclose(found.coef, expected)
    found = screen([x[:90], x[90:]], [y[:90], y[90:]], refine=True, weights=[None, None])
    assert_allclose(found.coef, expected)
    with pytest.raises(InputError, match=r"X\[1\] has weights, but X\[0\] does not"):
        screen([x[:90], x[90:]], [y[:90], y[90:]], weights=[None, np.ones(N - 90)])


@pytest.mark.parametrize("hours", [24, 7])
def test_durations_as_labels_match_in_any_unit(hours):
    rng = np.random.default_rng(0)
    codes = rng.integers(3, size=N)
    table = pd.DataFrame({"a": rng.standard_normal(N), "s": pd.to_timedelta(hours * codes, "h")})
    y = table.a + 2 * codes + rng.standard_normal(N)
    for role in ({"site": "s"}, {"factors": ["s"]}):
        result = screen(table, y, **role)
        for other in (table.astype({"s": "timedelta64[ms]"}), table.astype({"s": str})):
            assert_allclose(result.predict(other), result.predict(table))


@pytest.mark.parametrize("option", ["--keep=absent", "--timeout=-1"])
def test_the_command_line_names_its_own_flags(option, capsys):
    table = random_table(np.random.default_rng(0), CLEAR[:1], gaps=False)
    assert main(["screen", written(table, "csv"), "--family=gaussian", option]) != 0
    assert f"error: {option.partition('=')[0]}" in capsys.readouterr().err
