"""Learning a model with content, from one pass over the items."""

import functools
import itertools
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from a2lh._base.progress import Progress
from a2lh._base.threads import checkpoint
from a2lh._base.types import Array, Matrix
from a2lh._data.blocks import Additive, Items, LocalSource, Partial
from a2lh._encoder.feature_map import Affine
from a2lh._training.config import Config
from a2lh._training.content.contrast import sharpen_pairs
from a2lh._training.content.rotation import rotate_to_bits
from a2lh._training.content.vectors import learn_content_maps
from a2lh._training.features import Features, block_features
from a2lh._training.hash_functions.heads import Heads
from a2lh._training.hash_functions.regression import regressions_of
from a2lh._training.hash_functions.ridge import Predictions, Ridge, fit_ridges
from a2lh._training.linalg import SparseSolver, root_mean_square
from a2lh._training.model import Learned, Memory
from a2lh._training.outputs import Outputs
from a2lh._training.statistics import Statistics
from a2lh._training.tuning.search import Kernel

_LONE_SIZE = 128  # The least number of content components of a lone modality.
_LEAST_COMPLETE = 0.2  # With fewer complete items, all teach the content, with zeros for gaps.
_SHARED_SIZE = 512  # Several modalities divide this many among them.
# The weight of the labels' scores against the content, at content = 0.5. A lone modality's content
# is exact, and needs more against it than content that one modality predicts of another.
_LONE_LABEL_WEIGHT = 1.5
_SHARED_LABEL_WEIGHT = 1.0
_GUIDANCE = 0.6  # Of an item's known labels against its features, likewise.


def learn_with_content(config: Config, features: Features, progress: Progress) -> Learned:
    """Regress the labels and every modality's content on each modality, and take that to bits."""
    content, rng = config.features.content, np.random.default_rng(features.solver_seed)
    outputs = _define_outputs(features, config.solver.n_bits)
    progress.stage("summing the items", len(features.items))
    task = _SumTask(features.kernels, outputs)
    sums = features.source.reduce(task, features.items, progress.advance).sums

    progress.stage("learning the hash functions")
    statistics, ridges = _regress(features, outputs, sums)
    inputs, n_labels = [r.predictions.held_out for r in ridges.values()], outputs.n_label_outputs
    odds = (1 - content) / content
    # A long rotation of a lone modality fits the training items, at the cost of new kinds of item.
    is_lone = len(inputs) == 1
    label_weight = odds * (_LONE_LABEL_WEIGHT if is_lone else _SHARED_LABEL_WEIGHT)
    label_weight /= max(1 - content, 1e-9) ** 0.5  # The outputs already carry this factor.
    matrices, objective = rotate_to_bits(
        inputs,
        n_labels,
        label_weight,
        config.solver.n_bits,
        1 if is_lone else config.solver.max_iter,
        rng,
        features.judged.labels if is_lone else None,
    )
    sharper = None
    if config.refine and not is_lone:
        sharper = sharpen_pairs(inputs, features.judged, matrices, n_labels, content, rng)

    heads = _heads(inputs, sharper or matrices)
    heads = replace(heads, labels=_label_map(features, heads, statistics, sums, _GUIDANCE * odds))
    omegas = {name: ridge.factorisation.omega for name, ridge in ridges.items()}
    return Learned(
        Memory(outputs, regressions_of(statistics, omegas, heads)),
        {name: ridge.weights for name, ridge in ridges.items()},
        heads,
        objective,
        np.full(len(inputs), 1 / len(inputs)),
        refined=sharper is not None,
    )


def _define_outputs(features: Features, n_bits: int) -> Outputs:
    """The labels get the share 1 − content of the outputs' variance, and the content the rest."""
    scalings = {name: kernel.feature_map.scaling for name, kernel in features.kernels.items()}
    size = max(_LONE_SIZE, n_bits) if len(scalings) == 1 else max(_SHARED_SIZE // len(scalings), 32)
    maps = features.sample.run(learn_content_maps, features.sampled, scalings, size)
    content, labels, spread = features.config.content, features.items.labels, 1.0
    if len(labelled := np.flatnonzero(np.diff(labels.indptr))):
        targets = features.targets.of(labels[labelled[:: -(-len(labelled) // 20_000)]])
        spread = root_mean_square(targets - targets.mean(axis=0))
    label_weight, content_weight = (1 - content) ** 0.5 / spread, (content / len(maps)) ** 0.5
    no_codes = np.empty((0, features.targets.n_classes))
    return Outputs(features.targets, no_codes, label_weight, maps, content_weight)


@dataclass(frozen=True)
class _Sums(Additive):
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


def _kinds(items: Items) -> tuple[Array, Array]:
    """Which items have labels, and which have every modality."""
    is_complete = items.present.table.all(axis=1) if items.present else np.ones(len(items), bool)
    return np.diff(items.labels.indptr) > 0, np.asarray(is_complete)


@dataclass(frozen=True)
class _SumTask:
    kernels: Mapping[str, Kernel]
    outputs: Outputs

    def __call__(self, block: dict[str, Matrix], items: Items) -> Partial:
        outputs, (has_labels, is_complete) = self.outputs.of(block, items), _kinds(items)
        sums = _Sums({}, items.labels.T @ outputs)
        for name, phi in block_features(self.kernels, block, items).items():
            own = items.having(name)
            for labelled, complete in itertools.product((False, True), repeat=2):
                checkpoint()
                if (rows := ((has_labels == labelled) & (is_complete == complete))[own]).any():
                    group = Statistics.of(phi if rows.all() else phi[rows], outputs[own][rows])
                    sums.statistics[name, labelled, complete] = group
        return Partial(sums)


def _regress(
    features: Features, outputs: Outputs, sums: _Sums
) -> tuple[dict[str, Statistics], dict[str, Ridge]]:
    """The items with labels teach the labels, and those with every modality teach the content."""
    judged, n_labels, names = features.judged, outputs.n_label_outputs, [*features.kernels]
    truth = features.sample.run(_outputs_of, features.judged_in_sample, judged, outputs)
    foreign, every = {n: outputs.foreign_to(n) for n in names}, {n: sums.total(n) for n in names}
    if len(sums.statistics) == len(names) and judged.present is None:
        return every, fit_ridges(features, every, truth, foreign, {})

    has_labels, is_complete = _kinds(judged)
    complete = bool(is_complete.mean() >= _LEAST_COMPLETE)
    parts: list[tuple[slice, Array | None, dict[str, bool]]]
    parts = [(slice(n_labels), has_labels, {"labelled": True})] if n_labels else []
    parts.append((slice(n_labels, None), is_complete if complete else None, {"complete": complete}))
    fits = []
    for columns, summed, which in parts:
        own = {name: sums.total(name, **which).of_outputs(columns) for name in names}
        targets = {n: mask[columns] | ~mask[columns].any() for n, mask in foreign.items()}
        fits.append((own, fit_ridges(features, own, truth[:, columns], targets, {}, summed)))

    statistics, ridges = {}, {}
    for name, whole in every.items():
        each = [ridge[name] for _, ridge in fits]
        # The ridges become one, whose predictions are centred on the mean of all the items.
        shift = np.concatenate([(whole.feature_mean - r.feature_mean) @ r.weights for r in each])
        held_out = np.hstack([r.predictions.held_out for r in each])
        held_out[judged.having(name)] -= shift
        weights = np.hstack([r.weights for r in each])
        ridges[name] = replace(
            each[-1], weights=weights, predictions=Predictions(held_out, held_out)
        )
        mean = np.concatenate([own[name].output_mean for own, _ in fits]) + shift
        statistics[name] = whole.solved_by(weights, mean, each[-1].factorisation.omega)
    return statistics, ridges


def _outputs_of(
    source: LocalSource, rows: Array, places: Array, items: Items, outputs: Outputs
) -> Array:
    return np.vstack(
        [part for _, part in source.map(outputs.of, replace(items, rows=rows[places]))]
    )


def _heads(inputs: Sequence[Array], matrices: Sequence[Array]) -> Heads:
    """Every modality's values get the typical size 1, and the fusion is their mean."""
    n_bits = matrices[0].shape[1]
    zero, alone = np.zeros(n_bits), []
    for x, matrix in zip(inputs, matrices, strict=True):
        values = x[x.any(axis=1)] @ matrix if x.any() else x @ matrix
        alone.append(Affine.of(matrix.T * n_bits**0.5 / root_mean_square(values), zero))
    fused = Affine.of(np.hstack([head.weights for head in alone]) / len(alone), zero)
    return Heads(alone, fused, Affine.of(np.empty((n_bits, 0)), zero))


def _label_map(
    features: Features,
    heads: Heads,
    statistics: Mapping[str, Statistics],
    sums: _Sums,
    size: float,
) -> Affine:
    """The values that items with given labels are expected to have, at the typical ``size``."""
    labels = features.items.labels.astype(np.float64)
    if labels.nnz == 0:
        return heads.labels
    centre = np.mean([s.output_mean for s in statistics.values()], axis=0)
    head = np.mean([head.weights for head in heads.modalities], axis=0)
    by_class = (sums.by_class - np.outer(labels.sum(axis=0), centre)) @ head.T
    weights = SparseSolver(labels.T @ labels).solve(by_class)
    values = labels[np.flatnonzero(np.diff(labels.indptr))[:5000]] @ weights
    return Affine.of(
        weights.T * size * len(head) ** 0.5 / root_mean_square(values), heads.labels.bias
    )
