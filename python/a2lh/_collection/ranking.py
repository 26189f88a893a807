"""The two stages of a search: candidates from the codes and the words, and their ranking."""

import numpy as np

from a2lh._base.types import Array, Ids
from a2lh._collection import old_formats
from a2lh._collection.filters import Conditions
from a2lh._collection.queries import Query, nothing_known
from a2lh._collection.store import Store
from a2lh._collection.text_search import WordScores, with_words
from a2lh._collection.view import View

_RECALL = 0.95  # Of the shortlist, where there are partitions. The best hits are its nearest codes.
_NO_SLOTS = np.empty(0, np.int64)
_NEARLY_ONE = 1 - 1e-6  # Only an exact match scores 1.


def best(
    view: View, store: Store, query: Query, k: int, shortlist: int, conditions: Conditions
) -> tuple[Ids, Array]:
    """The slots and scores of the first k hits."""
    eligible, allow = view.eligible(store, conditions) if conditions else (None, None)
    if view.settings.from_version_1:
        return old_formats.ranked(view.settings, view.index(store), store, query, k, allow)
    query, words = prepared(view, store, query, shortlist)
    matched, shares = _matches(store, query)
    if query.code is None and words is None and len(matched) == 0:
        raise nothing_known(query.text)
    slots = _NO_SLOTS
    if query.code is not None:
        near = view.index(store).search(query.code, shortlist, recall=_RECALL, allow=allow)[1]
        slots = np.sort(near[0])
    if words is not None:
        slots = np.union1d(slots, words.candidates(shortlist, eligible))
    if len(matched):
        kept = np.argsort(-shares, kind="stable")
        kept = kept[np.isin(matched[kept], eligible)] if eligible is not None else kept
        matched = matched[kept[:shortlist]]
        shares = shares[kept[:shortlist]]
        slots = np.union1d(slots, matched)
    layout = view.settings.layout
    rows = view.rows(store, slots)
    cosines = layout.similarities(rows, query.vector).astype(float)
    if words is not None:
        scores = words.fused(slots, rows, cosines, layout)
    else:
        scores = np.zeros(len(slots)) if query.code is None else cosines
    scores = np.minimum(scores, _NEARLY_ONE)
    if len(matched):
        places = np.searchsorted(slots, matched)
        scores[places] = 1 - (1 - scores[places]) * (1 - shares)
    least = np.partition(scores, -k)[-k] if k < len(scores) else -np.inf
    [leaders] = (scores >= least).nonzero()
    order = leaders[np.lexsort((-cosines[leaders], -scores[leaders]))[:k]]
    return slots[order], scores[order]


def prepared(
    view: View, store: Store, query: Query, n_candidates: int
) -> tuple[Query, WordScores | None]:
    """A text moves towards the records that have its words."""
    if query.text is None:
        return query, None
    if view.settings.is_old:
        return old_formats.expanded(query, store, view.settings, view.extractors), None
    return with_words(view, store, query, n_candidates)


def _matches(store: Store, query: Query) -> tuple[Ids, Array]:
    """The records that have the query's very text, photo or vector, and how much of it they match.

    The codes may miss these: a record's code also follows its labels and its other columns.
    """
    found = [{key: store.looked_up(key) for key in keys} for keys in query.keys]
    each = [slots for by_key in found for slots in by_key.values() if len(slots)]
    if not each:
        return _NO_SLOTS, _NO_SLOTS
    matched = np.unique(np.concatenate(each))
    shares = np.zeros((max(len(found), 1), len(matched)))
    for own, keys, by_key in zip(shares, query.keys, found, strict=False):
        for key, slots in by_key.items():
            own[np.searchsorted(matched, slots)] += keys[key]
    return matched, np.minimum(shares, 1).mean(axis=0)
