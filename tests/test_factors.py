"""Factors and groups enter whole, whatever their labels and however rows are cut."""

import tracemalloc

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import FAMILIES, reference_fit
from numpy.testing import assert_allclose
from scipy import sparse, stats

from dvs_mpi import InputError, Result, screen
from dvs_mpi.matrix import as_matrix
from dvs_mpi.model.kinds import Kind
from dvs_mpi.model.preparation import agree
from dvs_mpi.model.row_weights import _held_out
from dvs_mpi.model.shard import Dataset, Shard
from dvs_mpi.parallel.communicator import Communicator
from dvs_mpi.selector import DVSSelector
from dvs_mpi.settings import Settings
from dvs_mpi.study.cases import draw_response

N = 900
LEVELS = ["blue", "green", "grey", "red"]
EFFECTS = dict(zip(LEVELS, [0.0, 1.3, -0.9, 0.05], strict=True))


def study(family="gaussian"):
    """Columns 2 (a factor) and 5 matter. Rows are sorted by the factor, and grey is commonest."""
    rng = np.random.default_rng(3)
    x = pd.DataFrame(rng.standard_normal((N, 12))).add_prefix("v")
    x.insert(2, "colour", np.repeat(LEVELS, [200, 150, 350, 200]))
    x["noise"] = rng.choice(list("abcdefg"), N)
    return x, draw_response(family, (x.colour.map(EFFECTS) + 0.6 * x.v4).to_numpy(), rng)


def columns(x):
    return np.column_stack([x.v4, *(x.colour == level for level in ("blue", "green", "red"))])


def check(result, x, y, family="gaussian", **vectors):
    expected = reference_fit(family, columns(x), y, **vectors)
    assert (result.support.tolist(), result.k, result.n_columns) == ([2, 5], 2, 14)
    assert np.isnan(result.coef[0]) and max(result.screened) < 14
    levels = list(result.effects)
    assert [each.index for each in levels] == [2] * 4
    reference = levels.pop(2)
    assert (reference.coef, reference.std_error) == (0, None)
    coef = [result.intercept, result.coef[1], *(each.coef for each in levels)]
    errors = [result.intercept_std_error, result.std_errors[1], *(e.std_error for e in levels)]
    assert_allclose(coef, expected.params, rtol=1e-5)
    assert_allclose(errors, expected.bse, rtol=1e-5)
    return expected


@pytest.mark.parametrize("family", FAMILIES)
def test_the_fit_equals_statsmodels_though_shards_lack_levels(family, tmp_path):
    x, y = study(family)
    parts = [slice(0, 300), slice(300, 600), slice(600, N)]
    result = screen([x[s] for s in parts], [y[s] for s in parts], family, refine=True)
    expected = check(result, x, y, family)
    assert result.terms == ["colour", "v4"] == result.names
    assert [(e.level, e.count) for e in result.effects] == sorted(x.colour.value_counts().items())
    assert_allclose(result.log_likelihood, expected.llf, rtol=1e-8)
    assert_allclose(result.ebic, 2 * (np.log(N) + 0.5 * np.log(14)) + np.log(N) - expected.llf)
    result.save(tmp_path / "r.json")
    again = Result.load(tmp_path / "r.json")
    assert again.effects == result.effects and str(again) == str(result)
    assert_allclose(again.predict(x[["v4", "colour"]]), expected.fittedvalues, atol=1e-6)
    assert list(result.to_frame().set_index("name").effects["colour"]) == LEVELS
    quick = screen(x, y, family, shards=3)
    assert (quick.names, quick.rounds) == (["colour", "v4"], 1)


def test_weights_offsets_and_sites():
    x, y = study("poisson")
    weights, offset = np.arange(N) % 3, np.linspace(-0.2, 0.2, N)
    x.loc[0, "colour"] = "of no weight"
    result = screen(x, y, "poisson", weights=weights, offset=offset, refine=True)
    check(result, x, y, "poisson", freq_weights=weights, offset=offset)
    x, site = x[1:], np.arange(1, N) % 2
    result = screen(x, y[1:], "poisson", site=site, refine=True)
    expected = reference_fit("poisson", np.c_[columns(x), site], y[1:])
    assert_allclose(result.predict(x, site=site), expected.fittedvalues, rtol=1e-6)


def test_a_site_may_lack_a_level():
    x, y = study()
    site = np.where(x.colour == "blue", np.arange(N) % 5, np.arange(N) % 6)
    result = screen(x, y, site=site)
    assert (result.names, result.warnings) == (["colour", "v4"], ())


def test_labels_order_and_storage_change_nothing():
    x, y = study()
    x["colour"] = np.tile(LEVELS, N // 4)  # the counts tie
    y = y + x.colour.map(EFFECTS).to_numpy()
    expected = screen(x, y, shards=4)
    assert expected.support.tolist() == [2, 5]
    codes = x.assign(colour=x.colour.map(dict(zip(LEVELS, [7, 0, 2.5, -1], strict=True))))
    codes["noise"] = codes.noise.map(ord)
    backward = x.astype({"colour": pd.CategoricalDtype(["unused", *LEVELS[::-1]])})
    for given, factors in [
        (backward, None),
        (x.astype({"colour": "string"}), None),
        (codes.astype({"colour": "category", "noise": "category"}), None),
        (pa.Table.from_pandas(backward), None),
        (x.to_numpy(), None),
        (x.replace(dict(zip(LEVELS, ["1_1", "1_2", "2_1", "2_2"], strict=True))), None),
        (codes, ["colour", "noise"]),
        (codes.to_numpy(), [2, 13]),
        (sparse.csr_array(codes.to_numpy()), [2, 13]),
    ]:
        result = screen(given, y, shards=4, factors=factors)
        assert [p.support for p in result.path] == [p.support for p in expected.path]
        assert_allclose(result.predict(given), expected.predict(x), atol=1e-8)


def test_indicators_are_not_dense_and_the_matrix_is_not_copied():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((20_000, 500), dtype=np.float32)
    x[:, :20] = rng.integers(100, size=(len(x), 20))
    shard = Shard(as_matrix(x), x[:, 30], kinds={j: Kind(f"f{j}") for j in range(20)})
    tracemalloc.start()
    dataset, _ = agree(Dataset([shard]), Settings("gaussian"), Communicator())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert dataset.shards[0].design.n_columns == 480 + 20 * 99 and peak < x.nbytes / 3


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (["1", "2", "2", "2.O"] * 225, "row 3: column 'z' holds numbers, but here '2.O'"),
        (["<LOD"] * 600 + list(map(str, range(300))), "row 0: column 'z' holds numbers, but here"),
        (["5%", "10%"] * 450, "column 'z' holds numbers as text, such as '5%'"),
        ([f"P{at}" for at in range(N)], "'z' looks like IDs or free text: 900 levels"),
        ([f"P{at // 3}" for at in range(N)], "'z' looks like IDs or free text: 300 levels"),
        (["fine"] * 870 + [f"said {at}" for at in range(30)], "'z' looks like IDs or free text"),
        (["2020-01-05", "2021-03-09"] * 450, "'z' holds dates or times"),
        (["5 Jan 2020", "3/9/21"] * 450, "'z' holds dates or times"),
        (pd.date_range("2020", periods=N), "'z' is of type datetime"),
        (pd.Categorical(range(N)), "'z' has 900 levels in 900 rows"),
        (["a", "b", None] * 300, "row 2: column 'z' is missing"),
        (pd.Categorical(["a", None] * 450), "row 1: column 'z' is missing"),
    ],
)
def test_what_is_no_factor_is_refused_by_name(column, message):
    x, y = study()
    for shards in (1, 5):
        with pytest.raises(InputError, match=message):
            screen(x.assign(z=column), y, shards=shards)


def test_digits_in_one_shard_and_words_in_another():
    x, y = study()
    x["colour"] = x.colour.replace({"blue": "1", "green": "2"})
    xs, ys = [x[:350], x[350:]], [y[:350], y[350:]]
    with pytest.raises(
        InputError, match=r"X\[1\]: column 'colour' holds categories, but in X\[0\]"
    ):
        screen(xs, ys)
    xs[0] = xs[0].astype({"colour": float})
    check(screen(xs, ys, factors=["colour"], refine=True), study()[0], y)


def test_predict_names_a_level_that_it_has_not_seen():
    x, y = study()
    result = screen(x, y)
    for new, message in [
        (x.replace("green", "teal"), "row 200: column 'colour' has the level 'teal'"),
        (x.replace("green", None), "row 200: column 'colour' is missing"),
        (x.assign(v4=["1", "one"] * 450), "row 1: column 'v4' holds the text 'one'"),
    ]:
        with pytest.raises(InputError, match=message):
            result.predict(new)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"as_published": True}, "factors, such as column 'colour', do not go with as_published"),
        ({"method": "sirs"}, "do not go with method sirs"),
        ({"intercept": False}, "'colour' is a factor or a curve"),
        ({"factors": ["color"]}, "factors: 'color' is neither .* did you mean 'colour'"),
        ({"groups": [1, 2]}, "groups: 2 labels for 14 predictors"),
        ({"groups": [[0, 1], [2, 3]]}, "groups: give a label for each column"),
        ({"groups": {"v1": "a", 1: "b"}}, "is in the groups 'a', 'b'"),
        ({"groups": range(14), "as_published": True}, "groups does not go with as_published"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        screen(*study(), **options)


def test_groups_enter_whole_and_may_hold_a_factor(tmp_path):
    x, y = study()
    groups = {"v4": "pair", "v9": "pair", "colour": "mixed", "v0": "mixed", "v1": "b", "v2": "b"}
    result = screen(x, y, groups=groups, refine=True)
    assert (result.names, result.k) == (["v0", "colour", "v4", "v9"], 2)
    assert [(each.label, each.columns) for each in result.groups] == [
        ("mixed", (0, 2)),
        ("pair", (5, 10)),
    ]
    expected = reference_fit("gaussian", np.c_[columns(x), x.v0, x.v9], y)
    assert_allclose(result.predict(x), expected.fittedvalues, atol=1e-8)
    assert_allclose(result.ebic, 2 * (np.log(N) + 0.5 * np.log(14)) + 2 * np.log(N) - expected.llf)
    result.save(tmp_path / "r.json")
    assert Result.load(tmp_path / "r.json").groups == result.groups
    kept = screen(x, y, groups=[groups.get(name) for name in x], keep=["v2"], shards=3)
    assert (kept.kept, kept.names) == ((1, 3), ["v0", "v1", "colour", "v2", "v4", "v9"])


def test_a_full_set_of_indicators_as_a_group():
    x, y = study()
    wide = pd.get_dummies(x, dtype=float)
    result = screen(wide, y, groups=[name.partition("_")[0] for name in wide], refine=True)
    assert result.names == ["v4", *(f"colour_{level}" for level in LEVELS)]
    assert ((result.coef == 0) & np.isnan(result.std_errors)).sum() == 1
    expected = reference_fit("gaussian", columns(x), y)
    assert_allclose(result.predict(wide), expected.fittedvalues, atol=1e-8)


def test_held_out_rows_give_a_joint_test_and_intervals():
    x, y = study("binomial")
    options = {"keep": ["colour", "v4"], "groups": {"v4": 1, "v0": 1}, "k": 0, "hold_out": 0.5}
    result = screen(x, y, "binomial", **options)
    held = _held_out(np.arange(N), 0.5, 0)
    expected = reference_fit("binomial", np.c_[x.v0, columns(x)][held], y[held])

    def joint(rows):
        statistic = expected.wald_test(np.eye(6)[rows], scalar=True).statistic
        return stats.f.sf(statistic / len(rows), len(rows), held.sum() - 6)

    assert_allclose(np.log(result.p_values[1]), np.log(joint([3, 4, 5])), rtol=1e-5)
    assert_allclose(result.groups[0].p_value, joint([1, 2]), rtol=1e-4)
    reach = stats.t.ppf(0.975, held.sum() - 6) * expected.bse[3]
    assert_allclose(result.effects[0].interval, expected.params[3] + [-reach, reach], rtol=1e-4)


def test_a_covariate_of_codes_and_the_selector():
    x, y = study()
    batch = x.colour.map(dict(zip(LEVELS, range(4), strict=True)))
    result = screen(x.drop(columns="colour"), y, covariates={"b": batch}, factors=["b"])
    assert [each.label for each in result.covariates] == ["b=0", "b=1", "b=2", "b=3"]
    selector = DVSSelector().set_output(transform="pandas")
    assert selector.fit_transform(x, y).equals(x[["colour", "v4"]])
    coded = x.assign(colour=batch, noise=0).to_numpy()
    assert DVSSelector(factors=[2]).fit(coded, y).result_.factors == [2]


def test_groups_may_be_lists_of_columns():
    x, y = study()
    result = screen(x, y, groups={0: ["v4", "v7"], "v1": {"noise", 0}}, factors={"colour"})
    assert [(group.label, group.columns) for group in result.groups] == [("0", (5, 8))]


def test_long_codes_are_not_merged_and_a_late_typo_is_found():
    x, y = np.arange(1200)[:, None], np.arange(1200.0)
    with pytest.raises(InputError, match="row 0: column 0 has codes too long"):
        screen(x % 4 + 2**53, y, factors=[0])
    with pytest.raises(InputError, match="row 1100: column 0 holds numbers, but here '11OO'"):
        screen(np.where(x == 1100, "11OO", x.astype(str)), y)


def test_the_summary_has_no_blank_column_and_no_made_up_shape():
    x, _ = study()
    counts = 5 + 4 * (x.colour == "red") + np.arange(N) % 2
    text = str(screen(x, counts, "negative-binomial", refine=True, site=np.arange(N) % 3))
    assert text.splitlines()[3].split() == ["index", "name", "explains"]
    assert "no more than Poisson counts" in text
