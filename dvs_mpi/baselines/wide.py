"""Sums of products that keep about 79 bits through a float64 reduction.

Shards cannot centre on the global mean before the one reduction, and `sum(x^2) - sum(x)^2 / N`
in plain float64 keeps four digits of a column that is shifted by a million. So each such sum
travels as two numbers, stacked on the first axis: a head of 26 bits and the small remainder.
Heads of like size add without rounding, and heads of unlike size do not cancel.
"""

import numpy as np

from dvs_mpi._util.arrays import Floats

SPLITTER = 2.0**27 + 1  # Veltkamp's constant: the product of two 26-bit heads is exact
# Squared deviations below this share of the plain squares are rounding, with 9 bits to spare.
RESOLUTION = 2.0**-70

Number = Floats | float


def product(first: Number, *factors: Number, plus: Number = 0.0) -> Floats:
    """The product of plain numbers, plus a term that needs no extra bits, as a wide number."""
    head = _head(first)
    wide = np.array([head, first - head])
    for factor in factors:
        wide = _times(wide, factor)
    wide[1] += plus
    return wide


def narrow(wide: Floats) -> Floats:
    return wide[0] + wide[1]


def about(w: Floats, wa: Floats, wb: Floats, wab: Floats, c: Number, d: Number) -> Floats:
    """`sum w (a - c) (b - d)`, from the wide sums of `w`, `w a`, `w b` and `w a b`."""
    terms = (wab, _times(wa, -d), _times(wb, -c), _times(_times(w, c), d))
    return np.asarray(sum(term[0] for term in terms) + sum(term[1] for term in terms))


def mean_and_spread(count: Floats, total: Floats, squares: Floats) -> tuple[Floats, Floats]:
    """The mean, and the sum of squares about it (NaN for a constant), from three wide sums."""
    mean = narrow(total) / narrow(count)
    spread = about(count, total, total, squares, mean, mean)
    return mean, np.where(spread > RESOLUTION * narrow(squares), spread, np.nan)


def _head(value: Number) -> Number:
    scaled = SPLITTER * value
    return scaled - (scaled - value)


def _times(wide: Floats, factor: Number) -> Floats:
    own_head, factor_head = _head(wide[0]), _head(factor)  # a sum of heads may have grown
    own_rest = (wide[0] - own_head) + wide[1]
    exact = own_head * factor_head
    head = _head(exact)
    return np.array([head, (exact - head) + own_head * (factor - factor_head) + own_rest * factor])
