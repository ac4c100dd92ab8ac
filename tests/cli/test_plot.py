import numpy as np
import pandas as pd
import pytest
from helpers import make_data, run_in_process

import dvs_mpi
from dvs_mpi._util.figures import save_figure
from dvs_mpi.cli.plot import draw

X, Y, SUPPORT = make_data("binomial")


def test_the_picture_holds_the_criterion_and_the_columns_with_names_as_text(tmp_path):
    names = [rf"$\bad{{{j}$" for j in range(40)]
    result = dvs_mpi.screen(X, Y, "binomial", max_k=6, refine=True, names=names)
    figure = draw(result)
    left, right = figure.axes
    sizes, values = left.lines[0].get_data()
    assert sizes.tolist() == list(range(7)) and np.argmin(values) == 3
    labels = [label.get_text() for label in right.get_yticklabels()]
    bars = dict(zip(labels, (bar.get_width() for bar in right.patches), strict=True))
    assert bars == {
        f"{names[j]} [{j}]": 100 * s for j, s in zip(SUPPORT, result.importance, strict=True)
    }
    assert list(bars.values()) == sorted(bars.values(), reverse=True)
    save_figure(figure, tmp_path / "f.svg")  # fails if a name is parsed as mathematics


@pytest.mark.parametrize(("options", "bars"), [({"k": 0}, 0), ({"method": "pearson", "k": 4}, 4)])
def test_a_result_without_a_path_gets_one_panel(options, bars):
    (axes,) = draw(dvs_mpi.screen(X, Y, "binomial", **options)).axes
    assert len(axes.patches) == bars


def test_the_command_writes_a_picture_and_refuses_an_unknown_ending(tmp_path):
    dvs_mpi.screen(X, Y, "binomial").save(tmp_path / "r.json")
    assert run_in_process("plot", tmp_path / "r.json", "--out", tmp_path / "f.png").returncode == 0
    assert (tmp_path / "f.png").read_bytes().startswith(b"\x89PNG")
    done = run_in_process("plot", tmp_path / "r.json", "--out", tmp_path / "r.json")
    assert done.returncode == 2 and "must end in .png" in done.stderr


def test_a_held_out_model_shows_intervals_and_its_levels_do_not_collide():
    rng = np.random.default_rng(0)
    levels = np.array(["Duplex", "OneFam", "Twnhs", "TwnhsE", "TwoFmCon"])
    x = pd.DataFrame({"a": rng.standard_normal(300), "kind": rng.choice(levels, 300)})
    result = dvs_mpi.screen(x, x.a + rng.standard_normal(300), keep=["kind"], hold_out=0.5)
    panels = {axes.get_title(): axes for axes in draw(result).axes}
    columns, factor = panels["Selected columns"], panels["kind"]
    low, high = result.intervals[0]
    shown = columns.child_axes[0].get_yticklabels()[0].get_text()
    assert shown == f"{result.coef[0]:+.3g} ({low:.3g}, {high:.3g})"
    assert [label.get_rotation() for label in factor.get_xticklabels()] == [90] * 5
