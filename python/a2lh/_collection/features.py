"""From entries to the features of each modality, and to the keys that find them exactly."""

import functools
import hashlib
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from a2lh._base.types import Array, Matrix
from a2lh._collection.entries import Entry
from a2lh._collection.settings import Spec
from a2lh._collection.vectors import Features
from a2lh._extractors.backbone import Backbone, Extractor
from a2lh._extractors.text import Embedder, TextEncoder, open_text_encoder
from a2lh._extractors.tfidf import TFIDF, Tfidf

WORK_FOLDER = "unfinished"
Unreadable = list[tuple[Path, str]]


@dataclass(frozen=True)
class Batch:
    entries: Sequence[Entry]
    features: Features
    keys: list[list[int]]  # For each entry: those of its photo, text and vector, in that order.
    unreadable: Unreadable
    sketched: Features = field(default_factory=dict)  # What an earlier format stores instead.

    def matrices(self, names: Sequence[str]) -> tuple[dict[str, Matrix], dict[str, Array]]:
        """X and ``present`` of these modalities, as a model takes them."""
        X = {}
        present = {}
        for name in [name for name in self.features if name in names]:
            rows, matrix = self.features[name]
            present[name] = np.isin(np.arange(len(self.entries)), rows)
            X[name] = matrix if present[name].all() else matrix[np.cumsum(present[name]) - 1]
        return X, present


class Extractors:
    """A collection's text encoder and backbone. Each is loaded when it is first needed."""

    def __init__(
        self,
        folder: Path,
        text: Spec | None,
        image: Spec | None,
        embedder: Embedder | None,
        skip_unreadable: bool,
    ) -> None:
        self.text_spec = text
        self._folder = folder
        self._image_spec = image
        self._embedder = embedder
        self._skip_unreadable = skip_unreadable

    @functools.cached_property
    def text(self) -> TextEncoder:
        assert self.text_spec is not None
        return open_text_encoder(self.text_spec, self._folder, self._embedder)

    @functools.cached_property
    def backbone(self) -> Backbone:
        assert self._image_spec is not None
        return Backbone(self._image_spec, self._folder)

    def for_texts(self, spec: Spec, texts: Sequence[str]) -> "Extractors":
        """The same networks, with a vocabulary from these texts."""
        loaded = {name: value for name, value in vars(self).items() if name in ("text", "backbone")}
        if spec["name"] == TFIDF:
            loaded["text"] = Tfidf.fit(texts)
            spec = loaded["text"].spec
        arguments = (self._image_spec, self._embedder, self._skip_unreadable)
        extractors = Extractors(self._folder, spec, *arguments)
        vars(extractors).update(loaded)
        return extractors

    def photo_reader(self) -> Extractor:
        """For one piece of work. It keeps its results on disk until it is told to clear them."""
        return Extractor(lambda: self.backbone, self._folder / WORK_FOLDER)

    def batch(
        self, entries: Sequence[Entry], photos: Extractor, advance: Callable[[int], None]
    ) -> Batch:
        """No network runs for the features that an entry has kept."""
        images, unreadable = _photo_features(entries, photos, advance)
        advance(sum(not _needs_photo(entry) for entry in entries))
        if self._skip_unreadable and unreadable:
            rows = [r for r, entry in enumerate(entries) if r in images or not _needs_photo(entry)]
            images = {new: images[old] for new, old in enumerate(rows) if old in images}
            entries = [entries[row] for row in rows]
        texts = self.texts_of(entries)
        vectors = {row: e.vector for row, e in enumerate(entries) if e.vector is not None}

        keys: list[list[int]] = [[] for _ in entries]
        for row in images:
            keys[row].append(entries[row].kept.keys.get("image") or _file_key(entries[row].image))
        for row, text in texts.items():
            keys[row] += self.keys_of(text)
        for row, vector in vectors.items():
            keys[row].append(entries[row].kept.keys.get("vector") or vector_key(vector))
        features = _stacked("image", images) | self._text_features(entries, texts)
        features |= _stacked("vector", vectors)
        return Batch(entries, features, keys, unreadable, self.sketched(texts))

    def _text_features(self, entries: Sequence[Entry], texts: dict[int, str]) -> Features:
        if not texts:
            return {}
        if self._has_tfidf:
            matrix = self.text.features([*texts.values()])
            is_known = np.diff(matrix.indptr) > 0
            rows = np.array([*texts])[is_known]
            return {"text": (rows, matrix[is_known])} if len(rows) else {}
        found = {row: entries[row].kept.features.get("text") for row in texts}
        missing = [row for row, values in found.items() if values is None]
        if missing:
            found |= zip(missing, self.text.features([texts[row] for row in missing]), strict=True)
        return _stacked("text", {row: np.asarray(values) for row, values in found.items()})

    @property
    def _has_tfidf(self) -> bool:
        return self.text_spec is not None and self.text_spec["name"] == TFIDF

    def texts_of(self, entries: Sequence[Entry]) -> dict[int, str]:
        texts = map(searchable_text, entries) if self.text_spec else ()
        return {row: text for row, text in enumerate(texts) if text}

    # The extractors of an earlier format do the next three in another way.

    def keys_of(self, text: str) -> list[int]:
        return [text_key(text)]

    def sketched(self, texts: dict[int, str]) -> Features:
        return {}

    def familiarity(self, text: str) -> float:
        """How much of a query the text encoder knows, from 0 to 1."""
        return (
            self.text.familiarity(text)
            if isinstance(self.text, Tfidf)
            else float(bool(text.strip()))
        )


def _needs_photo(entry: Entry) -> bool:
    return entry.image is not None and "image" not in entry.kept.features


def _photo_features(
    entries: Sequence[Entry], photos: Extractor, advance: Callable[[int], None]
) -> tuple[dict[int, Array], Unreadable]:
    """The features of each row that has a readable photo, in order."""
    paths = {row: e.image for row, e in enumerate(entries) if e.image and _needs_photo(e)}
    found, failures = photos.extract([*paths.values()], advance) if paths else ({}, {})
    features = {}
    for row, entry in enumerate(entries):
        values = found.get(paths[row]) if row in paths else entry.kept.features.get("image")
        if values is not None:
            features[row] = values
    return features, [(path, failures[path]) for path in paths.values() if path in failures]


def _stacked(name: str, by_row: dict[int, Array]) -> Features:
    return {name: (np.array([*by_row]), np.stack([*by_row.values()]))} if by_row else {}


def searchable_text(entry: Entry) -> str:
    """The names of the labels stand in for the text of a photo that has none."""
    return entry.text or (" ".join(entry.labels) if entry.image else "")


def text_key(text: str) -> int:
    return key_of(b"text", " ".join(text.casefold().split()).encode(errors="replace"))


def vector_key(vector: Array) -> int:
    return key_of(b"vector", (vector + 0).tobytes())  # The sum makes -0 and 0 the same.


def photo_key(data: bytes) -> int:
    return key_of(b"photo", data)


def _file_key(path: Path | None) -> int:
    """A photo that has vanished since it was read is equal to no other."""
    try:
        return photo_key(Path(path or "").read_bytes())
    except OSError:
        return photo_key(os.urandom(16))


def key_of(kind: bytes, data: bytes) -> int:
    digest = hashlib.blake2b(data, digest_size=8, person=kind).digest()
    return int.from_bytes(digest, "little") >> 1
