"""A compact copy of scattered rows, for many passes over them: in memory, or in a mapped file."""

import fcntl
import mmap
import os
import pickle
import shutil
import sys
import tempfile
from contextlib import suppress
from typing import BinaryIO

import numpy as np

from dvs_mpi.matrix.base import Matrix
from dvs_mpi.matrix.joined import side_by_side

MEMORY_BYTES = 2**27  # the most that is copied to private memory, at all or at a time
LAST_RESORT_BYTES = 2**30  # the same, where no file can be written
LEAST_GAIN = 2  # a file is worth writing if a pass then reads this many times less
DISK_SHARE = 0.5  # of the free space
CACHE_SHARE = 0.5  # of the node's memory; more would come from the disk again at each pass
ALIGNMENT = 64
F_GET_SEALS = 1034  # Linux's. Pythons that are built for old systems, as uv's are, lack the name.


def gathered(matrix: Matrix) -> Matrix:
    """The same values, where passes over them are quick.

    A small copy is made in memory, and a large one in a mapped file, or failing that in memory
    after all. Where no copy can be had, the matrix itself serves, more slowly.
    """
    read_in_place = sum(array.nbytes for array in matrix.arrays())
    cache_bytes = CACHE_SHARE * os.sysconf("SC_PHYS_PAGES") * mmap.PAGESIZE
    if not (matrix.scattered or (matrix.by_column and read_in_place > cache_bytes)):
        return matrix
    if matrix.nbytes <= MEMORY_BYTES:
        return matrix.in_memory()
    if 0 < read_in_place < LEAST_GAIN * matrix.nbytes:  # 0 if the values are decoded from a file
        return matrix
    # The file has no name, so it goes with the process, however that ends.
    with suppress(OSError), tempfile.TemporaryFile() as file:
        free = shutil.disk_usage(tempfile.gettempdir()).free
        if matrix.nbytes <= DISK_SHARE * free and not _is_in_memory(file):
            return _mapped(matrix, file)
    return matrix.in_memory() if matrix.nbytes <= LAST_RESORT_BYTES else matrix


def _is_in_memory(file: BinaryIO) -> bool:
    """On a tmpfs it would count against the job's memory. Only such files have seals."""
    if sys.platform != "linux":
        return False
    try:
        fcntl.fcntl(file, F_GET_SEALS)
    except OSError:
        return False
    return True


def _mapped(matrix: Matrix, file: BinaryIO) -> Matrix:
    """Pickling hands over a copy's arrays, whatever its storage, and rebuilds it around views."""
    n_parts = min(-(-matrix.nbytes // MEMORY_BYTES), matrix.n_columns)
    parts = []
    for columns in np.array_split(np.arange(matrix.n_columns), n_parts):
        arrays: list[pickle.PickleBuffer] = []
        rest = pickle.dumps(
            matrix.take_columns(columns).in_memory(), 5, buffer_callback=arrays.append
        )
        parts.append((rest, [_append(file, array.raw()) for array in arrays]))
    file.flush()
    whole = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
    return side_by_side(
        *(pickle.loads(rest, buffers=[whole[span] for span in spans]) for rest, spans in parts)
    )


def _append(file: BinaryIO, content: memoryview) -> slice:
    start = file.seek(-file.tell() % ALIGNMENT, os.SEEK_CUR)
    return slice(start, start + file.write(content))
