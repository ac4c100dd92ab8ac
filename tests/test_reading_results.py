"""Alternatives, importance, the table and `predict`."""

import re
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import FAMILIES, ROOT, make_data, reference_fit
from scipy import sparse

import dvs_mpi
from dvs_mpi import InputError, Result
from dvs_mpi.cli.plot import draw
from dvs_mpi.study.cases import draw_response

every_family = pytest.mark.parametrize("family", FAMILIES)


def with_proxies(family, n_true, n_rows=3000):
    """The first two true columns have a copy, a mirrored copy, and noisier and noisier proxies."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((n_rows, 400))
    for first, column in ((300, 0), (310, 1)):
        x[:, first], x[:, first + 1] = x[:, column], 5 - 2 * x[:, column]
        for at, spread in enumerate([0.03, 0.1, 0.15, 0.3, 0.6, 1.5], first + 2):
            x[:, at] = x[:, column] + spread * x[:, at]
    size = {"gaussian": 0.2, "binomial": 0.6, "poisson": 0.15}[family]
    return x, draw_response(family, x[:, :n_true] @ np.full(n_true, size), rng)


@every_family
@pytest.mark.parametrize("n_true", [3, 45])
def test_alternatives_are_the_exchanges_that_cost_little(family, n_true):
    x, y = with_proxies(family, n_true)
    result = dvs_mpi.screen(x, y, family, shards=4, refine=True)
    support, best = result.support.tolist(), result.log_likelihood
    group = {
        j: [column, *range(first, first + 8)]
        for first, column in ((300, 0), (310, 1))
        for j in (column, *range(first, first + 8))
    }
    assert sum(j in group for j in support) == 2
    for j, listed, correlations in zip(
        support, result.alternatives, result.alternative_correlations, strict=True
    ):
        assert set(listed) <= set(group.get(j, ())) - {j}
        for other in set(group.get(j, ())) - {j}:
            cost = (
                best - reference_fit(family, x[:, [other if i == j else i for i in support]], y).llf
            )
            assert (other in listed) == (cost < 4) or abs(cost - 4) < 0.5, (j, other, cost)
        expected = [np.corrcoef(x[:, j], x[:, other])[0, 1] for other in listed]
        np.testing.assert_allclose(
            correlations, expected, atol=1e-9 if family == "gaussian" else 0.02
        )
    assert dvs_mpi.screen(x, y, family, shards=4).alternatives is None


@every_family
def test_importance_is_the_deviance_that_only_that_column_explains_in_any_unit(family):
    x, _, support = make_data(family, 3000, rho=0.5)
    y = draw_response(family, x[:, support] @ [0.3, -0.6, 0.45], np.random.default_rng(1))
    whole = reference_fit(family, x[:, support], y)
    drops = [reference_fit(family, x[:, np.delete(support, at)], y).deviance for at in range(3)]
    for setting in ({"refine": True}, {"shards": 4}):
        result = dvs_mpi.screen(x * np.geomspace(1e-4, 1e4, 40), y, family, **setting)
        np.testing.assert_allclose(
            result.importance, (np.array(drops) - whole.deviance) / whole.null_deviance, rtol=0.2
        )
        assert result.explained == pytest.approx(
            1 - whole.deviance / whole.null_deviance, abs=1e-9 if setting.get("refine") else 0.01
        )
        assert result.to_frame()["index"].tolist() == support[[1, 2, 0]].tolist()


def test_a_separating_column_does_not_look_unimportant():
    x, y, _ = make_data("binomial", 800, 30)
    x[:, 1] = (y == 1) & (np.arange(800) % 2 == 0)
    result = dvs_mpi.screen(x, y, "binomial", refine=True)
    assert (
        result.separating == (1,)
        and result.importance[result.support == 1] > result.importance.max() / 2
    )


@every_family
def test_predict_gives_the_fitted_means_for_arrays_frames_and_sparse_rows(family):
    x, y, support = make_data(family)
    frame, offset = pd.DataFrame(x).add_prefix("v"), np.linspace(-0.3, 0.3, 600)
    frame["kind"] = np.where(np.arange(600) % 3, "a", "b")
    result = dvs_mpi.screen(
        frame.iloc[:, :-1], y, family, offset=offset, covariates=frame[["kind"]], refine=True
    )
    fit = reference_fit(
        family, np.column_stack([x[:, support], frame.kind == "b"]), y, offset=offset
    )
    assert result.terms == [*result.names, "kind"]
    for rows in (x, sparse.csr_array(x), frame[result.names[::-1]]):
        predicted = result.predict(rows, offset=offset, covariates={"kind": frame.kind.to_numpy()})
        np.testing.assert_allclose(predicted, fit.fittedvalues, rtol=1e-6)
    np.testing.assert_allclose(
        result.predict(frame.iloc[:, ::-1], offset=offset), fit.fittedvalues, 1e-6
    )


def test_predict_refuses_what_it_would_get_wrong():
    x, y, support = make_data("gaussian")
    frame = pd.DataFrame(x).add_prefix("v")
    result, name = dvs_mpi.screen(frame, y, offset=np.full(600, 0.1)), f"v{support[0]}"
    faults = {
        "fitted with an offset": (frame, None),
        "39 predictors": (x[:, 1:], 0),
        f"lacks the model's '{name}'": (frame.rename(columns={name: name.upper()}), 0),
        "more than one column": (pd.concat([frame, frame[name]], axis=1), 0),
        f"row 0: column '{name}' is missing": (frame.assign(**{name: np.nan}), 0),
        "600 rows, but the offset": (frame, [1, 2]),
    }
    for words, (rows, offset) in faults.items():
        with pytest.raises(InputError, match=words):
            result.predict(rows, offset=offset)
    with pytest.raises(InputError, match="fits no model"):
        dvs_mpi.screen(x, y, method="pearson", k=2).predict(x)
    assert np.ptp(dvs_mpi.screen(frame, y, k=0).predict(frame)) == 0


@pytest.mark.parametrize("k", [0, None])
def test_every_field_survives_the_file_and_the_same_text_is_printed(k, tmp_path):
    x, y = with_proxies("gaussian", 3)
    x[:, 7], y[5] = np.arange(3000) == 5, 40
    options = {"site": np.arange(3000) % 2, "names": [f"w{j}" for j in range(400)], "k": k}
    for more in ({"hold_out": 0.2}, {}):
        result = dvs_mpi.screen(x, y, refine=True, **options, **more)
        result.save(tmp_path / "r.json")
        again = Result.load(tmp_path / "r.json")
        for field in fields(Result):
            np.testing.assert_equal(getattr(again, field.name), getattr(result, field.name))
        assert str(again) == str(result) and len(result.to_frame()) == len(result.support)
    assert "Warning: turned away: column 7 ('w7')" in str(result)
    assert k == 0 or re.search(r"w3\d\d \(-?1.00\)", str(result))


@pytest.mark.parametrize(
    "path", sorted((ROOT / "tests/stored").glob("result-v*.json")), ids=lambda p: p.name
)
def test_a_stored_result_prints_and_plots(path):
    result = Result.load(path)
    assert all(name in str(result) for name in result.names)
    assert sorted(result.to_frame().name) == sorted(result.names)
    assert len(draw(result).axes[-1].patches) == len(result.support)


def test_an_absent_intercept_is_no_alternative(tmp_path):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 5))
    x[:, 0] = 1
    result = dvs_mpi.screen(x, 3 + rng.normal(size=300), intercept=False, refine=True)
    assert (result.support.tolist(), result.alternatives) == ([0], ((),))
    result.save(tmp_path / "result.json")
    assert Result.load(tmp_path / "result.json").alternatives == ((),)


@pytest.mark.parametrize(("level", "spread"), [(0, 1), (0, 3), (40, 0), (-25, 2)])
@pytest.mark.parametrize("refine", [False, True])
def test_an_offset_gets_no_credit_in_what_is_explained(level, spread, refine):
    rng = np.random.default_rng(0)
    x, offset = rng.standard_normal((4000, 20)), spread * rng.standard_normal(4000)
    y = rng.logistic(x[:, 0] + offset - 5) > 0
    result = dvs_mpi.screen(x, y, "binomial", offset=offset + level, shards=2, refine=refine)
    null, fit = (
        sm.GLM(y, design, sm.families.Binomial(), offset=offset).fit().deviance
        for design in (np.ones(4000), sm.add_constant(x[:, 0]))
    )
    assert result.explained == pytest.approx(1 - fit / null, abs=1e-5 if refine else 5e-3)
