"""The kernel changes how fast a run is, and not what it finds."""

from functools import partial

import numpy as np
import pytest
from bed_reader import to_bed
from helpers import make_data, run_cli, run_in_process
from scipy import sparse

import dvs_mpi
from dvs_mpi._util import workers
from dvs_mpi.matrix import KERNEL, kernels


def write_dense(x):
    np.save("x.npy", x.astype(np.float32))
    return "x.npy"


def write_sparse(x):
    sparse.save_npz("x.npz", sparse.csr_array(np.where(abs(x) > 0.7, x, 0)))
    return "x.npz"


def write_genotypes(x):
    gaps = np.random.default_rng(0).random(x.shape) < 0.02
    to_bed("x.bed", np.where(gaps, np.nan, np.digitize(x, [-0.5, 0.5])))
    return "x.bed"


@pytest.mark.parametrize(
    ("write", "family", "flags"),
    [
        (write_dense, "gaussian", []),
        (write_dense, "poisson", ["--refine"]),
        (write_sparse, "binomial", ["--refine"]),
        (write_genotypes, "gaussian", ["--refine"]),
    ],
)
def test_the_twin_selects_the_same_columns(write, family, flags, tmp_path, monkeypatch):
    best = next(iter(kernels.available()))
    if best == "numpy":
        pytest.skip("the kernel is not compiled")
    monkeypatch.chdir(tmp_path)
    x, y, true = make_data(family, rows=900, columns=150)
    np.save("y.npy", y)
    words = ["screen", write(x), "--response", "y.npy", "--family", family, "--shards", 3, *flags]
    for name in (best, "numpy"):
        start = run_in_process if name == KERNEL else partial(run_cli, env={kernels.VARIABLE: name})
        run = start(*words, "--out", f"{name}.json")
        assert run.returncode == 0, run.stderr
    compiled, twin = (dvs_mpi.Result.load(f"{name}.json") for name in (best, "numpy"))
    assert (compiled.kernel, twin.kernel) == (best, "numpy")
    assert compiled.support.tolist() == twin.support.tolist()
    assert set(true) <= set(twin.support)
    np.testing.assert_allclose(compiled.coef, twin.coef, rtol=1e-6)


def test_a_result_names_its_kernel_and_so_does_its_file(tmp_path):
    result = dvs_mpi.screen(*make_data("gaussian")[:2])
    result.save(tmp_path / "result.json")
    assert result.kernel == dvs_mpi.Result.load(tmp_path / "result.json").kernel == KERNEL


@pytest.mark.parametrize("options", [{}, {"refine": True}, {"as_published": True}])
def test_threads_change_no_bit_of_a_whole_run(options, monkeypatch):
    monkeypatch.setattr(kernels, "VALUES_PER_THREAD", 1000)
    x, y, _ = make_data("binomial", rows=900, columns=150)
    results = []
    for threads in (1, 3):
        with workers.limited_to(threads):
            results.append(dvs_mpi.screen(x, y, "binomial", shards=3, max_k=6, **options))
    assert results[0].path == results[1].path
    assert results[0].coef.tolist() == results[1].coef.tolist()
