"""Output files that appear whole or not at all."""

import os
import stat
from contextlib import suppress

from dvs_mpi.errors import InputError

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike) -> None:
    """Fail now, before the work, if `path` could not be written afterwards."""
    if os.path.isdir(path) or os.fspath(path).endswith(os.sep) or not os.fspath(path):
        raise InputError(f"{path}: cannot write: it is a folder; name a file")
    if os.path.exists(path) and not os.access(path, os.W_OK):
        raise InputError(f"{path}: cannot write: Permission denied")
    if _is_stream(path):
        return
    scratch = _scratch_name(os.path.realpath(path))
    try:
        with open(scratch, "wb", buffering=0) as probe:
            probe.write(b"\n")
    except OSError as error:
        raise InputError(f"{path}: cannot write: {error.strerror}") from error
    finally:
        with suppress(OSError):
            os.unlink(scratch)


def write_atomically(path: PathLike, content: str | bytes) -> None:
    """Replace `path` in one step; on any failure an earlier file stays as it was."""
    data = content.encode() if isinstance(content, str) else content
    target = os.path.realpath(path)
    scratch = _scratch_name(target)
    try:
        if _is_stream(path):
            with open(path, "wb") as stream:
                stream.write(data)
            return
        with open(scratch, "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        with suppress(FileNotFoundError):
            os.chmod(scratch, stat.S_IMODE(os.stat(target).st_mode))
        os.replace(scratch, target)
    except OSError as error:
        raise OSError(error.errno, f"cannot write: {error.strerror}", os.fspath(path)) from error
    finally:
        with suppress(OSError):
            os.unlink(scratch)


def _is_stream(path: PathLike) -> bool:
    """Devices and pipes, such as /dev/stdout, must be written to and never replaced."""
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


def _scratch_name(target: str) -> str:
    folder, name = os.path.split(target)
    return os.path.join(folder, f".{name[:100]}.{os.urandom(4).hex()}.tmp")
