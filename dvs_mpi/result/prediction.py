"""Applying a result to new rows, from files or in memory."""

import os
import warnings
from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi._util.labels import matching_level
from dvs_mpi._util.names import clean, first_repeat, listed, quoted
from dvs_mpi._util.spelling import errors_in_python, in_python
from dvs_mpi._util.text import is_number
from dvs_mpi.errors import InputError
from dvs_mpi.families import FAMILIES
from dvs_mpi.io.frames import open_table
from dvs_mpi.io.in_memory import make_table
from dvs_mpi.io.options import InputOptions
from dvs_mpi.io.roles.assign import ModelTypes
from dvs_mpi.io.roles.model_columns import ModelColumns
from dvs_mpi.io.table import Table
from dvs_mpi.matrix import DenseMatrix
from dvs_mpi.matrix.base import spans
from dvs_mpi.model.kinds import Kind
from dvs_mpi.model.shard import Shard
from dvs_mpi.result.effects import as_variants, by_name, factor_term, levels_of, numeric_term
from dvs_mpi.result.findings import Findings
from dvs_mpi.result.provenance import fitted_with


def check_fitted(result: Findings, source: str, with_offset: bool) -> None:
    if with_offset:
        FAMILIES[result.family].admit_offset()
    plain = ~np.isin(result.support, list(result.effects_by_index))
    if not np.isfinite([result.intercept, *result.coef[plain]]).all():
        raise InputError(
            f"{source}: a baseline ranks columns and fits no model; to predict, run `screen` "
            "without --method"
        )


def model_columns(results: Sequence[Findings], screened: bool = False) -> ModelColumns:
    """What the models of one run need of new data, and how their own were read.

    The columns are the union of their supports, or of their `screened` ones.
    """
    result = _joined(results, screened)
    places = {index: at for at, index in enumerate(result.support.tolist())}
    levels = {places[index]: levels_of(own) for index, own in result.effects_by_index.items()}
    types = ModelTypes(
        factors={at: own for at, own in levels.items() if own is not None},
        covariates={name: levels_of(own) for name, own in by_name(result.covariates).items()},
        sites=[site.name for site in result.sites],
        units=result.settings.get("units") or {},
        has_means=result.fill_values is not None,
    )
    return ModelColumns(
        result.support,
        result.n_columns,
        None if result.column_names is None else result.names,
        None if result.variants is None else as_variants(result.names, result.variants),
        types,
        fitted_with(result.settings),
        result.settings.get("offset"),
    )


def _joined(results: Sequence[Findings], screened: bool) -> Findings:
    """The first of them, with all their columns, levels and sites, but without a model's values."""
    first = results[0]
    if len(results) == 1 and not screened:
        return first
    columns = np.unique(np.concatenate([r.screened if screened else r.support for r in results]))
    names = {j: name for each in results for j, name in (each.column_names or {}).items()}
    variants = {
        j: variant
        for each in results
        for j, variant in zip(each.support.tolist(), each.variants or (), strict=False)
    }
    has_variants = first.variants is not None and len(variants) == len(columns)
    effects = {(e.index, e.level, e.knot): e for each in results for e in each.effects}
    covariates = {(e.name, e.level, e.knot): e for each in results for e in each.covariates}
    return replace(
        first,
        support=columns,
        column_names=None if first.column_names is None else names,
        variants=tuple(variants[j] for j in columns.tolist()) if has_variants else None,
        effects=tuple(effects.values()),
        covariates=tuple(covariates.values()),
        sites=tuple({site.name: site for each in results for site in each.sites}.values()),
    )


def as_fitted(options: InputOptions, model: ModelColumns, policy_given: bool) -> InputOptions:
    """With the fit's treatment of missing values, unless the user has chosen another."""
    codes = options.missing_codes or tuple(model.fitted_with.get("missing_codes", ()))
    policy = "mean" if model.types.has_means and not policy_given else options.missing
    return replace(options, missing=policy, missing_codes=codes)


class Predictors:
    """A `Predictor` for each of one run's results, over the columns that `model_columns` gives."""

    def __init__(self, results: Sequence[Findings], fill: bool) -> None:
        self._each = [Predictor(result, fill) for result in results]
        self._columns = np.unique(np.concatenate([result.support for result in results]))

    def linear(self, table: Table, rows: Indices, block: Shard) -> Floats:
        """Rows by results."""
        if len(self._each) == 1:
            return self._each[0].linear(table, rows, block)[:, None]
        etas = []
        for predictor in self._each:
            places = np.searchsorted(self._columns, predictor.result.support)
            own_table, kinds = copy(table), dict(enumerate(map(block.kinds.get, places.tolist())))
            own_table.predictors = table.predictors[places]
            own = replace(
                block,
                design=block.design.take_columns(places),
                kinds={at: kind for at, kind in kinds.items() if kind is not None},
            )
            etas.append(predictor.linear(own_table, rows, own))
        return np.column_stack(etas)

    def notes(self) -> list[str]:
        return list(dict.fromkeys(note for each in self._each for note in each.notes()))


class Predictor:
    """Gives the linear predictor a block at a time, and keeps what the user should be told.

    With `fill`, a missing predictor is filled as in the fit, if that filled any. Any other
    missing value is refused by a strict table, and otherwise gives NaN.
    """

    def __init__(self, result: Findings, fill: bool) -> None:
        self.result, self._fill = result, fill
        self._has_intercepts = bool(result.sites) and not FAMILIES[result.family].censored
        self._n_blank, self._unknown_sites, self._lacks_sites = 0, set[str](), False

    def linear(self, table: Table, rows: Indices, block: Shard) -> Floats:
        """`block` holds the table's `rows`, whose predictors are the model's columns."""
        eta = np.empty(block.n_rows)
        for span in spans(block.n_rows, block.design.n_columns):
            eta[span] = self._predictor_terms(table, block.take_rows(span))
        if block.offset is not None:
            if (infinite := np.isinf(block.offset)).any():
                raise InputError(f"{block.place(int(np.argmax(infinite)))}: the offset is infinite")
            eta += block.offset
        for name, effects in by_name(self.result.covariates).items():
            if levels_of(effects) is None:
                eta += numeric_term(effects, block.covariates[name])
            else:
                labels, which = block.labels(name, block.covariates[name])
                place = table.values.covariates[name].take(rows).place
                eta += factor_term(effects, labels, which, place)
        eta += self._intercepts(table, block)
        self._n_blank += int(np.isnan(eta).sum())
        return eta

    def notes(self) -> list[str]:
        notes = []
        if self._n_blank:
            notes.append(f"{self._n_blank:,} rows have missing values, and no prediction")
        average = "the average of the fitted sites' intercepts, so their level may be off"
        if self._lacks_sites:
            notes.append(
                f"no site was given for these rows, and they get {average}; name it with --site"
            )
        if self._unknown_sites:
            unknown = listed(sorted(self._unknown_sites))
            notes.append(f"the fit had no site {unknown}; such rows get {average}")
        return notes

    def _predictor_terms(self, table: Table, block: Shard) -> Floats:
        result = self.result
        values = block.design.columns(np.arange(len(result.support)))
        fill = result.fill_values is not None and (self._fill or table.source.always_filled)
        allowed = np.isnan(values) & (fill or not table.strict)
        table.refuse_non_finite(replace(block, design=DenseMatrix(np.where(allowed, 0, values))))
        if fill and result.fill_values is not None:
            values = np.where(np.isnan(values), result.fill_values, values)
        effects = result.effects_by_index
        plain = ~np.isin(result.support, list(effects))
        eta = (values if plain.all() else values[:, plain]) @ result.coef[plain]
        for at, index in enumerate(result.support.tolist()):
            kind, levels = block.kinds.get(at, Kind("")), levels_of(effects.get(index, ()))
            if levels is not None:
                if at in block.kinds and table.source.kinds:
                    _refuse_merged_levels(table, result.name_of(index), levels)
                eta += factor_term(effects[index], *kind.read(values[:, at]), block.place, fill)
            elif kind.recoded:
                raise _not_numbers(result.name_of(index), kind, values[:, at], block)
            elif index in effects:
                eta += numeric_term(effects[index], values[:, at])
        return eta

    def _intercepts(self, table: Table, block: Shard) -> Floats | float:
        """Each row's own site's; NaN where its label is missing."""
        result = self.result
        if not self._has_intercepts:
            return result.intercept
        labels = site_labels(result, table, block)
        if labels is None:
            self._lacks_sites = True
            return result.intercept
        known = {site.name: site.intercept for site in result.sites if not np.isnan(site.intercept)}
        names, which = np.unique(labels, return_inverse=True)
        return np.array(list(map(partial(self._intercept, known), names.tolist())))[which]

    def _intercept(self, known: dict[str, float], label: str) -> float:
        if not label:
            return np.nan
        site = matching_level(label, known)
        if site is None:
            self._unknown_sites.add(label)
            return self.result.intercept
        return known[site]


def site_labels(result: Findings, table: Table, block: Shard) -> np.ndarray | None:
    """The rows' own. Where the fit's files were its sites, a file of the same name is that site."""
    by_file = fitted_with(result.settings).get("site_effects") and not table.source.literal
    if block.site is not None or not by_file:
        return block.site
    path = os.path.abspath(table.source.path)
    known = (site.name for site in result.sites if path.endswith(os.sep + site.name))
    return np.full(block.n_rows, max(known, key=len, default=table.source.path))


def _refuse_merged_levels(table: Table, name: str, levels: list[str]) -> None:
    """`shard` has tidied its labels, and so cannot tell "a" from "a " if the model does."""
    merged = first_repeat([clean(level) for level in levels])
    stored = {label for kind in table.source.kinds.values() for label in kind.labels.values()}
    if merged is not None and all(label == clean(label) for label in stored):
        raise InputError(
            f"{table.source.path}: the model has several levels {quoted(merged)} in column "
            f"{quoted(name)} that differ in their padding, which `shard` has removed; predict "
            "from the original file"
        )


def _not_numbers(name: str, kind: Kind, codes: Floats, block: Shard) -> InputError:
    labels, which = kind.read(codes)
    row = int(np.argmax(np.array([bool(w) and not is_number(w) for w in labels])[which]))
    return InputError(
        f"{block.place(row)}: column {quoted(name)} holds the label {quoted(labels[which[row]])}, "
        "but the fit took it as numbers"
    )


def predict_in_memory(results: Sequence[Findings], x: Any, given: dict[str, Any]) -> Floats:
    """The linear predictors, as rows by results. `given` is as for `rows_in_memory`."""
    with errors_in_python():
        _, _, eta, notes = rows_in_memory(results, x, given)
    warn(notes)
    return eta


def rows_in_memory(
    results: Sequence[Findings], x: Any, given: dict[str, Any]
) -> tuple[Table, Shard, Floats, list[str]]:
    """A caller's table, all its rows as one block, their linear predictors, and the warnings.

    `given` has the caller's argument for some roles and the covariates. A role may be one value
    for all rows, or the name of a column.
    """
    given = {use: values for use, values in given.items() if values is not None}
    check_fitted(results[0], "predict", "offset" in given)
    source = open_table(x, "X")
    columns = {u: v for u, v in given.items() if isinstance(v, str) and v in (source.names or ())}
    given = {
        use: np.full(source.n_rows, values) if _is_one_value(values) else values
        for use, values in given.items()
        if use not in columns
    }
    model = replace(model_columns(results), passed=frozenset(given))
    named: dict[str, Any] = columns
    options = as_fitted(InputOptions(("",), **named), model, policy_given=False)
    table = make_table(x, source, model.choose(source, options), given, options)
    predictor, block = Predictors(results, fill=True), table.read(slice(0, source.n_rows))
    eta = predictor.linear(table, np.arange(source.n_rows), block)
    refuse_blanks(eta)
    return table, block, eta, [*source.notes, *predictor.notes()]


def refuse_blanks(values: Floats) -> None:
    """In Python, a row without a prediction is an error."""
    if (blank := np.isnan(values).any(axis=1)).any():
        row = int(np.argmax(blank))
        raise InputError(f"X: row {row}: a covariate, the offset or the site is missing")


def warn(notes: Iterable[str]) -> None:
    """Each one once, at the line that called the result's method."""
    for note in dict.fromkeys(notes):
        warnings.warn(in_python(note), UserWarning, stacklevel=4)


def _is_one_value(values: Any) -> bool:
    return np.isscalar(values) or getattr(values, "shape", None) == ()
