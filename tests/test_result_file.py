import json
from dataclasses import MISSING, fields

import numpy as np
import pytest
from helpers import ROOT, make_data

import dvs_mpi
from dvs_mpi import InputError, Result

X, Y, SUPPORT = make_data("binomial")
VERSION_1 = ROOT / "tests" / "stored" / "result-v1.json"


def refuse_constant(word):
    raise AssertionError(f"{word} is not strict JSON")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"k": np.int64(0)},
        {"as_published": True},
        {"method": "pearson"},
        {"refine": True, "keep": np.array([1]), "names": [f"é{j}" for j in range(40)]},
    ],
)
def test_a_saved_result_is_strict_json_and_loads_whole(tmp_path, options):
    result = dvs_mpi.screen(X, Y, "binomial", shards=3, **options)
    result.save(tmp_path / "r.json")
    document = json.loads((tmp_path / "r.json").read_text(), parse_constant=refuse_constant)
    assert [entry["index"] for entry in document["selected"]] == result.support.tolist()
    assert [entry["name"] for entry in document["selected"]] == result.names
    loaded = Result.load(tmp_path / "r.json")
    for field in fields(Result):
        np.testing.assert_equal(
            getattr(loaded, field.name), getattr(result, field.name), field.name
        )


def test_a_file_of_format_version_1_opens():
    result, stored = Result.load(VERSION_1), json.loads(VERSION_1.read_text())
    assert (result.support.tolist(), result.names, result.event) == ([1, 3], ["b", "d"], "yes")
    assert result.std_errors.tolist() == [entry["std_error"] for entry in stored["selected"]]
    assert [point.k for point in result.path] == [0, 1, 2, 3]


def test_a_file_may_lack_every_field_that_has_a_default(tmp_path):
    whole, document = Result.load(VERSION_1), json.loads(VERSION_1.read_text())
    optional = [f.name for f in fields(Result) if (f.default, f.default_factory) != (MISSING,) * 2]
    for key in [*optional, "screened_names", "column_fields", "event", "std_errors_note"]:
        document.pop(key, None)
        (tmp_path / "r.json").write_text(json.dumps(document))
        loaded = Result.load(tmp_path / "r.json")
        np.testing.assert_equal([loaded.coef, loaded.std_errors], [whole.coef, whole.std_errors])
    assert (loaded.path, loaded.ebic, loaded.names) == ((), None, ["x1", "x3"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:200], "not a result file"),
        (lambda text: "[1]", "no format_version"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 99'), "upgrade"),
        (lambda text: text.replace('"selected"', '"other"'), "'selected' is missing"),
        (lambda text: text.replace('"index": 3', '"index": 99'), "99 is not the index"),
        (lambda text: text.replace('"binomial"', '"tweedie"'), "unknown family"),
        (lambda text: text.replace('"selected"', '"effects": [1], "selected"'), "damaged"),
    ],
)
def test_a_damaged_file_is_refused_by_name(tmp_path, change, message):
    (tmp_path / "r.json").write_text(change(VERSION_1.read_text()))
    with pytest.raises(InputError, match=rf"r\.json: .*{message}"):
        Result.load(tmp_path / "r.json")
