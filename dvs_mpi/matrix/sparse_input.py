"""Sparse matrices from a caller or a file: checked, and put into the form that the passes read.

SciPy lets anyone replace a matrix's arrays, so they may have any dtype, byte order or strides.
The passes, and SciPy's own conversions, need native values and indices of int32 or int64.
"""

from typing import Any

import numpy as np

from dvs_mpi.matrix.base import Block

LARGEST_INT32 = 2**31 - 1


def checked_csr(matrix: Any) -> Block:
    """A matrix of any SciPy format as a new CSR object. Raises ValueError if it is damaged.

    Arrays that already have the right form are shared, and none is changed. The new object does
    not inherit SciPy's cached flags, such as `has_sorted_indices`, which may be out of date.
    """
    from scipy.sparse import coo_array, dia_array

    check_structure(matrix)
    layout, shape = getattr(matrix, "format", None), matrix.shape
    if layout in ("csr", "csc", "bsr"):
        return _compressed(matrix.data, matrix.indices, matrix.indptr, shape, layout).tocsr()
    if layout == "coo":
        dtype = _index_dtype(matrix.row, shape)
        places = (_plain(matrix.row, dtype), _plain(matrix.col, dtype))
        return coo_array((_values(matrix.data), places), shape=shape).tocsr()
    if layout == "dia":
        # A diagonal outside the matrix holds nothing, and its offset may overflow SciPy's index.
        inside = [-shape[0] < offset < shape[1] for offset in matrix.offsets.tolist()]
        diagonals = (_values(matrix.data[inside]), matrix.offsets[inside].astype(np.int64))
        return dia_array(diagonals, shape=shape).tocsr()
    return checked_csr(matrix.tocsr())


def sparse_matrix(data: Any, indices: Any, indptr: Any, shape: Any, layout: str = "csr") -> Block:
    """A checked CSR or CSC matrix, from a file's arrays."""
    shape = tuple(map(int, shape))
    if data.dtype.kind not in "biuf":
        raise ValueError(f"a sparse matrix of {data.dtype}")
    _check_compressed(len(data), indices, indptr, shape if layout == "csr" else shape[::-1])
    if indptr[-1] != len(data):
        raise ValueError("its pointers do not fit its values")
    return _compressed(data, indices, indptr, shape, layout)


def sparse_dtype(dtype: np.dtype) -> np.dtype:
    """The dtype in which SciPy can hold such values: it has no float16 and no other byte order."""
    native = dtype.newbyteorder("=")
    return np.dtype(np.float32) if native == np.float16 else native


def _compressed(data: Any, indices: Any, indptr: Any, shape: tuple[int, ...], layout: str) -> Block:
    from scipy.sparse import bsr_array, csc_array, csr_array

    build = {"csr": csr_array, "csc": csc_array, "bsr": bsr_array}[layout]
    dtype = _index_dtype(indices, shape)
    return build((_values(data), _plain(indices, dtype), _plain(indptr, dtype)), shape=shape)


def _index_dtype(indices: np.ndarray, shape: tuple[int, ...]) -> np.dtype:
    """Indices of int64 stay so, to spare a copy. Others become int32 where that holds them."""
    if indices.dtype == np.int64 or max(len(indices), *shape) > LARGEST_INT32:
        return np.dtype(np.int64)
    return np.dtype(np.int32)


def _values(data: np.ndarray) -> np.ndarray:
    return _plain(data, sparse_dtype(data.dtype))


def _plain(array: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Of that dtype, contiguous and aligned. It is a copy only where it has to be."""
    return np.require(array, dtype, ["C_CONTIGUOUS", "ALIGNED"])


def check_structure(matrix: Any) -> None:
    """Raises ValueError. SciPy's loops trust the indices, and crash on damaged ones.

    Its own `check_format` exists for three formats only, and may change the matrix.
    """
    layout, shape = getattr(matrix, "format", None), matrix.shape
    if layout in ("csr", "csc", "bsr"):
        if matrix.data.ndim != (3 if layout == "bsr" else 1):
            raise ValueError(f"its values have the shape {matrix.data.shape}")
        if layout == "bsr":
            sides = list(zip(shape, matrix.blocksize, strict=True))
            if any(not side or size % side for size, side in sides):
                raise ValueError("its blocks do not fit its shape")
            shape = tuple(size // side for size, side in sides)
        shape = shape[::-1] if layout == "csc" else shape
        _check_compressed(len(matrix.data), matrix.indices, matrix.indptr, shape)
    elif layout == "coo":
        for index, size in zip((matrix.row, matrix.col), shape, strict=True):
            _check_indices(index, len(matrix.data), size)
    elif layout == "lil":
        lengths = list(map(len, matrix.rows))
        if len(lengths) != shape[0] or lengths != list(map(len, matrix.data)):
            raise ValueError("its rows do not fit its values")
        index = np.array([j for row in matrix.rows for j in row] or np.arange(0))
        _check_indices(index, len(index), shape[1])
    elif layout == "dok" and matrix.nnz:
        for index, size in zip(np.array(list(matrix.keys())).T, shape, strict=True):
            _check_indices(index, len(index), size)
    elif layout == "dia":
        one_for_each = matrix.data.ndim == 2 and matrix.offsets.shape == matrix.data.shape[:1]
        if not one_for_each or matrix.offsets.dtype.kind not in "iu":
            raise ValueError("its offsets do not fit its diagonals")


def _check_compressed(n_values: int, indices: Any, indptr: Any, shape: tuple[int, ...]) -> None:
    if indptr.dtype.kind not in "iu" or indptr.shape != (shape[0] + 1,):
        raise ValueError("its pointers do not fit its shape")
    if indptr[0] != 0 or indptr[-1] > n_values or np.any(indptr[1:] < indptr[:-1]):
        raise ValueError("its pointers do not fit its values")
    _check_indices(indices, n_values, shape[1], used=int(indptr[-1]))


def _check_indices(index: Any, n_values: int, size: int, used: int | None = None) -> None:
    if index.dtype.kind not in "iu" or index.shape != (n_values,):
        raise ValueError(f"it has {n_values} values, but {index.size} indices of {index.dtype}")
    index = index[:used]
    if not len(index):
        return
    lowest, highest = int(index.min()), int(index.max())
    if lowest < 0 or highest >= size:
        outside = lowest if lowest < 0 else highest
        raise ValueError(f"it has the index {outside}, outside 0 to {size - 1}")
