"""Names such as file names, which the command line keeps for the items of an index."""

import functools
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from a2lh._base.container import Contents
from a2lh._base.types import Array, Ids
from a2lh._data.texts import text_array
from a2lh._index.ids import NO_IDS


@dataclass(frozen=True)
class Names:
    """The names of some ids, as one run of UTF-8, so that a mapped index opens at once.

    No method decodes more names than it is given or returns.
    """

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
        """The name of each id. An id without a name stands for itself."""
        distinct, places = np.unique(ids, return_inverse=True)
        rows = self.rows_of(distinct).tolist()
        names = [
            self._at(row) if row >= 0 else str(own)
            for row, own in zip(rows, distinct.tolist(), strict=True)
        ]
        return text_array(names, len(places))[places]

    def rows_of(self, ids: Ids) -> Ids:
        """The place of each id in `ids`, or -1 if it has no name."""
        if len(self.ids) == 0:
            return np.full(len(ids), -1)
        rows = np.searchsorted(self.ids, ids).clip(max=len(self.ids) - 1)
        return np.where(self.ids[rows] == ids, rows, -1)

    def ids_named(self, names: Sequence[str]) -> Ids:
        """Every id that has one of these names. macOS spells accents in a way of its own."""
        accented = [name for name in names if not name.isascii()]
        others = [unicodedata.normalize(form, name) for form in ("NFC", "NFD") for name in accented]
        by_length = defaultdict(list)
        for name in _encoded([*names, *others]):
            by_length[len(name)].append(name)
        lengths = self._lengths()
        found = [self.ids[:0]]
        for length, wanted in by_length.items():
            rows = np.flatnonzero(lengths == length)
            if length > 0 and len(rows) > 0:
                letters = sliding_window_view(self.text, length)[self.ends[rows] - length]
                rows = rows[np.isin(letters.view(f"S{length}").ravel(), wanted)]
            found.append(self.ids[rows])
        return np.concatenate(found)

    def without(self, ids: Ids) -> "Names":
        rows = self.rows_of(ids)
        if not (rows >= 0).any():
            return self
        is_kept = np.ones(len(self.ids), bool)
        is_kept[rows[rows >= 0]] = False
        lengths = self._lengths()
        text = self.text[np.repeat(is_kept, lengths)]
        return Names(self.ids[is_kept], text, np.cumsum(lengths[is_kept]))

    def updated(self, ids: Ids, names: Sequence[str]) -> "Names":
        """The same with these names for these ids, which are distinct."""
        order = np.argsort(ids)
        encoded = _encoded([names[row] for row in order.tolist()])
        text = np.frombuffer(b"".join(encoded), np.uint8)
        ends = np.cumsum([*map(len, encoded)], dtype=np.int64)
        return self.overlaid_with(Names(ids[order], text, ends))

    def overlaid_with(self, new: "Names") -> "Names":
        old = self.without(new.ids)
        places = np.searchsorted(old.ids, new.ids)
        lengths = np.insert(old._lengths(), places, new._lengths())
        if (places == len(old.ids)).all():
            text = np.concatenate([old.text, new.text])
        else:
            is_new = np.repeat(np.insert(np.zeros(len(old.ids), bool), places, True), lengths)
            text = np.empty(len(is_new), np.uint8)
            text[is_new] = new.text
            text[~is_new] = old.text
        return Names(np.insert(old.ids, places, new.ids), text, np.cumsum(lengths))

    def _lengths(self) -> Ids:
        return np.diff(self.ends, prepend=0)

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


@dataclass(frozen=True)
class EditedNames:
    """Edits stand apart until the names are read, so that a service never copies the saved ones."""

    saved: Names = field(default_factory=Names.none)
    gone: Ids = field(default_factory=NO_IDS.copy)
    later: Names = field(default_factory=Names.none)

    @property
    def nbytes(self) -> int:
        return self.saved.nbytes + self.gone.nbytes + self.later.nbytes

    @functools.cached_property
    def joined(self) -> Names:
        kept = self.saved.without(self.gone)
        return kept.overlaid_with(self.later) if len(self.later.ids) else kept

    def without(self, ids: Ids) -> "EditedNames":
        return EditedNames(self.saved, np.concatenate([self.gone, ids]), self.later.without(ids))

    def updated(self, ids: Ids, names: Sequence[str]) -> "EditedNames":
        return EditedNames(self.saved, self.gone, self.later.updated(ids, names))


def _encoded(names: Sequence[str]) -> list[bytes]:
    return [name.encode(errors="replace") for name in names]
