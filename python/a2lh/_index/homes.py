"""Where an index keeps its items: what every place offers, and the plain one in memory."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from a2lh._base import container
from a2lh._base.locks import ForkSafeLock
from a2lh._index.changes import Plan
from a2lh._index.searcher import Searcher
from a2lh._index.snapshot import Snapshot

# It puts empty tables or partitions in the place of the present ones, or takes those away.
Restructuring = Callable[[Snapshot], Snapshot]


class Home(ABC):
    n_bits: int
    is_closed = False
    _searcher: Searcher | None = None

    @abstractmethod
    def snapshot(self) -> Snapshot:
        """The items as they are now."""

    @abstractmethod
    def commit(self, plan: Plan, n_added: int, n_threads: int | None) -> None:
        """Make the change that the plan gives for the latest items, or else none at all."""

    @abstractmethod
    def restructure(self, restructuring: Restructuring, n_threads: int) -> None: ...

    @abstractmethod
    def optimize(self, n_threads: int) -> None: ...

    @abstractmethod
    def pickled(self) -> dict[str, Any]: ...

    def verified(self) -> Snapshot:
        """The same as `snapshot`, for a copy that must not pass damage on."""
        return self.snapshot()

    def close(self) -> None:
        self.is_closed = True
        self._searcher = None

    def searcher(self) -> Searcher:
        """It is made only once a search needs it, so that a row of changes does not pay for it."""
        snapshot = self.snapshot()
        searcher = self._searcher
        if searcher is None or searcher.snapshot is not snapshot:
            self._searcher = searcher = Searcher.of_all(snapshot, searcher)
            self._before_searching()
        return searcher

    def _before_searching(self) -> None:  # noqa: B027
        """It is called once for each snapshot that is searched."""


def closed_error() -> ValueError:
    return ValueError("the index is closed: open or load it again to use it")


class InMemory(Home):
    """Searches see a new snapshot only once it is whole."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.n_bits = snapshot.planes.n_bits
        self._snapshot: Snapshot | None = snapshot
        self._lock = ForkSafeLock()

    def snapshot(self) -> Snapshot:
        snapshot = self._snapshot
        if snapshot is None:
            raise closed_error()
        return snapshot

    def commit(self, plan: Plan, n_added: int, n_threads: int | None) -> None:
        with self._lock.guard, self._lock.held:
            snapshot = self.snapshot()
            changed = plan(snapshot).applied_to(snapshot).compacted_if_sparse()
            self._go_on_with(changed.with_current_segments(n_threads))

    def restructure(self, restructuring: Restructuring, n_threads: int) -> None:
        with self._lock.guard, self._lock.held:
            self._go_on_with(restructuring(self.snapshot()).with_current_segments(n_threads))

    def optimize(self, n_threads: int) -> None:
        self.restructure(Snapshot.compacted, n_threads)

    def pickled(self) -> dict[str, Any]:
        return {"file": container.dumps(self.snapshot().to_contents())}

    def close(self) -> None:
        with self._lock.guard, self._lock.held:
            self._snapshot = None
            super().close()

    def _go_on_with(self, snapshot: Snapshot) -> None:
        if not snapshot.has_the_parts_of(self.snapshot()):
            self._searcher = None  # It would keep the old parts in memory.
        self._snapshot = snapshot
