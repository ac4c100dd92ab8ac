"""Sums over intervals of a sequence without any subtraction: a disjoint sparse table.

A difference of two running sums loses a small interval beside a huge term. Here level l cuts the
sequence into blocks of 2^l places, and holds the running sums outward from each block's middle.
Every interval spans the middle of one block, and so is the sum of two such *nodes*.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi.matrix import kernels


class Intervals:
    """For a sequence of `width` terms, and intervals that each lie within one of some parts.

    The first `width` nodes are the terms themselves. Each part is padded to a power of two, and the
    longest come first, so that a level need only cover the parts that are long enough for it.
    """

    def __init__(self, firsts: Sequence[int], lengths: Sequence[int], width: int) -> None:
        sizes = 2 ** np.frexp(np.maximum(lengths, 1) - 1)[1].astype(np.intp)
        order = np.argsort(-sizes, kind="stable")
        starts = np.empty_like(sizes)
        starts[order] = np.cumsum(sizes[order]) - sizes[order]
        within = np.arange(sum(lengths)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        self._terms = np.repeat(firsts, lengths) + within
        self._places = np.zeros(width, np.intp)  # of each term, in the padded order
        self._places[self._terms] = np.repeat(starts, lengths) + within
        self._n_places = int(sizes.sum())
        levels = range(1, int(sizes.max()).bit_length())
        self._starts = np.cumsum([0, width, *(sizes[sizes >= 2**at].sum() for at in levels)])
        self.width, self.n_nodes = width, int(self._starts[-1])

    def nodes(self, first: Indices, last: Indices) -> tuple[Indices, Indices]:
        """The two that add up to the interval from `first` to `last`, or one term's own, twice."""
        left, right = self._places[first], self._places[last]
        starts = self._starts[np.frexp(left ^ right)[1]]
        is_one = first == last
        return np.where(is_one, first, starts + left), np.where(is_one, first, starts + right)

    def sums(self, terms: Floats) -> Floats:
        """The nodes' values, (m, n_nodes), for m sequences, (m, width)."""
        nodes, padded = np.empty((self.n_nodes, len(terms))), np.zeros((self._n_places, len(terms)))
        nodes[: self.width], padded[self._places[self._terms]] = terms.T, terms.T[self._terms]
        for half, level in self._levels(nodes):
            level[:] = padded[: len(level)]
            kernels.loops.accumulate_halves(level, half, False)
        return np.ascontiguousarray(nodes.T)

    def spread(self, nodes: Floats) -> Floats:
        """The transpose of `sums`: each term gets the values of all its nodes.

        Those are column-major, and are spoilt.
        """
        terms, padded = nodes.T[: self.width], np.zeros((self._n_places, len(nodes)))
        for half, level in self._levels(nodes.T):
            kernels.loops.accumulate_halves(level, half, True)
            padded[: len(level)] += level
        terms[self._terms] += padded[self._places[self._terms]]
        return terms.T

    def _levels(self, nodes: Floats) -> Iterator[tuple[int, Floats]]:
        """Half of each level's block length, and its part of the `nodes`, (n_nodes, m)."""
        for at, (start, stop) in enumerate(pairwise(self._starts[1:])):
            yield 2**at, nodes[start:stop]
