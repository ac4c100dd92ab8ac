"""With pyarrow, a table gives the same values and the same errors as without."""

import numpy as np
import pytest

from dvs_mpi import InputError
from dvs_mpi.io.loading import load_dataset
from dvs_mpi.io.options import InputOptions
from dvs_mpi.io.text import arrow
from dvs_mpi.parallel.communicator import Communicator

pytest.importorskip("pyarrow")

ODD_CELLS = [
    *("", "NA", "na", "N/A", "nan", "NaN", "-nan", "nan(1)", "inf", "-Infinity", "1e999", "1e-999"),
    *("+1", "1.", ".5", ".", "-", "1e", "1e+5", "1E5", "1d5", "0x10", "1_000", "007", "-0", "--1"),
    *(" 1", "1 ", '"1"', '" 1"', '"1,5"', '"a\nb"', 'a"b', '""', "true", "FALSE", "é", "\u0661"),
    *("0.1000000000000000055511151231257827", "9007199254740993", "4.9e-324", "1,5", "1;5", "1\t5"),
]


def loaded(path, **options):
    try:
        found = load_dataset(InputOptions((str(path),), **options), Communicator())
    except InputError as error:
        return str(error)
    (shard,) = found.dataset.shards
    kinds = {key: dict(kind.labels) for key, kind in shard.kinds.items()}
    values = shard.design.read(slice(0, shard.n_rows)).tobytes()
    return values, shard.response.tolist(), kinds, found.dataset.warnings


def both_ways(monkeypatch, path, **options):
    """The two outcomes, and whether pyarrow parsed anything."""
    without, plain, answers = loaded(path, **options), arrow.parse, []
    with monkeypatch.context() as patch:
        patch.setattr(arrow, "LEAST_CHARACTERS", 0)
        patch.setattr(arrow, "parse", lambda *args: answers.append(plain(*args)) or answers[-1])
        return loaded(path, **options), without, any(each and each[0].size for each in answers)


def table(rng, decimal, quote):
    numbers = rng.normal(size=(25, 4)) * 10.0 ** rng.integers(-8, 8, (25, 4))
    rows = [[repr(value).replace(".", decimal) for value in row] for row in numbers.tolist()]
    for at, row in enumerate(rows):
        row.insert(2, quote + ("red", "grün", "NA", "blue")[at % 4] + quote)
    return [["y", "a", "colour", "b", "c"], *rows]


def written(path, rows, delimiter):
    path.write_text("".join(delimiter.join(row) + "\n" for row in rows), encoding="utf-8")
    return path


@pytest.mark.parametrize("quote", ["", '"'])
@pytest.mark.parametrize(("delimiter", "decimal"), [",.", "\t.", ";,", " .", "|."])
def test_a_plain_table_is_read_to_the_same_bits(monkeypatch, tmp_path, delimiter, decimal, quote):
    rows = table(np.random.default_rng(0), decimal, quote)
    if delimiter == " ":
        rows = [[cell.replace("ü", "u") for cell in row] for row in rows]
    rows[5][1], rows[9][3] = "NA", "NA" if delimiter == " " else ""
    path = written(tmp_path / "t.csv", rows, delimiter)
    ours, without, used = both_ways(monkeypatch, path, missing="mean")
    assert ours == without and used and not isinstance(ours, str)


@pytest.mark.parametrize(("delimiter", "decimal"), [",.", ";,", " ."])
@pytest.mark.parametrize("missing", ["refuse", "drop"])
def test_odd_cells_and_short_rows_change_nothing(
    monkeypatch, tmp_path, delimiter, decimal, missing
):
    rng = np.random.default_rng(1)
    for cell in ODD_CELLS:
        for column in (0, 2, 4):
            rows = [[each.replace("ü", "u") for each in row] for row in table(rng, decimal, "")]
            rows[20][column] = cell
            if rng.random() < 0.2:  # with a delimiter in the cell, the count is right again
                del rows[rng.choice([20, 21])][1]
            path = written(tmp_path / "t.csv", rows, delimiter)
            ours, without, _ = both_ways(monkeypatch, path, missing=missing)
            assert ours == without, (cell, column)
