"""What a search of a collection returns."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from a2lh._base.public import public
from a2lh._collection.recovery import photo_path
from a2lh._collection.store import Stored


@public("a2lh.collection")
@dataclass(frozen=True)
class Hit:
    """A record that a search found.

    Attributes
    ----------
    id : int or str
        The record's id.
    score : float
        From -1 to 1; higher is better. The query's very text, photo or vector scores 1. Without
        labels, the score for a vector or a photo is its cosine with the record's, if that has one.
    record : dict
        The record's row, without its vector columns.
    image : Path or None
        Where the record's photo is now, if it has one.

    Examples
    --------
    >>> Hit(7, 0.9, {"title": "blue shirt"}).record["title"]
    'blue shirt'
    """

    id: int | str
    score: float
    record: dict[str, Any]
    image: Path | None = None


def hits_of(records: Iterable[Stored], scores: Iterable[float], folder: Path) -> list[Hit]:
    pairs = zip(records, scores, strict=True)
    return [Hit(own.id, score, own.record, photo_path(own, folder)) for own, score in pairs]
