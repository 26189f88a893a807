"""Writing a file so that a kill or a full disk leaves the old one whole."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from a2lh._base.types import PathLike

if sys.platform == "win32":
    from a2lh._base import windows


@contextlib.contextmanager
def atomic_write(path: PathLike, like: Path | None = None) -> Iterator[BinaryIO]:
    """Yield a temporary file beside ``path``, which replaces it once it is complete on disk.

    It has the owner and mode of the old file, or of ``like``, before it has any contents.
    """
    target = Path(path).resolve()
    check_writable(path)
    temporary = target.with_name(f".{target.name[:40]}.{os.urandom(6).hex()}.tmp")
    try:
        model = like or target
        old = model.stat() if model.exists() and sys.platform != "win32" else None
        mode = 0o666 if old is None else 0o600
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old is not None:
                _copy_permissions(file.fileno(), old)
            yield file
            sync(file)
        if sys.platform == "win32":
            windows.replace(temporary, target)
        else:
            temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
    sync_folder(target.parent)


def open_to_read(path: PathLike) -> BinaryIO:
    """Another process may save over the file meanwhile, and this one then reads the old one."""
    if sys.platform == "win32":
        return open(os.fspath(path), "rb", opener=windows.open_shared)
    return Path(path).open("rb")


def sync(file: BinaryIO) -> None:
    file.flush()
    _sync_descriptor(file.fileno())


def _sync_descriptor(descriptor: int) -> None:
    """On macOS, `os.fsync` leaves the data in the drive's cache."""
    if sys.platform == "darwin":
        import fcntl

        with contextlib.suppress(OSError):  # Some file systems lack it.
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other processes that ask for the folder waiting."""
    if sys.platform == "win32":
        with windows.locked(folder):
            yield
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with contextlib.suppress(OSError):  # Some network file systems have no such lock.
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def check_writable(path: PathLike) -> None:
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {target.parent} does not exist")
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot write {path}: it exists and is not a regular file")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"cannot write {path}: the file is read-only")
    if not os.access(target.parent, os.W_OK | os.X_OK):
        raise PermissionError(f"cannot write {path}: the folder {target.parent} is read-only")


def _copy_permissions(descriptor: int, old: os.stat_result) -> None:
    """Only root may give a file away. Where the group cannot be kept, its rights are not either."""
    for owner in (old.st_uid, -1):
        with contextlib.suppress(OSError):
            os.fchown(descriptor, owner, old.st_gid)
            break
    same_group = os.fstat(descriptor).st_gid == old.st_gid
    with contextlib.suppress(OSError):  # Some file systems have no modes.
        os.fchmod(descriptor, old.st_mode & (0o7777 if same_group else 0o7707))


def sync_folder(folder: Path) -> None:
    """Make the rename survive a power cut, on the systems that can open a folder."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            _sync_descriptor(descriptor)
        finally:
            os.close(descriptor)
