"""Names for the array types used throughout."""

from typing import Any

import numpy as np

Floats = np.ndarray[Any, np.dtype[np.float64]]
Indices = np.ndarray[Any, np.dtype[np.intp]]
Mask = np.ndarray[Any, np.dtype[np.bool_]]

NO_COLUMNS: Indices = np.empty(0, dtype=np.intp)
