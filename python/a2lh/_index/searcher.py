"""The searches over the eligible items of one snapshot."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from a2lh import _core
from a2lh._base.errors import FormatError, TooLargeError
from a2lh._base.machine import require_memory, resolve_threads, usable_memory
from a2lh._base.types import Array, Codes, Ids
from a2lh._data.codes import pack_bits
from a2lh._index.masks import Mask, bits_at, empty_mask, list_bits, set_bits
from a2lh._index.planes import Planes
from a2lh._index.snapshot import Snapshot

BYTES_PER_HIT = 36  # A distance, a position and an id; and two copies during the search.
# A search that compares fewer words than this needs one thread and little memory. Asking the
# system for its cores and memory would take much of its time.
_SMALL_SEARCH = 1 << 19
_MODEST_HITS = 1 << 23
_SAMPLED = 1024  # Queries and items, from which the size of a large result is estimated.

# The codes that one call allows are copied, and scanned alone, if there is at most one in this many
# items. Copying a code costs as much as scanning hundreds.
_COPIED = 1000

Hits = tuple[Ids, NDArray[np.int32], Ids]  # Offsets, distances and positions.


@dataclass(frozen=True)
class Searcher:
    snapshot: Snapshot
    native: _core.Index
    n_eligible: int
    eligible: Mask | None  # None if every position is.

    @classmethod
    def of_all(cls, snapshot: Snapshot, earlier: "Searcher | None" = None) -> "Searcher":
        is_kin = earlier is not None and snapshot.n_shared_with(earlier.snapshot) > 0
        native = snapshot.native(earlier.native if earlier and is_kin else None)
        return cls(snapshot, native, len(snapshot), snapshot.live)

    @classmethod
    def of_some(cls, snapshot: Snapshot, ids: Ids) -> "Searcher":
        """For one call."""
        planes = snapshot.planes
        positions = np.sort(snapshot.find(np.sort(ids)))
        positions = positions[np.diff(positions, prepend=-1) > 0]
        eligible = empty_mask(planes.n_items)
        set_bits(eligible, positions, True)
        copy = None
        if len(positions) * _COPIED <= planes.n_items:
            copy = Planes(planes.n_bits).append(planes.read(positions)), positions
        native = snapshot.native_of(eligible, len(positions), copy)
        return cls(snapshot, native, len(positions), eligible)

    def nearest(
        self, queries: Codes, k: int, recall: float, n_threads: int | None
    ) -> tuple[NDArray[np.int32], Ids]:
        """Distances and ids."""
        k = min(k, self.n_eligible)
        if n_threads is None and queries.size * self.snapshot.planes.n_items < _SMALL_SEARCH:
            threads = 1
        else:
            threads = resolve_threads(n_threads)
            require_room(len(queries) * k, "lower k, or search fewer queries at a time")
        try:
            distances, positions = self.native.nearest(queries, k, recall, threads)
        except ValueError as error:
            raise self._explained(error) from None
        return distances, self.snapshot.ids.ids_at(positions)

    def within(self, queries: Codes, radius: int, n_threads: int) -> Hits:
        """A modest result needs no estimate of its size, so that is tried first."""
        hits = self.native.within(queries, radius, None, _MODEST_HITS, n_threads)
        if hits:
            return hits
        remedy = "lower the radius, or search fewer queries at a time"
        most = most_hits()
        require_room(self.fewest_hits(queries, len(queries), radius), remedy)
        hits = self.native.within(queries, radius, None, most, n_threads)
        if hits is None:
            raise too_many(most, remedy)
        return hits

    def fewest_hits(self, queries: Codes, n_queries: int, radius: int) -> int:
        """A low estimate from a sample, so that a hopeless search is refused before it starts."""
        size = min(_SAMPLED, max(n_queries // 4, 16))
        rng = np.random.default_rng(0)
        snapshot = self.snapshot
        n_items = snapshot.planes.n_items
        if 2 * self.n_eligible < n_items and self.eligible is not None:
            positions = rng.choice(list_bits(self.eligible, 0, n_items), size)
        else:
            positions = rng.integers(n_items, size=size)
            if self.eligible is not None:
                positions = positions[bits_at(self.eligible, positions)]
        sampled = queries[rng.integers(len(queries), size=min(size, len(queries)))]
        near = _core.distance_matrix(sampled, snapshot.planes.read(positions), 1) <= radius
        if near.sum() < 100:
            return 0
        error = sum(near.mean(axis).std() / near.shape[1 - axis] ** 0.5 for axis in (0, 1))
        return int(max(near.mean() - 4 * error, 0) * n_queries * self.n_eligible)

    def nearest_weighted(
        self, values: Array, k: int, shortlist: int, recall: float, n_threads: int
    ) -> tuple[NDArray[np.float32], Ids]:
        """Weighted distances and ids."""
        k = min(k, self.n_eligible)
        shortlist = min(shortlist, self.n_eligible)
        require_room(len(values) * shortlist, "lower k, or search fewer queries at a time")
        queries = pack_bits(values)
        try:
            costs, positions = self.native.nearest_weighted(
                queries, values, k, shortlist, recall, n_threads
            )
        except ValueError as error:
            raise self._explained(error) from None
        return costs, self.snapshot.ids.ids_at(positions)

    def _explained(self, error: ValueError) -> Exception:
        """A mapped file's arrays are not checked when it is loaded, so a search may find damage."""
        suspects = " or ".join(self.snapshot.structures)
        if not suspects:
            return error
        return FormatError(f"the index's {suspects} are damaged ({error}): build them again")


def most_hits() -> int:
    return usable_memory() // BYTES_PER_HIT


def require_room(n_hits: int, remedy: str) -> None:
    if n_hits >= _SMALL_SEARCH:
        require_memory(n_hits * BYTES_PER_HIT, f"a result of {n_hits:,} neighbours", remedy)


def too_many(most: int, remedy: str) -> TooLargeError:
    return TooLargeError(
        f"there are more than {most:,} hits, which would not fit in memory; {remedy}"
    )
