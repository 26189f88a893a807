"""The file format of models and indexes. docs/internals/formats.md describes it."""

import contextlib
import io
import json
import math
import mmap
import struct
import sys
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import numpy as np

from a2lh import _core
from a2lh._base.atomic import atomic_write, open_to_read, sync
from a2lh._base.errors import FormatError
from a2lh._base.machine import require_memory
from a2lh._base.types import Array, PathLike

MAGIC = b"\x89A2LH\r\n\x1a"
SQLITE_ID = b"A2LH"  # A collection is an SQLite file, with this as its application id.
_SQLITE_ID_END = 72
VERSION = 4
_PREAMBLE = struct.Struct("<8sIII")  # magic, version, header length, header checksum
_ALIGNMENT = 64
_PIECE_BYTES = 8 << 20
_DTYPES = ("|u1", "<u4", "<i8", "<u8", "<f4", "<f8")

_T = TypeVar("_T")


@dataclass(frozen=True)
class Contents:
    """JSON metadata and named arrays. To be written, an array may be a list of its slices."""

    kind: str
    meta: dict[str, Any]
    arrays: Mapping[str, Array | Sequence[Array]]

    def array(self, name: str, dtype: type, *shape: int | None) -> Array:
        """A stored array, checked against what the reader expects. None stands for any length."""
        array = np.asarray(self.arrays[name])
        fits = array.ndim == len(shape) and all(
            wanted in (None, length) for wanted, length in zip(shape, array.shape, strict=True)
        )
        if array.dtype != dtype or not fits:
            raise ValueError(f"its array {name!r} has the wrong type or shape")
        return array

    def finite(self, name: str, dtype: type, *shape: int | None) -> Array:
        """Like `array`, for real numbers that must hold neither NaN nor infinity."""
        array = self.array(name, dtype, *shape)
        if not np.isfinite(array).all():
            raise ValueError(f"its array {name!r} is not finite")
        return array

    def nest(self, prefix: str) -> dict[str, Array | Sequence[Array]]:
        """These arrays, named for storage inside other contents."""
        return {f"{prefix}/{name}": array for name, array in self.arrays.items()}

    def nested(self, prefix: str, meta: dict[str, Any]) -> "Contents":
        """The reverse of `nest`."""
        start = f"{prefix}/"
        arrays = {n.removeprefix(start): a for n, a in self.arrays.items() if n.startswith(start)}
        return Contents(self.kind, meta, arrays)


def aligned_zeros(shape: tuple[int, ...], dtype: type) -> Array:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def map_file(file: BinaryIO) -> Array:
    """Its bytes, which cannot be written to. They stay mapped for as long as an array uses them."""
    if sys.platform == "win32":
        return np.frombuffer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), np.uint8)
    return _core.map_file(file.fileno(), file.seek(0, io.SEEK_END))


def save(
    path: PathLike, contents: Contents, *, is_gentle: bool = False, like: Path | None = None
) -> None:
    """A gentle save reaches the disk in pieces, so that no one else's sync waits for all of it."""
    with atomic_write(path, like) as file:
        n_unsynced = 0
        for piece in _pieces_of(contents):
            n_unsynced += file.write(piece)
            if is_gentle and n_unsynced >= _PIECE_BYTES:
                sync(file)
                n_unsynced = 0


def dumps(contents: Contents) -> bytes:
    return b"".join(_pieces_of(contents))


def load(
    path: PathLike,
    kind: str,
    restore: Callable[[Contents], _T],
    *,
    other_kinds: Collection[str] = (),
    skip: Callable[[str], bool] = lambda _: False,
    mapped: bool = False,
    verify: bool = True,
) -> _T:
    """Read a file and pass it to ``restore``, whose complaints also count as damage.

    The arrays whose names ``skip`` accepts are not read at all.
    """
    if Path(path).is_dir():
        raise IsADirectoryError(
            f"{path} is a folder, not an a2lh {kind}; "
            "HammingIndex.open, ShardedIndex.load and Collection.open open folders"
        )
    with open_to_read(path) as file, blaming(path):
        return restore(_read(file, (kind, *other_kinds), skip, mapped, verify))


def loads(
    data: bytes, kind: str, restore: Callable[[Contents], _T], source: PathLike = "the pickle"
) -> _T:
    with blaming(source):
        return restore(_read(io.BytesIO(data), (kind,), lambda _: False, mapped=False, verify=True))


def kind_of(path: PathLike) -> str | None:
    """What a file holds, or None if it is not one of ours."""
    with open_to_read(path) as file, blaming(path):
        start = file.read(_SQLITE_ID_END)
        if start.startswith(MAGIC):
            return str(_read_header(file)["kind"])
        return "collection" if is_sqlite(start) and start.endswith(SQLITE_ID) else None


def is_sqlite(start: bytes) -> bool:
    """Whether a file that starts with these bytes is an SQLite database."""
    return start.startswith(b"SQLite format")


@contextlib.contextmanager
def blaming(source: PathLike) -> Iterator[None]:
    try:
        yield
    except FormatError as error:
        raise FormatError(f"{source} {error}") from None
    except MemoryError:
        raise
    except (LookupError, TypeError, AttributeError, ArithmeticError, RecursionError) as error:
        raise FormatError(f"{source} is damaged: its header is malformed ({error!r})") from error
    except ValueError as error:
        raise FormatError(f"{source} is damaged: {error}") from error


def _bytes_of(array: Array) -> memoryview:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8).data


def _pieces_of(contents: Contents) -> Iterator[bytes | memoryview]:
    sliced = {n: [a] if isinstance(a, np.ndarray) else a for n, a in contents.arrays.items()}
    entries = []
    for name, slices in sliced.items():
        checksum = 0
        for part in slices:
            checksum = zlib.crc32(_bytes_of(part), checksum)
        shape = [sum(len(part) for part in slices), *slices[0].shape[1:]]
        dtype = slices[0].dtype.str
        entries.append({"name": name, "dtype": dtype, "shape": shape, "crc32": checksum})
    header = json.dumps({"kind": contents.kind, "meta": contents.meta, "arrays": entries}).encode()
    yield _PREAMBLE.pack(MAGIC, VERSION, len(header), zlib.crc32(header)) + header
    end = _PREAMBLE.size + len(header)
    for slices in sliced.values():
        yield bytes(-end % _ALIGNMENT)
        end += -end % _ALIGNMENT
        for data in map(_bytes_of, slices):
            end += len(data)
            for first in range(0, len(data), _PIECE_BYTES):
                yield data[first : first + _PIECE_BYTES]


def _read_header(file: BinaryIO) -> dict[str, Any]:
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    preamble = file.read(_PREAMBLE.size)
    if is_sqlite(preamble):
        raise FormatError("is a database, such as a collection, and not a model or an index")
    if not preamble or not MAGIC.startswith(preamble[: len(MAGIC)]):
        raise FormatError("is not an a2lh file")
    if len(preamble) < _PREAMBLE.size:
        raise ValueError("it is cut short")
    _, version, length, checksum = _PREAMBLE.unpack(preamble)
    if version > VERSION:
        raise FormatError(
            f"has format version {version}, from a newer a2lh; "
            f"this one reads up to version {VERSION}, so upgrade it"
        )
    if length > size - _PREAMBLE.size:
        raise ValueError("it is cut short")
    header = file.read(length)
    if version < 1 or zlib.crc32(header) != checksum:
        raise ValueError("its header fails its checksum")
    return json.loads(header)


def _locate(entries: list[dict[str, Any]], start: int, size: int) -> list[tuple[int, int]]:
    """The byte range of each array, once it is certain that the file holds exactly these."""
    spans = []
    for entry in entries:
        shape = entry["shape"]
        if entry["dtype"] not in _DTYPES or not all(type(n) is int and n >= 0 for n in shape):
            raise ValueError("an array has an impossible type or shape")
        first = start + -start % _ALIGNMENT
        start = first + math.prod(shape) * np.dtype(entry["dtype"]).itemsize
        spans.append((first, start))
    if start != size:
        state = "is cut short" if size < start else "is too long"
        raise ValueError(f"it {state}: it has {size} bytes, and its header describes {start}")
    return spans


def _read(
    file: BinaryIO, kinds: Sequence[str], skip: Callable[[str], bool], mapped: bool, verify: bool
) -> Contents:
    header = _read_header(file)
    if header["kind"] not in kinds:
        raise FormatError(f"holds an a2lh {header['kind']}, not an a2lh {kinds[0]}")
    spans = _locate(header["arrays"], file.tell(), file.seek(0, io.SEEK_END))
    entries = [(e, s) for e, s in zip(header["arrays"], spans, strict=True) if not skip(e["name"])]
    if mapped:
        whole = map_file(file)
    else:
        size = sum(end - first for _, (first, end) in entries)
        require_memory(size, "loading this file", "an index can be loaded with mmap=True")
    arrays = {}
    for entry, (first, end) in entries:
        if mapped:
            data = whole[first:end]
        else:
            data = aligned_zeros((end - first,), np.uint8)
            file.seek(first)
            file.readinto(data.data)  # type: ignore[attr-defined]
        if verify and zlib.crc32(data.data) != entry["crc32"]:
            raise ValueError(f"its array {entry['name']!r} fails its checksum")
        arrays[entry["name"]] = data.view(entry["dtype"]).reshape(entry["shape"])
    return Contents(header["kind"], header["meta"], arrays)
