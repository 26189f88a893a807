"""The frame of a page, and markup that escapes what is put into it."""

import base64
from collections.abc import Iterable, Sequence
from html import escape

from a2lh._base.for_tools import PathLike, atomic_write

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 70rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem } h2 { font-size: 1.2rem; margin-top: 2rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: .8rem 0 }
th, td { padding: .3rem .9rem .3rem 0; border-bottom: 1px solid #dde2e8; text-align: left }
pre { background: #f3f5f8; padding: .8rem; white-space: pre-wrap }
.grid { display: grid; gap: 1rem; grid-template-columns: repeat(auto-fill, minmax(var(--w), 1fr)) }
figure { margin: 0 } img { max-width: 100% } small { color: #5a6675 }
.photo img { width: 100%; aspect-ratio: 1; object-fit: contain; background: #f3f5f8 }
"""


def element(tag: str, text: object) -> str:
    return f"<{tag}>{escape(str(text))}</{tag}>"


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    lines = ["".join(element("th", cell) for cell in header)]
    lines += ["".join(element("td", cell) for cell in row) for row in rows]
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def image(data: bytes, media_type: str, description: str) -> str:
    source = f"data:{media_type};base64,{base64.b64encode(data).decode()}"
    return f'<img alt="{escape(description)}" src="{source}">'


def grid(cells: Iterable[str], least_rem: int) -> str:
    return f'<div class="grid" style="--w: min({least_rem}rem, 100%)">{"".join(cells)}</div>'


def write_page(path: PathLike, title: str, body: Iterable[str]) -> None:
    page = (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"{element('title', title)}<style>{_STYLE}</style></head>"
        f"<body>{element('h1', title)}{''.join(body)}</body></html>\n"
    )
    with atomic_write(path) as file:
        file.write(page.encode(errors="replace"))
