"""Adding to a result how its data were read, so that a prediction can read new rows alike."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from dvs_mpi.io.loading import Loaded
from dvs_mpi.io.options import ColumnNames, InputOptions, TableOptions
from dvs_mpi.result.effects import selected_variants
from dvs_mpi.result.findings import Findings

# Results of the Python call name these roles' columns beside their other settings, and early ones
# name them only there. This is part of the stored format, so a new role does not join it.
BESIDE_SETTINGS = ("site", "status")


def record_of_call(options: TableOptions) -> dict[str, Any]:
    """The columns that have roles, and the codes for missing values, which new rows share."""
    read_as: dict[str, Any] = {
        r: name for r, name in options.roles.items() if isinstance(name, str)
    }
    facts = {role: read_as[role] for role in BESIDE_SETTINGS if role in read_as}
    given = [options.responses, *options.roles.values()]
    if listed := [name for each in given if isinstance(each, ColumnNames) for name in each]:
        read_as["listed"] = listed
    if isinstance(options.responses, str):
        read_as["responses"] = options.responses
    if options.missing_codes:
        rules = options.cell_rules()
        read_as["missing_codes"] = [*rules.numbers, *sorted(rules.words)]
    return facts | {"input": read_as} if read_as else facts


def record_of_command(
    options: InputOptions, loaded: Loaded, groups: str | None, n_ranks: int
) -> dict[str, Any]:
    """All input options, with the roles' columns as the data spell them. `groups` is a path."""
    facts: dict[str, Any] = {"groups": groups} if groups else {}
    read_as = asdict(options) | loaded.spellings
    if options.responses is None:
        del read_as["responses"]
    return facts | {"shards": loaded.n_shards, "ranks": n_ranks, "input": read_as}


def fitted_with(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The input options in a result's settings, from either kind of record."""
    return {role: settings.get(role) for role in BESIDE_SETTINGS} | (settings.get("input") or {})


def with_input[R: Findings](result: R, loaded: Loaded, facts: dict[str, Any]) -> R:
    """The `facts`, which are one of the records above, join the result's settings."""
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
