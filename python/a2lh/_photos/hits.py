"""The hits of a search for photos, and their contact sheet."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from a2lh._base.public import public
from a2lh._base.types import PathLike
from a2lh._collection.sheet import Card, write_sheet


@public("a2lh.photos")
@dataclass(frozen=True)
class Hit:
    """A photo that a search found.

    Attributes
    ----------
    image : Path
        Where the photo is.
    text : str
        Its caption, which may be empty.
    labels : list of str
        Its labels.
    distance : int
        From 0 to the length of the codes: the angle to the query, counted in bits.

    Examples
    --------
    >>> from pathlib import Path
    >>> from a2lh.photos import Hit
    >>> Hit(Path("rex.jpg"), "a dog on a beach", ["dog"], 3).labels
    ['dog']
    """

    image: Path
    text: str
    labels: list[str]
    distance: int


@public("a2lh.photos")
def write_contact_sheet(
    path: PathLike, hits: Sequence[Hit], *, text: str | None = None, image: PathLike | None = None
) -> None:
    """Write the hits as one HTML page, with its thumbnails inside.

    Parameters
    ----------
    path : path
        The page to write.
    hits : list of Hit
        What `PhotoCollection.search` returned.
    text : str, optional
        The words of the query, for the title.
    image : path, optional
        The photo of the query, which is shown above the hits.

    Examples
    --------
    >>> from a2lh.photos import write_contact_sheet
    >>> write_contact_sheet("hits.html", [], text="dog")
    """
    cards = (
        Card(h.image, h.text or h.image.name, [", ".join([f"distance {h.distance}", *h.labels])])
        for h in hits
    )
    write_sheet(path, f"Photos for “{text}”" if text else "Similar photos", image, cards)
