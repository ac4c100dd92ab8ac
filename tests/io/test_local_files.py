"""Files that only some ranks can read: `{rank}` and --node-local. Hosts are working folders."""

import os
import shutil
import subprocess
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, run_in_process, run_on_ranks, run_python, write_bed

from dvs_mpi import InputError, Result, Results
from dvs_mpi.io.shards import manifest
from dvs_mpi.io.shards.folder import write_shard
from dvs_mpi.matrix import as_matrix
from dvs_mpi.model.shard import Shard

RNG = np.random.default_rng(0)
X, Y = RNG.standard_normal((60, 3)).round(3), RNG.standard_normal(60).round(3)
HALVES = {"a": slice(0, 25), "b": slice(25, 60)}
LOCAL = {"node_local": True, "hosts": "aabbb"}


@pytest.fixture(autouse=True)
def folders(load):
    for host in "abc":
        os.mkdir(host)


def write_csv(path, rows, order=(0, 1, 2), names="pqr", x=X):
    header = ",".join([*(names[j] for j in order), "y"])
    np.savetxt(path, np.c_[x[rows][:, order], Y[rows]], "%g", ",", header=header, comments="")


def staged(homes):
    """A folder of shards of ten rows, each on the host that `homes` names."""
    os.mkdir("all")
    for at in range(len(homes)):
        rows = slice(10 * at, 10 * at + 10)
        write_shard("all", f"s{at}", Shard(as_matrix(X[rows]), Y[rows]))
    manifest.write_manifest("all", sorted(os.listdir("all")))
    for host in "abc":
        os.mkdir(f"{host}/data")
        shutil.copy(f"all/{manifest.MANIFEST}", f"{host}/data")
    for at, host in enumerate(homes):
        for path in Path("all").glob(f"s{at}.*"):
            shutil.copy(path, f"{host}/data")


def test_a_nodes_ranks_share_its_one_file_and_columns_are_aligned_by_name(load):
    write_csv("a/t.csv", HALVES["a"])
    write_csv("b/t.csv", HALVES["b"], order=(2, 0, 1))
    data = load("t.csv", pilot_limit=20, **LOCAL)
    assert [shard.n_rows for shard in data.shards] == [13, 12, 12, 12, 11]
    np.testing.assert_array_equal(np.c_[data.x, data.y], np.c_[X, Y])
    assert data.root.n_shards == 2 and data.names == ["p", "q", "r"]
    assert data.shards[3].place(0) == "t.csv (rank 3 on b): line 14"
    pilot, sample = data.root.dataset.pilot, data.root.dataset.sample
    assert len(sample) == 20 and sample.max() < 25
    np.testing.assert_array_equal(data.values(pilot), X[sample])


def test_missing_values_are_dropped_and_filled_across_hosts(load):
    x = X.copy()
    x[[3, 40, 41], 1] = np.nan
    for host, rows in HALVES.items():
        write_csv(f"{host}/t.csv", rows, x=x)
    dropped = load("t.csv", missing="drop", **LOCAL)
    np.testing.assert_array_equal(dropped.x, np.delete(x, [3, 40, 41], 0))
    filled = load("t.csv", missing="mean", **LOCAL)
    np.testing.assert_allclose(filled.x[[3, 40, 41], 1], np.nanmean(x[:, 1]))
    with pytest.raises(InputError, match=r"^rank 0 on a: t.csv: line 5: column 'q' is missing"):
        load("t.csv", **LOCAL)


def test_other_columns_name_both_hosts(load):
    write_csv("a/t.csv", HALVES["a"])
    write_csv("b/t.csv", HALVES["b"], names="pqs")
    with pytest.raises(InputError, match=r"^rank 2 on b: t.csv: .* t.csv \(rank 0 on a\).*'r'"):
        load("t.csv", **LOCAL)


def test_alleles_are_matched_across_ranks(load):
    counts = RNG.integers(0, 3, (60, 2))
    ours = [("rs0", "1", 1, "A", "G"), ("rs1", "1", 2, "C", "T")]
    write_bed("a/g0", counts[:25], Y[:25], variants=ours)
    swapped = [ours[0], ("rs1", "1", 2, "T", "C")]
    write_bed("b/g1", np.c_[counts[25:, 0], 2 - counts[25:, 1]], Y[25:], variants=swapped)
    np.testing.assert_array_equal(load("g{rank}.bed", hosts="ab").x, counts)
    write_bed("b/g1", counts[25:], Y[25:], variants=[ours[0], ("rs1", "1", 2, "C", "A")])
    with pytest.raises(InputError, match=r"^rank 1 on b: g1.bed: .*rs1.*rank 0 on a"):
        load("g{rank}.bed", hosts="ab")


def test_each_hosts_chromosomes_stand_side_by_side(load):
    counts = RNG.integers(0, 3, (60, 2))
    for host, rows in HALVES.items():
        people = [f"s{at}" for at in range(60)][rows]
        for j in range(2):
            variants = [(f"rs{j}", str(j + 1), 1, "A", "G")]
            write_bed(f"{host}/chr{j}", counts[rows, j : j + 1], Y[rows], people, variants)
    data = load("chr0.bed", "chr1.bed", **LOCAL)
    np.testing.assert_array_equal(data.x, counts)
    assert len(data.shards) == 5


@pytest.mark.parametrize("whole", [False, True])
def test_a_side_file_holds_its_hosts_rows_or_all(load, whole):
    for rank, (host, rows) in enumerate(HALVES.items()):
        for name in ("", rank):
            np.save(f"{host}/x{name}.npy", X[rows])
            np.save(f"{host}/y{name}.npy", Y if whole else Y[rows])
    np.testing.assert_array_equal(load("x.npy", response="y.npy", **LOCAL).y, Y)
    response = "y.npy" if whole else "y{rank}.npy"
    np.testing.assert_array_equal(load("x{rank}.npy", response=response, hosts="ab").y, Y)


def test_one_ranks_response_is_not_taken_for_each_ranks(load):
    for rank in range(2):
        np.save(f"x{rank}.npy", X[rank::2])
    np.save("y.npy", Y[::2])
    with pytest.raises(InputError, match="30 values for the 60 rows"):
        load("x{rank}.npy", response="y.npy", ranks=2)


def test_files_of_one_name_are_different_sites(load):
    for host, rows in HALVES.items():
        write_csv(f"{host}/t.csv", rows)
    sites = load("t.csv", site_effects=True, **LOCAL).joined("site").tolist()
    assert sites == ["a:t.csv"] * 25 + ["b:t.csv"] * 35


def test_a_staged_folder_may_leave_a_host_without_shards(load):
    staged("bbbccc")
    data = load("data", node_local=True, hosts="abcb")
    assert [len(each.dataset.shards) for each in data.ranks] == [0, 2, 3, 1]
    for each in data.ranks:
        for start, shard in zip(each.dataset.starts, each.dataset.shards, strict=True):
            np.testing.assert_array_equal(shard.response, Y[start : start + 10])


def test_the_staging_script_gives_each_node_its_own_shards_and_factors(load):
    pd.DataFrame({"p": X[:, 0], "ward": list("uvw") * 20, "y": Y}).to_csv("t.csv", index=False)
    assert run_in_process("shard", "t.csv", "--shards", 3, "--out", "all").returncode == 0
    Path("all/truth.json").write_text("{}")  # as `simulate` lists one
    manifest.write_manifest("all", sorted(set(os.listdir("all")) - {manifest.MANIFEST}))
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with ExitStack() as stack:
        for at, host in enumerate("ab"):
            variables = os.environ | {"SLURM_PROCID": str(at), "SLURM_NTASKS": "2"}
            words = ["bash", ROOT / "jobs" / "stage.sh", "all", f"{host}/data"]
            script = stack.enter_context(subprocess.Popen(words, env=variables, **pipes))
            assert script.stdout.readline() == b"staged\n"
        assert [path.name for path in Path("b/data").glob("*.factors.json")] == [
            "shard-002.factors.json"
        ]
        data = load("data", node_local=True, hosts="ab")
        assert sorted(data.y) == sorted(Y) and all(shard.factors for shard in data.shards)
    assert not os.listdir("a") and not os.listdir("b")


@pytest.mark.parametrize(
    ("lost", "message"),
    [
        ("s4.*", r"data/s4: missing for 'rank 0 on a', 'rank 2 on b', though shards.json lists"),
        ("s4.y.npy", r"rank 2 on b: data/s4.y.npy: missing, though shards.json lists"),
    ],
)
def test_a_shard_that_was_not_staged_is_missed(load, lost, message):
    staged("aaabbb")
    for path in Path("b/data").glob(lost):
        path.unlink()
    with pytest.raises(InputError, match=message):
        load("data", **LOCAL)


def test_a_folder_that_the_hosts_share_is_not_counted_twice(load):
    staged("aaaaaa")
    with pytest.raises(InputError, match=r"\(rank 2 on b\): it is the same as .* double its rows"):
        load(os.path.abspath("all"), **LOCAL)


def test_hosts_that_differ_are_refused_without_node_local(load):
    write_csv("a/t.csv", slice(0, 30))
    with pytest.raises(InputError, match=r"rank 1 on b: t.csv: no such file.*add --node-local"):
        load("t.csv", hosts="ab")
    write_csv("b/t.csv", slice(30, 60))
    with pytest.raises(InputError, match=r"rank 1 on b finds other files.*add --node-local"):
        load("t.csv", hosts="ab")


def test_too_few_or_too_many_ranks_for_the_files(load):
    for rank in range(3):
        write_csv(f"t{rank:02}.csv", slice(rank, None, 3))
    assert "t02.csv is not read" in load("t{rank:02}.csv", ranks=2).warnings
    assert not load("t{rank:02d}.csv", ranks=3).warnings
    with pytest.raises(InputError, match=r"^rank 3 on \S+: t03.csv: no such file"):
        load("t{rank:02}.csv", ranks=4)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (["t{rank}.csv", "u.csv"], {}, "in every DATA path"),
        (["t.csv"], {"response": "y{rank}.csv"}, "in DATA too"),
        (["t{rank}.csv"], {"node_local": True}, "not both"),
    ],
)
def test_mixed_ways_are_refused(load, data, options, message):
    with pytest.raises(InputError, match=message):
        load(*data, **options)


def test_no_real_rank_opens_anothers_file(tmp_path):
    for rank, order in enumerate([(0, 1, 2), (2, 1, 0), (1, 0, 2)]):
        write_csv(f"own{rank}.csv", slice(rank, None, 3), order)
    code = """
import os, sys
from dvs_mpi.cli.main import main
from dvs_mpi.parallel.launch import launcher_rank
def note(event, words):
    if event == "open" and str(words[0]).startswith("own"):
        os.write(2, f"{launcher_rank()}:{words[0]}\\n".encode())
sys.addaudithook(note)
sys.exit(main())
"""
    flags = "--family", "gaussian", "--k", 2, "--missing", "mean", "--out"
    done = run_python("-c", code, "screen", "own{rank}.csv", *flags, "local.json", ranks=3)
    assert done.returncode == 0, done.stderr
    opened = {line for line in done.stderr.splitlines() if not line.startswith("dvs-mpi")}
    assert opened == {f"{rank}:own{rank}.csv" for rank in range(3)}
    assert (
        run_in_process("screen", *sorted(Path().glob("own*")), *flags, "shared.json").returncode
        == 0
    )
    np.testing.assert_allclose(Result.load("local.json").coef, Result.load("shared.json").coef)


def test_real_ranks_unite_their_levels_and_risk_sets():
    rng = np.random.default_rng(0)
    for rank, wards in enumerate([["north", "south"], ["west", "south"], ["west", "east"]]):
        table = pd.DataFrame(rng.standard_normal((200, 4)), columns=["p", "q", "r", "age"])
        table["ward"], table["code"] = rng.choice(wards, 200), rng.integers(rank, rank + 2, 200)
        table["y"] = rng.exponential(np.exp(table.p - 2 * (table.ward == "west")))
        table["died"] = rng.integers(0, 4, 200).clip(max=1)
        table.to_csv(f"t{rank}.csv", index=False)
    Path("groups.csv").write_text("p,pair\nq,pair\n")
    flags = "--family", "cox", "--status", "died", "--factor", "code", "--smooth", "age"
    flags += "--groups", "groups.csv", "--out", "r.json"
    results = []
    for data, run in (
        (["t{rank}.csv"], partial(run_on_ranks, ranks=3)),
        (["t0.csv", "t1.csv", "t2.csv"], run_in_process),
    ):
        done = run("screen", *data, *flags)
        assert done.returncode == 0, done.stderr
        results.append(Result.load("r.json"))
    assert results[0].terms == ["p", "q", "age", "ward"]
    pd.testing.assert_frame_equal(*(result.to_frame() for result in results), rtol=1e-6)
    done = run_in_process("predict", "r.json", "t{rank}.csv")
    assert (done.returncode, done.stdout) == (2, "") and "{rank} does not apply" in done.stderr


@pytest.mark.parametrize("n_present", [0, 5])
def test_a_later_file_is_the_pilot_for_a_response_that_the_first_mostly_lacks(tmp_path, n_present):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.standard_normal((400, 12))).add_prefix("x")
    noise = rng.standard_normal((2, 400))
    table["u"], table["v"] = table.x3 + noise[0], table.x8 - table.x1 + noise[1]
    table.loc[n_present:199, "v"] = np.nan
    files, out = [tmp_path / "t0.csv", tmp_path / "t1.csv"], tmp_path / "r.json"
    table[:200].to_csv(files[0], index=False)
    table[200:].to_csv(files[1], index=False)
    words = "screen", *files, "--node-local", "--family", "gaussian", "--out", out
    done = run_on_ranks(*words, "--responses", "u,v", ranks=3)  # so that the first file is cut
    assert done.returncode == 0, done.stderr
    results = Results.load(out)
    assert {key: each.names for key, each in results.items()} == {"u": ["x3"], "v": ["x1", "x8"]}
    assert f"correlations are learnt from {files[1]} (200 rows)" in "".join(results["v"].warnings)
    assert results["u"].warnings == ()
