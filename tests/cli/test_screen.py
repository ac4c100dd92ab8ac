import json
import os

import numpy as np
import pytest
from helpers import BASEHOCK, make_data, needs_basehock, reference_fit, run_cli, run_in_process

from dvs_mpi.cli.main import COMMANDS

NAMES = ["$a_{b$", "\x1b[31mred", "größe", *(f"v{j}" for j in range(3, 8))]


@pytest.fixture
def table(tmp_path):
    x = make_data("gaussian", 500, 8)[0]
    rng = np.random.default_rng(1)
    weights, years = rng.integers(1, 3, 500), rng.uniform(1, 5, 500)
    y = rng.poisson(years * np.exp(x[:, :3] @ [0.4, -0.4, 0.3]))
    header = ",".join([*NAMES, "claims", "n", "years"])
    values = np.column_stack([x, y, weights, years])
    np.savetxt(
        tmp_path / "t.csv", values, delimiter=",", header=header, comments="", encoding="utf8"
    )
    words = ["--response", "claims", "--weights", "n", "--exposure", "years", "--keep", "v5"]
    fit = reference_fit("poisson", x[:, [0, 1, 2, 5]], y, freq_weights=weights, exposure=years)
    return ["screen", tmp_path / "t.csv", "--family", "poisson", *words], fit


def test_the_demo_reports_the_selected_columns_against_the_true_ones():
    done = run_cli(ranks=5)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Selected columns: [1, 3, 5] (exact)") == 1
    assert "5 shards on 5 ranks" in done.stdout and "1 round," in done.stdout


@needs_basehock
def test_basehock_on_ten_ranks(tmp_path):
    words = "screen", BASEHOCK, "--family", "binomial", "--shards", 10
    done = run_cli(*words, "--out", tmp_path / "r.json", ranks=10)
    assert done.returncode == 0, done.stderr
    result = json.loads((tmp_path / "r.json").read_text())
    assert {355, 3301} <= {entry["index"] for entry in result["selected"]}
    assert np.isfinite([entry["coef"] for entry in result["selected"]]).all()
    assert (result["rounds"], result["event"]) == (1, 2)
    assert "The event is 2" in done.stdout and "--refine" in done.stderr


def test_a_refined_run_with_named_columns_equals_statsmodels(table, tmp_path):
    words, fit = table
    ascii_only = {"PYTHONIOENCODING": "ascii"}
    done = run_cli(*words, "--refine", "--out", tmp_path / "r.json", ranks=2, env=ascii_only)
    assert done.returncode == 0, done.stderr
    result = json.loads((tmp_path / "r.json").read_text())
    assert [entry["name"] for entry in result["selected"]] == [*NAMES[:3], "v5"]
    np.testing.assert_allclose([entry["coef"] for entry in result["selected"]], fit.params[1:])
    np.testing.assert_allclose([e["std_error"] for e in result["selected"]], fit.bse[1:], rtol=1e-5)
    assert "\x1b" not in done.stdout and r"\x1b[31mred" in done.stdout
    assert "v5 (kept)" in done.stdout and "not adjusted for selection" in done.stdout


def test_out_never_replaces_an_input(table):
    words, _ = table
    before = words[1].read_bytes()
    done = run_in_process(*words, "--out", words[1])
    assert done.returncode == 2 and "would overwrite" in done.stderr
    assert words[1].read_bytes() == before


def test_out_writes_through_a_link_and_keeps_it(table, tmp_path):
    os.symlink(tmp_path / "real.json", tmp_path / "link.json")
    assert run_in_process(*table[0], "--out", tmp_path / "link.json").returncode == 0
    assert (tmp_path / "link.json").is_symlink()
    assert json.loads((tmp_path / "real.json").read_text())["family"] == "poisson"


def test_bad_usage_gives_one_line_and_status_2():
    done = run_cli("screen", "data.csv", "--family", "tweedie", ranks=3)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.count("invalid choice: 'tweedie'") == 1


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(command):
    done = run_in_process(command, "--help")
    assert done.returncode == 0 and done.stdout.startswith(f"usage: dvs-mpi {command}")
