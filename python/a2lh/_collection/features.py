"""From entries to the features of each modality, and to the keys that find them exactly."""

import contextlib
import functools
import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from a2lh._base.types import Array, Matrix
from a2lh._collection.entries import Entry
from a2lh._extractors.backbone import Backbone
from a2lh._extractors.extraction import Extractor
from a2lh._extractors.text import Embedder, TextEncoder, open_text_encoder
from a2lh._extractors.tfidf import Tfidf, splitter

WORK_FOLDER = "unfinished"
Features = dict[str, tuple[Array, Matrix]]  # By modality: which entries have it, and their rows.


@dataclass(frozen=True)
class Batch:
    entries: Sequence[Entry]
    features: Features
    sketched: Features  # The same, but TF-IDF keeps the words that came after the build.
    keys: list[list[int]]
    unreadable: list[tuple[Path, str]]

    def matrices(self) -> tuple[dict[str, Matrix], dict[str, Array]]:
        """X and ``present``, as a model takes them."""
        X, present = {}, {}
        for name, (rows, matrix) in self.features.items():
            present[name] = np.isin(np.arange(len(self.entries)), rows)
            X[name] = matrix if present[name].all() else matrix[np.cumsum(present[name]) - 1]
        return X, present


class Extractors:
    """A collection's text encoder and backbone. Each is loaded when it is first needed."""

    def __init__(
        self, folder: Path, text: Any, image: Any, embedder: Embedder | None, skip_unreadable: bool
    ) -> None:
        self._folder, self._text_spec, self._image_spec = folder, text, image
        self._embedder, self._skip_unreadable = embedder, skip_unreadable

    @functools.cached_property
    def text(self) -> TextEncoder:
        return open_text_encoder(self._text_spec, self._folder, self._embedder)

    @functools.cached_property
    def backbone(self) -> Backbone:
        return Backbone(self._image_spec, self._folder)

    @functools.cached_property
    def _photos(self) -> Extractor:
        return Extractor(self.backbone, self._folder / WORK_FOLDER)

    def batch(self, entries: Sequence[Entry], advance: Callable[[int], None]) -> Batch:
        features: Features = {}
        unreadable = []
        rows = np.flatnonzero([entry.image is not None for entry in entries])
        if paths := [entry.image for entry in entries if entry.image]:
            good, matrix = self._photos.extract(paths, advance)
            unreadable = [
                (p, self._photos.failures[p]) for p in paths if p in self._photos.failures
            ]
            rows = rows[good]
            if self._skip_unreadable:
                kept = np.union1d(rows, np.flatnonzero([not e.image for e in entries]))
                entries, rows = [entries[row] for row in kept], np.searchsorted(kept, rows)
            if good:
                features["image"] = rows, matrix
        keys: list[list[int]] = [[] for _ in entries]
        for row in rows.tolist():
            keys[row] += photo_keys(entries[row].image)
        if texts := {row: text for row, e in enumerate(entries) if (text := self.text_of(e))}:
            matrix = self.text.features([*texts.values()])
            known = np.diff(matrix.indptr) > 0 if hasattr(matrix, "indptr") else slice(None)
            if len(rows := np.array([*texts])[known]):
                features["text"] = rows, matrix[known]
            for row, text in texts.items():
                keys[row] += [text_key(text), *map(word_key, self.words_of(text))]
        if vectors := {row: e.vector for row, e in enumerate(entries) if e.vector is not None}:
            features["vector"] = np.array([*vectors]), np.stack([*vectors.values()])
            for row, vector in vectors.items():
                keys[row].append(vector_key(vector))
        advance(sum(entry.image is None for entry in entries))
        return Batch(entries, features, features | self.open_text(texts), keys, unreadable)

    def open_text(self, texts: dict[int, str]) -> Features:
        if not texts or not isinstance(self.text, Tfidf):
            return {}
        return {"text": (np.array([*texts]), self.text.open_features([*texts.values()]))}

    def text_of(self, entry: Entry) -> str:
        return searchable_text(entry) if self._text_spec else ""

    def words_of(self, text: str) -> list[str]:
        return [*dict.fromkeys(splitter(self._text_spec)(text))]

    def rare_words(self, text: str) -> set[str]:
        return self.text.rare_words(text) if isinstance(self.text, Tfidf) else set()

    def clear(self) -> None:
        """Forget the features that were kept in case the work was interrupted."""
        if "_photos" in vars(self):
            self._photos.clear()
            del self._photos


def searchable_text(entry: Entry) -> str:
    """The names of the labels stand in for the text of a photo that has none."""
    return entry.text or (" ".join(entry.labels) if entry.image else "")


def text_key(text: str) -> int:
    return _key(b"text", " ".join(text.casefold().split()).encode(errors="replace"))


def word_key(word: str) -> int:
    """These keys are negative, and those of whole texts, photos and vectors are not."""
    return -1 - _key(b"word", word.encode(errors="replace"))


def vector_key(vector: Array) -> int:
    return _key(b"vector", (vector + 0).tobytes())  # The sum makes -0 and 0 the same.


def photo_keys(path: Path | None) -> list[int]:
    with contextlib.suppress(OSError):
        return [_key(b"photo", path.read_bytes())] if path else []
    return []


def _key(kind: bytes, data: bytes) -> int:
    digest = hashlib.blake2b(data, digest_size=8, person=kind).digest()
    return int.from_bytes(digest, "little") >> 1
