"""A model for each class against the rest."""

import numpy as np
import pandas as pd
import pytest
from helpers import run_in_process, run_on_ranks
from numpy.testing import assert_allclose

from dvs_mpi import DVSSelector, InputError, Results, screen, screen_many
from dvs_mpi.cli.plot_several import draw_several


def make(count=4, rows=1200, seed=0):
    """Column j marks class j, and the rows are sorted by class."""
    rng = np.random.default_rng(seed)
    x, classes = rng.standard_normal((rows, 50)), np.arange(rows) * count // rows
    x[np.arange(rows), classes] += 2.5
    return x, classes


def test_each_class_gets_the_model_of_its_event():
    x, classes = make()
    labels = np.array(["T 10", "T 2", "b", "NK"])[classes]
    results = screen_many(x, labels, "binomial", refine=True)
    assert list(results) == ["b", "NK", "T 2", "T 10"] and results.warnings == ()
    for label, ours in results.items():
        theirs = screen(x, labels, "binomial", event=label, refine=True)
        assert ours.support.tolist() == theirs.support.tolist() and ours.event == label
        assert_allclose(ours.coef, theirs.coef)
    alone = np.column_stack([each.predict(x) for each in results.values()])
    assert_allclose(results.predict(x), alone / alone.sum(axis=1, keepdims=True))
    assert (results.predict_class(x) == labels).mean() > 0.85
    assert np.isfinite(results.predict(-1e4 * np.abs(x))).all()


def test_what_is_no_class_is_refused():
    x, classes = make()
    with pytest.raises(InputError, match="too many distinct values"):
        screen_many(x, x[:, 0], "binomial")
    with pytest.raises(InputError, match="event does not go with"):
        screen_many(x, classes, "binomial", event=1)
    with pytest.raises(InputError, match="not for classes"):
        screen_many(x, x[:, :2]).predict_class(x)


def test_the_command_line_on_ranks_that_each_lack_some_classes(tmp_path):
    x, classes = make()
    pd.DataFrame(x).add_prefix("g").assign(type=classes + 9).to_csv(
        data := tmp_path / "t.csv", index=False
    )
    words = [
        "screen",
        data,
        "--response",
        "type",
        "--each-class",
        "--out",
        out := tmp_path / "r.json",
    ]
    run = run_on_ranks(*words, "--family", "binomial", ranks=3)
    assert run.returncode == 0 and "+g3" in run.stdout, run.stderr
    results = Results.load(out)
    assert list(results) == [9, 10, 11, 12] and results.rounds == 1
    assert not run_in_process("predict", out, data, "--out", tmp_path / "p.csv").returncode
    predicted = pd.read_csv(tmp_path / "p.csv")
    assert_allclose(predicted.filter(like="probability_"), results.predict(x))
    assert predicted["class"].tolist() == results.predict_class(x).tolist()
    assert not run_in_process("plot", out, "--out", tmp_path / "p.png").returncode
    assert "needs the binomial family" in run_in_process(*words, "--family", "poisson").stderr


def test_the_plot_names_thirty_classes_and_marks_each_ones_column():
    x, classes = make(30, 3000)
    results = screen_many(x, classes, "binomial", k=1)
    (axes,) = draw_several(results).axes
    assert [label.get_text() for label in axes.get_yticklabels()] == [f"{j} (1)" for j in range(30)]
    assert axes.collections[0].get_offsets().tolist() == [[j, j] for j in range(30)]


def test_the_selector_keeps_the_union():
    x, classes = make()
    for selector, y in (
        (DVSSelector(refine=True), np.array(list("abcd"))[classes]),
        (DVSSelector(refine=True), pd.Series(classes, dtype="category")),
        (DVSSelector("binomial", refine=True), classes),
    ):
        assert selector.fit(x, y).get_support(indices=True).tolist() == [0, 1, 2, 3]
        assert len(selector.result_) == 4 and selector.transform(x).shape == (1200, 4)
