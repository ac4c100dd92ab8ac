"""Every type of column, in every role, is read by its specification or refused by name."""

import datetime
import doctest
import inspect
from decimal import Decimal
from functools import cache, partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import dvs_mpi
from dvs_mpi import DVSSelector, InputError, screen
from dvs_mpi._util.spelling import in_python
from dvs_mpi.roles import ROLES

N = 60
RNG = np.random.default_rng(0)
X = RNG.standard_normal((N, 3))
CODES = RNG.integers(3, size=N)
Y = X[:, 1] + 2 * CODES + RNG.standard_normal(N)
ARROW_NUMBERS = (pa.int8(), pa.uint64(), pa.float32(), pa.float64())


def arrow(kind=None):
    return lambda cells: pa.array(cells, kind)


def polars(kind):
    return lambda cells: pl.Series(cells, dtype=kind)


def pandas(kind):
    return lambda cells: pd.Series(cells, dtype=kind)


def each(change, make):
    return lambda cells: make([None if cell is None else change(cell) for cell in cells])


NUMBERS = {
    "list": list,
    "objects": lambda cells: np.array(cells, object),
    "decimals": each(Decimal, list),
    "float16": lambda cells: np.array(cells, float).astype(np.float16),
    "big-endian": lambda cells: np.array(cells, float).astype(">f4"),
    **{f"pandas {kind}": pandas(kind) for kind in ("Int8", "UInt64", "Float32", "int64[pyarrow]")},
    "pandas sparse": lambda cells: pd.Series(np.array(cells, float), dtype="Sparse[float]"),
    **{f"polars {kind}": polars(kind) for kind in (pl.UInt8, pl.Int128)},
    "polars float": each(float, polars(pl.Float32)),
    "polars decimal": each(Decimal, polars(pl.Decimal(10, 2))),
    **{f"arrow {kind}": arrow(kind) for kind in ARROW_NUMBERS},
    "arrow decimal": each(Decimal, arrow(pa.decimal128(38, 18))),
    "arrow long decimal": each(Decimal, arrow(pa.decimal256(40, 0))),
    "arrow chunks": lambda cells: pa.chunked_array([cells[:7], [], cells[7:]], pa.int32()),
    "arrow slice": lambda cells: pa.array([9, *cells])[1:],
    "arrow runs": lambda cells: pc.run_end_encode(pa.array(cells)),
}


def day(code):
    return datetime.datetime(2020, 1, 1 + code)


def word(code):
    return "uvw"[code]


LABELS = {
    "list": each(word, list),
    "bytes": each(lambda code: word(code).encode(), list),
    "StringDType": each(word, lambda c: np.array(c, np.dtypes.StringDType(na_object=None))),
    "StringDType nan": lambda cells: np.array(
        [np.nan if c is None else word(c) for c in cells], np.dtypes.StringDType(na_object=np.nan)
    ),
    **{f"pandas {kind}": each(word, pandas(kind)) for kind in ("string", "string[pyarrow]")},
    "pandas category": pandas("category"),
    "pandas Categorical": each(word, pd.Categorical),
    "pandas intervals": lambda cells: pd.cut(np.array(cells, float), [-1, 0, 1, 2]),
    "pandas dates": each(day, pandas("category")),
    "pandas periods": each(
        day, lambda cells: pd.Series(cells).dt.to_period("D").astype("category")
    ),
    "pandas long codes": each(
        lambda code: 2**60 + code, lambda c: pandas("Int64")(c).astype("category")
    ),
    **{f"polars {kind}": each(word, polars(kind)) for kind in (pl.String, pl.Categorical)},
    "polars enum": each(word, polars(pl.Enum(list("wvuz")))),
    **{f"arrow {k}": each(word, arrow(k)) for k in (pa.large_string(), pa.string_view())},
    "arrow binary": each(lambda code: word(code).encode(), arrow(pa.binary(1))),
    "arrow dictionary": each(word, lambda cells: pa.array(cells).dictionary_encode()),
    "arrow dictionary with a null": lambda c: pa.array(c).dictionary_encode("encode"),
    "arrow dictionaries": each(
        word, lambda c: pa.chunked_array([pa.array(p).dictionary_encode() for p in (c[:9], c[9:])])
    ),
}
DATES = {
    "NumPy": each(day, lambda cells: np.array(cells, "M8[s]")),
    "pandas": each(day, pandas("datetime64[ns, UTC]")),
    "polars": each(day, polars(pl.Datetime)),
    "arrow": each(day, arrow(pa.date32())),
}
NO_VALUES = {
    "complex": CODES * 1j,
    "lists": pd.Series([[code] for code in CODES]),
    "polars array": pl.Series(X),
    "polars struct": pl.Series([{"a": code} for code in CODES]),
    "arrow list": pa.array([[code] for code in CODES]),
    "arrow tensor": pa.FixedShapeTensorArray.from_numpy_ndarray(X),
}


def table_with(column):
    """In the column's own library."""
    columns = {"a": X[:, 0], "b": X[:, 1], "z": column}
    library = type(column).__module__.partition(".")[0]
    return {"pandas": pd.DataFrame, "polars": pl.DataFrame, "pyarrow": pa.table}.get(library, dict)(
        columns
    )


# The pilot's Lasso would take a third of each run, and these few columns need none.
fit = partial(screen, lasso_lambda=1e6)
USES = {
    "predictor": lambda z, **more: fit(table_with(z), Y, keep=["z"], refine=True, **more),
    "covariate": lambda z, **more: fit(X, Y, covariates={"z": z}, refine=True, **more),
    "site": lambda z, **more: fit(X, Y, site=z, refine=True, **more),
    "named site": lambda z, **more: fit(table_with(z), Y, site="z", refine=True, **more),
    "class": lambda z, **more: fit(X, z, "binomial", k=1, event=first_label(z), **more),
    "response": lambda z, **more: fit(X, z, k=1, refine=True, **more),
    "weights": lambda z, **more: fit(X, Y, weights=z, refine=True, **more),
    "offset": lambda z, **more: fit(X, Y, offset=z, refine=True, **more),
    "status": lambda z, **more: fit(X, np.exp(-Y), "cox", status=z, k=1, **more),
}


def first_label(column):
    from dvs_mpi.io.columns import read_column

    return read_column(column, "z").labels()[0]


def plain_numbers(cells):
    return np.array(cells, float)


def plain_labels(cells):
    return np.array(["" if cell is None else word(cell) for cell in cells])


def plain_booleans(cells):
    return each(bool, plain_numbers)(cells)


@cache
def plain_fit(plain, use, cells, **options):
    return USES[use](plain(cells), **options)


def compare(make, uses, plain):
    whole, gaps = (
        CODES.tolist(),
        [None if at in (4, 30) else c for at, c in enumerate(CODES.tolist())],
    )
    for use in uses:
        for cells, options in ((whole, {}), (gaps, {"missing": "drop"})):
            result = USES[use](make(cells), **options)
            expected = plain_fit(plain, use, tuple(cells), **options)
            assert result.n_rows == N - cells.count(None), use
            assert_allclose(result.coef, expected.coef, rtol=1e-6, err_msg=use)
        with pytest.raises(InputError, match=r"row 4.*missing"):
            USES[use](make(gaps))


@pytest.mark.parametrize("kind", NUMBERS)
def test_numbers(kind):
    compare(NUMBERS[kind], USES, plain_numbers)


@pytest.mark.parametrize("kind", LABELS)
def test_labels(kind):
    uses = ["predictor", "covariate", "site", "named site", "class"]
    if kind == "pandas long codes":  # as classes they are numbers, and too long for that
        uses.remove("class")
    compare(LABELS[kind], uses, plain_labels)


@pytest.mark.parametrize(
    "make",
    [
        list,
        pandas("boolean"),
        polars(pl.Boolean),
        arrow(),
        lambda c: pa.ExtensionArray.from_storage(pa.bool8(), pa.array(c).cast("int8")),
    ],
)
def test_booleans(make):
    uses = ["predictor", "covariate", "site", "named site", "response", "status"]
    compare(each(bool, make), uses, plain_booleans)


@pytest.mark.parametrize("kind", DATES)
def test_dates_are_labels_where_they_are_asked_to_be(kind):
    dates, expected = DATES[kind](CODES.tolist()), USES["site"](CODES).coef
    assert_allclose(USES["site"](dates).coef, expected)
    for use in ("predictor", "covariate", "response", "weights", "offset"):
        with pytest.raises(InputError, match=r"'z' is of type|number"):
            USES[use](dates)
    result = USES["predictor"](dates, factors=["z"])
    if kind != "pandas":  # whose times have a zone
        for other in ("NumPy", "polars", "arrow"):
            fitted = result.predict(table_with(DATES[other](CODES.tolist())))
            assert abs(np.mean(fitted - Y)) < 1e-8


@pytest.mark.parametrize("kind", NO_VALUES)
@pytest.mark.parametrize("use", sorted(set(USES) - {"class"}))
def test_what_holds_no_single_value_is_refused_by_name(kind, use):
    noun = use.replace("weights", "weight")
    with pytest.raises(InputError, match=f"('z'|the {noun}) must hold real numbers or labels"):
        USES[use](NO_VALUES[kind])


def test_other_kinds_of_table():
    frame = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "g": [word(code) for code in CODES]})
    expected = screen(frame, Y, site="g").coef
    batch = pa.RecordBatch.from_pandas(frame)
    for table in (
        batch,
        frame.to_records(index=False),
        frame.to_dict("list"),
        pl.from_pandas(frame),
    ):
        result = screen(table, sparse.csr_array(Y[:, None]), site="g")
        assert_allclose(result.coef, expected)
        assert_allclose(result.predict(table), result.predict(frame))
    for table in (pl.from_pandas(frame).lazy(), pa.table(batch).to_reader(), frame.a):
        with pytest.raises(InputError, match="X: expected"):
            screen(table, Y)


def test_the_selector_takes_all_that_screen_takes_and_screen_every_role():
    wanted = set(inspect.signature(screen).parameters)
    assert wanted <= {*DVSSelector().get_params(), *inspect.signature(DVSSelector.fit).parameters}
    assert set(ROLES) - wanted == {"response", "exposure"}


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_survival_responses_in_their_usual_shapes():
    time, died = np.exp(-Y / 3), CODES > 0
    expected = screen(X, time, "cox", status=died, k=1).coef
    for y, options in [
        (np.rec.fromarrays([died, time]), {}),
        (np.rec.fromarrays([time, died * 1], names="t,e"), {}),
        (np.c_[time, died], {}),
        (np.c_[died, time], {}),
        (np.c_[time, died + 1], {"event": 2}),
        ((time, died), {}),
        (pd.DataFrame({"os": time, "vital": np.where(died, "dead", "alive")}), {"event": "dead"}),
        (pl.DataFrame({"event": died * 1, "time": time}), {}),
    ]:
        assert_allclose(DVSSelector(k=1, **options).fit(X, y).result_.coef, expected)
        assert_allclose(screen(X, y, "cox", k=1, **options).coef, expected)
    with pytest.raises(InputError, match="which of the response's two columns is the status"):
        screen(X, np.c_[time, time], "cox")
    parts = [slice(0, 30), slice(30, N)]
    listed = DVSSelector(k=1, site_effects=True).fit([X[s] for s in parts], [Y[s] for s in parts])
    assert len(listed.result_.sites) == 2 and listed.transform(X).shape == (N, 1)


def test_competing_causes_are_censoring_but_a_slip_is_refused():
    time = np.exp(-Y)
    result = screen(X, time, "cox", status=CODES, k=1)
    assert_allclose(result.coef, screen(X, time, "cox", status=CODES == 1, k=1).coef)
    assert "'0', '2' counts as censoring, and only 1 as the event" in result.warnings[0]
    for status in (np.where(np.arange(N) == 5, 2, CODES % 2), np.where(CODES == 2, 9, CODES)):
        with pytest.raises(InputError, match="the status must be 1 for an event"):
            screen(X, time, "cox", status=status)


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("is at --max-k; raise it", "is at max_k; raise it"),
        ("Run with --refine", "Run with refine=True"),
        ("name it with --factor", "name it with factors="),
        ("use --missing drop, or --hold-out 0.2.", 'use missing="drop", or hold_out=0.2.'),
        ("leave it out (--drop 'a'), or not", "leave it out, or not"),
        ("column 'a (--drop)' is empty", "column 'a (--drop)' is empty"),
        ("""'it's --k' or "it's --k", with --k 2""", """'it's --k' or "it's --k", with k=2"""),
        ("leave it out (--drop 'dose (mg)'), or not", "leave it out, or not"),
        ("the fit's '--x' or `plink2 --score`", "the fit's '--x' or `plink2 --score`"),
    ],
)
def test_options_are_respelled_for_python(message, expected):
    assert in_python(message) == expected


@pytest.mark.parametrize("name", ["screen", "Result", "DVSSelector"])
def test_the_examples_in_the_docstrings(name):
    (test, *_) = doctest.DocTestFinder().find(getattr(dvs_mpi, name))
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted > 2 and not failed


def test_a_sparse_matrix_that_is_also_a_dict_is_a_matrix():
    expected = screen(X, Y, k=1, covariates=CODES)
    found = screen(sparse.dok_array(X), Y, k=1, covariates=sparse.dok_array(CODES[:, None]))
    assert_allclose(found.coef, expected.coef)


def test_a_multiindex_gives_a_label_for_each_row():
    pairs = pd.MultiIndex.from_arrays([CODES // 2, CODES % 2])
    assert_allclose(screen(X, Y, k=1, site=pairs).coef, screen(X, Y, k=1, site=CODES).coef)


def test_names_may_be_any_collection():
    assert screen(X, Y, k=1, names=iter("abc")).names == ["b"]
    assert screen(pd.DataFrame(X, columns=pd.array([pd.NA, 1, 5])), Y, k=1).names == ["1"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"names": 5}, "names must be a list"),
        ({"weights": [10**400] * N}, "too large"),
        ({"covariates": ["a"]}, "take them out of the predictors"),
        ({"covariates": "a"}, "take them out of the predictors"),
        ({"y": np.c_[np.exp(Y), CODES > 0]}, "two columns, but the gaussian family takes one"),
    ],
)
def test_a_mistaken_argument_is_explained(arguments, message):
    with pytest.raises(InputError, match=message):
        screen(pd.DataFrame(X, columns=list("abc")), **{"y": Y, **arguments})


@pytest.mark.parametrize(
    "make",
    [
        *map(pandas, (object, "string", "string[pyarrow]", "category")),
        *map(polars, (pl.String, pl.Categorical)),
        lambda cells: pa.chunked_array([cells[:7], cells[7:]]),
    ],
)
def test_text_with_gaps_gives_each_level_its_mean(make):
    column = make([("low", None, "high")[code] for code in CODES])
    result = screen({"g": column}, Y, k=1, missing="mean", refine=True)
    means = np.array([Y[code == CODES].mean() for code in range(3)])
    assert_allclose(result.predict({"g": column}), means[CODES])
