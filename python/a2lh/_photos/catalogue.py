"""What a collection keeps for each photo, in flat arrays that open at once for a million."""

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from a2lh._base.container import Contents
from a2lh._base.errors import FormatError
from a2lh._base.types import Array
from a2lh._extractors.networks import relative_path
from a2lh._photos.listing import Photo


@dataclass(frozen=True)
class Catalogue:
    records: Array  # A line of JSON for each photo: its path from the collection, text and labels.
    ends: Array  # Where each line ends.
    looks: Array  # The direction of its image features, in a few dimensions.
    shows: Array  # The direction of its projection from the image alone.

    @classmethod
    def of(cls, photos: Sequence[Photo], folder: Path, looks: Array, shows: Array) -> "Catalogue":
        lines = [
            json.dumps([relative_path(photo.path, folder), photo.text, photo.labels]).encode()
            + b"\n"
            for photo in photos
        ]
        ends = np.cumsum([len(line) for line in lines], dtype=np.int64)
        return cls(
            np.frombuffer(b"".join(lines), np.uint8), ends, _quantise(looks), _quantise(shows)
        )

    @classmethod
    def join(cls, parts: Sequence["Catalogue"]) -> "Catalogue":
        starts = np.cumsum([0, *(len(part.records) for part in parts[:-1])])
        return cls(
            np.concatenate([part.records for part in parts]),
            np.concatenate([part.ends + start for part, start in zip(parts, starts, strict=True)]),
            np.concatenate([part.looks for part in parts]),
            np.concatenate([part.shows for part in parts]),
        )

    @classmethod
    def from_contents(
        cls, contents: Contents, n_photos: int, n_looks: int, n_bits: int
    ) -> "Catalogue":
        return cls(
            contents.array("records", np.uint8, None),
            contents.array("ends", np.int64, n_photos),
            contents.array("looks", np.uint8, n_photos, n_looks),
            contents.array("shows", np.uint8, n_photos, n_bits),
        )

    def arrays(self) -> dict[str, Array]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def photo(self, number: int, folder: Path) -> Photo:
        line = self.records[self.ends[number - 1] if number else 0 : self.ends[number]]
        try:
            path, text, labels = json.loads(line.tobytes())
            return Photo(Path(os.path.normpath(folder / path)), str(text), tuple(map(str, labels)))
        except (ValueError, TypeError) as error:
            raise FormatError(
                f"{folder} is damaged: the record of photo {number} is malformed"
            ) from error


def _quantise(vectors: Array) -> Array:
    """One byte a value. Only the direction matters, so each row uses the whole range."""
    largest = np.abs(vectors).max(axis=1, keepdims=True, initial=1e-30)
    return np.round(128 + 127 * vectors / largest).astype(np.uint8)


def cosines(quantised: Array, query: Array) -> Array:
    vectors = quantised.astype(np.float32) - 128
    lengths = np.linalg.norm(vectors, axis=1) * np.linalg.norm(query)
    return vectors @ query / np.maximum(lengths, 1e-30)
