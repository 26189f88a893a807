"""Names such as file names, which the command line keeps for the items of an index."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from a2lh._base.container import Contents
from a2lh._base.types import Array, Ids


@dataclass(frozen=True)
class Names:
    """The names of some ids, as one run of UTF-8, so that a mapped index opens at once."""

    ids: Ids  # Ascending.
    text: Array
    ends: Ids

    @classmethod
    def none(cls) -> "Names":
        return cls(np.empty(0, np.int64), np.empty(0, np.uint8), np.empty(0, np.int64))

    @property
    def nbytes(self) -> int:
        return self.ids.nbytes + self.text.nbytes + self.ends.nbytes

    def of(self, ids: Ids) -> Array:
        """An id without a name stands for itself."""
        distinct, places = np.unique(ids, return_inverse=True)
        rows = np.searchsorted(self.ids, distinct).tolist()
        names = [
            self._at(row) if row < len(self.ids) and self.ids[row] == own else str(own)
            for row, own in zip(rows, distinct.tolist(), strict=True)
        ]
        return np.array(names, str)[places]

    def updated(self, ids: Ids, names: Sequence[str]) -> "Names":
        known = dict(zip(self.ids.tolist(), map(self._at, range(len(self.ids))), strict=True))
        ordered = sorted((known | dict(zip(ids.tolist(), names, strict=True))).items())
        encoded = [name.encode(errors="replace") for _, name in ordered]
        return Names(
            np.array([own for own, _ in ordered], np.int64),
            np.frombuffer(b"".join(encoded), np.uint8),
            np.cumsum([*map(len, encoded)], dtype=np.int64),
        )

    def _at(self, row: int) -> str:
        start = self.ends[row - 1] if row else 0
        return self.text[start : self.ends[row]].tobytes().decode(errors="replace")

    def to_contents(self) -> Contents:
        return Contents("names", {}, vars(self))

    @classmethod
    def from_contents(cls, contents: Contents) -> "Names":
        ids = contents.array("ids", np.int64, None)
        return cls(
            ids, contents.array("text", np.uint8, None), contents.array("ends", np.int64, len(ids))
        )
