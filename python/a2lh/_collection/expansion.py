"""Query expansion (Rocchio): a short text is moved towards the records that have its words.

The model learns from whole titles or captions. One or two words are far from all of those, so their
code alone is a weak guess. The labels and photos of the records that hold them say more.
"""

from dataclasses import replace

import numpy as np

from a2lh._base.types import Array, Ids
from a2lh._collection.queries import Query
from a2lh._collection.store import Store
from a2lh._collection.vectors import Layout
from a2lh._data.codes import pack_bits

_MOST_WORDS = 4  # A longer text speaks for itself.
_SLOTS_READ = 500  # For each word.
_RECORDS_USED = 50
_WEIGHT = 3.0  # Against the query, if many records have all its words and agree with each other.
_DOUBT = 0.5  # The mean is taken as if this many further records said nothing.


def expanded(query: Query, store: Store, layout: Layout) -> Query:
    if query.code is None or not 0 < len(query.word_keys) <= _MOST_WORDS:
        return query
    slots, n_matched = _holders(store, query.word_keys)
    if n_matched == 0:
        return query
    shared, vector = layout.spans[None], query.vector.copy()
    slots = np.sort(slots[:: -(-len(slots) // _RECORDS_USED)])
    records = _unit_rows(layout.values(store.vectors(slots, layout))[:, shared])
    mean = records.sum(axis=0) / (len(records) + _DOUBT)
    weight = _WEIGHT * (n_matched / len(query.word_keys)) ** 2
    vector[:, shared] = _unit_rows(vector[:, shared]) + weight * mean
    return replace(query, code=pack_bits(vector[:, shared]), vector=vector)


def _holders(store: Store, keys: list[int]) -> tuple[Ids, int]:
    """Records with the rarest word and as many others as can be, and the number of those words."""
    lists = {key: store.first_with(key, _SLOTS_READ) for key in keys}
    slots, n_matched = np.empty(0, np.int64), 0
    for key in sorted(lists, key=lambda key: len(lists[key])):
        if len(found := store.those_with(key, slots) if n_matched else lists[key]):
            slots, n_matched = found, n_matched + 1
    return slots, n_matched


def _unit_rows(rows: Array) -> Array:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-30)
