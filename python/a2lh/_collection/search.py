"""The two stages of a search: a shortlist from the codes and the words, and its ranking."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from a2lh import _core
from a2lh._base.pickles import WithImagePath, public
from a2lh._base.spans import spans
from a2lh._base.threads import quiet_products
from a2lh._base.types import Array, Ids
from a2lh._collection import old_formats
from a2lh._collection.coding import Query, nothing_known
from a2lh._collection.filters import Conditions
from a2lh._collection.settings import Settings
from a2lh._collection.store import Store, Stored, photo_path
from a2lh._collection.text_search import WordScores, with_words
from a2lh._collection.vectors import NEARLY_ONE, Layout, unit_length
from a2lh._collection.view import View
from a2lh._encoder.encoder import Encoder
from a2lh._index.index import HammingIndex

_RECALL = 0.95  # Of the shortlist, where there are partitions. The best hits are its nearest codes.
_NO_SLOTS = np.empty(0, np.int64)

_SHORTEST = 200
_FOR_EACH_HIT = 20
_LONGEST_MEASURED = 20_000  # Past this, a search would take tens of milliseconds.
# The share of the ten nearest vectors that the shortlist must hold. Stored vectors flatter the
# measure, and their rounding and the partitions each lose a little more.
_SHORTLIST_RECALL = 0.975
_N_NEAREST = 10
# The shortlist grows if its later half holds more than these shares of the best hits. The lower one
# is for a query whose nearest codes differ from it in many of their bits, or whose list has grown.
_SHARE_OF_A_NEAR_QUERY = 0.25
_SHARE_OF_A_FAR_QUERY = 0.05
_FAR = 0.29
_FEWEST_COUNTED = 20
_LENGTHENING = 3
_N_QUERIES = 300
_CODES_SAMPLED = 50_000
_ROWS_AT_ONCE = 32_768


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


def hits_of(records: Iterable[Stored], scores: Iterable[float], folder: Path) -> list[Hit]:
    pairs = zip(records, scores, strict=True)
    return [Hit(own.id, score, own.record, photo_path(own, folder)) for own, score in pairs]


def best(
    view: View, store: Store, query: Query, k: int, shortlist: int | None, conditions: Conditions
) -> tuple[Ids, Array]:
    """The slots and scores of the first k hits.

    The default shortlist was measured on stored vectors. A query that is far from every eligible
    record needs a longer one, so it grows for as long as its end still holds good hits.
    """
    length = shortlist or length_for(view.settings, k, store.state.n_records)
    may_grow = shortlist is None and view.settings.shortlist > 0
    has_grown = False
    while True:
        ranking = _best_among(view, store, query, k, length, conditions)
        is_full = len(ranking.cosines) == length < _LONGEST_MEASURED
        most = _SHARE_OF_A_FAR_QUERY if ranking.is_far or has_grown else _SHARE_OF_A_NEAR_QUERY
        if not (may_grow and is_full and _share_in_the_later_half(ranking.cosines, k) > most):
            return ranking.slots, ranking.scores
        length *= _LENGTHENING
        has_grown = True


def _share_in_the_later_half(cosines: Array, k: int) -> float:
    """Of the best hits. Those that tie with the next one would add nothing, and do not count."""
    count = max(k, _FEWEST_COUNTED)
    least = np.partition(cosines, -count - 1)[-count - 1]
    return np.count_nonzero(cosines[len(cosines) // 2 :] > least) / count


class _Ranking(NamedTuple):
    slots: Ids
    scores: Array
    cosines: Array = _NO_SLOTS  # Of the shortlist, from its nearest code on; if they alone rank.
    is_far: bool = False


def _best_among(
    view: View, store: Store, query: Query, k: int, shortlist: int, conditions: Conditions
) -> _Ranking:
    eligible, allow = view.eligible(store, conditions) if conditions else (None, None)
    if view.settings.from_version_1:
        index = view.index(store)
        return _Ranking(*old_formats.ranked(view.settings, index, store, query, k, allow))
    query, words = prepared(view, store, query, shortlist)
    matched, shares = _matches(store, query)
    if query.code is None and words is None and len(matched) == 0:
        raise nothing_known(query.text)
    near = gaps = _NO_SLOTS
    if query.code is not None:
        [gaps], [near] = view.index(store).search(
            query.code, shortlist, recall=_RECALL, allow=allow
        )
    slots = np.sort(near)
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
    scores = np.minimum(scores, NEARLY_ONE)
    if len(matched):
        places = np.searchsorted(slots, matched)
        scores[places] = 1 - (1 - scores[places]) * (1 - shares)
    least = np.partition(scores, -k)[-k] if k < len(scores) else -np.inf
    [leaders] = (scores >= least).nonzero()
    order = leaders[np.lexsort((-cosines[leaders], -scores[leaders]))[:k]]
    if words is not None or len(near) <= _N_NEAREST:
        return _Ranking(slots[order], scores[order])
    is_far = gaps[_N_NEAREST - 1] >= _FAR * layout.n_bits
    return _Ranking(slots[order], scores[order], cosines[slots.searchsorted(near)], is_far)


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


def length_for(settings: Settings, k: int, n_records: int) -> int:
    """What was measured, widened for a larger k and for the records that have come since."""
    growth = max(n_records / max(settings.n_learned, 1), 1) * max(k / _N_NEAREST, 1)
    return max(_SHORTEST, _FOR_EACH_HIT * k, round(settings.shortlist * growth**0.6))


def measure(store: Store, layout: Layout, encoder: Encoder, index: HammingIndex) -> int:
    """The length that holds a stored vector's ten nearest. Where classes rank, there is none."""
    names = [name for name in layout.whole if name in encoder.modalities]
    if layout.has_labels or not names or len(index) <= _SHORTEST:
        return 0
    slots = np.sort(index.ids)
    return max(_length(store, layout, encoder, index, slots, name) for name in names)


def _length(
    store: Store, layout: Layout, encoder: Encoder, index: HammingIndex, slots: Ids, name: str
) -> int:
    rng = np.random.default_rng(0)
    asked = np.sort(rng.choice(slots, min(_N_QUERIES, len(slots)), replace=False))
    queries = layout.features(store.vectors(asked, layout), name)
    has_vector = queries.any(axis=1)
    if not has_vector.any():
        return 0
    nearest = _nearest(store, layout, slots, name, queries[has_vector], asked[has_vector])

    # A neighbour's place among the codes is counted in a sample of them.
    codes = encoder.encode({name: queries[has_vector]})
    sample = index[np.sort(rng.choice(slots, min(_CODES_SAMPLED, len(slots)), replace=False))]
    places = []
    for code, neighbours in zip(codes[:, None], nearest, strict=True):
        counts = np.bincount(_core.distance_matrix(code, sample, 1)[0], minlength=index.n_bits + 1)
        distances = _core.distance_matrix(code, index[neighbours], 1)[0]
        places.append(np.cumsum(counts)[distances] - counts[distances] / 2)
    length = np.quantile(places, _SHORTLIST_RECALL) * len(slots) / len(sample)
    return min(round(length), _LONGEST_MEASURED)


@quiet_products()
def _nearest(
    store: Store, layout: Layout, slots: Ids, name: str, queries: Array, asked: Ids
) -> Ids:
    """The slots of each query's nearest vectors by cosine, without its own."""
    best_slots = np.empty((len(queries), 0), np.int64)
    best_scores = np.empty((len(queries), 0), np.float32)
    for span in spans(len(slots), _ROWS_AT_ONCE):
        vectors = layout.values(store.vectors(slots[span], layout))[:, layout.spans[name]]
        scores = queries @ unit_length(vectors).T
        scores[asked[:, None] == slots[span]] = -np.inf
        scores = np.hstack([best_scores, scores])
        every_slot = np.hstack(
            [best_slots, np.broadcast_to(slots[span], (len(queries), len(vectors)))]
        )
        top = np.argpartition(scores, -_N_NEAREST, axis=1)[:, -_N_NEAREST:]
        best_scores = np.take_along_axis(scores, top, axis=1)
        best_slots = np.take_along_axis(every_slot, top, axis=1)
    return best_slots
