"""Output files that appear whole or not at all, and streams, which are only ever added to."""

import fcntl
import os
import re
import select
import stat
import sys
from contextlib import suppress

from dvs_mpi.errors import InputError

PathLike = str | os.PathLike[str]

STDOUT, STDERR = 1, 2
DESCRIPTORS = "/dev/fd"
# A process's open files, once links such as /dev/fd and /proc/self are resolved.
DESCRIPTOR_PATH = re.compile(r"(?:/dev|/proc/(?P<process>\d+)(?:/task/\d+)?)/fd/(?P<number>\d+)")
MOST_LINKS = 40  # as in Linux


def check_writable(path: PathLike) -> None:
    """Fail now, before the work, if `path` could not be written afterwards."""
    if os.path.isdir(path) or os.fspath(path).endswith(os.sep) or not os.fspath(path):
        raise InputError(f"{path}: cannot write: it is a folder; name a file")
    descriptor = own_descriptor(path)
    if descriptor is not None:
        if not _open_flags(descriptor) & (os.O_WRONLY | os.O_RDWR):
            raise InputError(f"{path}: cannot write: it is not open for writing")
        return
    if os.path.exists(path) and not os.access(path, os.W_OK):
        raise InputError(f"{path}: cannot write: Permission denied")
    if is_stream(path):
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
    """Replace `path` in one step; on any failure an earlier file stays as it was.

    A stream is added to instead.
    """
    data = content.encode() if isinstance(content, str) else content
    target = os.path.realpath(path)
    scratch = _scratch_name(target)
    try:
        if is_stream(path):
            _add_to_stream(path, data)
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


def is_stream(path: PathLike) -> bool:
    """Whether it is a device, a pipe or an open log, none of which may be replaced or emptied."""
    if _descriptor_path(path) or own_descriptor(path) is not None:
        return True
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


def is_standard_output(path: PathLike) -> bool:
    descriptor = own_descriptor(path)
    with suppress(OSError):
        return descriptor is not None and os.path.sameopenfile(descriptor, STDOUT)
    return False


def own_descriptor(path: PathLike) -> int | None:
    """This process's descriptor that `path` names, as /dev/stdout and /dev/fd/3 do.

    A file's own name counts too, if it is standard output or error, or is open for appending.
    """
    named = _descriptor_path(path)
    if named and named["process"] in (None, str(os.getpid())):
        return int(named["number"])
    with suppress(OSError):
        target = os.stat(path)
        if stat.S_ISCHR(target.st_mode):  # /dev/null may well be standard output too
            return None
        for number in sorted(map(int, os.listdir(DESCRIPTORS))):
            flags = _open_flags(number)
            is_log = number in (STDOUT, STDERR) or flags & os.O_APPEND
            if flags and is_log and os.path.samestat(target, os.fstat(number)):
                return number
    return None


def _descriptor_path(path: PathLike) -> re.Match[str] | None:
    """Links are followed one at a time, since the last one leads on to the open file itself."""
    for _ in range(MOST_LINKS):
        folder, name = os.path.split(path)
        path = os.path.join(os.path.realpath(folder), name)
        named = DESCRIPTOR_PATH.fullmatch(path)
        if named or not os.path.islink(path):
            return named
        path = os.path.join(os.path.dirname(path), os.readlink(path))
    return None


def _open_flags(descriptor: int) -> int:
    """0 for one that is not open."""
    try:
        return fcntl.fcntl(descriptor, fcntl.F_GETFL)
    except OSError, OverflowError:
        return 0


def _add_to_stream(path: PathLike, data: bytes) -> None:
    """An open descriptor is used as it is. Opening it anew would lose its place in the file."""
    for printed in filter(None, (sys.stdout, sys.stderr)):  # so that earlier lines come first
        with suppress(OSError, ValueError):
            printed.flush()
    descriptor = own_descriptor(path)
    if descriptor is None:
        with open(path, "ab") as stream:
            stream.write(data)
        return
    left = memoryview(data)
    while left:
        try:
            left = left[os.write(descriptor, left) :]
        except BlockingIOError:  # a full pipe, which its maker set not to block
            select.select([], [descriptor], [])


def _scratch_name(target: str) -> str:
    folder, name = os.path.split(target)
    return os.path.join(folder, f".{name[:100]}.{os.urandom(4).hex()}.tmp")
