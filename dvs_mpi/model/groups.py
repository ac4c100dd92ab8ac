"""Which of some columns belong together, arranged to work on all groups of one width at once."""

from dataclasses import dataclass

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices, Mask


@dataclass(frozen=True)
class Groups:
    """Over places in a list of columns. A column that stands alone is a group of one."""

    first: Indices  # of each one's group
    widths: Indices
    blocks: tuple[Indices, ...] = ()  # for each width from 2 on: (groups, width)

    @staticmethod
    def singles(count: int) -> Groups:
        return Groups(np.arange(count), np.ones(count, np.intp))

    @staticmethod
    def of(labels: Indices) -> Groups:
        _, first, which, counts = np.unique(labels, True, True, True)
        first, widths = first[which], counts[which]
        order = np.argsort(first, kind="stable")
        blocks = (
            order[widths[order] == d].reshape(-1, d) for d in sorted(set(counts.tolist()) - {1})
        )
        return Groups(first, widths, tuple(blocks))

    @property
    def leads(self) -> Mask:
        return self.first == np.arange(len(self.first))

    def averaged(self, values: Floats) -> Floats:
        """For each column, the mean over its group."""
        if not self.blocks:
            return values
        return np.bincount(self.first, values)[self.first] / self.widths


def diagonal_blocks(matrix: Floats, index: Indices) -> Floats:
    """(groups, width, width), for one of `Groups.blocks`."""
    return matrix[index[:, :, None], index[:, None, :]]
