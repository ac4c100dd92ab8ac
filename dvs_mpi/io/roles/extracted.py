"""The roles of a source's columns for `extract`: a model's columns, the outcomes and the IDs."""

import os
from contextlib import suppress
from dataclasses import replace
from typing import Any

from dvs_mpi.errors import InputError
from dvs_mpi.io.options import InputOptions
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
    if not (each or "response" in origins):
        source.notes.append(
            f"{source.path}: the fit's response was not found; name one with --response"
        )
    return replace(
        found, origins=origins, covariates=tuple(covariates), model=None, each=tuple(each)
    )


def _outcomes(
    model: ModelColumns, source: Source, options: InputOptions
) -> list[tuple[str, Origin]]:
    """Those that the user names, or else the fit's, which may be the usual ones.

    A side file of the fit belongs to its rows, so it serves only for the same data.
    """

    def find(given: InputOptions) -> list[tuple[str, Origin]]:
        return [
            (use, origin)
            for use, words in listed_uses(given).items()
            for origin in (
                find_listed(source, words, options.data, "responses")
                if use in EACH
                else [find_origin(source, use, words)]
            )
        ]

    if listed_uses(options):
        return find(options)
    found: list[tuple[str, Origin]] = []
    earlier: dict[str, Any] = {
        name: model.fitted_with.get(name) for name in ("response", "responses", "status")
    }
    with suppress(InputError):
        found = find(replace(options, **earlier))
    fitted = map(os.path.realpath, model.fitted_with.get("data", ()))
    if list(fitted) != list(map(os.path.realpath, options.data)):
        found = [(use, origin) for use, origin in found if not isinstance(origin, SideFile)]
    # Where the fit named a column that is not here, the usual one would be something else.
    named = {"response" if name == "responses" else name for name in earlier if earlier[name]}
    found += [
        (r, source.defaults[r])
        for r in ("response", "status")
        if r in source.defaults and r not in named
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
