"""The queries that read every column: gradients, and as much of the Hessian as is cheap."""

from contextlib import nullcontext
from dataclasses import dataclass, field, replace

import numpy as np

from dvs_mpi._util.arrays import NO_COLUMNS, Floats, Indices, Mask, union
from dvs_mpi.families import Family, Response, Totals
from dvs_mpi.matrix import FINE, gram
from dvs_mpi.model.intercepts import FittedIntercepts
from dvs_mpi.model.likelihood import Likelihood, Table
from dvs_mpi.model.local import LocalRows
from dvs_mpi.model.outliers import HISTOGRAM_SIZE, Limits, Tails, Winsorizing
from dvs_mpi.model.queries import read_totals, symmetric, triangle, triangle_size
from dvs_mpi.model.terms import Model, intercepts

FEW_ROWS = 0.1  # reading this share of the rows again costs less than one more sum over all


@dataclass(frozen=True)
class Outlying:
    """The residuals' tails, and the sums that differ once the response is winsorized."""

    tails: Tails
    winsorizing: Winsorizing
    share: float  # of all rows' curvature, in those beyond the limits
    totals: Totals
    gradient: Floats


@dataclass(frozen=True)
class Scores:
    """Sums over all columns, with the intercepts last."""

    model: Model
    anchors: Indices
    totals: Totals
    gradient: Floats
    hessian_rows: Floats  # (len(anchors), width)
    diagonal: Floats
    hessian: Floats | None = None  # the whole of it, if that was asked for
    outlying: Outlying | None = None
    probed: Floats | None = None  # the Hessian times the probe
    site_squares: Floats | None = None  # each site's part of the diagonal

    def with_anchors(self, columns: Indices) -> Scores:
        """As if the pass had had only those anchors that are among these columns."""
        used = np.isin(self.anchors, columns)
        return replace(self, anchors=self.anchors[used], hessian_rows=self.hessian_rows[used])

    def with_hessian(self, other: Scores) -> Scores:
        """With the anchors, their rows and the diagonal of scores that have the same Hessian."""
        rows, diagonal = other.hessian_rows, other.diagonal
        return replace(self, anchors=other.anchors, hessian_rows=rows, diagonal=diagonal)

    def winsorized(self) -> Scores:
        assert self.outlying is not None
        totals, gradient = self.outlying.totals, self.outlying.gradient
        return replace(self, totals=totals, gradient=gradient, outlying=None)


@dataclass(frozen=True)
class ScorePass:
    """At `model`: the gradient, the Hessian's diagonal, and its rows for the `anchors`."""

    model: Model
    anchors: Indices
    # Above this eta the loss continues as a parabola, so that a pilot which is wrong about some
    # other shard's rows cannot let a few of them swamp the sums.
    ceiling: float = np.inf
    limits: Limits | None = None  # asks for `Scores.outlying`
    probe: Model | None = None  # on the model's columns
    n_sites: int = 0  # asks for `Scores.site_squares`
    # These sites' intercepts are first fitted to the model's slopes, on the spot.
    unseen_sites: Indices = field(default_factory=lambda: NO_COLUMNS)
    precision: float = FINE

    def size(self, width: int) -> int:
        return self._head + self._n_rows * width

    def add(self, rows: LocalRows, buffer: Floats) -> None:
        fitted = FittedIntercepts(self.model, self.unseen_sites, self._shifts(buffer))
        with rows.restated(fitted) if len(self.unseen_sites) else nullcontext():
            outlying = self._add(rows, buffer)
        if self.limits is not None and outlying:
            rows.beyond_limits = self.limits, np.concatenate(outlying)

    def _add(self, rows: LocalRows, buffer: Floats) -> list[Mask]:
        """Returns which rows are beyond the limits, in consecutive parts."""
        model, outlying = self.model.on(union(self.anchors, self.model.columns)), []
        probe = None if self.probe is None else self.probe.on(model.columns).coef
        first, last = 2, 2 + len(self.anchors)
        for run, tables in rows.runs(model.columns):
            factors, top = np.empty((last + (probe is not None) + 1, run.shard.n_rows)), 0
            for table in tables:
                part = factors[:, top : (top := top + len(table.x))]
                part[0], part[1], part[-1] = self._terms(table, model.coef, buffer)
                np.multiply(table.x[:, : len(self.anchors)].T, part[-1], out=part[first:last])
                if probe is not None:
                    part[last] = (table.x @ probe) * part[-1]
            self._add_run(run, factors, self._rows(buffer))
            outlying.append(factors[0] != 0)
        return outlying

    def read(self, buffer: Floats) -> Scores:
        rows, squares = np.split(self._rows(buffer), [self._n_rows - self.n_sites])
        anchored = rows[self._first + 1 :][: len(self.anchors)]
        scores = self._scores(buffer, rows[0], rows[self._first], anchored, rows[-1])
        probed = None if self.probe is None else rows[-2]
        return replace(scores, probed=probed, site_squares=squares if self.n_sites else None)

    @property
    def _first(self) -> int:
        """The gradient's row. With limits it is the winsorized one, after the rest of it."""
        return int(self.limits is not None)

    @property
    def _n_rows(self) -> int:
        return self._first + len(self.anchors) + (self.probe is not None) + 2 + self.n_sites

    @property
    def _head(self) -> int:
        outlying = self._first * (Totals.COUNT + HISTOGRAM_SIZE + 1)
        return Totals.COUNT + outlying + 2 * len(self.unseen_sites)

    def _rows(self, buffer: Floats) -> Floats:
        return buffer[self._head :].reshape(self._n_rows, -1)

    def _shifts(self, buffer: Floats) -> Floats:
        return buffer[self._head - 2 * len(self.unseen_sites) : self._head].reshape(2, -1)

    def _shifted(self, buffer: Floats) -> Model:
        weights, sums = self._shifts(buffer)
        shifts = Model(intercepts(self.unseen_sites), sums / weights).on(self.model.columns)
        return Model(self.model.columns, self.model.coef + shifts.coef)

    def _terms(self, table: Table, coef: Floats, buffer: Floats) -> tuple[Floats | float, ...]:
        """Adds the totals. Returns each row's gradient, in two parts, and its curvature."""
        eta = table.eta(coef)
        if self.limits is None:
            within, curvature, totals = self._derivatives(table.family, table.response, eta)
            buffer[: Totals.COUNT] += totals
            return 0.0, within, curvature
        family, capped = table.family, np.minimum(eta, self.ceiling)
        response, residuals = self.limits.winsorized(family, table.response, capped)
        within, curvature, totals = self._derivatives(family, response, capped)
        buffer[: 2 * Totals.COUNT] += np.tile(totals, 2)
        histogram = Tails.histogram(residuals, table.weights, self.limits.high - self.limits.low)
        buffer[2 * Totals.COUNT :][:HISTOGRAM_SIZE] += histogram
        beyond = np.zeros(len(eta))
        # A row above the ceiling is outlying in its columns, and is winsorized down to the ceiling.
        if len(rows := np.flatnonzero((response.values != table.response.values) | (eta > capped))):
            own = self._derivatives(family, table.response.take(rows), eta[rows])
            tamed = self._derivatives(family, response.take(rows), capped[rows])
            beyond[rows] = own[0] - tamed[0]
            buffer[2 * Totals.COUNT + HISTOGRAM_SIZE] += curvature[rows].sum()
            buffer[: Totals.COUNT] += own[2] - tamed[2]
        return beyond, within, curvature

    def _derivatives(self, family: Family, response: Response, eta: Floats) -> tuple[Floats, ...]:
        """Each row's, with its weight, and the totals."""
        capped = np.minimum(eta, self.ceiling)
        residual, variance = family.derivatives(response, capped)
        loss, variance = family.loss(response, capped), family.secant(response, residual, variance)
        if np.any(excess := eta - capped):
            loss += response.weights @ (excess * (residual + 0.5 * variance * excess))
            residual = residual + variance * excess
        totals = family.totals(response, loss, residual, variance)
        return response.weights * residual, response.weights * variance, totals

    def _add_run(self, run: Likelihood, factors: Floats, out: Floats) -> None:
        """`factors` has a first row for what lies beyond the limits, whether or not any are set."""
        out, squares = np.split(out, [len(out) - self.n_sites])
        if self.limits is None:
            factors = factors[1:]
        for site, rows in run.by_site():
            part, own, used = run.take(rows), factors[:, rows], [len(factors) - 1]
            # A sum may weigh few of these rows: it is for outliers, a rare anchor or another site.
            for at in reversed(range(len(factors) - 1)):
                if (
                    np.count_nonzero(own[at]) > FEW_ROWS * own.shape[1]
                    or (few := part.take(weighed := np.flatnonzero(own[at]))).scattered
                ):
                    used.insert(0, at)
                elif len(weighed):
                    few.add_sums(out[at : at + 1], own[at : at + 1, weighed], None, self.precision)
            sums = part.sums(own[used[:-1]], own[-1], self.precision)
            for at, each in zip(used, sums, strict=True):
                out[at] += each
            squares[site : site + 1] += sums[-1]

    def _scores(
        self, buffer: Floats, beyond: Floats, gradient: Floats, rows: Floats, diagonal: Floats
    ) -> Scores:
        model = self._shifted(buffer)
        scores = Scores(model, self.anchors, read_totals(buffer), gradient, rows, diagonal)
        if self.limits is None:
            return scores
        rest = buffer[Totals.COUNT :]
        tails = Tails.of_histogram(rest[Totals.COUNT :][:HISTOGRAM_SIZE])
        winsorizing = Winsorizing(model, self.limits, self.ceiling)
        share = rest[Totals.COUNT + HISTOGRAM_SIZE] / (scores.totals.variance or 1.0)
        outlying = Outlying(tails, winsorizing, float(share), read_totals(rest), gradient)
        return replace(scores, gradient=gradient + beyond, outlying=outlying)


@dataclass(frozen=True)
class GradientPass(ScorePass):
    """Only the gradient and the probe, where the Hessian is known. It has no anchors or limits."""

    @property
    def _n_rows(self) -> int:
        return 1 + (self.probe is not None)

    def _add_run(self, run: Likelihood, factors: Floats, out: Floats) -> None:
        run.add_sums(out, factors[1:-1], None, self.precision)

    def read(self, buffer: Floats) -> Scores:
        rows = self._rows(buffer)
        scores = self._scores(buffer, rows[0], rows[0], rows[:0], np.zeros(0))
        return replace(scores, probed=None if self.probe is None else rows[1])


@dataclass(frozen=True)
class HessianPass(ScorePass):
    """The same with the whole Hessian, for a table of few columns."""

    width: int = 0

    def size(self, width: int) -> int:
        return self._head + (2 + self.n_sites) * width + triangle_size(width)

    def _add(self, rows: LocalRows, buffer: Floats) -> list[Mask]:
        n_intercepts, outlying = max(self.n_sites, 1), []
        columns = np.r_[: self.width - n_intercepts, -n_intercepts:0]
        model = self.model.on(columns)
        vectors, hessian = self._parts(buffer)
        whole = np.zeros((self.width, self.width))
        for table in rows.tables(columns):
            beyond, within, curvature = self._terms(table, model.coef, buffer)
            vectors[:2] += np.array(np.broadcast_arrays(beyond, within)) @ table.x
            whole += gram(table.x, np.asarray(curvature))
            outlying.append(np.asarray(beyond) != 0)
            if self.n_sites:
                vectors[2:] += (table.x.T[: -n_intercepts - 1 : -1] * curvature) @ table.x**2
        hessian += triangle(whole)
        return outlying

    def read(self, buffer: Floats) -> Scores:
        vectors, packed = self._parts(buffer)
        hessian = symmetric(packed, self.width)
        rows = hessian[self.anchors]
        scores = self._scores(buffer, vectors[0], vectors[1], rows, hessian.diagonal())
        return replace(scores, hessian=hessian, site_squares=vectors[2:] if self.n_sites else None)

    def _parts(self, buffer: Floats) -> tuple[Floats, Floats]:
        vectors, packed = np.split(buffer[self._head :], [(2 + self.n_sites) * self.width])
        return vectors.reshape(-1, self.width), packed


@dataclass(frozen=True)
class Gradient:
    """The paper's round: the summed loss and its gradient at `model`."""

    model: Model

    def size(self, width: int) -> int:
        return 1 + width

    def add(self, rows: LocalRows, buffer: Floats) -> None:
        for run, tables in rows.runs(self.model.columns):
            residuals = []
            for table in tables:
                buffer[0] += table.loss(self.model.coef)
                residuals.append(table.residual(self.model.coef))
            run.add_sums(buffer[None, 1:], np.concatenate(residuals)[None])

    def read(self, buffer: Floats) -> tuple[float, Floats]:
        return float(buffer[0]), buffer[1:]
