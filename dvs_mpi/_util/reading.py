"""Size limits, and turning a library's complaint about a file into a message."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager

from dvs_mpi.errors import InputError

# Every rank holds several float64 vectors with one value a column: 800 MB each at this limit.
MAX_COLUMNS = 100_000_000
MAX_ROWS = 2**31 - 1  # in one file; readers hold a few numbers for each of its rows


def check_size(path: str, n_rows: int, n_columns: int) -> None:
    """Refuse a stated shape before anything is allocated for it."""
    for count, limit, what in ((n_columns, MAX_COLUMNS, "columns"), (n_rows, MAX_ROWS, "rows")):
        if not 0 <= count <= limit:
            raise InputError(f"{path}: it states {count:,} {what}; the limit is {limit:,}")


@contextmanager
def reading(path: str) -> Iterator[None]:
    """Report any failure inside as a fault of the file: parsers raise errors of every type."""
    try:
        yield
    except InputError, MemoryError:
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise InputError(f"{path}: cannot read: {error.strerror}") from error
        cause = " ".join(str(error).split()) or type(error).__name__
        raise InputError(f"{path}: cannot read: truncated or corrupt ({cause})") from error
