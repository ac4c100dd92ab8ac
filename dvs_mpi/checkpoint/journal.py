"""The checkpoint file: a line of JSON, and then records that count whole or not at all."""

import fcntl
import json
import os
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi._util.atomic import is_stream, write_atomically
from dvs_mpi._util.reading import reading
from dvs_mpi.errors import InputError

FORMAT = "dvs_mpi checkpoint"
FORMAT_VERSION = 1
START = json.dumps({"format": FORMAT}).encode()[:-1]
ROUND_HEAD = struct.Struct("<32sQQ")  # a digest, and the lengths of the two arrays that follow
CHECKSUM = struct.Struct("<I")  # CRC-32 of all that
NUMBER = np.dtype("<f8")


class StoredRound(NamedTuple):
    """One round."""

    form: bytes  # a digest of the query, less its real numbers
    numbers: Floats  # those
    sums: Floats


class Journal:
    """Read from the start, and then written from wherever reading has stopped."""

    def __init__(self, path: str, file: BinaryIO) -> None:
        self.path, self._file = path, file
        with reading(path):
            if file.read(len(START)) != START:
                raise InputError(f"{path}: it is not a checkpoint; name a new file")
            self.header: dict[str, Any] = json.loads(START + file.readline())
            if (version := self.header["format_version"]) not in range(1, FORMAT_VERSION + 1):
                raise InputError(
                    f"{path}: format version {version}, but this dvs_mpi reads up to version "
                    f"{FORMAT_VERSION}; upgrade it"
                )
        self._end = self._next = file.tell()  # of the accepted records, and of the one just read
        self.damaged = False  # a record was all there, and wrong

    def peek(self) -> StoredRound | None:
        """The record after the accepted ones, if it is whole. A kill may cut the last short."""
        file = self._file
        with reading(self.path):
            left = os.fstat(file.fileno()).st_size - file.seek(self._end)
            if left < ROUND_HEAD.size:
                return None
            form, n_numbers, n_sums = ROUND_HEAD.unpack(head := file.read(ROUND_HEAD.size))
            if left < ROUND_HEAD.size + NUMBER.itemsize * (n_numbers + n_sums) + CHECKSUM.size:
                return None
            values = np.frombuffer(file.read(NUMBER.itemsize * (n_numbers + n_sums)), NUMBER)
            if file.read(CHECKSUM.size) != CHECKSUM.pack(zlib.crc32(values.data, zlib.crc32(head))):
                self.damaged = True
                return None
        self._next = file.tell()
        return StoredRound(form, values[:n_numbers], values[n_numbers:].astype(np.float64))

    def accept(self) -> None:
        self._end = self._next

    def append(self, record: StoredRound) -> None:
        """In place of whatever follows the accepted records. It is on the disk on return."""
        arrays = [np.ascontiguousarray(each, NUMBER) for each in (record.numbers, record.sums)]
        content = b"".join(
            [ROUND_HEAD.pack(record.form, *map(len, arrays)), *(a.data for a in arrays)]
        )
        try:
            self._file.truncate(self._file.seek(self._end))
            self._file.write(content)
            self._file.write(CHECKSUM.pack(zlib.crc32(content)))
            self._file.flush()
            os.fsync(self._file.fileno())
        except OSError as error:
            raise OSError(error.errno, f"cannot write: {error.strerror}", self.path) from error
        self._end = self._file.tell()


def stored_header(path: str) -> dict[str, Any] | None:
    """None unless there is a checkpoint. `open_journal` says what is wrong with another file."""
    with suppress(InputError, OSError):
        if os.path.isfile(path):
            with open(path, "rb") as file:
                return Journal(path, file).header
    return None


@contextmanager
def open_journal(path: str, header: dict[str, Any]) -> Iterator[Journal]:
    """A new file gets this `header`."""
    if is_stream(path) or os.path.isdir(path):
        raise InputError(f"{path}: a checkpoint must be a regular file, and not an open log")
    if not os.path.exists(path) or not os.path.getsize(path):
        content = {"format": FORMAT, "format_version": FORMAT_VERSION, **header}
        write_atomically(path, json.dumps(content) + "\n")
    file = open(path, "r+b")  # noqa: SIM115
    try:
        with suppress(OSError):  # some parallel file systems have no locks
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError as error:
                raise InputError(f"{path}: another run is using this checkpoint") from error
        yield Journal(path, file)
    finally:
        with suppress(OSError):  # `append` has reported it
            file.close()
