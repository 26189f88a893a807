"""What each row gives a collection: an id, a record, and the things to search by."""

import contextlib
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from a2lh._base.for_tools import Array, listing, quoted, warn
from a2lh._tools.collection.columns.tables import Cells
from a2lh._tools.collection.columns.values import Row, plain
from a2lh._tools.datasets.cells.column_types import split_labels
from a2lh._tools.datasets.cells.numerals import parse_vector
from a2lh._tools.extractors.images import locate_photo

Id = int | str
MOST_CHARACTERS = 500_000  # Of a text that is searched, or is searched for.
_SURROGATE = re.compile("[\ud800-\udfff]")


class Kept(NamedTuple):
    """What a stored record has by modality, so that nothing need be computed again."""

    features: dict[str, Array | None]  # None for a photo that could not be read.
    keys: dict[str, int]

    def without(self, names: set[str]) -> "Kept":
        features = {name: own for name, own in self.features.items() if name not in names}
        return Kept(features, {name: key for name, key in self.keys.items() if name not in names})


NOTHING_KEPT = Kept({}, {})


@dataclass(frozen=True, slots=True)
class Entry:
    id: Id | None  # None until the collection numbers it.
    record: Row
    text: str = ""
    image: Path | None = None
    vector: Array | None = None
    labels: tuple[str, ...] = ()
    kept: Kept = NOTHING_KEPT
    slot: int = -1  # Until the collection gives it one.


@dataclass(frozen=True)
class Roles:
    """The names of the columns that mean something to a collection."""

    id: str | None
    text: list[str]
    image: str | None
    vectors: list[str]
    labels: list[str]

    @classmethod
    def of(cls, id: Any, text: Any, image: Any, vectors: Any, labels: Any) -> "Roles":
        given = {"id": id, "text": text, "image": image, "vectors": vectors, "labels": labels}
        names: dict[str, list[str]] = {}
        for role, value in given.items():
            many = role not in ("id", "image")
            is_list = isinstance(value, Iterable) and not isinstance(value, str)
            listed = [*map(plain, value)] if is_list else [] if value is None else [plain(value)]
            # The columns of a data frame are often numbered.
            if not all(type(name) in (str, int) for name in listed) or (listed[1:] and not many):
                raise ValueError(f"`{role}=` must name a column{', or list several' * many}")
            names[role] = [*map(str, listed)]
        if not (names["text"] or names["image"] or names["vectors"]):
            raise ValueError("name the columns to search by, with `text=`, `image=` or `vectors=`")
        return cls(
            next(iter(names["id"]), None),
            [*names["text"]],
            next(iter(names["image"]), None),
            [*names["vectors"]],
            [*names["labels"]],
        )

    @property
    def searched(self) -> list[str]:
        return [*self.text, *filter(None, [self.image]), *self.vectors]

    @property
    def named(self) -> list[str]:
        return [*filter(None, [self.id]), *self.searched, *self.labels]

    def entries(self, cells: Cells, separators: Mapping[str, str], image_root: Path) -> list[Entry]:
        """Checks every row, and that no two have the same id."""
        entries = []
        for number, row in enumerate(cells.rows()):
            try:
                entries.append(self._entry(row, separators, image_root))
                check_text(entries[-1].text)
            except ValueError as error:
                raise ValueError(f"{cells.where(number)}: {error}") from None
        times = Counter(str(entry.id) for entry in entries if entry.id is not None)
        twice = [key for key, count in times.items() if count > 1]
        if twice:
            raise ValueError(f"these ids are given to several records: {listing(twice)}")
        return entries

    def updated(
        self, old: Entry, given: Row, separators: Mapping[str, str], image_root: Path
    ) -> Entry:
        """A stored entry with the given cells. It keeps its photo and vector unless they are."""
        row = old.record | given
        if self.id:
            row[self.id] = old.record[self.id]
        new = replace(self._entry(row, separators, image_root), id=old.id, slot=old.slot)
        if new.text != old.text:
            check_text(new.text)
        names = set()
        if new.vector is not None:
            names.add("vector")
        if self.image in given and self.image != self.id:
            names.add("image")
        return replace(
            new,
            image=new.image if "image" in names else old.image,
            vector=new.vector if "vector" in names else old.vector,
            kept=old.kept.without(names) if names else old.kept,
        )

    def labels_of(self, record: Row, separators: Mapping[str, str]) -> tuple[str, ...]:
        each = (label_names(record.get(c), separators.get(c, "")) for c in self.labels)
        return tuple(dict.fromkeys(name for names in each for name in names))

    def text_of(self, record: Row) -> str:
        cells = (record.get(column) for column in self.text)
        parts = (part for cell in cells for part in (cell if isinstance(cell, list) else [cell]))
        return " ".join(str(part) for part in parts if part is not None).strip()

    def _entry(self, row: Row, separators: Mapping[str, str], image_root: Path) -> Entry:
        vector = self._vector(row)
        record = row
        for column in self.vectors:
            record.pop(column, None)
        # A collection without a column of ids numbers its records. "id" then addresses one.
        given = record.get(self.id) if self.id else record.pop("id", None)
        if self.id and given in (None, ""):
            raise ValueError(f"it has no id in the column {self.id!r}")
        image = record.get(self.image) if self.image else None
        if not isinstance(image, str | None):
            raise ValueError(f"the column {self.image!r} must hold the path of a photo")
        return Entry(
            None if given is None else check_id(given),
            record,
            self.text_of(record),
            locate_photo(image_root, image) if image else None,
            vector,
            self.labels_of(record, separators),
        )

    def _vector(self, row: Row) -> Array | None:
        cells = [row.get(column) for column in self.vectors]
        gaps = [not isinstance(c, np.ndarray | list) and plain(c) in (None, "") for c in cells]
        if all(gaps):
            return None
        if any(gaps):
            raise ValueError(f"its vector lacks the column {self.vectors[gaps.index(True)]!r}")
        vector = check_vector(
            cells[0] if len(cells) == 1 else np.hstack([*map(check_vector, cells)])
        )
        # Zeros have no direction, and usually stand for an embedding that failed.
        return vector if vector.any() else None


def column_of_ids(cells: Cells) -> str | None:
    """The column "id". In another case, it counts only if it can tell the records apart."""
    if "id" in cells.columns:
        return "id"
    for name, values in cells.columns.items():
        if name.strip().casefold() != "id":
            continue
        with contextlib.suppress(ValueError):
            if len({str(check_id(value)) for value in values} - {""}) == len(cells.numbers):
                return name
        warn(f"the column {name!r} has gaps or repeats, so the records are numbered instead")
    return None


def check_id(value: Any) -> Id:
    value = plain(value)
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return int(value)
    if not isinstance(value, int | str) or isinstance(value, bool):
        raise ValueError(f"an id must be text or an integer, not {quoted(value)}")
    if isinstance(value, str) and not value.isascii() and _SURROGATE.search(value):
        raise ValueError(f"the id {quoted(value)} is not valid Unicode")
    return value


def check_text(text: str) -> None:
    if len(text) > MOST_CHARACTERS:
        raise ValueError(
            f"the text has {len(text):,} characters, and the most is {MOST_CHARACTERS:,}; "
            "split it into passages"
        )


def require_width(entries: Sequence[Entry], width: int | None) -> None:
    """All vectors must have this length, or else that of the first."""
    for number, entry in enumerate(entries, start=1):
        if entry.vector is not None:
            width = width or len(entry.vector)
            if len(entry.vector) != width:
                raise ValueError(
                    f"record {number}: its vector has {len(entry.vector)} numbers, and not {width}"
                )


def check_vector(cell: Any) -> Array:
    """A number, a list of numbers, or such a list as text."""
    is_plain = type(cell) is np.ndarray and cell.dtype == np.float32 and cell.ndim == 1
    if is_plain and cell.size and np.isfinite(cell).all():
        return np.asarray(cell)
    parts = parse_vector(cell) if isinstance(cell, str) else cell
    try:
        with np.errstate(over="ignore"):
            vector = np.atleast_1d(np.asarray(parts, np.float32))
    except (TypeError, ValueError):
        raise ValueError(f"{quoted(cell)} is not a vector of numbers") from None
    if vector.size != vector.shape[-1] or not vector.size:
        raise ValueError(f"a vector must have one dimension, not the shape {vector.shape}")
    if not np.isfinite(vector).all():
        raise ValueError("the vector holds NaN or infinity")
    return vector.reshape(-1)


def label_names(cell: Any, separator: str) -> list[str]:
    if isinstance(cell, list):
        names = [str(name).strip() for name in cell if name is not None]
    elif isinstance(cell, float) and cell.is_integer():
        names = [str(int(cell))]
    else:
        names = [] if cell is None else split_labels(str(cell), separator)
    return [unicodedata.normalize("NFC", text) for name in names if (text := name.rstrip("\0"))]


def image_root_of(table: Any, given: Any) -> Path:
    """Paths of photos start from a table's own folder, unless the user says otherwise."""
    if given is None and isinstance(table, str | os.PathLike):
        return (Path(table).resolve() if Path(table).is_dir() else Path(table)).parent.resolve()
    return Path(given or "").resolve()
