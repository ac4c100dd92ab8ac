from dataclasses import replace
from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import make_data, run_on_ranks
from numpy.testing import assert_allclose

from dvs_mpi import Result
from dvs_mpi.cli.main import main

NAMES = list("abcde")
X, Y, _ = make_data("poisson", rows=200, columns=5)
FRAME = pd.DataFrame(X, columns=NAMES).assign(y=Y)


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def predict(capsys):
    """The output as a table, or the message if the command is to fail."""

    def predict(*words, fails=False):
        capsys.readouterr()
        status = main(["predict", "r.json", *words])
        out, err = capsys.readouterr()
        assert status == (2 if fails else 0), err
        predict.warnings = err
        return err if fails else pd.read_csv(StringIO(out), dtype={"id": str, "class": str})

    return predict


def fit(*words, family="poisson"):
    assert main(["screen", *words, "--family", family, "--k", "3", "--out", "r.json"]) == 0
    return Result.load("r.json")


def eta(result, x=X):
    return result.intercept + x[:, result.support] @ result.coef


@pytest.fixture
def model():
    FRAME.to_csv("train.csv", index=False)
    return fit("train.csv")


def test_columns_are_matched_by_name(model, predict):
    ids = [f"{at:04d}" for at in range(199)] + ["=1+1"]
    FRAME[model.names[::-1]].assign(who=ids, note=np.nan).to_csv("new.csv", index=False)
    table = predict("new.csv", "--id", "who")
    assert list(table) == ["row", "id", "linear_predictor", "mean"]
    assert table["id"].tolist() == [*ids[:-1], "'=1+1"]
    assert_allclose(table["mean"], np.exp(eta(model)))
    FRAME.drop(columns=model.names[0]).to_csv("new.csv", index=False)
    assert f"lacks the model's '{model.names[0]}'" in predict("new.csv", fails=True)


def test_columns_are_matched_by_position_without_names(model, predict):
    np.save("new.npy", X)
    assert_allclose(predict("new.npy")["linear_predictor"], eta(model))
    FRAME.set_axis([*"vwxzq", "y"], axis=1).to_csv("new.csv", index=False)
    assert_allclose(predict("new.csv", "--by-position")["linear_predictor"], eta(model))
    np.save("new.npy", X[:, :4])
    assert "4 predictors, but the model was fitted to 5" in predict("new.npy", fails=True)


def test_names_on_one_side_only_are_reported(model, predict):
    np.savez("a.npz", X=X, y=Y)
    predict("a.npz")
    assert "it has no column names, so columns are matched by position" in predict.warnings
    result = fit("a.npz")
    assert_allclose(predict("train.csv")["linear_predictor"], eta(result))
    assert "the fit had no column names" in predict.warnings
    for words in (["a.npz"], ["train.csv", "--by-position"]):
        predict(*words)
        assert predict.warnings == ""


def test_another_letter_case_is_another_column(model, predict):
    name = model.names[0]
    FRAME.rename(columns={name: name.upper()}).to_csv("new.csv", index=False)
    message = predict("new.csv", fails=True)
    assert f"lacks the model's '{name}'; did you mean '{name.upper()}'?" in message
    FRAME.assign(T=np.linspace(1, 2, 200)).to_csv("train.csv", index=False)
    result = fit("train.csv", "--exposure", "t")  # the user's own words may be in any case
    FRAME.assign(t=2.0).to_csv("new.csv", index=False)
    assert "fitted with an offset" in predict("new.csv", fails=True)
    FRAME.assign(t=2.0, T=3.0).to_csv("new.csv", index=False)
    assert_allclose(predict("new.csv")["mean"], 3 * np.exp(eta(result)))


@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}])
def test_ids_are_copied_as_written(model, predict, style):
    ids = ["1,001", "1.002", "1 003", "1.50", "007"] * 40
    FRAME.assign(who=ids).to_csv("new.csv", index=False, **style)
    for words in (["new.csv", "--id", "who"], ["train.csv", "--id", "new.csv:who"]):
        table = predict(*words)
        assert table["id"].tolist() == ids
        assert_allclose(table["linear_predictor"], eta(model))


def test_a_response_at_a_position_may_be_there_or_not(predict):
    np.save("train.npy", np.column_stack([Y, X]))
    np.save("new.npy", X)
    result = fit("train.npy", "--response", "0")
    for name in ("train.npy", "new.npy"):
        assert_allclose(predict(name)["linear_predictor"], eta(result))


@pytest.mark.parametrize("labels", [("no", "yes"), ("-1", "1")])
def test_probability_and_class(predict, labels):
    FRAME.assign(y=np.array(labels)[(Y > 1).astype(int)]).to_csv("train.csv", index=False)
    result = fit("train.csv", family="binomial")
    table = predict("train.csv")
    assert_allclose(table["probability"], 1 / (1 + np.exp(-eta(result))))
    assert table["class"].tolist() == [labels[int(value > 0)] for value in eta(result)]


def test_the_offset_is_applied_or_asked_for(predict):
    time = np.linspace(1, 2, 200)
    FRAME.assign(t=time).to_csv("train.csv", index=False)
    result = fit("train.csv", "--exposure", "t")
    FRAME.assign(t=3.0, u=time).to_csv("new.csv", index=False)
    assert_allclose(predict("new.csv")["mean"], 3 * np.exp(eta(result)))
    assert_allclose(predict("new.csv", "--offset", "u")["linear_predictor"], eta(result) + time)
    FRAME.to_csv("bare.csv", index=False)
    assert "fitted with an offset" in predict("bare.csv", fails=True)

    main(["shard", "train.csv", "--exposure", "t", "--shards", "2", "--out", "shards"])
    result = fit("shards")
    table = predict("shards", "--id", "input_row")
    assert_allclose(table["mean"], (time * np.exp(eta(result)))[table["id"].astype(int)])
    assert "fitted with an offset" in predict("bare.csv", fails=True)


def test_missing_values(model, predict):
    name = model.names[0]
    FRAME.assign(**{name: FRAME[name].mask(FRAME.index == 3)}).to_csv("new.csv", index=False)
    message = predict("new.csv", fails=True)
    assert f"line 5: column '{name}' is missing; --missing drop" in message
    assert "--missing mean" not in message
    assert "no column means" in predict("new.csv", "--missing", "mean", fails=True)
    table = predict("new.csv", "--missing", "drop")
    assert_allclose(table["linear_predictor"], np.where(FRAME.index == 3, np.nan, eta(model)))
    result = fit("train.csv", "--missing", "mean")
    filled = X.copy()
    filled[3, NAMES.index(name)] = FRAME[name].mean()
    assert_allclose(predict("new.csv")["linear_predictor"], eta(result, filled))


def test_libsvm_features_keep_their_numbers(predict):
    pairs = (" ".join(f"{at}:{value}" for at, value in enumerate(row)) for row in X)
    Path("train.svm").write_text("".join(f"{y} {p}\n" for y, p in zip(Y, pairs, strict=True)))
    result = fit("train.svm")
    feature = result.support[-1]
    Path("new.svm").write_text(f"{feature}:2\n0 40:1\n")  # no index 0, and a new index
    expected = result.intercept + np.array([2 * result.coef[-1], 0])
    assert_allclose(predict("new.svm")["linear_predictor"], expected)


@pytest.mark.parametrize("data", ["train.csv", "a.parquet", "a.npy"])
def test_a_model_with_no_columns(model, predict, data):
    FRAME.to_parquet("a.parquet")
    np.save("a.npy", X)
    replace(model, support=model.support[:0], coef=model.coef[:0]).save("r.json")
    assert_allclose(predict(data)["linear_predictor"], np.full(200, model.intercept))


def test_refusals(model, predict):
    for path in ("train.csv", "r.json"):
        assert "would overwrite this input" in predict("train.csv", "--out", path, fails=True)
    assert "cannot write" in predict("absent.csv", "--out", "no/out.csv", fails=True)
    fit("train.csv", "--method", "pearson")
    assert "fits no model" in predict("train.csv", fails=True)


def test_under_mpirun_each_row_comes_once_and_in_order(model):
    FRAME[:70].to_csv("1.csv", index=False)
    FRAME[70:].iloc[:, ::-1].to_parquet("2.parquet")
    run = run_on_ranks("predict", "r.json", "1.csv", "2.parquet", ranks=3)
    table = pd.read_csv(StringIO(run.stdout))
    assert table["row"].tolist() == list(range(200))
    assert_allclose(table["linear_predictor"], eta(model))


def test_an_anndata_fits_layer_and_names_are_used_again(predict):
    import anndata

    obs, var = FRAME[["y"]].rename(index=str), pd.DataFrame({"symbol": NAMES}, list("vwxyz"))
    anndata.AnnData(10 * X, obs, var, layers={"scaled": X}).write_h5ad("a.h5ad")
    result = fit("a.h5ad", "--matrix", "scaled", "--names", "symbol")
    assert set(result.names) < set(NAMES)
    assert_allclose(predict("a.h5ad")["linear_predictor"], eta(result))


def test_an_unknown_option_points_to_the_commands_own_help(capsys):
    assert main(["predict", "r.json", "new.csv", "--factor", "ward"]) == 2
    assert "--factor ward (see `dvs-mpi predict --help`)" in capsys.readouterr().err
