"""Factors, groups and smooth columns from files, through every command."""

import json
from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, reference_fit, run_on_ranks, write_bed
from numpy.testing import assert_allclose
from scipy import sparse

from dvs_mpi import Result
from dvs_mpi._util.figures import save_figure
from dvs_mpi.cli.main import main
from dvs_mpi.cli.plot import draw

N = 600
EFFECTS = {"None": 0.0, "a, b": 1.0, "2": -1.0, "très fort": 0.5}


@pytest.fixture
def table(tmp_path, monkeypatch):
    """Sorted by `grade`, whose first 150 labels are digits."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.standard_normal((N, 4)).round(3), columns=list("abcd"))
    table.insert(1, "grade", np.repeat(sorted(EFFECTS), [150, 200, 130, 120]))
    table["ward"], table["other"] = rng.choice([1, 2, 30], N), rng.choice(list("xyz"), N)
    signal = table.grade.map(EFFECTS) + table.c + (table.ward == 2)
    table["y"] = (signal + rng.standard_normal(N)).round(3)
    table.to_csv("t.csv", index=False)
    return table


def fitted(table, *more):
    x = pd.get_dummies(table[["grade", "ward"]].map(str), drop_first=True, dtype=float)
    return reference_fit("gaussian", np.column_stack([x, table.c, *more]), table.y).fittedvalues


def fit(*words):
    words = ["screen", *map(str, words), "--family", "gaussian", "--refine", "--out", "r.json"]
    assert main(words) == 0
    return Result.load("r.json")


def predicted(capsys, *words):
    capsys.readouterr()
    assert main(["predict", "r.json", *words]) == 0
    return pd.read_csv(StringIO(capsys.readouterr().out))


def refusal(capsys, *words):
    capsys.readouterr()
    assert main([*words, *(["--family", "gaussian"] * (words[0] == "screen"))]) == 2
    return capsys.readouterr().err


def test_every_format_gives_the_same_fit_and_predictions(table, capsys):
    table.to_csv("german.csv", sep=";", decimal=",", quoting=1)
    table.astype({"ward": float}).to_parquet("plain.parquet")
    table.astype({"grade": "category", "ward": "category"}).to_parquet("dictionary.parquet")
    table[:140].to_csv("digits.csv", index=False)
    table[140:].iloc[:, ::-1].to_parquet("words.parquet", index=False)
    files = ["t.csv", "german.csv", "plain.parquet", "dictionary.parquet"]
    for words in (
        [
            "t.csv",
            "--factor",
            "ward",
        ],
        ["german.csv", "--factor", "5"],
        ["plain.parquet", "--factor", "ward"],
        ["dictionary.parquet"],
        ["digits.csv", "words.parquet", "--factor", "grade,ward"],
    ):
        assert fit(*words).terms == ["grade", "c", "ward"]
        assert "Levels of grade" in capsys.readouterr().out
        for file in files:
            assert_allclose(predicted(capsys, file)["mean"], fitted(table), atol=1e-8)
        assert main(["shard", *words, "--shards", "3", "--out", "s", "--overwrite"]) == 0
        assert_allclose(fit("s").predict(table), fitted(table), atol=1e-8)
        rows = predicted(capsys, "s", "--id", "input_row")
        assert_allclose(rows["mean"], fitted(table)[rows["id"]], atol=1e-8)
    assert json.loads(Path("s/shards.json").read_text())["format_version"] == 3
    for command in (["screen"], ["shard", "--out", "mixed"]):
        message = refusal(capsys, *command, "digits.csv", "words.parquet")
        assert "column 'grade' holds categories, but in digits.csv it holds numbers" in message


def test_real_ranks_agree_though_each_lacks_levels(table):
    Path("g.txt").write_text("column group\nc pair\nd pair\n")
    words = ["t.csv", "--factor", "ward", "--smooth", "a", "--groups", "g.txt"]
    alone = fit(*words)
    assert alone.terms == ["a", "grade", "c", "d", "ward"]
    run = run_on_ranks(
        "screen", *words, "--family", "gaussian", "--refine", "--out", "m.json", ranks=4
    )
    assert run.returncode == 0, run.stderr
    result = Result.load("m.json")
    assert [each.label for each in result.effects] == [each.label for each in alone.effects]
    assert_allclose(result.predict(table), alone.predict(table), atol=1e-8)
    run = run_on_ranks("shard", *words[:3], "--keep-order", "--out", "s", ranks=3)
    assert run.returncode == 0, run.stderr
    assert_allclose(fit("s", *words[3:]).predict(table), alone.predict(table), atol=1e-8)


@pytest.mark.parametrize("command", [["screen"], ["shard", "--out", "s"]])
@pytest.mark.parametrize(
    ("column", "message"),
    [
        (["1.5"] * 500 + ["1.5O"] * 100, "line 502: column 'z' holds the text '1.5O'"),
        (["low"] * 400 + list(range(200)), "line 2: column 'z' holds numbers, but here 'low'"),
        ([f"P{at}" for at in range(N)], "column 'z' looks like IDs or free text"),
        (["2024-01-31", "2024-02-29"] * 300, "column 'z' holds dates"),
        (["$5", "$7"] * 300, "column 'z' holds numbers as text"),
        (["a", "b", "NA"] * 200, "line 4: column 'z' is missing"),
    ],
)
def test_what_is_no_factor_is_refused(table, capsys, command, column, message):
    table.assign(z=column).to_csv("bad.csv", index=False)
    assert message in refusal(capsys, *command, "bad.csv")
    assert not Path("s").exists()


def test_missing_values_are_dropped_or_a_level(table, capsys):
    table = table.replace(0.0, 0.001)
    gaps = table.assign(grade=table.grade.mask(table.index % 7 == 0))
    gaps["ward"] = table.ward.mask(table.index % 11 == 0, 0)  # 0 is also the code of a level
    gaps.to_csv("gaps.csv", index=False)
    words = ["gaps.csv", "--factor", "ward", "--missing-codes", "0", "--missing"]
    whole = gaps[gaps.grade.notna() & (gaps.ward > 0)]
    assert_allclose(fit(*words, "drop").predict(whole), fitted(whole), atol=1e-8)
    assert predicted(capsys, "gaps.csv", "--missing", "drop")["mean"].count() == len(whole)
    assert fit(*words, "mean").warnings == (
        "missing values are a level of their own in 'grade', 'ward'",
    )
    assert_allclose(predicted(capsys, "gaps.csv")["mean"], fitted(gaps), atol=1e-8)
    assert main(["shard", *words, "mean", "--out", "s"]) == 0
    fit("s", "--missing-codes", "0", "--missing", "mean")
    assert_allclose(predicted(capsys, "gaps.csv")["mean"], fitted(gaps), atol=1e-8)
    table.replace("a, b", "new").to_csv("new.csv", index=False)
    message = refusal(capsys, "predict", "r.json", "new.csv")
    assert "new.csv: line 352: column 'grade' has the level 'new', which the fit" in message


def test_codes_in_sparse_and_genotype_files(table, capsys):
    rng = np.random.default_rng(1)
    counts = rng.binomial(2, 0.4, (N, 30)).astype(float)
    y = (2 * (counts[:, 3] == 1) + counts[:, 8] + np.cos(2 * table.a) + table.b / 2).round(4)
    counts[::9, 3] = np.nan
    write_bed("g", counts, y)
    sparse.save_npz("x.npz", sparse.csr_array(counts.astype(np.float32)))
    np.save("y.npy", y)
    table[["a"]].to_csv("age.csv", index=False)
    table[["a"]].assign(IID=[f"s{at}" for at in range(N)]).to_csv("people.csv", index=False)
    dummies = [*(counts[:, 3] == code for code in range(3)), counts[:, 8]]
    expected = reference_fit("gaussian", np.column_stack(dummies), y).fittedvalues
    for words in (["g.bed"], ["x.npz", "--response", "y.npy", "--missing", "mean"]):
        assert fit(*words, "--factor", 3).support.tolist() == [3, 8]
        assert_allclose(predicted(capsys, words[0])["mean"], expected, atol=1e-6)
        for early, late in ((["--factor", "3"], []), ([], ["--factor", "3"])):
            assert main(["shard", *words, *early, "--out", "s", "--overwrite"]) == 0
            assert [each.level for each in fit("s", *late).effects] == ["0", "1", "2", "(missing)"]
            assert_allclose(predicted(capsys, words[0])["mean"], expected, atol=1e-6)
    result = fit("g.bed", "--factor", "rs3", "--covariates", "people.csv", "--smooth", "a")
    assert_allclose(np.ptp(result.curve("a", [0, np.pi / 2])), 2, atol=0.4)
    assert "none can be a factor" in refusal(
        capsys, "screen", "g.bed", "--factor", "rs3", "--score-file", "score"
    )


@pytest.mark.parametrize(
    "text",
    [
        "1\n2\n3\n4\n4\n5\n6\n",
        "group\nNA\nNA\nNA\ngene one\ngene one\nNA\nNA\n",
        "1,2,3,4,4,5,6\n",
        "name,label\nd,4\nc,4\n",
        "3\t4\n4\t4\n",
        '"","x"\n' + "".join(f'"{at + 1}",{label}\n' for at, label in enumerate("1234456")),
        ",0\n" + "".join(f"{at},{label}\n" for at, label in enumerate("1234456")),
        None,
    ],
)
def test_forms_of_the_groups_file(table, text):
    np.save("g.npy", [1, 2, 3, 4, 4, 5, 6])
    Path("g.txt").write_text(text or "")
    result = fit("t.csv", "--groups", "g.txt" if text else "g.npy")
    assert [group.columns for group in result.groups] == [(3, 4)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1\n2\n", "g.txt: 2 lines for 7 predictors"),
        ("group\n1\n2\n3\n4\n5\n6\n", "g.txt: 7 lines for 7 predictors"),
        ("", "g.txt: 0 lines"),
        ("c,1\ngrde,1\n", "g.txt: 'grde' is neither a predictor's name"),
        ("c,1\nc,2\n", "g.txt: 'c' is in the groups '1', '2'"),
    ],
)
def test_a_bad_groups_file(table, capsys, text, message):
    Path("g.txt").write_text(text)
    assert message in refusal(capsys, "screen", "t.csv", "--groups", "g.txt")


def test_a_table_of_words_alone_has_its_header_found(table):
    table[["grade", "other"]].replace(dict.fromkeys("xy", "1_1") | {"z": "2_1"}).to_csv(
        "words.csv", index=False
    )
    np.save("y.npy", table.y)
    assert fit("words.csv", "--response", "y.npy").terms == ["grade"]


def test_simulated_terms_are_found_and_drawn(table):
    sizes = ["--rows", "2000", "--columns", "30", "--shards", "2", "--out", "s"]
    terms = ["--factors", "3", "--group-size", "2", "--curve"]
    assert main(["simulate", "--case", "1.2", *sizes, *terms]) == 0
    truth = json.loads(Path("s/truth.json").read_text())
    result = fit("s", "--groups", "s/groups.txt", "--smooth", 29, "--hold-out", 0.3)
    assert result.support.tolist() == truth["support"] == [0, 1, 2, 3, 4, 5, 26, 29]
    assert result.warnings == ()
    levels = np.array([each.coef for each in result.effects_by_index[26]])
    assert_allclose(levels - levels.mean(), list(truth["factor"]["levels"].values()), atol=0.25)
    picture = draw(result)
    (curve,) = (axes for axes in picture.axes if axes.get_title() == "x29")
    x, height = curve.lines[0].get_data()
    assert np.std((height - np.cos(2 * x))[np.abs(x) < 1.5]) < 0.2
    save_figure(picture, "f.svg")


def test_a_stored_result_and_folder_of_version_3(table, capsys):
    stored = ROOT / "tests" / "stored"
    rows, result = pd.read_csv(stored / "terms.csv"), Result.load(stored / "result-v3-terms.json")
    # A spline with three knots, on a column with three values, fits each of them.
    x = pd.get_dummies(rows.drop(columns="y").astype({"dose": str}), drop_first=True, dtype=float)
    expected = reference_fit("gaussian", x, rows.y).fittedvalues
    assert_allclose(result.predict(rows), expected, atol=1e-8)
    again = fit(stored / "factor-shards-v3", "--smooth", "dose", "--keep", "a", "b", "arm")
    assert_allclose(again.predict(rows), expected, atol=1e-8)
