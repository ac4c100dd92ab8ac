"""A refinement that is stopped resumes to the same answer, and only with the same data."""

import fcntl
import json
import shutil

import numpy as np
import pytest
from helpers import ROOT, make_data, make_outcome, run_cli, run_python

import dvs_mpi
from dvs_mpi import InputError, Result
from dvs_mpi.checkpoint.journal import open_journal
from dvs_mpi.model.rounds import Rounds
from dvs_mpi.settings import FAMILY_NAMES

X, Y, _ = make_data("poisson", 900, 60, rho=0.7)
X[:, 7] += 1e6


@pytest.fixture
def path(tmp_path):
    return tmp_path / "rounds"


def refined(path, x=X, y=Y, family="poisson", **options):
    options = {"refine": True, "shards": 3, **options}
    return dvs_mpi.screen(x, y, family, checkpoint=path, **options)


def content(result):
    return [result.coef.tolist(), result.support.tolist(), result.path, result.rounds, result.bytes]


def ends_of_records(path):
    ends = []
    with open_journal(str(path), {}) as journal:
        while journal.peek():
            journal.accept()
            ends.append(journal._end)
    return ends


@pytest.mark.parametrize("family", FAMILY_NAMES)
@pytest.mark.parametrize("options", [{}, {"hold_out": 0.3, "site": np.arange(900) % 3}])
def test_a_file_cut_anywhere_resumes_to_the_same_bits(path, family, options):
    x, y, beside, _ = make_outcome(family, 900, 60)
    options = options | beside
    if family == "gaussian":  # heavy tails, for which the ranks restate their rows
        y += np.random.default_rng(0).standard_t(1.5, 900)
    whole = refined(path, x, y, family, **options)
    plain = refined(None, x, y, family, **options)
    assert content(whole)[:3] == content(plain)[:3] and whole.rounds == plain.rounds + 1
    saved, ends = path.read_bytes(), ends_of_records(path)
    assert len(ends) > 3
    for kept in {1, 2, len(ends) // 2, len(ends)}:
        torn = 60 * (kept % 2)  # a record that a kill has cut short
        path.write_bytes(saved[: ends[kept - 1] + torn])
        resumed = refined(path, x, y, family, **options)
        assert content(resumed) == content(whole) and resumed.warnings == whole.warnings
        assert resumed.settings["resumed_rounds"] == kept - 1
        assert path.read_bytes() == saved


def test_saved_rounds_take_no_pass_over_the_rows(path, monkeypatch):
    refined(path)
    passes, usual = [], Rounds._add_up
    monkeypatch.setattr(Rounds, "_add_up", lambda *words: passes.append(usual(*words)))
    assert refined(path).rounds > len(passes) == 1


def changed(values, place, by):
    values = values.copy()
    values[place] += by
    return values


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gamma": 1.0}, "other settings: gamma was 0.5, and is now 1.0"),
        ({"family": "gaussian"}, "other settings: family"),
        ({"x": X[1:], "y": Y[1:]}, "other data: they had 900 rows"),
        ({"x": changed(X, (800, 59), 1e-4)}, "other data: column 59 differs"),
        ({"x": np.c_[X[:, :59], X[::-1, 59]]}, "other data: column 59 differs"),
        ({"y": changed(Y, 899, 1)}, "other data: the response"),
        ({"weights": changed(np.ones(900), 5, 1)}, "other data"),
        ({"offset": changed(np.zeros(900), 5, 0.1)}, "other data"),
        ({"shards": 2}, "other pilot rows"),
    ],
)
def test_other_data_or_settings_are_refused_and_the_file_is_kept(path, change, message):
    refined(path)
    saved = path.read_bytes()
    with pytest.raises(InputError, match=message):
        refined(path, **change)
    assert path.read_bytes() == saved


def test_shards_that_have_traded_their_responses_are_other_data(path):
    x, y = np.split(X, 3), np.split(Y, 3)
    refined(path, x, [y[0], y[2], y[1]])
    with pytest.raises(InputError, match="other data: the response"):
        refined(path, x, y)


def test_other_groups_are_refused(path):
    refined(path, groups=np.arange(60) // 2)
    assert refined(path, groups=np.arange(60) // 2).settings["resumed_rounds"]
    with pytest.raises(InputError, match="other groups"):
        refined(path, groups=np.arange(60) // 3)


def test_a_cox_model_of_whole_terms_resumes_and_knows_its_terms(path):
    x, y, beside, _ = make_outcome("cox", 600, 12)
    x[:, 10:] = np.arange(1200).reshape(600, 2) // 7 % 3
    given = {"x": x, "y": y, "family": "cox", "factors": [11], "smooth": [0], **beside}
    given["groups"] = {2: "a", 3: "a"}
    whole = refined(path, **given)
    path.write_bytes(path.read_bytes()[: ends_of_records(path)[3]])
    resumed = refined(path, **given)
    np.testing.assert_equal(content(resumed)[:2], content(whole)[:2])
    assert resumed.settings["resumed_rounds"] == 3 and resumed.rounds == whole.rounds
    status = beside["status"].astype(int)
    for change, message in [
        ({"factors": [10]}, "other settings: factors"),
        ({"smooth": [1]}, "other settings: smooth"),
        ({"knots": 4}, "other settings: knots"),
        ({"status": changed(status, 5, 1) % 2}, "other data: the response, status"),
        ({"y": changed(y, 5, 0.01)}, "other data: the response"),
        ({"x": changed(x, (0, 11), 1)}, "other data: column .*11"),
        ({"x": changed(x, (0, 11), 5)}, "other data: they had .* columns"),
    ]:
        with pytest.raises(InputError, match=message):
            refined(path, **given | change)


def test_rounds_that_another_solver_asked_for_are_not_used(path, monkeypatch):
    refined(path)
    monkeypatch.setattr("dvs_mpi.solvers.one_round.pilot.PRIOR_INFORMATION", 5.0)
    resumed = refined(path)
    assert content(resumed)[:3] == content(refined(None))[:3]
    assert resumed.settings["resumed_rounds"] == 0 and "another course" in resumed.warnings[-1]


def test_a_damaged_round_is_taken_again_with_a_warning(path):
    whole = refined(path)
    saved = bytearray(path.read_bytes())
    saved[ends_of_records(path)[2] - 20] ^= 1
    path.write_bytes(saved)
    resumed = refined(path)
    assert content(resumed) == content(whole)
    assert (
        "only 1 of the checkpoint's rounds were used, since it is damaged" in resumed.warnings[-1]
    )


def test_other_files_are_left_alone(path):
    later = json.dumps({"format": "dvs_mpi checkpoint", "format_version": 2})
    for text, message in [("a,b\n1,2\n", "not a checkpoint"), (later, "version 2, but")]:
        path.write_text(text)
        with pytest.raises(InputError, match=message):
            refined(path)
        assert path.read_text() == text
    with pytest.raises(InputError, match="needs refine"):
        refined(path, refine=False)


def test_two_runs_do_not_share_a_checkpoint(path):
    refined(path)
    with open(path) as file, pytest.raises(InputError, match="another run is using"):
        fcntl.flock(file, fcntl.LOCK_EX)
        refined(path)


def test_a_stored_checkpoint_opens_and_knows_its_data(path):
    """Its rounds serve for as long as the solver asks what it asked then."""
    stored = ROOT / "tests" / "stored" / "checkpoint-v1"
    shutil.copy(stored, path)
    assert len(ends_of_records(path)) == 8
    table = np.genfromtxt(stored.with_name("table.csv"), delimiter=",", filling_values=0)[1:]
    x, y = table[:, :5], table[:, 5]
    with pytest.raises(InputError, match="other data: column 1 differs"):
        refined(path, changed(x, (0, 1), 1), y, "gaussian")
    expected = refined(None, x, y, "gaussian")
    np.testing.assert_allclose(refined(path, x, y, "gaussian").coef, expected.coef, rtol=1e-7)


def test_after_sigterm_other_ranks_and_another_kernel_resume(tmp_path):
    np.savez(tmp_path / "data.npz", X=X, y=Y)
    words = ["screen", "data.npz", "--family", "poisson", "--refine", "--pilot-rows", "300"]
    words += ["--checkpoint", "rounds", "--out", "r.json"]
    stop = """
import os, signal, sys
from dvs_mpi.cli.main import main
from dvs_mpi.model.rounds import Rounds
usual = Rounds.ask
def ask(self, *words):
    if self.traffic[0] == 3:
        os.kill(os.getpid(), signal.SIGTERM)
    return usual(self, *words)
Rounds.ask = ask
sys.exit(main())
"""
    stopped = run_python("-c", stop, *words, ranks=2, cwd=tmp_path)
    assert stopped.returncode != 0 and "the same command resumes from rounds" in stopped.stderr
    assert sorted(each.name for each in tmp_path.iterdir()) == ["data.npz", "rounds"]
    done = run_cli(*words, ranks=3, cwd=tmp_path, env={"DVS_MPI_KERNEL": "numpy"})
    assert done.returncode == 0 and "2 rounds came from the checkpoint" in done.stderr, done.stderr
    result, expected = Result.load(tmp_path / "r.json"), refined(None, shards=1, pilot_rows=300)
    assert result.support.tolist() == expected.support.tolist()
    np.testing.assert_allclose(result.coef, expected.coef, rtol=1e-7)
