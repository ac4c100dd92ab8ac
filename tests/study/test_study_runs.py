"""Whole studies: their values, and that ranks, parts, kills and additions leave them alone."""

import argparse
import csv
import signal
import subprocess
import time

import numpy as np
import pytest
import scipy.sparse
from helpers import launcher, make_data, run_on_ranks
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

from dvs_mpi._util import progress
from dvs_mpi.cli import study
from dvs_mpi.errors import InputError
from dvs_mpi.io.options import InputOptions
from dvs_mpi.io.shards.folder import write_shard
from dvs_mpi.matrix import as_matrix
from dvs_mpi.model.shard import Shard
from dvs_mpi.parallel.communicator import Communicator
from dvs_mpi.study import checkpoints, real_data
from dvs_mpi.study.checkpoints import Replication
from dvs_mpi.study.methods import METHODS
from dvs_mpi.study.simulation import Simulation

SMALL = ("--cases", "2.1", "3.1", "--shards", 3, "--rows", 240, "--columns", 30, "--max-k", 6)
SMALL += ("--methods", "default", "kendall", "--replications", 6, "--baseline-replications", 4)
TABLES = ("results.csv", "summary.csv", "results.md")


def run(*words):
    """The command, in this process."""
    parser = argparse.ArgumentParser()
    study.add_arguments(parser)
    study.run(parser.parse_args(map(str, words)), Communicator())


def tables(folder):
    return {name: (folder / name).read_text() for name in TABLES}


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def record_files(folder):
    """Each record's inode, which changes if it is written again."""
    return {path: path.stat().st_ino for path in folder.glob("records/*/[0-9]*.json")}


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    run(*SMALL, "--out", folder)
    assert [row["replications"] for row in rows_of(folder / "results.csv")] == ["6", "4"] * 2
    return tables(folder)


def test_all_methods_behave_as_the_paper_says_on_case_1_1(tmp_path):
    words = ("--cases", "1.1", "--shards", 10, "--columns", 40, "--max-k", 8, "--replications", 2)
    run(*words, "--baseline-replications", 1, "--out", tmp_path)
    rows = {row["method"]: row for row in rows_of(tmp_path / "results.csv")}
    assert tuple(rows) == METHODS
    assert all(rows[method]["sc"] == "1.0" for method in METHODS if method != "sirs")
    assert (rows["refine"]["cf"], rows["default"]["median_rounds"]) == ("1.0", "1.0")
    assert float(rows["refine"]["median_rounds"]) > 1
    assert (rows["pearson"]["ams"], rows["pearson"]["fdr"]) == ("40.0", "0.875")
    assert (rows["default"]["published_cf"], rows["dcor"]["published_ams"]) == ("0.35", "1.0")


def test_every_replication_cell_and_seed_has_its_own_data():
    keys = [
        (0, "2.1", 2, 0),
        (0, "2.1", 2, 1),
        (0, "2.1", 3, 0),
        (0, "3.1", 2, 0),
        (1, "2.1", 2, 0),
    ]
    trials = [Simulation(12, 6, seed).trial(Replication(*where)) for seed, *where in keys]
    assert len({trial.dataset.shards[0].design.matrix[0, 0] for trial in trials}) == len(keys)
    assert len({trial.seed for trial in trials}) == len(keys)


def test_ranks_give_the_same_tables(expected, tmp_path):
    done = run_on_ranks("study", *SMALL, "--out", tmp_path, ranks=3)
    assert done.returncode == 0, done.stderr
    assert tables(tmp_path) == expected
    assert done.stdout == expected["results.md"]


def test_parts_that_run_at_once_give_the_same_tables(expected, tmp_path):
    start = [*launcher(None), "-m", "dvs_mpi", "study", *map(str, SMALL), "--out", tmp_path]
    parts = [subprocess.Popen([*start, "--part", f"{part}/3"]) for part in (1, 2, 3)]
    assert [part.wait(timeout=60) for part in parts] == [0, 0, 0]
    assert not (tmp_path / "results.md").exists()
    run("--tables-only", "--out", tmp_path)
    assert tables(tmp_path) == expected


def test_a_killed_study_resumes_without_repeating_work(expected, tmp_path):
    start = [*launcher(None), "-m", "dvs_mpi", "study", *map(str, SMALL), "--out", tmp_path]
    with subprocess.Popen(start, stdout=subprocess.DEVNULL) as process:
        while len(record_files(tmp_path)) < 3 and process.poll() is None:
            time.sleep(0.001)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    before = record_files(tmp_path)
    run(*SMALL, "--out", tmp_path)
    assert tables(tmp_path) == expected
    assert before.items() <= record_files(tmp_path).items()


def test_methods_and_replications_can_be_added_and_redone(expected, tmp_path, capsys, monkeypatch):
    run(*SMALL, "--methods", "kendall", "--baseline-replications", 2, "--out", tmp_path)
    run(*SMALL, "--methods", "default", "--max-k", 1, "--replications", 7, "--out", tmp_path)
    with pytest.raises(InputError, match="max_k was 1 and is now 6"):
        run(*SMALL, "--out", tmp_path)
    before = record_files(tmp_path)
    with pytest.raises(InputError, match="seed was 0 and is now 1"):
        run(*SMALL, "--redo", "default", "--seed", 1, "--out", tmp_path)
    assert record_files(tmp_path) == before
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    run(*SMALL, "--redo", "default", "--out", tmp_path)
    assert tables(tmp_path) == expected
    assert "12 of 12 replications" in capsys.readouterr().err


@pytest.mark.parametrize(
    "words, message",
    [
        (("--part", "0/3"), "I from 1 to N"),
        (("--part", "4/3"), "I from 1 to N"),
        (("--replications", 0), "--replications must be"),
        (("--shards", 3001), "3001 shards need as many rows"),
        (("--columns", 5), "--columns must be a whole number, 6 or more"),
        (("--hold-out", 0.2), "--hold-out needs DATA"),
        (("--methods", "sirs", "--redo", "dcor"), "needs dcor among --methods"),
        (("--tables-only",), "no study here"),
        (("data.csv",), "needs --family"),
        (("data.csv", "--rows", 9), "--rows is for the simulation"),
        (("data.csv", "--family", "poisson", "--hold-out", 0.2), "needs --family binomial"),
        (("data.csv", "--family", "binomial", "--hold-out", 20), "between 0 and 1"),
    ],
)
def test_bad_usage_starts_no_folder(tmp_path, words, message):
    with pytest.raises(InputError, match=message):
        run(*words, "--out", tmp_path / "study")
    assert not list(tmp_path.iterdir())


@pytest.fixture
def labelled(tmp_path):
    """A CSV file sorted by its text labels, its arrays and the true columns."""
    x, y, support = make_data("binomial", rows=600, columns=12)
    x, y = x[np.argsort(y)].round(4), np.sort(y)
    with open(tmp_path / "data.csv", "w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["label", *(f"=word{index}" for index in range(12))])
        writer.writerows([("no", "yes")[int(label)], *row] for label, row in zip(y, x, strict=True))
    return tmp_path / "data.csv", x, y, support


def test_real_data_study_reports_columns_and_held_out_auc(labelled, tmp_path):
    path, x, y, support = labelled
    words = (path, "--family", "binomial", "--response", "label", "--hold-out", 0.25, "--max-k", 5)
    words += ("--shards", 1, 4, "--methods", "refine", "dcor", "--replications", 3)
    run(*words, "--out", tmp_path / "out")
    always = [
        (row["shards"], row["method"], row["name"])
        for row in rows_of(tmp_path / "out" / "columns.csv")
        if row["share"] == "1.0"
    ]
    names = [f"'=word{index}" for index in support]
    assert always == [(m, how, name) for m in "14" for how in ("refine", "dcor") for name in names]
    source = real_data.load(InputOptions((str(path),), response="label"), "binomial", 0.25, 0)
    aucs = []
    for record in checkpoints.load_records(tmp_path / "out", "refine")[3:]:
        training, held_out = source.split(record.replication.number)
        chosen = x[:, record.support]
        model = LogisticRegression(C=1e4).fit(chosen[training], y[training])
        aucs.append(roc_auc_score(y[held_out], model.decision_function(chosen[held_out])))
    assert len(set(aucs)) == 3
    row = rows_of(tmp_path / "out" / "results.csv")[2]
    assert (float(row["auc"]), row["ams"]) == (pytest.approx(np.mean(aucs), abs=1e-3), "3.0")
    path.write_text(path.read_text().replace("\nno,", "\nyes,", 1))
    with pytest.raises(InputError, match="checksum was"):
        run(*words, "--out", tmp_path / "out")


def test_partitions_are_random_and_never_hold_a_held_out_row(labelled):
    path, x, _, _ = labelled
    source = real_data.load(InputOptions((str(path),), response="label"), "binomial", 0.2, 0)
    for number in range(2):
        shards = source.trial(Replication("data", 4, number)).dataset.shards
        seen = np.vstack([shard.design.columns(np.arange(12)) for shard in shards])
        training, held_out = source.split(number)
        assert sorted(seen.tolist()) == sorted(x[training].tolist())
        assert len(held_out) == 120
        assert all(0.35 < shard.response.mean() < 0.7 for shard in shards)


@pytest.mark.parametrize("sparse", [False, True])
def test_a_folder_of_shards_is_one_table(tmp_path, sparse):
    x, y, _ = make_data("poisson", rows=30, columns=5)
    for name, rows in (("a", slice(0, 10)), ("b", slice(10, 30))):
        matrix = x[rows]
        design = as_matrix(scipy.sparse.csr_array(matrix) if sparse else matrix)
        write_shard(tmp_path, name, Shard(design, y[rows]))
    table = real_data.load(InputOptions((str(tmp_path),)), "poisson", None, 0).table
    np.testing.assert_array_equal(table.design.columns(np.arange(5)), x)
    np.testing.assert_array_equal(table.response, y)
