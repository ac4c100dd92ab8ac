"""Distributed variable screening for generalized linear models."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dvs_mpi.errors import InputError

if TYPE_CHECKING:
    from dvs_mpi.api import screen, screen_many
    from dvs_mpi.result import Result
    from dvs_mpi.result.several import Results
    from dvs_mpi.selector import DVSSelector as DVSSelector

__version__ = "0.3.0"
# DVSSelector is public too; listing it would make `import *` need scikit-learn.
__all__ = ["InputError", "Result", "Results", "__version__", "screen", "screen_many"]

# Loaded on first use: the command line has to set the BLAS threads before NumPy starts.
_HOMES = {
    "screen": "api",
    "screen_many": "api",
    "Result": "result",
    "Results": "result.several",
    "DVSSelector": "selector",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
