"""From features to what a collection stores: a code and a row of bytes for each record."""

import functools
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from a2lh._base.types import Array, Codes
from a2lh._collection.features import Batch
from a2lh._collection.settings import Settings
from a2lh._data.codes import pack_bits
from a2lh._encoder.encoder import Encoder, classes_of
from a2lh._extractors.tfidf import words_of


@dataclass(frozen=True)
class Coder:
    settings: Settings
    encoder: Encoder | None  # None until there is a record to learn from.

    @functools.cached_property
    def widths(self) -> dict[str, int]:
        """The model's modalities."""
        return {} if self.encoder is None else self.encoder.modalities

    def require_encoder(self) -> Encoder:
        if self.encoder is None:
            raise ValueError(
                "the collection has no model yet, since it has no record to learn from"
            )
        return self.encoder

    @functools.cached_property
    def classes(self) -> dict[str, str]:
        """The model's spelling of each label, whatever its case."""
        names = [] if self.encoder is None else classes_of(self.encoder).tolist()
        return {name.casefold(): name for name in names if isinstance(name, str)}

    def code(self, batch: Batch) -> tuple[Codes, Array]:
        """A record with nothing to go by gets a vector of zeros, which every other one beats."""
        labels = [self.known(entry.labels) for entry in batch.entries]
        X, present = batch.matrices([*self.widths])
        values = np.zeros((len(labels), self.settings.layout.n_bits), np.float32)
        rows = np.flatnonzero(
            np.any([np.array([*map(bool, labels)], bool), *present.values()], axis=0)
        )
        if len(rows):
            values[rows] = self.require_encoder().project(
                {name: matrix[rows] for name, matrix in X.items()} or None,
                [labels[row] for row in rows] if any(labels) else None,
                present={name: mask[rows] for name, mask in present.items()} or None,
            )
        codes = pack_bits(values)
        if self.settings.from_version_1 and "image" in X:
            rows, matrix = batch.features["image"]
            values[rows] = self.require_encoder().project({"image": matrix})
        return codes, self.settings.layout.rows(values, batch.features | batch.sketched)

    def known(self, labels: Iterable[str]) -> list[str]:
        return [self.classes[key] for name in labels if (key := name.casefold()) in self.classes]

    def labels_named_in(self, text: str) -> list[str]:
        """The labels whose every word is in the text."""
        words = set(words_of(text))
        candidates = (pair for word in words for pair in self._by_first_word.get(word, ()))
        return sorted(name for name, own in candidates if own <= words)

    @functools.cached_property
    def _by_first_word(self) -> dict[str, list[tuple[str, set[str]]]]:
        table = defaultdict(list)
        for name in self.classes.values():
            if (words := words_of(name)) and not all(word.isdigit() for word in words):
                table[words[0]].append((name, set(words)))
        return table
