"""The rows of the table of changes, and the way between a row and a change."""

import itertools
import json
import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from a2lh._base.types import Ids
from a2lh._data.codes import words_for
from a2lh._index.changes import Change
from a2lh._index.ids import as_array

_ID_BYTES = 8


class ItemFile(NamedTuple):
    """A file of items, which fill whole blocks."""

    name: str
    size: int
    first_id: int | None  # The ids count on from this one, or else they are in the file.


class Row(NamedTuple):
    """Its files' items come before those that it holds itself. Most rows have no details."""

    removed: bytes = b""
    unnamed: bytes = b""
    ids: bytes = b""
    codes: bytes = b""
    details: bytes = b""

    @classmethod
    def of(cls, change: Change, files: Sequence[ItemFile] = (), **details: Any) -> "Row":
        ids = as_array(change.ids)
        codes = b"" if change.codes is None else change.codes[:].tobytes()
        text = b""
        if files or details or change.names is not None or change.space_id or change.revision:
            details |= {"files": files or None, "names": change.names}
            details |= {"space_id": change.space_id, "revision": change.revision}
            given = {name: value for name, value in details.items() if value is not None}
            text = json.dumps(given).encode()
        return cls(change.removed.tobytes(), change.unnamed.tobytes(), ids.tobytes(), codes, text)

    @property
    def n_own_items(self) -> int:
        return len(self.ids) // _ID_BYTES

    def read_details(self) -> dict[str, Any]:
        return json.loads(self.details) if self.details else {}

    def files(self) -> list[ItemFile]:
        return [ItemFile(*entry) for entry in self.read_details().get("files", ())]

    def change(self, n_bits: int) -> Change:
        """Without its files, and without the names, which are also for their items."""
        details = self.read_details()
        codes = np.frombuffer(self.codes, np.uint64).reshape(self.n_own_items, words_for(n_bits))
        return Change(
            integers_in(self.removed),
            integers_in(self.ids),
            codes,
            unnamed=integers_in(self.unnamed),
            space_id=details.get("space_id"),
            revision=details.get("revision"),
        )


def integers_in(data: bytes) -> Ids:
    return np.frombuffer(data, np.int64)


def checksum_of(number: int, fields: Iterable[bytes]) -> int:
    """The number starts the checksum, so a row in the wrong place fails it too."""
    return zlib.crc32(b"".join(fields), number & 0xFFFFFFFF)


def joined(rows: Sequence[Sequence[bytes]]) -> Iterator[Row]:
    """Neighbours without details become one row, which is applied many times faster."""
    for has_details, group in itertools.groupby(rows, key=lambda row: bool(row[-1])):
        if has_details:
            yield from itertools.starmap(Row, group)
        else:
            yield Row(*map(b"".join, zip(*group, strict=True)))
