"""Tables as R's write.table and write.csv leave them."""

from pathlib import Path

import numpy as np
import pytest

from dvs_mpi.errors import InputError

X = np.random.default_rng(9).normal(size=(8, 2)).round(2)
Y = np.arange(8) * 1.5
ROW_NAMES = {
    "resampled": ["12", "3", "12.1", "7", "3.1", "12.2", "5", "1"],
    "resampled twice": ["12.1", "3.1", "12.1.1", "7.2", "3.1.1", "12.2", "5.1", "1.1"],
    "large": ["99998", "99999", "1e+05", "100001", "100002", "100003", "100004", "100005"],
    "by group": ["a.1", "a.2", "b.3", "b.4", "NA", "NA.1", "c.7", "c.8"],
}


def write_table(names, sep, quote, decimal=".", note=None):
    header = [quote + name + quote for name in ["a", "b", "y", *["note"] * bool(note)]]
    numbers = [[f"{value:g}".replace(".", decimal) for value in row] for row in np.c_[X, Y]]
    rows = [
        [quote + name + quote, *row, *[note] * bool(note)]
        for name, row in zip(names, numbers, strict=True)
    ]
    Path("t.txt").write_text("".join(sep.join(row) + "\n" for row in [header, *rows]))
    return "t.txt"


@pytest.mark.parametrize("names", ROW_NAMES.values(), ids=ROW_NAMES)
@pytest.mark.parametrize(("sep", "decimal"), [(" ", "."), ("\t", "."), (",", "."), (";", ",")])
@pytest.mark.parametrize("quote", ['"', ""])
def test_row_names_without_a_header(load, names, sep, decimal, quote):
    whole = load(write_table(names, sep, quote, decimal))
    assert (whole.x.tolist(), whole.y.tolist()) == (X.tolist(), Y.tolist())
    assert whole.names == ["a", "b"]


def test_a_matrix_may_repeat_its_row_names(load):
    assert load(write_table(["u", "v"] * 4, " ", '"')).x.tolist() == X.tolist()


@pytest.mark.parametrize("sep", [" ", "\t", ","])
@pytest.mark.parametrize("note", [r'"5\" tall"', r'"a \"b\" c"', r'"\"b\""', r'"C:\"'])
def test_a_backslash_before_a_quotation_mark(load, sep, note):
    whole = load(write_table(ROW_NAMES["large"], sep, '"', note=note), drop=("note",))
    assert (whole.x.tolist(), whole.y.tolist()) == (X.tolist(), Y.tolist())


def test_a_header_that_lacks_a_measurements_name_is_still_refused(load):
    with pytest.raises(InputError, match="the header has 3 fields, but the rows below have 4"):
        load(write_table([f"{at}.25" for at in range(8)], ",", ""))
