"""From the user's words to a column, an array beside the columns, or a side file."""

import os
import re
from collections.abc import Callable, Iterable, Sequence
from functools import partial

from dvs_mpi._util.names import FeatureNames, listed, matches, quoted, suggestion
from dvs_mpi.errors import InputError
from dvs_mpi.io.formats.container import find_array
from dvs_mpi.io.roles.side_files import SideFile, locate
from dvs_mpi.io.shards import manifest
from dvs_mpi.io.source import Field, Source
from dvs_mpi.roles import flag_of

POSITION = re.compile(r"-?[0-9]{1,18}")  # longer numbers do not fit an index

Origin = Field | SideFile


def find_columns(source: Source, words: str) -> list[int]:
    """By name, or else by 0-based position, where -1 is the last."""
    found = matches(source.names, words)
    if found or not POSITION.fullmatch(words) or isinstance(source.names, FeatureNames):
        return found
    count = source.n_columns
    return [int(words) % count] if -count <= int(words) < count else []


def find_dropped(source: Source, drop: Iterable[str]) -> tuple[list[int], frozenset[str]]:
    """The columns to drop, and the names not found. `a,b` is two names unless it is one."""
    columns: list[int] = []
    unmatched = set()
    for words in drop:
        for word in [words] if find_columns(source, words) else words.split(","):
            found = find_columns(source, word)
            columns += found
            if not found and word not in source.partition:
                unmatched.add(word)
    return columns, frozenset(unmatched)


def find_field(source: Source, words: str) -> Field | None:
    """A column, or else an array beside the columns."""
    found = find_columns(source, words)
    if len(found) > 1:
        raise InputError(f"{source.path}: {len(found)} columns are named {quoted(words)}")
    field = found[0] if found else find_array(list(source.variables), words)
    if field is None and words == "obs_names" and len(source.ids) == 1:  # AnnData's word
        return next(iter(source.ids.values()))
    return field


def find_origin(source: Source, role: str, words: str) -> Origin:
    """Where a role's values are. A column or an array wins over a file of the same name."""
    field = find_field(source, words)
    if field is not None:
        return field
    if (side := locate(words)) is None:
        raise _not_found(source, role, words)
    return side


def find_listed(
    source: Source, words: str, data_paths: Sequence[str], option: str = "covariates"
) -> list[Origin]:
    """FILE or FILE:A,B; or the data's own A,B, which may follow `obs:` or a data file's name."""
    side = locate(words) if find_field(source, words) is None else None
    if side is not None:
        if not any(os.path.exists(p) and os.path.samefile(side.path, p) for p in data_paths):
            return [side]
        if side.column is None:
            example = "age,sex" if option == "covariates" else "A,B"
            raise InputError(f"{side.path}: name its {option}, as in --{option} {example}")
        words = side.column
    order: list[Field] = [*source.variables, *range(source.n_columns if source.parsed else 0)]
    find, refusal = partial(find_field, source), partial(_not_found, source, option)
    return [*listed_fields(words.removeprefix("obs:"), find, order, refusal)]


def listed_fields(
    words: str,
    find: Callable[[str], Field | None],
    order: list[Field],
    refusal: Callable[[str], InputError],
) -> list[Field]:
    """`a,b` is two names and `PC1-PC10` a range of `order`, unless `find` takes it as one name."""
    fields: list[Field] = []
    for word in [words] if find(words) is not None else words.split(","):
        field = find(word)
        found = _range(word, find, order) if field is None else [field]
        if not found:
            raise refusal(word)
        fields += found
    return fields


def _range(word: str, find: Callable[[str], Field | None], order: list[Field]) -> list[Field]:
    """A name may have dashes of its own, so each dash is tried as the one between the two ends."""
    for dash in re.finditer("-", word):
        first, last = find(word[: dash.start()]), find(word[dash.end() :])
        if first in order and last in order and order.index(first) <= order.index(last):
            return order[order.index(first) : order.index(last) + 1]
    return []


def _not_found(source: Source, role: str, words: str) -> InputError:
    problem = f"{flag_of(role)} {quoted(words)} is neither a file nor a column of {source.path}"
    stored = "offset" if role == "exposure" else role
    if manifest.shard_stem(source.path) is not None and stored in source.defaults:
        return InputError(
            f"{problem}; a shard folder already holds its {stored.replace('_', ' ')}, so leave out "
            + flag_of(role)
        )
    return InputError(f"{problem}; {what_it_has(source, words)}")


def what_it_has(source: Source, wanted: str) -> str:
    """The end of a message about a column that was not found."""
    if isinstance(source.names, FeatureNames):
        return f"it has {listed(source.names)}"
    known = [*source.variables, *(source.names or ())]
    advice = [suggestion(known, wanted)] if known else []
    if source.names is None:
        advice.append(f"its columns have no names, so give a position, 0 to {source.n_columns - 1}")
    return "; ".join(advice) + source.header_advice
