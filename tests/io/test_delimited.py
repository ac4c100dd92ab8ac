"""CSV files as people save them give the clean file's values, or a message with the cause."""

import bz2
import gzip
import lzma
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from dvs_mpi.errors import InputError

RNG = np.random.default_rng(0)
X = np.round(RNG.standard_normal((23, 3)) * [1, 10, 2000], 2)
Y = np.round(RNG.standard_normal(23), 1)
NAMES = ["âge", "dose", "größe"]
FRAME = pd.DataFrame(X, columns=NAMES).assign(y=Y)
CLEAN = FRAME.to_csv(index=False)
HEADER, *ROWS = CLEAN.splitlines()
GERMAN = FRAME.to_csv(index=False, sep=";", decimal=",")
NAMED_ROWS = FRAME.set_axis([f"case {i}, left" for i in range(23)])


def lines(*rows):
    return "\n".join(rows) + "\n"


SAVED_FORMS = {
    "clean": CLEAN,
    "no last newline": CLEAN.rstrip(),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "dos end": CLEAN + "\x1a",
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 big-endian": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("â", "a\u0302"),
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip of utf-16": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "decimal commas, tabs": GERMAN.replace(";", "\t"),
    "decimal commas, quoted": FRAME.to_csv(index=False, decimal=","),
    "thousands": FRAME.to_csv(index=False, float_format="{:,.2f}".format),
    "german thousands": FRAME.to_csv(index=False, sep=";", float_format="{:,.2f}".format).translate(
        str.maketrans(",.", ".,")
    ),
    "minus signs": CLEAN.replace("-", "\N{MINUS SIGN}"),
    "excel's sep": "sep=;\n" + GERMAN,
    "title": "Trial 7, March 2024\n\n" + CLEAN,
    "padded title": lines("Trial 7,,,", "Year,2024,,", ",,,") + CLEAN,
    "padded title, row names": lines("Trial 7,,,,", "Year,2024,,,") + NAMED_ROWS.to_csv(),
    "group names": lines("patient,,tumour,") + CLEAN,
    "totals": NAMED_ROWS.to_csv() + "Total,1,2,3,4\n",
    "totals and means": NAMED_ROWS.to_csv() + "Total,1,2,3,4\n\nMean,1,2,3,4\nSD,1,2,3,4\n",
    "pandas margins": NAMED_ROWS.to_csv() + "All,1,2,3,4\n",
    "pandas describe": NAMED_ROWS.to_csv() + FRAME.describe().to_csv(header=False),
    "comments": lines("# exported", HEADER, *ROWS[:5], "# page 2", *ROWS[5:], "# end"),
    "savetxt": "# " + CLEAN,
    "savetxt, spaces": "# " + CLEAN.replace(",", " "),
    "blank rows": lines("", HEADER, "", *ROWS[:9], ",,,", "  ", *ROWS[9:], "", ",,,"),
    "all quoted": FRAME.to_csv(index=False, quoting=1),
    "quoted after spaces": FRAME.to_csv(index=False, quoting=1).replace(",", ", "),
    "trailing commas": CLEAN.replace("\n", ",,\n"),
    "trailing commas, not in the header": lines(HEADER, *(row + "," for row in ROWS)),
    "joined files": lines(HEADER, *ROWS[:11], "\ufeff" + HEADER, *ROWS[11:]),
    "pandas index": FRAME.to_csv(),
    "pandas index, twice": FRAME.reset_index(names="Unnamed: 0").to_csv(),
    "R write.csv": NAMED_ROWS.to_csv(quoting=2),
    "R write.table": NAMED_ROWS.to_csv(sep=" ", quoting=2, index_label=False),
    "row names over lines": FRAME.set_axis([f'a\n\n"{i}",\nb' for i in range(23)]).to_csv(),
    "inch marks": lines("," + HEADER, *(f'{i}" pipe,{row}' for i, row in enumerate(ROWS))),
}


def save(content, name="data.csv"):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return name


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_saved_forms_give_the_clean_values_however_they_are_split(load, small_blocks, form):
    for ranks in (1, 4):
        whole = load(save(SAVED_FORMS[form]), ranks=ranks)
        assert whole.names == NAMES
        assert_array_equal(whole.x, X)
        assert_array_equal(whole.y, Y)


def test_guesses_are_reported(load):
    assert load(save(CLEAN)).warnings == ""
    assert "read as cp1252" in load(save(SAVED_FORMS["cp1252"])).warnings
    assert "above line 3 is taken as a title" in load(save(SAVED_FORMS["title"])).warnings
    assert "'ID' is among the predictors" in load(save(FRAME.to_csv(index_label="ID"))).warnings


def test_only_a_last_row_is_one_of_totals(load):
    assert "line 4 is taken as a summary" in load(save(",a,y\np,1,2\nq,3,4\nSum,4,6")).warnings
    assert len(load(save("y,a\npartial,1\ntotal,2\ntotal,3\n")).y) == 3


@pytest.mark.parametrize(
    ("labels", "warned"),
    [(["Ann", "Bo", "Max"], True), (["ALL", "AML", "ALL"], False), (["a", "b", "Mean Joe"], False)],
)
def test_a_last_row_that_may_be_data_is_kept(load, labels, warned):
    whole = load(save(FRAME[:3].set_axis(labels).to_csv()))
    assert_array_equal(whole.y, Y[:3])
    assert ("is read as data" in whole.warnings) == warned


def test_dots_that_may_mark_thousands(load):
    content = "a\ty\n2.453\t1\n812\t2\n"
    assert "give --decimal , if dots mark thousands" in load(save(content)).warnings
    for mark, first in {",": 2453, ".": 2.453}.items():
        whole = load("data.csv", decimal=mark)
        assert (whole.x[:, 0].tolist(), whole.warnings) == ([first, 812], "")
    assert "thousands" in load(save("a\ty\n" + "812\t2\n" * 200 + "2.453\t1\n")).warnings
    for ordinary in ("a\ty\n2.453\t31\n12.100\t45\n0\t7\n", content + "7\t2\n" * 200 + "0.5\t1\n"):
        assert load(save(ordinary)).warnings == ""


@pytest.mark.parametrize(
    ("name", "values", "warned"),
    [
        ("X", np.arange(1, 24), True),
        ("X.1", np.arange(23, 0, -1), True),
        ("patient", np.arange(23) // 2 + 100, True),
        ("Subject", np.arange(23) * 7, True),
        ("X", X[:, 0], False),
        ("patient", np.arange(23) % 2, False),
        ("age", np.arange(23) + 30, False),
    ],
)
def test_row_numbers_among_the_predictors(load, name, values, warned):
    whole = load(save(FRAME.assign(**{name: values}).to_csv(index=False)))
    assert_array_equal(whole.x[:, -1], values)
    assert (f"'{name}' is among the predictors" in whole.warnings) == warned


def test_a_header_of_two_rows(load):
    save("g,g,g,g\n" + CLEAN)
    with pytest.raises(InputError, match="if line 2 holds the columns' names, give --skip-lines 1"):
        load("data.csv", response="y")
    assert_array_equal(load("data.csv", skip_lines=1).x, X)


@pytest.mark.parametrize("option", [{"transpose": True}, {"matrix": "X"}, {"index_base": 0}])
def test_options_of_other_formats_are_refused(load, option):
    with pytest.raises(InputError, match=r"applies to .* not to csv"):
        load(save(CLEAN), ranks=2, **option)


def test_no_empty_name_is_suggested(load):
    with pytest.raises(InputError, match=r"which is the response.*it has 'âge'"):
        load(save(FRAME[NAMES].to_csv()))


def test_a_named_code_page(load):
    content = CLEAN.replace("âge,dose,größe", "возраст,доза,рост").encode("cp1251")
    assert load(save(content), encoding="cp1251").names == ["возраст", "доза", "рост"]
    with pytest.raises(InputError, match="not valid utf-8"):
        load("data.csv", encoding="utf-8")


def test_a_code_page_that_shows_only_late_in_the_file(load):
    whole = load(save(("a,y\n" + "1,oui\n" * 5000 + "2,été\n").encode("cp1252")), ranks=2)
    assert whole.y[-2:].tolist() == ["oui", "été"]


def test_no_header(load):
    whole = load(save(lines(*ROWS)), response="-1")
    assert whole.names is None
    assert_array_equal(whole.x, X)
    words = load(save("1,2,y\n3,4,n\n5,6,y\n"), response="2")
    assert words.y.tolist() == ["y", "n", "y"]


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize(("names", "response"), [(range(4), "3"), ([400, 402, 404, "y"], "y")])
def test_a_header_of_numbers_is_not_a_row(load, index, names, response):
    whole = load(save(FRAME.set_axis(names, axis=1).to_csv(index=index)), response=response)
    assert whole.names == list(map(str, names))[:3]
    assert_array_equal(whole.x, X)


def test_header_and_skipped_lines_can_be_stated(load):
    content = lines("1,2,3,4", "2001,2002,2003,2004", *ROWS)
    whole = load(save(content), skip_lines=1, header=True, response="2004")
    assert whole.names == ["2001", "2002", "2003"]
    assert_array_equal(whole.y, Y)


def test_word_labels_and_logical_predictors(load):
    whole = load(save('smoker,y\nTRUE, Yes\nFalse,"no, never"\ntrue,None\n'))
    assert whole.x[:, 0].tolist() == [1, 0, 1]
    assert whole.y.tolist() == ["Yes", "no, never", "None"]


def test_the_decimal_mark_is_settled_by_any_row(load):
    start = "a;y\n" + "1;2\n" * 300 + "1,234;5\n"
    assert load(save(start + "0,5;1\n"), ranks=2).x[-2:, 0].tolist() == [1.234, 0.5]
    assert load(save(start + "0.5;1\n"), ranks=2).x[-2:, 0].tolist() == [1234, 0.5]
    with pytest.raises(InputError, match=r"line 302: '1,234' could .* --decimal"):
        load(save(start))
    assert load("data.csv", decimal=",").x[-1, 0] == 1.234


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1,,3,4", "column 'dose' is missing; --missing"),
        ("1,NA,3,4", "column 'dose' is missing"),
        ("1,2,3,", "column 'y' is missing"),
        ("1,inf,3,4", "column 'dose' is infinite"),
        ("1,high,3,4", "column 'dose' holds the text 'high'.*--drop 'dose'"),
        ("1,2024_01,3,4", "column 'dose' holds the text"),
        ('1,"2,5",3,4', "column 'dose' .*see --decimal"),
        ("1,2,3", "3 fields, but the table has 4"),
        ("1,2,3,4,5", "5 fields, but the table has 4"),
        ('1,"2,3,4', "a quotation mark is never closed"),
    ],
)
@pytest.mark.parametrize("at", [0, 17, 23])
def test_a_bad_row_is_named_by_its_line(load, row, message, at):
    save(lines(HEADER, "", *ROWS[:at], row, *ROWS[at:]))
    with pytest.raises(InputError, match=f"data.csv: line {at + 3}: {message}"):
        load("data.csv", ranks=3)


def test_a_bad_first_row_is_not_taken_for_a_title(load):
    with pytest.raises(InputError, match="line 1: "):
        load(save(lines("1.5,2.5,3.5", *ROWS)), response="-1")
    with pytest.raises(InputError, match="line 1: column 0 is missing"):
        load(save(lines(",2.5,3.5,1", *ROWS)), response="-1")


def test_a_short_header_is_refused(load):
    with pytest.raises(InputError, match="the header has 3 fields, but the rows below have 4"):
        load(save(lines("a,b,y", *ROWS)))


def test_a_text_column_can_be_dropped(load):
    save(FRAME.assign(site="north", note="a, b").to_csv(index=False))
    assert [kind.name for kind in load("data.csv").shards[0].kinds.values()] == ["site", "note"]
    assert_array_equal(load("data.csv", drop=("site,NOTE",)).x, X)


@pytest.mark.parametrize("content", ["", "\n\n", HEADER + "\n"])
def test_no_rows(load, content):
    with pytest.raises(InputError, match="no rows of data"):
        load(save(content))
