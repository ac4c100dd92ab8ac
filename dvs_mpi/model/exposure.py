"""How much of the baseline hazard each row meets, and the sums over risk sets that go with that.

Time is cut into *cells*, which are numbered through all strata. Without entry times, a row meets
the cumulative hazard at the end of its cell, and is at risk in that cell and all earlier ones.

With entry times it meets an interval of cells, and a share of one at each end. So a baseline then
holds each cell's own hazard, and a row has a few nodes of `Intervals`, with a share of each.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi.families import Response
from dvs_mpi.families.cox import PlacedResponse, placed
from dvs_mpi.matrix.intervals import Intervals
from dvs_mpi.model.local import LocalRows

NEVER_AT_RISK = -1e4  # as a log hazard: finite, yet no event is expected


def with_spans(
    response: PlacedResponse, entry: Floats, exit: Floats, intervals: Intervals
) -> PlacedResponse:
    """`entry` and `exit` count cells, in fractions. A row's first node is its own cell."""
    entry_cells, exit_cells = np.ceil(entry).astype(np.intp), np.ceil(exit).astype(np.intp)
    n_between = exit_cells - entry_cells - 1
    first, last = (np.where(n_between > 0, each, 0) for each in (entry_cells + 1, exit_cells - 1))
    nodes = response.cells, entry_cells, *intervals.nodes(first, last)
    at_ends = exit - np.maximum(entry, exit_cells - 1), (entry_cells - entry) * (n_between >= 0)
    shares = *at_ends, n_between > 0, n_between > 1
    return replace(
        response, nodes=np.array(nodes).T, shares=np.array(shares, float).T, intervals=intervals
    )


def nodes_and_shares(response: Response) -> tuple[Indices, Floats]:
    """Both are (entries, n)."""
    response = placed(response)
    if response.nodes is None or response.shares is None:
        return response.cells[None], np.ones((1, len(response.cells)))
    return response.nodes.T, response.shares.T


def met(by_node: Floats, response: Response) -> Floats:
    """What each row meets, (m, n), of m vectors from `by_node`."""
    nodes, shares = nodes_and_shares(response)
    return np.einsum("men,en->mn", by_node.take(nodes, axis=1), shares)


def by_node(by_cell: Floats, rows: LocalRows) -> Floats:
    """Hazards or the like, (m, cells), in the form that `met` takes."""
    intervals = _intervals(rows)
    return by_cell if intervals is None else intervals.sums(by_cell)


@contextmanager
def adding_by_node(out: Floats, rows: LocalRows) -> Iterator[Floats]:
    """An array to add rows to by their nodes. Its sums end up in `out`, (m, cells).

    With entry times those are then sums over whole risk sets, and otherwise over single cells.
    """
    if (intervals := _intervals(rows)) is None:
        yield out
        return
    sums = np.zeros((len(out), intervals.n_nodes), order="F")
    yield sums
    out += intervals.spread(sums)


def _intervals(rows: LocalRows) -> Intervals | None:
    return placed(rows.all_runs[0].response).intervals if rows.all_runs else None


def safe_log(hazards: Floats) -> Floats:
    return np.log(hazards, out=np.full_like(hazards, NEVER_AT_RISK), where=hazards > 0)


def accumulated(values: Floats, bounds: Sequence[int] | Indices, backward: bool = False) -> Floats:
    """Along the last axis, within each stratum. `bounds` has their first cells, and then the end.

    Strata of one length are done together, since there may be very many.
    """
    direction = -1 if backward else 1
    if len(bounds) == 2:
        return np.cumsum(values[..., ::direction], axis=-1)[..., ::direction]
    firsts, lengths, totals = np.asarray(bounds[:-1]), np.diff(bounds), np.empty_like(values)
    for length in np.unique(lengths).tolist():
        cells = firsts[lengths == length, None] + np.arange(length)[::direction]
        totals[..., cells] = np.cumsum(values[..., cells], axis=-1)
    return totals
