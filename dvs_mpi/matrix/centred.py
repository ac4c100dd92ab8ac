"""A matrix in which some columns are measured from a mean for each group of rows."""

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi.matrix.base import Block, Matrix, Rows
from dvs_mpi.matrix.dense import DenseStorage
from dvs_mpi.matrix.joined import side_by_side


def centred(matrix: Matrix, columns: Indices, means: Floats, groups: Indices) -> Matrix:
    """A view in which `columns` are less `means[groups]`. The others keep their own fast pass."""
    if not len(columns):
        return matrix
    changed = _Centred(matrix.take_columns(columns), means, groups)
    if len(columns) == matrix.n_columns:
        return changed
    places = np.arange(matrix.n_columns)
    places[columns] = matrix.n_columns + np.arange(len(columns))
    return side_by_side(matrix, changed).take_columns(places)


class _Centred(DenseStorage):
    def __init__(self, matrix: Matrix, means: Floats, groups: Indices) -> None:
        super().__init__(matrix.n_rows, matrix.n_columns, np.dtype(np.float64), sparse=False)
        self._matrix, self._means, self._groups = matrix, means, groups
        self.by_column = matrix.by_column

    def block(self, rows: Rows, index: Indices | None) -> Block:
        index = np.arange(self.n_columns) if index is None else index
        values = self._matrix.columns(index, rows)
        values -= self._means[self._groups[rows, None], index]
        return values
