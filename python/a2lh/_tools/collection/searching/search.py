"""The two stages of a search: a shortlist from the codes and the words, and its ranking."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from a2lh import IdFilter
from a2lh._base.for_tools import Array, Ids, WithImagePath, public
from a2lh._tools.collection.coding.coder import Query, nothing_known
from a2lh._tools.collection.searching.filters import Conditions
from a2lh._tools.collection.searching.shortlist import LONGEST_MEASURED, N_NEAREST, length_for
from a2lh._tools.collection.searching.text_search import WordScores, with_words
from a2lh._tools.collection.searching.view import View
from a2lh._tools.collection.storage.store import Store, Stored
from a2lh._tools.collection.storage.vectors import NEARLY_ONE

_RECALL = 0.95  # Of the shortlist, where there are partitions. The best hits are its nearest codes.
_NO_SLOTS = np.empty(0, np.int64)

# The shortlist grows if its later half holds more than these shares of the best hits. The lower one
# is for a query whose nearest codes differ from it in many of their bits, or whose list has grown.
_SHARE_OF_A_NEAR_QUERY = 0.25
_SHARE_OF_A_FAR_QUERY = 0.05
_FAR = 0.29
_FEWEST_COUNTED = 20
_LENGTHENING = 3


@public("a2lh.collection")
@dataclass(frozen=True)
class Hit(WithImagePath):
    """A record that a search found.

    Attributes
    ----------
    id : int or str
        The record's id.
    score : float
        From -1 to 1; higher is better. The query's very text, photo or vector scores 1. Without
        labels, the score for a vector or a photo is its cosine with the record's, if that has one.
    record : dict
        The record's row, without its vector columns.
    image : Path or None
        Where the record's photo is now, if it has one.

    Examples
    --------
    >>> Hit(7, 0.9, {"title": "blue shirt"}).record["title"]
    'blue shirt'
    """

    id: int | str
    score: float
    record: dict[str, Any]
    image: Path | None = None


def hit_of(stored: Stored, score: float, folder: Path) -> Hit:
    return Hit(stored.id, score, stored.record, stored.photo_path(folder))


class Ranking(NamedTuple):
    slots: Ids
    scores: Array
    cosines: Array = _NO_SLOTS  # Of the shortlist, from its nearest code on; if they alone rank.
    is_far: bool = False


class Reader(View):
    """The searches of today's format."""

    def hits(
        self, store: Store, query: Query, k: int, shortlist: int | None, conditions: Conditions
    ) -> list[Hit]:
        """The default shortlist was measured on stored vectors.

        A query that is far from every eligible record needs a longer one, so it grows for as long
        as its end still holds good hits.
        """
        n_records = max(store.state.n_records, 1)
        k = min(k, n_records)
        length = length_for(self.settings, k, n_records)
        length = length if shortlist is None else min(max(shortlist, k), n_records)
        may_grow = shortlist is None and self.settings.shortlist > 0
        eligible, allow = self.eligible(store, conditions) if conditions else (None, None)
        has_grown = False
        while True:
            best = self.ranking(store, query, k, length, eligible, allow)
            is_full = len(best.cosines) == length < LONGEST_MEASURED
            most = _SHARE_OF_A_FAR_QUERY if best.is_far or has_grown else _SHARE_OF_A_NEAR_QUERY
            if not (may_grow and is_full and _share_in_the_later_half(best.cosines, k) > most):
                break
            length *= _LENGTHENING
            has_grown = True
        pairs = zip(store.records(best.slots.tolist()), best.scores.tolist(), strict=True)
        return [hit_of(stored, score, self.folder) for stored, score in pairs]

    def prepared(self, store: Store, query: Query, count: int) -> tuple[Query, WordScores | None]:
        """A text moves towards the records that have its words."""
        return (query, None) if query.text is None else with_words(self, store, query, count)

    def ranking(
        self,
        store: Store,
        query: Query,
        k: int,
        shortlist: int,
        eligible: Ids | None,
        allow: IdFilter | None,
    ) -> Ranking:
        query, words = self.prepared(store, query, shortlist)
        matched, shares = _matches(store, query)
        if query.code is None and words is None and len(matched) == 0:
            raise nothing_known(query.text)
        near = gaps = _NO_SLOTS
        if query.code is not None:
            index = self.index(store)
            [gaps], [near] = index.search(query.code, shortlist, recall=_RECALL, allow=allow)
        slots = near if words is None else _joined(near, words.candidates(shortlist, eligible))
        if len(matched):
            kept = np.argsort(-shares, kind="stable")
            kept = kept[np.isin(matched[kept], eligible)] if eligible is not None else kept
            matched = matched[kept[:shortlist]]
            shares = shares[kept[:shortlist]]
            slots = _joined(slots, matched)
        layout = self.settings.layout
        rows, places = self.rows(store, slots)
        cosines = layout.similarities(rows, places, query.vector).astype(float)
        if words is not None:
            scores = words.fused(slots, rows[places], cosines, layout)
        else:
            scores = np.zeros(len(slots)) if query.code is None else cosines
        scores = np.minimum(scores, NEARLY_ONE)
        if len(matched):
            ascending = slots.argsort()
            places = ascending[slots.searchsorted(matched, sorter=ascending)]
            scores[places] = 1 - (1 - scores[places]) * (1 - shares)
        least = np.partition(scores, -k)[-k] if k < len(scores) else -np.inf
        [leaders] = (scores >= least).nonzero()
        order = leaders[np.lexsort((slots[leaders], -cosines[leaders], -scores[leaders]))[:k]]
        if words is not None or len(near) <= N_NEAREST:
            return Ranking(slots[order], scores[order])
        is_far = gaps[N_NEAREST - 1] >= _FAR * layout.n_bits
        return Ranking(slots[order], scores[order], cosines[: len(near)], is_far)


def _joined(first: Ids, others: Ids) -> Ids:
    return np.concatenate([first, np.setdiff1d(others, first, assume_unique=True)])


def _share_in_the_later_half(cosines: Array, k: int) -> float:
    """Of the best hits. Those that tie with the next one would add nothing, and do not count."""
    count = max(k, _FEWEST_COUNTED)
    least = np.partition(cosines, -count - 1)[-count - 1]
    return np.count_nonzero(cosines[len(cosines) // 2 :] > least) / count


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
