"""Codes that keep content beside the labels. docs/internals/method.md gives the objective.

Each modality's ridge predicts the labels and every modality's content. CCA finds what those
predictions share, and ITQ rotates that to bits.
"""

import functools
import itertools
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy import linalg

from a2lh._base.progress import Progress
from a2lh._base.threads import checkpoint, parallel_map
from a2lh._base.types import Array, Matrix, Sparse
from a2lh._data.blocks import Additive, Items, LocalSource, Partial, Scattered
from a2lh._encoder.feature_map import Affine, Scaling
from a2lh._training.features import Features, fit_ridges, sum_over_items
from a2lh._training.linalg import SparseSolver, itq, root_mean_square
from a2lh._training.outputs import ContentMap, Outputs, are_complete, are_labelled
from a2lh._training.regression import Heads, Predictions, Ridge
from a2lh._training.statistics import Statistics

# The components of the content: the least for a lone modality, and what several divide among them.
# More keep finer detail, and cost time and space in proportion.
_LONE_SIZE = 128
_SHARED_SIZE = 512
_CONTENT_ROWS = 8000  # These find the components.
_LEAST_COMPLETE = 0.2  # With fewer complete items, all teach the content, with zeros for gaps.
# The weight of the labels' scores against the content, at content = 0.5. A lone modality's content
# is exact, and needs more against it than content that one modality predicts of another.
_LONE_LABEL_WEIGHT = 1.5
_SHARED_LABEL_WEIGHT = 1.0
_GUIDANCE = 0.6  # Of an item's known labels against its features, likewise.

_SHARED_DIRECTIONS = 128  # Fewer lose detail, and more add noise to every bit.
_WHITENED_DIRECTIONS = 1024  # The views divide these among them. The CCA takes their cube in time.
_REGULARISATION = 0.3  # As a share of the mean variance. More favours the main components.
# A direction counts as its correlation to this power. A higher one spends the bits on the surest
# directions, and a lower one on more detail.
_CORRELATION_POWER = 2
_ROTATION_ROWS = 6000
_STEPS_PER_ROUND = 2


def define_outputs(features: Features) -> Outputs:
    """The labels get the share 1 − content of the outputs' variance, and the content the rest."""
    content = features.config.features.content
    scalings = {name: kernel.feature_map.scaling for name, kernel in features.kernels.items()}
    size = max(_SHARED_SIZE // len(scalings), 32)
    if len(scalings) == 1:
        size = max(_LONE_SIZE, features.config.solver.n_bits)
    sampled = features.items[features.sampled]
    # Where modalities are matched, what one alone has would only be noise.
    first, *others = features.kernels.values()
    has_rest = first.feature_map.has_sparse_features and not others
    maps = features.sample.run(_learn_content_maps, sampled, scalings, size, has_rest)
    spread = 1.0
    if are_labelled(sampled).any():
        targets = features.targets.of(sampled.labels[np.flatnonzero(are_labelled(sampled))])
        spread = root_mean_square(targets - targets.mean(axis=0))
    label_weight = (1 - content) ** 0.5 / spread
    no_codes = np.empty((0, features.targets.n_classes))
    return Outputs(features.targets, no_codes, label_weight, maps, (content / len(maps)) ** 0.5)


def _learn_content_maps(
    source: LocalSource,
    rows: Array,
    items: Items,
    scalings: Mapping[str, Scaling],
    size: int,
    has_rest: bool,
) -> dict[str, ContentMap]:
    def learn(name: str) -> ContentMap:
        own = rows[items.having(name)]
        sample = source.read(name, own[:: -(-len(own) // _CONTENT_ROWS)])
        content = ContentMap.learn(sample, scalings[name], size)
        return content.with_the_rest(sample) if has_rest else content

    return dict(zip(scalings, parallel_map(learn, [*scalings], source.n_threads), strict=True))


@dataclass(frozen=True)
class Sums(Additive):
    # By modality, by whether the items have labels, and by whether they have every modality.
    statistics: dict[tuple[str, bool, bool], Statistics]
    by_class: Array  # LYᵀ

    def total(self, name: str, *, labelled: bool = False, complete: bool = False) -> Statistics:
        """Of a modality's items; on request, of only the labelled or the complete ones."""
        groups = [
            statistics
            for (modality, has_labels, is_complete), statistics in self.statistics.items()
            if modality == name and has_labels >= labelled and is_complete >= complete
        ]
        return functools.reduce(operator.add, groups)


def sum_outputs(features: Features, outputs: Outputs, progress: Progress) -> Sums:
    summand = functools.partial(_sum_by_kind, outputs)
    return sum_over_items(features.source, features.items, features.kernels, summand, progress).sums


def _sum_by_kind(
    outputs: Outputs, phis: dict[str, Array], block: dict[str, Matrix], items: Items
) -> Partial:
    values = outputs.of(block, items)
    sums = Sums({}, cast(Array, Scattered.product(items.labels, values)))
    for labelled, complete in itertools.product((False, True), repeat=2):
        is_of_kind = (are_labelled(items) == labelled) & (are_complete(items) == complete)
        for name, phi in phis.items():
            checkpoint()
            own = items.having(name)
            rows = is_of_kind[own]
            if rows.any():
                statistics = Statistics.of(phi if rows.all() else phi[rows], values[own][rows])
                sums.statistics[name, labelled, complete] = statistics
    return Partial(sums)


def regress(
    features: Features, outputs: Outputs, sums: Sums
) -> tuple[dict[str, Ridge], list[Predictions]]:
    """The items with labels teach the labels, and those with every modality teach the content."""
    held_out = features.held_out
    truth = features.sample.run(_outputs_of, features.held_out_in_sample, held_out, outputs)
    scored = {name: outputs.foreign_to(name) for name in features.kernels}
    totals = {name: sums.total(name) for name in features.kernels}
    if len(sums.statistics) == len(totals) and held_out.present is None:
        return fit_ridges(features, totals, truth, scored)

    def fit(columns: slice, summed: Array, **kind: bool) -> list[tuple[Ridge, Predictions]]:
        statistics = {name: sums.total(name, **kind).of_outputs(columns) for name in totals}
        own = {name: mask[columns] | ~mask[columns].any() for name, mask in scored.items()}
        ridges, predictions = fit_ridges(features, statistics, truth[:, columns], own, summed)
        return [*zip(ridges.values(), predictions, strict=True)]

    n_labels = outputs.n_label_outputs
    teachers = _teachers(held_out)
    parts = [fit(slice(n_labels), are_labelled(held_out), labelled=True)] if n_labels else []
    is_selective = bool(are_complete(held_out)[teachers].all())
    parts.append(fit(slice(n_labels, None), teachers, complete=is_selective))
    ridges = {}
    predictions = []
    for name, *own_parts in zip(totals, *parts, strict=True):
        ridges[name], own = _joined(own_parts, totals[name], held_out.having(name))
        predictions.append(own)
    return ridges, predictions


def _teachers(items: Items) -> Array:
    """Which items teach the content."""
    is_complete = are_complete(items)
    return is_complete | (is_complete.mean() < _LEAST_COMPLETE)


def _outputs_of(
    source: LocalSource, rows: Array, places: Array, items: Items, outputs: Outputs
) -> Array:
    blocks = source.map(outputs.of, replace(items, rows=rows[places]))
    return np.vstack([values for _, values in blocks])


def _joined(
    parts: Sequence[tuple[Ridge, Predictions]], total: Statistics, rows: Array | slice
) -> tuple[Ridge, Predictions]:
    """Ridges that different items taught, as one that is centred on the mean of all the items."""
    ridges = [ridge for ridge, _ in parts]
    shift = np.hstack(
        [(total.feature_mean - r.statistics.feature_mean) @ r.weights for r in ridges]
    )
    held_out = np.hstack([predictions.held_out for _, predictions in parts])
    fitted = np.hstack([predictions.fitted for _, predictions in parts])
    held_out[rows] -= shift
    fitted[rows] -= shift
    weights = np.hstack([ridge.weights for ridge in ridges])
    mean = np.hstack([ridge.statistics.output_mean for ridge in ridges]) + shift
    omega = ridges[-1].omega
    return Ridge(total.solved_by(weights, mean, omega), omega), Predictions(held_out, fitted)


def rotate(
    features: Features,
    predictions: Sequence[Predictions],
    n_labels: int,
    among: Array | bool = True,
) -> tuple[list[Array], Array]:
    """A matrix from each modality's predictions to the bits, and ITQ's error after each round."""
    config = features.config
    content = config.features.content
    is_lone = len(predictions) == 1
    # The outputs already give the labels the factor √(1 − content).
    label_weight = (1 - content) ** 0.5 / content
    label_weight *= _LONE_LABEL_WEIGHT if is_lone else _SHARED_LABEL_WEIGHT
    rows = np.flatnonzero(_teachers(features.held_out) & among)
    # With few rows, leave-one-out predictions lean away from their own pairs, and mislead the CCA.
    fitted = [own.fitted[rows, n_labels:] for own in predictions]
    inputs = [own.held_out[rows] for own in predictions]
    joins = []
    for x, shared in zip(inputs, shared_directions(fitted, config.solver.n_bits), strict=True):
        scaled = shared / root_mean_square(x[:, n_labels:] @ shared.astype(np.float32))
        # The labels' scores keep their length, so content decides for an item of no known class.
        joins.append(linalg.block_diag(label_weight * np.eye(n_labels), scaled))
    # A long rotation of a lone modality fits the training items, at the cost of new kinds of item.
    n_rounds = 1 if is_lone else config.solver.max_iter
    labels = features.held_out.labels[rows] if is_lone else None
    rng = np.random.default_rng(features.seeds.codes)
    return rotate_to_bits(inputs, joins, config.solver.n_bits, n_rounds, rng, labels)


def shared_directions(views: Sequence[Array], n_bits: int) -> list[Array]:
    """Regularised canonical correlation analysis, in Carroll's form for any number of views."""
    if len(views) == 1:
        return [np.eye(views[0].shape[1])]
    count = max(_SHARED_DIRECTIONS, n_bits)
    whiteners = []
    for x in views:
        variances, axes = np.linalg.eigh((x.T @ x).astype(np.float64) / len(x))
        floor = _REGULARISATION * variances.mean() + 1e-30
        whitener = axes / np.sqrt(np.maximum(variances, 0) + floor)
        whiteners.append(whitener[:, -max(_WHITENED_DIRECTIONS // len(views), count) :])
    white = np.hstack([x @ w.astype(np.float32) for x, w in zip(views, whiteners, strict=True)])
    between = (white.T @ white).astype(np.float64) / len(white)
    edges = np.cumsum([0, *(w.shape[1] for w in whiteners)])
    for own in map(slice, edges, edges[1:]):
        between[own, own] = 0
    correlations, directions = np.linalg.eigh(between)
    weights = np.maximum(correlations[-count:], 1e-6) ** _CORRELATION_POWER
    by_view = np.split(directions[:, -count:] * weights, edges[1:-1])
    return [w @ own for w, own in zip(whiteners, by_view, strict=True)]


def rotate_to_bits(
    inputs: Sequence[Array],
    joins: Sequence[Array],
    n_bits: int,
    n_rounds: int,
    rng: np.random.Generator,
    labels: Sparse = None,
) -> tuple[list[Array], Array]:
    """ITQ of the leading components of the space into which ``joins`` take each view's inputs.

    With the ``labels`` of a lone view, the rotation is fitted to what varies within the classes.
    Fitted to the classes, it would put each at a corner, where few bits tell its items apart.
    """
    rows = rng.permutation(len(inputs[0]))[: _ROTATION_ROWS // min(len(inputs), 3)]
    joint = np.vstack(
        [x[rows] @ join.astype(np.float32) for x, join in zip(inputs, joins, strict=True)]
    )
    axes = np.linalg.eigh((joint.T @ joint).astype(np.float64))[1][:, -n_bits:]
    reduced = joint @ axes
    if labels is not None and labels.nnz:
        own = labels[rows]
        reduced -= own @ SparseSolver(own.T @ own).solve(own.T @ reduced)
    reduced *= n_bits**0.5 / root_mean_square(reduced)
    rotation, errors = itq(reduced, n_bits, n_rounds * _STEPS_PER_ROUND, rng)
    matrices = [(join @ axes @ rotation).astype(np.float32) for join in joins]
    return matrices, errors[_STEPS_PER_ROUND - 1 :: _STEPS_PER_ROUND]


def make_heads(
    features: Features, inputs: Sequence[Array], matrices: Sequence[Array], sums: Sums
) -> Heads:
    """Every modality's values get the typical size 1, and the fusion is their mean."""
    n_bits = features.config.solver.n_bits
    zero = np.zeros(n_bits)
    alone = []
    for name, x, matrix in zip(features.kernels, inputs, matrices, strict=True):
        own = x[features.held_out.having(name)]
        size = root_mean_square(own @ matrix) if len(own) else 1
        alone.append(Affine.of(matrix.T * n_bits**0.5 / size, zero))
    fused = Affine.of(np.hstack([head.weights for head in alone]) / len(alone), zero)
    mean_head = np.mean([head.weights for head in alone], axis=0)
    return Heads(alone, fused, Affine.of(_label_weights(features, mean_head, sums), zero))


def _label_weights(features: Features, head: Array, sums: Sums) -> Array:
    """The map from labels to the values that items with those labels are expected to have."""
    labels = features.items.labels.astype(np.float64)
    if labels.nnz == 0:
        return np.empty((len(head), 0))
    centre = np.mean([sums.total(name).output_mean for name in features.kernels], axis=0)
    by_class = (sums.by_class - np.outer(labels.sum(axis=0), centre)) @ head.T
    weights = SparseSolver(labels.T @ labels).solve(by_class)
    values = labels[np.flatnonzero(are_labelled(features.items))[:5000]] @ weights
    content = features.config.features.content
    size = _GUIDANCE * (1 - content) / content
    return weights.T * size * len(head) ** 0.5 / root_mean_square(values)
