"""The result file follows from the fields that `Findings` declares."""

from dataclasses import dataclass

import pytest
from helpers import ROOT

from dvs_mpi import InputError, Result
from dvs_mpi._util.arrays import Floats
from dvs_mpi.result import file
from dvs_mpi.result.findings import Columns, per_column

STORED = ROOT / "tests" / "stored" / "44f2ad7"


@dataclass(frozen=True)
class Later(Result):
    """A result with fields that the file's code has never heard of."""

    folds: int | None = None
    level: float | None = None
    doubtful: Columns = ()
    frequencies: Floats | None = per_column("selection_frequency")


@pytest.fixture
def saved(tmp_path, monkeypatch):
    earlier = file.load(STORED / "result-trials.json")
    monkeypatch.setattr(file, "Findings", Later)
    later = Later(**earlier, folds=5, level=0.1, doubtful=(4,), frequencies=[1.0, 0.75])
    later.save(tmp_path / "r.json")
    return tmp_path / "r.json"


def test_a_new_field_is_saved_and_loaded_by_its_declaration_alone(saved):
    loaded = Later(**file.load(saved))
    assert (loaded.folds, loaded.level, loaded.doubtful) == (5, 0.1, (4,))
    assert loaded.frequencies.tolist() == [1.0, 0.75]


def test_an_older_file_gives_a_new_field_its_default(saved):
    loaded = Later(**file.load(STORED / "result-trials.json"))
    assert (loaded.folds, loaded.doubtful, loaded.frequencies) == (None, (), None)


def test_a_new_field_is_checked_by_its_declaration_alone(saved):
    saved.write_text(saved.read_text().replace('"folds": 5', '"folds": "five"'))
    with pytest.raises(InputError, match="damaged result file: folds should be of type int"):
        file.load(saved)
