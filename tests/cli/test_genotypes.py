"""Alleles travel from the files to the result, the shards, the score file and `predict`."""

import json
from dataclasses import replace
from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import needs_plink2, plink2, reference_fit, run_on_ranks, write_bed
from numpy.testing import assert_allclose

from dvs_mpi import Result
from dvs_mpi.cli.main import main

RNG = np.random.default_rng(8)
G = RNG.binomial(2, RNG.uniform(0.2, 0.7, 12), (300, 12)).astype(float)
AGE = RNG.normal(50, 5, 300).round(1)
Y = G[:, 2] - G[:, 7] + 0.1 * AGE + 0.5 * RNG.normal(size=300)
G[RNG.random(G.shape) < 0.02] = np.nan
FILLED = np.where(np.isnan(G), np.nanmean(G, axis=0), G)
VARIANTS = [(f"rs{j}", "1" if j < 6 else "2", 100 * j + 1, "A", "G") for j in range(12)]


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fit(*words):
    assert main(["screen", *words, "--family", "gaussian", "--refine", "--out", "r.json"]) == 0
    return Result.load("r.json")


@pytest.fixture
def model():
    return fit(write_bed("g", G, Y, variants=VARIANTS), "--score-file", "score.txt")


@pytest.fixture
def predict(capsys):
    def predict(*words, fails=False):
        capsys.readouterr()
        status = main(["predict", "r.json", *words])
        out, predict.said = capsys.readouterr()
        assert status == 2 * fails, predict.said
        return predict.said if fails else pd.read_csv(StringIO(out))["linear_predictor"]

    return predict


def eta(result, x=FILLED):
    return result.intercept + x[:, result.support] @ result.coef


def changed(at, variant, counts=None):
    """A fileset in reverse order, with one variant replaced."""
    variants, x = list(VARIANTS), G.copy()
    variants[at], x[:, at] = variant, G[:, at] if counts is None else counts
    return write_bed("new", x[:, ::-1], variants=variants[::-1])


def test_the_result_describes_each_variant(capsys, model):
    assert model.names == ["rs2", "rs7"]
    entry = json.loads(Path("r.json").read_text())["selected"][1]
    keys = ("chromosome", "position", "effect_allele", "other_allele")
    assert [entry[key] for key in keys] == ["2", 701, "A", "G"]
    assert_allclose([v.frequency for v in model.variants], np.nanmean(G[:, [2, 7]], axis=0) / 2)
    line = next(line for line in capsys.readouterr().out.splitlines() if "rs7" in line)
    assert line.split()[-5:-1] == ["2", "701", "A", "G"]


@needs_plink2
def test_plinks_scores_equal_predict(model, predict):
    counts = np.where(np.arange(12) == 7, 2 - G, G)[:90]  # other frequencies, and a swap
    write_bed("new", counts, variants=[*VARIANTS[:7], ("rs7", "2", 701, "G", "A"), *VARIANTS[8:]])
    plink2("--bfile", "new", "--make-pgen", "--out", "two")
    score = ["--score", "score.txt", "header", "cols=scoresums", "--read-freq", "score.txt"]
    plink2("--bfile", "new", *score, "--out", "theirs")
    theirs = pd.read_csv("theirs.sscore", sep="\t")["SCORE1_SUM"]
    for data in ("new.bed", "two.pgen"):
        assert_allclose(predict(data), model.intercept + theirs, atol=1e-4)
    assert_allclose(model.intercept + theirs, eta(model)[:90], atol=1e-4)
    plink2("--bfile", "new", "--score", "score.txt", "--out", "bare")


@pytest.mark.parametrize(
    ("variant", "swapped", "warning"),
    [
        (("rs7", "chr2", 701, "a", "g"), False, ""),
        (("rs7", "2", 701, "G", "A"), True, "swapped alleles were aligned: 1 ('rs7')"),
        ((".", "2", 701, "G", "A"), True, "matched by position and alleles"),
        (("rs7", "2", 9999, "A", "G"), False, "at another position"),
    ],
)
def test_variants_are_found_and_aligned(model, predict, variant, swapped, warning):
    new = changed(7, variant, 2 - G[:, 7] if swapped else None)
    assert_allclose(predict(new), eta(model), atol=1e-6)
    assert warning in predict.said and bool(warning) == bool(predict.said)


@pytest.mark.parametrize(("alleles", "count"), [(("0", "G"), 0), (("0", "A"), 2)])
def test_a_variant_with_one_allele_in_the_new_people(model, predict, alleles, count):
    new = changed(7, ("rs7", "2", 701, *alleles), 0)
    assert_allclose(
        predict(new), eta(model, np.where(np.arange(12) == 7, count, FILLED)), atol=1e-6
    )


@pytest.mark.parametrize(
    ("at", "variant", "message"),
    [
        (7, ("rs7", "2", 701, "A", "C"), "'rs7' is A/C at 2:701, but in the model it is A/G"),
        (7, ("rs7", "2", 701, "T", "C"), "other strand"),
        (7, ("rs7", "5", 701, "A", "G"), "'rs7' is A/G at 5:701"),
        (7, ("RS7", "2", 702, "A", "G"), "it lacks 'rs7'"),
        (8, VARIANTS[7], "2 variants fit 'rs7'"),
    ],
)
def test_other_alleles_are_refused_by_name(model, predict, at, variant, message):
    assert message in predict(changed(at, variant), fails=True)


def test_by_position_still_compares_alleles(model, predict):
    variants = [(f"v{at}", "9", at + 1, "G", "A") for at in range(12)]
    new = write_bed("new", 2 - G, variants=variants)
    assert_allclose(predict(new, "--by-position"), eta(model), atol=1e-6)


@pytest.mark.parametrize("twin", [("rs7", "2", 801, "A", "G"), ("rs7", "2", 701, "T", "G")])
def test_a_duplicated_id_is_resolved_by_position_and_alleles(predict, twin):
    result = fit(write_bed("g", G, Y, variants=[*VARIANTS[:8], twin, *VARIANTS[9:]]))
    assert_allclose(predict(changed(8, twin)), eta(result), atol=1e-6)


def test_where_one_side_has_no_alleles(model, predict):
    pd.DataFrame(G, columns=[v[0] for v in VARIANTS]).to_csv("new.csv", index=False)
    assert_allclose(predict("new.csv"), eta(model), atol=1e-6)
    assert "must count the fit's: 'rs2 A', 'rs7 A'" in predict.said
    with pytest.warns(UserWarning, match="must count the fit's: 'rs2 A', 'rs7 A'"):
        assert_allclose(model.predict(G), eta(model), atol=1e-6)
    replace(model, variants=None).save("r.json")
    assert_allclose(predict(changed(7, VARIANTS[7])), eta(model), atol=1e-6)
    assert "first allele must be the one that the fit counted" in predict.said
    assert (
        main(
            [
                "screen",
                "new.csv",
                "--family",
                "gaussian",
                "--response",
                "rs0",
                "--missing",
                "drop",
                "--score-file",
                "s",
            ]
        )
        == 2
    )


def test_shards_keep_alleles_and_ids(model, predict):
    assert main(["shard", "g.bed", "--shards", "3", "--out", "shards"]) == 0
    Path("p.txt").write_text("".join(f"s{at} s{at} {-y}\n" for at, y in enumerate(Y)))
    result = fit("shards", "--response", "p.txt")
    assert_allclose(result.coef, -model.coef, atol=1e-6)
    assert [v.position for v in result.variants] == [201, 701]
    new = changed(7, ("rs7", "2", 701, "G", "A"), 2 - G[:, 7])
    assert_allclose(predict(new), eta(result), atol=1e-6)


def test_chromosomes_and_covariates_on_real_ranks():
    files = [
        write_bed(f"chr{at}", G[:, at : at + 4], variants=VARIANTS[at : at + 4]) for at in (0, 4, 8)
    ]
    table = pd.DataFrame({"IID": [f"s{at}" for at in range(300)], "y": Y, "age": AGE})
    table[::-1].to_csv("p.txt", sep="\t", index=False)
    words = ["--response", "p.txt:y", "--covariates", "p.txt", "--family", "gaussian", "--refine"]
    run = run_on_ranks("screen", *files, *words, "--out", "r.json", ranks=3)
    assert run.returncode == 0, run.stderr
    result, expected = (
        Result.load("r.json"),
        reference_fit("gaussian", np.c_[FILLED[:, [2, 7]], AGE], Y),
    )
    assert (result.names, result.n_columns) == (["rs2", "rs7"], 12)
    assert_allclose(
        [result.intercept, *result.coef, result.covariates[0].coef], expected.params, atol=1e-6
    )
