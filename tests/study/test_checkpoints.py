"""A study's folder: what it accepts, refuses and still lacks."""

import json
import os

import pytest

from dvs_mpi.errors import InputError
from dvs_mpi.study import checkpoints
from dvs_mpi.study.checkpoints import Replication, RunRecord
from dvs_mpi.study.runner import Plan, missing_tasks

RECORD = RunRecord("sirs", Replication("1.1", 10, 2), [0, 4], 1, 0.5, ["a warning"])


@pytest.fixture
def folder(tmp_path):
    checkpoints.open_study(tmp_path, {"seed": 0}, {"sirs": {"noise_columns": 5}})
    checkpoints.save_record(tmp_path, RECORD)
    return tmp_path


def test_the_file_format_is_as_documented(folder):
    assert json.loads((folder / "records/sirs/1.1_m10_r2.json").read_text()) == {
        "format_version": 1,
        "method": "sirs",
        "replication": {"case": "1.1", "shards": 10, "number": 2},
        "support": [0, 4],
        "rounds": 1,
        "seconds": 0.5,
        "warnings": ["a warning"],
        "names": None,
        "auc": None,
    }
    (folder / "records/sirs/.1.1_m10_r3.json.0a1b.tmp").write_text('{"format_ver')  # from a kill
    assert checkpoints.load_records(folder, "sirs") == [RECORD]


def test_other_settings_are_refused_and_other_methods_are_not(folder):
    with pytest.raises(InputError, match="seed was 0 and is now 1"):
        checkpoints.open_study(folder, {"seed": 1}, {})
    with pytest.raises(InputError, match=r"noise_columns was 5 and is now 6.*--redo sirs"):
        checkpoints.open_study(folder, {"seed": 0}, {"sirs": {"noise_columns": 6}})
    checkpoints.open_study(folder, {"seed": 0}, {"default": {"max_k": 4}})
    assert checkpoints.read_tuning(folder, "default") == {"max_k": 4}


def test_the_first_of_two_simultaneous_starts_wins(tmp_path, monkeypatch):
    link = os.link

    def overtaken(draft, path):
        path.write_text('{"format_version": 1, "seed": 7}')
        link(draft, path)

    monkeypatch.setattr(os, "link", overtaken)
    with pytest.raises(InputError, match="seed was 7 and is now 0"):
        checkpoints.open_study(tmp_path, {"seed": 0}, {})
    assert os.listdir(tmp_path) == ["study.json"]


@pytest.mark.parametrize(
    "content, message",
    [
        ('{"format_version": 2}', "has format version 2"),
        ('{"format_version": 1}', "damaged"),
        ('{"format_ver', "damaged"),
        ("[]", "damaged"),
    ],
)
def test_unreadable_records_are_named(folder, content, message):
    (folder / "records/sirs/1.1_m10_r0.json").write_text(content)
    with pytest.raises(InputError, match=rf"1.1_m10_r0.json: {message}"):
        checkpoints.load_records(folder, "sirs")


def test_parts_cover_the_missing_work_once(folder):
    cells, counts = [("1.1", 10), ("2.1", 30)], {"default": 4, "sirs": 3}
    runs = [
        (method, where.case, where.number)
        for part in range(3)
        for where, methods in missing_tasks(Plan(cells, counts, part=part, parts=3), folder)
        for method in methods
    ]
    wanted = {(m, case, n) for m in counts for case, _ in cells for n in range(counts[m])}
    assert sorted(runs) == sorted(wanted - {("sirs", "1.1", 2)})
