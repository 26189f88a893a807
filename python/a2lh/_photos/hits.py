"""The hits of a search, and their order: many photos share a code."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from a2lh._base.public import public
from a2lh._base.types import Array, Codes, Ids
from a2lh._extractors.text import words_of
from a2lh._index.index import HammingIndex
from a2lh._photos.listing import Photo

_CAPTIONS_READ = 2000


@public("a2lh.photos")
@dataclass(frozen=True)
class Hit:
    """A photo that a search found, at a Hamming distance from the query."""

    image: Path
    text: str
    labels: list[str]
    distance: int


def best_hits(
    index: HammingIndex,
    code: Codes,
    k: int,
    words: set[str],
    likeness: Callable[[Ids], Array],
    photo_of: Callable[[int], Photo],
) -> list[Hit]:
    """By distance; then by how many of the words the caption and labels hold; then by likeness."""
    radius = int(index.search(code, k)[0].max(initial=0))
    _, distances, ids = index.range_search(code, radius)
    order = np.lexsort((-likeness(ids), distances))[: k + _CAPTIONS_READ * bool(words)]
    photos = (photo_of(number) for number in ids[order].tolist())
    hits = [
        Hit(p.path, p.text, [*p.labels], d)
        for p, d in zip(photos, distances[order].tolist(), strict=True)
    ]
    hits.sort(
        key=lambda h: (
            h.distance,
            -len(words.intersection(words_of(" ".join([h.text, *h.labels])))),
        )
    )
    return hits[:k]
