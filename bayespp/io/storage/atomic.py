"""Write files atomically, so that a write either completes or leaves the old file unchanged.

The *target* is the path that is to be written. The content is written to a hidden temporary file or
folder next to the target, and is then renamed to the target. The temporary name is
`.<target name>.<host>-<process>-<random>.part`. If the writing process is killed, the next write to
the same target uses this name to find and remove the leftover file or folder.
"""

import os
import re
import secrets
import shutil
import socket
import stat
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from bayespp.errors import is_disk_full

PathLike = str | os.PathLike[str]

# Linux stores a file's access control list (ACL) in this extended attribute.
_ACL_ATTRIBUTE = "system.posix_acl_access"
# A temporary file that has not been modified for a day is assumed to be left by a killed process.
_ABANDONED_AFTER_SECONDS = 24 * 3600
# Most file systems limit a name to 255 bytes. This leaves room for the temporary file's suffix.
_MAX_TARGET_NAME_BYTES = 200
# This matches the part of a temporary name that follows the name of the target. Earlier releases of
# bayespp did not always include the host and the process.
_TEMPORARY_SUFFIX_PATTERN = r"(?:(?P<host>[0-9a-f]{8})-(?P<process>\d{1,9})-)?[0-9a-z_]{8}\.part"
# While a folder is replaced, its new and old versions have these names in the temporary folder.
_NEW_FOLDER = "new"
_OLD_FOLDER = "old"
_FULL_DISK_REMEDY = "Free some space, or write to another disk"


class _FilePermissions(NamedTuple):
    """The user ID, group ID, permission bits and access control list (if any) of a file."""

    owner: int
    group: int
    mode: int
    acl: bytes | None


@contextmanager
def atomic_write(path: PathLike, like: PathLike | None = None) -> Iterator[Path]:
    """Yield a temporary path to write to, and rename it to `path` if the `with` block succeeds.

    Missing parent folders are created, and a symbolic link is followed. A pipe or a device cannot
    be replaced, so its path is yielded directly. It is an error if `path` is a folder.

    Args:
        path: the file to write. If it exists, its owner and permissions are kept where possible.
        like: an existing file from which to copy the owner and permissions if `path` is new.
    """
    target = Path(path)
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write to {target}, which is a folder. Give a file name.")
    if target.exists() and not target.is_file():
        with _explain_full_disk(path):
            yield target
        return
    target = target.resolve()
    permissions = _read_permissions(target) or _read_permissions(Path(like or target))
    with _explain_full_disk(path), _temporary_path(target) as temporary:
        # If permissions are to be copied, only the owner can read the file until then. Otherwise it
        # gets the default permissions, which the umask determines.
        temporary.touch(0o600 if permissions else 0o666, exist_ok=False)
        yield temporary
        with temporary.open("rb+") as file:
            if permissions:
                _apply_permissions(temporary, permissions)
            os.fsync(file.fileno())
        temporary.replace(target)
        _sync_folder(target.parent)


@contextmanager
def atomic_write_folder(path: PathLike) -> Iterator[Path]:
    """Yield a path for a new folder, and move that folder to `path` if the `with` block succeeds.

    A folder cannot be replaced in a single step. Any existing folder is moved aside first, and is
    moved back if the new one does not take its place. If the process is killed between the two
    steps, the next write to `path` first moves the old folder back. The new folder gets the
    permission bits of the old one.
    """
    target = Path(path).resolve()
    with _explain_full_disk(path), _temporary_path(target) as temporary:
        temporary.mkdir(0o700)
        new_folder = temporary / _NEW_FOLDER
        yield new_folder
        if target.exists():
            shutil.copymode(target, new_folder)
            target.rename(temporary / _OLD_FOLDER)
        new_folder.rename(target)


def write_text(path: PathLike, text: str) -> None:
    """Write text to a file atomically, in UTF-8."""
    with atomic_write(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


@contextmanager
def _temporary_path(target: Path) -> Iterator[Path]:
    """Yield an unused hidden path next to the target, and remove whatever is there afterwards.

    Temporary files and folders that killed processes have left for the same target are removed
    first, which also frees their disk space.
    """
    target.parent.mkdir(parents=True, exist_ok=True)
    short_name = os.fsencode(target.name)[:_MAX_TARGET_NAME_BYTES].decode(errors="ignore")
    prefix = f".{short_name}."
    _remove_abandoned(target, prefix)
    temporary = target.with_name(f"{prefix}{_host_id()}-{os.getpid()}-{secrets.token_hex(4)}.part")
    try:
        yield temporary
    finally:
        _remove_temporary(temporary, target)


@contextmanager
def _explain_full_disk(path: PathLike) -> Iterator[None]:
    """Add the path and a remedy to the error for a full disk, which rarely names a useful file."""
    try:
        yield
    except OSError as error:
        # If one write is nested in another, the inner one has already named the file that failed.
        if not is_disk_full(error) or _FULL_DISK_REMEDY in str(error):
            raise
        reason = f"{os.strerror(error.errno or 0)}. {_FULL_DISK_REMEDY}"
        raise OSError(error.errno, reason, os.fspath(path)) from error


def _read_permissions(path: Path) -> _FilePermissions | None:
    """Return the owner and permissions of a file, or None if there is no such file."""
    if not path.is_file():
        return None
    status = path.stat()
    acl = None
    if hasattr(os, "getxattr"):
        with suppress(OSError):
            acl = os.getxattr(path, _ACL_ATTRIBUTE)
    return _FilePermissions(status.st_uid, status.st_gid, stat.S_IMODE(status.st_mode), acl)


def _apply_permissions(path: Path, permissions: _FilePermissions) -> None:
    """Give a file the owner and permissions of another, as far as this process is allowed to.

    The group and owner are set first, so that the permissions never apply to the wrong users.
    """
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(path, -1, permissions.group)
        with suppress(OSError):
            os.chown(path, permissions.owner, -1)
    has_same_group = path.stat().st_gid == permissions.group
    if hasattr(os, "setxattr"):
        with suppress(OSError):
            os.removexattr(path, _ACL_ATTRIBUTE)  # The file may have inherited its folder's ACL.
        if permissions.acl and has_same_group:
            os.setxattr(path, _ACL_ATTRIBUTE, permissions.acl)
    mode = permissions.mode
    if not has_same_group:
        # So that nobody gains access, the group and others get only the permissions that both had.
        group_bits, other_bits = (mode >> 3) & 0o7, mode & 0o7
        shared_bits = group_bits & other_bits
        mode = (mode & 0o700) | (shared_bits << 3) | shared_bits  # Owner, group and others.
    path.chmod(mode)


def _sync_folder(folder: Path) -> None:
    """Flush a folder to disk where the system allows it, so that a rename survives a power cut."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _host_id() -> str:
    """Return eight hexadecimal digits that identify this machine on a shared file system."""
    return f"{zlib.crc32(socket.gethostname().encode()):08x}"


def _remove_temporary(temporary: Path, target: Path) -> None:
    """Remove a temporary file or folder, after moving back any old folder that it still holds."""
    if temporary.is_symlink() or not temporary.is_dir():
        temporary.unlink(missing_ok=True)
        return
    # If only the old folder is left, it was replaced successfully and may be partly deleted.
    old_folder = temporary / _OLD_FOLDER
    if old_folder.exists() and (temporary / _NEW_FOLDER).exists() and not target.exists():
        old_folder.rename(target)
    shutil.rmtree(temporary, ignore_errors=True)


def _remove_abandoned(target: Path, prefix: str) -> None:
    """Remove the target's temporary files and folders that killed processes have left behind.

    Their names start with `prefix`. One is removed if the process that wrote it ran on this machine
    and has exited, or if it has not been modified for a day. Errors are ignored.
    """
    pattern = re.compile(re.escape(prefix) + _TEMPORARY_SUFFIX_PATTERN)
    with suppress(OSError):
        for match in filter(None, map(pattern.fullmatch, os.listdir(target.parent))):
            with suppress(OSError):
                temporary = target.with_name(match.string)
                has_exited = match["host"] == _host_id() and _has_exited(int(match["process"]))
                if has_exited or _seconds_since_modified(temporary) > _ABANDONED_AFTER_SECONDS:
                    _remove_temporary(temporary, target)


def _seconds_since_modified(path: Path) -> float:
    """Return the time since a file, or anything in a folder, was last modified."""
    return time.time() - max(entry.lstat().st_mtime for entry in [path, *path.rglob("*")])


def _has_exited(process_id: int) -> bool:
    """Return whether it is certain that no process on this machine has the given ID."""
    # On POSIX, signal 0 only tests whether a process exists. On Windows, `os.kill` could interrupt
    # or end the process.
    if os.name != "posix":
        return False
    try:
        os.kill(process_id, 0)
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False
