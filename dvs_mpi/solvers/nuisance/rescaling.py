"""The size of a one-round Cox model's coefficients, from the loss at a few multiples of them.

At a baseline from another model, coefficients keep their direction but not their size, so all are
multiplied alike. A rare or skewed column can lose its direction too. That shows in the loss when
its term is multiplied alone.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices, Mask, largest
from dvs_mpi.model.likelihood import Likelihood
from dvs_mpi.model.partial_likelihood import Risks
from dvs_mpi.model.terms import Model, Terms, stored
from dvs_mpi.solvers.numerics.newton import parabola_minimum

PILOT_SCALES = np.array([0, 0.5, 0.8, 1, 1.2, 1.5, 2, 3])
FINAL_SCALES = np.array([0, 0.5, 0.75, 0.9, 1, 1.1, 1.25, 1.45, 1.7, 2, 2.5, 3.2, 4.5])
TERM_SCALES = np.array([0.6, 1, 1.45, 2.1])
# Beyond these, a skewed column's coefficient can be off by half. They leave more than the
# DOUBTFUL_FACTOR to each end of the TERM_SCALES, so that a term which lies beyond those shows.
USUAL_SCALES = (0.73, 1.6)
MOST_TRIED = 20  # terms; each adds three models to the round
# A term is in doubt if its own best multiple differs from the common one by this factor, and gains
# this much log-likelihood, which is two standard errors.
DOUBTFUL_FACTOR, DOUBTFUL_GAIN = 1.2, 2.0


def scaled(model: Model, by: Floats | float) -> Model:
    return Model(model.columns, by * model.coef)


@dataclass(frozen=True)
class TermsAlone:
    """The terms of a `model` that are multiplied alone, each by its first column."""

    model: Model
    terms: Terms
    tried: Indices

    @staticmethod
    def of(model: Model, terms: Terms, sample: Likelihood) -> TermsAlone:
        """Among very many, those whose hazard ratios span most, or that the `sample` lacks."""
        owners, x = terms.owners_of(model.columns), sample.table(model.columns).x
        tried = np.unique(owners[stored(owners)])
        spans = np.array([np.ptp(x @ (model.coef * (owners == each))) for each in tried])
        spans[spans == 0] = np.finfo(float).max
        return TermsAlone(model, terms, np.sort(tried[largest(spans, MOST_TRIED)]))

    @property
    def models(self) -> list[Model]:
        """The model itself, which serves every term for a multiple of 1, and then the others."""
        masks, scales = map(self._columns_of, self.tried.tolist()), TERM_SCALES[TERM_SCALES != 1]
        others = (scaled(self.model, np.where(own, by, 1.0)) for own in masks for by in scales)
        return [self.model, *others]

    def doubts(self, risks: Sequence[Risks], scale: float) -> Iterator[str]:
        """Given the risks of the `models`, and the `scale` that all coefficients are to get."""
        if not len(self.tried):
            return
        if not USUAL_SCALES[0] <= scale <= USUAL_SCALES[1]:
            yield f"its coefficients had to be multiplied by {scale:.2g}, so their sizes are unsure"
            return
        by_term = np.full((len(self.tried), len(TERM_SCALES)), risks[0].loss)
        others = [each.loss for each in risks[1:]]
        by_term[:, TERM_SCALES != 1] = np.reshape(others, (len(self.tried), -1))
        found = []
        for term, losses in zip(self.tried.tolist(), by_term, strict=True):
            own, lowest = parabola_minimum(TERM_SCALES, losses)
            gain = _parabola_at(scale, losses) - lowest
            if max(own / scale, scale / own) > DOUBTFUL_FACTOR and gain > DOUBTFUL_GAIN:
                found.append((gain, term))
        if found:
            label = self.terms.term_label(max(found)[1])
            yield f"the size of the effect of column {label} is unsure, as with rare or skewed ones"

    def _columns_of(self, term: int) -> Mask:
        return self.terms.owners_of(self.model.columns) == term


def _parabola_at(scale: float, losses: Floats) -> float:
    """Through the losses at the three nearest of the `TERM_SCALES`."""
    near = np.argsort(np.abs(TERM_SCALES - scale))[:3]
    return float(np.polyfit(TERM_SCALES[near] - scale, losses[near], 2)[-1])
