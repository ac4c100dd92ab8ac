"""Entry times reach each shard, from every kind of input, and never become a predictor."""

import json
import os
from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import exec_on_ranks, run_in_process, write_bed
from numpy.testing import assert_allclose, assert_array_equal

from dvs_mpi import InputError, Result, api, many

RNG = np.random.default_rng(0)
X = RNG.binomial(2, 0.4, (120, 3)).astype(float)
START = RNG.integers(0, 4, 120) / 4
STOP = (START + 0.01 + RNG.exponential(np.exp(-1.5 * X[:, 1]))).round(2)
DEAD = (RNG.random(120) < 0.8).astype(int)
TABLE = pd.DataFrame(
    {"start": START, "stop": STOP, "dead": DEAD, **dict(zip("abc", X.T, strict=True))}
)
ROLES = {"entry": "start", "response": "stop", "status": "dead"}
FLAGS = ("--entry", "start", "--response", "stop", "--status", "dead")
COX = ("--family", "cox", "--k", 1, "--out", "r.json")


def run(*words):
    done = run_in_process(*words)
    assert done.returncode == 0, done.stderr
    return done


def assert_whole(data, rows=slice(None)):
    found = np.c_[data.joined("entry"), data.y, data.joined("status"), data.x]
    assert_allclose(found, TABLE.to_numpy()[rows], rtol=1e-12)


def write_arrays(path):
    import h5py
    from scipy.io import savemat

    arrays = {"X": X, "start": START, "stop": STOP, "dead": DEAD}
    if path.endswith(".h5"):
        with h5py.File(path, "w") as file:
            file.update(arrays)
    elif path.endswith(".mat"):
        savemat(path, arrays)
    else:
        np.savez(path, **arrays)


def write_anndata(path):
    import anndata

    anndata.AnnData(X, obs=TABLE.iloc[:, :3].rename(index="c{}".format)).write_h5ad(path)


WRITERS = {
    "t.csv": partial(TABLE.to_csv, index=False),
    "t.parquet": TABLE.to_parquet,
    **dict.fromkeys(("t.npz", "t.h5", "t.mat"), write_arrays),
    "t.h5ad": write_anndata,
}


@pytest.mark.parametrize("path", WRITERS)
def test_a_column_or_an_array_of_the_data_and_then_of_a_shard_folder(load, path):
    WRITERS[path](path)
    assert_whole(load(path, ranks=2, **ROLES))
    run("shard", path, *FLAGS, "--shards", 2, "--keep-order", "--out", "s")
    assert_whole(load("s"))


def test_a_shuffled_folder_has_version_6_only_with_entry_times(load):
    TABLE.to_csv("t.csv", index=False)
    for folder, flags, version in (("with", FLAGS, 6), ("without", FLAGS[2:], 3)):
        run("shard", "t.csv", *flags, "--shards", 2, "--out", folder)
        with open(f"{folder}/shards.json") as file:
            assert json.load(file)["format_version"] == version
    rows = np.concatenate([np.load(f"with/shard-00{at}.input_row.npy") for at in range(2)])
    assert_whole(load("with"), rows)


def test_side_files_by_position_or_by_id(load):
    from sklearn.datasets import dump_svmlight_file

    np.save("x.npy", X)
    dump_svmlight_file(X, STOP, "x.svm")
    for role, name in ROLES.items():
        np.save(f"{role}.npy", TABLE[name])
    files = {role: f"{role}.npy" for role in ROLES}
    assert_whole(load("x.npy", **files))
    assert_whole(load("x.svm", entry="entry.npy", status="status.npy"))
    people = [f"s{at}" for at in range(120)]
    side = TABLE.iloc[:, :3].rename(columns={"start": "entry"})
    side.insert(0, "IID", people)
    side.insert(0, "#FID", people)
    side.loc[5, "entry"] = -9  # PLINK's mark for a missing value
    side[::-1].to_csv("pheno.txt", sep="\t", index=False)
    named = {"response": "pheno.txt:stop", "status": "pheno.txt:dead", "missing": "drop"}
    for entry in ("pheno.txt:entry", "pheno.txt", "pheno.txt:PHENO1"):
        assert_whole(load(write_bed("g", X), entry=entry, **named), np.arange(120) != 5)
    with pytest.raises(InputError, match="the status cannot be the entry as well"):
        load("g.bed", entry="pheno.txt:PHENO3", **named)


def test_each_ranks_or_nodes_own_files(load):
    for rank, host in enumerate("ab"):
        os.mkdir(host)
        own = TABLE[60 * rank :][:60]
        own.to_csv(f"{host}/t.csv", index=False)
        own.drop(columns="start").to_csv(f"t{rank}.csv", index=False)
        np.save(f"e{rank}.npy", own.start)
    assert_whole(load("t.csv", node_local=True, hosts="aab", **ROLES))
    assert_whole(load("t{rank}.csv", ranks=2, **ROLES | {"entry": "e{rank}.npy"}))


def test_a_missing_entry_is_refused_or_dropped_and_never_filled(load):
    TABLE.assign(start=TABLE.start.mask(TABLE.index == 7)).to_csv("t.csv", index=False)
    with pytest.raises(InputError, match="line 9: column 'start' is missing"):
        load("t.csv", **ROLES)
    for policy in ("drop", "mean"):
        assert_whole(load("t.csv", missing=policy, ranks=2, **ROLES), np.arange(120) != 7)


def test_it_may_be_a_covariate_but_not_an_outcome(load):
    TABLE.to_csv("t.csv", index=False)
    data = load("t.csv", covariates=("start",), **ROLES)
    assert_whole(data)
    assert data.covariates == {"start": START.tolist()}
    for role in ("response", "status"):
        with pytest.raises(InputError, match=f"the {role} cannot be the entry as well"):
            load("t.csv", **ROLES | {"entry": ROLES[role]})


def test_an_idle_array_is_named_only_where_the_family_could_use_it(load):
    np.savez("t.npz", X=X, y=STOP, entry=START)
    note = "'entry' is not used without --entry entry"
    for family, expected in (("cox", True), (None, True), ("gaussian", False)):
        assert (note in load("t.npz", family=family).warnings) == expected
    assert load("t.npz", family="cox", entry="entry").warnings == ""


def test_a_folder_cannot_keep_the_units_of_durations(load):
    seconds = (4 * TABLE.start).astype("m8[s]")
    TABLE.assign(start=seconds, stop=(1e4 * TABLE.stop).astype("m8[ms]")).to_parquet("t.parquet")
    done = run_in_process("shard", "t.parquet", *FLAGS, "--out", "s")
    assert done.returncode == 2 and "different units, ms and s" in done.stderr
    assert not os.path.exists("s")
    assert (
        "in its own unit, ms"
        in run("shard", "t.parquet", *FLAGS[2:], "--drop=start", "--out=s").stderr
    )


def test_predict_needs_no_entry_and_takes_none_for_a_predictor(load):
    TABLE.to_csv("t.csv", index=False)
    np.save("t.npy", TABLE)
    np.save("x.npy", X)
    TABLE.rename(columns={"start": "age"}).to_csv("renamed.csv", index=False)
    by_place = "--entry", 0, "--response", 1, "--status", 2
    for fit, new in [
        (["t.csv", *FLAGS], ["t.csv", "--by-position"]),
        (["t.csv", *FLAGS], ["renamed.csv", "--by-position", "--entry", "age"]),
        (["t.csv", *FLAGS], ["x.npy"]),
        (["t.npy", *by_place], ["t.npy"]),
    ]:
        run("screen", *fit, *COX)
        run("predict", "r.json", *new, "--out", "p.csv")
        expected = Result.load("r.json").coef * X[:, 1]
        assert_allclose(pd.read_csv("p.csv").linear_predictor, expected)


def test_extract_writes_it_where_the_data_have_it(load):
    TABLE.to_csv("t.csv", index=False)
    TABLE.rename(columns={"start": "age"}).to_csv("renamed.csv", index=False)
    run("shard", "t.csv", *FLAGS, "--keep-order", "--out", "s")
    for fit, new, columns in [
        (["t.csv", *FLAGS], ["t.csv"], ["start", "stop", "dead"]),
        (["t.csv", *FLAGS], ["renamed.csv"], ["stop", "dead"]),
        (["t.csv", *FLAGS], ["renamed.csv", "--entry", "age"], ["age", "stop", "dead"]),
        (["s"], ["s"], ["entry", "y", "status"]),
    ]:
        run("screen", *fit, *COX)
        run("extract", "r.json", *new, "--out", "x.csv")
        found = pd.read_csv("x.csv")
        assert list(found)[-1 - len(columns) :] == [*columns, "b"]
        assert_allclose(found[columns], TABLE.iloc[:, 3 - len(columns) : 3])


def test_one_entry_serves_several_responses_with_their_own_rows(load, monkeypatch):
    seen, screen_dataset = {}, many.screen_dataset

    def watched(dataset, *others):
        seen[dataset.response_name] = np.concatenate([s.entry for s in dataset.shards])
        return screen_dataset(dataset, *others)

    monkeypatch.setattr(many, "screen_dataset", watched)
    table = TABLE.assign(later=(TABLE.stop + 1).mask(TABLE.index < 10))
    table.to_csv("t.csv", index=False)
    for fit in (
        lambda: api.screen_many(table, ["stop", "later"], "cox", status="dead", entry="start"),
        lambda: run("screen", "t.csv", *FLAGS[:2], *FLAGS[4:], "--responses=stop,later", *COX),
    ):
        seen.clear()
        fit()
        assert_array_equal(seen["stop"], START)
        assert_array_equal(seen["later"], START[10:])
    run("extract", "r.json", "t.csv", "--out", "x.csv")
    assert list(pd.read_csv("x.csv")) == ["row", "start", "dead", "stop", "later", "b"]


def stop_at_the_shards(dataset, *_):
    columns = [np.c_[s.entry, s.response, s.status] for s in dataset.shards]
    raise LookupError(np.vstack(columns), dataset.shards[0].design.n_columns)


SURV = TABLE.iloc[:, :3]
CALLS = {
    "names": (TABLE, "stop", {"entry": "start", "status": "dead"}),
    "vectors": (X, STOP, {"entry": START, "status": DEAD}),
    "two columns and the entry": (X, SURV[["dead", "stop"]], {"entry": START}),
    "a matrix": (X, SURV.to_numpy(), {}),
    "a tuple": (X, (START, STOP, DEAD), {}),
    "a frame in any order": (X, SURV[["dead", "stop", "start"]], {}),
    "records": (X, np.rec.fromarrays([DEAD > 0, START, STOP]), {}),
    "shards": ([X[:50], X[50:]], [SURV[:50], SURV[50:]], {}),
    "shards with names": ([TABLE[:50], TABLE[50:]], "stop", {"entry": "start", "status": "dead"}),
}


@pytest.mark.parametrize("form", CALLS)
def test_in_python_and_in_a_pipeline(monkeypatch, form):
    from sklearn.pipeline import make_pipeline

    from dvs_mpi import DVSSelector

    monkeypatch.setattr(api, "screen_dataset", stop_at_the_shards)
    x, y, given = CALLS[form]
    routed = {f"dvsselector__{role}": values for role, values in given.items()}
    for fit in (
        partial(api.screen, x, y, "cox", **given),
        partial(make_pipeline(DVSSelector()).fit, x, y, **routed),
    ):
        with pytest.raises(LookupError) as seen:
            fit()
        assert_array_equal(seen.value.args[0], SURV)
        assert seen.value.args[1] == 3


def test_entry_times_of_0_and_1_are_not_taken_for_the_status(monkeypatch):
    monkeypatch.setattr(api, "screen_dataset", stop_at_the_shards)
    y = np.c_[START.round(), STOP + 1, DEAD + 1]
    with pytest.raises(LookupError) as seen:
        api.screen(X, y, "cox", event=2)
    assert_array_equal(seen.value.args[0], y)


def test_three_columns_that_are_no_survival_times_or_repeat_a_role():
    from dvs_mpi import DVSSelector

    with pytest.raises(InputError, match=r"already give the entry; .* leave out entry"):
        api.screen(X, SURV, "cox", entry=START)
    with pytest.raises(InputError, match=r"three columns, but the poisson family .* use the cox"):
        api.screen(X, SURV, "poisson")
    with pytest.raises(InputError, match="3 columns, and none is clearly a status"):
        DVSSelector().fit(X, np.eye(3)[np.arange(120) % 3])


ON_RANKS = """
import sys, numpy as np, dvs_mpi
from mpi4py import MPI
comm = MPI.COMM_WORLD
own = np.array_split(np.load(sys.argv[1]), [0, 50])[comm.rank]
result = dvs_mpi.screen(own[:, 3:], own[:, :3], "cox", comm=comm, k=1, refine=True)
if comm.rank == 0:
    print(result.coef[0])
"""


def test_ranks_and_the_selector_give_the_fit_with_entry_times(tmp_path):
    from statsmodels.duration.hazard_regression import PHReg

    from dvs_mpi import DVSSelector

    def reference(ties):
        # Its rows are at risk at their entry time itself.
        return PHReg(STOP, X[:, [1]], DEAD, entry=START + 1e-6, ties=ties).fit().params[0]

    np.save(tmp_path / "t.npy", TABLE)
    done = exec_on_ranks(ON_RANKS, tmp_path / "t.npy", ranks=3)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == pytest.approx(reference("breslow"), abs=1e-5)
    selector = DVSSelector(k=1, refine=True, ties="efron").fit(X, SURV)
    assert selector.result_.coef[0] == pytest.approx(reference("efron"), abs=1e-5)
