"""The roles of a source's columns in a prediction: finding what a fitted model needs."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Indices, Mask
from dvs_mpi._util.names import (
    FeatureNames,
    clean,
    feature_number,
    listed,
    matches,
    quoted,
    suggestion,
)
from dvs_mpi._util.variants import Variants
from dvs_mpi.errors import InputError
from dvs_mpi.io.alleles import match_variants
from dvs_mpi.io.formats.container import RESPONSE_NAMES, find_array
from dvs_mpi.io.formats.libsvm import LibsvmSource
from dvs_mpi.io.options import InputOptions
from dvs_mpi.io.roles.assign import COVARIATES, ID, ModelTypes, Roles, remaining_columns
from dvs_mpi.io.roles.lookup import Origin, find_columns, find_dropped, find_listed, find_origin
from dvs_mpi.io.roles.side_files import locate
from dvs_mpi.io.source import Source
from dvs_mpi.roles import ROLES

OFFSET_ROLES = ("offset", "exposure")


@dataclass(frozen=True)
class ModelColumns:
    """What a model needs of the data, and what the user has said about finding it."""

    support: Indices
    n_columns: int  # in the data that it was fitted to
    names: list[str] | None  # of the support; None if the fit had none
    variants: Variants | None  # of the support
    types: ModelTypes
    fitted_with: dict[str, Any]  # that run's input options
    had_offset: bool | None  # None if the result does not say
    id_column: str | None = None
    by_position: bool = False
    passed: frozenset[str] = frozenset()  # roles, or `COVARIATES`, that a Python caller has passed

    def choose(self, source: Source, options: InputOptions) -> Roles:
        """The model's columns as the predictors, in its order.

        They are found as variants, as LIBSVM's features, by name or by position: by the first of
        these that both the model and the source allow.
        """
        dropped, unmatched = find_dropped(source, options.drop)
        same_layout, flipped = False, None
        covariates = self._covariates(source, options)
        if self.variants is not None and source.variants is not None:
            predictors, flipped = self._by_variant(source, options, dropped)
        elif isinstance(source, LibsvmSource):
            predictors = self._features(source)
        elif self.names is not None and source.names is not None and not self.by_position:
            predictors = self._by_name(source, self.names)
        else:
            predictors, same_layout = self._by_position(source, options, dropped, covariates)
            # A Python caller's array is matched by position as a matter of course.
            is_array = source.literal and source.names is None
            if (self.names is None) != (source.names is None) and not is_array:
                self._note_position(source)
        origins = self._offset(source, options, same_layout) | self._site(source, options)
        if self.id_column is not None:
            column = origins[ID] = find_origin(source, ID, self.id_column)
            if isinstance(column, int) and list(origins.values()).count(column) == 1:
                source.verbatim = [column]
        matched = flipped is not None
        if not matched and not self.is_for(options):
            self._note_alleles(source, predictors)
        return Roles(predictors, origins, covariates, unmatched, flipped, matched, self.types)

    def _by_variant(
        self, source: Source, options: InputOptions, dropped: list[int]
    ) -> tuple[Indices, Mask]:
        assert self.variants is not None and source.variants is not None
        if self.by_position:
            columns = self._by_position(source, options, dropped, ())[0]
        else:
            columns = remaining_columns(source, dropped)
        usual = columns[self.support] if len(columns) == self.n_columns else None
        match = match_variants(self.variants, source, columns, "the model", usual, self.by_position)
        source.notes += match.notes
        return match.columns, match.flipped

    def _note_alleles(self, source: Source, predictors: Indices) -> None:
        """Where only one side has them."""
        variants = self.variants or (source.variants and source.variants.take(predictors))
        if variants:
            counted = listed(
                f"{each.name} {each.effect_allele}"
                for each in map(variants.__getitem__, range(len(variants)))
            )
            source.notes.append(
                f"{source.path}: it has no alleles; its columns must count the fit's: {counted}"
                if self.variants
                else f"{source.path}: each variant's first allele must be the one that the fit "
                f"counted; here they are {counted}"
            )

    def _covariates(self, source: Source, options: InputOptions) -> tuple[Origin, ...]:
        """Those given, or the data's own by name. A file of them belongs to the rows of the fit."""
        wanted, is_passed = self.types.covariates, COVARIATES in self.passed
        if (options.covariates or is_passed) and not wanted:
            raise InputError("--covariates: the model was fitted without any")
        if is_passed or not wanted:
            return ()
        given = options.covariates
        if not given and self.is_for(options):
            given = tuple(self.fitted_with.get("covariates", ()))
        found: list[Origin] = [*source.covariates]
        for words in given:
            found += find_listed(source, words, options.data)
        if not given:
            # An array gives several covariates, numbered after its name.
            stems = {stem for name in wanted for stem in (name, name.rpartition("_")[0])}
            found += [name for name in source.variables if source.name_of(name) in stems]
            found += [at for name in wanted for at in _exactly(source, name)]
        return tuple(dict.fromkeys(found))

    def _site(self, source: Source, options: InputOptions) -> dict[str, Origin]:
        """The one given, or the fit's if these rows have it, or a shard folder's own."""
        is_passed = "site" in self.passed
        if (options.site is not None or is_passed) and not self.types.sites:
            raise InputError("--site: the model was fitted without sites")
        if is_passed or not self.types.sites:
            return {}
        words = options.site
        earlier = self.fitted_with.get("site")
        if words is None and earlier:
            is_here = _exactly(source, earlier) or find_array(list(source.variables), earlier)
            words = earlier if is_here or self.is_for(options) else None
        if words is not None:
            return {"site": find_origin(source, "site", words)}
        return {"site": source.defaults["site"]} if "site" in source.defaults else {}

    def _note_position(self, source: Source) -> None:
        if not self.by_position:
            lacking = "the fit had" if self.names is None else "it has"
            source.notes.append(
                f"{source.path}: {lacking} no column names, so columns are matched by position; "
                "they must be in the order of the fit (--by-position confirms it)"
            )

    def with_layer(self, options: InputOptions) -> InputOptions:
        """AnnData is read as in the fit: another layer has the same genes on another scale."""
        earlier = self.fitted_with
        if not all(path.endswith(".h5ad") for path in (*options.data, *earlier.get("data", ()))):
            return options
        matrix, names = (getattr(options, key) or earlier.get(key) for key in ("matrix", "names"))
        return replace(options, matrix=matrix, names=names)

    def is_for(self, options: InputOptions) -> bool:
        """Whether these are the data of the fit."""
        return list(options.data) == list(self.fitted_with.get("data", ()))

    def _by_name(self, source: Source, names: list[str]) -> Indices:
        found = [_exactly(source, name) for name in names]
        absent = [name for name, places in zip(names, found, strict=True) if not places]
        if absent:
            hint = f"{suggestion(source.names or (), absent[0])} (--by-position ignores names)"
            if source.plink_codes:  # a similar name would count the other allele
                hint = "in PLINK's exports, a name ends in the allele that its column counts"
            raise InputError(f"{source.path}: it lacks the model's {listed(absent)}; {hint}")
        for name, places in zip(names, found, strict=True):
            if len(places) > 1 or names.count(name) > 1:
                raise InputError(
                    f"{source.path}: more than one column is named {quoted(name)}, so it cannot be "
                    "found by name (--by-position takes the columns in the order of the fit)"
                )
        return np.array([places[0] for places in found], dtype=np.intp)

    def _by_position(
        self,
        source: Source,
        options: InputOptions,
        dropped: list[int],
        covariates: tuple[Origin, ...],
    ) -> tuple[Indices, bool]:
        """The source must have as many predictors as the fit had, once its other columns are
        taken away. Which of those it still has is not known, so the likely sets are tried in turn.

        Also says whether it took the last, which holds the columns that the fit gave by position.
        """
        given = [at for words in options.roles.values() for at in find_columns(source, words)]
        given += [at for at in covariates if isinstance(at, int)]
        given += find_dropped(source, filter(None, [options.responses]))[0]
        earlier = [self.fitted_with[role] for role in ROLES if self.fitted_with.get(role)]
        earlier += [*self.fitted_with.get("drop", ()), *self.fitted_with.get("listed", ())]
        earlier += filter(None, [self.fitted_with.get("responses")])
        earlier += [word for words in earlier if "," in words for word in words.split(",")]
        named = [at for words in earlier for at in matches(source.names, words)]
        usual = [at for word in RESPONSE_NAMES for at in matches(source.names, word)]
        ids = find_columns(source, self.id_column) if self.id_column else []
        guesses: list[list[int]] = [[], ids, usual, ids + usual, find_dropped(source, earlier)[0]]
        for guess in guesses:
            predictors = remaining_columns(source, [*dropped, *given, *named, *guess])
            if len(predictors) == self.n_columns:
                return predictors[self.support], guess is guesses[-1]
        count = len(remaining_columns(source, [*dropped, *given, *named]))
        advice = "; leave out the others (--drop)" if count > self.n_columns else ""
        raise InputError(
            f"{source.path}: it has {count} predictors, but the model was fitted to "
            f"{self.n_columns}, and there are no names to match them by{advice}"
        )

    def _features(self, source: LibsvmSource) -> Indices:
        """A feature that a LIBSVM file never mentions is zero there."""
        numbers = [feature_number(name) for name in self.names or ()]
        if self.names is not None and None not in numbers and not self.by_position:
            wanted = np.array(numbers, dtype=np.intp)
            source.cover(range(max(source.features.stop, int(wanted.max(initial=0)) + 1)))
            return wanted
        if source.n_columns > self.n_columns:
            raise InputError(
                f"{source.path}: it has {source.n_columns} features, but the model was fitted to "
                f"{self.n_columns} columns"
            )
        if self.names is not None:
            self._note_position(source)
        first = source.features.start
        if source.n_columns < self.n_columns and first == 1 and not source.base_given:
            source.notes.append(f"{source.path}: indices are taken to start at 1; see --index-base")
        source.cover(range(first, first + self.n_columns))
        return self.support

    def _offset(
        self, source: Source, options: InputOptions, same_layout: bool
    ) -> dict[str, Origin]:
        """The one given, or the fit's if these rows have it, or a shard folder's own."""
        if "offset" in self.passed:
            return {}
        for role in OFFSET_ROLES:
            if role in options.roles:
                return {role: find_origin(source, role, options.roles[role])}
        earlier = {role: self.fitted_with.get(role) for role in OFFSET_ROLES}
        for role, words in earlier.items():
            if words is None:
                continue
            array = find_array(list(source.variables), words)
            named = _exactly(source, words) or (array or "").endswith(words)
            # A file of offsets belongs to the rows of the fit, and a position to its layout.
            if named or self.is_for(options) or (same_layout and not locate(words)):
                return {role: find_origin(source, role, words)}
        if "offset" in source.defaults and self.had_offset is not False:
            return {"offset": source.defaults["offset"]}
        if self.had_offset or any(earlier.values()):
            raise InputError(
                f"{source.path}: the model was fitted with an offset; give these rows' own "
                "(or their --exposure) with --offset"
            )
        return {}


def _exactly(source: Source, name: str) -> list[int]:
    """In the same letter case, since `t` and `T` may well be two things.

    A file's names have lost their padding, and a data frame's have not.
    """
    if isinstance(source.names, FeatureNames):
        return matches(source.names, name)
    names = source.names or ()
    exact = [at for at, own in enumerate(names) if own == name]
    return exact or [at for at, own in enumerate(names) if clean(own) == clean(name)]
