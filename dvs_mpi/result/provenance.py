"""Adding to a result how its data were read, so that a prediction can read new rows alike."""

from dataclasses import replace
from typing import Any

import numpy as np

from dvs_mpi.io.loading import Loaded
from dvs_mpi.result import Result
from dvs_mpi.result.effects import selected_variants


def with_input(result: Result, loaded: Loaded, facts: dict[str, Any]) -> Result:
    """The `facts` join the result's settings."""
    means, variants = None, None
    if loaded.fill_values is not None:
        means = loaded.fill_values[result.support]
        if loaded.variants is not None:
            variants = selected_variants(loaded.variants.take(result.support), means)
        means = np.where(np.isin(result.support, result.factors), np.nan, means)  # of mere codes
    return replace(
        result,
        rounds=result.rounds + loaded.missing.rounds,
        bytes=result.bytes + loaded.missing.bytes,
        fill_values=means,
        variants=variants,
        settings=result.settings | facts,
    )
