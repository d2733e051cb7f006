"""Keep two updates of one model file from overwriting each other.

A model file is a fitted statistical model that has been saved to disk. An update loads the file,
adds rows of training data to the model and replaces the file. If two updates overlap, the one that
writes last would discard the rows that the other added. There are two safeguards:

- `lock_file` makes a second process wait until the first has finished.
- `FileVersion` detects that a file has been replaced since it was loaded, so that the write can be
  refused. This also protects programs that take no lock, and file systems that have no locks.
"""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from bayespp.io.storage.atomic import PathLike

# The files that the running thread has locked. If it locks one of them again, it must not wait,
# because it would wait forever for its own lock.
_locked_paths: ContextVar[frozenset[Path]] = ContextVar("locked_paths", default=frozenset())


@contextmanager
def lock_file(path: PathLike, on_wait: Callable[[], None] | None = None) -> Iterator[None]:
    """Hold an exclusive lock on a file, and first wait for any other holder to release it.

    The lock is advisory, so it does not hinder readers. The operating system releases it if the
    process is killed. Nothing is locked on Windows, on a file system that does not support `flock`,
    or if the file does not exist.

    Args:
        path: the file. The body of the `with` statement may replace it, but must not use it after
            that, because the new file is not locked.
        on_wait: a function to call before waiting, for example to tell the user.
    """
    target = Path(path).resolve()
    descriptor = None if target in _locked_paths.get() else _acquire_lock(target, on_wait)
    token = _locked_paths.set(_locked_paths.get() | {target})
    try:
        yield
    finally:
        _locked_paths.reset(token)
        if descriptor is not None:
            os.close(descriptor)  # This releases the lock.


def _acquire_lock(path: Path, on_wait: Callable[[], None] | None) -> int | None:
    """Lock the file at `path`, and return its open descriptor, or None if it cannot be locked."""
    if sys.platform == "win32":  # There, an open file cannot be replaced.
        return None
    import fcntl

    while path.is_file():
        # A network file system grants an exclusive lock only on a file that is open for writing.
        descriptor = os.open(path, os.O_RDWR if os.access(path, os.W_OK) else os.O_RDONLY)
        is_locked = False
        try:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                if on_wait:
                    on_wait()
                    on_wait = None
                fcntl.flock(descriptor, fcntl.LOCK_EX)
            except OSError:  # The file system does not support locks.
                return None
            # If the previous holder has replaced the file, the new one must be locked instead.
            is_locked = path.is_file() and os.path.samestat(os.fstat(descriptor), path.stat())
            if is_locked:
                return descriptor
        finally:
            if not is_locked:
                os.close(descriptor)
    return None


@dataclass
class FileVersion:
    """The metadata that a file had when this program last read or wrote it.

    Attributes:
        path: the file, with symbolic links resolved.
        signature: its inode number, size and time of modification, or None if it did not exist.
    """

    path: Path
    signature: tuple[int, int, int] | None

    @classmethod
    def of(cls, path: PathLike) -> Self:
        """Return the path and the current signature of a file."""
        resolved = Path(path).resolve()
        return cls(resolved, _read_signature(resolved))

    def is_outdated(self) -> bool:
        """Return whether the file exists, and its signature differs from the stored one."""
        return _read_signature(self.path) not in (None, self.signature)

    def refresh(self) -> None:
        """Store the current signature of the file, after this program has written it."""
        self.signature = _read_signature(self.path)


def _read_signature(path: Path) -> tuple[int, int, int] | None:
    """Return the numbers that change when a file is replaced, or None if there is no such file."""
    if not path.is_file():
        return None
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns
