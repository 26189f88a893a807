"""`PhotoCollection`: a `Collection` with fixed columns, whose ids are the paths of its photos."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from a2lh._base.for_tools import PathLike, WithImagePath, listing, public
from a2lh._tools.collection import COLLECTION_FILE
from a2lh._tools.collection.collection import Collection
from a2lh._tools.collection.old_formats import PHOTO_CONTENT, from_pickle
from a2lh._tools.collection.output import Card, write_sheet
from a2lh._tools.datasets.cells.column_types import label_separator, split_labels
from a2lh._tools.datasets.formats.table_files import read_table
from a2lh._tools.datasets.formats.tables import Table, TableOptions
from a2lh._tools.datasets.readers import naming
from a2lh._tools.extractors.images import SUFFIXES, locate_photo, photos_in
from a2lh._tools.extractors.networks import relative_path
from a2lh._tools.extractors.tfidf import TFIDF

if TYPE_CHECKING:
    from a2lh import A2LH

_TITLES = {
    "image": ("image", "images", "photo", "file", "filename", "path"),
    "text": ("text", "caption", "tags", "description"),
    "labels": ("labels", "label", "classes", "class", "categories", "category"),
}


@public("a2lh.photos")
@dataclass(frozen=True)
class Hit(WithImagePath):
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
        title = next((title for title in titles if title in given), None)
        if title:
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


@public("a2lh.photos")
class PhotoCollection:
    """A searchable set of photos, kept in a folder. Make one with `build`, or `load` one.

    It refers to the photos by relative paths, so it can be moved together with them.
    `Collection.open` opens the same folder, for filters, removals and exports.

    Attributes
    ----------
    folder : Path
        Where the collection is kept.
    skipped : list of (Path, str)
        The photos that the last `build` or `add` left out, each with the reason.

    Examples
    --------
    >>> from a2lh.photos import PhotoCollection
    >>> photos = PhotoCollection.build("photos.csv", "album")  # doctest: +SKIP
    >>> photos.search("dog", k=1)[0].labels  # doctest: +SKIP
    ['dog']
    """

    def __init__(self, collection: Collection) -> None:
        self.folder = collection.folder
        self._collection = collection
        self.skipped: list[tuple[Path, str]] = []

    def __len__(self) -> int:
        return len(self._collection)

    @property
    def model(self) -> "A2LH":
        """The fitted model, with the modalities "image" and "text"."""
        return self._collection.model

    @property
    def image_model(self) -> str:
        """The name of the backbone."""
        return self._collection.describe()["image_model"]

    @property
    def text_model(self) -> str:
        """The name of the text encoder."""
        return self._collection.describe()["text_model"]

    @classmethod
    def build(
        cls,
        table: PathLike,
        folder: PathLike,
        *,
        image_model: str = "facebook/dinov2-small",
        text_model: str = TFIDF,
        n_bits: int = 64,
        random_state: int | None = 0,
        overwrite: bool = False,
        encoding: str | None = None,
    ) -> Self:
        """Learn from the photos of a table, and index them all.

        After an interruption, the same call goes on where it was.

        Parameters
        ----------
        table : path
            A table with the columns ``image`` (a path relative to the table), ``text`` and
            ``labels`` (separated by ``|``). Text and labels may be empty.
        folder, image_model, text_model, n_bits, random_state, overwrite, encoding
            These are as in `Collection.build`.
        """
        root = Path(folder).resolve()
        photos, repeated = without_repeats(list_photos(Path(table), encoding), set())
        if len({frozenset(n.casefold() for n in p.labels) for p in photos if p.labels}) < 2:
            raise ValueError(
                f"{table} needs photos with at least two different labels to learn from"
            )
        collection = Collection.build(
            _records(photos, root),
            folder,
            **_COLUMNS,
            text_model=str(text_model),
            image_model=str(image_model),
            n_bits=n_bits,
            content=PHOTO_CONTENT,
            random_state=random_state,
            overwrite=overwrite,
            image_root=root,
            skip_unreadable=True,
        )
        built = cls(collection)
        built.skipped = [*collection.skipped, *repeated]
        return built

    @classmethod
    def load(cls, folder: PathLike) -> Self:
        """Open a collection. Its networks are loaded when a query first needs them.

        Parameters
        ----------
        folder : path
            The folder that `build` was given.
        """
        collection = Collection.open(folder)
        if not is_of_photos(collection):
            raise ValueError(f"{folder} is not a photo collection: open it as a collection")
        return cls(collection)

    def add(self, source: PathLike, *, encoding: str | None = None) -> int:
        """Add photos without a refit, in one transaction, and return how many.

        Photos that it already has are skipped. Labels that it was not built with are shown, but
        not used.

        Parameters
        ----------
        source : path
            A table as in `build`, a folder of photos, or one photo.
        encoding : str, optional
            The encoding of a table that is not Unicode or Windows-1252.
        """
        listed = list_photos(Path(source), encoding)
        root = self.folder
        held = {p.path for p in listed if relative_path(p.path, root) in self._collection}
        photos, self.skipped = without_repeats(listed, held)
        if not photos:
            return 0
        n_added = self._collection.upsert(_records(photos, root), learn=False, image_root=root)
        self.skipped[:0] = self._collection.skipped
        return n_added

    def search(self, text: str | None = None, *, image: Any = None, k: int = 10) -> list[Hit]:
        """Find the k photos nearest to some words, to a photo, or to both.

        Parameters
        ----------
        text, image, k
            These are as in `Collection.search`.
        """
        if text is None and image is None:
            raise ValueError("give text, an image, or both")
        per_radian = self._collection.describe()["bits"] / math.pi
        return [
            Hit(
                hit.image or self.folder,
                hit.record.get("text") or "",
                hit.record.get("labels") or [],
                round(per_radian * math.acos(max(hit.score, -1))),
            )
            for hit in self._collection.search(text, image=image, k=k)
        ]

    def __getstate__(self) -> dict[str, Any]:
        skipped = [(str(path), reason) for path, reason in self.skipped]
        return {"_collection": self._collection, "skipped": skipped}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_stored" in state:  # Version 0.1 made this pickle.
            folder = Path(state["folder"]).absolute()
            copy = from_pickle(folder / COLLECTION_FILE, vars(state["_stored"]))
            state = state | {"_collection": Collection(folder, None, copy)}
        PhotoCollection.__init__(self, state["_collection"])
        self.skipped = [(Path(path), reason) for path, reason in state["skipped"]]


_COLUMNS: dict[str, Any] = {"id": "image", "image": "image", "text": "text", "labels": "labels"}


def describe_photos(photos: PhotoCollection) -> dict[str, Any]:
    """What the commands say of an album."""
    facts = photos._collection.describe()
    names = ("bits", "classes", "image_model", "text_model")
    return {"photos": facts["records"]} | {name: facts[name] for name in names}


def is_of_photos(collection: Collection) -> bool:
    roles = {"id": "image", "text": ["text"], "image": "image", "labels": ["labels"]}
    return collection.describe()["columns"] == roles


def _records(photos: Sequence[Photo], folder: Path) -> list[dict[str, Any]]:
    return [
        {"image": relative_path(photo.path, folder), "text": photo.text, "labels": [*photo.labels]}
        for photo in photos
    ]
