"""How many codes a search must rank to find the nearest vectors. A build measures it."""

import numpy as np

from a2lh import Encoder, HammingIndex, _core
from a2lh._base.for_tools import Array, Ids, quiet_products, spans
from a2lh._tools.collection.storage.settings import Settings
from a2lh._tools.collection.storage.store import Store
from a2lh._tools.collection.storage.vectors import Layout, unit_length

N_NEAREST = 10
LONGEST_MEASURED = 20_000  # Past this, a search would take tens of milliseconds.
_SHORTEST = 200
_FOR_EACH_HIT = 20
# The share of the ten nearest vectors that the shortlist must hold. Stored vectors flatter the
# measure, and their rounding and the partitions each lose a little more.
_SHORTLIST_RECALL = 0.975
_N_QUERIES = 300
_CODES_SAMPLED = 50_000
_ROWS_AT_ONCE = 32_768


def length_for(settings: Settings, k: int, n_records: int) -> int:
    """What was measured, widened for a larger k and for the records that have come since."""
    growth = max(n_records / max(settings.n_learned, 1), 1) * max(k / N_NEAREST, 1)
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
    return min(round(length), LONGEST_MEASURED)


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
        top = np.argpartition(scores, -N_NEAREST, axis=1)[:, -N_NEAREST:]
        best_scores = np.take_along_axis(scores, top, axis=1)
        best_slots = np.take_along_axis(every_slot, top, axis=1)
    return best_slots
