from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import FAMILIES, make_data, reference_fit, run_in_process, run_on_ranks
from scipy import sparse

import dvs_mpi
from dvs_mpi import InputError, Result
from dvs_mpi.cli.main import main
from dvs_mpi.study.cases import draw_response

SIZES, TRUE = (300, 500, 6, 400, 250, 350), [3, 17, 30]
LABELS = np.repeat(list("abcdef"), SIZES)
every_family = pytest.mark.parametrize("family", FAMILIES)


def make_sites(family, n_columns=40, seed=0):
    rng = np.random.default_rng(seed)
    tables = [rng.standard_normal((n, n_columns)) + rng.normal(0, 0.7, n_columns) for n in SIZES]
    coef = np.array([1, -1, 1]) * (0.7 if family == "binomial" else 0.35)
    etas = [x[:, TRUE] @ coef + rng.normal() for x in tables]
    responses = [draw_response(family, eta, rng) for eta in etas]
    responses[2][:2] = 0, 1
    return tables, responses


def with_indicators(family, x, y, labels=LABELS):
    design = np.column_stack([labels[:, None] == np.unique(labels), x[:, TRUE]])
    return reference_fit(family, design, y, intercept=False)


@every_family
@pytest.mark.parametrize("way", ["listed", "column", "shuffled", "sparse", "far from zero"])
def test_the_refined_fit_equals_statsmodels_with_indicators(family, way):
    tables, responses = make_sites(family)
    x, y, labels = np.vstack(tables), np.concatenate(responses), LABELS
    if way == "shuffled":
        order = np.random.default_rng(0).permutation(len(y))
        x, y, labels = np.asfortranarray(x[order]), y[order], labels[order]
    x = x + 1000 * (way == "far from zero")
    if way == "listed":
        result = dvs_mpi.screen(tables, responses, family, site_effects=True, refine=True)
    else:
        design = sparse.csr_array(x) if way == "sparse" else x
        result = dvs_mpi.screen(design, y, family, site=labels, shards=4, refine=True)
    fit = with_indicators(family, x, y, labels)
    assert result.support.tolist() == TRUE
    np.testing.assert_allclose(
        [s.intercept for s in result.sites] + [*result.coef], fit.params, 1e-6
    )
    errors = [site.std_error for site in result.sites] + [*result.std_errors]
    np.testing.assert_allclose(errors, fit.bse, rtol=1e-4)
    assert result.log_likelihood == pytest.approx(fit.llf)
    assert [site.n_rows for site in result.sites] == list(SIZES)
    np.testing.assert_allclose([site.mean for site in result.sites], list(map(np.mean, responses)))
    given = np.repeat(range(6), SIZES) if way == "listed" else labels
    np.testing.assert_allclose(result.predict(x, site=given), fit.fittedvalues, 1e-5, 1e-7)


@every_family
@pytest.mark.parametrize("n_columns", [40, 900])
@pytest.mark.parametrize("way", ["listed", "column", "two to a shard"])
def test_one_round_finds_the_columns(family, n_columns, way):
    tables, responses = make_sites(family, n_columns)
    x, y = np.vstack(tables), np.concatenate(responses)
    if way == "listed":
        result = dvs_mpi.screen(tables, responses, family, site_effects=True)
    elif way == "column":
        result = dvs_mpi.screen(x, y, family, site=LABELS, shards=5)
    else:
        xs, ys, sites = (np.array_split(each, 4) for each in (x, y, LABELS))
        result = dvs_mpi.screen(xs, ys, family, site=sites)
    assert (result.support.tolist(), result.rounds) == (TRUE, 1)
    assert not [
        each for each in result.warnings if "refine=True" not in each and "learnt" not in each
    ]
    np.testing.assert_allclose(result.coef, with_indicators(family, x, y).params[6:], rtol=0.15)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("refine", [False, True])
def test_a_site_without_events_is_named_and_changes_nothing(family, refine, tmp_path):
    tables, responses = make_sites(family)
    responses[0][:] = 0
    result = dvs_mpi.screen(tables, responses, family, site_effects=True, refine=refine)
    rest = dvs_mpi.screen(tables[1:], responses[1:], family, site_effects=True, refine=refine)
    assert result.support.tolist() == TRUE and result.rounds == rest.rounds
    np.testing.assert_allclose(result.coef, rest.coef, rtol=1e-6)
    assert any("never varies at the site '0'" in warning for warning in result.warnings)
    result.save(tmp_path / "r.json")
    assert Result.load(tmp_path / "r.json").sites == result.sites
    assert result.sites[0].intercept == -np.inf and not result.predict(tables[0], site=0).any()


@every_family
@pytest.mark.parametrize("refine", [False, True])
def test_unlike_shards_get_the_advice_and_not_that_to_refine(family, refine):
    warnings = dvs_mpi.screen(*make_sites(family), family, refine=refine).warnings
    assert sum("site_effects=True" in each for each in warnings) == 1
    assert not any("refine=True" in each for each in warnings)


@every_family
def test_sorted_or_alike_rows_get_no_such_advice(family):
    x, y, _ = make_data(family, 1200)
    order = np.argsort(y)
    runs = [
        dvs_mpi.screen(x[order], y[order], family, shards=6),
        dvs_mpi.screen(np.split(x[order], 6), np.split(y[order], 6), family),
        dvs_mpi.screen(np.split(x, 40), np.split(y, 40), family),
    ]
    assert not any("site" in warning for result in runs for warning in result.warnings)


@pytest.mark.parametrize("n_columns", [40, 900])
@pytest.mark.parametrize("refine", [False, True])
def test_a_selected_column_in_another_unit_at_one_site_is_named(n_columns, refine):
    tables, responses = make_sites("gaussian", n_columns)
    tables[3][:, 17] /= 10
    tables[4][:, 5] *= 10  # not selected
    result = dvs_mpi.screen(tables, responses, site_effects=True, refine=refine)
    (warning,) = (each for each in result.warnings if "unit" in each)
    assert warning.startswith("column 17 has 0.") and "site '3'" in warning


def test_predict_says_what_it_does_for_a_new_site_or_none():
    tables, responses = make_sites("gaussian")
    frame = pd.DataFrame(np.vstack(tables)).add_prefix("v").assign(clinic=LABELS)
    result = dvs_mpi.screen(frame, np.concatenate(responses), site="clinic", refine=True)
    fit = with_indicators("gaussian", np.vstack(tables), np.concatenate(responses))
    np.testing.assert_allclose(result.predict(frame), fit.fittedvalues)
    level = np.average(fit.params[:6], weights=SIZES)
    for rows, words in [
        (frame.assign(clinic="z"), "no site 'z'"),
        (frame.iloc[:, :-1], "no site was"),
    ]:
        with pytest.warns(UserWarning, match=words):
            np.testing.assert_allclose(
                result.predict(rows), level + frame[result.names] @ result.coef
            )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"site_effects": True}, "X is one table"),
        ({"site_effects": True, "shards": 3}, "X is one table"),
        ({"site": np.arange(600)}, "600 sites in 600 rows"),
        ({"site": [1, 2]}, "the site has the shape"),
        ({"site": "clinic"}, "no one column named 'clinic'"),
        ({"site": [*"ab" * 299, "a", None]}, "row 599: the site is missing"),
        ({"site": [*"ab"] * 300, "intercept": False}, "do not go with leaving it out"),
        ({"site": [*"ab"] * 300, "as_published": True}, "sites do not go with"),
        ({"site": [*"ab"] * 300, "covariates": {"c": [0, 1] * 300}}, "the sites' intercepts"),
    ],
)
def test_what_makes_no_sense_is_refused(options, words):
    x, y, _ = make_data("gaussian")
    with pytest.raises(InputError, match=words):
        dvs_mpi.screen(x, y, **options)


@pytest.fixture
def files(tmp_path, monkeypatch):
    """One file for each site, and one of all rows, with gaps. Returns the fit to the whole rows."""
    monkeypatch.chdir(tmp_path)
    tables, responses = make_sites("poisson")
    frame = pd.DataFrame(np.vstack(tables)).add_prefix("v").assign(y=np.concatenate(responses))
    frame.loc[(LABELS == "f") | (frame.index < 7), "v9"] = np.nan
    for label in "abcdef":
        frame[label == LABELS].to_csv(f"{label}.csv", index=False)
    frame.assign(clinic=LABELS).sample(frac=1, random_state=0).to_csv("all.csv", index=False)
    whole = frame.v9.notna().to_numpy()
    return with_indicators(
        "poisson", frame.to_numpy()[whole], frame.y[whole].to_numpy(), LABELS[whole]
    )


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize(
    "data", [["all.csv", "--site", "clinic"], [*map("{}.csv".format, "abcdef"), "--site-effects"]]
)
def test_the_command_shows_each_site_and_names_an_emptied_one(files, data, ranks):
    words = "--family", "poisson", "--missing", "drop", "--out", "r.json"
    run = run_in_process if ranks == 1 else partial(run_on_ranks, ranks=ranks)
    once = run("screen", *data, *words)
    assert once.returncode == 0, once.stderr
    assert Result.load("r.json").support.tolist() == TRUE
    done = run("screen", *data, *words, "--refine")
    result = Result.load("r.json")
    np.testing.assert_allclose(result.coef, files.params[5:], rtol=1e-6)
    assert [(s.name[0], s.n_rows, s.dropped) for s in result.sites[::5]] == [
        ("a", 293, 7),
        ("f", 0, 350),
    ]
    assert "every row of the site 'f" in done.stderr and "mean response" in done.stdout

    known = data[:1] if len(data) == 3 else ["b.csv"]
    done = run_in_process("predict", "r.json", *known, "--out", "p.csv")
    rows = pd.read_csv(known[0]).assign(mean=pd.read_csv("p.csv")["mean"])
    rows = rows[rows.clinic == "b"] if "clinic" in rows else rows
    np.testing.assert_allclose(np.sort(rows["mean"]), np.sort(files.fittedvalues[293:793]), 1e-5)
    assert ("the fit had no site 'f'" in done.stderr) == (len(data) == 3)


@pytest.mark.parametrize(
    "data", [["all.csv", "--site", "clinic"], [*map("{}.csv".format, "abcde"), "--site-effects"]]
)
def test_a_shard_folder_keeps_the_sites(files, data, capsys):
    assert main(["shard", *data, "--missing", "drop", "--shards", "3", "--out", "parts"]) == 0
    assert main(["screen", "parts", "--family", "poisson", "--refine", "--out", "r.json"]) == 0
    np.testing.assert_allclose(Result.load("r.json").coef, files.params[5:], rtol=1e-6)
    assert main(["predict", "r.json", "parts", "--out", "p.csv"]) == 0
    predicted = np.sort(pd.read_csv("p.csv")["mean"])
    np.testing.assert_allclose(predicted, np.sort(files.fittedvalues), rtol=1e-5)


def test_numeric_labels_and_a_missing_one_in_a_file(tmp_path, capsys):
    x, y, _ = make_data("gaussian")
    frame = (
        pd.DataFrame(x)
        .add_prefix("v")
        .assign(y=y + np.arange(600) % 3, lab=np.arange(600) % 3 + 10)
    )
    words = ["screen", str(tmp_path / "t.csv"), "--family", "gaussian", "--site", "lab"]
    frame.to_csv(words[1], index=False)
    assert main([*words, "--out", str(tmp_path / "r.json")]) == 0
    result = Result.load(tmp_path / "r.json")
    assert ([site.name for site in result.sites], result.n_columns) == (["10", "11", "12"], 40)
    assert np.corrcoef(result.predict(frame), frame.y)[0, 1] > 0.85
    frame.assign(lab=frame.lab.where(frame.index != 4)).to_csv(words[1], index=False)
    assert main(words) == 2
    assert "line 6: column 'lab' is missing" in capsys.readouterr().err


@pytest.mark.parametrize(("rows", "named"), [(20, False), (600, True)])
def test_a_rare_column_may_be_absent_from_a_small_site(rows, named):
    rng = np.random.default_rng(0)
    site = np.repeat(np.arange(4), [700, 700, 700, rows])
    x = (rng.random((len(site), 20)) < 0.03) * 1.0
    x[site == 3, 0] = 0
    result = dvs_mpi.screen(x, 2 * x[:, 0] + rng.normal(size=len(site)), site=site)
    assert result.support.tolist() == [0]
    assert any("is constant at the site" in warning for warning in result.warnings) == named
