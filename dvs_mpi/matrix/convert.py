"""From what a caller hands over to a `Matrix`."""

from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi.errors import InputError
from dvs_mpi.matrix.base import Matrix
from dvs_mpi.matrix.dense import DenseMatrix
from dvs_mpi.matrix.sparse import SparseMatrix
from dvs_mpi.matrix.sparse_input import checked_csr


def as_matrix(matrix: Any, source: str = "X") -> Matrix:
    """Wrap an array, a sparse matrix or anything that NumPy can convert."""
    if isinstance(matrix, Matrix):
        return matrix
    sparse = hasattr(matrix, "tocsr")
    values = matrix if sparse else as_array(matrix, source)
    if values.ndim != 2:
        raise InputError(f"{source}: expected rows by columns, found the shape {values.shape}")
    if values.dtype.kind in "OUS" and not sparse:
        values = _as_numbers(values, getattr(matrix, "columns", None), source)
    if values.dtype.kind not in "biuf":
        raise InputError(f"{source}: the predictors must be real numbers, not {values.dtype}")
    if not sparse:
        return DenseMatrix(values)
    try:
        return SparseMatrix(checked_csr(values))
    except ValueError as error:
        raise InputError(f"{source}: the sparse matrix is damaged: {error}") from error


def as_array(values: Any, source: str) -> np.ndarray:
    """`np.asarray`, which by itself would silently drop a mask."""
    if isinstance(values, np.ndarray) and np.any(getattr(values, "mask", False)):
        raise InputError(f"{source}: masked values are missing values; fill or drop them")
    try:
        return np.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{source}: not an array of numbers ({error})") from error


def _as_numbers(values: np.ndarray, names: Any, source: str) -> Floats:
    numbers = np.empty(values.shape, order="F")
    for j, column in enumerate(values.T):
        try:
            numbers[:, j] = column
        except (TypeError, ValueError) as error:
            name = "" if names is None else f" ({names[j]!r})"
            raise InputError(
                f"{source}, column {j}{name}: not all numbers ({error}); drop the column, or "
                "fill its missing values"
            ) from error
    return numbers
