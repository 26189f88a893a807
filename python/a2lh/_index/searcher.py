"""The searches over the eligible items of one snapshot."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from a2lh import _core
from a2lh._base.errors import FormatError, TooLargeError
from a2lh._base.machine import require_memory, usable_memory
from a2lh._base.types import Array, Codes, Ids
from a2lh._data.codes import pack_bits, unpack_bits
from a2lh._index.snapshot import Snapshot

BYTES_PER_HIT = 36  # A distance, a position and an id; and two copies during the search.
_RERANKED_AT_ONCE = 1 << 22
_MODEST_HITS = 1 << 23
_SAMPLED = 1024  # Queries and items, from which the size of a large result is estimated.

# Eligible codes are copied, and scanned alone, if there is at most one in this many items. Copying
# a code costs as much as scanning hundreds, so it pays sooner for a filter that is used again.
_COPIED_FOR_REUSE = 4
_COPIED_FOR_ONE_CALL = 1000

Hits = tuple[Ids, NDArray[np.int32], Ids]  # Offsets, distances and positions.


@dataclass(frozen=True)
class Searcher:
    snapshot: Snapshot
    native: _core.Index
    n_eligible: int
    eligible: Ids | None = None  # Their positions, if a filter chose them.

    @classmethod
    def of_all(cls, snapshot: Snapshot) -> "Searcher":
        return cls(snapshot, snapshot.native(snapshot.live), len(snapshot))

    @classmethod
    def of_some(cls, snapshot: Snapshot, ids: Ids, *, reused: bool) -> "Searcher":
        positions = np.sort(snapshot.find(ids))
        positions = positions[np.diff(positions, prepend=-1) > 0]
        share = _COPIED_FOR_REUSE if reused else _COPIED_FOR_ONE_CALL
        subset = positions if len(positions) * share <= snapshot.planes.n_items else None
        mask = snapshot.mask_of(positions) if subset is None or snapshot.tables else None
        return cls(snapshot, snapshot.native(mask, subset), len(positions), positions)

    def nearest(self, queries: Codes, k: int, n_threads: int) -> tuple[NDArray[np.int32], Ids]:
        """Distances and positions."""
        k = min(k, self.n_eligible)
        require_room(len(queries) * k, "lower k, or search fewer queries at a time")
        with self._blaming_the_tables():
            return self.native.nearest(queries, k, n_threads)

    def within(self, queries: Codes, radius: int, n_threads: int) -> Hits:
        """A modest result needs no estimate of its size, so that is tried first."""
        if hits := self.native.within(queries, radius, None, _MODEST_HITS, n_threads):
            return hits
        remedy, most = "lower the radius, or search fewer queries at a time", most_hits()
        require_room(self.fewest_hits(queries, len(queries), radius), remedy)
        if (hits := self.native.within(queries, radius, None, most, n_threads)) is None:
            raise too_many(most, remedy)
        return hits

    def fewest_hits(self, queries: Codes, n_queries: int, radius: int) -> int:
        """A low estimate from a sample, so that a hopeless search is refused before it starts."""
        size = min(_SAMPLED, max(n_queries // 4, 16))
        rng, snapshot = np.random.default_rng(0), self.snapshot
        if self.eligible is None:
            positions = rng.integers(snapshot.planes.n_items, size=size)
            positions = positions[snapshot.is_live(positions)]
        else:
            positions = rng.choice(self.eligible, size)
        sampled = queries[rng.integers(len(queries), size=min(size, len(queries)))]
        near = _core.distance_matrix(sampled, snapshot.planes.read(positions), 1) <= radius
        if near.sum() < 100:
            return 0
        error = sum(near.mean(axis).std() / near.shape[1 - axis] ** 0.5 for axis in (0, 1))
        return int(max(near.mean() - 4 * error, 0) * n_queries * self.n_eligible)

    def nearest_weighted(
        self, values: Array, k: int, shortlist: int, n_threads: int
    ) -> tuple[NDArray[np.float32], Ids]:
        """Weighted distances and positions."""
        queries, n_bits = pack_bits(values), values.shape[1]
        _, candidates = self.nearest(queries, shortlist, n_threads)
        candidates.sort(axis=1)
        costs, step = np.empty(candidates.shape, np.float32), max(_RERANKED_AT_ONCE // n_bits, 1)
        for first in range(0, candidates.size, step):
            part = slice(first, min(first + step, candidates.size))
            owners = np.arange(part.start, part.stop) // candidates.shape[1]
            codes = self.snapshot.planes.read(candidates.ravel()[part])
            # Not a BLAS product, whose rounding could differ between two equal codes.
            differing = unpack_bits(codes ^ queries[owners], n_bits)
            costs.ravel()[part] = (differing * np.abs(values[owners])).sum(axis=1)
        order = np.argsort(costs, axis=1, kind="stable")[:, :k]
        return np.take_along_axis(costs, order, 1), np.take_along_axis(candidates, order, 1)

    @contextlib.contextmanager
    def _blaming_the_tables(self) -> Iterator[None]:
        """A mapped file's arrays are not checked when it is loaded."""
        try:
            yield
        except ValueError as error:
            if self.snapshot.tables is None:
                raise
            raise FormatError(
                f"the index's tables are damaged ({error}): build them again"
            ) from None


def most_hits() -> int:
    return (usable_memory() or 2**62) // BYTES_PER_HIT


def require_room(n_hits: int, remedy: str) -> None:
    require_memory(n_hits * BYTES_PER_HIT, f"a result of {n_hits:,} neighbours", remedy)


def too_many(most: int, remedy: str) -> TooLargeError:
    return TooLargeError(
        f"there are more than {most:,} hits, which would not fit in memory; {remedy}"
    )
