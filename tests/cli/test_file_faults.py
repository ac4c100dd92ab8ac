"""Under a real mpirun, a bad file on any one rank ends the job with one message."""

import os
from pathlib import Path

import numpy as np
import pytest
from helpers import make_data, run_cli, run_in_process, run_on_ranks, run_python

from dvs_mpi import Result
from dvs_mpi.cli.main import main

X, Y, TRUE = make_data("gaussian", rows=90, columns=8)
SECONDS = 30  # far more than any of these takes, on a busy machine too

# Runs the command line with something going wrong as rank 1 writes its shard.
FAULT_WHILE_WRITING = """
import os, resource, signal, sys
from dvs_mpi.cli.main import main
from dvs_mpi.io.shards.folder import ShardWriter

def append(self, *args, plain=ShardWriter.append):
    if self.stem.endswith("001"):
        {fault}
    plain(self, *args)

ShardWriter.append = append
sys.exit(main(sys.argv[1:]))
"""

# Every rank gets a signal while writing, and the first to start deleting is slow about it.
SIGNAL_TO_ALL = """
import os, signal, sys, time
from mpi4py import MPI
from dvs_mpi.cli.main import main
from dvs_mpi.io.shards.folder import ShardWriter

def close(self):
    MPI.COMM_WORLD.Barrier()
    signal.raise_signal(signal.{name})

def rename(*paths, plain=os.rename):
    plain(*paths)
    time.sleep(1)

ShardWriter.close, os.rename = close, rename
sys.exit(main(sys.argv[1:]))
"""


@pytest.fixture(autouse=True)
def shards(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("all.npz", X=X, y=Y)
    assert main(["shard", "all.npz", "--shards", "3", "--out", "d"]) == 0


def screen(*words, ranks=3):
    return run_on_ranks("screen", *words, "--family", "gaussian", ranks=ranks)


def launch(*words):
    """In a job of its own, which the refusal has to end."""
    return run_cli("screen", *words, "--family", "gaussian", ranks=3, timeout=SECONDS)


def assert_refused(run, message):
    assert run.returncode == 2, run.stderr
    assert run.stdout == ""
    assert run.stderr.count("\n") == 1, run.stderr
    assert message in run.stderr


def dangle(path):
    os.remove(path)
    os.symlink("nowhere", path)


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("shard-001.X.npy", os.remove, "missing"),
        ("shard-002.y.npy", dangle, "cannot read: No such file"),
        ("shard-000.X.npy", lambda path: os.truncate(path, 500), "truncated"),
        ("shard-002.X.npy", lambda path: os.truncate(path, 0), "cannot read: truncated"),
        ("shard-001.y.npy", lambda path: Path(path).write_bytes(b"\x93NUMPY\1\0oops"), "cannot"),
        ("shard-002.y.npy", lambda path: np.save(path, Y[:7]), "7 values for the 30 rows"),
        ("shard-001.X.npy", lambda path: np.save(path, X[:30, :7]), "it has 7 predictors"),
        ("shard-002.X.npy", lambda path: np.save(path, np.full((30, 8), np.nan)), "row 0"),
    ],
)
def test_a_bad_shard(name, damage, message):
    damage(f"d/{name}")
    assert_refused(screen("d", "--out", "r.json"), f"d/{name}: {message}")
    assert not os.path.exists("r.json")


def test_a_missing_shard_ends_the_job():
    os.remove("d/shard-001.X.npy")
    assert_refused(launch("d"), "d/shard-001.X.npy: missing")


def test_a_bad_line_in_the_last_ranks_part():
    np.savetxt("a.csv", np.column_stack([X, Y]), delimiter=",")
    os.truncate("a.csv", os.path.getsize("a.csv") - 60)
    assert_refused(launch("a.csv", "--response", "-1"), "a.csv: line 90: 7 fields")


def test_a_flipped_bit_in_an_archive():
    content = bytearray(Path("all.npz").read_bytes())
    content[1000] ^= 1
    Path("all.npz").write_bytes(content)
    assert_refused(launch("all.npz"), "all.npz: cannot read: truncated or corrupt (Bad CRC")


def test_a_huge_libsvm_index():
    Path("a.svm").write_text("1 1:1\n0 1000000000000:1\n")
    assert_refused(screen("a.svm"), "a.svm: line 2: feature index 1000000000000 is past the limit")


def test_an_empty_first_shard_and_more_ranks_than_shards():
    np.save("d/shard-000.X.npy", X[:0])
    np.save("d/shard-000.y.npy", Y[:0])
    run = screen("d", "--k", 3, "--out", "r.json", ranks=4)
    assert run.returncode == 0, run.stderr
    result = Result.load("r.json")
    assert (result.n_rows, result.support.tolist()) == (60, TRUE.tolist())


def test_more_ranks_than_rows():
    Path("a.csv").write_text("a,y\n1,1\n2,2.1\n3,2.9\n")
    run = screen("a.csv", "--k", 1, "--out", "r.json", ranks=4)
    assert run.returncode == 0, run.stderr
    assert Result.load("r.json").n_rows == 3


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("os.kill(os.getpid(), signal.SIGKILL)", None),
        ("signal.raise_signal(signal.SIGINT)", None),
        (
            "resource.setrlimit(resource.RLIMIT_FSIZE, (200, 200))",
            "d: cannot write: File too large",
        ),
    ],
)
def test_a_failed_conversion_leaves_the_earlier_folder(fault, message, capsys):
    before = {path.name: path.read_bytes() for path in Path("d").iterdir()}
    words = ["shard", "all.npz", "--seed", 1, "--out", "d", "--overwrite"]
    run = run_python(
        "-c", FAULT_WHILE_WRITING.format(fault=fault), *words, ranks=3, timeout=SECONDS
    )
    assert run.returncode != 0
    assert "Traceback" not in run.stderr
    assert {path.name: path.read_bytes() for path in Path("d").iterdir()} == before
    leftovers = list(Path().glob(".d.*"))
    if message is not None:
        assert (run.stderr, leftovers) == (f"dvs-mpi: error: {message}\n", [])
    for folder in leftovers:
        assert main(["shard", str(folder), "--out", "again"]) == 2
        assert "did not finish" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_an_interrupted_job_leaves_nothing(name):
    words = ["shard", "all.npz", "--out", "new"]
    run = run_python("-c", SIGNAL_TO_ALL.format(name=name), *words, ranks=3, timeout=SECONDS)
    assert run.returncode != 0
    assert "Traceback" not in run.stderr
    assert sorted(os.listdir()) == ["all.npz", "d"]


def test_a_later_run_removes_or_names_leftovers(capsys):
    kept = [".new.0123abcd.partial", ".other.0123abcd.partial.partial"]
    for folder in (*kept, ".new.4567abcd.partial.partial"):
        os.mkdir(folder)
        Path(folder, "shard-000.X.npy").write_text("")
    assert main(["shard", "all.npz", "--out", "new"]) == 0
    assert sorted(map(str, Path().glob(".*"))) == kept
    assert f"{kept[0]} is from another run" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("family", "bad", "option", "cause"),
    [
        ("gaussian", "oops", ["--response", "side.csv:v"], "'oops' is not a number"),
        ("poisson", "-1", ["--response", "side.csv:v"], "found -1"),
        ("poisson", "-1", ["--responses", "side.csv:v"], "found -1"),
        ("poisson", "9000", ["--offset", "side.csv:v"], "logarithm of the exposure"),
        ("gaussian", "-1", ["--weights", "side.csv:v"], "cannot be negative"),
        ("cox", "7", ["--status", "side.csv:v"], "the status must be 1"),
    ],
)
def test_a_bad_value_is_blamed_on_its_side_file(tmp_path, monkeypatch, family, bad, option, cause):
    monkeypatch.chdir(tmp_path)
    rows = [f"{at % 7},{at * at % 5},{at % 4 + 1}" for at in range(40)]
    values = [bad if at == 11 else str(at % 2) for at in range(40)]
    (tmp_path / "data.csv").write_text("\n".join(["a,b,y", *rows, ""]))
    (tmp_path / "side.csv").write_text("\n".join(["v", *values, ""]))
    run = run_in_process("screen", "data.csv", "--family", family, *option)
    assert run.returncode == 2
    assert "side.csv, for data.csv: line 13: " in run.stderr and cause in run.stderr
