"""Applying a result to new rows in memory."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi._util.names import listed, quoted, suggestion
from dvs_mpi._util.text import is_number
from dvs_mpi.errors import InputError
from dvs_mpi.families import FAMILIES
from dvs_mpi.frames import check_order, column_names, read_covariates, read_sites
from dvs_mpi.frames.predictors import Predictors
from dvs_mpi.matrix import as_array
from dvs_mpi.matrix.base import spans
from dvs_mpi.model.kinds import Key, Kind
from dvs_mpi.result.effects import covariate_kinds, covariate_terms, factor_term, numeric_term
from dvs_mpi.result.findings import Findings


def check_fitted(result: Findings, source: str, with_offset: bool) -> None:
    if with_offset:
        FAMILIES[result.family].admit_offset()
    plain = ~np.isin(result.support, list(result.effects_by_index))
    if not np.isfinite([result.intercept, *result.coef[plain]]).all():
        raise InputError(
            f"{source}: a baseline ranks columns and fits no model; to predict, run `screen` "
            "without --method"
        )


def site_terms(result: Findings, labels: np.ndarray | None, unknown: set[str]) -> Floats | float:
    """Each row's intercept; NaN without a label. Labels that the fit lacks join `unknown`."""
    if labels is None or not result.sites or FAMILIES[result.family].censored:
        return result.intercept
    known = {site.name: site.intercept for site in result.sites if not np.isnan(site.intercept)}
    names, which = np.unique(labels, return_inverse=True)
    unknown.update(set(names.tolist()) - {"", *known})
    return np.array([known.get(name, result.intercept) if name else np.nan for name in names])[
        which
    ]


def site_notes(result: Findings, given: bool, unknown: set[str], option: str) -> list[str]:
    average = "the average of the fitted sites' intercepts, so their level may be off"
    if result.sites and not given and not FAMILIES[result.family].censored:
        return [f"no site was given for these rows, and they get {average}; name it with {option}"]
    if unknown:
        return [f"the fit had no site {listed(sorted(unknown))}; such rows get {average}"]
    return []


def predict(result: Findings, matrix: Any, offset: Any, site: Any, covariates: Any) -> Floats:
    check_fitted(result, "predict", offset is not None)
    names, notes = column_names(matrix), list[str]()
    eta = _linear_part(result, matrix, names, notes)
    if result.variants:
        pairs = zip(result.names, result.variants, strict=True)
        counted = listed(f"{name} {variant.effect_allele}" for name, variant in pairs)
        notes.append(f"X: it has no alleles; its columns must count the fit's: {counted}")
    if offset is not None:
        notes += check_order(matrix, offset, "offset", "X")
        eta += _offset(offset, len(eta))
    elif result.settings.get("offset"):
        raise InputError("the model was fitted with an offset; pass these rows' as `offset`")
    if kinds := covariate_kinds(result.covariates):
        given = matrix if covariates is None and names else covariates
        values, found = (
            ({}, []) if given is None else read_covariates(given, matrix, len(eta), "X", kinds)
        )
        if absent := [name for name in kinds if name not in values]:
            raise InputError(f"the model has the covariates {listed(absent)}; pass `covariates`")
        eta += covariate_terms(result.covariates, values, lambda name, row: f"X: row {row}")
        notes += found
    elif covariates is not None:
        raise InputError("covariates: the model was fitted without any")
    if site is not None and not result.sites:
        raise InputError("site: the model was fitted without sites")
    column = result.settings.get("site") or (result.settings.get("input") or {}).get("site")
    site = column if site is None and column in (names or ()) else site
    labels, unknown = None if site is None else read_sites(site, matrix, len(eta), "X"), set[str]()
    eta += site_terms(result, labels, unknown)
    for row in np.flatnonzero(np.isnan(eta))[:1]:
        raise InputError(f"X: row {row}: a covariate or the site is missing")
    for note in [*notes, *site_notes(result, site is not None, unknown, "`site`")]:
        warnings.warn(note, UserWarning, stacklevel=3)
    return FAMILIES[result.family].predict(eta, result.quantiles)


def predictor_terms(
    result: Findings,
    values: Floats,
    kinds: Mapping[Key, Kind],
    place: Callable[[int], str],
    fill: bool,
) -> Floats:
    """The support's part of the linear predictor, from its `values` and `kinds` in that order.

    A missing value gives NaN, unless it is to be filled as in the fit.
    """
    if fill and result.fill_values is not None:
        values = np.where(np.isnan(values), result.fill_values, values)
    effects, factors = result.effects_by_index, set(result.factors)
    plain = ~np.isin(result.support, list(effects))
    eta = (values if plain.all() else values[:, plain]) @ result.coef[plain]
    for at, index in enumerate(result.support.tolist()):
        kind = kinds.get(at, Kind(""))
        if index in factors:
            eta += factor_term(effects[index], *kind.read(values[:, at]), place, fill)
        elif kind.recoded:
            raise _not_numbers(result.name_of(index), *kind.read(values[:, at]), place)
        elif index in effects:
            eta += numeric_term(effects[index], values[:, at])
    return eta


def _not_numbers(
    name: str, labels: list[str], which: Indices, place: Callable[[int], str]
) -> InputError:
    row = int(np.argmax(np.array([bool(w) and not is_number(w) for w in labels])[which]))
    return InputError(
        f"{place(row)}: column {quoted(name)} holds the label {quoted(labels[which[row]])}, but "
        "the fit took it as numbers"
    )


def _linear_part(
    result: Findings, matrix: Any, names: Sequence[str] | None, notes: list[str]
) -> Floats:
    index = result.support
    if names is not None and result.column_names is not None:
        table = Predictors(_by_name(matrix, names, result.names), result.names, "X")
        index = np.arange(len(index))
    else:
        table = Predictors(matrix, None, "X")
        if table.n_columns != result.n_columns:
            raise InputError(
                f"X: it has {table.n_columns} columns, but the model was fitted to "
                f"{result.n_columns}, and there are no names to match them by"
            )
        if names is not None:
            notes.append("X: the fit had no column names, so columns are matched by position")
    is_factor = np.isin(result.support, result.factors)
    design, found = table.read(index[is_factor].tolist(), index[~is_factor].tolist())
    kinds: dict[Key, Kind] = {at: found[j] for at, j in enumerate(index.tolist()) if j in found}
    eta, fill = np.empty(design.n_rows), result.fill_values is not None
    for span in spans(design.n_rows, len(index)):
        values = design.columns(index, span)
        for row, at in np.argwhere(np.isinf(values) if fill else ~np.isfinite(values))[:1]:
            cause = "missing" if np.isnan(values[row, at]) else "infinite"
            raise InputError(f"X: row {span.start + row}: {quoted(result.names[at])} is {cause}")
        eta[span] = predictor_terms(result, values, kinds, partial(_place, span.start), fill)
    return eta


def _place(start: int, row: int) -> str:
    return f"X: row {start + row}"


def _by_name(frame: Any, names: Sequence[str], wanted: Sequence[str]) -> Any:
    places: dict[str, list[int]] = {name: [] for name in wanted}
    for at, name in enumerate(names):
        places.get(name, []).append(at)
    if absent := [name for name in wanted if not places[name]]:
        raise InputError(
            f"X: it lacks the model's {listed(absent)}; {suggestion(names, absent[0])}"
        )
    if repeated := [name for name in wanted if len(places[name]) > 1 or wanted.count(name) > 1]:
        raise InputError(f"X: more than one column is named {quoted(repeated[0])}; pass an array")
    if not wanted:
        return np.empty((len(frame), 0))
    if hasattr(frame, "iloc"):
        return frame.iloc[:, [places[name][0] for name in wanted]]
    return frame.select(list(wanted))


def _offset(offset: Any, n_rows: int) -> Floats:
    values = as_array(offset, "offset")
    if values.shape not in ((), (n_rows,)) or values.dtype.kind not in "biuf":
        raise InputError(f"offset: expected {n_rows} numbers, found the shape {values.shape}")
    for row in np.flatnonzero(~np.isfinite(values))[:1]:
        raise InputError(f"offset: row {row} is missing or infinite")
    return values.astype(np.float64)
