"""Clusters and sampling weights give one answer by every way in, and predictions ignore them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import ROOT, run_in_process, run_on_ranks, write_bed
from numpy.testing import assert_allclose

from dvs_mpi import DVSSelector, InputError, Result, screen

STORED = ROOT / "tests" / "stored"
# 120 visits of 40 people, in random order. `a` has an effect, and the counts `a` to `d` are
# constant within a person.
VISITS = pd.read_csv(STORED / "visits.csv")
X = VISITS[list("abcd")]
BOTH = "--cluster person --sampling-weights weight"
FIT = ("--family", "gaussian", "--refine", "--out", "r.json")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    VISITS.to_csv("visits.csv", index=False)


@pytest.fixture(scope="module")
def expected():
    return screen(X, VISITS.y, cluster=VISITS.person, sampling_weights=VISITS.weight, refine=True)


def run(words, *more):
    done = run_in_process(*words.split(), *more)
    assert done.returncode == 0, done.stderr


def fit(words):
    run(f"screen {words}", *FIT)
    return Result.load("r.json")


def assert_same(result, expected):
    assert (result.support.tolist(), result.n_clusters, result.warnings) == ([0], 40, ())
    assert_allclose([result.coef, result.std_errors], [expected.coef, expected.std_errors], 1e-6)


def test_arrays_agree_with_statsmodels(expected):
    model = sm.WLS(VISITS.y, sm.add_constant(X.a), VISITS.weight)
    theirs = model.fit(cov_type="cluster", cov_kwds={"groups": pd.factorize(VISITS.person)[0]})
    assert_allclose(expected.coef, theirs.params["a"], 1e-8)
    assert_allclose(expected.std_errors, theirs.bse["a"], 1e-6)


def columns():
    return f"visits.csv {BOTH}"


def side_files_by_position():
    X.assign(y=VISITS.y).to_csv("bare.csv", index=False)
    np.save("person.npy", pd.factorize(VISITS.person)[0])
    np.savetxt("weight.txt", 1000 * VISITS.weight)
    return "bare.csv --cluster person.npy --sampling-weights weight.txt"


def a_table_of_people():
    VISITS.drop(columns="weight").to_csv("bare.csv", index=False)
    VISITS.groupby("person").weight.first().to_csv("people.csv")
    return "bare.csv --cluster person --sampling-weights people.csv:weight"


def files_that_write_a_code_differently():
    coded = VISITS.assign(person=pd.factorize(VISITS.person)[0])
    coded[:60].to_csv("first.csv", index=False)
    coded[60:].astype({"person": float}).to_parquet("second.parquet")
    return f"first.csv second.parquet {BOTH}"


def anndata_obs():
    import anndata

    obs, var = VISITS.drop(columns=X.columns).rename(index="c{}".format), X.T[[]]
    anndata.AnnData(X.to_numpy(float), obs, var).write_h5ad("cells.h5ad")
    return f"cells.h5ad --response y {BOTH}"


def plink_families(families=VISITS.person):
    people = VISITS.assign(FID=families, IID=[f"s{at}" for at in VISITS.index], none=0)
    write_bed("g", X.to_numpy())
    fam = people[["FID", "IID", "none", "none", "none", "y"]]
    fam.to_csv("g.fam", sep=" ", header=False, index=False)
    people[["FID", "IID", "weight"]][::-1].to_csv("weights.txt", sep=" ", index=False)
    return "g.bed --cluster FID --sampling-weights weights.txt"


def shard_folder():
    run(f"shard visits.csv {BOTH} --shards 3 --out folder")
    assert json.loads(Path("folder/shards.json").read_text())["format_version"] == 4
    return "folder"


def stored_shard_folder():
    Path("folder").symlink_to(STORED / "cluster-shards-v4")
    return "folder"


@pytest.mark.parametrize(
    "way",
    [
        columns,
        side_files_by_position,
        a_table_of_people,
        files_that_write_a_code_differently,
        anndata_obs,
        plink_families,
        shard_folder,
        stored_shard_folder,
    ],
)
def test_every_way_in(way, expected):
    words = way()
    assert_same(fit(words), expected)
    run(f"predict r.json {words.partition(' --')[0]} --out p.csv")
    assert_allclose(np.sort(pd.read_csv("p.csv")["mean"]), np.sort(expected.predict(X)), 1e-6)


def test_clusters_that_span_three_ranks(expected):
    done = run_on_ranks("screen", *columns().split(), *FIT, ranks=3)
    assert done.returncode == 0, done.stderr
    assert_same(Result.load("r.json"), expected)


def test_the_selector_takes_them_by_name(expected):
    table = VISITS.drop(columns="y")
    selector = DVSSelector(refine=True)
    selector.fit(table, VISITS.y, cluster="person", sampling_weights="weight")
    assert_same(selector.result_, expected)
    assert selector.get_feature_names_out().tolist() == ["a"]


def test_predictions_do_not_read_them(expected):
    result, spoilt = fit(columns()), VISITS.assign(person=None, weight=-1)
    for table in (X, spoilt):
        table.to_csv("new.csv", index=False)
        run("predict r.json new.csv --by-position --out p.csv")
        assert_allclose(pd.read_csv("p.csv")["mean"], expected.predict(X), 1e-6)
        assert_allclose(result.predict(table), expected.predict(X), 1e-6)


def test_a_folder_without_them_keeps_its_older_version():
    run("shard visits.csv --drop person --weights weight --out folder")
    assert json.loads(Path("folder/shards.json").read_text())["format_version"] == 1


def test_people_without_a_family_are_clusters_of_their_own():
    alone = VISITS.person.isin(["P00", "P01"])
    assert fit(plink_families(VISITS.person.mask(alone, "0"))).n_clusters == 38 + 6
    assert "no two people share an FID" in fit(plink_families("0")).warnings[0]


@pytest.mark.parametrize(
    ("column", "rows", "cell", "message"),
    [
        ("person", 5, "", "line 7: column 'person' is missing; --missing drop"),
        ("weight", 5, "NA", "line 7: column 'weight' is missing; --missing drop"),
        ("weight", 5, "heavy", "line 7: column 'weight' must be a number, not 'heavy'"),
        ("weight", 5, "-1", "line 7: the sampling weight cannot be negative"),
        ("weight", 5, "inf", "line 7: the sampling weight is too large"),
        ("weight", slice(None), "0", "every sampling weight is zero"),
        ("person", slice(None), "P00", "--cluster has the same label in every row"),
    ],
)
def test_bad_cells_are_refused_by_name(column, rows, cell, message):
    table = VISITS.astype(str)
    table.loc[rows, column] = cell
    table.to_csv("visits.csv", index=False)
    done = run_in_process("screen", *columns().split(), *FIT)
    assert done.returncode == 2 and message in done.stderr


def test_rows_without_a_label_can_be_dropped():
    labels = VISITS.person.mask(VISITS.person == "P00")
    result = screen(X, VISITS.y, cluster=labels, missing="mean")
    assert result.n_clusters == 39 and "dropped 3 of 120 rows" in result.warnings[0]
    with pytest.raises(InputError, match=r"120 rows, but the cluster has the shape \(119,\)"):
        screen(X, VISITS.y, cluster=labels.to_numpy()[1:])
