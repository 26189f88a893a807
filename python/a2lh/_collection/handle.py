"""One process's hold on a collection: its connection, its view, and the calls that span both."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from a2lh._base.checks import check_integer, listing
from a2lh._collection import COLLECTION_FILE, changes, old_formats, search
from a2lh._collection.coding import Query, make_query
from a2lh._collection.database import Database
from a2lh._collection.entries import column_of_ids
from a2lh._collection.features import Unreadable
from a2lh._collection.filters import check_where
from a2lh._collection.schema import typed
from a2lh._collection.search import Hit, hits_of
from a2lh._collection.store import Store
from a2lh._collection.tables import PHOTO_COLUMN, Cells, read_cells
from a2lh._collection.view import BuiltAnewError, View
from a2lh._extractors.text import Embedder

Where = Mapping[str, Any] | None
_RETRIES = 20
_P = ParamSpec("_P")
_T = TypeVar("_T")


def _retried(work: Callable[_P, _T]) -> Callable[_P, _T]:
    """The work starts over if a rebuild cuts across it."""

    def retrying(*arguments: _P.args, **options: _P.kwargs) -> _T:
        for _ in range(_RETRIES):
            with contextlib.suppress(BuiltAnewError):
                return work(*arguments, **options)
        return work(*arguments, **options)

    return retrying


class Handle:
    def __init__(self, folder: Path, embedder: Embedder | None, copy: bytes | None) -> None:
        self.folder = folder
        self.embedder = embedder
        self.database = Database(folder / COLLECTION_FILE, old_formats.migrate, copy)
        self.view: View | None = None
        self._n_openings = 0
        with self.reading() as (view, store):
            view.index(store)

    @contextlib.contextmanager
    def reading(self, *, write: bool = False) -> Iterator[tuple[View, Store]]:
        with self.database.transaction(write=write) as connection:
            store = Store(connection, self.database.path)
            if self.view is None or self.view.build != store.state.build:
                self.view = View(store, self.folder, self.embedder)
            if self._n_openings != self.database.n_openings:
                self._n_openings = self.database.n_openings
                self.view.doubt()
            yield self.view, store

    def read(
        self, records: Any, stated: Mapping[str, str], encoding: str | None, *, fills_gaps: bool
    ) -> Cells:
        with self.reading() as (view, store):
            roles = view.settings.roles
            known = [*view.cells(store).types, *roles.named, *stated]
            # The first records of a collection that started empty may bring its column of ids.
            if roles.id is None and store.state.next_slot > 0:
                known.append("id")
        return read_cells(records, known, roles.vectors, encoding, fills_gaps=fills_gaps)

    @_retried
    def upsert(
        self,
        cells: Cells,
        stated: Mapping[str, str],
        image_root: Path,
        learn: bool | None,
        is_folder: bool,
    ) -> tuple[int, Unreadable]:
        with self.reading() as (view, store):
            roles = view.settings.roles
            classes = view.coder(store).classes.values()
            stored = dict(view.cells(store).types)
            is_new = view.settings.recipe.grows and store.state.next_slot == 0
            if is_folder:
                changes.refuse_other_photos(store, view, cells, image_root)
        if cells.numbers and not cells.columns.keys() & roles.searched:
            raise ValueError(
                "these records have none of the columns that are searched, "
                f"{listing(roles.searched)}, but {listing(cells.columns)}; "
                "to change some columns of stored records, use update"
            )
        if roles.id is None and is_new:
            roles = replace(roles, id=PHOTO_COLUMN if is_folder else column_of_ids(cells))
        cells, found = typed(cells, roles, stored, stated, classes)
        entries = roles.entries(cells, view.settings.separators(found), image_root)
        changes.require_width(entries, view.settings)
        change = changes.Change(roles, entries, stored, found)
        return changes.upsert(self.database, view, change, learn)

    @_retried
    def search(
        self, text: Any, image: Any, vector: Any, k: int, where: Where, shortlist: int | None
    ) -> list[Hit]:
        """Text and photos get their features between transactions, so that no writer waits."""
        k = check_integer("k", k, 1)
        with self.reading() as (view, store):
            coder = view.coder(store)
            if coder.encoder is None:
                return []
            if text is None and image is None:
                query = make_query(coder, view.extractors, text, image, vector)
                return self.hits(view, store, query, k, where, shortlist)
        query = make_query(coder, view.extractors, text, image, vector)
        with self.reading() as (_, store):
            view.require_current(store)
            return self.hits(view, store, query, k, where, shortlist)

    def hits(
        self, view: View, store: Store, query: Query, k: int, where: Where, shortlist: int | None
    ) -> list[Hit]:
        length = None if shortlist is None else max(check_integer("shortlist", shortlist, 1), k)
        slots, scores = search.best(view, store, query, k, length, check_where(where))
        return hits_of(store.records(slots.tolist()), scores.tolist(), self.folder)
