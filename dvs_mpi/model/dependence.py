"""Clusters and sampling weights: what the ranks agree on about them.

A cluster's rows may lie on any ranks, and there may be millions of clusters. So each label is
hashed, and the clusters are numbered in the order of their hashes. If there are more than
`MOST_BUCKETS`, several share a number. Clusters that are merged at random are still independent of
each other, so that sums by number stay valid, have a bounded size, and do not depend on the cut.

Sampling weights are scaled to add up to Kish's effective number of rows, (sum w)^2 / sum w^2, and
then multiply the rows' weights. The weighted likelihood's scores then vary about as much as its
Hessian says, whatever scale the weights came in.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dvs_mpi._util.arrays import Indices
from dvs_mpi._util.labels import labels_of
from dvs_mpi.errors import InputError
from dvs_mpi.model.shard import Shard
from dvs_mpi.roles import ROLES

Keys = NDArray[np.uint64]

MOST_BUCKETS = 2**14  # merging more clusters into these changes a standard error by about 0.5%
SAMPLING_ROLES = frozenset(role for role, spec in ROLES.items() if spec.sampling)


@dataclass(frozen=True)
class Dependence:
    """How the user says that the rows differ from a simple random sample."""

    count: float  # of the rows, before the sampling weights
    n_clusters: int = 0  # 0 without clusters; above `MOST_BUCKETS`, an estimate within about 1%
    n_buckets: int = 0  # the clusters' numbers run from 0 to below this
    has_sampling_weights: bool = False
    weighting_effect: float = 1.0  # Kish's design effect: the count over the effective one


class ShardTally(NamedTuple):
    """One shard's part in the agreement."""

    keys: Keys  # the smallest hashes of its clusters: one more than `MOST_BUCKETS` at most
    largest: float  # of its sampling weights
    sums: tuple[float, ...]  # of the powers 0, 1 and 2 of the sampling weights over that one

    @staticmethod
    def of(shard: Shard) -> ShardTally:
        weights = shard.whole_response.weights
        sampling = (
            np.ones(shard.n_rows) if shard.sampling_weights is None else shard.sampling_weights
        )
        counts = (weights > 0) & (sampling > 0)
        keys = label_keys(np.zeros(0, str) if shard.cluster is None else shard.cluster[counts])
        largest = float(sampling[counts].max(initial=0))
        relative = sampling[counts] / largest
        sums = tuple(float(weights[counts] @ relative**power) for power in range(3))
        return ShardTally(np.unique(keys)[: MOST_BUCKETS + 1], largest, sums)


@dataclass(frozen=True)
class Agreement:
    """Every rank derives the same one from all shards' tallies."""

    dependence: Dependence
    keys: Keys
    scale: float  # of the sampling weights

    @staticmethod
    def of(tallies: Sequence[ShardTally], roles: frozenset[str], source: str) -> Agreement:
        if not (largest := max(tally.largest for tally in tallies)):
            raise InputError(f"{source}: every sampling weight is zero")
        count, total, squares = (
            math.fsum(each.sums[power] * (each.largest / largest) ** power for each in tallies)
            for power in range(3)
        )
        keys = np.unique(np.concatenate([tally.keys for tally in tallies]))[: MOST_BUCKETS + 1]
        n_clusters = len(keys)
        if n_clusters == 1:
            raise InputError(
                f"{source}: --cluster has the same label in every row, and one cluster cannot show "
                "how much clusters differ"
            )
        if n_clusters > MOST_BUCKETS:  # hashes are uniform, so the smallest show how dense they are
            n_clusters = max(round(MOST_BUCKETS * 2.0**64 / float(keys[-1])), n_clusters)
        dependence = Dependence(
            count,
            n_clusters,
            min(n_clusters, MOST_BUCKETS),
            "sampling_weights" in roles,
            count * squares / total**2,
        )
        return Agreement(dependence, keys, total / squares / largest)

    def applied(self, shard: Shard) -> Shard:
        """With its clusters numbered, and its sampling weights scaled and among its weights."""
        if shard.cluster is not None:
            shard = replace(shard, cluster=self._numbers(label_keys(shard.cluster)))
        if shard.sampling_weights is None:
            return shard
        scaled = self.scale * shard.sampling_weights
        return replace(
            shard, weights=shard.whole_response.weights * scaled, sampling_weights=scaled
        )

    def _numbers(self, keys: Keys) -> Indices:
        if len(self.keys) > MOST_BUCKETS:
            return (keys % np.uint64(MOST_BUCKETS)).astype(np.intp)
        # A cluster without any weight has no number of its own, and needs none.
        return np.searchsorted(self.keys, keys) % len(self.keys)


def label_keys(labels: np.ndarray) -> Keys:
    """A hash of each label, which depends neither on the array's width nor on a final ".0".

    One file may write a code as 3.0 that another writes as 3.
    """
    words = labels_of(labels)
    words = np.ascontiguousarray(words, words.dtype.newbyteorder("="))
    letters = words.view(np.uint32).reshape(len(words), words.itemsize // 4)
    factors = _mixed(np.arange(1, letters.shape[1] + 1, dtype=np.uint64)) | np.uint64(1)
    lengths, rows = np.count_nonzero(letters, axis=1), np.arange(len(words))
    if letters.shape[1] > 2:
        point, zero = letters[rows, lengths - 2] == ord("."), letters[rows, lengths - 1] == ord("0")
        lengths[point & zero & (lengths > 2)] -= 2
    keys = np.zeros(len(words), np.uint64)
    for at, factor in enumerate(factors):
        keys += np.where(at < lengths, letters[:, at], 0).astype(np.uint64) * factor
    return _mixed(keys)


def _mixed(keys: Keys) -> Keys:
    """SplitMix64's last step, after which every bit depends on every other."""
    keys = (keys ^ keys >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ keys >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return keys ^ keys >> np.uint64(31)
