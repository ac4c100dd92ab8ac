"""Numbers that look like codes for a missing value, such as -999 among ages."""

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi._util.names import Names, listed
from dvs_mpi.matrix import to_dense
from dvs_mpi.matrix.recoded import holds_code
from dvs_mpi.model.kinds import name_of
from dvs_mpi.model.shard import Shard

NINES = [10.0**digits - 1 for digits in range(1, 10)]
LIMITS = [-127, -128, 255, -32767, -32768, 65535, -(2**31), 2**31 - 1]  # of the integer types
CODES = np.array([*NINES, *(-nine for nine in NINES), *LIMITS, -99.9, -99.99, -999.9, -999.99])
SAMPLE_VALUES = 2**17
LEAST_ROWS = 20  # fewer show no gap


def likely_codes(shard: Shard, names: Names | None, predictors: bool) -> list[str]:
    """Warnings, from the response, the covariates and the predictors' first rows."""
    found: dict[float, list[str]] = {}
    vectors = {"the response": shard.response, "the offset": shard.offset, **shard.covariates}
    for name, values in vectors.items():
        if values is not None and values.dtype.kind in "iuf" and len(values) >= LEAST_ROWS:
            for _, code in _outlying(values[:, None]):
                found.setdefault(code, []).append(name)
    design = shard.design
    if not shard.n_rows:
        return []
    n_rows = min(shard.n_rows, max(SAMPLE_VALUES // design.n_columns, LEAST_ROWS))
    if predictors and not design.sparse and n_rows >= LEAST_ROWS:
        columns = np.arange(min(design.n_columns, SAMPLE_VALUES // LEAST_ROWS))
        block = to_dense(design.take_columns(columns).read(slice(0, n_rows)))
        for at, code in _outlying(block):
            if not (at in shard.kinds and shard.kinds[at].recoded):
                found.setdefault(code, []).append(name_of(at, names))
    return [
        f"{shard.source}: {code:.10g} lies far from the other values in {listed(where)}, and is "
        f"read as a number; if it marks a missing value, give --missing-codes {code:.10g}"
        for code, where in found.items()
    ]


def _outlying(block: np.ndarray) -> list[tuple[int, float]]:
    """The columns whose lowest or highest value is a code, and further off than the others spread.

    A positive one may well be a count with a long tail, so it must be there more than once.
    """
    found = []
    for sign, ends in ((-1, block.min(axis=0)), (1, block.max(axis=0))):
        codes = CODES[np.sign(CODES) == sign]
        for at in np.flatnonzero(holds_code(ends, codes.tolist())):
            column: Floats = sign * block[:, at].astype(np.float64)
            others = column[column < column.max()]
            if not np.isfinite(column).all():
                continue
            often = len(column) - len(others) > (sign > 0) + (column.max() < NINES[1]) * (sign > 0)
            if often and len(others) and 0 < np.ptp(others) < column.max() - others.max():
                found.append((int(at), float(codes[np.argmin(abs(codes - ends[at]))])))
    return found
