"""What users stored with a released version opens whole."""

import json
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, reference_fit

from dvs_mpi import Result, Results
from dvs_mpi.cli.main import main

STORED = ROOT / "tests" / "stored"
TABLE = pd.read_csv(STORED / "table.csv")
RESULTS = sorted(STORED.glob("result-v*.json"))


def run(*words):
    assert main(list(map(str, words))) == 0


@pytest.mark.parametrize("path", RESULTS, ids=lambda path: path.name)
def test_a_result_file_loses_nothing_when_it_is_saved_again(tmp_path, path):
    Result.load(path).save(tmp_path / "again.json")
    stored, again = (json.loads(each.read_text()) for each in (path, tmp_path / "again.json"))
    assert {key: again[key] for key in stored} == stored


def test_a_result_file_predicts(tmp_path):
    run("predict", STORED / "result-v1-filled.json", STORED / "table.csv", "--out", tmp_path / "p")
    fit = reference_fit("gaussian", TABLE[["b", "d"]], TABLE.y, freq_weights=TABLE.w)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "p")["mean"], fit.fittedvalues)


@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_a_shard_folder_gives_the_tables_own_fit(tmp_path, kind):
    folder, out = STORED / f"{kind}-shards-v1", tmp_path / "r.json"
    run("screen", folder, "--family", "gaussian", "--refine", "--keep", 2, "--k", 2, "--out", out)
    result = Result.load(out)
    assert result.support.tolist() == [1, 2, 3]
    run("screen", folder, "--family", "gaussian", "--refine", "--k", 2, "--out", out)
    weights = TABLE.w if kind == "dense" else None
    fit = reference_fit("gaussian", TABLE[["b", "d"]], TABLE.y, freq_weights=weights)
    np.testing.assert_allclose(Result.load(out).coef, fit.params[1:])
    if kind == "dense":
        assert result.names == ["b", "c", "d"]
        np.testing.assert_allclose(result.fill_values, TABLE[["b", "c", "d"]].mean())


def test_covariates_alleles_and_ids_of_version_2(tmp_path):
    people, folder = pd.read_csv(STORED / "people.csv"), STORED / "genotype-shards-v2"
    fit = reference_fit("gaussian", np.c_[people.rs1, people.age, people.sex == "m"], people.y)
    run("screen", folder, "--family", "gaussian", "--refine", "--out", tmp_path / "r.json")
    for path in (tmp_path / "r.json", STORED / "result-v2-covariates.json"):
        assert Result.load(path).variants[0].effect_allele == "A"
        run("predict", path, folder, "--id", "IID", "--out", tmp_path / "p")
        means = pd.read_csv(tmp_path / "p", index_col="id")["mean"]
        np.testing.assert_allclose(means[people.IID], fit.fittedvalues)


def test_packed_genotypes_of_version_5(tmp_path):
    people, out = pd.read_csv(STORED / "people.csv"), tmp_path / "r.json"
    calls = people.rs1.mask(people.index == 3)
    fit = reference_fit("gaussian", calls.fillna(calls.mean()).to_numpy()[:, None], people.y)
    run("screen", STORED / "packed-shards-v5", "--family", "gaussian", "--refine", "--out", out)
    result = Result.load(out)
    assert result.names == ["rs1"] and result.variants[0].effect_allele == "A"
    np.testing.assert_allclose(result.coef, fit.params[1:], rtol=1e-6)


def test_entry_times_of_version_6(tmp_path):
    from statsmodels.duration.hazard_regression import PHReg

    spells, out = pd.read_csv(STORED / "spells.csv"), tmp_path / "r.json"
    fit = PHReg(spells.stop, spells[["b"]], spells.dead, entry=spells.start + 1e-6).fit()
    run("screen", STORED / "entry-shards-v6", "--family", "cox", "--refine", "--out", out)
    result = Result.load(out)
    assert result.names == ["b"]
    np.testing.assert_allclose(result.coef, fit.params, atol=1e-5)


def test_a_study_resumes_and_keeps_its_records(tmp_path):
    folder = shutil.copytree(STORED / "study-v1", tmp_path / "study")
    cell = ["--cases", "2.1", "--rows", 300, "--columns", 20, "--shards", 2]
    run("study", "--tables-only", "--out", folder)
    assert (folder / "results.csv").read_text() == (STORED / "study-v1/results.csv").read_text()
    run("study", *cell, "--replications", 3, "--methods", "default", "pearson", "--out", folder)
    assert pd.read_csv(folder / "results.csv").replications.tolist() == [3, 3]
    for record in (STORED / "study-v1").glob("records/*/*"):
        assert (folder / record.relative_to(STORED / "study-v1")).read_text() == record.read_text()


def test_a_pickled_selector_transforms_saves_and_refits(tmp_path):
    selector = pickle.loads((STORED / "selector-v1.pickle").read_bytes())
    x = TABLE[list("abcde")].fillna(0).to_numpy()
    np.testing.assert_array_equal(selector.transform(x), x[:, [1, 3]])
    assert [point.k for point in selector.result_.path] == [0, 1, 2, 3]
    assert "max_k=3" in repr(selector) and repr(selector.result_)
    selector.result_.save(tmp_path / "r.json")
    before = Result.load(tmp_path / "r.json").coef
    np.testing.assert_allclose(selector.fit(x, TABLE.y).result_.coef, before)


def test_several_results_of_version_4():
    results = Results.load(STORED / "several-v4.json")
    assert (list(results), list(results.failed)) == (["p", "q"], ["flat"])
    assert [each.names for each in results.values()] == [["x1"], ["x2"]]
    assert results["p"].cv_path[0].k == 0 and results["p"].selection_frequency.tolist() == [1]
    np.testing.assert_allclose(results.predict(np.eye(4)[1:3]), [[2, 0], [0, -1]], atol=0.1)
