"""Which ranks can read the same files, and the checks that a shared file system makes needless."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from hashlib import sha256

from dvs_mpi._util.names import listed, natural_key
from dvs_mpi._util.reading import reading
from dvs_mpi.errors import InputError
from dvs_mpi.io.options import InputOptions
from dvs_mpi.io.paths import PartOfFolder
from dvs_mpi.io.shards.manifest import MANIFEST
from dvs_mpi.model.shard import part
from dvs_mpi.parallel.communicator import Communicator

SAMPLE_BYTES = 2**14
LOCAL_ADVICE = "if each node has its own part of the data, add --node-local"


class Locality:
    """Groups of ranks that see the same files: all ranks, those of each node, or each alone."""

    def __init__(self, options: InputOptions, comm: Communicator) -> None:
        if not comm.places:
            comm.meet(None)
        self.rank, self.hosts = comm.rank, [place.host for place in comm.places]
        groups: dict[object, list[int]] = {}
        for rank, host in enumerate(self.hosts):
            key = rank if options.per_rank else host if options.node_local else None
            groups.setdefault(key, []).append(rank)
        self.groups = list(groups.values())
        self.own = next(group for group in self.groups if self.rank in group)
        self.is_local = len(self.groups) > 1

    def share(self, count: int) -> slice:
        """This rank's part of so many things that its group holds."""
        return part(count, len(self.own), self.own.index(self.rank))

    def name(self, rank: int) -> str:
        return f"rank {rank} on {self.hosts[rank]}"

    def label(self, path: str, rank: int) -> str:
        """A path for messages. A local one means little without its host."""
        return f"{path} ({self.name(rank)})" if self.is_local else path

    @contextmanager
    def named_in_errors(self, expects_shared: bool = False) -> Iterator[None]:
        """Errors about local files name this rank, as do those that only `expects_shared` explains.

        Rank 0's error takes precedence, so another rank's is seen only if rank 0 has none.
        """
        try:
            yield
        except InputError as error:
            name = self.name(self.rank)
            if self.is_local and name not in str(error):
                raise InputError(f"{name}: {error}") from error
            if expects_shared and self.hosts[self.rank] != self.hosts[0] and not self.is_local:
                raise InputError(f"{name}: {error}; {LOCAL_ADVICE}") from error
            raise

    def check_same(self, seen: Sequence[bytes], data: str) -> None:
        """`seen` is each rank's digest of what it finds at DATA."""
        for group in self.groups:
            differing = [rank for rank in group if seen[rank] != seen[group[0]]]
            if differing:
                advice = "" if self.is_local else f"; {LOCAL_ADVICE}"
                raise InputError(
                    f"{data}: {self.name(differing[0])} finds other files there than "
                    f"{self.name(group[0])}{advice}"
                )

    def refuse_copies(self, files: Sequence[tuple[str, int, bytes]]) -> None:
        """From each file's path, rank and `fingerprint`."""
        first: dict[bytes, tuple[str, int]] = {}
        group_of = {rank: group[0] for group in self.groups for rank in group}
        for path, rank, content in files:
            other = first.setdefault(content, (path, rank))
            if group_of[other[1]] != group_of[rank]:
                raise InputError(
                    f"{self.label(path, rank)}: it is the same as {self.label(*other)}, which "
                    "would double its rows; data that all nodes share need neither --node-local "
                    "nor {rank}"
                )

    def check_complete(self, parts: Sequence[tuple[int, PartOfFolder]]) -> None:
        """Every shard that a manifest lists must be somewhere. Each part comes with its rank."""
        folders: dict[frozenset[str], list[tuple[int, PartOfFolder]]] = {}
        for rank, each in parts:
            folders.setdefault(each.held | each.lacking, []).append((rank, each))
        for holders in folders.values():
            held = Counter(name for _, each in holders for name in each.held)
            # A name that comes twice shows separate folders, each of which must be whole.
            separate = max(held.values(), default=0) > 1
            for rank, each in holders:
                for name in sorted(each.lacking, key=natural_key):
                    if separate or name not in held:
                        asked = [rank] if separate else [rank for rank, _ in holders]
                        raise InputError(
                            f"{os.path.join(each.folder, name)}: missing for "
                            f"{listed([self.name(at) for at in asked])}, though {MANIFEST} lists it"
                        )


def fingerprint(paths: Sequence[str]) -> bytes:
    """Of files' sizes, beginnings, middles and ends: enough to tell a copy from other data."""
    digest = sha256()
    for path in filter(os.path.isfile, paths):
        with reading(path), open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            digest.update(size.to_bytes(8, "little"))
            for start in (0, size // 2, max(0, size - SAMPLE_BYTES)):
                digest.update(os.pread(file.fileno(), SAMPLE_BYTES, start))
    return digest.digest()[:16]
