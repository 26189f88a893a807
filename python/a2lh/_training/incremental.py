"""Learning further items, classes and modalities, in the same space of codes.

The anchors, the definition of the outputs and the heads stay as they are, so earlier codes stay
valid. The given model is never touched, so a refusal changes nothing.
"""

import functools
import zlib
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from a2lh._base.checks import listing
from a2lh._base.progress import Progress
from a2lh._base.threads import parallel_map, serial_blas
from a2lh._base.types import Array, Matrix, Sparse
from a2lh._data.blocks import Items, Partial, Source
from a2lh._data.codes import check_codes, unpack_bits
from a2lh._data.labels import Labels, parse_labels
from a2lh._encoder.batches import check_query, encode_all, encode_items
from a2lh._encoder.feature_map import Affine, FeatureMap
from a2lh._encoder.hash_functions import HashFunction, HashFunctions
from a2lh._training.config import Config
from a2lh._training.features import (
    choose_features,
    find_columns,
    fit_ridges,
    require_room_for_columns,
    sum_over_items,
)
from a2lh._training.inputs import TrainingData, require_room
from a2lh._training.late_classes import with_codes_for_new_classes
from a2lh._training.linalg import root_mean_square, sign
from a2lh._training.model import FittedModel, ModalityReport, TrainingState
from a2lh._training.outputs import are_labelled, signs_of, unit_rows
from a2lh._training.regression import Regression
from a2lh._training.statistics import Statistics
from a2lh._training.tuning import Kernel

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
    taught = items if functions.has_content else items[np.flatnonzero(are_labelled(items))]
    widened, state = _with_new_columns(functions, state, source, taught, data.matrices)
    # New columns have a say in the new classes' codes only if every given modality can learn them.
    maps = [functions.modalities[name].feature_map for name in data.matrices]
    guide = widened if all(own.has_sparse_features for own in maps) else functions
    functions, state = with_codes_for_new_classes(widened, state, source, items, guide)
    with Progress() as progress:
        functions, state = _taught(functions, state, data, source, taught, n_threads, progress)
        codes = encode_all(functions, source, items, progress)
    return replace(fitted, functions=functions, codes=codes, training=state, ids=None, names=None)


def _taught(
    functions: HashFunctions,
    state: TrainingState,
    data: TrainingData,
    source: Source,
    items: Items,
    n_threads: int,
    progress: Progress,
) -> tuple[HashFunctions, TrainingState]:
    kernels = {name: Kernel(own.feature_map) for name, own in functions.modalities.items()}
    summand = functools.partial(_sum_items, functions, state, _weights_for_gaps(state, data, items))
    sums = sum_over_items(source, items, kernels, summand, progress).sums or {}

    progress.stage("learning the hash functions")
    regressions = dict(state.regressions)
    modalities = dict(functions.modalities)
    threads_each = max(n_threads // max(len(sums), 1), 1)
    updates = parallel_map(
        lambda name: state.regressions[name].updated(sums[name], threads_each), [*sums], n_threads
    )
    for name, (regression, weights) in zip(sums, [*updates], strict=True):
        regressions[name] = regression
        alone, fused = regression.fold(weights)
        modalities[name] = replace(modalities[name], alone=alone, fused=fused)
    return replace(functions, modalities=modalities), replace(state, regressions=regressions)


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


def _with_new_columns(
    functions: HashFunctions,
    state: TrainingState,
    source: Source,
    items: Items,
    given: Collection[str],
) -> tuple[HashFunctions, TrainingState]:
    """Each linear map of sparse rows gets a feature for every column that is new to it."""
    modalities = dict(functions.modalities)
    regressions = dict(state.regressions)
    content_maps = dict(state.outputs.content_maps)
    names = [name for name in given if modalities[name].feature_map.has_sparse_features]
    for name, columns in find_columns(source, items, names).items():
        function = modalities[name]
        scaling = function.feature_map.scaling.knowing(columns)
        require_room_for_columns(scaling.size, functions.n_bits)
        modalities[name] = _with_hyperplanes(function, FeatureMap.linear(scaling))
        if name in regressions:
            statistics = regressions[name].statistics.widened(scaling.size)
            regressions[name] = replace(regressions[name], statistics=statistics)
        if name in content_maps:
            content_maps[name] = replace(content_maps[name], scaling=scaling)
    outputs = replace(state.outputs, content_maps=content_maps)
    state = replace(state, outputs=outputs, regressions=regressions)
    return replace(functions, modalities=modalities), state


def _with_hyperplanes(function: HashFunction, wider: FeatureMap) -> HashFunction:
    """New columns get random weights of the usual size, until a ridge has learned better ones.

    So items that share a new word are near each other from the start, and so are their classes.
    """
    assert wider.scaling.known is not None
    new = wider.scaling.known.numbers[function.feature_map.size :]
    rng = np.random.default_rng(zlib.crc32(new.tobytes()))
    planes = rng.standard_normal((len(function.alone.bias), len(new)))

    def widened(affine: Affine) -> Affine:
        size = np.median(affine.weights.std(axis=0))
        return Affine.of(np.hstack([affine.weights, size * planes], dtype=np.float32), affine.bias)

    return HashFunction(wider, widened(function.alone), widened(function.fused), function.columns)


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
    phis: dict[str, Matrix],
    block: dict[str, Matrix],
    items: Items,
) -> Partial:
    outputs = state.outputs
    first_labels, late = _split_labels(functions, state, items.labels)
    given = np.hstack([outputs.of(block, replace(items, labels=first_labels)), late])
    sums = {}
    for name, phi in phis.items():
        if phi.shape[0] == 0 or name not in state.regressions:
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
            statistics = regression.statistics
            bias = statistics.output_mean - statistics.feature_mean @ weights[name]
            values = np.where(known, values, phi @ weights[name] + bias)
        sums[name] = Statistics.of(phi, values)
    return Partial(sums)


def _split_labels(
    functions: HashFunctions, state: TrainingState, labels: Sparse
) -> tuple[Sparse, Array]:
    """The labels that the first fit learned, and the outputs for the others."""
    n_first = state.outputs.targets.n_classes
    late = state.late_codes
    if late is None:
        return labels[:, :n_first], np.empty((labels.shape[0], 0), np.float32)
    if state.follows_features:
        # An item with a late class is taught its whole code, as its labels give it.
        is_late = np.asarray(labels[:, : len(late)] @ late.any(axis=1) > 0)[:, None]
        first = sparse.csr_array(labels[:, :n_first].multiply(~is_late))
        first.eliminate_zeros()
        values = labels @ functions.labels.weights.T + functions.labels.bias
        return first, sign(values) * is_late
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
    has_many_classes = bool(fitted.training and fitted.training.follows_features)
    config = replace(config, features=replace(config.features, has_many_classes=has_many_classes))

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
    regression = Regression.of(ridge, zero, alone, fused)
    kernel = features.kernels[name]
    function = HashFunction(kernel.feature_map, *regression.fold(ridge.weights), data.columns[name])
    functions = replace(functions, modalities={**functions.modalities, name: function})
    reports = fitted.reports | {name: ModalityReport(kernel.width, ridge.omega, 0.0)}
    state = fitted.training
    if state:
        regressions = state.regressions | {name: regression}
        state = replace(state, regressions=regressions, added=(*state.added, name))
    return replace(fitted, functions=functions, reports=reports, training=state)


def _sum_codes(n_bits: int, phis: dict[str, Matrix], _: object, items: Items) -> Partial:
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
