"""Groups of records that are nearly the same."""

import itertools

import numpy as np

from a2lh import _core
from a2lh._base.spans import spans
from a2lh._base.types import Ids
from a2lh._collection.store import Store
from a2lh._collection.vectors import restored
from a2lh._collection.view import View
from a2lh._index.index import HammingIndex

_PAIRS_AT_ONCE = 1 << 15
_HITS_AT_ONCE = 1 << 22
_NEIGHBOURS = 16


def find_duplicates(view: View, store: Store, threshold: float) -> list[Ids]:
    """Slots. The codes and the lookup keys propose pairs, and the sketches decide."""
    index, layout = view.index(store), view.settings.layout
    slots = np.sort(index.ids)
    parts = [store.vectors(slots[span], layout.size) for span in spans(len(slots), 1 << 16)]
    if not parts:
        return []
    vectors, parents = np.concatenate(parts), np.arange(len(slots))
    left, right = np.hstack([_near_codes(index, slots), np.searchsorted(slots, _same_keys(store))])
    for span in spans(len(left), _PAIRS_AT_ONCE):
        a, b = left[span], right[span]
        queries = restored(vectors[b])
        queries[:, layout.spans[None]] = 0  # It follows the labels, and says little of likeness.
        for part in layout.spans.values():  # Two records are compared by what they both have.
            queries[~restored(vectors[a, part]).any(axis=1), part] = 0
        is_same = layout.similarities(vectors[a], queries) >= threshold - 1e-5
        _core.connect(parents, a[is_same], b[is_same])
    members = np.flatnonzero(np.bincount(parents)[parents] > 1)
    members = members[np.argsort(parents[members], kind="stable")]
    edges = np.flatnonzero(np.diff(parents[members], prepend=-1, append=-1)).tolist()
    return [slots[members[start:end]] for start, end in itertools.pairwise(edges)]


def _near_codes(index: HammingIndex, slots: Ids) -> Ids:
    """Pairs of places: each record with its nearest. A radius would pair up whole classes."""
    pairs = []
    for span in spans(len(slots), _HITS_AT_ONCE // _NEIGHBOURS):
        distances, hits = index.search(index[slots[span]], _NEIGHBOURS)
        rows, ranks = np.nonzero((distances <= index.n_bits // 4) & (hits != slots[span, None]))
        pairs.append([span.start + rows, np.searchsorted(slots, hits[rows, ranks])])
    return np.hstack(pairs)


def _same_keys(store: Store) -> Ids:
    """Pairs of slots: each record with the last one that has the same text, photo or vector."""
    query = (
        "SELECT * FROM (SELECT lag(slot) OVER (PARTITION BY key ORDER BY slot) AS before, slot "
        "FROM lookups WHERE key >= 0) WHERE before IS NOT NULL"
    )
    return np.array(store.connection.execute(query).fetchall(), np.int64).reshape(-1, 2).T
