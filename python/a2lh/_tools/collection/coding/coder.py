"""From features to a code and a vector: those that a record is stored with, and a query's."""

import functools
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from a2lh import Encoder, pack_bits
from a2lh._base.for_tools import Array, Codes, Matrix, quoted
from a2lh._data.for_tools import columns_of, words_for
from a2lh._encoder.for_tools import classes_of
from a2lh._tools.collection.coding.features import (
    Batch,
    Extractors,
    photo_key,
    text_key,
    vector_key,
)
from a2lh._tools.collection.columns.entries import Entry, check_text, check_vector
from a2lh._tools.collection.storage.settings import Settings
from a2lh._tools.collection.storage.store import Encoded, Stored
from a2lh._tools.extractors.images import as_photo
from a2lh._tools.extractors.networks import relative_path
from a2lh._tools.extractors.tfidf import words_of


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

    def encode(self, batch: Batch, folder: Path) -> Encoded:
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
        vectors = self.settings.layout.rows(
            self.shown(batch, values), batch.features | batch.sketched
        )
        slots = [entry.slot for entry in batch.entries]
        records = [stored_of(entry, folder) for entry in batch.entries]
        return Encoded(slots, records, batch.keys, pack_bits(values), vectors)

    def shown(self, batch: Batch, values: Array) -> Array:
        """The real values to store beside the codes."""
        return values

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
            words = words_of(name)
            if words and not all(word.isdigit() for word in words):
                table[words[0]].append((name, set(words)))
        return table


def stored_of(entry: Entry, folder: Path) -> Stored:
    assert entry.id is not None
    return Stored(
        entry.id, entry.record, relative_path(entry.image, folder) if entry.image else None
    )


@dataclass(frozen=True)
class Query:
    code: Codes | None  # None if the model knows nothing of it. Its words may still find hits.
    vector: Array
    # For each modality given: its lookup keys, each with the share of the query that it matches.
    keys: list[dict[int, float]] = field(default_factory=list)
    text: str | None = None
    is_text_alone: bool = False
    familiarity: float = 1.0  # The share of its text that the model knows.
    without: int | None = None  # The slot of the record that it was taken from.


def make_query(
    coder: Coder, extractors: Extractors, text: str | None, image: Any, vector: Any
) -> Query:
    encoder = coder.require_encoder()
    widths = coder.widths
    X: dict[str, Matrix] = {}
    keys = []
    labels = []
    given = {"text": text, "image": image, "vector": vector}
    layout = coder.settings.layout
    usable = [name for name in layout.parts if name in widths or name == "text"]
    _require_modalities([name for name, value in given.items() if value is not None], usable)
    familiarity = 1.0
    if text is not None:
        if not isinstance(text, str):
            raise ValueError(f"text must be a string, not {type(text).__name__}")
        check_text(text)
        familiarity = extractors.familiarity(text)
        if familiarity > 0:
            whole_characters = text.encode(errors="replace").decode()
            X["text"] = extractors.text.features([whole_characters], is_query=True)
        # A user's model may give zeros for words that it does not know.
        if "text" in X and len(columns_of(X["text"])) == 0:
            del X["text"]
        labels = coder.labels_named_in(text)
        keys.append({text_key(text): 1.0})
    if image is not None:
        photo = as_photo(image)
        try:
            pixels = extractors.backbone.preprocessing.pixels(photo)
        except ValueError as error:
            name = image if isinstance(photo, Path) else "the query's photo"
            raise ValueError(f"{name}: {error}") from None
        X["image"] = extractors.backbone.features(pixels[None])
        data = photo.read_bytes() if isinstance(photo, Path) else photo
        keys.append({photo_key(data): 1.0} if isinstance(data, bytes) else {})
    if vector is not None:
        X["vector"] = check_vector(vector)[None]
        size = X["vector"].size
        if size != widths["vector"]:
            raise ValueError(f"the query's vector has {size} numbers, and not {widths['vector']}")
        if not X["vector"].any():
            raise ValueError("the query's vector is all zeros, and so has no direction to compare")
        keys.append({vector_key(X["vector"]): 1.0})
    values = np.zeros((1, encoder.n_bits), np.float32)
    code = None
    modelled = {name: row for name, row in X.items() if name in widths}
    if modelled or labels:
        values = encoder.project(modelled or None, [labels] if labels else None)
        code = code_of(values)
    sketched = extractors.sketched({} if text is None else {0: text})
    features = X | {name: matrix for name, (_, matrix) in sketched.items()}
    is_text_alone = image is None and vector is None
    familiarity = 1.0 if labels else familiarity
    return Query(code, layout.query(values, features), keys, text, is_text_alone, familiarity)


def _require_modalities(given: list[str], usable: list[str]) -> None:
    odd = [name for name in given if name not in usable]
    if given and not odd:
        return
    keywords = " or ".join(f"`{name}=`" for name in usable)
    if odd:
        raise ValueError(f"this collection is searched with {keywords}, not by {odd[0]}")
    raise ValueError(f"give a query: {keywords}")


def code_of(values: Array) -> Codes:
    """The same as `pack_bits` for one row, whose checks would take a tenth of a search."""
    code = np.zeros((1, words_for(values.shape[1])), np.uint64)
    packed = np.packbits(values > 0, bitorder="little")
    code.view(np.uint8)[0, : len(packed)] = packed
    return code


def nothing_known(text: str | None) -> ValueError:
    return ValueError(f"the collection knows no word of {quoted(text)}; try others")
