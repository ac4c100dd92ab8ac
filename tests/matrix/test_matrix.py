import tracemalloc

import numpy as np
import pytest
from scipy import sparse

import dvs_mpi
from dvs_mpi.matrix import GenotypeMatrix, as_matrix, side_by_side

X = np.random.default_rng(0).poisson(0.5, (60, 12)).astype(np.float32)


def test_repeated_sparse_entries_add_up_and_the_input_is_untouched():
    matrix = sparse.csr_array(([1.0, 2.0], [0, 0], [0, 2]), shape=(1, 2))
    out = np.zeros((2, 2))
    as_matrix(matrix).add_sums(out, np.ones((1, 1)), np.ones(1), None)
    assert out.tolist() == [[3, 0], [9, 0]]
    assert matrix.nnz == 2


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "lil", "dok", "dia"])
def test_every_sparse_format_is_read(layout):
    matrix = as_matrix(sparse.csr_array(X).asformat(layout))
    np.testing.assert_array_equal(matrix.columns(np.arange(12)), X)


def put(name, at, value):
    return lambda matrix: getattr(matrix, name).__setitem__(at, value)


def shorten(name):
    return lambda matrix: setattr(matrix, name, getattr(matrix, name)[:-1])


COMPRESSED_DAMAGE = [
    put("indices", 3, 10**6),
    put("indices", 3, -1),
    put("indptr", 2, 10**6),
    put("indptr", 0, -5),
    put("indptr", -1, 10**6),
    *map(shorten, ("indptr", "indices", "data")),
]


@pytest.mark.parametrize(
    ("layout", "damage"),
    [
        *((layout, damage) for layout in ("csr", "csc", "bsr") for damage in COMPRESSED_DAMAGE),
        ("coo", put("row", 3, 10**6)),
        ("coo", put("col", 3, -1)),
        ("coo", shorten("data")),
        ("lil", lambda matrix: matrix.rows[0].__setitem__(0, 10**6)),
        ("lil", lambda matrix: matrix.data[0].extend([1.0] * 1000)),
        ("dia", shorten("offsets")),
    ],
)
def test_a_damaged_sparse_matrix_is_refused(layout, damage):
    matrix = sparse.csr_array(X).asformat(layout)
    damage(matrix)
    with pytest.raises(dvs_mpi.InputError, match="X: the sparse matrix is damaged"):
        dvs_mpi.screen(matrix, np.arange(60.0))


def test_a_copy_is_private_and_as_large_as_promised():
    index, csr, packed = np.array([5, 2]), sparse.csr_array(X), np.zeros((12, 15), np.uint8)
    for matrix, source, arrays in (
        (as_matrix(X), X, lambda copy: [copy.matrix]),
        (as_matrix(csr), csr.data, lambda c: [c.matrix.data, c.matrix.indices, c.matrix.indptr]),
        (GenotypeMatrix(packed, 60), packed, lambda copy: [copy.packed]),
    ):
        for view in (matrix, matrix.take_columns(index)):
            held = arrays(view.in_memory())
            assert view.nbytes == sum(array.nbytes for array in held)
            assert not np.shares_memory(held[0], source)


def test_only_matrices_of_the_same_height_stand_side_by_side():
    with pytest.raises(ValueError, match="60 rows cannot stand beside 59"):
        side_by_side(as_matrix(X), as_matrix(X[1:]))


@pytest.fixture(scope="module", params=["uint8", "float32", "sparse"])
def wide_shard(request):
    rng = np.random.default_rng(0)
    x = (rng.integers(0, 50, (1500, 8000), dtype=np.uint8) == 0).astype(np.uint8)
    y = 5.0 * x[:, 3] + rng.normal(size=1500)
    return sparse.csr_array(x) if request.param == "sparse" else x.astype(request.param), y


@pytest.mark.parametrize("setting", [{}, {"refine": True}, {"as_published": True}])
def test_screening_makes_no_whole_copy_of_a_shard(wide_shard, setting):
    tracemalloc.start()
    result = dvs_mpi.screen(*wide_shard, max_k=3, **setting)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.support.tolist() == [3]
    assert peak < 1500 * 8000 * 1.5  # a float32 copy would take 4 bytes a value


def test_a_very_wide_sparse_matrix_gives_scipys_sums():
    rng = np.random.default_rng(0)
    places = rng.integers(0, 300, 400_000), rng.integers(0, 2**18, 400_000)
    x = sparse.csr_array((rng.normal(size=400_000), places), shape=(300, 2**18))
    linear, out = rng.random((4, 300)), np.ones((5, 2**18))
    as_matrix(x).add_sums(out, linear, linear[0], None)
    np.testing.assert_allclose(out - 1, [*(linear @ x), linear[0] @ x**2], atol=1e-12)
