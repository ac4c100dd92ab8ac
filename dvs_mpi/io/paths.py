"""From the DATA arguments to a list of files, one a shard."""

import os
import re
from collections.abc import Sequence

from dvs_mpi._util.names import DIGITS, listed, natural_key
from dvs_mpi._util.reading import reading
from dvs_mpi.errors import InputError
from dvs_mpi.io import engines
from dvs_mpi.io.formats import SUFFIXES, format_by_suffix, suffix_of
from dvs_mpi.io.options import InputOptions
from dvs_mpi.io.roles.side_files import locate
from dvs_mpi.io.shards import manifest

PLAIN_SUFFIXES = ("", ".txt", ".dat", ".data")  # data only where a folder has nothing clearer
# Such as ._a.csv, ~$a.csv, _SUCCESS and README.txt.
NOT_DATA = re.compile(r"\.|~\$|_\w+$|(readme|licen[cs]e)(\.\w+)?$", re.IGNORECASE)
PLINK_COMPANION = re.compile(r"\.(bim|fam|pvar|psam|log|nosex|hh)(\.zst)?$")


def list_files(options: InputOptions) -> tuple[list[str], list[str]]:
    """The data files, and warnings. Arguments keep their order; a folder's files are sorted."""
    sides = map(locate, (*options.roles.values(), *options.covariates))
    beside = {os.path.realpath(side.path) for side in sides if side}
    beside -= {os.path.realpath(path) for path in options.data}
    paths: list[str] = []
    named: list[str] = []
    notes: list[str] = []
    for path in options.data:
        manifest.refuse_unfinished(path if os.path.isdir(path) else os.path.dirname(path))
        if os.path.isdir(path):
            with reading(path):
                logged = engines.table_files(path, notes)
                if logged == []:
                    raise InputError(f"{path}: there are no rows of data")
                paths += sorted(logged or (), key=natural_key) or _folder_files(
                    path, beside, options, notes
                )
        elif os.path.exists(path):
            paths.append(path)
            named.append(path)
        elif fileset := [path + end for end in SUFFIXES["plink"] if os.path.isfile(path + end)]:
            paths.append(fileset[0])  # as PLINK names one
        else:
            raise InputError(f"{path}: no such file or folder")
    paths = _without_companions(paths)
    seen: set[str] = set()
    for path in paths:
        if os.path.realpath(path) in seen:
            raise InputError(f"{path}: it is named twice, which would double its rows")
        seen.add(os.path.realpath(path))
    return paths, notes + engines.notes_on_named(named)


def _folder_files(
    folder: str, beside: set[str], options: InputOptions, notes: list[str], top: bool = True
) -> list[str]:
    expected = manifest.read_manifest(folder)
    present = sorted(os.listdir(folder), key=natural_key)
    for name in sorted(set(expected or ()) - set(present), key=natural_key):
        raise InputError(
            f"{os.path.join(folder, name)}: missing, though {manifest.MANIFEST} lists it"
        )
    names = [
        name
        for name in present
        if not NOT_DATA.match(name) and os.path.realpath(os.path.join(folder, name)) not in beside
    ]
    folders = [name for name in names if os.path.isdir(os.path.join(folder, name))]
    names = [name for name in names if name not in folders and name not in manifest.FOLDER_FILES]
    chosen = [name for name in names if manifest.shard_stem(name) or manifest.companion_stem(name)]
    if expected is not None:
        for name in sorted(set(chosen) - set(expected)):
            raise InputError(
                f"{os.path.join(folder, name)}: {manifest.MANIFEST} does not list it; move it "
                f"away, or delete {manifest.MANIFEST} to use every shard in the folder"
            )
    chosen = chosen or _self_contained(folder, names, options)
    partitions = [name for name in folders if engines.is_partition(name) and expected is None]
    folders = [name for name in folders if name not in partitions]
    inside = (
        _folder_files(os.path.join(folder, n), beside, options, notes, False) for n in partitions
    )
    deeper = [path for paths in inside for path in paths]
    if top and not chosen and not deeper:
        below = f"; folders inside it, such as {listed(folders)}, are not searched" * bool(folders)
        raise InputError(f"{folder}: it holds no shards (NAME.X.npy) or other data files{below}")
    if expected is None:
        stems = {os.path.splitext(name)[0] for name in chosen if format_by_suffix(name) == "plink"}
        unread = {name for name in set(names) - set(chosen) if _fileset(name) not in stems}
        if unread or folders:
            notes.append(f"{folder}: not read: {listed([*sorted(unread), *folders])}")
        # An engine numbers its tasks, and not each writes to every partition.
        notes += _gap_note(folder, chosen) if chosen and top else []
    return [os.path.join(folder, name) for name in chosen] + deeper


def _fileset(path: str) -> str | None:
    """NAME, for the files that PLINK writes beside NAME.bed or NAME.pgen."""
    beside = PLINK_COMPANION.search(path)
    return path[: beside.start()] if beside else None


def _self_contained(folder: str, names: list[str], options: InputOptions) -> list[str]:
    if options.format is not None:
        named = [name for name in names if format_by_suffix(name) == options.format]
        return named or names
    known = [name for name in names if format_by_suffix(name)]
    formats = sorted({str(format_by_suffix(name)) for name in known})
    if len(formats) > 1:
        raise InputError(
            f"{folder}: it mixes formats ({', '.join(formats)}); name the files, or give --format"
        )
    return known or [name for name in names if suffix_of(name) in PLAIN_SUFFIXES]


def _gap_note(folder: str, names: Sequence[str]) -> list[str]:
    """Without a manifest, a gap in the numbering is the only sign of a lost shard."""
    stems = {manifest.shard_stem(name) or manifest.companion_stem(name) or name for name in names}
    pieces = [DIGITS.split(stem, maxsplit=1) for stem in stems]
    if len({tuple(piece[::2]) for piece in pieces}) > 1 or len(pieces[0]) == 1:
        return []
    numbers = sorted({int(piece[1]) for piece in pieces})
    if numbers[0] > 1:  # years or other labels, not a count
        return []
    gaps = (number for number, found in enumerate(numbers, numbers[0]) if number != found)
    gap = next(gaps, None)
    return [] if gap is None else [f"{folder}: no file has the number {gap}; is a shard missing?"]


def _without_companions(paths: list[str]) -> list[str]:
    """A shard is named by its matrix, so that `shards/*` means the same as `shards`."""
    stems = set(filter(None, map(manifest.shard_stem, paths)))
    beds = {os.path.splitext(path)[0] for path in paths if path.endswith(SUFFIXES["plink"])}
    kept = []
    for path in paths:
        stem = manifest.companion_stem(path)
        if stem is not None and stem not in stems:
            raise InputError(f"{stem}{manifest.DENSE}: missing, though {path} is there")
        shared = bool(stems) and path.endswith((".json", manifest.MEANS))
        if stem is None and not shared and _fileset(path) not in beds:
            kept.append(path)
    return kept
