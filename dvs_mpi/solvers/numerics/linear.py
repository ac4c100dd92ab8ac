"""Small positive semi-definite systems, whatever the columns' units, and singular or not."""

from contextlib import suppress

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi.model.groups import Groups, diagonal_blocks

# A column counts as a combination of others when they leave less than this share of its square.
COLLINEAR = 1e-9
DAMPING = 1e-13  # on a unit diagonal: enough to solve a singular system, too little to bias one
CHOLESKY_FROM = 100  # columns; fewer are not worth the import of SciPy


def unit_diagonal(matrix: Floats) -> tuple[Floats, Floats]:
    """The matrix scaled to a unit diagonal (zero rows stay zero), and the scales."""
    diagonal = matrix.diagonal()
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    unit = matrix / scale
    unit /= scale[:, None]
    return unit, scale


def solve(matrix: Floats, right: Floats) -> Floats:
    """`inverse(matrix) @ right`."""
    unit, scale = unit_diagonal(matrix)
    unit.flat[:: len(unit) + 1] = 1 + DAMPING
    return (np.linalg.solve(unit, (right.T / scale).T).T / scale).T


def invert(matrix: Floats) -> Floats:
    return solve(matrix, np.eye(len(matrix)))


def solve_definite(matrix: Floats, right: Floats | None) -> Floats:
    """`solve`, or without `right` `invert`, by Cholesky's method if the matrix is large."""
    if len(matrix) >= CHOLESKY_FROM:
        from scipy.linalg import lapack

        factor, fault = lapack.dpotrf(matrix.T, lower=True)
        if not fault and right is not None:
            return lapack.dpotrs(factor, right, lower=True)[0]
        if not fault:
            lower = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
            return lower + np.tril(lower, -1).T
    return invert(matrix) if right is None else solve(matrix, right)


def block_gains(slopes: Floats, blocks: Floats) -> Floats:
    """`slope @ inverse(block) @ slope / 2` for a stack of blocks with diagonals of up to 1."""
    damped = blocks + COLLINEAR * np.eye(blocks.shape[-1])
    return 0.5 * np.abs((slopes * np.linalg.solve(damped, slopes[..., None])[..., 0]).sum(axis=-1))


def block_ranks(blocks: Floats) -> Indices:
    """The rank of each of a stack of Gram matrices with diagonals of up to 1."""
    width = blocks.shape[-1]
    with suppress(np.linalg.LinAlgError):  # full ranks are usual, and this shows them sooner
        np.linalg.cholesky(blocks - COLLINEAR * np.eye(width))
        return np.full(blocks.shape[:-2], width)
    return np.count_nonzero(np.linalg.eigvalsh(blocks) > COLLINEAR, axis=-1)


def removal_costs(coef: Floats, inverse: Floats, groups: Groups) -> Floats:
    """For each coefficient, half of Wald's statistic for its whole group."""
    errors = np.sqrt(np.abs(inverse.diagonal()))
    costs = 0.5 * (coef / errors) ** 2
    for index in groups.blocks:
        blocks = diagonal_blocks(inverse, index) / errors[index, None] / errors[index][:, None]
        costs[index] = block_gains(coef[index] / errors[index], blocks)[:, None]
    return costs


def whitener(matrix: Floats, diagonal: Floats | None = None) -> Floats:
    """W such that `W.T @ W` inverts the matrix, leaving out the directions it barely has.

    A matrix that is a difference should be judged against the `diagonal` it was taken from.
    """
    scale = unit_diagonal(matrix if diagonal is None else np.diag(diagonal))[1]
    values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
    present = values > COLLINEAR
    return (vectors[:, present] / np.sqrt(values[present])).T / scale


def left_over(diagonal: Floats, explained: Floats) -> Floats:
    """Each column's curvature given others, whose whitened Hessian rows are `explained`.

    It is infinite for a column that is a combination of them, so that it gains nothing.
    """
    left = diagonal - np.einsum("ij,ij->j", explained, explained)
    return np.where(left > COLLINEAR * diagonal, left, np.inf)


def with_least_eigenvalue(matrix: Floats, floor: float) -> Floats:
    """The nearest matrix that has no smaller one."""
    with suppress(np.linalg.LinAlgError):
        np.linalg.cholesky(matrix - floor * np.eye(len(matrix)))
        return matrix
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, floor)) @ vectors.T


def independent(matrix: Floats) -> Indices:
    """The columns of a Gram matrix that are not combinations of earlier ones."""
    rest = unit_diagonal(matrix)[0]
    with suppress(np.linalg.LinAlgError):
        if np.all(np.linalg.cholesky(rest).diagonal() ** 2 > COLLINEAR):
            return np.arange(len(rest))
    found = []
    for j in range(len(rest)):
        if rest[j, j] > COLLINEAR:
            found.append(j)
            rest[j:, j:] -= np.outer(rest[j:, j], rest[j, j:] / rest[j, j])
    return np.array(found, dtype=np.intp)
