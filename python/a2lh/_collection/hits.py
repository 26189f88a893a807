"""What a search of a collection returns."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from a2lh._base.public import public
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
        From -1 to 1; higher is better. The query's very text, photo or vector scores 1.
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
    return [
        Hit(id, score, record, Path(os.path.normpath(folder / image)) if image else None)
        for (id, record, image), score in zip(records, scores, strict=True)
    ]
