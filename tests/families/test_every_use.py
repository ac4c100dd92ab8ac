"""The families beyond the paper's, with each storage, option and command."""

import csv
import json

import numpy as np
import pandas as pd
import pytest
from helpers import make_outcome, run_on_ranks, write_bed
from scipy import sparse

import dvs_mpi
from dvs_mpi.cli.main import main
from dvs_mpi.study.cases import draw_outcome

pytestmark = pytest.mark.parametrize(
    "family", ["negative-binomial", "gamma", "cox", "single-index"]
)


@pytest.mark.parametrize("refine", [False, True])
def test_rare_and_skewed_columns_are_not_selected_by_chance(family, refine):
    x, y, extra, _ = make_outcome(family, 1500, 600, size=0)
    for design in (sparse.csr_array((x > 2.9) * 1.0), np.exp(1.5 * x)):
        assert not len(dvs_mpi.screen(design, y, family, shards=4, refine=refine, **extra).support)


@pytest.mark.parametrize("refine", [False, True])
def test_with_a_factor_a_curve_covariates_and_sites(family, refine):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((2400, 30))).add_prefix("g")
    site, level, sex = rng.integers(0, [3, 4, 2], (2400, 3)).T
    frame = frame.add(site, axis=0).assign(
        arm=np.array(list("abcd"))[level], age=rng.normal(size=2400)
    )
    eta = 0.4 * frame.g3 + 0.6 * (level == 2) + np.cos(2 * frame.age) / 2 + 0.3 * sex - site
    y, status = draw_outcome(family, eta.to_numpy(), rng)
    given = {"site": site, "covariates": {"sex": sex}, "smooth": ["age"], "status": status}
    result = dvs_mpi.screen(frame, y, family, shards=3, refine=refine, **given)
    assert result.terms == ["g3", "arm", "age", "sex"]
    predicted = np.log(result.predict(frame, site=site, covariates={"sex": sex}))
    assert np.corrcoef(predicted[site == 1], eta[site == 1])[0, 1] > 0.95


def test_held_out_intervals_hold_the_truth_and_the_result_file_is_whole(family, tmp_path):
    x, y, extra, support = make_outcome(family, 2000)
    result = dvs_mpi.screen(x, y, family, shards=2, hold_out=0.4, keep=[39], **extra)
    assert result.support.tolist() == [*support, 39]
    assert (result.p_values < 1e-4).tolist() == [True, True, True, False]
    assert result.held_out_explained == pytest.approx(result.explained, rel=0.3)
    if family != "single-index":
        errors = (result.coef - [0.5, -0.5, 0.4, 0]) / np.diff(result.intervals)[:, 0]
        assert np.abs(errors).max() < 0.75
    result.save(tmp_path / "fit.json")
    again = dvs_mpi.Result.load(tmp_path / "fit.json")
    assert str(again) == str(result) and np.array_equal(again.predict(x), result.predict(x))
    assert (
        ("hazard ratio" in str(result))
        == ("hazard_ratio" in result.to_frame())
        == (family == "cox")
    )


def test_genotypes_on_three_ranks_give_one_process_s_answer(family, tmp_path):
    rng = np.random.default_rng(1)
    counts = rng.binomial(2, 0.3, (900, 60))
    y, status = draw_outcome(family, (counts[:, [4, 40]] - 0.6) @ [0.8, -0.7], rng)
    order = np.argsort(y)
    counts, y, status = counts[order], y[order], None if status is None else status[order]
    bed, out = write_bed(tmp_path / "g", counts), tmp_path / "fit.json"
    words = ["--family", family, "--refine", "--out", out]
    for name, values in (("response", y), ("status", status)):
        if values is not None:
            np.save(tmp_path / name, values)
            words += [f"--{name}", tmp_path / f"{name}.npy"]
    done = run_on_ranks("screen", bed, *words, ranks=3)
    assert done.returncode == 0, done.stderr
    ours, alone = (
        dvs_mpi.Result.load(out),
        dvs_mpi.screen(counts, y, family, status=status, refine=True),
    )
    assert ours.support.tolist() == alone.support.tolist() == [4, 40]
    assert ours.coef == pytest.approx(alone.coef, rel=1e-6)
    assert ours.log_likelihood == pytest.approx(alone.log_likelihood, abs=1e-6)


def test_simulate_screen_predict_and_plot(family, tmp_path):
    folder, fit, table, image = (str(tmp_path / n) for n in ("data", "fit.json", "p.csv", "p.png"))
    size = ["--rows", "1500", "--columns", "40", "--shards", "3"]
    assert main(["simulate", "--case", "3.2", "--family", family, *size, "--out", folder]) == 0
    assert main(["screen", folder, "--family", family, "--out", fit]) == 0
    truth, result = json.loads((tmp_path / "data/truth.json").read_text()), dvs_mpi.Result.load(fit)
    assert (truth["family"], truth["support"]) == (family, result.support.tolist())
    assert (
        main(["predict", fit, folder, "--out", table]) == main(["plot", fit, "--out", image]) == 0
    )
    with open(table) as file:
        heading, *rows = csv.reader(file)
    assert heading[-1] == {"cox": "relative_hazard", "single-index": "median"}.get(family, "mean")
    x = np.vstack([np.load(path) for path in sorted((tmp_path / "data").glob("*X.npy"))])
    assert [float(row[-1]) for row in rows] == pytest.approx(result.predict(x))
