"""One process's hold on a collection: its two connections, and the view that they share."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from sqlite3 import Connection

from a2lh._tools.collection import COLLECTION_FILE, old_formats
from a2lh._tools.collection.searching.search import Reader
from a2lh._tools.collection.storage.database import Database
from a2lh._tools.collection.storage.store import Store
from a2lh._tools.extractors.text import Embedder


class Handle:
    """Changes have a connection of their own, so that a search waits only for the commit itself."""

    def __init__(self, folder: Path, embedder: Embedder | None, copy: bytes | None) -> None:
        self.folder = folder
        self.embedder = embedder
        self.reader = Database(folder / COLLECTION_FILE, old_formats.migrate, copy)
        self.writer = Database(folder / COLLECTION_FILE, old_formats.migrate, copy)
        self.view: Reader | None = None
        self._n_openings = 0
        try:
            with self.reading() as (view, store):
                view.index(store)
        except BaseException:
            self.close()
            raise

    @contextlib.contextmanager
    def reading(self) -> Iterator[tuple[Reader, Store]]:
        with self.reader.transaction() as connection:
            view, store = self._view_and_store(connection)
            if self._n_openings != self.reader.n_openings:
                self._n_openings = self.reader.n_openings
                view.doubt()
            yield view, store

    @contextlib.contextmanager
    def writing(self) -> Iterator[tuple[Reader, Store]]:
        with self.writer.transaction(write=True) as connection:
            yield self._view_and_store(connection)

    def close(self) -> None:
        self.writer.close()
        self.reader.close()

    def _view_and_store(self, connection: Connection) -> tuple[Reader, Store]:
        store = old_formats.store_of(connection, self.reader.path)
        view = self.view
        if view is None or view.build != store.state.build:
            view = self.view = old_formats.reader_of(store, self.folder, self.embedder)
        return view, store
