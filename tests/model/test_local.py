import numpy as np
import pytest
from helpers import likelihood, make_data
from scipy import sparse

from dvs_mpi.matrix import DenseMatrix
from dvs_mpi.model.local import LocalRows


def read(rows, columns):
    return np.vstack([table.x for table in rows.tables(np.array(columns))])


@pytest.mark.parametrize("budget", [0, 3000, 20_000, 10**6])
@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sparse.csr_matrix])
def test_any_columns_come_out_right_within_any_budget(budget, form):
    x, y, _ = make_data("gaussian", 100, 60)
    x[np.abs(x) < 1] = 0
    rows = LocalRows([likelihood("gaussian", form(x[s]), y[s]) for s in np.s_[:30, 30:]], budget)
    rng, with_ones = np.random.default_rng(0), np.column_stack([x, np.ones(100)])
    for _ in range(30):
        columns = rng.permutation(np.arange(-1, 60))[: rng.integers(1, 25)]
        np.testing.assert_array_equal(read(rows, columns), with_ones[:, columns])
        assert rows.cached_bytes <= budget


def test_a_column_is_gathered_from_the_design_once(monkeypatch):
    x, y, _ = make_data("gaussian", 100, 60)
    rows, gathered = LocalRows([likelihood("gaussian", x, y)], 10**6), []
    original = DenseMatrix._gathered

    def spy(matrix, span, index, dtype):
        gathered.extend(index.tolist() if matrix.n_columns == 60 else [])
        return original(matrix, span, index, dtype)

    monkeypatch.setattr(DenseMatrix, "_gathered", spy)
    for columns in ([3, 9, 4], [9, 3], [4, 50, -1], [50, 3, 7]):
        read(rows, columns)
    assert sorted(gathered) == [3, 4, 7, 9, 50]


def test_sparse_columns_are_kept_sparse():
    x = sparse.random(5000, 200, 0.01, format="csr", random_state=0)
    rows = LocalRows([likelihood("gaussian", x, np.arange(5000.0))], 10**9)
    read(rows, list(range(100)))
    assert 0 < rows.cached_bytes < 5000 * 100 * 8 / 20
