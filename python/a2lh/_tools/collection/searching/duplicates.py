"""Records that are nearly the same. Codes propose pairs, and the cosine of the features decides.

The collection's own codes follow the labels, and mix the modalities. So each modality gets codes of
its own here: the sides of random hyperplanes through the features' mean.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from a2lh import HammingIndex, _core, pack_bits
from a2lh._base.for_tools import Array, Codes, Ids, Matrix, Progress, quiet_products, spans
from a2lh._index.for_tools import require_room, split_into_groups
from a2lh._tools.collection.coding.features import text_key
from a2lh._tools.collection.columns.entries import Id
from a2lh._tools.collection.searching.view import View
from a2lh._tools.collection.storage.store import Store
from a2lh._tools.collection.storage.vectors import NEARLY_ONE, ZERO, CountSketch, unit_length
from a2lh._tools.extractors.tfidf import Tfidf

_BITS = 512  # More bits rank the neighbours better, and take longer to search.
_RECALL = 0.95  # Of the neighbours. The nearest of them are found far more often.
_FIRST_NEIGHBOURS = 8
_WIDENING = 4
# A record gets more neighbours while one of the farther half is within this many times the
# threshold's distance from 1. A higher factor misses fewer pairs, and checks more.
_SLACK = 1.15
_ROWS_AT_ONCE = 1 << 14
_HITS_AT_ONCE = 1 << 20


class Duplicates(NamedTuple):
    """Records with equal content are copies of one original, and the pairs are of originals."""

    originals: Ids  # For each record. The originals count from 0, in order of their first records.
    left: Ids
    right: Ids
    similarities: Array

    def groups(self) -> list[Ids]:
        """The records of each connected group."""
        parents = np.arange(self.originals.max(initial=-1) + 1)
        _core.connect(parents, self.left, self.right)
        return split_into_groups(np.arange(len(self.originals)), parents[self.originals])

    def pairs(self) -> tuple[Ids, Ids, Array]:
        """The earlier record, the later one and their similarity, the most alike first."""
        counts = np.bincount(self.originals)
        copied = np.flatnonzero(counts > 1)
        left = np.concatenate([copied, self.left])
        right = np.concatenate([copied, self.right])
        similarities = np.concatenate([np.ones(len(copied)), self.similarities])
        sizes = counts[left] * counts[right]
        require_room(4 * int(sizes.sum()), "raise the threshold, or ask for groups")

        # Each pair of originals stands for every pair of their copies.
        by_original = np.argsort(self.originals, kind="stable")
        starts = np.cumsum(counts) - counts
        owner = np.repeat(np.arange(len(left)), sizes)
        place = np.arange(len(owner)) - (np.cumsum(sizes) - sizes)[owner]
        first = by_original[starts[left[owner]] + place // counts[right[owner]]]
        second = by_original[starts[right[owner]] + place % counts[right[owner]]]
        is_kept = (first < second) | (left[owner] != right[owner])
        earlier = np.minimum(first, second)[is_kept]
        later = np.maximum(first, second)[is_kept]
        scores = similarities[owner[is_kept]]
        order = np.lexsort((later, earlier, -scores))
        return earlier[order], later[order], scores[order]


@dataclass(frozen=True)
class _Modality:
    keys: Ids  # Equal for equal content, and 0 where a record lacks the modality.
    features: Matrix  # Stored bytes, or sparse rows of unit length.

    def directions(self, rows: Ids) -> Array:
        """Dense rows of unit length, or of zeros. Their cosines are about those of the features."""
        if sparse.issparse(self.features):
            values = CountSketch(_BITS).of(self.features[rows]).astype(np.float32)
        else:
            values = self.features[rows].astype(np.float32) - ZERO
        return unit_length(values)

    def cosines(self, left: Ids, right: Ids) -> Array:
        if sparse.issparse(self.features):
            return self.features[left].multiply(self.features[right]).sum(axis=1)
        queries = self.features[right].astype(np.float32) - ZERO
        return _core.similarities(self.features, left, queries, [queries.shape[1]], [1])


class Contents(NamedTuple):
    """All the records, in order. They are read in a transaction, and compared outside it."""

    ids: list[Id]
    texts: list[str]
    rows: Array
    keys: dict[str, Array]

    @classmethod
    def read(cls, view: View, store: Store) -> "Contents":
        layout = view.settings.layout
        ids: list[Id] = []
        texts: list[str] = []
        lookups: list[list[int]] = []
        parts = [np.empty((0, layout.row_size), np.uint8)]
        for slots, records in store.in_batches():
            ids += [stored.id for stored in records]
            texts += [view.settings.roles.text_of(stored.record) for stored in records]
            lookups += store.keys(slots)
            parts.append(store.vectors(np.array(slots), layout))
        rows = np.concatenate(parts)
        return cls(ids, texts, rows, view.content_keys(rows, lookups))


def find_duplicates(view: View, contents: Contents, threshold: float) -> Duplicates:
    slots = np.arange(len(contents.ids))
    modalities = _modalities(view, contents) if len(slots) else []
    keys = np.column_stack([*(m.keys for m in modalities), np.zeros(len(slots), np.int64)])
    # A record that has nothing to be compared by is a copy of no other.
    is_blank = ~keys.any(axis=1)
    keys[is_blank, -1] = 1 + np.flatnonzero(is_blank)
    originals, firsts = _core.distinct(keys.view(np.uint64)) if len(slots) else (slots, slots)
    modalities = [_Modality(m.keys[firsts], m.features[firsts]) for m in modalities]

    found = [np.empty((2, 0), np.int64)]
    with Progress() as progress:
        for modality in modalities if threshold < 1 else ():
            found.append(_with_equal_content(modality, modalities))
            found += _near_pairs(modality, modalities, threshold, progress)
    left, right = _distinct_pairs(np.hstack(found), len(firsts))
    similarities = _similarities(modalities, left, right)
    is_pair = similarities >= threshold
    return Duplicates(originals, left[is_pair], right[is_pair], similarities[is_pair])


def _modalities(view: View, contents: Contents) -> list[_Modality]:
    view.warn_of_rough_cosines()
    layout = view.settings.layout
    features: dict[str, Matrix] = {n: contents.rows[:, layout.spans[n]] for n in layout.parts}
    # Zeros have no direction, and usually stand for a missing vector.
    keys = {n: own * (features[n] != ZERO).any(axis=1) for n, own in contents.keys.items()}
    if "text" in layout.parts:
        texts = contents.texts
        keys["text"] = np.array([text_key(text) if text else 0 for text in texts], np.int64)
        if view.settings.has_tfidf:
            tfidf = view.extractors.text
            assert isinstance(tfidf, Tfidf)
            features["text"] = _without_empty_columns(tfidf.open_features(texts))
    return [_Modality(keys[name], features[name]) for name in keys if features[name].shape[1]]


def _without_empty_columns(matrix: Matrix) -> Matrix:
    used, columns = np.unique(matrix.indices, return_inverse=True)
    shape = (matrix.shape[0], max(len(used), 1))
    return sparse.csr_array((matrix.data, columns, matrix.indptr), shape)


def _similarities(modalities: list[_Modality], left: Ids, right: Ids) -> Array:
    """The mean cosine of the modalities that both records have, or -1 if there is none."""
    totals = np.zeros(len(left))
    counts = np.zeros(len(left))
    for modality in modalities:
        first = modality.keys[left]
        second = modality.keys[right]
        is_shared = (first != 0) & (second != 0)
        counts += is_shared
        totals += is_shared & (first == second)
        differing = np.flatnonzero(is_shared & (first != second))
        for span in spans(len(differing), _ROWS_AT_ONCE // 8):
            places = differing[span]
            totals[places] += modality.cosines(left[places], right[places])
    return np.where(counts > 0, np.minimum(totals / np.maximum(counts, 1), NEARLY_ONE), -1)


def _with_equal_content(modality: _Modality, modalities: list[_Modality]) -> Ids:
    """Pairs that are equal in one modality, and of which one record lacks another."""
    lacks_some = np.any([other.keys == 0 for other in modalities], axis=0)
    order = np.argsort(modality.keys, kind="stable")
    ordered = modality.keys[order]
    left = np.flatnonzero(lacks_some & (modality.keys != 0))
    starts = np.searchsorted(ordered, modality.keys[left])
    sizes = np.searchsorted(ordered, modality.keys[left], side="right") - starts
    require_room(int(sizes.sum()), "give the records their missing columns")
    places = np.arange(sizes.sum()) + np.repeat(starts - (np.cumsum(sizes) - sizes), sizes)
    return np.array([np.repeat(left, sizes), order[places]])


def _near_pairs(
    modality: _Modality, modalities: list[_Modality], threshold: float, progress: Progress
) -> Iterator[Ids]:
    """Each record's nearest codes are checked, and then more of them while the last are close."""
    rows = np.flatnonzero(modality.keys)
    if len(rows) < 2:
        return
    codes = _hyperplane_codes(modality, rows)
    index = HammingIndex(_BITS)
    index.add(codes)
    index.build_partitions()
    waiting = np.arange(len(rows))
    k = _FIRST_NEIGHBOURS
    while len(waiting):
        progress.stage(f"comparing each record with {k:,} others", len(waiting))
        unfinished = []
        for span in spans(len(waiting), max(_HITS_AT_ONCE // k, 1)):
            hits = index.search(codes[waiting[span]], k + 1, recall=_RECALL)[1]
            left = np.repeat(rows[waiting[span]], hits.shape[1])
            similarities = _similarities(modalities, left, rows[hits.ravel()])
            is_pair = similarities >= threshold
            yield np.array([left[is_pair], rows[hits.ravel()[is_pair]]])
            farther = similarities.reshape(hits.shape)[:, hits.shape[1] // 2 :]
            unfinished.append(waiting[span][farther.max(axis=1) >= 1 - _SLACK * (1 - threshold)])
            progress.advance(len(hits))
        waiting = np.concatenate(unfinished) if k + 1 < len(rows) else waiting[:0]
        k *= _WIDENING


@quiet_products()
def _hyperplane_codes(modality: _Modality, rows: Ids) -> Codes:
    sample = modality.directions(rows[:: -(-len(rows) // _ROWS_AT_ONCE)])
    planes = np.random.default_rng(0).standard_normal((sample.shape[1], _BITS), np.float32)
    offsets = sample.mean(axis=0) @ planes
    parts = (modality.directions(rows[span]) for span in spans(len(rows), _ROWS_AT_ONCE))
    return np.concatenate([pack_bits(part @ planes - offsets) for part in parts])


def _distinct_pairs(pairs: Ids, count: int) -> tuple[Ids, Ids]:
    left, right = np.sort(pairs[:, pairs[0] != pairs[1]], axis=0)
    numbers = np.sort(left * count + right)
    numbers = numbers[np.diff(numbers, prepend=-1) > 0]
    return numbers // max(count, 1), numbers % max(count, 1)
