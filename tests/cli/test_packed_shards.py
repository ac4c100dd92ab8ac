"""`shard` keeps hard calls packed."""

import json

import numpy as np
import pytest
from helpers import run_cli, run_in_process, write_bed

from dvs_mpi import Result
from dvs_mpi.io.loading import load_dataset
from dvs_mpi.io.options import InputOptions
from dvs_mpi.parallel.communicator import Communicator

RNG = np.random.default_rng(0)
COUNTS = np.where(RNG.random((403, 30)) < 0.03, np.nan, RNG.binomial(2, 0.3, (403, 30)))
FILLED = np.where(np.isnan(COUNTS), np.nanmean(COUNTS, axis=0).astype(np.float32), COUNTS)
Y = (FILLED[:, 4] - FILLED[:, 21] + RNG.standard_normal(403)).round(3)


@pytest.fixture
def cohorts(tmp_path):
    """The second one counts the other allele of every third variant."""
    other = np.arange(30) % 3 == 0
    variants = [(f"rs{j}", "1", j + 1, *("GA" if other[j] else "AG")) for j in range(30)]
    people, second = [f"s{at}" for at in range(403)], np.where(other, 2 - COUNTS, COUNTS)[201:]
    return [
        write_bed(tmp_path / "a", COUNTS[:201], Y[:201], people[:201]),
        write_bed(tmp_path / "b", second, Y[201:], people[201:], variants),
    ]


def succeeds(done):
    assert done.returncode == 0, done.stderr
    return done.stdout


def assert_holds_all_rows(folder):
    shards = load_dataset(InputOptions((str(folder),)), Communicator()).dataset.shards
    values = np.vstack([each.design.read(slice(0, each.n_rows)) for each in shards])
    response = np.concatenate([each.response for each in shards])
    found, wanted = np.column_stack([response, values]), np.column_stack([Y, FILLED])
    np.testing.assert_array_equal(found[np.lexsort(found.T)], wanted[np.lexsort(wanted.T)])


@pytest.mark.parametrize("ranks", [None, 2])
def test_cohorts_are_dealt_out_packed_and_give_the_same_model(tmp_path, cohorts, ranks):
    folder, words = tmp_path / "shards", ["shard", *cohorts, "--shards", 3, "--out"]
    done = run_cli(*words, folder, ranks=ranks) if ranks else run_in_process(*words, folder)
    assert "3 packed shards" in succeeds(done)
    assert np.load(folder / "shard-000.X.packed.npy").shape == (30, 34)
    assert json.loads((folder / "shards.json").read_text())["format_version"] == 5
    assert_holds_all_rows(folder)
    results = []
    for data in (cohorts, [folder], sorted(folder.iterdir())):
        out = tmp_path / "r.json"
        succeeds(run_in_process("screen", *data, "--family", "gaussian", "--refine", "--out", out))
        results.append(Result.load(out))
    for result in results:
        assert result.names == ["rs4", "rs21"] and result.variants == results[0].variants
        np.testing.assert_allclose(result.coef, results[0].coef, rtol=1e-9)

    again = run_in_process("shard", folder, "--shards", 2, "--out", tmp_path / "again")
    assert "2 packed shards" in succeeds(again)
    assert_holds_all_rows(tmp_path / "again")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("shard-001.X.packed.npy", np.zeros((30, 7), np.uint8), "has the shape (30, 7)"),
        ("shard-001.X.shape.npy", np.array([50, 30]), "50 rows take"),
        ("fill_values.npy", np.zeros(29), "29 values, for 30 variants"),
        ("variants.bim", "1\trs0\t0\t1\tA\tG\n", "variants.bim lists 1"),
    ],
)
def test_a_damaged_folder_is_refused(tmp_path, cohorts, name, content, message):
    succeeds(run_in_process("shard", *cohorts, "--out", tmp_path / "shards"))
    path = tmp_path / "shards" / name
    path.write_text(content) if isinstance(content, str) else np.save(path, content)
    done = run_in_process("screen", tmp_path / "shards", "--family", "gaussian")
    assert done.returncode == 2 and message in done.stderr
