"""From the DATA arguments to a list of files, one a shard."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from dvs_mpi._util.names import DIGITS, listed, natural_key
from dvs_mpi._util.reading import reading
from dvs_mpi.errors import InputError
from dvs_mpi.io import engines
from dvs_mpi.io.delta_log import LoggedFile
from dvs_mpi.io.formats import SUFFIXES, format_by_suffix, suffix_of
from dvs_mpi.io.options import InputOptions
from dvs_mpi.io.roles.side_files import locate
from dvs_mpi.io.shards import manifest

PLAIN_SUFFIXES = ("", ".txt", ".dat", ".data")  # data only where a folder has nothing clearer
# Such as ._a.csv, ~$a.csv, _SUCCESS and README.txt.
NOT_DATA = re.compile(r"\.|~\$|_\w+$|(readme|licen[cs]e)(\.\w+)?$", re.IGNORECASE)
PLINK_COMPANION = re.compile(r"\.(bim|fam|pvar|psam|pgen\.pgi|log|nosex|hh)(\.zst)?$")


@dataclass(frozen=True)
class PartOfFolder:
    """Which of the shards that a folder's manifest lists are on a local disk."""

    folder: str
    held: frozenset[str]
    lacking: frozenset[str]


@dataclass
class Listing:
    partial: bool  # other nodes or ranks have the rest of the data
    paths: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    parts: list[PartOfFolder] = field(default_factory=list)
    logged: dict[str, LoggedFile] = field(default_factory=dict)  # the files of Delta Lake tables


def list_files(options: InputOptions, partial: bool = False) -> Listing:
    """Arguments keep their order; a folder's files are sorted.

    Every rank does this, so it asks the file system nothing about each file of a folder.
    """
    beside = {os.path.realpath(side.path) for side in map(locate, options.beside) if side}
    if beside:
        beside -= {os.path.realpath(path) for path in options.data}
    found, named = Listing(partial), []
    for path in options.data:
        manifest.refuse_unfinished(path if os.path.isdir(path) else os.path.dirname(path))
        if os.path.isdir(path):
            with reading(path):
                logged = engines.table_files(path, found.notes)
                if logged is None:
                    found.paths += _folder_files(path, beside, options, found)
                elif logged:
                    found.paths += sorted(logged, key=natural_key)
                    found.logged |= logged
                else:
                    raise InputError(f"{path}: there are no rows of data")
        elif os.path.exists(path):
            found.paths.append(path)
            named.append(path)
        elif fileset := [path + end for end in SUFFIXES["plink"] if os.path.isfile(path + end)]:
            found.paths.append(fileset[0])  # as PLINK names one
        else:
            raise InputError(f"{path}: no such file or folder")
    found.paths = _without_companions(found.paths)
    found.notes += engines.notes_on_named(named)
    return found


def refuse_repeats(paths: Sequence[str]) -> None:
    seen: set[str] = set()
    for path in paths:
        if (real := os.path.realpath(path)) in seen:
            raise InputError(f"{path}: it is named twice, which would double its rows")
        seen.add(real)


def _check_present(folder: str, expected: list[str], present: list[str], found: Listing) -> None:
    """On a local disk, whole shards may be elsewhere."""
    absent = set(expected) - set(present)
    if found.partial:
        held = frozenset(filter(None, map(_shard_of, set(expected) - absent)))
        lacking = frozenset(filter(None, map(_shard_of, absent))) - held
        found.parts.append(PartOfFolder(folder, held, lacking))
        absent = {name for name in absent if _shard_of(name) not in lacking}
    if absent:
        name = min(absent, key=natural_key)
        raise InputError(
            f"{os.path.join(folder, name)}: missing, though {manifest.MANIFEST} lists it"
        )


def _shard_of(name: str) -> str | None:
    return manifest.shard_stem(name) or manifest.companion_stem(name)


def _folder_files(
    folder: str, beside: set[str], options: InputOptions, found: Listing, top: bool = True
) -> list[str]:
    expected, real = manifest.read_manifest(folder), os.path.realpath(folder)
    with os.scandir(folder) as scan:
        entries = {entry.name: entry for entry in scan}
    present = sorted(entries, key=natural_key)
    if expected is not None:
        _check_present(folder, expected, present, found)

    def is_beside(name: str) -> bool:
        path = os.path.join(real, name)
        return (os.path.realpath(path) if entries[name].is_symlink() else path) in beside

    names = [name for name in present if not NOT_DATA.match(name) and not is_beside(name)]
    folders = [name for name in names if entries[name].is_dir()]
    names = [name for name in names if name not in folders and name not in manifest.FOLDER_FILES]
    chosen = [name for name in names if _shard_of(name)]
    if expected is not None and (unlisted := set(chosen) - set(expected)):
        raise InputError(
            f"{os.path.join(folder, min(unlisted))}: {manifest.MANIFEST} does not list it; move it "
            f"away, or delete {manifest.MANIFEST} to use every shard in the folder"
        )
    if expected is not None and found.partial and not chosen:  # more nodes than shards
        return []
    chosen = chosen or _self_contained(folder, names, options)
    partitions = [name for name in folders if engines.is_partition(name) and expected is None]
    folders = [name for name in folders if name not in partitions]
    inside = (
        _folder_files(os.path.join(folder, n), beside, options, found, False) for n in partitions
    )
    deeper = [path for paths in inside for path in paths]
    if top and not chosen and not deeper:
        below = (
            f"; folders inside it, such as {listed(folders)}, are not searched" if folders else ""
        )
        raise InputError(f"{folder}: it holds no shards (NAME.X.npy) or other data files{below}")
    if expected is None:
        stems = {os.path.splitext(name)[0] for name in chosen if format_by_suffix(name) == "plink"}
        unread = {name for name in set(names) - set(chosen) if _fileset(name) not in stems}
        if unread or folders:
            found.notes.append(f"{folder}: not read: {listed([*sorted(unread), *folders])}")
        # An engine numbers its tasks, and not each writes to every partition.
        found.notes += _gap_note(folder, chosen) if chosen and top and not found.partial else []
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
    stems = {_shard_of(name) or name for name in names}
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
        shared = bool(stems) and path.endswith((".json", manifest.BIM, manifest.MEANS))
        if stem is None and not shared and _fileset(path) not in beds:
            kept.append(path)
    return kept
