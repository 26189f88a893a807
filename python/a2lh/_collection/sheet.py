"""A page of hits or of duplicates, with its thumbnails inside."""

import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from a2lh._base import html
from a2lh._base.types import PathLike
from a2lh._extractors.images import open_photo

_THUMBNAIL = 320


class Card(NamedTuple):
    image: Path | None
    caption: str
    details: Sequence[str] = ()


def write_sheet(path: PathLike, title: str, query: PathLike | None, hits: Iterable[Card]) -> None:
    cards = [card._replace(caption=f"{n}. {card.caption}") for n, card in enumerate(hits, start=1)]
    width = 11 if any(card.image for card in cards) else 30
    above = (
        [] if query is None else [html.grid([_cell(Card(Path(query), "the query"))], 11), "<br>"]
    )
    body = html.grid(map(_cell, cards), width) if cards else html.element("p", "No record matches.")
    html.write_page(path, title, [*above, body])


def write_groups(
    path: PathLike, title: str, groups: Sequence[Sequence[Card]], n_left_out: int
) -> None:
    """A page with a row of cards for each group, for a person to choose which records to keep."""
    body = [] if groups else [html.element("p", "There are no duplicates.")]
    for number, cards in enumerate(groups, start=1):
        width = 11 if any(card.image for card in cards) else 20
        body.append(html.element("h2", f"Group {number}: {len(cards):,} records"))
        body.append(html.grid(map(_cell, cards), width))
    if n_left_out:
        body.append(html.element("p", f"There are {n_left_out:,} more groups."))
    html.write_page(path, title, body)


def _cell(card: Card) -> str:
    picture = _thumbnail(card.image) if card.image else ""
    details = "<br>".join(html.element("small", line) for line in card.details)
    words = html.element("div", card.caption) + details
    return f'<figure class="photo">{picture}<figcaption>{words}</figcaption></figure>'


def _thumbnail(path: Path) -> str:
    try:
        photo, buffer = open_photo(path, _THUMBNAIL), io.BytesIO()
    except ValueError as error:
        return html.element("p", f"{path.name}: {error}")
    photo.thumbnail((_THUMBNAIL, _THUMBNAIL))
    photo.save(buffer, "JPEG", quality=85)
    return html.image(buffer.getvalue(), "image/jpeg", path.name)
