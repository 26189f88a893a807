"""What only Windows needs: sharing and replacing open files, a lock, and the size of memory."""

import contextlib
import ctypes
import glob
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

assert sys.platform == "win32"

import msvcrt  # noqa: E402
from ctypes import wintypes  # noqa: E402

_GENERIC_READ = 0x80000000
_GENERIC_WRITE = 0x40000000
_SHARE_EVERYTHING = 7  # Others may read, write and rename the file.
_OPEN_EXISTING = 3
_OPEN_ALWAYS = 4
_DELETE_ON_CLOSE = 0x04000000
_IGNORE_MERGE_ERRORS = 2
_SHARING_VIOLATION = 32
_NO_HANDLE = wintypes.HANDLE(-1).value
_SECONDS_TO_WAIT = 3.0  # A virus scanner or an indexer holds a file for a moment.
_PAUSE_SECONDS = 0.01

_kernel: Any = ctypes.WinDLL("kernel32", use_last_error=True)
_kernel.CreateFileW.restype = wintypes.HANDLE


class _MemoryStatus(ctypes.Structure):
    _fields_ = (
        ("length", wintypes.DWORD),
        ("load", wintypes.DWORD),
        ("physical_bytes", ctypes.c_uint64),
        ("others", ctypes.c_uint64 * 6),
    )


def physical_memory() -> int:
    status = _MemoryStatus(length=ctypes.sizeof(_MemoryStatus))
    _kernel.GlobalMemoryStatusEx(ctypes.byref(status))
    return status.physical_bytes


def open_shared(path: str, _flags: int) -> int:
    """An opener for reading. Unlike Python's own, it lets a save move the file aside."""
    for _ in _attempts():
        try:
            return _open(path, _GENERIC_READ, _SHARE_EVERYTHING, _OPEN_EXISTING)
        except (FileNotFoundError, PermissionError):
            # In the midst of a save, the name may be busy or absent for a moment.
            if not (_moved_aside(Path(path)) or Path(path).is_file()):
                break
    return _open(path, _GENERIC_READ, _SHARE_EVERYTHING, _OPEN_EXISTING)


def replace(new: Path, target: Path) -> None:
    """An open file cannot be replaced, but it can be moved aside, where its readers keep it."""
    for _ in _attempts():
        if _is_replaced(new, target):
            for old in _moved_aside(target):
                with contextlib.suppress(OSError):  # It is still mapped. A later save deletes it.
                    old.unlink()
            return
    raise PermissionError(
        f"cannot write {target}: another program has it open; the file is as it was"
    )


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The lock is a file that only one handle may have open. It goes when its process dies."""
    with contextlib.ExitStack() as stack:
        # A file that is being deleted is refused too, and so is any in a read-only folder.
        for _ in _attempts():
            with contextlib.suppress(PermissionError):
                stack.callback(os.close, _open_alone(folder / ".a2lh.lock"))
                break
        yield


def _open_alone(path: Path) -> int:
    while True:
        try:
            return _open(str(path), _GENERIC_WRITE, 0, _OPEN_ALWAYS, _DELETE_ON_CLOSE)
        except PermissionError as error:
            if error.winerror != _SHARING_VIOLATION:
                raise
        time.sleep(_PAUSE_SECONDS)


def _open(path: str, access: int, sharing: int, creation: int, flags: int = 0) -> int:
    handle = _kernel.CreateFileW(path, wintypes.DWORD(access), sharing, None, creation, flags, None)
    if handle == _NO_HANDLE:
        error = ctypes.WinError(ctypes.get_last_error())
        error.filename = path
        raise error
    return msvcrt.open_osfhandle(handle, os.O_RDONLY | os.O_NOINHERIT)


def _is_replaced(new: Path, target: Path) -> bool:
    with contextlib.suppress(PermissionError):
        new.replace(target)
        return True
    aside = target.with_name(f"{_prefix(target)}{os.urandom(6).hex()}.old")
    paths = map(str, (target, new, aside))
    return bool(_kernel.ReplaceFileW(*paths, _IGNORE_MERGE_ERRORS, None, None))


def _moved_aside(target: Path) -> list[Path]:
    return [*target.parent.glob(f"{glob.escape(_prefix(target))}{'?' * 12}.old")]


def _prefix(target: Path) -> str:
    return f".{target.name[:200]}."


def _attempts() -> Iterator[None]:
    deadline = time.monotonic() + _SECONDS_TO_WAIT
    while time.monotonic() < deadline:
        yield
        time.sleep(_PAUSE_SECONDS)
