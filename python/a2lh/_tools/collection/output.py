"""What a collection writes out: codes for another database, and pages of hits or duplicates."""

import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from a2lh._base.for_tools import PathLike, atomic_write, check_choice, listing, require, warn
from a2lh._tools import html
from a2lh._tools.collection.columns.entries import Id
from a2lh._tools.datasets.writing import as_spreadsheet_text
from a2lh._tools.extractors.images import open_photo

_THUMBNAIL = 320


def write_codes(path: Path, ids: Sequence[Id], codes: Sequence[str], n_bits: int) -> None:
    """Ids are written as they are, since a database and not a spreadsheet reads them."""
    suffix = check_choice(f"the extension of {path}", path.suffix.lower(), (".parquet", ".csv"))
    if not all(isinstance(id, int) and abs(id) < 2**63 for id in ids):
        ids = [*map(str, ids)]
    if n_bits % 8:
        n_digits = 2 * -(-n_bits // 8)
        warn(
            f"codes of {n_bits} bits do not fill whole bytes: in your database, give each code and "
            f"query leading zeros up to {n_digits} digits, and read them as {4 * n_digits} bits"
        )
    formulas = [id for id in ids if as_spreadsheet_text(id) != id] if suffix == ".csv" else []
    if formulas:
        warn(
            f"a spreadsheet would run the ids {listing(formulas, 3)} as formulas; "
            f"load {path} into a database, and do not open it in one"
        )
    with atomic_write(path) as file:
        if suffix == ".parquet":
            table = require("pyarrow", "files").table({"id": ids, "code": codes})
            require("pyarrow.parquet", "files").write_table(table, file)
        else:
            rows = zip(map(_quoted, ids), codes, strict=True)
            file.write(b"id,code\n")
            file.writelines(f"{id},{code}\n".encode() for id, code in rows)


def _quoted(id: Id) -> str:
    """The module csv leaves a carriage return bare, unless it ends its rows with one."""
    text = str(id)
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,"\r\n]|^\s|\s$', text) else text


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
        photo = open_photo(path, _THUMBNAIL)
        buffer = io.BytesIO()
    except ValueError as error:
        return html.element("p", f"{path.name}: {error}")
    photo.thumbnail((_THUMBNAIL, _THUMBNAIL))
    photo.save(buffer, "JPEG", quality=85)
    return html.image(buffer.getvalue(), "image/jpeg", path.name)
