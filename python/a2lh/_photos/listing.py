"""The photos that a table or a folder lists."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from a2lh._base.checks import listing
from a2lh._datasets.cells.lists import label_separator, split_labels
from a2lh._datasets.formats.table_files import read_table
from a2lh._datasets.formats.tables import Table, TableOptions
from a2lh._datasets.readers import naming
from a2lh._extractors.images import SUFFIXES, locate_photo, photos_in

_TITLES = {
    "image": ("image", "images", "photo", "file", "filename", "path"),
    "text": ("text", "caption", "tags", "description"),
    "labels": ("labels", "label", "classes", "class", "categories", "category"),
}


@dataclass(frozen=True)
class Photo:
    path: Path
    text: str = ""
    labels: tuple[str, ...] = ()


def list_photos(source: Path, encoding: str | None) -> list[Photo]:
    if source.is_dir():
        found = photos_in(source.resolve())
        if not found:
            raise ValueError(f"{source} has no photos ({', '.join(SUFFIXES)})")
        return [*map(Photo, found)]
    if source.suffix.lower() in SUFFIXES and source.exists():
        return [Photo(source.parent.resolve() / source.name)]
    with naming(source):
        known = frozenset(title for titles in _TITLES.values() for title in titles)
        table = read_table(source, TableOptions(encoding=encoding, decimal="."), known)
        return _from_table(table, source.parent.resolve())


def without_repeats(
    photos: Sequence[Photo], held: set[Path]
) -> tuple[list[Photo], list[tuple[Path, str]]]:
    """The new photos, each with the texts and labels of all its rows; and what was left out."""
    new: dict[Path, Photo] = {}
    skipped = []
    for photo in photos:
        if photo.path in held:
            skipped.append((photo.path, "it is already in the collection"))
        elif (first := new.setdefault(photo.path, photo)) is not photo:
            known = f" {photo.text} " in f" {first.text} "
            text = first.text if known else f"{first.text} {photo.text}".strip()
            new[photo.path] = Photo(
                photo.path, text, (*dict.fromkeys(first.labels + photo.labels),)
            )
            if new[photo.path] == first:
                skipped.append((photo.path, "it is listed twice"))
    return [*new.values()], skipped


def _from_table(table: Table, folder: Path) -> list[Photo]:
    columns = _find_columns(table)
    blank = [""] * len(table.frame)
    images, texts, labels = (table.texts(columns[r]) if r in columns else blank for r in _TITLES)
    if "" in images:
        raise ValueError(f"{table.where(images.index(''), columns['image'])} names no image")
    separator = label_separator({*labels}, "labels")
    return [
        Photo(locate_photo(folder, image), text, (*dict.fromkeys(split_labels(names, separator)),))
        for image, text, names in zip(images, texts, labels, strict=True)
    ]


def _find_columns(table: Table) -> dict[str, int]:
    given = [name.casefold() for name in table.names]
    columns = {}
    for role, titles in _TITLES.items():
        if title := next((title for title in titles if title in given), None):
            if given.count(title) > 1:
                raise ValueError(f"has two columns named {title!r}")
            columns[role] = given.index(title)
    if "image" in columns:
        return columns
    filled = [c for c in range(len(given)) if table.frame[c].notna().any()]
    paths = [c for c in filled if table.texts(c)[0].lower().endswith(SUFFIXES)]
    if not table.has_header and paths and len(given) - paths[0] != 2:
        return dict(zip(_TITLES, range(paths[0], len(given)), strict=False))
    found = f"but has {listing(table.names)}" if table.has_header else "named in a header"
    raise ValueError(f"needs the columns image, text and labels, {found}")
