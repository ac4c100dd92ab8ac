"""Writing a shard's array files, which are on the disk once they are closed."""

import os
import zipfile
from typing import Any

import numpy as np
from numpy.lib import format as npy_format

from dvs_mpi.matrix import GenotypeMatrix
from dvs_mpi.matrix.base import spans
from dvs_mpi.matrix.genotype import PER_BYTE, bytes_for

HEADER_BYTES = 128  # of a .npy file of numbers in one or two dimensions, whatever their lengths
BYTES = np.dtype(np.uint8)


class GrowingArray:
    """A .npy file whose header is written last."""

    def __init__(self, path: str, dtype: np.dtype, *row_shape: int) -> None:
        self.path, self.dtype, self.row_shape = path, dtype.newbyteorder("="), row_shape
        self.length = 0
        with open(path, "wb") as file:
            file.write(bytes(HEADER_BYTES))

    def append(self, rows: np.ndarray) -> None:
        with open(self.path, "ab") as file:
            file.write(np.ascontiguousarray(rows, self.dtype).data)
        self.length += len(rows)

    def close(self) -> None:
        shape = (self.length, *map(int, self.row_shape))
        header: dict[str, Any] = {"descr": self.dtype.str, "fortran_order": False, "shape": shape}
        with open(self.path, "r+b") as file:
            npy_format.write_array_header_1_0(file, header)
            assert file.tell() == HEADER_BYTES
            file.flush()
            os.fsync(file.fileno())


class GrowingCalls:
    """Packed genotypes, variants by bytes. Each input file adds some rows to every variant."""

    def __init__(self, path: str) -> None:
        self.path, self.counts = path, list[int]()
        self._parts: list[GrowingArray] = []

    def begin_rows(self, count: int) -> None:
        self.counts.append(count)
        self._parts.append(GrowingArray(f"{self.path}.{len(self._parts)}", BYTES, bytes_for(count)))

    def append(self, variants: np.ndarray) -> None:
        self._parts[-1].append(variants)

    def close(self) -> None:
        for part in self._parts:
            part.close()
        if len(self._parts) == 1:
            os.rename(self._parts[0].path, self.path)
            return
        parts = [np.load(part.path, mmap_mode="r") for part in self._parts]
        # A part's last byte may have room for more rows, so the rows are packed anew.
        is_row = np.concatenate([np.arange(PER_BYTE * bytes_for(n)) < n for n in self.counts])
        whole, rows = (
            GrowingArray(self.path, BYTES, bytes_for(sum(self.counts))),
            np.flatnonzero(is_row),
        )
        for span in spans(len(parts[0]), len(is_row) / PER_BYTE):
            padded = GenotypeMatrix(np.hstack([part[span] for part in parts]), len(is_row))
            whole.append(padded.packed_part(rows, None))
        whole.close()
        for part in self._parts:
            os.remove(part.path)


def save(path: str, array: np.ndarray) -> None:
    """Unlike `np.save`, this keeps the system's reason, such as a full disk, for a failed write."""
    array = np.ascontiguousarray(array.astype(str) if array.dtype == object else array)
    with open(path, "wb") as file:
        npy_format.write_array_header_1_0(file, npy_format.header_data_from_array_1_0(array))
        file.write(array.tobytes())
        file.flush()
        os.fsync(file.fileno())


def save_table(path: str, arrays: dict[str, np.ndarray]) -> None:
    """As `np.savez`, which cannot take every name."""
    with open(path, "wb") as file:
        with zipfile.ZipFile(file, "w") as archive:
            for name, array in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    npy_format.write_array(member, array, allow_pickle=False)
        file.flush()
        os.fsync(file.fileno())
