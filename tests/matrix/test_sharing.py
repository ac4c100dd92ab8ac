"""Passes that are made together give each problem the sums of its own rows, origin and fills."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from dvs_mpi.matrix import EXACT, ROUGH, GenotypeMatrix, as_matrix
from dvs_mpi.matrix.genotype import NO_CALL, pack
from dvs_mpi.matrix.sharing import Pass, sharing_passes

STORAGES = {
    "rows": as_matrix,
    "float32 columns": lambda x: as_matrix(np.asfortranarray(x, np.float32)),
    "sparse": lambda x: as_matrix(sparse.csr_array(x)),
    "packed": lambda x: GenotypeMatrix(pack(np.nan_to_num(x.T, nan=NO_CALL)), len(x)),
}


@pytest.mark.parametrize("precision", [EXACT, ROUGH])
@pytest.mark.parametrize("own_fills", [False, True])
@pytest.mark.parametrize("name", STORAGES)
def test_against_numpy(name, own_fills, precision, monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.choice([0, 1, 2, np.nan], (403, 70), p=[0.4, 0.3, 0.25, 0.05])
    matrix, works, checks = STORAGES[name](x), [], []
    view = matrix.filled(fill := rng.integers(0, 9, 70) / 4)
    for at in range(5):
        if own_fills:
            view = matrix.filled(fill := rng.integers(0, 9, 70) / 4)
        rows = np.flatnonzero(rng.random(403) < 0.95) if at else np.arange(403)
        linear = rng.standard_normal((1 + at % 2, len(rows)))
        square = rng.random(len(rows)) if at != 3 else None
        origin = rng.random(70) * (rng.random(70) < 0.5) if at != 2 else None
        z = np.where(np.isnan(x), fill, x)[rows] - (0 if origin is None else origin)
        expected = np.vstack([linear @ z, *([] if square is None else [square @ z**2])])
        arguments = np.zeros_like(expected), linear, square, origin, precision
        works.append(lambda part=view.take_rows(rows), own=arguments: part.add_sums(*own))  # noqa: B008
        checks.append((arguments[0], expected))
    made, run = [], Pass.run
    monkeypatch.setattr("dvs_mpi.matrix.sharing.run_pass", lambda each: made.append(run(each)))
    *fine, failure = sharing_passes([*works, lambda: 1 / 0])
    assert fine == [None] * 5 and isinstance(failure, ZeroDivisionError)
    assert len(made) == (5 if own_fills and name != "packed" else 1)
    for ours, expected in checks:
        assert_allclose(ours, expected, atol=0.05 if precision else 1e-9)
