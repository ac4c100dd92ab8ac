"""Cox's partial likelihood and the baseline hazard, from the sums over each cell's rows.

In a cell, let W be the events' weight, R the weighted sum of exp(eta) over its risk set, and m the
columns' mean there under those weights. Breslow's method has the log-likelihood
sum(eta of the events) - W log R, and the hazard W / R. Refitting that hazard takes W m m' from the
Hessian of a Poisson model with the hazard held fixed.

Efron's method lets the d tied events leave the risk set bit by bit. With D their own part of R, it
averages all of the above over the risk sets R - (k / d) D, for k from 0 to d - 1. Such a set has
the hazard (1 + t) W / R and the mean m + t (m - the events' mean), where t = R / (R - D k / d) - 1.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi.families import Response
from dvs_mpi.families.cox import placed
from dvs_mpi.matrix import gram
from dvs_mpi.model.exposure import accumulated, by_node, met, safe_log
from dvs_mpi.model.local import LocalRows

MOST_TIED = 1024  # more tied events leave in this many steps, which is right to about 1e-7


@dataclass(frozen=True)
class RiskMeans:
    """The columns' means in the risk sets, which a row's own values are measured against."""

    at_event: Floats  # (k, cells)
    hazards: Floats  # (1 + k, cells): a baseline's, not in logs, and then those times the means
    products: Floats  # see `Absorbed`

    def for_rows(self, rows: LocalRows) -> RiskMeans:
        """In the form that `of_rows` needs."""
        return replace(self, hazards=by_node(self.hazards, rows))

    def of_rows(self, response: Response) -> tuple[Floats, Floats]:
        """(n, k): the means at each row's exit, and their average over its time at risk."""
        hazard, sums = np.split(met(self.hazards, response), [1])
        at_risk = np.divide(sums, hazard, out=np.zeros_like(sums), where=hazard > 0)
        return self.at_event[:, placed(response).cells].T, at_risk.T


@dataclass(frozen=True)
class Absorbed:
    """What refitting the baseline takes from the Hessian at a fixed one."""

    # The intercepts keep their own part, so that they stay determined, and only centre eta.
    hessian: Floats
    products: Floats  # with the intercepts' part: the sum of W m m'
    risk_means: Callable[[], RiskMeans]


@dataclass(frozen=True)
class Risks:
    """What the risk sets say of one model."""

    loss: float  # half the deviance of the partial likelihood
    perfect: float  # the partial log-likelihood where that is zero
    baseline: Floats  # each cell's log hazard: cumulative, unless there are entry times
    breslow: Floats  # the log cumulative hazard by Breslow's method, which is the one to report
    absorbed: Absorbed | None


class CellSums:
    """The totals of `RiskSums` for m models. Its own arrays are over the cells with events.

    `at_events` has each model's sum of eta over the events. `counts` has each cell's W and, for
    Efron's method, its d. `sums` has a row of exp(eta) for each model, and then rows of that times
    a column.
    """

    def __init__(
        self,
        bounds: list[int],
        efron: bool,
        has_entry: bool,
        at_events: Floats,
        counts: Floats,
        sums: Floats,
    ) -> None:
        self._bounds, self._efron, self._has_entry = np.array(bounds), efron, has_entry
        counts = counts[:, -bounds[-1] :]  # under Efron's method, all events are in this half
        self._seen = np.flatnonzero(counts[0] > 0)
        self._events = events = counts[0, self._seen]
        self._at_risk, self._dying = self._in_sets(sums[: len(at_events)])  # R and D
        self._moments = self._in_sets(sums[len(at_events) :])

        # The loss is measured from a perfect model, in which the events are all that is at risk.
        logs, self._perfect = np.log(self._at_risk / events), -float(events @ np.log(events))
        self._t = self._t_squared = np.zeros_like(self._at_risk)
        if efron:
            ratios = self._dying / self._at_risk
            own, at_best, self._t, self._t_squared = _efron_means(counts[1, self._seen], ratios)
            logs, self._perfect = logs + own - at_best, self._perfect - float(events @ at_best)
        self._losses = np.maximum(logs @ events - at_events, 0)

        steps = events / self._at_risk
        hazards = self._hazards(steps * (1 + self._t), events * self._t / self._dying)
        self._baselines = self._breslow = safe_log(hazards)
        if efron or has_entry:
            self._breslow = safe_log(accumulated(self._in_all_cells(steps), bounds))

    def of_model(self, at: int, moments: slice | None, has_site_intercepts: bool) -> Risks:
        """`moments` are the rows of its columns, if it is to have `Risks.absorbed`."""
        absorbed = None if moments is None else self._absorbed(at, moments, has_site_intercepts)
        baselines = self._baselines[at], self._breslow[at]
        return Risks(float(self._losses[at]), self._perfect, *baselines, absorbed)

    def _absorbed(self, at: int, moments: slice, has_site_intercepts: bool) -> Absorbed:
        events, t = self._events, self._t[at]
        plain = self._moments[0][moments] / self._at_risk[at]
        means, gaps, within = plain, np.zeros((len(plain), 1)), np.zeros((len(plain),) * 2)
        if self._efron:
            gaps = plain - self._moments[1][moments] / self._dying[at]
            means = plain + t * gaps
            within = gram(gaps.T, events * np.maximum(self._t_squared[at] - t**2, 0))
        if has_site_intercepts:
            strata = self._bounds.searchsorted(self._seen, "right")
            _, firsts, which = np.unique(strata, return_index=True, return_inverse=True)
            sums = np.add.reduceat(means * events, firsts, axis=1)
            totals = np.add.reduceat(events, firsts)
        else:
            sums, totals = (means @ events)[:, None], np.array([events.sum() or 1.0])
            which = np.zeros(1, np.intp)
        centres = sums / totals
        hessian = gram((means - centres[:, which]).T, events) + within
        products = hessian + centres @ sums.T
        return Absorbed(hessian, products, partial(self._risk_means, at, plain, gaps, products))

    def _risk_means(self, at: int, plain: Floats, gaps: Floats, products: Floats) -> RiskMeans:
        t, t_squared = self._t[at], self._t_squared[at]
        steps = np.vstack([1 + t, (1 + t) * plain + (t + t_squared) * gaps]) / self._at_risk[at]
        spared = np.vstack([t, t * plain + t_squared * gaps]) / self._dying[at]
        at_event = np.tile(self._in_all_cells(plain + t * gaps), 1 + self._efron)
        hazards = self._hazards(self._events * steps, self._events * spared)
        return RiskMeans(at_event, hazards, products)

    def _in_sets(self, sums: Floats) -> tuple[Floats, Floats]:
        """Over each risk set, and under Efron's method over its events alone."""
        n_cells = self._bounds[-1]
        whole = sums[:, :n_cells] + sums[:, n_cells:] if self._efron else sums
        if not self._has_entry:
            whole = accumulated(whole, self._bounds, backward=True)
        at_risk = whole[:, self._seen]
        return at_risk, sums[:, n_cells + self._seen] if self._efron else at_risk

    def _hazards(self, steps: Floats, spared: Floats) -> Floats:
        """Under Efron's method, a row with an event is `spared` a part of its last step."""
        whole = self._in_all_cells(steps)
        if not self._has_entry:
            whole = accumulated(whole, self._bounds)
        return np.hstack([whole, whole - self._in_all_cells(spared)]) if self._efron else whole

    def _in_all_cells(self, values: Floats) -> Floats:
        spread = np.zeros((len(values), self._bounds[-1]))
        spread[:, self._seen] = values
        return spread


def _efron_means(n_tied: Floats, ratios: Floats) -> list[Floats]:
    """Over k: of log(1 - (k / d) D / R), of that where D = R, of t, and of t squared.

    `ratios` has D / R for each model and cell.
    """
    steps = np.minimum(n_tied, MOST_TIED).astype(np.intp)
    cells, firsts = np.repeat(np.arange(len(steps)), steps), np.cumsum(steps) - steps
    gone = (np.arange(len(cells)) - firsts[cells] + 0.5) / steps[cells] - 0.5 / n_tied[cells]
    left = 1 - gone * np.minimum(ratios, 1)[:, cells]
    terms = np.log(left), np.log1p(-gone), 1 / left - 1, (1 / left - 1) ** 2
    return [np.add.reduceat(each, firsts, axis=-1) / steps for each in terms]
