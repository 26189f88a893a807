"""`PhotoCollection`: building, changing and searching a folder of indexed photos."""

import copy
import functools
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Self

import numpy as np

from a2lh._base import container
from a2lh._base.atomic import locked
from a2lh._base.checks import check_integer
from a2lh._base.progress import Progress
from a2lh._base.public import public
from a2lh._base.types import Array, Ids, PathLike
from a2lh._data.codes import check_n_bits, pack_bits
from a2lh._extractors.backbone import Backbone
from a2lh._extractors.extraction import Extractor
from a2lh._extractors.images import preparation_of
from a2lh._extractors.text import TFIDF, TextEncoder, open_text_encoder, words_of
from a2lh._index.index import HammingIndex
from a2lh._photos import COLLECTION_FILE, learning
from a2lh._photos.catalogue import Catalogue, cosines
from a2lh._photos.hits import Hit, best_hits
from a2lh._photos.listing import Photo, list_photos, without_repeats
from a2lh._photos.stored import Stored
from a2lh._training.estimator import A2LH

_WORK = "unfinished"
_PHOTOS_AT_ONCE = 4096


@public("a2lh.photos")
class PhotoCollection:
    """A searchable set of photos, kept in a folder. Make one with `build`, or `load` one.

    It refers to the photos by relative paths, so it can be moved together with them.

    Attributes
    ----------
    folder : Path
    skipped : list of (Path, str)
        The photos that the last `build` or `add` left out, each with the reason.
    """

    def __init__(self, folder: Path, stored: Stored, stamp: object) -> None:
        self.folder, self._stored, self._stamp = folder, stored, stamp
        self.skipped: list[tuple[Path, str]] = []

    def __len__(self) -> int:
        return len(self._stored.index)

    @property
    def model(self) -> A2LH:
        """The fitted model, with the modalities "image" and "text"."""
        return self._stored.model

    @property
    def image_model(self) -> str:
        """The name of the backbone."""
        return self._stored.image_spec["name"]

    @property
    def text_model(self) -> str:
        """The name of the text encoder."""
        return self._stored.text_spec["name"]

    @functools.cached_property
    def _backbone(self) -> Backbone:
        return Backbone(self._stored.image_spec, self.folder)

    @functools.cached_property
    def _text(self) -> TextEncoder:
        return open_text_encoder(self._stored.text_spec, self.folder)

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
        """Learn from the labelled photos of a table, and index them all.

        After an interruption, the same call goes on from where it was.

        Parameters
        ----------
        table : path
            With the columns ``image`` (a path relative to the table), ``text`` and ``labels``
            (separated by ``|``). Text and labels may be empty.
        folder : path
        image_model : str
            A Hugging Face id or a local folder, with safetensors weights.
        text_model : str
            ``"tfidf"``, or a sentence encoder, named likewise.
        n_bits, random_state
            As for `A2LH`.
        overwrite : bool
            Replace a collection that is already in the folder.
        encoding : str, optional
            Of the table, if it is not Unicode or Windows-1252.
        """
        root, n_bits = Path(folder).resolve(), check_n_bits(n_bits)
        check_integer("random_state", random_state or 0, 0)
        stamp = _stamp(root)
        if stamp and not overwrite:
            raise ValueError(
                f"{folder} holds a collection: add to it, or replace it with `overwrite=True`"
            )
        listed = list_photos(Path(table), encoding)
        photos, repeated = without_repeats(listed, set())
        labelled = [photo for photo in photos if photo.labels]
        if len({frozenset(label.casefold() for label in p.labels) for p in labelled}) < 2:
            raise ValueError(
                f"{table} needs photos with at least two different labels to learn from"
            )
        backbone = Backbone.named(str(image_model), root)
        root.mkdir(parents=True, exist_ok=True)
        extractor = Extractor(backbone, root / _WORK)
        with Progress() as progress:
            progress.stage("reading the labelled photos", len(labelled))
            good, features = extractor.extract([photo.path for photo in labelled], progress.advance)
        if len(good) < 2:
            path, reason = next(iter(extractor.failures.items()))
            raise ValueError(f"too few labelled photos can be read; of {path}, for one, {reason}")

        readable = [labelled[i] for i in good]
        model, text = learning.learn(
            readable, features, str(text_model), root, n_bits, random_state
        )
        mean, directions = learning.look_directions(features)
        nothing = Catalogue.of([], root, np.empty((0, len(directions))), np.empty((0, n_bits)))
        stored = Stored(
            backbone.spec, text.spec, model, mean, directions, HammingIndex(n_bits), nothing
        )
        collection = cls(root, stored, stamp)
        collection._backbone, collection._text = backbone, text
        collection._append(photos, repeated, extractor)
        return collection

    @classmethod
    def load(cls, folder: PathLike) -> Self:
        """Open a collection. Its networks are loaded when a query first needs them."""
        root = Path(folder).resolve()
        if not (stamp := _stamp(root)):
            raise ValueError(f"{folder} is not a collection: it has no {COLLECTION_FILE}")
        return cls(
            root, container.load(root / COLLECTION_FILE, "collection", Stored.from_contents), stamp
        )

    def add(self, source: PathLike, *, encoding: str | None = None) -> int:
        """Add the photos of a table or a folder, without a refit, and return how many.

        The collection changes in one step at the end, so an interruption leaves it whole. Photos
        that it already has are skipped. Labels that it was not built with are shown but not used.
        """
        held = {self._photo(number).path for number in range(len(self))}
        photos, repeated = without_repeats(list_photos(Path(source), encoding), held)
        before, self.skipped = len(self), repeated
        if photos:
            self._append(photos, repeated, Extractor(self._backbone, self.folder / _WORK))
        return len(self) - before

    def search(
        self, text: str | None = None, *, image: PathLike | None = None, k: int = 10
    ) -> list[Hit]:
        """The k photos nearest to some words, to a photo, or to both.

        At equal distances, captions with more of the words come first, and then the photos that
        look most like the query. Of very many ties, the captions of the likeliest 2,000 are read.
        """
        k, stored, X = check_integer("k", k, 1), self._stored, {}
        if text is not None:
            if not self._text.knows(text):
                raise ValueError(f"the collection knows no word of {text!r}; try others")
            X["text"] = self._text.features([text])
        if image is not None:
            try:
                pixels = preparation_of(stored.image_spec).pixels(Path(image))
            except ValueError as error:
                raise ValueError(f"{image}: {error}") from None
            X["image"] = self._backbone.features(np.stack([pixels]))
        if not X:
            raise ValueError("give text, an image, or both")

        values = self.model.project(X)

        def likeness(ids: Ids) -> Array:
            if image is None:
                return cosines(stored.catalogue.shows[ids], values[0])
            return cosines(stored.catalogue.looks[ids], stored.looks(X["image"])[0])

        words = set(words_of(text or ""))
        return best_hits(stored.index, pack_bits(values), k, words, likeness, self._photo)

    def _photo(self, number: int) -> Photo:
        return self._stored.catalogue.photo(number, self.folder)

    def _append(
        self, photos: Sequence[Photo], skipped: list[tuple[Path, str]], extractor: Extractor
    ) -> None:
        stored = self._stored
        index, parts = copy.copy(stored.index), [stored.catalogue]
        with Progress() as progress:
            progress.stage("indexing the photos", len(photos))
            for first in range(0, len(photos), _PHOTOS_AT_ONCE):
                batch = photos[first : first + _PHOTOS_AT_ONCE]
                good, features = extractor.extract(
                    [photo.path for photo in batch], progress.advance
                )
                batch = [batch[i] for i in good]
                index.add(learning.encode_photos(self.model, self._text, batch, features))
                shows = self.model.project({"image": features})
                parts.append(Catalogue.of(batch, self.folder, stored.looks(features), shows))
        stored = replace(stored, index=index, catalogue=Catalogue.join(parts))
        with locked(self.folder):
            if _stamp(self.folder) != self._stamp:
                raise ValueError(f"{self.folder} was changed by someone else; run this again")
            container.save(self.folder / COLLECTION_FILE, stored.to_contents())
            self._stored, self._stamp = stored, _stamp(self.folder)
        self.skipped = [*extractor.failures.items(), *skipped]
        extractor.clear()


def _stamp(folder: Path) -> tuple[int, int, int] | None:
    """Changes whenever the collection's file is replaced."""
    status = (folder / COLLECTION_FILE).stat() if (folder / COLLECTION_FILE).exists() else None
    return None if status is None else (status.st_ino, status.st_size, status.st_mtime_ns)
