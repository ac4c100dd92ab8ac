"""The errors that users see."""

from importlib import import_module
from types import ModuleType


class InputError(ValueError):
    """Bad data or usage. The message names the file, the place and the cause."""


class RankError(RuntimeError):
    """An unexpected failure on another rank."""


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module.partition('.')[0]}, which did not load ({error}); "
            f'install it with `pip install ".[{extra}]"` in the dvs_mpi checkout'
        ) from error
