"""`Collection`, the public face of a searchable table."""

import contextlib
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from a2lh._base.atomic import locked
from a2lh._base.checks import check_integer, check_real, listing
from a2lh._base.errors import UnknownIdError
from a2lh._base.public import public
from a2lh._base.types import Codes, PathLike
from a2lh._collection import COLLECTION_FILE, changes, old_formats, ranking
from a2lh._collection.database import Database
from a2lh._collection.duplicates import find_duplicates
from a2lh._collection.entries import Id, Roles, check_id, image_root_of
from a2lh._collection.expansion import expanded
from a2lh._collection.export import write_codes
from a2lh._collection.filters import check_where
from a2lh._collection.hits import Hit, hits_of
from a2lh._collection.queries import Query, make_query, nothing_known
from a2lh._collection.schema import check_statements, typed
from a2lh._collection.store import Store
from a2lh._collection.tables import read_cells
from a2lh._collection.vectors import restored
from a2lh._collection.view import View
from a2lh._data.codes import check_n_bits, words_for
from a2lh._data.hashes import to_hex
from a2lh._extractors.text import Embedder
from a2lh._extractors.tfidf import TFIDF

if TYPE_CHECKING:
    from a2lh._training.estimator import A2LH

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
        self.folder, self._embedder = folder, embedder
        self.skipped: list[tuple[Path, str]] = []
        self._database = Database(folder / COLLECTION_FILE, old_formats.migrate, copy)
        self._view: View | None = None
        with self._reading() as (view, store):
            view.index(store)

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
            The records. Any of them may lack a column.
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
        from a2lh._collection import building

        roles, root = Roles.of(id, text, image, vectors, labels), Path(folder).resolve()
        if isinstance(text_model, os.PathLike):
            text_model = os.fspath(text_model)
        recipe = building.Recipe(
            roles,
            text_model,
            os.fspath(image_model),
            check_n_bits(n_bits),
            check_real("content", content),
            check_integer("sample_size", sample_size, 8),
            None if random_state is None else check_integer("random_state", random_state, 0),
            bool(skip_unreadable),
        )
        building.require_room(root, overwrite)
        stated = check_statements(types)
        roles, found, entries = building.read_entries(table, roles, stated, encoding, image_root)
        root.mkdir(parents=True, exist_ok=True)
        with locked(root):
            building.require_room(root, overwrite)
            skipped = building.build(replace(recipe, roles=roles, types=found), entries, root)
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
        image: PathLike | None = None,
        vector: ArrayLike | None = None,
        k: int = 10,
        where: Where = None,
        shortlist: int | None = None,
    ) -> list[Hit]:
        """Find the k records that suit the query best. Its parts may be combined.

        Parameters
        ----------
        text : str, optional
            Words to look for. If the collection knows none of them, a ValueError says so.
        image : path, optional
            A photo to find the like of.
        vector : array of shape (n_features,), optional
            A vector of the kind that the records have.
        k : int, default=10
            The number of hits. There are fewer if fewer records match, or if every word of the
            text came after the build: only the records with those words are then found.
        where : dict, optional
            Conditions as in `select`. Only the records that meet them are searched.
        shortlist : int, optional
            How many of the nearest codes are ranked by their vectors: by default 20 k, or 200.
        """
        return self._rank(self._query(text, image, vector), k, where, shortlist)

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
        with self._reading() as (view, store):
            slots = np.array(_slots(store, [id]))
            vector = restored(store.vectors(slots, view.settings.layout.size))
            query = Query(view.index(store)[slots], vector, build=view.build)
        hits = self._rank(query, check_integer("k", k, 1) + 1, where, shortlist)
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
        with self._reading() as (view, store):
            return store.ids(view.eligible(store, conditions)[0] if conditions else None)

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
        stated = check_statements(types)
        with self._reading() as (view, store):
            roles = view.settings.roles
            coder = view.coder(store)
            stored = dict(view.cells(store).types)
        known = [*stored, *roles.named, roles.id or "id", *stated]
        cells = read_cells(records, known, roles.vectors, encoding)
        if cells.numbers and not cells.columns.keys() & roles.searched:
            raise ValueError(
                "a record is replaced whole, but these have none of the columns that are searched: "
                + listing(roles.searched)
            )
        cells, found = typed(cells, roles, stored, stated, coder.classes.values())
        separators = view.settings.separators(found)
        entries = roles.entries(cells, separators, image_root_of(records, image_root))
        changes.require_width(entries, coder.encoder.modalities.get("vector"))
        n_written, self.skipped = changes.upsert(
            self._database, view, entries, (stored, found), learn
        )
        return n_written

    def remove(self, ids: Id | Iterable[Id]) -> int:
        """Delete records in one transaction, and return how many.

        Parameters
        ----------
        ids : id or list of ids
            If one of them is unknown, an `UnknownIdError` is raised and nothing is deleted.
        """
        given = [*ids] if isinstance(ids, Iterable) and not isinstance(ids, str | bytes) else [ids]
        with self._reading(write=True) as (view, store):
            slots = sorted({*_slots(store, given)})
            view.prepare_to_write(store)
            store.delete(view.settings.roles, slots, words_for(view.settings.layout.n_bits))
        return len(slots)

    def duplicates(self, threshold: float = 0.95) -> list[list[Id]]:
        """Find the groups of records that are nearly the same, as lists of ids.

        Parameters
        ----------
        threshold : float, default=0.95
            The least cosine between two records' text, photos or vectors. At 1, only copies count.
        """
        if check_real("threshold", threshold) > 1:
            raise ValueError(f"threshold must be at most 1, not {threshold!r}")
        with self._reading() as (view, store):
            groups = find_duplicates(view, store, threshold)
            return [[found.id for found in store.records(slots.tolist())] for slots in groups]

    def export(self, path: PathLike) -> None:
        """Write the columns ``id`` and ``code``, in hex, for another database to load.

        Parameters
        ----------
        path : path
            A file that ends in .parquet or .csv.
        """
        with self._reading() as (view, store):
            index = view.index(store)
            ids, codes = store.ids(), to_hex(index[np.sort(index.ids)], index.n_bits)
        write_codes(Path(path), ids, [*codes], index.n_bits)

    def encode(
        self,
        text: str | None = None,
        *,
        image: PathLike | None = None,
        vector: ArrayLike | None = None,
    ) -> Codes:
        """Compute a query's packed code, of shape (1, ceil(n_bits / 64)), to search an export with.

        Parameters
        ----------
        text, image, vector
            These are as in `search`.
        """
        query = self._query(text, image, vector)
        with self._reading() as (view, store):
            code = expanded(query, store, view.settings.layout).code
        if code is None:
            raise nothing_known(text)
        return code

    @property
    def model(self) -> "A2LH":
        """A copy of the fitted model. Its modalities are "text", "image" and "vector", or some."""
        from a2lh._collection.learning import load_model

        with self._reading() as (_, store):
            return load_model(store)

    def describe(self) -> dict[str, Any]:
        """The number of records, the columns' roles and types, the classes and the networks."""
        with self._reading() as (view, store):
            return view.describe(store)

    def close(self) -> None:
        """Let go of the file, as leaving a ``with`` block does. A later call opens it again."""
        self._database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __len__(self) -> int:
        with self._reading() as (_, store):
            return store.state.n_records

    def __iter__(self) -> Iterator[Id]:
        with self._reading() as (_, store):
            return iter(store.ids())

    def __contains__(self, id: Id) -> bool:
        with self._reading() as (_, store):
            return store.slots_of([check_id(id)]) != [None]

    def __getitem__(self, id: Id) -> dict[str, Any]:
        with self._reading() as (_, store):
            return store.records(_slots(store, [id]))[0].record

    def __repr__(self) -> str:
        return f"<Collection of {len(self):,} records in {self.folder}>"

    def __getstate__(self) -> dict[str, Any]:
        file = self._database.serialised()
        return {"folder": self.folder, "text_model": self._embedder, "file": file}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Collection.__init__(self, state["folder"], state["text_model"], state["file"])

    @contextlib.contextmanager
    def _reading(self, *, write: bool = False) -> Iterator[tuple[View, Store]]:
        with self._database.transaction(write=write) as connection:
            store = Store(connection, self._database.path)
            if self._view is None or self._view.build != store.state.build:
                self._view = View(store, self.folder, self._embedder)
            yield self._view, store

    def _query(self, text: str | None, image: PathLike | None, vector: Any) -> Query:
        """The features are computed between transactions, so that no writer waits for a network."""
        with self._reading() as (view, store):
            coder = view.coder(store)
        return replace(make_query(coder, view.extractors, text, image, vector), build=view.build)

    def _rank(self, query: Query, k: int, where: Where, shortlist: int | None) -> list[Hit]:
        k = check_integer("k", k, 1)
        conditions = check_where(where)
        length = max(20 * k, 200) if shortlist is None else check_integer("shortlist", shortlist, 1)
        with self._reading() as (view, store):
            if query.build != view.build:
                raise ValueError(f"{self.folder} was built anew meanwhile; run this again")
            slots, scores = ranking.best(view, store, query, k, max(length, k), conditions)
            return hits_of(store.records(slots.tolist()), scores.tolist(), self.folder)


def _slots(store: Store, ids: Iterable[Any]) -> list[int]:
    ids = [*map(check_id, ids)]
    slots = store.slots_of(ids)
    if unknown := [id for id, slot in zip(ids, slots, strict=True) if slot is None]:
        raise UnknownIdError(f"the collection has no record with the id {listing(unknown)}")
    return [slot for slot in slots if slot is not None]
