"""A contact sheet of hits."""

import io
from collections.abc import Sequence
from pathlib import Path

from a2lh._base import html
from a2lh._base.public import public
from a2lh._base.types import PathLike
from a2lh._extractors.images import open_photo
from a2lh._photos.hits import Hit

_THUMBNAIL = 320


@public("a2lh.photos")
def write_contact_sheet(
    path: PathLike, hits: Sequence[Hit], *, text: str | None = None, image: PathLike | None = None
) -> None:
    """Write the hits as one HTML page, with its thumbnails inside. The query is shown above."""
    cells = [
        _cell(
            hit.image,
            f"{rank}. {hit.text or hit.image.name}",
            ", ".join([f"distance {hit.distance}", *hit.labels]),
        )
        for rank, hit in enumerate(hits, start=1)
    ]
    query = [] if image is None else [html.grid([_cell(Path(image), "the query", "")], 11), "<br>"]
    title = f"Photos for “{text}”" if text else "Similar photos"
    html.write_page(path, title, [*query, html.grid(cells, 11)])


def _cell(path: Path, caption: str, details: str) -> str:
    try:
        photo, buffer = open_photo(path, _THUMBNAIL), io.BytesIO()
        photo.thumbnail((_THUMBNAIL, _THUMBNAIL))
        photo.save(buffer, "JPEG", quality=85)
        picture = html.image(buffer.getvalue(), "image/jpeg", path.name)
    except ValueError as error:
        picture = html.element("p", f"{path.name}: {error}")
    words = html.element("div", caption) + html.element("small", details)
    return f'<figure class="photo">{picture}<figcaption>{words}</figcaption></figure>'
