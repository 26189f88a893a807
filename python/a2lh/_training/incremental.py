"""Learning further items, classes and modalities, in the same space of codes.

The anchors, the definition of the outputs and the heads stay as they are, so earlier codes stay
valid. The given model is never touched, so a refusal changes nothing.
"""

import functools
import hashlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from a2lh._base.checks import listing
from a2lh._base.progress import Progress
from a2lh._base.threads import parallel_map, serial_blas
from a2lh._base.types import Array, Matrix, Sparse
from a2lh._data.blocks import Items, Partial, Source
from a2lh._data.codes import check_codes, pack_bits, unpack_bits
from a2lh._data.labels import Labels, parse_labels
from a2lh._encoder.batches import check_query, encode_all, encode_items
from a2lh._encoder.feature_map import Affine
from a2lh._encoder.hash_functions import HashFunction, HashFunctions
from a2lh._training.config import Config
from a2lh._training.features import choose_features, fit_ridges, sum_over_items
from a2lh._training.inputs import TrainingData, require_room
from a2lh._training.linalg import root_mean_square, sign
from a2lh._training.model import FittedModel, ModalityReport, TrainingState
from a2lh._training.outputs import are_labelled, signs_of, unit_rows
from a2lh._training.regression import Regression
from a2lh._training.statistics import Statistics
from a2lh._training.tuning import Kernel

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
_PROBES = 200


@serial_blas()
def learn_more(
    fitted: FittedModel, X: Any, y: Any, present: Any, block_size: int, n_threads: int
) -> FittedModel:
    """Add the new items' sums to each modality's statistics, and solve its ridge again."""
    state = fitted.training
    if state is None:
        raise ValueError(
            "this model was saved without the statistics that partial_fit needs, as all models of "
            "format version 1 were: fit a new model on all the items, and encode them again"
        )
    functions, data = _check_items(fitted.functions, X, y, present)
    source = data.source(block_size, n_threads)
    items = data.items()
    if not state.outputs.label_weight:
        items = replace(items, labels=sparse.csr_array(items.labels.shape, dtype=np.float32))
    functions, state = _with_codes_for_new_classes(functions, state, source, items)

    taught = items if functions.has_content else items[np.flatnonzero(are_labelled(items))]
    kernels = {name: Kernel(own.feature_map) for name, own in functions.modalities.items()}
    summand = functools.partial(
        _sum_items, functions, state, _weights_for_gaps(state, data, taught)
    )
    regressions = dict(state.regressions)
    modalities = dict(functions.modalities)
    with Progress() as progress:
        sums = sum_over_items(source, taught, kernels, summand, progress).sums or {}
        progress.stage("learning the hash functions")
        updates = parallel_map(lambda n: regressions[n].updated(sums[n]), [*sums], n_threads)
        for name, (regression, weights) in zip(sums, [*updates], strict=True):
            regressions[name] = regression
            alone, fused = regression.fold(weights)
            modalities[name] = replace(modalities[name], alone=alone, fused=fused)
        functions = replace(functions, modalities=modalities)
        codes = encode_all(functions, source, items, progress)
    state = replace(state, regressions=regressions)
    return replace(fitted, functions=functions, codes=codes, training=state, ids=None, names=None)


def _check_items(
    functions: HashFunctions, X: Any, y: Any, present: Any
) -> tuple[HashFunctions, TrainingData]:
    """The model with room for the classes that are new, and the data on those classes."""
    if X is None or (y is None and not functions.has_content):
        raise ValueError("partial_fit needs features and labels, unless the model has content")
    labels = None if y is None else parse_labels(y, len(functions.classes))
    data = TrainingData.check(check_query(functions, X, None)[0], labels, present)
    classes = _with_new_classes(functions.classes, data.labels)
    data = replace(data, labels=Labels(data.labels.aligned_to(classes), classes))
    return replace(functions, classes=classes, labels=functions.labels.widened(len(classes))), data


def _weights_for_gaps(state: TrainingState, data: TrainingData, items: Items) -> dict[str, Array]:
    """The ridges as they stand, if some item lacks an output that they must fill in."""
    content_maps = state.outputs.content_maps
    has_all = data.present is None and content_maps.keys() <= data.matrices.keys()
    if not content_maps or (has_all and are_labelled(items).all()):
        return {}
    return {name: state.regressions[name].solve() for name in data.matrices}


def _sum_items(
    functions: HashFunctions,
    state: TrainingState,
    weights: Mapping[str, Array],
    phis: dict[str, Array],
    block: dict[str, Matrix],
    items: Items,
) -> Partial:
    outputs = state.outputs
    first_labels, late = _split_labels(state, items.labels)
    given = np.hstack([outputs.of(block, replace(items, labels=first_labels)), late])
    sums = {}
    for name, phi in phis.items():
        if len(phi) == 0:
            continue
        own = items.having(name)
        regression = state.regressions[name]
        if name in state.added:
            codes = encode_items(functions, block, items)[own]
            sums[name] = Statistics.of(phi, unpack_bits(codes, functions.n_bits, signed=True))
            continue
        values = given[own].copy()
        # An item of late classes only is neutral towards the first ones.
        is_neutral = np.diff(first_labels.indptr)[own] == 0
        values[is_neutral, : outputs.n_label_outputs] = regression.centre[: outputs.n_label_outputs]
        if weights:
            # An output that is filled with its own prediction teaches the ridge nothing.
            known = outputs.known(block, items)[own]
            known = np.hstack([known, np.repeat(known[:, :1], late.shape[1], axis=1)])
            predicted = (phi - regression.statistics.feature_mean) @ weights[name]
            values = np.where(known, values, predicted + regression.statistics.output_mean)
        sums[name] = Statistics.of(phi, values)
    return Partial(sums)


def _split_labels(state: TrainingState, labels: Sparse) -> tuple[Sparse, Array]:
    """The labels that the first fit learned, and the outputs for the others."""
    n_first = state.outputs.targets.n_classes
    late = state.late_codes
    if late is None:
        return labels[:, :n_first], np.empty((labels.shape[0], 0), np.float32)
    first = sparse.csr_array(labels[:, :n_first].multiply(~late[:n_first].any(axis=1)))
    first.eliminate_zeros()
    return first, unit_rows(labels)[:, : len(late)] @ late


def _with_new_classes(classes: Array, labels: Labels) -> Array:
    """The model's classes, followed by those that only the labels have."""
    if not labels.named:
        is_numbered = np.array_equal(classes, np.arange(len(classes)))
        return labels.classes if is_numbered and len(labels.classes) > len(classes) else classes
    known = set(classes.tolist())
    new = [name for name in labels.classes.tolist() if name not in known]
    if new and known and isinstance(new[0], str) != (classes.dtype.kind == "U"):
        raise ValueError(
            f"the labels {listing(new, 3)} are not of the same kind as the model's classes, "
            f"{listing(classes.tolist(), 3)}"
        )
    return np.array([*classes.tolist(), *new]) if new else classes


def _with_codes_for_new_classes(
    functions: HashFunctions, state: TrainingState, source: Source, items: Items
) -> tuple[HashFunctions, TrainingState]:
    """Each class that no earlier item had gets a code, and no other class's code moves."""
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
    # With content, a late class's code depends on its items, which copies of a model do not share.
    is_compared = has_code.copy()
    if functions.has_content and state.late_codes is not None:
        is_compared[np.flatnonzero(state.late_codes.any(axis=1))] = False
    codes = _distant_codes(weights.T[is_compared] + bias, names)
    step = hashlib.sha256(b"".join(names) + pack_bits(codes).tobytes()).hexdigest()[:8]
    if functions.has_content:
        members = items[np.flatnonzero(np.diff(items.labels[:, new].indptr))]
        own_codes = encode_all(functions, source, members, Progress(visible=False))
        totals = members.labels[:, new].T @ unpack_bits(own_codes, n_bits, signed=True)
        codes = _as_long_as_codes(_as_long_as_codes(totals) + _RANDOM_SHARE * codes)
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


def _as_long_as_codes(rows: Array) -> Array:
    return rows * rows.shape[1] ** 0.5 / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-9)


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
    gain = _GAIN_OVER_PAIRS if len(outputs.content_maps) > 1 else 1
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


@serial_blas()
def add_modality(
    fitted: FittedModel, config: Config, data: TrainingData, codes: Any
) -> FittedModel:
    """The paper's step two, equation (34), with the given codes as B."""
    functions = fitted.functions
    n_bits = functions.n_bits
    [name] = data.matrices
    packed = check_codes(codes, n_bits)
    if len(packed) != len(data.labels):
        raise ValueError(f"X has {len(data.labels)} rows, but there are {len(packed)} codes")
    if (packed == packed[0]).all():
        raise ValueError("all the codes are equal, so there is nothing to learn from them")
    require_room(config, data)

    with Progress() as progress:
        progress.stage("choosing settings")
        features = choose_features(config, data, Items(np.arange(len(packed)), codes=packed))
        summand = functools.partial(_sum_codes, n_bits)
        total = sum_over_items(features.source, features.items, features.kernels, summand, progress)
        progress.stage("learning the hash function")
        truth = signs_of(features.held_out, n_bits)
        ridge = fit_ridges(features, total.sums, truth, {name: slice(None)})[0][name]

    # The heads pass the predicted codes on. In a fusion, they count as much as the others' terms.
    zero = np.zeros(n_bits)
    alone = Affine.of(np.eye(n_bits), zero)
    fused = Affine.of(_typical_term(functions) * np.eye(n_bits), zero)
    regression = Regression(ridge.statistics, ridge.omega, zero, alone, fused)
    kernel = features.kernels[name]
    function = HashFunction(kernel.feature_map, *regression.fold(ridge.weights), data.columns[name])
    functions = replace(functions, modalities={**functions.modalities, name: function})
    reports = fitted.reports | {name: ModalityReport(kernel.width, ridge.omega, 0.0)}
    state = fitted.training
    if state:
        regressions = state.regressions | {name: regression}
        state = replace(state, regressions=regressions, added=(*state.added, name))
    return replace(fitted, functions=functions, reports=reports, training=state)


def _sum_codes(n_bits: int, phis: dict[str, Array], _: object, items: Items) -> Partial:
    return Partial(
        {name: Statistics.of(phi, signs_of(items, n_bits)) for name, phi in phis.items()}
    )


def _typical_term(functions: HashFunctions) -> float:
    """The size of a modality's term in the fusion, measured on its anchors."""
    sizes = []
    for function in functions.modalities.values():
        kernel = function.feature_map
        if kernel.anchors is not None:
            of_scaled = replace(kernel, scaling=kernel.scaling.identity())
            values = of_scaled.features(kernel.anchors[:_PROBES]) @ function.fused.weights.T
            sizes.append(root_mean_square(values + function.fused.bias) / functions.n_bits**0.5)
    return float(np.mean(sizes or [1 / len(functions.modalities)]))
