"""The roles of a source's columns for `extract`: a model's columns, the outcomes and the IDs."""

import os
from contextlib import suppress
from dataclasses import replace
from typing import Any

from dvs_mpi.errors import InputError
from dvs_mpi.io.options import OBSERVED_ROLES, InputOptions
from dvs_mpi.io.roles.assign import EACH, ID, Roles, listed_uses, usual_response
from dvs_mpi.io.roles.identifiers import named_as_id, named_ids
from dvs_mpi.io.roles.lookup import Origin, find_listed, find_origin
from dvs_mpi.io.roles.model_columns import ModelColumns
from dvs_mpi.io.roles.side_files import SideFile
from dvs_mpi.io.source import Field, Source


def extracted_roles(model: ModelColumns, source: Source, options: InputOptions) -> Roles:
    """The data's own types hold, since nothing is predicted."""
    types = replace(model.types, covariates={}, sites=[])
    bare = replace(model, types=types, passed=frozenset({"offset"}))
    found = bare.choose(source, replace(options, covariates=()))
    origins = {ID: found.origins[ID]} if ID in found.origins else {}
    each: list[tuple[str, Origin]] = []
    for use, origin in _outcomes(model, source, options):
        if use in EACH:
            each.append((use, origin))
        else:
            origins[use] = origin
    covariates = [
        o for words in options.covariates for o in find_listed(source, words, options.data)
    ]
    if "response" not in {*origins, *(EACH[use] for use, _ in each)}:
        source.notes.append(
            f"{source.path}: the fit's response was not found; name one with --response"
        )
    return replace(
        found,
        origins=origins,
        covariates=tuple(covariates),
        model=None,
        each=tuple(each),
        is_copied=True,
    )


def _outcomes(
    model: ModelColumns, source: Source, options: InputOptions
) -> list[tuple[str, Origin]]:
    """Those that the user names. Unless a response is among them, the others are the fit's, as far
    as these data have them, and may be the usual ones.

    A side file of the fit belongs to its rows, so it serves only for the same data.
    """

    def find(use: str, words: str) -> list[tuple[str, Origin]]:
        if use in EACH:
            return [(use, each) for each in find_listed(source, words, options.data, "responses")]
        return [(use, find_origin(source, use, words))]

    if options.response is not None or options.responses is not None:
        return [pair for use, words in listed_uses(options).items() for pair in find(use, words)]
    earlier: dict[str, Any] = {
        name: model.fitted_with.get(name) for name in (*OBSERVED_ROLES, "responses")
    }
    uses = listed_uses(replace(options, **earlier | options.roles))
    fitted = map(os.path.realpath, model.fitted_with.get("data", ()))
    is_same = list(fitted) == list(map(os.path.realpath, options.data))
    found: list[tuple[str, Origin]] = []
    for use, words in uses.items():
        if EACH.get(use, use) in options.roles:
            found += find(use, words)
            continue
        with suppress(InputError):
            found += [p for p in find(use, words) if is_same or not isinstance(p[1], SideFile)]
    # Where the fit named a column that is not here, the usual one would be something else.
    named = {EACH.get(use, use) for use in uses}
    found += [
        (r, source.defaults[r]) for r in OBSERVED_ROLES if r in source.defaults and r not in named
    ]
    if "response" not in {*named, *source.defaults}:
        with suppress(InputError):
            found.append(("response", usual_response(source, set())))
    return found


def id_columns(source: Source, roles: Roles) -> dict[str, Field]:
    """The format's own IDs, the row names, and columns with a name like `id`."""
    own = {*source.ids.values(), *source.ignored}
    found = named_ids(source, roles).items()
    return {name: f for name, f in found if f in own or named_as_id(source.name_of(f))}
