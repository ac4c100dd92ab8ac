"""The design matrix in every storage, behind one interface."""

from dvs_mpi.matrix.base import (
    BLOCK_VALUES,
    Block,
    ColumnSubset,
    DenseMatrix,
    Matrix,
    Rows,
    RowSubset,
    SparseMatrix,
    as_array,
    as_matrix,
    to_dense,
)

__all__ = [
    "BLOCK_VALUES",
    "Block",
    "ColumnSubset",
    "DenseMatrix",
    "Matrix",
    "RowSubset",
    "Rows",
    "SparseMatrix",
    "as_array",
    "as_matrix",
    "to_dense",
]
