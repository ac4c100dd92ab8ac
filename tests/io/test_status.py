"""The status of survival data reaches each shard, from every kind of input."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import run_cli

from dvs_mpi import InputError, api
from dvs_mpi.io.loading import load_dataset
from dvs_mpi.io.options import InputOptions
from dvs_mpi.parallel.communicator import Communicator

TABLE = "time,dead,a,b\n3,TRUE,1,2\n4,FALSE,3,5\n5,{},4,4\n6,FALSE,0,1\n"


def loaded(path, **options):
    return load_dataset(InputOptions((str(path),), **options), Communicator()).dataset


def statuses(dataset):
    return np.concatenate([shard.status for shard in dataset.shards]).tolist()


def test_a_column_or_a_file_and_then_a_shard_folder(tmp_path):
    table, folder = tmp_path / "t.csv", tmp_path / "shards"
    table.write_text(TABLE.format("TRUE"))
    dataset = loaded(table, response="time", status="dead", shards=2)
    assert (statuses(dataset), list(dataset.names)) == ([1, 0, 1, 0], ["a", "b"])
    np.save(tmp_path / "s.npy", [False, True, True, False])
    dataset = loaded(table, response="time", status=str(tmp_path / "s.npy"), drop=("dead",))
    assert statuses(dataset) == [0, 1, 1, 0]
    roles = "--response", "time", "--status", "dead"
    run = run_cli("shard", table, *roles, "--shards", 2, "--keep-order", "--out", folder)
    assert run.returncode == 0, run.stderr
    assert statuses(loaded(folder)) == [1, 0, 1, 0]
    assert json.loads((folder / "shards.json").read_text())["format_version"] == 3


def test_a_missing_status_is_refused_or_dropped(tmp_path):
    table = tmp_path / "t.csv"
    table.write_text(TABLE.format("NA"))
    with pytest.raises(InputError, match="line 4: column 'dead' is missing"):
        loaded(table, response="time", status="dead")
    assert statuses(loaded(table, response="time", status="dead", missing="mean")) == [1, 0, 0]


def test_in_python_it_is_a_column_an_array_or_a_list(monkeypatch):
    def stop(dataset, *_):
        raise LookupError(statuses(dataset), list(dataset.names))

    monkeypatch.setattr(api, "screen_dataset", stop)
    frame = pd.DataFrame({"a": [1.0, 2, 4], "dead": [True, False, True]})
    rest, time = frame[["a"]], np.arange(1.0, 4)
    for x, y, status in [
        (frame, time, "dead"),
        (rest, time, frame.dead),
        ([frame[:1], frame[1:]], [time[:1], time[1:]], "dead"),
        ([rest[:1], rest[1:]], [time[:1], time[1:]], [[1], [0, 1]]),
    ]:
        with pytest.raises(LookupError) as seen:
            api.screen(x, y, status=status)
        assert seen.value.args == ([1, 0, 1], ["a"])
