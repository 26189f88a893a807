"""`Collection`, the public face of a searchable table."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from a2lh import to_hex
from a2lh._base.for_tools import (
    Codes,
    PathLike,
    check_integer,
    check_real,
    listing,
    locked,
    public,
)
from a2lh._tools.collection import COLLECTION_FILE
from a2lh._tools.collection.coding.coder import Query, make_query, nothing_known
from a2lh._tools.collection.coding.features import Extractors
from a2lh._tools.collection.columns.entries import (
    Id,
    Roles,
    check_id,
    column_of_ids,
    image_root_of,
    require_width,
)
from a2lh._tools.collection.columns.schema import check_statements, separators_of, typed
from a2lh._tools.collection.columns.tables import PHOTO_COLUMN, is_photo_folder, read_cells
from a2lh._tools.collection.handle import Handle
from a2lh._tools.collection.output import write_codes
from a2lh._tools.collection.searching.filters import Conditions, check_where
from a2lh._tools.collection.searching.search import Hit, hit_of
from a2lh._tools.collection.storage import blocks
from a2lh._tools.collection.storage.settings import Recipe, Settings
from a2lh._tools.collection.storage.vectors import Layout
from a2lh._tools.collection.writing import building, changes
from a2lh._tools.extractors.backbone import Backbone
from a2lh._tools.extractors.images import as_photo
from a2lh._tools.extractors.text import Embedder, new_text_encoder
from a2lh._tools.extractors.tfidf import TFIDF

if TYPE_CHECKING:
    from a2lh import A2LH
    from a2lh._tools.collection.searching.duplicates import Duplicates

Columns = str | Sequence[str] | None
Where = Mapping[str, Any] | None


@public("a2lh.collection")
class Collection:
    """A searchable table of text, photos or vectors, kept in a folder.

    Make one with `build`, or `open` one. Threads may share it, and each call sees the changes that
    other processes have made. ``len``, ``in`` and ``collection[id]`` work as on a dict of records.

    Attributes
    ----------
    folder : Path
        Where the collection is kept. Photos are stored as paths from there.
    skipped : list of (Path, str)
        The photos that the last `build` or `upsert` could not read, each with the reason.

    Examples
    --------
    >>> rows = [{"id": "a", "title": "navy blue shirt"}, {"id": "b", "title": "red running shoes"}]
    >>> shop = Collection.build(rows, "shop", id="id", text="title")
    >>> shop.search("blue shrit", k=1)[0].record
    {'id': 'a', 'title': 'navy blue shirt'}
    >>> shop.upsert([{"id": "c", "title": "red shirt"}]), shop.remove(["a"]), len(shop)
    (1, 1, 2)
    """

    def __init__(self, folder: Path, embedder: Embedder | None, copy: bytes | None = None) -> None:
        self.folder = folder
        self.skipped: list[tuple[Path, str]] = []
        self._handle = Handle(folder, embedder, copy)

    @classmethod
    def build(
        cls,
        table: Any,
        folder: PathLike,
        *,
        id: str | None = None,
        text: Columns = None,
        image: str | None = None,
        vectors: Columns = None,
        labels: Columns = None,
        types: Mapping[str, str] | None = None,
        text_model: str | Embedder = TFIDF,
        image_model: str = "facebook/dinov2-small",
        n_bits: int = 128,
        content: float = 0.5,
        sample_size: int = 20_000,
        random_state: int | None = 0,
        overwrite: bool = False,
        encoding: str | None = None,
        image_root: PathLike | None = None,
        skip_unreadable: bool = False,
    ) -> Self:
        """Learn codes from a table, and store all its records.

        After an interruption, the same call goes on where it was.

        Parameters
        ----------
        table : path, data frame or list of dicts
            The records. Any of them may lack a column. A folder of photos is a table with the
            columns "image" and "folder". With no records, the collection starts empty, and then
            rebuilds by itself as it grows, which changes its codes.
        folder : path
            Where to keep the collection. It is made if it does not exist.
        id : str, optional
            The column of ids, which are text or integers. The default is a column named "id" in
            any case, or else the row numbers, from 0.
        text : str or list of str, optional
            The columns of text to search by. Several are joined.
        image : str, optional
            The column with the paths of photos. This needs ``a2lh[media]``.
        vectors : str or list of str, optional
            A column of vectors, or one column for each of their numbers.
        labels : str or list of str, optional
            The columns of classes. A cell may be a list, or have several as ``a|b`` or ``a, b``.
        types : dict, optional
            Each column gets its type from all its cells. Where they leave a doubt, this settles
            it: "day first", "month first" or "year first" for dates, "decimal point" or "decimal
            comma" for numbers, and "text" to keep a column as it is written.
        text_model : str or object, default="tfidf"
            "tfidf", a Hugging Face id or folder, or any object with ``encode(texts)``.
        image_model : str, default="facebook/dinov2-small"
            A Hugging Face id or folder, with safetensors weights.
        n_bits : int, default=128
            The length of the codes.
        content : float, default=0.5
            As in `A2LH`, but above 0. Without labels it is 1.
        sample_size : int, default=20000
            The most records to learn from. The others are only encoded.
        random_state : int or None, default=0
            Seeds the sample and the model.
        overwrite : bool, default=False
            Replace a collection that is in the folder. It stays usable until the new one is whole.
        encoding : str, optional
            The encoding of a text file that is not Unicode or Windows-1252.
        image_root : path, optional
            Where the paths of photos start: by default the table's folder, or the working folder.
        skip_unreadable : bool, default=False
            Leave out a record whose photo cannot be read. By default it is kept, with a warning.
        """
        root = Path(folder).resolve()
        if is_photo_folder(table):
            image = image or PHOTO_COLUMN
            id = id or PHOTO_COLUMN
        roles = Roles.of(id, text, image, vectors, labels)
        if isinstance(text_model, os.PathLike):
            text_model = os.fspath(text_model)
        recipe = Recipe.checked(n_bits, content, sample_size, random_state)
        _require_room(root, overwrite)
        stated = check_statements(types)
        cells = read_cells(table, [*roles.named, *stated], roles.vectors, encoding)
        if cells.numbers:
            missing = [column for column in roles.named if column not in cells.columns]
            if missing:
                present = listing(cells.columns, 30)
                raise ValueError(f"the table has no column {listing(missing)}; it has {present}")
            roles = replace(roles, id=roles.id or column_of_ids(cells))
        cells, found = typed(cells, roles, {}, stated, (), takes_any_name=not cells.numbers)
        entries = roles.entries(cells, separators_of(found), image_root_of(table, image_root))
        require_width(entries, None)

        backbone = Backbone.named(os.fspath(image_model), root) if roles.image else None
        encoder = new_text_encoder(text_model, root)
        specs = encoder.spec, backbone.spec if backbone else None
        settings = Settings(roles, recipe, *specs, bool(skip_unreadable), Layout(recipe.n_bits, {}))
        extractors = Extractors(root, settings, None)
        vars(extractors).update(text=encoder, backbone=backbone)
        root.mkdir(parents=True, exist_ok=True)
        with locked(root):
            _require_room(root, overwrite)
            skipped = building.build(settings, extractors, found, entries)
        collection = cls(root, None if isinstance(text_model, str) else text_model)
        collection.skipped = skipped
        changes.warn_of_gaps(entries, [] if skip_unreadable else skipped)
        return collection

    @classmethod
    def open(cls, folder: PathLike, *, text_model: Embedder | None = None) -> Self:
        """Open a collection. Its networks are loaded when a query first needs them.

        Parameters
        ----------
        folder : path
            The folder that `build` or `PhotoCollection.build` was given.
        text_model : object, optional
            The object with ``encode(texts)`` that it was built with, since that is not stored.
        """
        return cls(Path(folder).resolve(), text_model)

    def search(
        self,
        text: str | None = None,
        *,
        image: Any = None,
        vector: ArrayLike | None = None,
        k: int = 10,
        where: Where = None,
        shortlist: int | None = None,
    ) -> list[Hit]:
        """Find the k records that suit the query best. Its parts may be combined.

        Parameters
        ----------
        text : str, optional
            Words to look for. Records that have them all come first. The rest rank by their words,
            meaning and class. With TF-IDF, a ValueError says so if no word is even nearly known.
        image : path, bytes, open file or PIL image, optional
            A photo to find the like of.
        vector : array of shape (n_features,), optional
            A vector of the kind that the records have.
        k : int, default=10
            The number of hits. There are fewer if fewer records meet ``where``, or if the model
            knows nothing of the text or of the records that have its words.
        where : dict, optional
            Conditions as in `select`. Only the records that meet them are searched.
        shortlist : int, optional
            How many candidates the codes give, and how many the words: by default at least 20 k and
            200. Without labels, the build measures how many it takes to find the nearest vectors,
            and a query that is far from the eligible records gets more.
        """
        photo = image if image is None else as_photo(image)
        options = _checked(k, shortlist, where)
        prepared: tuple[str, Query] | None = None
        while True:
            with self._handle.reading() as (view, store):
                coder = view.coder(store)
                if coder.encoder is None:
                    return []
                if text is None and photo is None:
                    prepared = view.build, make_query(coder, view.extractors, text, photo, vector)
                if prepared is not None and prepared[0] == view.build:
                    return view.hits(store, prepared[1], *options)
            # The networks run between transactions, so that nobody waits for them.
            prepared = view.build, make_query(coder, view.extractors, text, photo, vector)

    def similar(
        self, id: Id, *, k: int = 10, where: Where = None, shortlist: int | None = None
    ) -> list[Hit]:
        """Find the k records that are most like a stored one, without that one.

        Parameters
        ----------
        id : int or str
            The record's id.
        k, where, shortlist
            These are as in `search`.
        """
        k, shortlist, conditions = _checked(k, shortlist, where)
        with self._handle.reading() as (view, store):
            slots = np.array(store.known_slots([check_id(id)]))
            layout = view.settings.layout
            query = Query(
                blocks.codes_at(store.connection, slots, layout.n_bits),
                layout.values(store.vectors(slots, layout)),
            )
            if view.settings.has_tfidf and view.settings.has_word_index:
                text = store.records(slots.tolist())[0].words(view.settings.roles)
                query = replace(query, text=text or None, without=int(slots[0]))
            hits = view.hits(store, query, k + 1, shortlist, conditions)
        return [hit for hit in hits if str(hit.id) != str(check_id(id))][:k]

    def select(self, where: Where = None) -> list[Id]:
        """List the ids of the records that meet all the conditions, in their stored order.

        Parameters
        ----------
        where : dict, optional
            For each column a value, a list of values, a range such as ``{">=": 5, "<": 9}``, or
            ``{"!=": values}`` for every other record. None stands for an empty cell. Each value is
            read by its column's type, and a condition that cannot be judged raises a ValueError.

        Examples
        --------
        >>> rows = [{"title": "red hat", "price": 9}, {"title": "blue hat", "price": 20}]
        >>> Collection.build(rows, "hats", text="title").select({"price": {">": 10}})
        [1]
        """
        conditions = check_where(where)
        with self._handle.reading() as (view, store):
            return store.ids(view.eligible(store, conditions)[0].tolist() if conditions else None)

    def upsert(
        self,
        records: Any,
        *,
        learn: bool | None = None,
        types: Mapping[str, str] | None = None,
        encoding: str | None = None,
        image_root: PathLike | None = None,
    ) -> int:
        """Add records, or replace whole those with the same ids. Returns how many were written.

        This is one transaction, which is on disk when the call returns.

        Parameters
        ----------
        records : path, data frame or list of dicts
            A table with the collection's columns. If the collection numbers its records, they
            get the next numbers, and a column "id" names those to replace. The cells are read by
            the stored types. One that does not fit is stored as it is, with a warning.
        learn : bool, optional
            Also teach the model these records and any new labels; stored codes stay valid.
            By default nothing is learned, and new labels cause a warning, which False turns off.
        types, encoding, image_root
            These are as in `build`. ``types`` also settles a doubt about stored records.
        """
        request = self._request(records, types, encoding, image_root, is_update=False)
        n_written, self.skipped = self._write(request._replace(learn=learn))
        return n_written

    def update(
        self,
        records: Any,
        *,
        types: Mapping[str, str] | None = None,
        encoding: str | None = None,
        image_root: PathLike | None = None,
    ) -> int:
        """Change only the given columns of stored records, in one transaction. Returns how many.

        A record keeps its vector, and no network runs unless its text or photo is given anew.

        Parameters
        ----------
        records : path, data frame or list of dicts
            Each has an id, and the columns to change. An empty cell empties the stored one, except
            that of a vector. If an id is unknown, an `UnknownIdError` is raised first.
        types, encoding, image_root
            These are as in `upsert`.

        Examples
        --------
        >>> rows = [{"id": 1, "title": "red hat", "price": 9}, {"id": 2, "title": "blue hat"}]
        >>> hats = Collection.build(rows, "prices", text="title")
        >>> hats.update([{"id": 1, "price": 7}]), hats[1]
        (1, {'id': 1, 'title': 'red hat', 'price': 7})
        """
        return self._write(self._request(records, types, encoding, image_root, is_update=True))[0]

    def rebuild(self) -> None:
        """Learn again from the stored records, and leave a compact file without the removed ones.

        Every code changes, so export them again; a warning says so. No network runs, unless the
        collection is from an earlier release. Readers keep working meanwhile. If another writer
        commits meanwhile, it starts once more, and writers then wait. After an error nothing has
        changed, and a kill leaves the old state or the new one.
        """
        with self._handle.reading() as (view, _):
            had_codes = view.settings.n_learned > 0
        self._write(None)
        if had_codes:
            changes.warn_of_new_codes(self.folder)

    def remove(self, ids: Id | Iterable[Id]) -> int:
        """Delete records in one transaction, and return how many.

        Until `rebuild`, their words may stay in the vocabulary and in the file's free pages.

        Parameters
        ----------
        ids : id or list of ids
            If one of them is unknown, an `UnknownIdError` is raised and nothing is deleted.
        """
        given = [*ids] if isinstance(ids, Iterable) and not isinstance(ids, str | bytes) else [ids]
        with self._handle.writing() as (view, store):
            slots = sorted({*store.known_slots(map(check_id, given))})
            store.ready_to_write(view.settings.roles).delete(view.settings, slots)
        return len(slots)

    def duplicates(self, threshold: float = 0.95) -> list[list[Id]]:
        """Find the groups of records that are nearly the same, as lists of ids.

        A group is connected by the pairs of `duplicate_pairs`, so two of its records may be less
        alike than the threshold.

        Parameters
        ----------
        threshold : float, default=0.95
            This is as in `duplicate_pairs`.
        """
        ids, found = self._duplicates(threshold)
        return [[ids[row] for row in rows.tolist()] for rows in found.groups()]

    def duplicate_pairs(self, threshold: float = 0.95) -> list[tuple[Id, Id, float]]:
        """Find the pairs of records that are nearly the same, the most alike first.

        Each is the earlier record's id, the later one's, and their similarity. Every pair is
        checked, and about one in a hundred of those near the threshold may be missed.

        Parameters
        ----------
        threshold : float, default=0.95
            The least cosine between two records' text, photos or vectors, as a mean over those that
            both have. At 1, only equal content counts: the same file, the same numbers and the
            same text apart from case and spacing, with none that only one of the two has.

        Examples
        --------
        >>> rows = [{"title": "Red hat"}, {"title": "blue sock"}, {"title": "red  hat"}]
        >>> Collection.build(rows, "twins", text="title").duplicate_pairs()
        [(0, 2, 1.0)]
        """
        ids, found = self._duplicates(threshold)
        left, right, similarities = found.pairs()
        rows = zip(left.tolist(), right.tolist(), similarities.tolist(), strict=True)
        return [(ids[first], ids[second], similarity) for first, second, similarity in rows]

    def export(self, path: PathLike) -> None:
        """Write the columns ``id`` and ``code``, in hex, for another database to load.

        Parameters
        ----------
        path : path
            A file that ends in .parquet or .csv.
        """
        with self._handle.reading() as (view, store):
            n_bits = view.settings.layout.n_bits
            slots = store.slots()
            ids = store.ids(slots)
            codes = blocks.codes_at(store.connection, np.array(slots, np.int64), n_bits)
        write_codes(Path(path), ids, [*to_hex(codes, n_bits)], n_bits)

    def encode(
        self,
        text: str | None = None,
        *,
        image: Any = None,
        vector: ArrayLike | None = None,
    ) -> Codes:
        """Compute a query's packed code, of shape (1, ceil(n_bits / 64)), to search an export with.

        Parameters
        ----------
        text, image, vector
            These are as in `search`.
        """
        with self._handle.reading() as (view, store):
            coder = view.coder(store)
        query = make_query(coder, view.extractors, text, image, vector)
        with self._handle.reading() as (current, store):
            if current.build != view.build:
                raise ValueError(f"{self.folder} was built anew meanwhile; run this again")
            code = current.prepared(store, query, 0)[0].code
        if code is None:
            raise nothing_known(text)
        return code

    @property
    def model(self) -> "A2LH":
        """A copy of the fitted model. Its modalities are "text", "image" and "vector", or some."""
        from a2lh._tools.collection.writing.learning import StoredModel

        with self._handle.reading() as (view, store):
            stored = StoredModel.read(view, store)
        return stored.load()

    def describe(self) -> dict[str, Any]:
        """The number of records, the columns' roles and types, the classes and the networks."""
        with self._handle.reading() as (view, store):
            return view.describe(store)

    def close(self) -> None:
        """Let go of the file, as leaving a ``with`` block does. A later call opens it again."""
        self._handle.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __len__(self) -> int:
        with self._handle.reading() as (_, store):
            return store.state.n_records

    def __iter__(self) -> Iterator[Id]:
        with self._handle.reading() as (_, store):
            return iter(store.ids())

    def __contains__(self, id: Id) -> bool:
        with self._handle.reading() as (_, store):
            return store.slots_of([check_id(id)]) != [None]

    def __getitem__(self, id: Id) -> dict[str, Any]:
        with self._handle.reading() as (_, store):
            return store.records(store.known_slots([check_id(id)]))[0].record

    def __repr__(self) -> str:
        return f"<Collection of {len(self):,} records in {self.folder}>"

    def __getstate__(self) -> dict[str, Any]:
        file = self._handle.reader.serialised()
        return {"folder": str(self.folder), "text_model": self._handle.embedder, "file": file}

    def __setstate__(self, state: dict[str, Any]) -> None:
        folder = Path(state["folder"]).absolute()  # Another system's path may be relative here.
        Collection.__init__(self, folder, state["text_model"], state["file"])

    def _request(
        self, records: Any, types: Any, encoding: str | None, image_root: Any, *, is_update: bool
    ) -> changes.Request:
        stated = check_statements(types)
        with self._handle.reading() as (view, store):
            roles = view.settings.roles
            known = [*view.cells(store).types, *roles.named, *stated]
            if roles.id is None and not changes.is_unused(view, store):
                known.append("id")
        cells = read_cells(records, known, roles.vectors, encoding, fills_gaps=not is_update)
        root = image_root_of(records, image_root)
        is_folder = is_photo_folder(records) and not is_update
        return changes.Request(cells, stated, root, is_update, is_folder=is_folder)

    def _write(self, request: changes.Request | None) -> tuple[int, list[tuple[Path, str]]]:
        return changes.write(self._handle.writer, self._handle.writing, request)

    def _duplicates(self, threshold: float) -> tuple[list[Id], "Duplicates"]:
        from a2lh._tools.collection.searching.duplicates import Contents, find_duplicates

        if check_real("threshold", threshold) > 1:
            raise ValueError(f"threshold must be at most 1, not {threshold!r}")
        with self._handle.reading() as (view, store):
            contents = Contents.read(view, store)
        return contents.ids, find_duplicates(view, contents, threshold)


def as_hits(collection: Collection, ids: Sequence[Id]) -> list[Hit]:
    """Some records with the paths of their photos, for the commands to show."""
    with collection._handle.reading() as (_, store):
        records = store.records(store.known_slots(ids))
    return [hit_of(stored, 1.0, collection.folder) for stored in records]


def _require_room(folder: Path, overwrite: bool) -> None:
    if (folder / COLLECTION_FILE).exists() and not overwrite:
        raise ValueError(
            f"{folder} holds a collection: add to it, or replace it with `overwrite=True`"
        )


def _checked(k: int, shortlist: int | None, where: Where) -> tuple[int, int | None, Conditions]:
    length = None if shortlist is None else check_integer("shortlist", shortlist, 1)
    return check_integer("k", k, 1), length, check_where(where)
