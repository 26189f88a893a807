"""From entries to the features of each modality, and to the keys that find them exactly."""

import functools
import os
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from a2lh._base.for_tools import Array, Matrix, Progress, spans
from a2lh._tools.collection.columns.entries import Entry
from a2lh._tools.collection.storage.settings import Settings, Spec
from a2lh._tools.collection.storage.store import key_of
from a2lh._tools.collection.storage.vectors import Features
from a2lh._tools.extractors.backbone import Backbone, Extractor
from a2lh._tools.extractors.text import Embedder, TextEncoder, open_text_encoder
from a2lh._tools.extractors.tfidf import Tfidf

WORK_FOLDER = "unfinished"
ENTRIES_AT_ONCE = 2048
Unreadable = list[tuple[Path, str]]
Memo = dict[Hashable, Array]  # What the networks have given during one call.
_T = TypeVar("_T", str, Path)


@dataclass(frozen=True)
class Batch:
    entries: Sequence[Entry]
    features: Features
    keys: list[list[int]]  # For each entry: those of its photo, text and vector, in that order.
    n_given: int  # It counts the entries that were left out for their photos too.
    sketched: Features  # What an earlier format stores instead.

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

    def __init__(self, folder: Path, settings: Settings, embedder: Embedder | None) -> None:
        self.folder = folder
        self.settings = settings
        self.text_spec = settings.text
        self._embedder = embedder

    @functools.cached_property
    def text(self) -> TextEncoder:
        assert self.text_spec is not None
        return open_text_encoder(self.text_spec, self.folder, self._embedder)

    @functools.cached_property
    def backbone(self) -> Backbone:
        assert self.settings.image is not None
        return Backbone(self.settings.image, self.folder)

    def with_spec(self, text: Spec | None) -> "Extractors":
        """The same networks for today's format, perhaps with another vocabulary."""
        extractors = Extractors(self.folder, replace(self.settings, text=text), self._embedder)
        kept = {"backbone"} if extractors.settings.has_tfidf else {"backbone", "text"}
        vars(extractors).update({name: vars(self)[name] for name in kept & vars(self).keys()})
        return extractors

    def for_texts(self, texts: Sequence[str]) -> "Extractors":
        needs_words = self.text_spec is None or self.settings.has_tfidf
        return self.with_spec(Tfidf.fit(texts).spec if needs_words else self.text_spec)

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


class Extraction:
    """One piece of work. Its photos' features stay on disk until it clears them."""

    def __init__(self, extractors: Extractors, progress: Progress, memo: Memo | None) -> None:
        self.photos = Extractor(lambda: extractors.backbone, extractors.folder / WORK_FOLDER)
        self.unreadable: Unreadable = []
        self._extractors = extractors
        self._settings = extractors.settings
        self._progress = progress
        self._memo = memo

    def batches(self, entries: Sequence[Entry], stage: str) -> Iterator[Batch]:
        self._progress.stage(stage, len(entries))
        return (self.batch(entries[span]) for span in spans(len(entries), ENTRIES_AT_ONCE))

    def batch(self, given: Sequence[Entry]) -> Batch:
        """No network runs for the features that an entry has kept."""
        paths = {row: entry.image for row, entry in enumerate(given) if entry.image}
        images = self._dense("image", self._settings.image, given, paths, self._of_photos)
        self._progress.advance(sum(not _needs_photo(entry) for entry in given))
        entries = given
        if self._settings.skip_unreadable:
            rows = [r for r, entry in enumerate(given) if r in images or not _needs_photo(entry)]
            images = {new: images[old] for new, old in enumerate(rows) if old in images}
            entries = [given[row] for row in rows]
        every_text = map(searchable_text, entries) if self._settings.text else ()
        texts = {row: text for row, text in enumerate(every_text) if text}
        vectors = {row: e.vector for row, e in enumerate(entries) if e.vector is not None}

        keys: list[list[int]] = [[] for _ in entries]
        for row in images:
            keys[row].append(entries[row].kept.keys.get("image") or _file_key(entries[row].image))
        for row, text in texts.items():
            keys[row] += self._extractors.keys_of(text)
        for row, vector in vectors.items():
            keys[row].append(entries[row].kept.keys.get("vector") or vector_key(vector))
        features = _stacked("image", images) | self._text_features(entries, texts)
        features |= _stacked("vector", vectors)
        return Batch(entries, features, keys, len(given), self._extractors.sketched(texts))

    def _text_features(self, entries: Sequence[Entry], texts: dict[int, str]) -> Features:
        if not (texts and self._settings.has_tfidf):
            spec = self._settings.text
            return _stacked("text", self._dense("text", spec, entries, texts, self._of_texts))
        matrix = self._extractors.text.features([*texts.values()])
        is_known = np.diff(matrix.indptr) > 0
        return {"text": (np.array([*texts])[is_known], matrix[is_known])} if is_known.any() else {}

    def _dense(
        self,
        name: str,
        spec: Spec | None,
        entries: Sequence[Entry],
        inputs: Mapping[int, _T],
        compute: Callable[[list[_T]], Mapping[_T, Array]],
    ) -> dict[int, Array]:
        """By row: what an entry has kept, or else the memo has, or else the network gives."""
        memo = {} if self._memo is None else self._memo
        network = name, *(spec or {}).get("probe", ())[:4]
        # A photo that could not be read is not tried again, but a text always has features.
        kept = {row: entries[row].kept.features for row in inputs}
        needed = [row for row in inputs if kept[row].get(name) is None]
        needed = [row for row in needed if name == "text" or name not in kept[row]]
        missing = [inputs[row] for row in needed if (network, inputs[row]) not in memo]
        if missing:
            memo |= {(network, own): values for own, values in compute(missing).items()}
        found = {row: own.get(name) for row, own in kept.items()}
        found |= {row: memo.get((network, inputs[row])) for row in needed}
        return {row: values for row, values in found.items() if values is not None}

    def _of_texts(self, texts: list[str]) -> dict[str, Array]:
        return dict(zip(texts, self._extractors.text.features(texts), strict=True))

    def _of_photos(self, paths: list[Path]) -> dict[Path, Array]:
        found, failures = self.photos.extract(paths, self._progress.advance)
        self.unreadable += [(path, failures[path]) for path in paths if path in failures]
        return found


def _needs_photo(entry: Entry) -> bool:
    return entry.image is not None and "image" not in entry.kept.features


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
