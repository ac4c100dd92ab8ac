"""`screen_many` and `--responses`: each answer is its separate run's, in shared rounds."""

import json
import pickle
import threading

import numpy as np
import pandas as pd
import pytest
from helpers import exec_on_ranks, run_in_process, run_on_ranks, write_bed
from numpy.testing import assert_allclose
from scipy import sparse

from dvs_mpi import InputError, Result, Results, many, screen, screen_many
from dvs_mpi.matrix.dense import DenseMatrix
from dvs_mpi.study.cases import draw_outcome


def make(family="gaussian", rows=500, columns=60, count=3, seed=0, gaps=True):
    """Response j rests on the columns 2j and 2j + 1. All but the first lack some rows."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((rows, columns))
    size = 1.2 if family == "binomial" else 0.6
    drawn = [
        draw_outcome(family, size * (x[:, 2 * j] - x[:, 2 * j + 1]), rng) for j in range(count)
    ]
    y = np.column_stack([each for each, _ in drawn]).astype(float)
    if gaps:
        y[:, 1:][rng.random((rows, count - 1)) < 0.15] = np.nan
    status = None if drawn[0][1] is None else np.column_stack([each for _, each in drawn])
    return x, y, status


def assert_same(ours, theirs):
    assert (ours.support.tolist(), ours.n_rows) == (theirs.support.tolist(), theirs.n_rows)
    assert_allclose(ours.coef, theirs.coef, rtol=1e-6, atol=1e-9)
    assert_allclose(ours.intercept, theirs.intercept, rtol=1e-6, atol=1e-9)
    for name in ("std_errors", "p_values", "fill_values", "selection_frequency"):
        assert (getattr(ours, name) is None) == (getattr(theirs, name) is None)
        if getattr(ours, name) is not None:
            assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-5)


FAMILIES = ["gaussian", "binomial", "poisson", "negative-binomial", "gamma", "cox", "single-index"]


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("family", FAMILIES)
def test_each_answer_is_its_separate_runs(family, refine):
    x, y, status = make(family, columns=60 if refine else 700)
    options = {"shards": 3, "refine": refine}
    results = screen_many(x, y, family, status=status, **options)
    assert list(results) == ["y0", "y1", "y2"]
    for j, ours in enumerate(results.values()):
        own = None if status is None else status[:, j]
        assert_same(ours, screen(x, y[:, j], family, status=own, missing="drop", **options))
        assert {2 * j, 2 * j + 1} <= set(ours.support)
    slowest = max(result.rounds for result in results.values())
    assert results.rounds == slowest == (slowest if refine else 3 if family == "cox" else 1)


RNG = np.random.default_rng(5)
OPTIONS = {
    "hold-out": {"hold_out": 0.3, "refine": True},
    "fdr": {"fdr": 0.1, "shards": 2},
    "cv": {"cv": 3, "max_k": 8},
    "sites": {"site": RNG.integers(0, 3, 500), "covariates": RNG.normal(50, 1, (500, 2))},
    "clusters": {"cluster": np.arange(500) // 5, "refine": True},
    "weights": {"weights": RNG.integers(0, 3, 500), "offset": RNG.normal(0, 0.1, 500)},
    "survey": {"sampling_weights": RNG.uniform(1, 3, 500), "shards": 2},
    "terms": {"groups": np.arange(60) // 2, "smooth": [40], "keep": [50], "refine": True},
    "published": {"as_published": True, "shards": 2, "max_k": 4},
    "no intercept": {"intercept": False, "k": 3, "shards": 4},
}


@pytest.mark.parametrize("name", OPTIONS)
def test_every_option_applies_to_each_response(name):
    x, y, _ = make(count=2)
    for ours, own in zip(screen_many(x, y, **OPTIONS[name]).values(), y.T, strict=True):
        assert_same(ours, screen(x, own, missing="drop", **OPTIONS[name]))


@pytest.mark.parametrize("form", [np.asfortranarray, sparse.csr_array, np.float32, np.copy])
def test_each_response_fills_gaps_with_its_own_means_and_has_its_own_origin(form):
    x, y, _ = make(columns=700)  # few columns would be gathered, and not passed over
    x[:, :6] += 1e3
    x[np.random.default_rng(1).random(x.shape) < 0.01] = np.nan
    options = {"missing": "mean", "refine": True, "shards": 2}
    for ours, own in zip(screen_many(form(x), y, **options).values(), y.T, strict=True):
        theirs = screen(form(x), own, **options)
        assert_same(ours, theirs)
        assert sorted(ours.warnings) == sorted(theirs.warnings)


def test_the_responses_share_their_pass_and_a_batch_takes_one_sum(monkeypatch):
    x, y, _ = make(rows=2000, columns=600, count=8, gaps=False)
    passes, add_part = [], DenseMatrix.add_part

    def counted(self, out, factors, rows, index):
        if self.n_rows == len(x) and index is None and factors.linear.shape[1] == len(x) // 4:
            passes.append(len(out))
        add_part(self, out, factors, rows, index)

    monkeypatch.setattr(DenseMatrix, "add_part", counted)
    assert screen_many(x, y, shards=4, pilot_rows=300).rounds == 1
    assert len(passes) == 4 and min(passes) >= 8  # one for each shard
    monkeypatch.setattr(many, "LARGEST_BATCH", 3)
    results = screen_many(x, y, shards=4, pilot_rows=300)
    assert results.rounds == 3
    assert [each.support.tolist() for each in results.values()] == [
        [j, j + 1] for j in range(0, 16, 2)
    ]


def test_a_response_that_fails_is_reported_and_the_others_finish():
    x, y, _ = make("poisson", count=5)
    y[:, 1], y[:, 2], y[7, 3] = 4, np.nan, -1
    before = threading.active_count()
    with pytest.warns(UserWarning, match="no model for"):
        results = screen_many(x, y, "poisson", refine=True)
    assert list(results) == ["y0", "y4"] and results[4].support.tolist() == [8, 9]
    assert "constant" in results.failed["y1"] and "every row" in results.failed["y2"]
    assert "row 7" in results.failed["y3"] and "no model for 'y3'" in str(results)
    with pytest.raises(KeyError, match="constant"):
        results["y1"]
    with pytest.raises(InputError, match="no model could be fitted; for 'y0'"):
        screen_many(x, y[:, 1:3], "poisson")
    for thread in threading.enumerate():
        if thread.name.endswith("(run)"):
            thread.join(5)
    assert threading.active_count() <= before


@pytest.mark.parametrize("columns", [60, 700])
def test_a_bad_predictor_fails_only_the_responses_that_have_its_row(columns):
    x, y, _ = make(columns=columns, count=2, gaps=False)
    x[400, 30], y[400, 1] = np.inf, np.nan
    with pytest.warns(UserWarning, match="row 400, column 30"):
        assert list(screen_many(x, y, shards=5, pilot_rows=50)) == ["y1"]


def test_frames_names_and_lists_of_shards():
    x, y, _ = make()
    table = (
        pd.DataFrame(x).add_prefix("g").assign(a=y[:, 0], b=y[:, 1], kind=np.tile(list("uv"), 250))
    )
    named = screen_many(table, ["b", "a"], refine=True)
    assert {key: each.names for key, each in named.items()} == {
        "b": ["g2", "g3"],
        "a": ["g0", "g1"],
    }
    predictors, responses = table.drop(columns=["a", "b"]), table[["b", "a"]]
    halves = [predictors[:200], predictors[200:]], [responses[:200], responses[200:]]
    for other in (
        screen_many(predictors, responses, refine=True),
        screen_many(*halves, refine=True),
    ):
        assert_allclose(other.predict(table), named.predict(table), atol=1e-8)
    assert_allclose(named.predict(table)[:, 1], named["a"].predict(table))
    frame = named.to_frame()
    assert frame["response"].tolist() == ["b", "b", "a", "a"] and set(frame["name"]) == {
        "g0",
        "g1",
        "g2",
        "g3",
    }
    with pytest.raises(InputError, match="3 responses, but 2 statuses"):
        screen_many(x, np.abs(y), "cox", status=np.ones((500, 2)))
    with pytest.raises(TypeError, match="colour"):
        screen_many(x, y, colour=1)


def test_trials_for_all_or_for_each():
    rng = np.random.default_rng(0)
    x, trials = rng.standard_normal((300, 20)), rng.integers(1, 9, (300, 2))
    y = rng.binomial(trials, 1 / (1 + np.exp(-x[:, :2])))
    results = screen_many(x, y, "binomial", trials=trials, refine=True)
    for j in range(2):
        assert_same(results[j], screen(x, y[:, j], "binomial", trials=trials[:, j], refine=True))
    shared = screen_many(x, y, "binomial", trials=np.full(300, 8), refine=True)
    assert_same(shared[1], screen(x, y[:, 1], "binomial", trials=np.full(300, 8), refine=True))


@pytest.mark.parametrize("role", ["response", "trials"])
def test_a_word_among_counts_is_refused_as_in_a_separate_run(role):
    x, y, _ = make("binomial", rows=40, gaps=False)
    given = {"response": y.astype(str), "trials": np.full(y.shape, "5.00")}
    given[role][7] = "five"
    y, trials = given.values()
    message = f"X: row 7: the {role} must be a number, not 'five'"
    with pytest.raises(InputError, match=message):
        screen(x, y[:, 0], "binomial", trials=trials[:, 0])
    with pytest.raises(InputError, match=message):
        screen_many(x, y, "binomial", trials=trials)


def test_a_response_with_an_integer_name_is_found_by_it():
    x, y, _ = make(rows=100, count=4, gaps=False)
    y[:, 3] = 1
    with pytest.warns(UserWarning, match="no model for '30'"):
        results = screen_many(x, pd.DataFrame(y, columns=[10, "y10", "y20", 30]))
    assert results[10] is results["10"] and results[np.int64(20)] is results["y20"]
    with pytest.raises(KeyError, match="30 has no result"):
        results[30]
    with pytest.raises(KeyError) as caught:
        results[40]
    assert caught.value.args == (40,)


def test_a_routine_note_comes_last_even_if_all_models_share_it():
    x, y, _ = make("binomial", rows=100, count=2, gaps=False)
    x[0, 0], y[:, 1] = np.nan, np.arange(100) > 94
    warnings = screen_many(x, y, "binomial", missing="drop").warnings
    assert warnings[0].startswith("'y1': ") and warnings[-1].startswith("dropped 1 of 100 rows")


def test_a_response_named_like_its_event_keeps_its_warning():
    x, labels = make(rows=90)[0], np.tile(["a", "b", "c"], 30)
    results = screen_many(x, {"a": labels, "other": labels}, "binomial", event="a")
    assert any("against the rest" in note for note in results["a"].warnings)


def test_results_are_saved_loaded_and_pickled_whole(tmp_path):
    x, y, _ = make()
    y[:, 2] = 1
    with pytest.warns(UserWarning):
        results = screen_many(x, y, refine=True)
    results.save(path := tmp_path / "all.json")
    for other in (Results.load(path), pickle.loads(pickle.dumps(results))):
        assert str(other) == str(results) and other.failed == results.failed
        assert np.array_equal(other.predict(x), results.predict(x))
    with pytest.raises(InputError, match=r"Results\.load"):
        Result.load(path)
    results[0].save(tmp_path / "one.json")
    with pytest.raises(InputError, match=r"Result\.load"):
        Results.load(tmp_path / "one.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"results": []}))
    with pytest.raises(InputError, match="damaged"):
        Results.load(path)


def test_a_checkpoint_resumes_the_whole_set(tmp_path):
    x, y, _ = make("binomial")
    options = {"refine": True, "shards": 2, "checkpoint": tmp_path / "saved"}
    first = screen_many(x, y, "binomial", **options)
    files = sorted((tmp_path / "saved").iterdir())
    files[0].unlink()
    files[1].write_bytes(files[1].read_bytes()[:-5])
    again = screen_many(x, y, "binomial", **options)
    resumed = [each.settings["resumed_rounds"] for each in again.values()]
    assert resumed == [0, first[1].rounds - 2, first[2].rounds - 1]
    for key in first:
        assert_same(again[key], first[key])
    with pytest.raises(InputError, match="is a folder"):
        screen_many(x, y, "binomial", refine=True, checkpoint=files[2])


@pytest.fixture
def genotypes(tmp_path):
    """A .bed with missing calls, and three traits in another order, with PLINK's missing values."""
    rng = np.random.default_rng(3)
    counts = rng.binomial(2, 0.3, (602, 700)).astype(float)
    traits = counts[:, [5, 15, 25]] + rng.standard_normal((602, 3))
    counts[rng.random(counts.shape) < 0.03], traits[rng.random(traits.shape) < 0.1] = np.nan, -9
    people = [f"s{at}" for at in range(602)]
    table = pd.DataFrame({"FID": people, "IID": people, **dict(zip("ABC", traits.T, strict=True))})
    table[::-1].to_csv(tmp_path / "traits.txt", sep="\t", index=False)
    return write_bed(tmp_path / "g", counts), tmp_path / "traits.txt"


@pytest.mark.parametrize("flags", [[], ["--refine"]])
def test_genotypes_on_three_ranks_give_the_separate_runs(genotypes, tmp_path, flags):
    bed, traits = genotypes
    words = ["screen", bed, "--family", "gaussian", "--pilot-rows", 200, *flags, "--out"]
    run = run_on_ranks(*words, tmp_path / "all.json", "--responses", traits, ranks=3)
    assert run.returncode == 0, run.stderr
    results = Results.load(tmp_path / "all.json")
    assert [each.names for each in results.values()] == [["rs5"], ["rs15"], ["rs25"]]
    assert "+rs15" in run.stdout
    run = run_in_process("predict", tmp_path / "all.json", bed, "--out", tmp_path / "all.csv")
    assert run.returncode == 0, run.stderr
    for key, ours in results.items():
        assert not run_in_process(
            *words, tmp_path / "one.json", "--response", f"{traits}:{key}", "--missing", "drop"
        ).returncode
        assert_same(ours, Result.load(tmp_path / "one.json"))
        run_in_process("predict", tmp_path / "one.json", bed, "--out", tmp_path / "one.csv")
        predicted = pd.read_csv(tmp_path / "all.csv")[f"mean_{key}"]
        assert_allclose(predicted, pd.read_csv(tmp_path / "one.csv")["mean"], atol=1e-6)


def test_a_tables_own_columns_with_a_status_each_and_a_failure_on_one_rank(tmp_path):
    x, y, status = make("cox")
    y[450, 2] = -1
    table = pd.DataFrame(
        np.hstack([y, status, x]), columns=[*"abcABC", *(f"g{j}" for j in range(60))]
    )
    table.to_csv(tmp_path / "t.csv", index=False)
    words = [
        "screen",
        tmp_path / "t.csv",
        "--family",
        "cox",
        "--refine",
        "--out",
        tmp_path / "r.json",
    ]
    run = run_on_ranks(*words, "--responses", "a-c", "--status", "A,B,C", ranks=3)
    assert run.returncode == 0 and "no model for 'c'" in run.stderr and "line 452" in run.stderr
    results = Results.load(tmp_path / "r.json")
    assert results["b"].n_columns == 60
    assert_same(
        results["b"], screen(x, y[:, 1], "cox", status=status[:, 1], refine=True, missing="drop")
    )
    for flags, cause in {
        ("--responses", "a,b", "--response", "c"): "not both",
        ("--responses", "a,b", "--status", "A", "--covariates", "b"): "cannot be the covariate",
        ("--responses", "a,a", "--status", "A"): "comes twice",
        ("--responses", "a,z", "--status", "A"): "--responses 'z' is neither",
    }.items():
        run = run_in_process(*words, *flags)
        assert run.returncode == 2 and cause in run.stderr, run.stderr


def test_shuffled_shards_are_not_paired_with_responses_by_position(tmp_path):
    x, y, _ = make()
    np.savez(tmp_path / "d.npz", X=x, y=y[:, 0])
    np.save(tmp_path / "all.npy", y)
    words = ["--family", "gaussian", "--responses", tmp_path / "all.npy"]
    assert not run_in_process("screen", tmp_path / "d.npz", *words).returncode
    run_in_process("shard", tmp_path / "d.npz", "--shards", 2, "--out", tmp_path / "shards")
    run = run_in_process("screen", tmp_path / "shards", *words)
    assert run.returncode == 2 and "shuffled" in run.stderr


ON_RANKS = """
import numpy as np, dvs_mpi
from unittest.mock import patch
from mpi4py import MPI
from dvs_mpi.solvers.refine import driver
comm, rng = MPI.COMM_WORLD, np.random.default_rng(0)
x = rng.standard_normal((900, 40))
y = x[:, :6] + rng.standard_t(2, (900, 6))
y[:300, 1] = np.nan  # so that rank 0 has no rows of it
mine = slice(300 * comm.rank, 300 * comm.rank + 300)
with patch.object(driver, "refine", wraps=driver.refine) as refine:
    results = dvs_mpi.screen_many(x[mine], y[mine], refine=True, comm=comm)
assert refine.call_count == 2, refine.call_count
for j, ours in enumerate(results.values()):
    theirs = dvs_mpi.screen(x[mine], y[mine, j], refine=True, missing="drop", comm=comm)
    assert ours.support.tolist() == theirs.support.tolist() == [j]
    assert np.allclose(ours.coef, theirs.coef) and sorted(ours.warnings) == sorted(theirs.warnings)
"""


def test_the_ranks_share_the_refinements():
    run = exec_on_ranks(ON_RANKS, ranks=3)
    assert run.returncode == 0, run.stderr
