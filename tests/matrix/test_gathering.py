"""Scattered rows that are too many for memory are copied to a mapped file."""

import os
import tempfile

import numpy as np
import pytest
from helpers import run_in_process, write_bed

from dvs_mpi import Result
from dvs_mpi.matrix import GenotypeMatrix, as_matrix, gathering, side_by_side
from dvs_mpi.matrix.genotype import NO_CALL, pack

RNG = np.random.default_rng(0)
COUNTS = RNG.choice([0, 1, 2, NO_CALL], (400, 90), p=[0.4, 0.3, 0.25, 0.05])
PACKED = GenotypeMatrix(pack(COUNTS.T), 400).filled(np.linspace(0, 2, 90))
DENSE = as_matrix(np.asfortranarray(RNG.standard_normal((400, 7))))
ROWS = np.sort(RNG.choice(400, 41, replace=False))


@pytest.fixture(autouse=True)
def little_memory(monkeypatch, tmp_path):
    monkeypatch.setattr(gathering, "MEMORY_BYTES", 500)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with tempfile.TemporaryFile() as file:
        if gathering._is_in_memory(file):
            pytest.skip("needs a temporary folder on a disk")


@pytest.mark.parametrize("whole", [PACKED, DENSE, side_by_side(PACKED, DENSE)])
def test_the_copy_is_compact_mapped_and_nameless(whole, tmp_path):
    rows = whole.take_rows(ROWS)
    copy = gathering.gathered(rows)
    assert rows.scattered and not copy.scattered and not os.listdir(tmp_path)
    assert {array.flags.writeable for array in copy.arrays()} == {False}
    values, weights = rows.columns(np.arange(rows.n_columns)), RNG.random(len(ROWS))
    np.testing.assert_array_equal(copy.columns(np.arange(rows.n_columns)), values)
    copy.add_sums(sums := np.zeros((2, rows.n_columns)), weights[None], weights, None)
    np.testing.assert_allclose(sums, [weights @ values, weights @ values**2])


@pytest.mark.parametrize("obstacle", ["no gain", "no room", "no folder", "tmpfs"])
def test_without_a_copy_the_rows_themselves_serve(monkeypatch, obstacle):
    rows = DENSE.take_rows(np.delete(np.arange(400), 5) if obstacle == "no gain" else ROWS)
    if obstacle == "no room":
        monkeypatch.setattr(gathering, "DISK_SHARE", 1e-15)
    elif obstacle != "no gain":
        monkeypatch.setattr(tempfile, "tempdir", "/dev/shm" if obstacle == "tmpfs" else "absent")
    assert gathering.gathered(rows).scattered == (obstacle == "no gain")  # in memory after all
    monkeypatch.setattr(gathering, "LAST_RESORT_BYTES", 500)
    assert gathering.gathered(rows) is rows


def test_a_pilot_in_a_file_gives_the_same_answer(tmp_path, monkeypatch):
    counts = np.maximum(COUNTS, 0)
    y = counts[:, 3] - counts[:, 80] + RNG.standard_normal(400)
    bed, results = write_bed(tmp_path / "g", counts, y.round(3)), []
    for limit in (500, 2**27):
        monkeypatch.setattr(gathering, "MEMORY_BYTES", limit)
        words = bed, "--family", "gaussian", "--pilot-rows", 45, "--out", tmp_path / "r.json"
        done = run_in_process("screen", *words)
        assert done.returncode == 0, done.stderr
        results.append(Result.load(tmp_path / "r.json"))
    assert results[0].support.tolist() == results[1].support.tolist() == [3, 80]
    np.testing.assert_allclose(results[0].coef, results[1].coef, rtol=1e-9)
