"""What users stored with the release 44f2ad7 opens whole, and gives what that release gave."""

import json
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT
from numpy.testing import assert_allclose

from dvs_mpi import InputError, Result, screen
from dvs_mpi.cli.main import main
from dvs_mpi.errors import RankError
from dvs_mpi.settings import Settings

STORED = ROOT / "tests" / "stored" / "44f2ad7"
ANSWERS = json.loads((STORED / "answers.json").read_text())
COHORT = pd.read_csv(STORED / "cohort.csv")
FIRST_ROWS = COHORT.head(8)  # those whose predictions are stored


def run(*words):
    assert main(list(map(str, words))) == 0


def unpickled(name):
    return pickle.loads((STORED / f"{name}.pickle").read_bytes())


def assert_holds(now, stored):
    """Every stored value is still there, though an entry may have gained keys."""
    if isinstance(stored, dict):
        for key in stored:
            assert_holds(now[key], stored[key])
    elif isinstance(stored, list):
        for new, old in zip(now, stored, strict=True):
            assert_holds(new, old)
    else:
        assert now == stored


def assert_predictions(path, expected):
    found = pd.read_csv(path).head(len(FIRST_ROWS))
    pd.testing.assert_frame_equal(found, pd.DataFrame(expected), rtol=1e-6)


@pytest.mark.parametrize("name", sorted(path.name for path in STORED.glob("result-*")))
def test_a_result_loses_nothing_when_it_is_saved_again(tmp_path, name):
    path = STORED / name
    result = Result.load(path) if path.suffix == ".json" else unpickled(path.stem)
    result.save(tmp_path / "again.json")
    stored = json.loads(path.with_suffix(".json").read_text())
    assert_holds(json.loads((tmp_path / "again.json").read_text()), stored)
    assert all(column in str(result) for column in result.names) and repr(result)


@pytest.mark.parametrize("name", ANSWERS["results"])
def test_a_result_file_predicts_as_it_did_by_either_route(tmp_path, name):
    path, answers = STORED / f"result-{name}.json", ANSWERS["results"][name]
    result = Result.load(path)
    assert result.names == answers["names"]
    offset = np.log(FIRST_ROWS.years) if answers["exposure"] else None
    assert_allclose(result.predict(FIRST_ROWS, offset=offset), answers["python"], rtol=1e-10)
    exposure = ["--exposure", "years"] if answers["exposure"] else []
    run("predict", path, STORED / "cohort.csv", *exposure, "--out", tmp_path / "p.csv")
    assert_predictions(tmp_path / "p.csv", answers["command"])


@pytest.mark.parametrize("name", ["groups", "survival", "terms"])
def test_a_pickled_result_predicts_as_it_did(name):
    predicted = unpickled(f"result-{name}").predict(FIRST_ROWS)
    assert_allclose(predicted, ANSWERS["results"][name]["python"], rtol=1e-10)


def test_a_pickled_selector_transforms_predicts_and_refits():
    selector, answers = unpickled("selector"), ANSWERS["selector"]
    x = COHORT[selector.feature_names_in_]
    assert selector.get_feature_names_out().tolist() == answers["names"]
    assert selector.transform(x).tolist() == x[answers["names"]].to_numpy().tolist()
    assert_allclose(selector.result_.predict(FIRST_ROWS), answers["python"], rtol=1e-10)
    assert selector.get_params()["knots"] == 4 and "max_k=4" in repr(selector)
    selector.fit(x, COHORT.level, covariates=COHORT[["age"]])
    assert_allclose(selector.result_.predict(FIRST_ROWS), answers["python"], rtol=1e-6)


def test_pickled_settings_and_errors():
    settings, bad_input, failure = unpickled("settings-and-errors")
    assert settings == Settings("cox", refine=True, keep=("a", 2), hold_out=0.25)
    assert isinstance(bad_input, InputError) and str(bad_input) == "bad input"
    assert isinstance(failure, RankError) and str(failure) == "rank 1 failed"


@pytest.mark.parametrize("name", ANSWERS["folders"])
def test_a_shard_folder_gives_the_fit_and_the_predictions_that_it_gave(tmp_path, name):
    answers, out = ANSWERS["folders"][name], tmp_path / "r.json"
    run("screen", STORED / name, "--family", answers["family"], "--refine", "--out", out)
    result = Result.load(out)
    assert result.names == answers["names"]
    assert [site.name for site in result.sites] == answers["sites"]
    assert [effect.label for effect in result.covariates] == answers["covariates"]
    assert result.log_likelihood == pytest.approx(answers["log_likelihood"], rel=1e-8)
    run("predict", out, STORED / name, "--out", tmp_path / "p.csv")
    assert_predictions(tmp_path / "p.csv", answers["command"])


@pytest.mark.parametrize("name", ANSWERS["checkpoints"])
@pytest.mark.parametrize("is_large", [False, True])
def test_a_checkpoint_replays_all_its_rounds(tmp_path, monkeypatch, name, is_large):
    """A round is known by its query's pickle, so moving or renaming a query's class loses it."""
    if is_large:  # a new run would take another course, with rough sums
        monkeypatch.setattr("dvs_mpi.model.preparation.WIDE_COLUMNS", 0)
        monkeypatch.setattr("dvs_mpi.solvers.task.ROUGH_FROM_VALUES", 0)
    answers, out = ANSWERS["checkpoints"][name], tmp_path / "r.json"
    checkpoint = shutil.copy(STORED / f"checkpoint-{name}", tmp_path)
    options = answers["options"].split()
    run("screen", STORED / "cohort.csv", *options, "--checkpoint", checkpoint, "--out", out)
    result = Result.load(out)
    assert result.settings["resumed_rounds"] == answers["rounds"]
    assert result.names == answers["names"]
    assert result.log_likelihood == pytest.approx(answers["log_likelihood"], rel=1e-8)


def test_the_first_checkpoint_replays_all_its_rounds(tmp_path):
    checkpoint = shutil.copy(STORED.parent / "checkpoint-v1", tmp_path)
    table = pd.read_csv(STORED.parent / "table.csv").fillna(0).to_numpy()
    result = screen(table[:, :5], table[:, 5], refine=True, shards=3, checkpoint=checkpoint)
    assert result.settings["resumed_rounds"] == 7
