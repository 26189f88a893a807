"""Codes for the classes that `partial_fit` meets, and the outputs that teach them."""

import functools
import hashlib
from dataclasses import replace

import numpy as np
from scipy import sparse

from a2lh._base.errors import warn
from a2lh._base.progress import Progress
from a2lh._base.types import Array, Matrix
from a2lh._data.blocks import Items, Partial, Scattered, Source
from a2lh._data.codes import pack_bits, unpack_bits
from a2lh._encoder.batches import encode_all
from a2lh._encoder.feature_map import Affine
from a2lh._encoder.hash_functions import HashFunctions
from a2lh._training.class_codes import label_weights, made_distinct
from a2lh._training.linalg import root_mean_square, sign, with_length
from a2lh._training.model import TrainingState

# A new class takes the best of _CANDIDATES random codes, by their distance to so many others. More
# of either keep the classes a little farther apart, and take time in proportion.
_CANDIDATES = 16
_CLASSES_COMPARED = 2000
# With content, a new class's code is its items' mean code plus this much of the random one. More
# sets it apart from the old classes, and less keeps it near to those that it resembles.
_RANDOM_SHARE = 1.0
# Heads that pair several modalities' content have not learned to pair a new class's, so its code
# counts this many times as much as an old class's.
_GAIN_OVER_PAIRS = 2.5
# A new class's values are divided by this power of their covariance. Less favours the new classes
# in a search, and more the old ones.
_WHITENING = 0.7
_WHITENING_FLOOR = 0.01  # As a share of the mean variance. Lesser directions are mostly noise.
_MOST_DRAWN_CLASSES = 1000  # Beyond about this many, arbitrary codes lose to random hyperplanes.


def with_codes_for_new_classes(
    functions: HashFunctions,
    state: TrainingState,
    source: Source,
    items: Items,
    guide: HashFunctions,
) -> tuple[HashFunctions, TrainingState]:
    """Each class that no earlier item had gets a code, and no other class's code moves.

    Where the codes follow the features, they follow the values that ``guide`` gives the items.
    """
    n_bits = functions.n_bits
    weights = functions.labels.weights.copy()
    bias = functions.labels.bias
    has_code = np.count_nonzero(weights, axis=0) > 0
    used = np.unique(items.labels.indices)
    new = used[~has_code[used]]
    if len(new) == 0:
        return functions, state
    earlier = weights.T[has_code] + bias
    names = [ascii(name).encode() for name in functions.classes[new].tolist()]
    if state.follows_features:
        means = _mean_values(guide, source, items, new) @ _whitener(functions, state)
        rng = np.random.default_rng(len(earlier))
        codes = sign(made_distinct(with_length(means, n_bits**0.5), earlier, rng))
        step = _digest(names, codes)
        codes *= label_weights(items.labels)[new, None]
    else:
        _warn_if_too_many(len(earlier), len(earlier) + len(new))
        # With content, a late class's code depends on its items, which copies do not share.
        is_compared = has_code.copy()
        if functions.has_content and state.late_codes is not None:
            is_compared[np.flatnonzero(state.late_codes.any(axis=1))] = False
        codes = _distant_codes(weights.T[is_compared] + bias, names)
        step = _digest(names, codes)
        if functions.has_content:
            codes = _mixed_with_content(codes, functions, source, _members(items, new), new)
    weights[:, new] = (root_mean_square(earlier) / n_bits**0.5 * codes - bias).T

    late_codes = np.zeros((len(functions.classes), n_bits), np.float32)
    if state.late_codes is None:
        state = _with_late_outputs(state)
    else:
        late_codes[: len(state.late_codes)] = state.late_codes
    late_codes[new] = codes
    history = (*functions.history, step)
    functions = replace(functions, labels=Affine(weights, bias), history=history)
    return functions, replace(state, late_codes=late_codes)


def _digest(names: list[bytes], codes: Array) -> str:
    return hashlib.sha256(b"".join(names) + pack_bits(codes).tobytes()).hexdigest()[:8]


def _mixed_with_content(
    codes: Array, functions: HashFunctions, source: Source, members: Items, classes: Array
) -> Array:
    """Each class's drawn code, and the mean code of its items."""
    n_bits = functions.n_bits
    own_codes = encode_all(functions, source, members, Progress(visible=False))
    totals = members.labels[:, classes].T @ unpack_bits(own_codes, n_bits, signed=True)
    return with_length(with_length(totals, n_bits**0.5) + _RANDOM_SHARE * codes, n_bits**0.5)


def _members(items: Items, classes: Array) -> Items:
    return items[np.flatnonzero(np.diff(items.labels[:, classes].indptr))]


def _mean_values(functions: HashFunctions, source: Source, items: Items, classes: Array) -> Array:
    """For each of the classes, the direction of its items' values from their features alone."""
    members = _members(items, classes)
    members = replace(members, labels=members.labels[:, classes])
    return source.reduce(functools.partial(_sum_values, functions), members, lambda _: None).sums


def _whitener(functions: HashFunctions, state: TrainingState) -> Array:
    """The ridges shrink their less certain directions, and this restores them.

    Without it, the new classes' codes would crowd where the queries are, and hide the old ones.
    """
    covariance = np.zeros((functions.n_bits, functions.n_bits))
    for name, regression in state.regressions.items():
        weights = functions.modalities[name].alone.weights.T
        covariance += weights.T @ regression.statistics.centred_gram_times(weights)
    variances, axes = np.linalg.eigh(covariance)
    floor = _WHITENING_FLOOR * variances.mean() + 1e-30
    return axes / (np.maximum(variances, 0) + floor) ** _WHITENING @ axes.T


def _sum_values(functions: HashFunctions, block: dict[str, Matrix], items: Items) -> Partial:
    """Each modality counts the same, where the fusion would let the surest one decide."""
    terms = [items.spread(name, functions.project({name: rows})) for name, rows in block.items()]
    return Partial(Scattered.product(items.labels, np.sum(terms, axis=0)))


def _warn_if_too_many(before: int, after: int) -> None:
    if before <= _MOST_DRAWN_CLASSES < after:
        warn(
            f"the model now has {after:,} classes, but its first fit gave them arbitrary codes, "
            "and it cannot tell so many of those apart: fit a new A2LH() on items of many classes"
        )


def _distant_codes(earlier: Array, names: list[bytes]) -> Array:
    """For each new class, the one of a few random codes that is farthest from its nearest.

    They are drawn from its name, so copies of a model agree on one class, and differ on two.
    """
    taken = sign(earlier[-_CLASSES_COMPARED:])
    codes = np.empty((len(names), earlier.shape[1]))
    for i, name in enumerate(names):
        rng = np.random.default_rng([*name])
        candidates = sign(rng.standard_normal((_CANDIDATES, earlier.shape[1])))
        others = np.vstack([taken, codes[max(i - _CLASSES_COMPARED, 0) : i]])
        codes[i] = candidates[(candidates @ others.T).max(axis=1).argmin()]
    return codes


def _with_late_outputs(state: TrainingState) -> TrainingState:
    """A late class is to move the bits as far as one of the first classes does."""
    outputs = state.outputs
    size = outputs.n_label_outputs
    gain = _GAIN_OVER_PAIRS if len(outputs.content_maps) > 1 and not state.follows_features else 1
    singles = sparse.csr_array(sparse.identity(outputs.targets.n_classes, np.float32))
    of_classes = outputs.of_labels(singles[:_CLASSES_COMPARED])
    regressions = dict(state.regressions)
    for name in regressions.keys() - set(state.added):
        regression = regressions[name]
        centred = of_classes - regression.centre[:size]
        gains = [
            gain * root_mean_square(centred @ head.weights[:, :size].T) / len(head.bias) ** 0.5
            for head in (regression.alone, regression.fused)
        ]
        regressions[name] = regression.with_direct_outputs(gains)
    return replace(state, regressions=regressions)
