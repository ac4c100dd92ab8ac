"""The times of the events in each stratum, on which all ranks agree, and a row's place in them."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi._util.quantiles import SUMMARY_POINTS, Quantiles
from dvs_mpi.families.cox import round_off
from dvs_mpi.model.shard import Shard
from dvs_mpi.model.sites import by_label


def finer_at_ends(shares: Floats) -> Floats:
    """Chebyshev's spacing, from an even one between 0 and 1.

    Rows with extreme hazards have the first and the last events. If those are tied with others,
    the coefficient of a skewed column shrinks, at worst to nearly nothing.
    """
    return (1 - np.cos(np.pi * shares)) / 2


def event_times(shard: Shard, exact: bool) -> Iterator[tuple[str, Quantiles]]:
    """All of them, or some quantiles, by the site's label, which is empty without sites.

    There are none unless the shard has a status.
    """
    if shard.status is not None and shard.n_rows:
        events = shard.whole_response.weights * shard.status
        shares = finer_at_ends(np.linspace(0, 1, SUMMARY_POINTS))
        for name, rows in by_label(shard):
            times = Quantiles.of(shard.response[rows], events[rows])
            yield "" if shard.site is None else name, times if exact else times.thinned_to(shares)


def merged_times(parts: Sequence[Mapping[str, Quantiles]]) -> dict[str, Quantiles]:
    """Every shard's `event_times`. Times that differ only by round-off become the least of them."""
    by_site: dict[str, list[Quantiles]] = {}
    for part in parts:
        for name, times in part.items():
            by_site.setdefault(name, []).append(times)
    return {name: _tied(times) for name, times in by_site.items()}


def _tied(parts: list[Quantiles]) -> Quantiles:
    times = parts[0] if len(parts) == 1 else Quantiles.merged(parts)
    if len(times.values) < 2:
        return times
    firsts = np.flatnonzero(np.diff(times.values, prepend=-np.inf) > round_off(times.values))
    return Quantiles(times.values[firsts], np.add.reduceat(times.weights, firsts))


class Timeline:
    """Increasing times for each stratum, laid end to end.

    A stratum has a cell for each of its times, after a first one for what comes before them all.
    """

    def __init__(self, times: Sequence[Floats]) -> None:
        counts = [len(each) for each in times]
        self._is_one = len(times) == 1
        self._keys = self._keys_of(np.repeat(np.arange(len(times)), counts), np.concatenate(times))

    def reached(self, strata: Indices, times: Floats) -> Indices:
        """The cell of the last time that is no later than each of these, but for round-off."""
        keys = self._keys_of(strata, times + round_off(times))
        return strata + self._keys.searchsorted(keys, "right")

    def passed(self, strata: Indices, times: Floats) -> Indices:
        """The cell of the last time that is strictly earlier than each of these."""
        return strata + self._keys.searchsorted(self._keys_of(strata, times), "left")

    def _keys_of(self, strata: Indices, times: Floats) -> np.ndarray:
        """Complex numbers sort by their real part, and then by the other."""
        return times if self._is_one else np.column_stack([strata, times]).view(complex)[:, 0]


def cell_bounds(times: Sequence[Floats]) -> list[int]:
    """Of a `Timeline`: each stratum's first cell, and then the number of cells."""
    return np.cumsum([0, *(len(each) + 1 for each in times)]).tolist()


def strata_of(shard: Shard) -> Indices:
    """Once its sites are numbered."""
    return np.zeros(shard.n_rows, np.intp) if shard.site is None else shard.site
