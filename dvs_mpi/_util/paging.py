"""Bringing memory-mapped arrays in from the disk while other work goes on."""

import mmap
import threading
from collections.abc import Iterable, Iterator

import numpy as np

STEP_BYTES = 2**23  # between looks at whether to stop


class Prefetch:
    """Touches each page of the mapped ones among `arrays`, in a thread, until it is stopped."""

    def __init__(self, arrays: Iterable[np.ndarray]) -> None:
        self._stopped = threading.Event()
        mapped = [array for array in arrays if array.size and _is_mapped(array)]
        self.thread = threading.Thread(target=self._touch, args=(mapped,), daemon=True)
        if mapped:
            self.thread.start()

    def stop(self) -> None:
        self._stopped.set()
        if self.thread.is_alive():
            self.thread.join()

    def _touch(self, arrays: list[np.ndarray]) -> None:
        for array in arrays:
            for values in one_on_each_page(array):
                if self._stopped.is_set():
                    return
                values.copy()  # which releases the interpreter's lock


def one_on_each_page(array: np.ndarray) -> Iterator[np.ndarray]:
    """Views of a vector or matrix, in the order of its memory."""
    lines = np.atleast_2d(array)
    lines = lines.T if abs(lines.strides[0]) < abs(lines.strides[1]) else lines
    lines = lines.reshape(1, -1) if lines.flags.c_contiguous else lines
    step = max(1, mmap.PAGESIZE // max(abs(lines.strides[1]), 1))
    width = max(1, STEP_BYTES // mmap.PAGESIZE) * step
    height = max(1, width // max(lines.shape[1], step))
    for top in range(0, len(lines), height):
        for left in range(0, lines.shape[1], width):
            yield lines[top : top + height, left : left + width : step]


def _is_mapped(array: object) -> bool:
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)
