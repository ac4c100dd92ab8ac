"""The design matrix in every storage, behind one interface."""

from dvs_mpi.matrix.base import (
    BLOCK_VALUES,
    EXACT,
    FINE,
    ROUGH,
    Block,
    Matrix,
    Rows,
    as_indices,
    to_dense,
)
from dvs_mpi.matrix.convert import as_array, as_matrix
from dvs_mpi.matrix.dense import DenseMatrix
from dvs_mpi.matrix.genotype import GenotypeMatrix
from dvs_mpi.matrix.joined import one_below_another, side_by_side
from dvs_mpi.matrix.kernels import KERNEL, add_by_cell, gram, gram_columns
from dvs_mpi.matrix.sparse import SparseMatrix, indicators

__all__ = [
    "BLOCK_VALUES",
    "EXACT",
    "FINE",
    "KERNEL",
    "ROUGH",
    "Block",
    "DenseMatrix",
    "GenotypeMatrix",
    "Matrix",
    "Rows",
    "SparseMatrix",
    "add_by_cell",
    "as_array",
    "as_indices",
    "as_matrix",
    "gram",
    "gram_columns",
    "indicators",
    "one_below_another",
    "side_by_side",
    "to_dense",
]
