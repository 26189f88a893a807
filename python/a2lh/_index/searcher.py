"""The searches over one snapshot."""

import numpy as np
from numpy.typing import NDArray

from a2lh import _core
from a2lh._base.machine import require_memory
from a2lh._base.types import Array, Codes, Ids
from a2lh._data.codes import pack_bits, unpack_bits
from a2lh._index.snapshot import Snapshot

# Looking for repeated codes costs about as much as a hundred or two queries. It waits until a
# snapshot has served some, so that an index that changes often is not slowed by it.
_QUERIES_BEFORE_LOOKING_FOR_REPEATS = 100
_BYTES_PER_HIT = 36  # A distance, a position and an id; and two candidates during the scan.
_RERANKED_AT_ONCE = 1 << 22


class Searcher:
    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot
        self.repeats: _core.Repeats | None = None
        self._whole: tuple[_core.Database, int] | None = None
        self._queries_served = 0
        self._looked_for_repeats = False

    def database(self, allow: Ids | None = None) -> tuple[_core.Database, int]:
        if allow is not None:
            return self.snapshot.database(allow)
        self._whole = self._whole or self.snapshot.database()
        return self._whole

    def nearest(
        self, queries: Codes, k: int, allow: Ids | None, n_threads: int
    ) -> tuple[NDArray[np.int32], Ids]:
        """Distances and positions."""
        database, n_eligible = self.database(allow)
        k = min(k, n_eligible)
        _require_room(len(queries) * k, "lower k")
        if allow is None:
            self._queries_served += len(queries)
            ripe = self._queries_served >= _QUERIES_BEFORE_LOOKING_FOR_REPEATS
            if ripe and not self._looked_for_repeats:
                self._looked_for_repeats = True
                self.repeats = database.find_repeats()
            if self.repeats is not None and k <= self.repeats.depth:
                return self.repeats.search(queries, k, n_threads)
        return database.search(queries, k, n_threads)

    def within(
        self, queries: Codes, radius: int, allow: Ids | None, n_threads: int
    ) -> tuple[Ids, NDArray[np.int32], Ids]:
        """Offsets, distances and positions. Counting first lets a huge result be refused."""
        database, _ = self.database(allow)
        offsets = np.zeros(len(queries) + 1, np.int64)
        np.cumsum(database.count_in_range(queries, radius, n_threads), out=offsets[1:])
        _require_room(int(offsets[-1]), "lower the radius")
        return offsets, *database.collect_in_range(queries, radius, offsets, n_threads)

    def nearest_weighted(
        self, values: Array, k: int, shortlist: int, allow: Ids | None, n_threads: int
    ) -> tuple[NDArray[np.float32], Ids]:
        """Weighted distances and positions."""
        queries, n_bits = pack_bits(values), values.shape[1]
        _, candidates = self.nearest(queries, shortlist, allow, n_threads)
        candidates.sort(axis=1)
        costs = np.empty(candidates.shape, np.float32)
        step = max(_RERANKED_AT_ONCE // n_bits, 1)
        for row, (query, weights) in enumerate(zip(queries, np.abs(values), strict=True)):
            for first in range(0, len(costs[row]), step):
                codes = self.database()[0].read_codes(candidates[row, first : first + step])
                # Not a BLAS product, whose rounding could differ between two equal codes.
                differing = unpack_bits(codes ^ query, n_bits)
                costs[row, first : first + step] = (differing * weights).sum(axis=1)
        order = np.argsort(costs, axis=1, kind="stable")[:, :k]
        return np.take_along_axis(costs, order, 1), np.take_along_axis(candidates, order, 1)


def _require_room(n_hits: int, remedy: str) -> None:
    require_memory(
        n_hits * _BYTES_PER_HIT,
        f"a result of {n_hits:,} neighbours",
        f"{remedy}, or search fewer queries at a time",
    )
