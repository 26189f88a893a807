"""The two stages of a search: a shortlist by Hamming distance, and a ranking by the vectors."""

import numpy as np

from a2lh._base.types import Array, Ids
from a2lh._collection.expansion import expanded
from a2lh._collection.filters import Conditions
from a2lh._collection.queries import Query, nothing_known
from a2lh._collection.store import Store
from a2lh._collection.view import View
from a2lh._extractors.tfidf import words_of
from a2lh._index.filters import IdFilter

_CAPTIONS_READ = 2000
_NEARLY_ONE = 1 - 1e-6  # Only an exact match scores 1.


def best(
    view: View, store: Store, query: Query, k: int, shortlist: int, conditions: Conditions
) -> tuple[Ids, Array]:
    """The slots and scores of the first k hits."""
    eligible, allow = view.eligible(store, conditions) if conditions else (None, None)
    if view.settings.from_version_1:
        return _as_version_1_ranked(view, store, query, k, allow)
    query = expanded(query, store, view.settings.layout)
    matched, shares = _matches(store, query)
    if query.code is None and len(matched) == 0:
        raise nothing_known(query.text)
    kept = np.argsort(-shares, kind="stable")
    kept = kept[np.isin(matched[kept], eligible)] if eligible is not None else kept
    matched, shares = matched[kept[:shortlist]], shares[kept[:shortlist]]

    slots, layout = np.sort(matched), view.settings.layout
    if query.code is not None:
        slots = np.union1d(slots, view.index(store).search(query.code, shortlist, allow=allow)[1])
    cosines = layout.similarities(store.vectors(slots, layout.size), query.vector).astype(float)
    scores = np.minimum(cosines, _NEARLY_ONE) * (query.code is not None)
    places = np.searchsorted(slots, matched)
    scores[places] = 1 - (1 - scores[places]) * (1 - shares)
    order = np.lexsort((-cosines, -scores))[:k]
    return slots[order], scores[order]


def _matches(store: Store, query: Query) -> tuple[Ids, Array]:
    """The records that have the query's very text, photo or vector, or some of its rare words.

    The codes may miss these: a record's code also follows its labels and its other columns.
    """
    found = [{key: store.looked_up(key) for key in keys} for keys in query.keys]
    each = [slots for by_key in found for slots in by_key.values()]
    matched = np.unique(np.concatenate([np.empty(0, np.int64), *each]))
    shares = np.zeros((max(len(found), 1), len(matched)))
    for own, keys, by_key in zip(shares, query.keys, found, strict=False):
        for key, slots in by_key.items():
            own[np.searchsorted(matched, slots)] += keys[key]
    return matched, np.minimum(shares, 1).mean(axis=0)


def _as_version_1_ranked(
    view: View, store: Store, query: Query, k: int, allow: IdFilter | None
) -> tuple[Ids, Array]:
    """By distance; then by how many of the words the caption and labels hold; then by likeness."""
    if query.code is None:
        raise nothing_known(query.text)
    index, layout, vector = view.index(store), view.settings.layout, query.vector.copy()
    radius = int(index.search(query.code, k, allow=allow)[0].max(initial=0))
    _, distances, slots = index.range_search(query.code, radius, allow=allow)
    distances, slots = distances[np.argsort(slots)], np.sort(slots)
    if vector[:, layout.spans["image"]].any():
        vector[:, layout.spans[None]] = 0
    likeness = layout.similarities(store.vectors(slots, layout.size), vector)
    words = set(words_of(query.text or ""))
    order = np.lexsort((-likeness, distances))[: k + _CAPTIONS_READ * bool(words)]
    roles, records = view.settings.roles, store.records(slots[order].tolist())
    captions = (
        " ".join([roles.text_of(r.record), *roles.labels_of(r.record, {})]) for r in records
    )
    n_shared = np.array([len(words.intersection(words_of(caption))) for caption in captions])
    order = order[np.lexsort((-n_shared, distances[order]))][:k]
    return slots[order], np.cos(np.pi * distances[order] / index.n_bits)
