"""A clock for rows with entry times: the cumulative hazard of the model without predictors.

A search puts neighbouring event times into one cell, and a row that enters or leaves within a cell
meets a share of its hazard. On this clock (Nelson and Aalen's estimate) that share is exact for the
null model. By any other, a column that follows time itself would seem to have an effect.
"""

from dataclasses import replace

import numpy as np

from dvs_mpi._util.arrays import Indices
from dvs_mpi.model.event_times import Timeline, cell_bounds
from dvs_mpi.model.exposure import accumulated
from dvs_mpi.model.row_weights import Data
from dvs_mpi.model.shard import Shard
from dvs_mpi.parallel.communicator import Communicator


def with_clock(data: Data, comm: Communicator) -> Data:
    """Collective: one sum, of two numbers for each event time. Sites still have their labels."""
    dataset, summary = data
    times = [each.values for each in summary.event_times.values()]
    numbers = {name: at for at, name in enumerate(summary.event_times)}
    timeline, bounds = Timeline(times), cell_bounds(times)

    def cells_of(shard: Shard) -> Indices:
        """Those of each row's entry and exit, (n, 2)."""
        if shard.entry is None or shard.status is None or not shard.n_rows:
            return np.zeros((0, 2), np.intp)
        strata = np.zeros(shard.n_rows, np.intp)
        if shard.site is not None:
            names, which = np.unique(shard.site, return_inverse=True)
            strata = np.array([numbers[str(name)] for name in names.tolist()])[which]
        entry, exit = (timeline.reached(strata, each) for each in (shard.entry, shard.response))
        has_event = shard.status * shard.whole_response.weights > 0  # and so is at risk for it
        return np.column_stack([np.minimum(entry, exit - has_event), exit])

    def add_up() -> None:
        for shard, own in zip(dataset.shards, cells, strict=True):
            (entry, exit), response = own.T, shard.whole_response
            np.add.at(sums[0], exit, response.weights * response.values)
            np.add.at(sums[1], exit, response.weights)
            np.subtract.at(sums[1], entry, response.weights)

    sums, cells = np.zeros((2, bounds[-1])), list(map(cells_of, dataset.shards))
    events, leaving = comm.broadcast(comm.sum(sums, add_up))  # alike to the last bit on all ranks
    at_risk = np.maximum(accumulated(leaving, bounds, backward=True), events)
    clock = accumulated(np.divide(events, at_risk, out=events, where=events > 0), bounds)
    by_site = {name: clock[bounds[at] + 1 : bounds[at + 1]] for name, at in numbers.items()}
    pairs = zip(dataset.shards, cells, strict=True)
    shards = [replace(shard, clock=clock[own]) for shard, own in pairs]
    pilot = dataset.pilot and replace(dataset.pilot, clock=clock[cells_of(dataset.pilot)])
    return replace(dataset, shards=shards, pilot=pilot), replace(summary, clock=by_site)
