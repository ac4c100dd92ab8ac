"""The `simulate` command."""

import json

import numpy as np
import pytest
from helpers import run_in_process, run_on_ranks

from dvs_mpi.io.loading import load_dataset
from dvs_mpi.io.options import InputOptions
from dvs_mpi.parallel.communicator import Communicator

SMALL = ("simulate", "--case", "1.1", "--shards", "3", "--rows", "3001", "--columns", "8")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_shards_load_and_follow_the_recorded_truth(tmp_path):
    done = run_in_process(*SMALL, "--out", tmp_path / "data")
    assert done.returncode == 0, done.stderr
    assert "0, 1, 2, 3, 4" in done.stdout
    truth = json.loads((tmp_path / "data" / "truth.json").read_text())
    assert (truth["family"], truth["support"]) == ("gaussian", [0, 1, 2, 3, 4])
    assert truth["coef"] == [2, 4, 6, 8, 10]
    dataset = load_dataset(InputOptions((str(tmp_path / "data"),)), Communicator()).dataset
    assert [shard.n_rows for shard in dataset.shards] == [1001, 1000, 1000]
    assert not dataset.warnings
    x = np.vstack([shard.design.columns(np.arange(8)) for shard in dataset.shards])
    y = np.concatenate([shard.response for shard in dataset.shards])
    fitted = np.linalg.lstsq(x, y, rcond=None)[0]
    np.testing.assert_allclose(fitted, [*truth["coef"], 0, 0, 0], atol=0.12)


def test_any_number_of_ranks_writes_the_same_bytes(tmp_path):
    for ranks in (2, 4):
        done = run_on_ranks(*SMALL, "--out", tmp_path / str(ranks), ranks=ranks)
        assert done.stdout.count("True columns") == 1, done.stderr
    assert contents(tmp_path / "2") == contents(tmp_path / "4")


def test_nothing_is_overwritten_unasked(tmp_path):
    out = ("--out", tmp_path / "data")
    run_in_process(*SMALL, *out)
    before = contents(tmp_path / "data")
    refused = run_on_ranks(*SMALL, *out, "--seed", 1, ranks=2)
    assert (refused.returncode, refused.stderr.count("--overwrite")) == (2, 1)
    assert contents(tmp_path / "data") == before
    assert run_in_process(*SMALL, *out, "--seed", 1, "--overwrite").returncode == 0
    assert contents(tmp_path / "data")["shard-000.y.npy"] != before["shard-000.y.npy"]


@pytest.mark.parametrize(
    "words, message",
    [
        (("--shards", 0), "--shards must be a whole number, 1 or more"),
        (("--rows", 2), "3 shards need as many rows"),
        (("--columns", 4), "--columns must be a whole number, 5 or more"),
        (("--seed", -1), "--seed must be"),
    ],
)
def test_bad_sizes_write_nothing(tmp_path, words, message):
    refused = run_in_process(*SMALL, *words, "--out", tmp_path / "data")
    assert refused.returncode == 2
    assert message in refused.stderr
    assert not list(tmp_path.iterdir())
