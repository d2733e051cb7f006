"""Writes that either finish or leave the old file as it was."""

import os
import re
import secrets
import shutil
import socket
import stat
import tempfile
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

PathLike = str | os.PathLike[str]

_ACL = "system.posix_acl_access"
_ABANDONED_SECONDS = 24 * 3600
_LONGEST_STEM = 200  # bytes, which leaves room for the ending in a name of 255
_ENDING = r"(?:(?P<host>[0-9a-f]{8})-(?P<process>\d{1,9})-)?[0-9a-f]{8}\.part"


class _Access(NamedTuple):
    owner: int
    group: int
    mode: int
    acl: bytes | None


@contextmanager
def replacing(path: PathLike, like: PathLike | None = None) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and move it into place if the block succeeds.

    The file keeps its owner and permissions. A new one takes those of `like`, if that exists.
    """
    target = Path(path)
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder. Give the name of a file.")
    if target.exists() and not target.is_file():  # a pipe or device must not be replaced
        yield target
        return
    target = target.resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    access = _access_of(target) or _access_of(Path(like or target))
    stem = "." + os.fsencode(target.name)[:_LONGEST_STEM].decode(errors="ignore") + "."
    _remove_abandoned(target.parent, stem)
    temporary = target.with_name(f"{stem}{_host()}-{os.getpid()}-{secrets.token_hex(4)}.part")
    temporary.touch(0o600 if access else 0o666, exist_ok=False)
    try:
        yield temporary
        with temporary.open("rb+") as file:
            if access:
                _grant(temporary, access)
            os.fsync(file.fileno())
        temporary.replace(target)
        _sync_folder(target.parent)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def replacing_folder(path: PathLike) -> Iterator[Path]:
    """As `replacing`. The old folder is set aside until the new one is in its place."""
    target = Path(path).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(".part", f".{target.name}.", target.parent) as scratch:
        new, old = Path(scratch, "new"), Path(scratch, "old")
        yield new
        if target.exists():
            shutil.copymode(target, new)
            target.rename(old)
        try:
            new.rename(target)
        finally:
            if old.exists() and not target.exists():
                old.rename(target)


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def _access_of(path: Path) -> _Access | None:
    if not path.is_file():
        return None
    status = path.stat()
    acl = None
    if hasattr(os, "getxattr"):
        with suppress(OSError):
            acl = os.getxattr(path, _ACL)
    return _Access(status.st_uid, status.st_gid, stat.S_IMODE(status.st_mode), acl)


def _grant(path: Path, access: _Access) -> None:
    """The owners come first, so that the mode never applies to the wrong ones."""
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(path, -1, access.group)
        with suppress(OSError):
            os.chown(path, access.owner, -1)
    has_group = path.stat().st_gid == access.group
    if hasattr(os, "setxattr"):
        with suppress(OSError):
            os.removexattr(path, _ACL)  # one inherited from the folder
        if access.acl and has_group:
            os.setxattr(path, _ACL, access.acl)
    mode = access.mode
    if not has_group:  # another group gets only what everyone had
        everyone = mode & (mode >> 3) & 0o7
        mode = (mode & 0o700) | (everyone << 3) | everyone
    path.chmod(mode)


def _sync_folder(folder: Path) -> None:
    """Make the new name outlast a power cut. Not every system can sync a folder."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _host() -> str:
    return f"{zlib.crc32(socket.gethostname().encode()):08x}"


def _remove_abandoned(folder: Path, stem: str) -> None:
    """Remove what killed writers left. Of another machine's writer, only the age can tell."""
    pattern = re.compile(re.escape(stem) + _ENDING)
    with suppress(OSError):
        for match in filter(None, map(pattern.fullmatch, os.listdir(folder))):
            with suppress(OSError):
                part = folder / match.string
                is_old = time.time() - part.stat().st_mtime > _ABANDONED_SECONDS
                if is_old or (match["host"] == _host() and _has_ended(int(match["process"]))):
                    part.unlink()


def _has_ended(process: int) -> bool:
    if os.name != "posix":  # elsewhere, signal 0 is no mere question
        return False
    try:
        os.kill(process, 0)
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False
