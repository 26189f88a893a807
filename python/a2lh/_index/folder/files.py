"""The folder's files of items, tables and partitions. Each is written once, and then mapped."""

import contextlib
import math
import mmap
import os
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO, TypeVar

import numpy as np

from a2lh import _core
from a2lh._base import container
from a2lh._base.container import Contents
from a2lh._base.types import Array, Codes, Ids
from a2lh._index.changes import StoredCodes
from a2lh._index.folder import DATABASE_FILE, MAPPED_FILE
from a2lh._index.folder.rows import ItemFile
from a2lh._index.ids import IdMap
from a2lh._index.planes import Planes
from a2lh._index.snapshot import BATCH, Snapshot

MOST_BYTES = 512 << 20  # Of a file of items, or of any array, that is put together in memory.
_BYTES_FOR_AN_ID = 16
_TEMPORARY = re.compile(rf"\.({MAPPED_FILE.pattern}|index\.sqlite)\.[0-9a-f]{{12}}\.tmp.*")
_T = TypeVar("_T")


def item_bytes(n_bits: int) -> float:
    return n_bits / 8 + _BYTES_FOR_AN_ID


def most_items(n_bits: int) -> int:
    """Of one file."""
    n_blocks = int(MOST_BYTES / item_bytes(n_bits)) // _core.BLOCK_ITEMS
    return max(n_blocks, 1) * _core.BLOCK_ITEMS


def names_in(folder: Path) -> set[str]:
    """The files that a2lh wrote, or began to write."""
    names = (path.name for path in folder.iterdir())
    return {name for name in names if MAPPED_FILE.fullmatch(name) or _TEMPORARY.fullmatch(name)}


def delete(folder: Path, names: Iterable[str]) -> None:
    for name in names:
        # Windows keeps a file that a reader has mapped. A later call deletes it.
        with contextlib.suppress(OSError):
            (folder / name).unlink()


def read(folder: Path, name: str, restore: Callable[[Contents], _T], verify: bool = False) -> _T:
    if not MAPPED_FILE.fullmatch(name):
        raise ValueError(f"it names the file {name!r}")
    kind = name.partition("-")[0]
    kind = "index" if kind == "items" else kind
    return container.load(folder / name, kind, restore, mapped=True, verify=verify)


def verify(folder: Path, names: Iterable[str]) -> None:
    for name in names:
        read(folder, name, lambda _: None, verify=True)


def items_in(contents: Contents, file: ItemFile, n_bits: int) -> Snapshot:
    items = Snapshot.from_contents(contents)
    if (items.n_slots, items.planes.n_bits) != (file.size, n_bits):
        raise ValueError("it holds other items than the index's database says")
    if file.first_id is None:
        return items
    ids = IdMap.counted(file.first_id, file.size)
    return replace(items, ids=ids, next_id=file.first_id + file.size)


def _reserve(file: BinaryIO, size: int) -> None:
    """A full disk must be an error now. During a write to a mapped file, it kills the process."""
    if hasattr(os, "posix_fallocate"):
        with contextlib.suppress(OSError):  # Writing then finds the cause, or does without it.
            os.posix_fallocate(file.fileno(), 0, size)
            return
    zeros = bytes(1 << 20)
    for first in range(0, size, len(zeros)):
        file.write(zeros[: size - first])
    file.flush()


class NewFiles:
    """The files of one call. They are deleted if it fails before a row may name them."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.may_be_named = False
        self._names: list[str] = []

    @classmethod
    @contextlib.contextmanager
    def within(cls, folder: Path) -> Iterator["NewFiles"]:
        files = cls(folder)
        try:
            yield files
        finally:
            if not files.may_be_named:
                delete(folder, files._names)

    def allocate(self, shape: tuple[int, ...], dtype: type) -> Array:
        """Zeros to work in. Large ones lie in a file without a name, which no kill leaves."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if size <= MOST_BYTES:
            return container.aligned_zeros(shape, dtype)
        with tempfile.TemporaryFile(dir=self.folder) as file:
            _reserve(file, size)
            return np.frombuffer(mmap.mmap(file.fileno(), size), dtype).reshape(shape)

    def write(self, kind: str, contents: Contents) -> str:
        name = f"{kind}-{os.urandom(8).hex()}.a2lh"
        self._names.append(name)
        # Whoever runs `optimize`, the workers must still be able to read what it writes.
        like = self.folder / DATABASE_FILE
        container.save(self.folder / name, contents, is_gentle=True, like=like)
        return name

    def write_items(
        self, n_bits: int, codes: Codes | StoredCodes, ids: Ids | range
    ) -> list[ItemFile]:
        """Those that fill whole blocks. Ids that count on are not written, and may be shifted."""
        n_whole = len(ids) - len(ids) % _core.BLOCK_ITEMS
        files = []
        for first in range(0, n_whole, most_items(n_bits)):
            end = min(first + most_items(n_bits), n_whole)
            planes = Planes(n_bits)
            for start in range(first, end, BATCH):
                planes = planes.append(codes[start : min(start + BATCH, end)])
            files.append(self._write_one(planes, IdMap().append(ids[first:end])))
        return files

    def _write_one(self, planes: Planes, id_map: IdMap) -> ItemFile:
        ids = id_map.runs[0].ids
        size = len(ids)
        if isinstance(ids, range):
            items = Snapshot(planes, IdMap.counted(0, size), size)
            return ItemFile(self.write("items", items.to_contents()), size, ids.start)
        items = Snapshot(planes, id_map, max(int(ids.max()) + 1, 0))
        return ItemFile(self.write("items", items.to_contents()), size, None)
